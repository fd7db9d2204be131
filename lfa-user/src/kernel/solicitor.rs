//! Sends the ARP requests, neighbour solicitations and pings that the [`Upkeep`] asks for.
//!
//! The kernel takes the answers to the first two as it takes any, so its entry tells when the last
//! one came.

use std::{
    collections::{HashMap, hash_map::Entry},
    io::{self, ErrorKind, Read},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6},
    num::NonZeroU32,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, SockAddr, Socket, Type};
use tracing::debug;

use super::{
    interfaces::{Interface, Interfaces},
    neighbors::{self, Gateway, NeighborKey},
    netlink::Netlink,
    packet_socket::PacketSocket,
    socket::set_socket_option,
    sysctl,
    upkeep::{Action, Observer, Timers, Upkeep},
};
use crate::{net, wire};

/// The kernel's defaults for `base_reachable_time_ms`, `mcast_solicit` and `retrans_time_ms`.
const REACHABLE_MS: u32 = 30_000;
const SOLICITATIONS: u32 = 3;
const RETRANSMISSION_MS: u32 = 1000;
/// The kernel gives an entry's ages in hundredths of a second, and counts them in coarser ticks.
const AGE_ERROR: Duration = Duration::from_millis(30);
/// Ethernet, IPv4, the lengths of their addresses, and "request" (RFC 826).
const ARP_REQUEST: [u8; 8] = [0, 1, 8, 0, 6, 4, 0, 1];
/// The message's header, and that of its option with the sender's MAC address (RFC 4861 section 4.3).
const NEIGHBOR_SOLICITATION: [u8; 8] = [135, 0, 0, 0, 0, 0, 0, 0];
const SOURCE_LINK_ADDRESS: [u8; 2] = [1, 1];
/// RFC 4291 section 2.7.1.
const SOLICITED_NODE: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
/// The ICMP types of an echo request and of its reply, by family.
const ECHO: [[u8; 2]; 2] = [[8, 0], [128, 129]];

pub struct Solicitor {
    upkeep: Upkeep,
    netlink: Netlink,
    arp: PacketSocket,
    /// A socket for each gateway that is being pinged.
    pings: HashMap<NeighborKey, Socket>,
}

/// What one round reads of the machine.
struct Round<'a> {
    netlink: &'a mut Netlink,
    pings: &'a HashMap<NeighborKey, Socket>,
    interfaces: &'a Interfaces,
    /// By interface, and whether they are IPv6's.
    timers: HashMap<(u32, bool), Timers>,
}

impl Observer for Round<'_> {
    fn timers(&mut self, NeighborKey { ifindex, address }: NeighborKey) -> Timers {
        let read = |setting: &str, default: u32| {
            let family: &str = if address.is_ipv4() { "ipv4" } else { "ipv6" };
            let path = |it: &Interface| format!("{family}/neigh/{}/{setting}", it.name);
            self.interfaces.get(&ifindex).and_then(|it| sysctl::read(&path(it))).unwrap_or(default)
        };
        *self.timers.entry((ifindex, address.is_ipv6())).or_insert_with(|| Timers {
            is_default: read("base_reachable_time_ms", REACHABLE_MS) == REACHABLE_MS,
            patience: Duration::from_millis(read("retrans_time_ms", RETRANSMISSION_MS).into())
                * read("mcast_solicit", SOLICITATIONS),
        })
    }

    fn has_answered(&mut self, key: NeighborKey, since: Instant) -> bool {
        let age: Option<Duration> = neighbors::confirmation_age(self.netlink, key);
        age.is_some_and(|age| age <= since.elapsed() + AGE_ERROR)
            || self.pings.get(&key).is_some_and(|socket| has_echo_reply(socket, key.address))
    }
}

impl Solicitor {
    pub fn open() -> Result<Self> {
        Ok(Self {
            upkeep: Upkeep::default(),
            netlink: Netlink::route()?,
            arp: PacketSocket::for_packets()?,
            pings: HashMap::new(),
        })
    }

