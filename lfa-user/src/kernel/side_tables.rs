//! Routes in tables of `lfa`'s own, which only its policy rules lead to.
//!
//! They have no nexthop objects, since zebra numbers its own above any that it sees.

use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use rustix::io::Errno;

use super::{
    PROTOCOL,
    netlink::{self, Netlink, Raw},
    routes::{
        PROTOCOL_OFFSET, ROUTE_HEADER, RTA_VIA, RTAX_MTU, RTNH_F_ONLINK, TableId, address_family,
    },
};
use crate::net::{self, Family};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Exit {
    pub ifindex: u32,
    /// Unspecified on a link that needs none.
    pub gateway: IpAddr,
    /// What is left of the interface's MTU inside a tunnel.
    pub mtu: Option<u32>,
}

/// A table and a prefix.
pub type Key = (u32, IpNet);

fn header(family: Family, length: u8, protocol: u8, scope: u8, kind: u8) -> Raw {
    Raw::new(&[address_family(family).into(), length, 0, 0, 0, protocol, scope, kind, 0, 0, 0, 0])
}

fn message((table, network): Key, scope: u8, kind: u8) -> Raw {
    header(net::family(network.addr()), network.prefix_len(), PROTOCOL, scope, kind)
        .with(libc::RTA_TABLE, &table.to_ne_bytes())
        .with(libc::RTA_DST, &net::octets(network.addr()))
}

/// A `struct rtnexthop` with its gateway.
fn leg(family: Family, Exit { ifindex, gateway, .. }: Exit) -> Vec<u8> {
    let octets: Vec<u8> = net::octets(gateway);
    let Raw(attribute) = if gateway.is_unspecified() {
        Raw::default()
    } else if net::family(gateway) == family {
        Raw::default().with(libc::RTA_GATEWAY, &octets)
    } else {
        Raw::default()
            .with(RTA_VIA, &[&(libc::AF_INET6 as u16).to_ne_bytes(), &octets[..]].concat())
    };
    let [low, high]: [u8; 2] = (8 + attribute.len() as u16).to_ne_bytes();
    let flags: u8 = if gateway.is_unspecified() { 0 } else { RTNH_F_ONLINK };
    [&[low, high, flags, 0], &ifindex.to_ne_bytes(), &attribute[..]].concat()
}

fn route(key: Key, exits: &[Exit]) -> Raw {
    if exits.is_empty() {
        // In the local table, an address that the router gets later must win over it.
        let metric: u32 = if key.0 == TableId::LOCAL.0 { u32::MAX } else { 0 };
        let throw: Raw = message(key, libc::RT_SCOPE_UNIVERSE, libc::RTN_THROW);
        return throw.with(libc::RTA_PRIORITY, &metric.to_ne_bytes());
    }
    let legs: Vec<u8> =
        exits.iter().flat_map(|&exit| leg(net::family(key.1.addr()), exit)).collect();
    let route: Raw = message(key, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST);
    // IPv6 has no leg without a gateway, so such an exit is the only one.
    let alone = exits.iter().find(|exit| exit.gateway.is_unspecified() && key.1.addr().is_ipv6());
    let route: Raw = match alone {
        Some(exit) => route.with(libc::RTA_OIF, &exit.ifindex.to_ne_bytes()),
        None => route.with(libc::RTA_MULTIPATH, &legs),
    };
    exits.iter().filter_map(|exit| exit.mtu).min().into_iter().fold(route, |route, mtu| {
        route.with(libc::RTA_METRICS, &Raw::default().with(RTAX_MTU, &mtu.to_ne_bytes()).0)
    })
}

/// Adds or replaces routes. One with no exits sends the search on to the next rule.
pub fn set<'a>(
    netlink: &mut Netlink,
    routes: impl Iterator<Item = (Key, &'a [Exit])>,
) -> netlink::Result<()> {
    let request =
        |(key, exits)| (libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, route(key, exits));
    // The interface has just gone down or lost IPv6, and news of that follows.
    netlink.batch(routes.map(request), &[Errno::NETDOWN, Errno::NODEV, Errno::ACCESS])
}

pub fn delete(netlink: &mut Netlink, keys: impl Iterator<Item = Key>) -> netlink::Result<()> {
    let request = |key| (libc::RTM_DELROUTE, 0, message(key, libc::RT_SCOPE_NOWHERE, 0));
    netlink.batch(keys.map(request), &[Errno::SRCH, Errno::NOENT])
}

/// The table of a route's message, and whether the route is `lfa`'s.
pub fn place(route: &[u8]) -> Option<(u32, bool)> {
    let (head, rest) = route.split_first_chunk::<ROUTE_HEADER>()?;
    let table: u32 = netlink::read_u32(netlink::attribute(rest, libc::RTA_TABLE)?)?;
    Some((table, head[PROTOCOL_OFFSET] == PROTOCOL))
}

/// A table's prefixes, each with whether its route is `lfa`'s. The socket must be
/// [filtering](Netlink::filtering).
pub fn dump(netlink: &mut Netlink, table: u32) -> netlink::Result<Vec<(IpNet, bool)>> {
    let mut all: Vec<(IpNet, bool)> = Vec::new();
    for family in Family::BOTH {
        let parse = |route: &[u8]| {
            let (head, rest) = route.split_first_chunk::<ROUTE_HEADER>()?;
            let is_cached: bool = netlink::read_u32(&head[8..])? & libc::RTM_F_CLONED != 0;
            let address: Option<IpAddr> =
                netlink::attribute(rest, libc::RTA_DST).and_then(netlink::read_address);
            let network: IpNet = net::prefix(family, address.map_or(0, net::bits), head[1].into());
            (head[0] == u8::from(address_family(family)) && !is_cached)
                .then_some((network, head[PROTOCOL_OFFSET] == PROTOCOL))
        };
        let request: Raw = header(family, 0, 0, 0, 0).with(libc::RTA_TABLE, &table.to_ne_bytes());
        match netlink.dump(libc::RTM_GETROUTE, &request, parse) {
            Err(error) if error.errno == Errno::NOENT => {}
            routes => all.extend(routes?),
        }
    }
    Ok(all)
}
