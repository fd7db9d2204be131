//! Packet sockets, which show the way that a tracer takes.
//!
//! No tap sees a frame that XDP forwards, but the next one sees whose MAC address it came from.

use std::{cmp::Reverse, collections::BTreeMap, io::Read, thread};

use anyhow::{Context, Result};
use itertools::Itertools;
use libc::{BPF_ALU, BPF_IMM, BPF_IND, BPF_LD, BPF_LEN, BPF_MISC, BPF_SUB, BPF_TAX};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::{
    namespace::Namespace,
    network::owner_of,
    probes::{Probes, TRACER_END},
};
use crate::{
    kernel::{
        packet_socket::{DROP, KEEP, NO_CAPTURE, skip_if},
        socket::set_socket_option,
    },
    net::Family,
    topology::{RouterId, Topology},
};

/// A tracer's arrival somewhere. None is a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub sender: Option<RouterId>,
    pub receiver: Option<RouterId>,
    /// The index of the sender's port.
    pub port: u32,
}

#[derive(Default)]
pub struct Trace {
    /// Of a loop, only the first round.
    pub sightings: Vec<Sighting>,
    pub is_loop: bool,
}

impl Trace {
    fn new(mut sightings: Vec<Sighting>, to: RouterId) -> Self {
        // A tunnel may take a packet over a link twice.
        let count =
            |sighting: &Sighting| sightings.iter().filter(|other| *other == sighting).count();
        // A repairing router drops a packet that its backup hands straight back.
        let is_handed_back: bool = sightings.last_chunk().is_some_and(|[there, back]| {
            there.sender == back.receiver && back.receiver.is_some_and(|router| router != to)
        });
        let is_loop: bool = is_handed_back || sightings.iter().any(|sighting| count(sighting) > 2);
        let repeat =
            (0..sightings.len()).find(|&at| is_loop && sightings[..at].contains(&sightings[at]));
        sightings.truncate(repeat.unwrap_or(usize::MAX));
        Self { sightings, is_loop }
    }

    pub fn names(&self, topology: &Topology) -> Vec<String> {
        let routers =
            self.sightings.iter().flat_map(|it| [it.sender, it.receiver]).flatten().dedup();
        routers.map(|router| topology.name(router).to_owned()).collect()
    }
}

pub struct Taps {
    sockets: Vec<Socket>,
    family: Family,
}

/// It gets the frames that arrive anywhere in a namespace.
pub fn listen(namespace: &Namespace) -> Result<Socket> {
    let everything: Protocol = i32::from((libc::ETH_P_ALL as u16).to_be()).into();
    let socket: Socket = namespace.enter(|| {
        Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(everything))
            .context("cannot open a packet socket")
    })?;
    set_socket_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
    Ok(socket)
}

/// Probes are not copied to it.
fn open(namespace: &Namespace) -> Result<Socket> {
    let socket: Socket = listen(namespace)?;
    socket.attach_filter(&[
        SockFilter::new((BPF_LD | BPF_IMM) as u16, 0, 0, NO_CAPTURE),
        SockFilter::new((BPF_LD | BPF_LEN) as u16, 0, 0, 0),
        SockFilter::new((BPF_ALU | BPF_SUB) as u16, 0, 0, TRACER_END.len() as u32),
        SockFilter::new((BPF_MISC | BPF_TAX) as u16, 0, 0, 0),
        SockFilter::new((BPF_LD | BPF_IND) as u16, 0, 0, 0),
        skip_if(u32::from_be_bytes(TRACER_END), 0, 1),
        KEEP,
        DROP,
    ])?;
    Ok(socket)
}

impl Taps {
    pub fn open<'a>(
        places: impl IntoIterator<Item = &'a Namespace>,
        family: Family,
    ) -> Result<Self> {
        Ok(Self { sockets: places.into_iter().map(open).collect::<Result<_>>()?, family })
    }

    /// The way that the probes' flow to a router's host takes now.
    pub fn trace(&self, probes: &mut Probes, to: RouterId) -> Result<Trace> {
        let payload: Vec<u8> = probes.send_tracer()?;
        thread::sleep(probes.pace.linger / 4);
        Ok(Trace::new(self.collect(&payload), to))
    }

    /// The TTL of the tracer and that of its tunnel, which together fall at every hop. None for an
    /// ICMP error that quotes it.
    fn ttls(&self, headers: &[u8]) -> Option<[u8; 2]> {
        let (length, ttl): (usize, usize) =
            if self.family == Family::V4 { (28, 8) } else { (48, 7) };
        let inner: usize = headers.len().checked_sub(length)?;
        let outer: usize =
            match (i32::from(u16::from_be_bytes([headers[12], headers[13]])), headers[20]) {
                _ if inner == 14 => inner + ttl,
                (libc::ETH_P_MPLS_UC, _) => 17,
                (libc::ETH_P_IPV6, 4 | 41 | 43) => 21,
                _ => return None,
            };
        Some([headers[inner + ttl], headers[outer]])
    }

    /// Where the tracer with this payload arrived, in order. Forgets all others.
    fn collect(&self, payload: &[u8]) -> Vec<Sighting> {
        let mut by_ttl: BTreeMap<Reverse<[u8; 2]>, Sighting> = BTreeMap::new();
        let mut buffer: [u8; 2048] = [0; 2048];
        for mut socket in &self.sockets {
            while let Ok(length) = socket.read(&mut buffer) {
                let frame: &[u8] = &buffer[..length];
                if let Some(ttls) =
                    frame.strip_suffix(payload).and_then(|headers| self.ttls(headers))
                {
                    let port: u32 = u32::from_be_bytes([0, frame[9], frame[10], frame[11]]);
                    by_ttl.insert(
                        Reverse(ttls),
                        Sighting { sender: owner_of(&frame[6..]), receiver: owner_of(frame), port },
                    );
                }
            }
        }
        by_ttl.into_values().collect()
    }
}

impl Drop for Taps {
    /// Closing a packet socket waits out a grace period, so they all wait together.
    fn drop(&mut self) {
        thread::scope(|scope| {
            for tap in self.sockets.drain(..) {
                scope.spawn(|| drop(tap));
            }
        });
    }
}