    /// Does what is due for all the gateways of some links. Returns those that have fallen silent,
    /// with `true`, and those that answer again.
    pub fn solicit(
        &mut self,
        gateways: Vec<Gateway>,
        interfaces: &Interfaces,
    ) -> Vec<(NeighborKey, bool)> {
        let mut round: Round<'_> = Round {
            netlink: &mut self.netlink,
            pings: &self.pings,
            interfaces,
            timers: HashMap::new(),
        };
        let actions: Vec<(NeighborKey, Action)> =
            self.upkeep.due(gateways, &mut round, Instant::now());
        self.pings.retain(|&key, _| self.upkeep.is_inquiring(key));
        let mut verdicts: Vec<(NeighborKey, bool)> = Vec::new();
        for (key, action) in actions {
            let outcome: Result<()> = match action {
                Action::Use => neighbors::resolve(&mut self.netlink, key).map_err(Into::into),
                Action::Probe(mac) => request(&self.arp, key, Some(mac), interfaces),
                Action::BroadcastAndPing => {
                    request(&self.arp, key, None, interfaces).and_then(|()| self.ping(key))
                }
                Action::Seek => self.seek(key, interfaces),
                Action::SetSilent(is_silent) => {
                    self.pings.remove(&key);
                    verdicts.push((key, is_silent));
                    Ok(())
                }
            };
            // The interface may have just gone. If not, a later round tries again.
            if let Err(error) = outcome {
                debug!("cannot solicit {}: {error:#}", key.address);
                self.upkeep.abandon_inquiry(key);
            }
        }
        verdicts
    }

    fn seek(&mut self, key: NeighborKey, interfaces: &Interfaces) -> Result<()> {
        if !neighbors::await_answer(&mut self.netlink, key)? {
            return Ok(());
        }
        request(&self.arp, key, None, interfaces).or_else(|error| {
            // The kernel cannot ask either while the interface's own address is tentative.
            let is_tentative: bool = error
                .downcast_ref::<io::Error>()
                .is_some_and(|it| it.kind() == ErrorKind::AddrNotAvailable);
            if is_tentative { Err(error) } else { Ok(neighbors::resolve(&mut self.netlink, key)?) }
        })
    }

    fn ping(&mut self, key: NeighborKey) -> Result<()> {
        let socket: &mut Socket = match self.pings.entry(key) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(connect(key, Type::RAW, 1)?),
        };
        let mut message: [u8; 8] =
            [ECHO[net::family(key.address) as usize][0], 0, 0, 0, 0, 0, 0, 0];
        // For IPv6 the kernel puts in a checksum of its own.
        let sum: u16 = wire::checksum(&[&message]);
        message[2..4].copy_from_slice(&sum.to_be_bytes());
        // A firewall may refuse the ping, and the broadcast counts all the same.
        socket.send(&message).ok();
        Ok(())
    }
}

/// A socket to an address on a link: for ICMP if it is raw, and otherwise for UDP.
fn connect(
    NeighborKey { ifindex, address }: NeighborKey,
    kind: Type,
    hops: u32,
) -> io::Result<Socket> {
    let (domain, icmp, to): (Domain, Protocol, SocketAddr) = match address {
        IpAddr::V4(_) => (Domain::IPV4, Protocol::ICMPV4, (address, 0).into()),
        IpAddr::V6(ip) => {
            (Domain::IPV6, Protocol::ICMPV6, SocketAddrV6::new(ip, 0, 0, ifindex).into())
        }
    };
    let socket: Socket =
        Socket::new(domain, kind.nonblocking(), (kind == Type::RAW).then_some(icmp))?;
    socket.bind_device_by_index_v4(NonZeroU32::new(ifindex))?;
    if address.is_ipv4() {
        set_socket_option(&socket, libc::SOL_SOCKET, libc::SO_DONTROUTE, 1_i32)?;
        socket.set_ttl_v4(hops)?;
    } else {
        socket.set_unicast_hops_v6(hops)?;
        socket.set_multicast_hops_v6(hops)?;
        socket.set_multicast_loop_v6(false)?;
    }
    socket.connect(&SockAddr::from(to))?;
    Ok(socket)
}

/// Asks for a neighbour's MAC address, at the one given or else by broadcast or multicast.
fn request(
    arp: &PacketSocket,
    key: NeighborKey,
    to: Option<[u8; 6]>,
    interfaces: &Interfaces,
) -> Result<()> {
    let own: [u8; 6] =
        interfaces.get(&key.ifindex).and_then(|it| it.mac).context("its interface is gone")?;
    match key.address {
        IpAddr::V4(target) => {
            // Connecting sends nothing, and shows the source address that the kernel would choose.
            let local: SockAddr = connect(key, Type::DGRAM, 1)?.local_addr()?;
            let source: Ipv4Addr = *local.as_socket_ipv4().context("no source address")?.ip();
            let packet: Vec<u8> =
                [&ARP_REQUEST[..], &own, &source.octets(), &[0; 6], &target.octets()].concat();
            let to: [u8; 6] = to.unwrap_or([0xff; 6]);
            arp.send(key.ifindex, libc::ETH_P_ARP as u16, to, &packet)?;
        }
        IpAddr::V6(target) => {
            let group: Ipv6Addr = (SOLICITED_NODE.to_bits() | target.to_bits() & 0xff_ffff).into();
            let address: IpAddr = if to.is_some() { target } else { group }.into();
            let message: Vec<u8> =
                [&NEIGHBOR_SOLICITATION[..], &target.octets(), &SOURCE_LINK_ADDRESS, &own].concat();
            connect(NeighborKey { address, ..key }, Type::RAW, 255)?.send(&message)?;
        }
    }
    Ok(())
}

fn has_echo_reply(mut socket: &Socket, from: IpAddr) -> bool {
    let mut packet: [u8; 64] = [0; 64];
    let mut next_type = || {
        let length: usize = socket.read(&mut packet).ok()?;
        // Only IPv4's raw sockets show the IP header.
        let start: usize = if from.is_ipv4() { usize::from(packet[0] & 15) * 4 } else { 0 };
        packet[..length].get(start).copied()
    };
    std::iter::from_fn(&mut next_type).any(|kind| kind == ECHO[net::family(from) as usize][1])
}
