//! A routing daemon's session, followed from its packets in both directions.

use std::time::{Duration, Instant};

use super::{Health, Packet, State};

/// A daemon that has sent nothing for this long has given the session up. FRR does that when the
/// adjacency goes, and by then no route is left on it.
const ABANDONED_AFTER: Duration = Duration::from_secs(30);

pub struct Watcher {
    pub health: Health,
    /// The daemon's latest packet and the neighbour's, each with its time.
    local: (Packet, Instant),
    remote: Option<(Packet, Instant)>,
}

impl Watcher {
    /// From the first packet that the daemon was seen to send.
    pub fn new(packet: Packet, now: Instant) -> Self {
        Self { health: Health::Unknown, local: (packet, now), remote: None }
    }

    /// Only the neighbour's word can bring it up.
    pub fn sent(&mut self, packet: Packet, now: Instant) {
        self.local = (packet, now);
        if packet.state != State::Up {
            self.health = self.health.then(packet.state);
        }
    }

    /// Returns whether the same packet again would say nothing new.
    pub fn receive(&mut self, packet: Packet, now: Instant) -> bool {
        let (local, _): (Packet, Instant) = self.local;
        if ![0, local.mine].contains(&packet.yours) {
            return false;
        }
        self.remote = Some((packet, now));
        if packet.state != State::Up || local.state == State::Up {
            self.health = self.health.then(packet.state);
        }
        self.health == Health::Up
    }

    /// The latest packet came again.
    pub fn hear(&mut self, at: Instant) {
        self.remote.iter_mut().for_each(|(_, heard)| *heard = at.max(*heard));
    }

    pub fn detection_time(&self) -> Option<Duration> {
        let (local, _): (Packet, Instant) = self.local;
        (!local.demand && !local.required_rx.is_zero())
            .then_some(self.remote?.0.detection_time(local.required_rx))
    }

    pub fn expiry(&self) -> Option<Instant> {
        (self.health == Health::Up).then_some(self.remote?.1 + self.detection_time()?)
    }

    pub fn expire(&mut self, now: Instant) {
        if self.expiry().is_some_and(|expiry| now >= expiry) {
            self.health = Health::Failed;
        }
    }

    pub fn abandoned_at(&self) -> Instant {
        self.local.1 + ABANDONED_AFTER
    }
}
