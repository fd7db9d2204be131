//! One session of our own, in the active role (RFC 5880 section 6.8).

use std::time::{Duration, Instant};

use super::{
    Health, Packet, Snapshot, State,
    packet::{ADMINISTRATIVELY_DOWN, NEIGHBOR_DOWN, TIME_EXPIRED},
};

/// The least gap while the session is not up (section 6.8.3).
const SLOW: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub interval: Duration,
    pub multiplier: u8,
}

/// How to answer the neighbour's packets in place of a session that sends nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StandIn {
    /// The session's transmit interval, before jitter.
    pub interval: Duration,
    /// The neighbour wants no periodic packets, so only a Poll is answered, with a Final. In any
    /// other case a Poll gets no Final, which keeps the neighbour's timers as they are.
    pub only_polls: bool,
}

pub struct Session {
    timing: Timing,
    /// The interval before a change, until the neighbour has confirmed the change.
    old_interval: Option<Duration>,
    pub discriminator: u32,
    pub health: Health,
    state: State,
    diagnostic: u8,
    /// The neighbour's latest packet and when it came, for one detection time.
    remote: Option<(Packet, Instant)>,
    polling: bool,
    owes_final: bool,
    /// When the latest packet went, and the share of the interval until the next. None if there
    /// is news to send at once.
    sent: Option<(Instant, f64)>,
    rng: fastrand::Rng,
}

impl Session {
    pub fn new(timing: Timing, seed: u64) -> Self {
        let mut rng: fastrand::Rng = fastrand::Rng::with_seed(seed);
        let (health, state, diagnostic, remote, polling, owes_final, sent) = Default::default();
        Self {
            timing,
            old_interval: None,
            discriminator: rng.u32(1..),
            health,
            state,
            diagnostic,
            remote,
            polling,
            owes_final,
            sent,
            rng,
        }
    }

    /// A session that was up keeps the snapshot's timers until [`Session::retime`].
    pub fn resume(snapshot: Snapshot, timing: Timing, seed: u64, now: Instant) -> Self {
        let Snapshot { health, local, remote } = snapshot;
        let kept: Timing = Timing { interval: local.required_rx, multiplier: local.multiplier };
        Self {
            discriminator: local.mine,
            health,
            state: local.state,
            diagnostic: local.diagnostic,
            remote: remote.map(|packet| (packet, now)),
            ..Self::new(if local.state == State::Up { kept } else { timing }, seed)
        }
    }

