//! The traffic of a generated router: mostly plain, and some of it odd in one way.

use std::net::IpAddr;

use super::recipe::Cook;
use crate::{
    addresses::{FAMILIES, Family, Subnet},
    case::{Flow, Protocol, Quirk},
};

const COUNT: u16 = 48;

fn remote(cook: &mut Cook, family: Family) -> IpAddr {
    let any = cook.rng.u8(16..250);
    Subnet(cook.pick(&['A', 'A', 'B', 'C'])).host(family, cook.pick(&[9, 10, any, any]))
}

/// A host on one of the inner ports, or behind it.
fn inside(cook: &mut Cook, family: Family) -> (usize, IpAddr) {
    let (port, subnet, host) =
        cook.pick(&[(0, '0', 2), (0, '0', 3), (0, 'H', 9), (0, 'H', 77), (4, '4', 2)]);
    (port, Subnet(subnet).host(family, host))
}

/// The port that a flow arrives on, its source and its destination.
///
/// Only with `has_transit` does a packet for a remote host arrive by an uplink. During a repair that
/// looks like a loop, and ends the repair.
fn path(cook: &mut Cook, family: Family, has_transit: bool) -> (usize, IpAddr, IpAddr) {
    let ((port, host), far) = (inside(cook, family), remote(cook, family));
    let uplink = cook.pick(&[1, 1, 2, 3]);
    let own = |port: usize| Subnet::of_port(port).host(family, 1);
    match cook.rng.u32(..100) {
        56..68 => (uplink, far, host),
        68..74 => (uplink, far, own(1)),
        74..79 => (port, host, Subnet('L').host(family, cook.pick(&[9, 9, 20]))),
        79..84 => (port, host, inside(cook, family).1),
        84..87 if has_transit => (uplink, far, remote(cook, family)),
        87..89 => (port, host, own(port)),
        // These four have forged sources.
        54..56 => (port, Subnet('L').host(family, cook.pick(&[9, 20])), far),
        89..95 => (port, own(cook.pick(&[0, 0, 1])), far),
        95..98 if has_transit => (port, remote(cook, family), far),
        98.. => {
            let martians =
                family.choose(["127.0.0.9", "0.0.0.0", "224.0.0.9"], ["fe80::9", "::", "::1"]);
            (port, cook.pick(&martians).parse().unwrap(), far)
        }
        _ => (port, host, far),
    }
}

/// A router meets only some quirks, so that a fault with one does not hide all others.
pub fn flows(cook: &mut Cook) -> Vec<Flow> {
    let mut quirks = vec![
        Quirk::UnfinishedChecksum,
        Quirk::WrongChecksum,
        Quirk::Tag(cook.pick(&[99, 0xa000])),
        Quirk::HiddenTag(cook.pick(&[99, 99, 0xa000])),
        Quirk::LastHop,
        Quirk::Fragments,
        Quirk::LoneFragment,
        Quirk::Options,
        Quirk::OtherStation,
    ];
    quirks.retain(|_| cook.chance(50));
    let has_transit = cook.chance(30);
    let mut flows: Vec<Flow> = (0..COUNT).map(|id| flow(cook, id, &quirks, has_transit)).collect();
    if cook.chance(20) {
        let family = if flows[1].source.is_ipv4() { Family::V4 } else { Family::V6 };
        let [destination, source] = [1, 2].map(|host| Subnet('1').host(family, host));
        let protocol = Protocol::TooBig(flows[1].destination);
        flows[0] = Flow { port: 1, source, destination, protocol, quirk: None, ..flows[0] };
        flows[1].payload = 1340;
    }
    flows
}

fn flow(cook: &mut Cook, id: u16, quirks: &[Quirk], has_transit: bool) -> Flow {
    let family = cook.pick(&FAMILIES);
    let (port, source, destination) = path(cook, family, has_transit);
    let quirk = (!quirks.is_empty() && cook.chance(30)).then(|| cook.pick(quirks));
    let is_in_fragments = matches!(quirk, Some(Quirk::Fragments | Quirk::LoneFragment));
    let protocol = match (quirk, cook.rng.u32(..100)) {
        (Some(Quirk::UnfinishedChecksum), _) => cook.pick(&[
            Protocol::Tcp,
            Protocol::Udp,
            Protocol::TunnelledTcp,
            Protocol::TunnelledTcp,
        ]),
        _ if is_in_fragments => Protocol::Udp,
        // The router would answer the replies with resets of its own, which wait for a failed primary.
        _ if source == Subnet::of_port(1).host(family, 1) => Protocol::Udp,
        (_, 0..45) => Protocol::Udp,
        (_, 45..85) => Protocol::Tcp,
        (_, 85..95) => Protocol::Echo,
        _ => Protocol::Unreachable,
    };
    let payload =
        if is_in_fragments { 1432 } else { cook.pick(&[32, 32, 32, 33, 200, 700, 1340, 1432]) };
    Flow {
        id,
        port,
        source,
        destination,
        protocol,
        service: cook.pick(&[53, 80, 443, 5000]),
        is_short: cook.chance(35),
        payload,
        tos: cook.pick(&[0, 0, 0, 0x10, 0xb8, 0x20, 0x02]),
        label: cook.pick(&[0, 0x12345 + u32::from(id)]),
        may_fragment: cook.chance(30),
        quirk,
    }
}
