//! The thread that surveys the system and asks after neighbours. Both can wait long for the
//! kernel's routing lock, as when many links fail together, so the control loop does neither.

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use tracing::debug;

use super::{
    neighbors::{self, NeighborKey},
    netlink::Netlink,
    system::{Surveyor, System},
};
use crate::thread::{Helper, Inbox};

/// The least time between two surveys, and the same after one that failed.
const PAUSE: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_millis(200);

pub struct Survey {
    pub began: Instant,
    pub system: Result<Arc<System>>,
}

pub enum Order {
    Survey,
    /// Surveys if something has changed for these ports that the kernel does not announce.
    Poll(Vec<u32>),
    /// Has the kernel resolve these neighbours, or with `true` confirm them.
    Solicit(Vec<(NeighborKey, bool)>),
}

/// Returns the first survey too.
pub fn start(report: impl Fn(Survey) + Send + 'static) -> Result<(Helper<Order>, Arc<System>)> {
    let mut surveyor: Surveyor = Surveyor::open()?;
    // Listen first and look afterwards, so that no change falls in between.
    let sockets: Vec<Netlink> = surveyor.listen()?;
    let system: Arc<System> = Arc::new(surveyor.survey()?);
    let worker: Worker =
        Worker { surveyor, sockets, netlink: Netlink::route()?, system: system.clone() };
    Ok((Helper::start("lfa-survey", move |inbox| worker.run(&inbox, report))?, system))
}

struct Worker {
    surveyor: Surveyor,
    /// Any message on one of these calls for a survey.
    sockets: Vec<Netlink>,
    netlink: Netlink,
    system: Arc<System>,
}

impl Worker {
    fn run(mut self, inbox: &Inbox<Order>, report: impl Fn(Survey)) {
        let (mut is_due, mut rested): (bool, Instant) = (false, Instant::now());
        loop {
            let timeout: Option<Duration> =
                is_due.then(|| rested.saturating_duration_since(Instant::now()));
            let readable = inbox.wait_for_any(self.sockets.iter().map(AsFd::as_fd), timeout);
            for (socket, _) in
                self.sockets.iter_mut().zip(readable).filter(|(_, is_readable)| *is_readable)
            {
                // An overflow calls for the same.
                socket.drain(|_| {}).ok();
                is_due = true;
            }
            let Some(orders) = inbox.take() else { return };
            for order in orders {
                match order {
                    Order::Survey => is_due = true,
                    Order::Poll(ports) => is_due = is_due || self.system.is_outdated(&ports),
                    Order::Solicit(keys) => {
                        keys.into_iter().for_each(|(key, is_known)| self.solicit(key, is_known))
                    }
                }
            }
            let began: Instant = Instant::now();
            if is_due && began >= rested {
                let system: Result<Arc<System>> = self.surveyor.survey().map(Arc::new);
                system.iter().for_each(|system| self.system = system.clone());
                is_due = system.is_err();
                rested = Instant::now() + if is_due { RETRY } else { PAUSE };
                report(Survey { began, system });
            }
        }
    }

    fn solicit(&mut self, key: NeighborKey, is_known: bool) {
        let ask = if is_known { neighbors::probe } else { neighbors::resolve };
        // The interface may have just gone. If not, the next round tries again.
        ask(&mut self.netlink, key)
            .unwrap_or_else(|error| debug!("cannot solicit {}: {error}", key.address));
    }
}
