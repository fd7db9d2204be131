//! `lfa`'s own routes in the kernel, for the packets that XDP hands over.
//!
//! A million routes take seconds, so a thread writes them. It is told what has changed, and works
//! from what the kernel really has whenever that is in doubt.

mod reconcile;

use std::{
    collections::{BTreeSet, HashMap},
    sync::mpsc,
    thread,
    time::Duration,
};

use anyhow::Result;
use itertools::Itertools;

use self::reconcile::{Group, Order, Reconciler};
pub use self::reconcile::{IdRange, remove_all};
use crate::{
    adjacency::{Adjacencies, State},
    kernel::{neighbors::NeighborKey, netlink::Netlink, routes::TableId},
    model::{Forwarding, Leg, LinkName, ListId, NextHop},
    rib::{Changes, Rib},
};

/// A link that fails midway spoils a round, and news of it follows at once.
const QUICK_RETRIES: u32 = 5;
const QUICK_RETRY: Duration = Duration::from_millis(50);
const SLOW_RETRY: Duration = Duration::from_secs(2);

/// The outcome of a round.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// That of the latest order in it.
    pub generation: u64,
    pub error: Option<String>,
}

/// Dropping it leaves the routes as they are.
pub struct Linux {
    pub ids: IdRange,
    orders: Option<mpsc::Sender<Order>>,
    thread: Option<thread::JoinHandle<()>>,
    /// What the thread has been told of each list.
    groups: HashMap<ListId, Group>,
    generation: u64,
}

impl Linux {
    pub fn start(
        netlink: Netlink,
        table: TableId,
        ids: IdRange,
        report: impl Fn(Progress) + Send + 'static,
    ) -> Result<Self> {
        let reconciler: Reconciler = Reconciler::new(netlink, table, ids.clone());
        let (orders, inbox): (mpsc::Sender<Order>, mpsc::Receiver<Order>) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("lfa-routes".to_owned())
            .spawn(move || work(reconciler, &inbox, report))?;
        Ok(Self {
            ids,
            orders: Some(orders),
            thread: Some(thread),
            groups: HashMap::new(),
            generation: 0,
        })
    }

    /// Passes on the RIB's changes, and those that follow from new states on `links`.
    pub fn write(
        &mut self,
        rib: &Rib,
        changes: &Changes,
        adjacencies: &Adjacencies,
        links: &BTreeSet<LinkName>,
    ) {
        let mut lists: BTreeSet<ListId> = changes.lists.clone();
        if !links.is_empty() {
            let is_touched =
                |leg: &Leg| leg.next_hops().any(|hop| links.contains(&hop.gateway.link));
            lists.extend(
                rib.lists().filter(|(_, list)| list.legs.iter().any(is_touched)).map(|(id, _)| id),
            );
        }
        let mut order: Order = Order::default();
        for id in lists {
            let new: Option<Group> = rib
                .list(id)
                .filter(|list| list.recipe.is_own())
                .map(|list| group(&list.legs, adjacencies));
            let old: Option<Group> = match &new {
                Some(new) => self.groups.insert(id, new.clone()),
                None => self.groups.remove(&id),
            };
            if old != new {
                let has_failed = |key: &NeighborKey| {
                    let mut links = adjacencies
                        .links_on(key.ifindex)
                        .iter()
                        .filter_map(|name| adjacencies.link(name))
                        .peekable();
                    links.peek().is_some() && links.all(|link| link.state(key.address).is_down())
                };
                order.failed.extend(
                    old.iter().flat_map(Group::gateways).map(|(key, _)| key).filter(has_failed),
                );
                order.groups.push((id, new));
            }
        }
        order.routes = changes
            .routes
            .iter()
            .map(|(network, forwarding)| (*network, forwarding.and_then(Forwarding::list)))
            .collect();
        if !order.groups.is_empty() || !changes.routes.is_empty() {
            self.send(order);
        }
    }

    /// Someone else may have deleted nexthop objects, or with `routes_too` routes. Returns the
    /// generation in which this and all before it is done.
    pub fn check(&mut self, routes_too: bool) -> u64 {
        self.send(Order { distrusts_routes: routes_too, ..Order::default() });
        self.generation
    }

    fn send(&mut self, order: Order) {
        self.generation += 1;
        let order: Order = Order { generation: self.generation, ..order };
        self.orders
            .as_ref()
            .and_then(|orders| orders.send(order).ok())
            .expect("the thread runs until it is dropped");
    }
}

impl Drop for Linux {
    fn drop(&mut self) {
        self.orders = None;
        self.thread.take().map(thread::JoinHandle::join);
    }
}

/// The same order of preference as XDP's: trusted before damped, and primary before backup. The
/// kernel's routes have no tunnels, so it gets no repair that depends on one.
fn group(legs: &[Leg], adjacencies: &Adjacencies) -> Group {
    let ranked = |is_backup: bool, hop: &NextHop| {
        let state: State = adjacencies.state(&hop.gateway);
        let key: NeighborKey = NeighborKey {
            ifindex: adjacencies.link(&hop.gateway.link)?.ifindex()?,
            address: hop.gateway.address,
        };
        (hop.is_plain() && !state.is_down()).then_some(((!state.is_trusted(), is_backup), key))
    };
    let primaries = legs.iter().filter_map(|leg| ranked(false, &leg.primary));
    let all = primaries.chain(legs.iter().filter_map(|leg| ranked(true, leg.backup_hop()?)));
    let mut all = all.sorted_by_key(|(rank, _)| *rank).unique_by(|(_, key)| *key).peekable();
    let mut active: Vec<NeighborKey> =
        all.peeking_take_while(|(rank, _)| *rank == (false, false)).map(|(_, key)| key).collect();
    if active.is_empty() {
        active.extend(all.next().map(|(_, key)| key));
    }
    Group { active, standby: all.next().map(|(_, key)| key) }
}

fn work(mut reconciler: Reconciler, inbox: &mpsc::Receiver<Order>, report: impl Fn(Progress)) {
    let (mut generation, mut failures): (u64, u32) = (0, 0);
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
            generation = order.generation;
            reconciler.take(order);
        }
        let error: Option<String> = reconciler.reconcile().err().map(|error| format!("{error:#}"));
        failures = if error.is_some() { failures + 1 } else { 0 };
        if error.is_none() || failures > QUICK_RETRIES {
            report(Progress { generation, error });
        }
    }
}
