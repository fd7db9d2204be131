//! This machine's end of the session with one address: nobody's yet, our own, or a daemon's.

use std::time::{Duration, Instant};

use lfa_common::session::{Control, POLL, STATE_UP, SessionSlot};
use tracing::debug;

use super::{
    BfdStatus, Spec,
    inheritance::Inherited,
    record::{self, Record},
    socket::Sender,
};
use crate::{
    fib::bpf::{Clock, SharedSessions},
    protocol::bfd::{Health, Packet, Session, Snapshot, StandIn, State, Timing, Watcher},
};

/// A daemon's session sends at least once a second, unless it was told to be slower.
const LISTEN: Duration = Duration::from_millis(1200);

enum Role {
    /// Until then, for a daemon's session.
    Listening(Instant),
    Own(Box<Session>, Sender),
    Watching(Box<Watcher>),
}

/// What all endpoints have in common.
#[derive(Clone)]
pub struct Context {
    pub sessions: SharedSessions,
    pub clock: Clock,
    /// For sessions of our own. None if sessions are only watched.
    pub timing: Option<Timing>,
}

/// Dropping it leaves the session in its slot, for XDP to keep up and a successor to resume.
pub struct Endpoint {
    pub spec: Spec,
    context: Context,
    role: Role,
    /// A packet has come by this process's own program.
    has_heard: bool,
    /// The discriminator of the latest AdminDown that this machine sent in some other session.
    ended: Option<u32>,
    /// The slot and the reported status may be out of date.
    has_changed: bool,
}

impl Endpoint {
    pub fn new(spec: Spec, context: Context, now: Instant) -> Self {
        let role: Role = Role::Listening(now + LISTEN);
        let endpoint: Self =
            Self { spec, context, role, has_heard: false, ended: None, has_changed: true };
        record::erase(endpoint.slot());
        endpoint
    }

    /// Continues a predecessor's session, unless that was its own and we are to have none.
    pub fn resume(&mut self, Inherited { record, has_lapsed, unread }: Inherited, now: Instant) {
        if record.port.is_none() {
            self.role = Role::Watching(Box::new(Watcher::resume(record.snapshot, now)));
        } else if let Some(timing) = self.own_timing()
            && let Some(sender) = self.open(record.port)
        {
            let mut session: Session =
                Session::resume(record.snapshot, timing, fastrand::u64(..), now);
            if has_lapsed {
                session.lapse(timing);
            }
            self.role = Role::Own(Box::new(session), sender);
        }
        unread.map(|packet| self.accept(packet, now));
    }

    /// This process's program is now on the port. `unread` came to the predecessor's.
    pub fn take_over(&mut self, unread: Option<Packet>, now: Instant) {
        unread.filter(|_| !self.has_heard).map(|packet| self.accept(packet, now));
        self.hear(now);
        if let (Role::Own(session, _), Some(timing)) = (&mut self.role, self.context.timing) {
            session.retime(timing);
            self.has_changed = true;
        }
    }

    /// Tells the neighbour that the end of a session of our own is no failure.
    pub fn say_farewell(&self) {
        self.slot().cue.set(0);
        if let Role::Own(session, sender) = &self.role {
            sender.send(session.snapshot().farewell());
        }
    }

    pub fn slot(&self) -> &SessionSlot {
        &self.context.sessions[usize::from(self.spec.slot)]
    }

    fn own_timing(&self) -> Option<Timing> {
        self.context.timing.filter(|_| self.spec.is_first)
    }

    fn open(&self, port: Option<u16>) -> Option<Sender> {
        Sender::open(self.spec.address, port)
            .inspect_err(|error| {
                debug!("cannot open a BFD session with {}: {error}", self.spec.address.ip)
            })
            .ok()
    }

    pub fn health(&self) -> Health {
        match &self.role {
            Role::Listening(_) => Health::Unknown,
            Role::Own(session, _) => session.health,
            Role::Watching(watcher) => watcher.health,
        }
    }

    /// The session, if it is a daemon's.
    pub fn watcher(&self) -> Option<&Watcher> {
        if let Role::Watching(watcher) = &self.role { Some(watcher) } else { None }
    }

    /// Takes the session's failure back. It then says nothing of the path until it is up again.
    pub fn forget_failure(&mut self) {
        match &mut self.role {
            Role::Listening(_) => {}
            Role::Own(session, _) => session.health = Health::Unknown,
            Role::Watching(watcher) => watcher.health = Health::Unknown,
        }
        self.has_changed = true;
    }

    /// A packet that this machine sent. If it is a daemon's, the session is left to that.
    pub fn sent(&mut self, packet: Packet, now: Instant) {
        match &mut self.role {
            Role::Own(session, _) if session.discriminator == packet.mine => return,
            Role::Watching(watcher) => watcher.sent(packet, now),
            // A single one may be the farewell of an earlier session of our own.
            _ if packet.state == State::AdminDown && self.ended != Some(packet.mine) => {
                self.ended = Some(packet.mine)
            }
            Role::Listening(_) | Role::Own(..) => {
                record::erase(self.slot());
                self.role = Role::Watching(Box::new(Watcher::new(packet, now)));
            }
        }
        self.has_changed = true;
    }

