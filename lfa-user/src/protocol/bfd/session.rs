//! One session of our own, in the active role (RFC 5880 section 6.8).

use std::time::{Duration, Instant};

use super::{Health, Packet, State};

/// The least gap while the session is not up (section 6.8.3).
const SLOW: Duration = Duration::from_secs(1);
const TIME_EXPIRED: u8 = 1;
const NEIGHBOR_DOWN: u8 = 3;
const ADMINISTRATIVELY_DOWN: u8 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub interval: Duration,
    pub multiplier: u8,
}

pub struct Session {
    timing: Timing,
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

    fn enter(&mut self, state: State, diagnostic: u8) {
        // Coming up shortens the interval, which takes a poll.
        (self.state, self.diagnostic, self.polling, self.sent) =
            (state, diagnostic, state == State::Up, None);
        self.health = self.health.then(state);
    }

    /// Returns whether the same packet again would say nothing new.
    pub fn receive(&mut self, packet: Packet, now: Instant) -> bool {
        if packet.authenticated || ![0, self.discriminator].contains(&packet.yours) {
            return false;
        }
        self.remote = Some((packet, now));
        self.polling &= !packet.is_final;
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
        self.remote.map(|(packet, _)| packet.detection_time(self.timing.interval))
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

    /// None while the neighbour wants no periodic packets (section 6.8.7).
    pub fn next_transmission(&self, now: Instant) -> Option<Instant> {
        let Some((sent, share)) = self.sent.filter(|_| !self.owes_final) else { return Some(now) };
        let Some((remote, _)) = self.remote else {
            return Some(sent + self.desired_tx().mul_f64(share));
        };
        let is_on_demand: bool =
            remote.demand && [self.state, remote.state] == [State::Up; 2] && !self.polling;
        (!remote.required_rx.is_zero() && !is_on_demand)
            .then(|| sent + self.desired_tx().max(remote.required_rx).mul_f64(share))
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

    /// Tells the neighbour that the end of the session is no failure.
    pub fn farewell(&self) -> Packet {
        Packet {
            state: State::AdminDown,
            diagnostic: ADMINISTRATIVELY_DOWN,
            desired_tx: SLOW,
            ..self.packet()
        }
    }

    fn packet(&self) -> Packet {
        Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            multiplier: self.timing.multiplier,
            mine: self.discriminator,
            yours: self.remote.map_or(0, |(packet, _)| packet.mine),
            desired_tx: self.desired_tx(),
            required_rx: self.timing.interval,
            ..Packet::default()
        }
    }
}
