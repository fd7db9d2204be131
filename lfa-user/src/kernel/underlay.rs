//! The interface by which a tunnel's own packets leave. The tunnel keeps carrier when that fails.

use std::{fs, net::IpAddr};

use itertools::Itertools;
use netlink_packet_route::link::InfoKind;
use rustix::net::netlink::GENERIC;

use super::{
    generic,
    interfaces::{Interface, Interfaces},
    netlink::{self, Netlink, Raw},
    routes::{self, Query},
};

/// From `linux/wireguard.h`.
const WG_CMD_GET_DEVICE: u8 = 0;
const WGDEVICE_A_IFINDEX: u16 = 1;
const WGDEVICE_A_FWMARK: u16 = 7;
const WGDEVICE_A_PEERS: u16 = 8;
const WGPEER_A_ENDPOINT: u16 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Underlay {
    /// It is no tunnel, or has many far ends, or its packets leave in another namespace.
    Unknown,
    Unreachable,
    By(u32),
}

/// The address in a `struct sockaddr_in` or `sockaddr_in6`.
fn endpoint(bytes: &[u8]) -> Option<IpAddr> {
    let is_ipv4: bool = bytes.starts_with(&(libc::AF_INET as u16).to_ne_bytes());
    netlink::read_address(if is_ipv4 { bytes.get(4..8)? } else { bytes.get(8..24)? })
}

/// None unless it has just one peer, whose address is known.
fn wireguard(ifindex: u32) -> Option<Query> {
    let mut socket: Netlink = Netlink::open(Some(GENERIC)).ok()?;
    let family: u16 = generic::family(&mut socket, "wireguard").ok()??.id;
    let request: Raw =
        generic::request(WG_CMD_GET_DEVICE).with(WGDEVICE_A_IFINDEX, &ifindex.to_ne_bytes());
    let (mut peers, mut mark): (Vec<Option<IpAddr>>, u32) = Default::default();
    let visit = |payload: &[u8]| -> Option<()> {
        mark |=
            generic::attribute(payload, WGDEVICE_A_FWMARK).and_then(netlink::read_u32).unwrap_or(0);
        let all = netlink::attributes(generic::attribute(payload, WGDEVICE_A_PEERS)?);
        peers.extend(all.map(|(_, peer)| endpoint(netlink::attribute(peer, WGPEER_A_ENDPOINT)?)));
        None
    };
    socket.dump(family, &request, visit).ok()?;
    let [Some(address)] = peers[..] else { return None };
    Some(Query { address, mark, vrf: None })
}

fn is_ppp(interface: &Interface) -> bool {
    matches!(&interface.kind, Some(InfoKind::Other(kind)) if kind == "ppp")
}

/// The kernel lists each PPPoE session's port, but not its PPP interface. So a port is known only if
/// there is a session for each such interface, and all are on that port.
fn pppoe(all: &Interfaces) -> Option<u32> {
    let sessions: String = fs::read_to_string("/proc/thread-self/net/pppoe").ok()?;
    let ports = || sessions.lines().skip(1).filter_map(|line| line.split_whitespace().last());
    (ports().count() == all.values().filter(|it| is_ppp(it)).count()).then_some(())?;
    let name: &str = ports().all_equal_value().ok()?;
    all.values().find(|port| port.name == name).map(|port| port.index)
}

fn find(netlink: &mut Netlink, tunnel: &Interface, all: &Interfaces) -> Underlay {
    let bound: Option<&Interface> =
        tunnel.stacking.bound.or(tunnel.parent).and_then(|index| all.get(&index));
    let query: Option<Query> = match (tunnel.stacking.remote, bound) {
        _ if tunnel.is_imported => None,
        _ if is_ppp(tunnel) => return pppoe(all).map_or(Underlay::Unknown, Underlay::By),
        _ if tunnel.kind == Some(InfoKind::Wireguard) => wireguard(tunnel.index),
        (Some(_), Some(port)) if port.stacking.table.is_none() => return Underlay::By(port.index),
        (remote, vrf) => {
            remote.map(|address| Query { address, mark: 0, vrf: vrf.map(|vrf| vrf.index) })
        }
    };
    match query.map(|query| routes::lookup(netlink, query)) {
        None => Underlay::Unknown,
        Some(None) => Underlay::Unreachable,
        Some(Some((_, ifindex))) => Underlay::By(ifindex),
    }
}

/// The tunnels whose far end is known, each with what was found.
#[derive(Default)]
pub struct Underlays(Vec<(u32, Underlay)>);

impl Underlays {
    /// Notes them in the interfaces too. A tunnel with no route to its far end has no carrier.
    pub fn find(netlink: &mut Netlink, all: &mut Interfaces) -> Self {
        let found = all.values().map(|tunnel| (tunnel.index, find(netlink, tunnel, all)));
        let found: Self = Self(found.filter(|(_, way)| *way != Underlay::Unknown).collect());
        for &(index, underlay) in &found.0 {
            all.entry(index).and_modify(|tunnel| match underlay {
                Underlay::By(ifindex) => tunnel.underlay = Some(ifindex),
                _ => tunnel.carrier = false,
            });
        }
        found
    }

    pub fn is_outdated(&self, netlink: &mut Netlink, all: &Interfaces) -> bool {
        self.0.iter().any(|(index, known)| find(netlink, &all[index], all) != *known)
    }
}