    pub fn receive(&mut self, words: Control, now: Instant) {
        let Some(packet) = record::parse(words) else { return };
        self.has_heard = true;
        let is_steady: bool = self.accept(packet, now);
        // Without a steady packet, XDP hands over the next one, whatever it is.
        self.slot().steady.clear();
        if is_steady {
            self.slot().steady.set(words);
        }
    }

    /// Returns whether the same packet again would say nothing new.
    fn accept(&mut self, packet: Packet, now: Instant) -> bool {
        self.has_changed = true;
        match &mut self.role {
            Role::Listening(_) => false,
            Role::Own(session, _) => session.receive(packet, now),
            Role::Watching(watcher) => watcher.receive(packet, now),
        }
    }

    fn hear(&mut self, at: Instant) {
        match &mut self.role {
            Role::Listening(_) => {}
            Role::Own(session, _) => session.hear(at),
            Role::Watching(watcher) => watcher.hear(at),
        }
    }

    /// When [`Endpoint::expire`] is next due.
    pub fn expiry(&self) -> Option<Instant> {
        match &self.role {
            Role::Listening(_) => None,
            Role::Own(session, _) => session.expiry(),
            Role::Watching(watcher) => {
                watcher.expiry().into_iter().chain([watcher.abandoned_at()]).min()
            }
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.hear(self.context.clock.instant(self.slot().heard.get()));
        self.has_changed |= self.expiry().is_some_and(|expiry| now >= expiry);
        match &mut self.role {
            Role::Listening(_) => {}
            Role::Own(session, _) => session.expire(now),
            Role::Watching(watcher) => {
                watcher.expire(now);
                if now >= watcher.abandoned_at() {
                    self.role = Role::Listening(now);
                }
            }
        }
        if self.health() != Health::Up {
            self.slot().steady.clear();
        }
    }

    /// Opens a session or sends what is due, and returns when that is next to be done.
    pub fn transmit(&mut self, now: Instant) -> Option<Instant> {
        match &mut self.role {
            &mut Role::Listening(until) => {
                let timing: Timing = self.own_timing()?;
                if now < until {
                    return Some(until);
                }
                self.role = self.open(None).map_or(Role::Listening(now + LISTEN), |sender| {
                    Role::Own(Box::new(Session::new(timing, fastrand::u64(..))), sender)
                });
                self.has_changed = true;
                Some(now)
            }
            Role::Own(session, sender) => {
                while let Some(packet) = session.transmit(now) {
                    // XDP stands in once the next packet is overdue.
                    if let Some(StandIn { interval, .. }) = session.stand_in() {
                        let due: Duration = now + interval - self.context.clock.instant(0);
                        let slot: &SessionSlot =
                            &self.context.sessions[usize::from(self.spec.slot)];
                        slot.quiet_until.set(due.as_nanos() as u64);
                    }
                    sender.send(packet);
                }
                session.next_transmission(now)
            }
            Role::Watching(_) => None,
        }
    }

    /// Brings the slot up to date. Returns whether the status may have changed.
    pub fn publish(&mut self) -> bool {
        if !std::mem::take(&mut self.has_changed) {
            return false;
        }
        let slot: &SessionSlot = self.slot();
        let (snapshot, port, stand_in): (Snapshot, Option<u16>, Option<StandIn>) = match &self.role
        {
            Role::Listening(_) => {
                record::erase(slot);
                return true;
            }
            Role::Own(session, sender) => {
                (session.snapshot(), Some(sender.port), session.stand_in())
            }
            Role::Watching(watcher) => (watcher.snapshot(), None, None),
        };
        Record { address: self.spec.address, port, snapshot }.store(slot);
        // RFC 5880 section 6.8.7 lets jitter take a quarter off the interval.
        slot.gap.set(stand_in.map_or(0, |stand_in| stand_in.interval.as_nanos() as u64 / 4 * 3));
        slot.cue.set(match stand_in {
            None => 0,
            Some(StandIn { only_polls: true, .. }) => STATE_UP | POLL,
            Some(_) => STATE_UP,
        });
        true
    }

    pub fn detection_time(&self) -> Option<Duration> {
        match &self.role {
            Role::Listening(_) => None,
            Role::Own(session, _) => session.detection_time(),
            Role::Watching(watcher) => watcher.detection_time(),
        }
    }

    pub fn status(&self) -> Option<BfdStatus> {
        let owner: &'static str = match &self.role {
            Role::Listening(_) => return None,
            Role::Own(..) => "lfa",
            Role::Watching(_) => "daemon",
        };
        let up: bool = self.health() == Health::Up;
        Some(BfdStatus {
            address: self.spec.address.ip,
            owner: owner.into(),
            up,
            detection_us: self.detection_time().filter(|_| up).map(|time| time.as_micros() as u64),
        })
    }
}
