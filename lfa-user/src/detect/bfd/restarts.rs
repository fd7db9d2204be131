//! Tells a neighbour's graceful restart from a failure of the path (RFC 5882 section 4.3).
//!
//! BFD stops in both cases. The routing daemon knows which it is, so a thread asks it about its BGP
//! peers: every second, and at once when a session fails. Only the failure of a peer that can
//! restart gracefully waits for that answer, and briefly. A later answer still takes the failure back.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    sync::mpsc,
    time::{Duration, Instant},
};

use anyhow::Result;
use lfa_common::board::PeerSlot;

use super::{Address, endpoint::Endpoint};
use crate::{
    igp::{Daemon, Kind, Restart},
    protocol::bfd::{Health, Watcher},
    thread::{Helper, Inbox},
};

/// The least time between two routine questions, and how many times as long as an answer takes it
/// is at least.
const POLL: Duration = Duration::from_secs(1);
const REST: u32 = 20;
/// A failure waits for the daemon for a quarter of its detection time, within these limits.
const PATIENCE: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(200)];
/// How often the daemon is asked meanwhile.
const RECHECK: Duration = Duration::from_millis(1);

enum Order {
    AskNow,
    /// Whether there is any session that is up or has failed. Without one, the daemon is left alone.
    SetPolling(bool),
}

struct Answer {
    asked_at: Instant,
    kind: Kind,
    peers: HashMap<IpAddr, Restart>,
}

/// A session that is up, or whose failure does not count yet.
struct Trusted {
    patience: Duration,
    failed_at: Option<Instant>,
}

pub struct Restarts {
    asker: Helper<Order>,
    answers: mpsc::Receiver<Option<Answer>>,
    /// None while no daemon answers.
    latest: Option<Answer>,
    is_polling: bool,
    /// The neighbours that the IGP helps through a restart.
    pub helped: HashSet<PeerSlot>,
    trusted: HashMap<Address, Trusted>,
}

fn ask(
    daemon: impl Fn() -> Option<Daemon>,
    inbox: &Inbox<Order>,
    answers: &mpsc::Sender<Option<Answer>>,
) {
    let (mut is_polling, mut pause): (bool, Duration) = (false, POLL);
    loop {
        inbox.wait([], is_polling.then_some(pause));
        let Some(orders) = inbox.take() else { return };
        for order in orders {
            if let Order::SetPolling(is_on) = order {
                is_polling = is_on;
            }
        }
        let asked_at: Instant = Instant::now();
        let answer: Option<Answer> = daemon().and_then(|daemon| {
            Some(Answer { asked_at, kind: daemon.kind, peers: daemon.bgp_restarts().ok()? })
        });
        pause = if answer.is_some() { POLL.max(asked_at.elapsed() * REST) } else { POLL };
        answers.send(answer).ok();
    }
}

impl Restarts {
    /// `daemon` is called for each question, since the daemon may start after `lfa`.
    pub fn start(daemon: impl Fn() -> Option<Daemon> + Send + 'static) -> Result<Self> {
        let (sender, answers) = mpsc::channel();
        Ok(Self {
            asker: Helper::start("lfa-restarts", move |inbox| ask(daemon, &inbox, &sender))?,
            answers,
            latest: None,
            is_polling: false,
            helped: HashSet::new(),
            trusted: HashMap::new(),
        })
    }

    /// Takes back the failures that are restarts. Returns the neighbours with a session whose
    /// failure counts.
    pub fn failed_peers<'a>(
        &mut self,
        endpoints: impl Iterator<Item = &'a mut Endpoint>,
        now: Instant,
    ) -> HashSet<PeerSlot> {
        if let Some(answer) = self.answers.try_iter().last() {
            self.latest = answer;
        }
        let mut before: HashMap<Address, Trusted> = std::mem::take(&mut self.trusted);
        let (mut failed, mut is_any_known): (HashSet<PeerSlot>, bool) = Default::default();
        for endpoint in endpoints {
            let address: Address = endpoint.spec.address;
            is_any_known |= endpoint.health() != Health::Unknown;
            match endpoint.health() {
                Health::Unknown => {}
                Health::Up => {
                    let detection: Duration = endpoint.detection_time().unwrap_or_default();
                    let patience: Duration = (detection / 4).clamp(PATIENCE[0], PATIENCE[1]);
                    self.trusted.insert(address, Trusted { patience, failed_at: None });
                }
                Health::Failed if self.is_restart(endpoint, before.contains_key(&address)) => {
                    endpoint.forget_failure()
                }
                Health::Failed => {
                    let waiting =
                        before.remove(&address).and_then(|Trusted { patience, failed_at }| {
                            self.asker.send(Order::AskNow);
                            let failed_at: Instant = failed_at.unwrap_or(now);
                            (now < failed_at + patience && self.may_be_restart(endpoint, failed_at))
                                .then_some(Trusted { patience, failed_at: Some(failed_at) })
                        });
                    match waiting {
                        Some(waiting) => drop(self.trusted.insert(address, waiting)),
                        None => drop(failed.insert(endpoint.spec.peer)),
                    }
                }
            }
        }
        if std::mem::replace(&mut self.is_polling, is_any_known) != is_any_known {
            self.asker.send(Order::SetPolling(is_any_known));
        }
        failed
    }

    /// When [`Restarts::failed_peers`] is due although no packet has come.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let is_waiting: bool = self.trusted.values().any(|session| session.failed_at.is_some());
        if is_waiting { Some(now + RECHECK) } else { self.is_polling.then(|| now + POLL) }
    }

    fn restart(&self, endpoint: &Endpoint) -> Option<Restart> {
        self.latest.as_ref()?.peers.get(&endpoint.spec.address.ip).copied()
    }

    /// Whether the daemon keeps the neighbour's routes although the session has failed. The C bits
    /// tell that only of a failure that `is_new`.
    fn is_restart(&self, endpoint: &Endpoint, is_new: bool) -> bool {
        let is_tolerated: bool =
            is_new && endpoint.watcher().is_some_and(Watcher::tolerates_restarts);
        self.helped.contains(&endpoint.spec.peer)
            || match self.restart(endpoint) {
                Some(Restart::Underway) => true,
                Some(Restart::Unable) => false,
                Some(Restart::Able) | None => is_tolerated,
            }
    }

    /// Whether a later answer may show a restart. BIRD does not tell whether it has `bfd graceful`
    /// until it has acted on the failure of its own session.
    fn may_be_restart(&self, endpoint: &Endpoint, failed_at: Instant) -> bool {
        let is_inconclusive = |answer: &Answer| {
            answer.asked_at < failed_at || answer.kind == Kind::Bird && endpoint.watcher().is_some()
        };
        self.restart(endpoint) == Some(Restart::Able)
            && self.latest.as_ref().is_some_and(is_inconclusive)
    }
}
