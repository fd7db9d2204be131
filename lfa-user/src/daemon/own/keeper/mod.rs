//! The thread that keeps the same routes in the kernel, for the packets that XDP hands over.
//!
//! A million routes take seconds, so this work is off the control loop. The thread is told the
//! whole wanted state each time, and works from what the kernel really has.

mod reconcile;

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use anyhow::Result;
use ipnet::IpNet;
use tokio::sync::watch;
use tracing::warn;

use self::reconcile::Reconciler;
pub use self::reconcile::{IdRange, remove_all};
use super::tables::Tables;
use crate::{
    daemon::needs::{Gateway, LinkName},
    kernel::netlink::Netlink,
};

/// A link that fails midway spoils a round, and news of it follows at once.
const QUICK_RETRIES: u32 = 5;
const QUICK_RETRY: Duration = Duration::from_millis(50);
const SLOW_RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Default, PartialEq)]
pub struct Live {
    /// The interface of each link that carries traffic.
    pub links: HashMap<LinkName, u32>,
    /// The neighbours on those that BFD has down, or that have not answered since a failure.
    pub silent: BTreeSet<(LinkName, IpAddr)>,
}

impl Live {
    fn ifindex(&self, gateway: &Gateway) -> Option<u32> {
        self.links
            .get(&gateway.link)
            .copied()
            .filter(|_| !self.silent.contains(&(gateway.link.clone(), gateway.address)))
    }
}

#[derive(Clone)]
pub struct Wanted {
    pub tables: Arc<Tables>,
    pub live: Live,
    /// Prefixes that are left to other routes.
    pub displaced: BTreeSet<IpNet>,
}

enum Order {
    Want(u64, Wanted),
    /// Someone else deleted a nexthop object, or with `true` a route.
    Check(bool),
}

/// The outcome of the latest round.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub generation: u64,
    pub error: Option<String>,
}

/// Dropping it leaves the routes as they are.
pub struct Keeper {
    orders: Option<mpsc::Sender<Order>>,
    thread: Option<thread::JoinHandle<()>>,
    generation: u64,
    pub progress: watch::Receiver<Progress>,
}

impl Keeper {
    pub fn start(netlink: Netlink, ids: IdRange) -> Result<Self> {
        let reconciler: Reconciler = Reconciler::new(netlink, ids);
        let (orders, inbox): (mpsc::Sender<Order>, mpsc::Receiver<Order>) = mpsc::channel();
        let (reports, progress): (watch::Sender<Progress>, watch::Receiver<Progress>) =
            watch::channel(Progress::default());
        let thread = thread::Builder::new()
            .name("lfa-routes".to_owned())
            .spawn(move || work(reconciler, &inbox, &reports))?;
        Ok(Self { orders: Some(orders), thread: Some(thread), generation: 0, progress })
    }

    /// Returns the generation that [`Keeper::progress`] reaches when this is done.
    pub fn want(&mut self, wanted: Wanted) -> u64 {
        self.generation += 1;
        self.send(Order::Want(self.generation, wanted));
        self.generation
    }

    pub fn check(&self, routes_too: bool) {
        self.send(Order::Check(routes_too));
    }

    fn send(&self, order: Order) {
        self.orders
            .as_ref()
            .and_then(|orders| orders.send(order).ok())
            .expect("the keeper runs until it is dropped");
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.orders = None;
        self.thread.take().map(thread::JoinHandle::join);
    }
}

fn work(
    mut reconciler: Reconciler,
    inbox: &mpsc::Receiver<Order>,
    reports: &watch::Sender<Progress>,
) {
    let mut latest: Option<(u64, Wanted)> = None;
    let mut failures: u32 = 0;
    loop {
        let patience: Duration = match failures {
            0 => Duration::MAX,
            1..=QUICK_RETRIES => QUICK_RETRY,
            _ => SLOW_RETRY,
        };
        let first: Option<Order> = match inbox.recv_timeout(patience) {
            Err(mpsc::RecvTimeoutError::Disconnected) => break,
            other => other.ok(),
        };
        for order in first.into_iter().chain(inbox.try_iter()) {
            match order {
                Order::Want(generation, wanted) => latest = Some((generation, wanted)),
                Order::Check(true) => reconciler.distrust_routes(),
                Order::Check(false) => {}
            }
        }
        let Some((generation, wanted)) = &latest else { continue };
        let error: Option<String> =
            reconciler.reconcile(wanted).err().map(|error| format!("{error:#}"));
        failures = if error.is_some() { failures + 1 } else { 0 };
        if let Some(error) = error.as_ref().filter(|_| failures == QUICK_RETRIES + 1) {
            warn!("{error}");
        }
        if error.is_none() || failures > QUICK_RETRIES {
            reports.send_replace(Progress { generation: *generation, error });
        }
    }
}