    /// For a resumed session in which nothing was sent for a while, so that the neighbour may be
    /// up or down. Init leaves it up in the one case, and brings it up in the other (section
    /// 6.8.6). The path stays healthy for one slow detection time.
    pub fn lapse(&mut self, timing: Timing) {
        if self.state == State::Up {
            (self.state, self.timing) = (State::Init, timing);
            self.remote.iter_mut().for_each(|(packet, _)| packet.desired_tx = SLOW);
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let remote: Option<Packet> = self.remote.map(|(packet, _)| packet);
        Snapshot { health: self.health, local: self.packet(), remote }
    }

    /// Moves to other timers, with a poll sequence (section 6.8.3).
    pub fn retime(&mut self, timing: Timing) {
        self.old_interval = (self.state == State::Up).then_some(self.timing.interval);
        (self.timing, self.polling, self.sent) = (timing, self.state != State::Down, None);
    }

    fn enter(&mut self, state: State, diagnostic: u8) {
        // Coming up shortens the interval, which takes a poll.
        (self.state, self.diagnostic, self.polling, self.sent) =
            (state, diagnostic, state == State::Up, None);
        (self.health, self.old_interval) = (self.health.then(state), None);
    }

    /// Returns whether the same packet again would say nothing new.
    pub fn receive(&mut self, packet: Packet, now: Instant) -> bool {
        if packet.authenticated || ![0, self.discriminator].contains(&packet.yours) {
            return false;
        }
        // After a lapse, a neighbour that stays down cannot hear us, and must time out.
        let has_lapsed: bool = (self.state, self.health) == (State::Init, Health::Up);
        let heard: Instant = match self.remote {
            Some((_, heard)) if has_lapsed && packet.state == State::Down => heard,
            _ => now,
        };
        let multiplier: u8 = self.multiplier();
        self.remote = Some((packet, heard));
        if packet.is_final {
            (self.polling, self.old_interval) = (false, None);
        }
        // Section 6.6: in demand mode, any change takes a poll.
        self.polling |= packet.demand && self.multiplier() != multiplier;
        self.owes_final |= packet.poll;
        match (self.state, packet.state) {
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, NEIGHBOR_DOWN)
            }
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic),
            (State::Down | State::Init, State::Init) | (State::Init, State::Up) => {
                self.enter(State::Up, 0)
            }
            _ => {}
        }
        if packet.state == State::AdminDown {
            self.health = Health::Unknown;
        }
        [self.state, packet.state] == [State::Up; 2] && !packet.poll && !packet.is_final
    }

    /// The latest packet came again.
    pub fn hear(&mut self, at: Instant) {
        self.remote.iter_mut().for_each(|(_, heard)| *heard = at.max(*heard));
    }

    pub fn detection_time(&self) -> Option<Duration> {
        let required_rx: Duration = self.timing.interval.max(self.old_interval.unwrap_or_default());
        self.remote.map(|(packet, _)| packet.detection_time(required_rx))
    }

    pub fn expiry(&self) -> Option<Instant> {
        Some(self.remote?.1 + self.detection_time()?)
    }

    pub fn expire(&mut self, now: Instant) {
        if self.expiry().is_some_and(|expiry| now >= expiry) {
            self.remote = None;
            if self.state != State::Down {
                self.enter(State::Down, TIME_EXPIRED);
            }
        }
    }

    fn desired_tx(&self) -> Duration {
        if self.state == State::Up { self.timing.interval } else { self.timing.interval.max(SLOW) }
    }

    /// Before jitter. A longer interval of our own waits for the end of the poll sequence.
    fn transmit_interval(&self) -> Duration {
        let asked: Duration = self.remote.map_or(Duration::ZERO, |(packet, _)| packet.required_rx);
        self.desired_tx().min(self.old_interval.unwrap_or(Duration::MAX)).max(asked)
    }

    /// Whether the neighbour wants periodic packets (section 6.8.7).
    fn is_periodic(&self) -> bool {
        self.remote.is_none_or(|(remote, _)| {
            let is_on_demand: bool =
                remote.demand && [self.state, remote.state] == [State::Up; 2] && !self.polling;
            !remote.required_rx.is_zero() && !is_on_demand
        })
    }

    /// A [`StandIn`] sends no faster than the neighbour does. A neighbour that is slower than we
    /// are is therefore told to wait for one interval of ours and two of its own.
    fn multiplier(&self) -> u8 {
        let Timing { interval, multiplier } = self.timing;
        match self.remote {
            Some((remote, _)) if [self.state, remote.state] == [State::Up; 2] => {
                let ours: u128 = interval.max(remote.required_rx).as_nanos().max(1);
                let theirs: u128 = interval.max(remote.desired_tx).as_nanos();
                let needed: u128 = if theirs > ours { 1 + (2 * theirs).div_ceil(ours) } else { 0 };
                multiplier.max(needed.try_into().unwrap_or(u8::MAX))
            }
            _ => multiplier,
        }
    }

    /// None unless the session is up.
    pub fn stand_in(&self) -> Option<StandIn> {
        (self.state == State::Up).then(|| StandIn {
            interval: self.transmit_interval(),
            only_polls: !self.is_periodic(),
        })
    }

    /// None while the neighbour wants no periodic packets.
    pub fn next_transmission(&self, now: Instant) -> Option<Instant> {
        let Some((sent, share)) = self.sent.filter(|_| !self.owes_final) else { return Some(now) };
        self.is_periodic().then(|| sent + self.transmit_interval().mul_f64(share))
    }

    /// A packet, if one is due.
    pub fn transmit(&mut self, now: Instant) -> Option<Packet> {
        self.next_transmission(now).filter(|&due| now >= due)?;
        let is_final: bool = std::mem::take(&mut self.owes_final);
        if !is_final {
            let spread: f64 = if self.timing.multiplier == 1 { 0.15 } else { 0.25 };
            self.sent = Some((now, 0.75 + spread * self.rng.f64()));
        }
        Some(Packet { poll: self.polling && !is_final, is_final, ..self.packet() })
    }

    fn packet(&self) -> Packet {
        Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            multiplier: self.multiplier(),
            mine: self.discriminator,
            yours: self.remote.map_or(0, |(packet, _)| packet.mine),
            desired_tx: self.desired_tx(),
            required_rx: self.timing.interval,
            ..Packet::default()
        }
    }
}

impl Snapshot {
    /// Tells the neighbour that the end of the session is no failure.
    pub fn farewell(&self) -> Packet {
        Packet {
            state: State::AdminDown,
            diagnostic: ADMINISTRATIVELY_DOWN,
            desired_tx: SLOW,
            ..self.local
        }
    }
}
