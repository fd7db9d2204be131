//! A routing daemon's session, followed from its packets in both directions.
//!
//! A session also goes down when this machine's daemon stops, restarts or deletes it. That says
//! nothing of the path, so it is no failure.

use std::time::{Duration, Instant};

use super::{
    Health, Packet, Snapshot, State,
    packet::{NEIGHBOR_DOWN, TIME_EXPIRED},
};

/// A daemon that has sent nothing for this long has given the session up. FRR does that when the
/// adjacency goes, and by then no route is left on it.
const ABANDONED_AFTER: Duration = Duration::from_secs(30);
/// Timers may have changed during a restart. Until both ends have told theirs again, the neighbour
/// may be silent for this long at least.
const UNCONFIRMED_DETECTION: Duration = Duration::from_secs(3);

pub struct Watcher {
    pub health: Health,
    /// The daemon's latest packet and the neighbour's, each with its time.
    local: (Packet, Instant),
    remote: Option<(Packet, Instant)>,
    /// The daemon's receive interval that the neighbour is known to honour. None while the
    /// neighbour need send no periodic packets.
    receive_interval: Option<Duration>,
    /// Whether `local` and `remote` date from before a restart.
    is_inherited: [bool; 2],
}

/// None if the sender wants no periodic packets (RFC 5880 section 6.8.7).
fn requested_interval(packet: Packet) -> Option<Duration> {
    (!packet.demand && !packet.required_rx.is_zero()).then_some(packet.required_rx)
}

impl Watcher {
    /// From the first packet that the daemon was seen to send.
    pub fn new(packet: Packet, now: Instant) -> Self {
        let mut watcher: Self = Self {
            health: Health::Unknown,
            local: (packet, now),
            remote: None,
            receive_interval: None,
            is_inherited: [false; 2],
        };
        watcher.sent(packet, now);
        watcher
    }

    pub fn resume(Snapshot { health, local, remote }: Snapshot, now: Instant) -> Self {
        let remote: Option<(Packet, Instant)> = remote.map(|packet| (packet, now));
        Self { health, remote, is_inherited: [true; 2], ..Self::new(local, now) }
    }

    pub fn snapshot(&self) -> Snapshot {
        let remote: Option<Packet> = self.remote.map(|(packet, _)| packet);
        Snapshot { health: self.health, local: self.local.0, remote }
    }

    /// Only the neighbour's word can bring it up.
    pub fn sent(&mut self, packet: Packet, now: Instant) {
        let has_restarted: bool = packet.mine != self.local.0.mine;
        (self.local, self.is_inherited[0]) = ((packet, now), false);
        // FRR also deletes a session with this code, so only the neighbour's packet tells the cause.
        let blames_neighbor: bool =
            (packet.state, packet.diagnostic) == (State::Down, NEIGHBOR_DOWN);
        if has_restarted && self.health == Health::Up {
            self.health = Health::Unknown;
        } else if packet.state != State::Up && !blames_neighbor {
            self.health = self.health.then(packet.state);
        }
        // Section 6.8.3: a longer interval holds at once, and a shorter one when the poll sequence
        // is over. A Final may carry the new value before that sequence has begun.
        if packet.state == State::Up && (packet.poll || packet.is_final) {
            self.receive_interval = self
                .receive_interval
                .zip(requested_interval(packet))
                .map(|(old, new)| old.max(new));
        } else {
            self.end_poll(now);
        }
    }

    /// The neighbour has only now learnt of a new interval, so its silence so far does not count.
    fn end_poll(&mut self, now: Instant) {
        let requested: Option<Duration> = requested_interval(self.local.0);
        if std::mem::replace(&mut self.receive_interval, requested) != requested {
            self.hear(now);
        }
    }

    /// Returns whether the same packet again would say nothing new.
    pub fn receive(&mut self, packet: Packet, now: Instant) -> bool {
        let (local, _): (Packet, Instant) = self.local;
        if ![0, local.mine].contains(&packet.yours) {
            return false;
        }
        if self.health == Health::Up
            && packet.state == State::Down
            && self.is_caused_here(packet, now)
        {
            self.health = Health::Unknown;
        }
        (self.remote, self.is_inherited[1]) = (Some((packet, now)), false);
        if packet.is_final && local.poll {
            self.end_poll(now);
        }
        // Section 6.8.6: Init does not take down a session that is up.
        if !matches!(
            (local.state, packet.state),
            (State::Up, State::Init) | (State::AdminDown | State::Down | State::Init, State::Up)
        ) {
            self.health = self.health.then(packet.state);
        }
        self.health == Health::Up && !packet.is_final
    }

    /// Whether the neighbour sends this Down because the daemon has ended the session or fallen silent.
    fn is_caused_here(&self, down: Packet, now: Instant) -> bool {
        let (local, sent): (Packet, Instant) = self.local;
        // What the neighbour asked for while the session was up.
        let asked: Option<Duration> =
            self.remote.and_then(|(packet, _)| requested_interval(packet));
        // Halfway between the gap of a daemon that runs and the silence that the neighbour notices.
        let is_silent: bool = asked.is_some_and(|asked| {
            now > sent + (local.desired_tx.max(asked) + local.detection_time(asked)) / 2
        });
        if local.state == State::Up { is_silent } else { down.diagnostic != TIME_EXPIRED }
    }

    /// Whether the daemon has set the C bit and the neighbour has not. FRR does that for
    /// `bfd check-control-plane-failure`, and then keeps the routes of a peer that can restart
    /// gracefully when the session fails (RFC 5882 section 4.3.2).
    pub fn tolerates_restarts(&self) -> bool {
        self.local.0.is_independent && self.remote.is_some_and(|(packet, _)| !packet.is_independent)
    }

    /// The latest packet came again.
    pub fn hear(&mut self, at: Instant) {
        self.remote.iter_mut().for_each(|(_, heard)| *heard = at.max(*heard));
    }

    /// None in demand mode too, where the daemon's own packet tells of a failure.
    pub fn detection_time(&self) -> Option<Duration> {
        let time: Duration = self.remote?.0.detection_time(self.receive_interval?);
        Some(if self.is_inherited.contains(&true) { time.max(UNCONFIRMED_DETECTION) } else { time })
    }

    pub fn expiry(&self) -> Option<Instant> {
        (self.health == Health::Up).then_some(self.remote?.1 + self.detection_time()?)
    }

    pub fn expire(&mut self, now: Instant) {
        // A daemon that was asked to be quiet has not given up.
        if self.health == Health::Up
            && self.remote.is_some_and(|(packet, _)| requested_interval(packet).is_none())
        {
            self.local.1 = now;
        }
        if self.expiry().is_some_and(|expiry| now >= expiry) {
            self.health = Health::Failed;
        }
    }

    /// Never before the neighbour would miss the daemon's packets, however slow they are.
    pub fn abandoned_at(&self) -> Instant {
        let (local, sent): (Packet, Instant) = self.local;
        let asked: Duration = self.remote.map_or(Duration::ZERO, |(packet, _)| packet.required_rx);
        sent + ABANDONED_AFTER.max(local.detection_time(asked))
    }
}
