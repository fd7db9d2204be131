//! What a source's designated router and its RP remember of its Registers.

use std::{
    collections::HashSet,
    net::IpAddr,
    time::{Duration, Instant},
};

use crate::protocol::stream::Packet;

/// How long after a stream has come natively a Register may still hold an earlier packet.
const OVERLAP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Sending,
    /// Until it asks the RP again.
    Stopped(Instant),
    /// Until it takes the RP's silence for a yes.
    Probing(Instant),
}

#[derive(Clone, Copy)]
pub struct Registration {
    pub rp: IpAddr,
    pub state: State,
}

impl Registration {
    /// It starts over with another RP.
    pub fn resume(old: Option<Self>, rp: IpAddr) -> Self {
        old.filter(|old| old.rp == rp).unwrap_or(Self { rp, state: State::Sending })
    }

    pub fn is_sending(self) -> bool {
        self.state == State::Sending
    }

    pub fn deadline(self) -> Option<Instant> {
        match self.state {
            State::Sending => None,
            State::Stopped(until) | State::Probing(until) => Some(until),
        }
    }
}

/// The first packets of a source that have reached the RP natively.
///
/// Registers are slower, so those of earlier packets may still be on their way. The RFC drops them.
/// Here they are forwarded, up to the first that holds one of these.
pub struct Native {
    until: Instant,
    digests: HashSet<u64>,
}

impl Native {
    pub fn new(now: Instant) -> Self {
        Self { until: now + OVERLAP, digests: HashSet::new() }
    }

    pub fn note(&mut self, packet: Packet<'_>) {
        self.digests.insert(packet.digest());
    }

    pub fn has_missed(&mut self, packet: Packet<'_>, now: Instant) -> bool {
        if now >= self.until || self.digests.contains(&packet.digest()) {
            (self.until, self.digests) = (now, HashSet::new());
        }
        now < self.until
    }
}
