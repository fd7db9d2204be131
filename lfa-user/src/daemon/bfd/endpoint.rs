//! This machine's end of the session with one address: nobody's yet, our own, or a daemon's.

use std::{
    io,
    net::{IpAddr, SocketAddr, UdpSocket},
    num::NonZeroU32,
    time::{Duration, Instant},
};

use lfa_common::session::{Control, SessionSlot};
use socket2::{Domain, Socket, Type};
use tracing::debug;

use super::Spec;
use crate::{
    daemon::status::BfdStatus,
    net,
    protocol::bfd::{Health, PORT, Packet, Session, Timing, Watcher},
};

/// A daemon's session sends at least once a second, unless it was told to be slower.
const LISTEN: Duration = Duration::from_millis(1200);
/// Network control.
const TRAFFIC_CLASS: u32 = 0xc0;

enum Role {
    /// Until then, for a daemon's session.
    Listening(Instant),
    Own(Box<Session>, UdpSocket),
    Watching(Watcher),
}

pub struct Endpoint {
    pub spec: Spec,
    role: Role,
}

/// RFC 5881 sections 4 and 5.
fn open(Spec { ifindex, address, .. }: Spec) -> io::Result<UdpSocket> {
    let socket: Socket =
        Socket::new(Domain::for_address((address, 0).into()), Type::DGRAM.nonblocking(), None)?;
    socket.bind_device_by_index_v4(NonZeroU32::new(ifindex))?;
    if address.is_ipv4() {
        socket.set_ttl_v4(255).and(socket.set_tos_v4(TRAFFIC_CLASS))?;
    } else {
        socket.set_unicast_hops_v6(255).and(socket.set_tclass_v6(TRAFFIC_CLASS))?;
    }
    let anywhere: IpAddr = net::address(net::family(address), 0);
    socket.bind(&SocketAddr::new(anywhere, fastrand::u16(49152..)).into())?;
    Ok(socket.into())
}

fn send(socket: &UdpSocket, address: IpAddr, packet: Packet) {
    // The link may be down, which the neighbour's silence tells.
    socket.send_to(&packet.to_bytes(), (address, PORT)).ok();
}

/// The first word says whether there is one at all, so it goes first and comes last.
fn set_steady(slot: &SessionSlot, packet: Control) {
    slot.steady[0].set(0);
    slot.steady.iter().zip(packet).rev().for_each(|(word, value)| word.set(value));
}

impl Endpoint {
    pub fn new(spec: Spec, slot: &SessionSlot, now: Instant) -> Self {
        set_steady(slot, Control::default());
        slot.consume.set(0);
        Self { spec, role: Role::Listening(now + LISTEN) }
    }

    pub fn health(&self) -> Health {
        match &self.role {
            Role::Listening(_) => Health::Unknown,
            Role::Own(session, _) => session.health,
            Role::Watching(watcher) => watcher.health,
        }
    }

    /// A packet that this machine sent. If it is a daemon's, the session is left to that.
    pub fn sent(&mut self, slot: &SessionSlot, packet: Packet, now: Instant) {
        match &mut self.role {
            Role::Own(session, _) if session.discriminator == packet.mine => {}
            Role::Watching(watcher) => watcher.sent(packet, now),
            Role::Listening(_) | Role::Own(..) => {
                slot.consume.set(0);
                self.role = Role::Watching(Watcher::new(packet, now));
            }
        }
    }

    pub fn receive(&mut self, slot: &SessionSlot, words: Control, now: Instant) {
        let Some(packet) = Packet::parse(words.map(u64::to_ne_bytes).as_flattened()) else {
            return;
        };
        let is_steady: bool = match &mut self.role {
            Role::Listening(_) => false,
            Role::Own(session, _) => session.receive(packet, now),
            Role::Watching(watcher) => watcher.receive(packet, now),
        };
        // Otherwise XDP hands over the next packet, whatever it is.
        set_steady(slot, if is_steady { words } else { Control::default() });
    }

    /// `heard` is when XDP last saw the steady packet.
    pub fn expire(&mut self, slot: &SessionSlot, heard: Instant, now: Instant) {
        match &mut self.role {
            Role::Listening(_) => {}
            Role::Own(session, _) => {
                session.hear(heard);
                session.expire(now);
            }
            Role::Watching(watcher) if now >= watcher.abandoned_at() => {
                self.role = Role::Listening(now)
            }
            Role::Watching(watcher) => {
                watcher.hear(heard);
                watcher.expire(now);
            }
        }
        if self.health() != Health::Up {
            slot.steady[0].set(0);
        }
    }

    /// Opens a session or sends what is due, and returns when there is next something to do.
    pub fn advance(
        &mut self,
        slot: &SessionSlot,
        timing: Option<Timing>,
        now: Instant,
    ) -> Option<Instant> {
        match &mut self.role {
            Role::Listening(until) => {
                let timing: Timing = timing.filter(|_| self.spec.is_first)?;
                if now < *until {
                    return Some(*until);
                }
                match open(self.spec) {
                    Ok(socket) => {
                        slot.consume.set(1);
                        self.role =
                            Role::Own(Box::new(Session::new(timing, fastrand::u64(..))), socket);
                    }
                    Err(error) => {
                        debug!("cannot open a BFD session with {}: {error}", self.spec.address);
                        *until = now + LISTEN;
                    }
                }
                Some(now)
            }
            Role::Own(session, socket) => {
                std::iter::from_fn(|| session.transmit(now))
                    .for_each(|packet| send(socket, self.spec.address, packet));
                session.next_transmission(now).into_iter().chain(session.expiry()).min()
            }
            Role::Watching(watcher) => {
                watcher.expiry().into_iter().chain([watcher.abandoned_at()]).min()
            }
        }
    }

    pub fn status(&self) -> Option<BfdStatus> {
        let (owner, detection): (&'static str, Option<Duration>) = match &self.role {
            Role::Listening(_) => return None,
            Role::Own(session, _) => ("lfa", session.detection_time()),
            Role::Watching(watcher) => ("daemon", watcher.detection_time()),
        };
        let up: bool = self.health() == Health::Up;
        Some(BfdStatus {
            address: self.spec.address,
            owner: owner.into(),
            up,
            detection_us: detection.filter(|_| up).map(|time| time.as_micros() as u64),
        })
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        if let Role::Own(session, socket) = &self.role {
            send(socket, self.spec.address, session.farewell());
        }
    }
}
