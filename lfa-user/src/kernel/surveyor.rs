//! The thread that surveys the system and asks after neighbours. Both can wait long for the
//! kernel's routing lock, as when many links fail together, so the control loop does neither.

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};

use super::{
    interfaces::Vrf,
    neighbors::{Gateway, NeighborKey},
    netlink::Netlink,
    solicitor::Solicitor,
    system::{Surveyor, System},
};
use crate::thread::{self, Helper, Inbox};

/// The least time between two surveys, and the same after one that failed.
const PAUSE: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_millis(200);
/// How often it looks for what the kernel does not announce, unless that would take more than one part in
/// so many of its time.
const POLL: Duration = Duration::from_millis(60);
const POLL_SHARE: u32 = 20;

pub struct Survey {
    pub began: Instant,
    pub system: Result<Arc<System>>,
}

pub enum Order {
    Survey,
    /// The same, after a notification of the firewall.
    SurveyFirewall,
    /// Resolves or confirms those that are due, of all the gateways on some links.
    Solicit(Vec<Gateway>),
}

/// Returns the first survey too. `on_silence` is told when a gateway falls silent, with `true`, and
/// when it answers again.
pub fn start(
    vrf: Option<Vrf>,
    report: impl Fn(Survey) + Send + 'static,
    on_silence: impl Fn((NeighborKey, bool)) + Send + 'static,
) -> Result<(Helper<Order>, Arc<System>)> {
    let mut surveyor: Surveyor = Surveyor::open(vrf)?;
    // Listen first and look afterwards, so that no change falls in between.
    let drivers: Option<Netlink> = surveyor.listen()?;
    let system: Arc<System> = Arc::new(surveyor.survey()?);
    let worker: Worker =
        Worker { surveyor, drivers, system: system.clone(), solicitor: Solicitor::open()? };
    Ok((Helper::start("lfa-survey", move |inbox| worker.run(&inbox, report, on_silence))?, system))
}

/// This thread's. Unlike the time on the clock, it does not grow while the machine is busy with other work.
fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

struct Worker {
    surveyor: Surveyor,
    /// Any message on it calls for a survey.
    drivers: Option<Netlink>,
    system: Arc<System>,
    solicitor: Solicitor,
}

impl Worker {
    fn run(
        mut self,
        inbox: &Inbox<Order>,
        report: impl Fn(Survey),
        on_silence: impl Fn((NeighborKey, bool)),
    ) {
        // A capture or a setting that the kernel does not announce must be found in time on a busy router too.
        thread::become_preferred();
        let (mut is_due, mut rested): (bool, Instant) = (false, Instant::now());
        let mut next_poll: Instant = rested + POLL;
        loop {
            let timeout: Duration =
                if is_due { rested } else { next_poll }.saturating_duration_since(Instant::now());
            let readable = inbox.wait_for_any(self.drivers.iter().map(AsFd::as_fd), Some(timeout));
            if let Some(socket) = self.drivers.as_mut().filter(|_| readable[0]) {
                // An overflow calls for the same.
                socket.drain(|_| {}).ok();
                is_due = true;
            }
            let Some(orders) = inbox.take() else { return };
            for order in orders {
                match order {
                    Order::Survey => is_due = true,
                    Order::SurveyFirewall => {
                        self.surveyor.forget_firewall();
                        is_due = true;
                    }
                    Order::Solicit(gateways) => {
                        for verdict in self.solicitor.solicit(gateways, &self.system.interfaces) {
                            on_silence(verdict);
                        }
                    }
                }
            }
            let began: Instant = Instant::now();
            if !is_due && began >= next_poll {
                let before: Duration = processor_time();
                is_due = self.surveyor.is_outdated(&self.system);
                next_poll = began + POLL.max((processor_time() - before).min(RETRY) * POLL_SHARE);
            }
            if is_due && began >= rested {
                let system: Result<Arc<System>> = self.surveyor.survey().map(Arc::new);
                system.iter().for_each(|system| self.system = system.clone());
                is_due = system.is_err();
                rested = Instant::now() + if is_due { RETRY } else { PAUSE };
                report(Survey { began, system });
            }
        }
    }
}
