//! Labels and SIDs for a network that has none.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use itertools::Itertools;

use crate::topology::{
    Metric, Origin, Prefix, RouterId, Topology,
    sids::{AdjacencySids, Encapsulation, IMPLICIT_NULL, Php, PrefixSid, RouterSids, Sids},
};

const FIRST_SRGB: u32 = 16_000;
const FIRST_ADJACENCY_LABEL: u32 = 500_000;
const FIRST_LDP_LABEL: u32 = 200_000;
/// In the shared address space of RFC 6598.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);

/// In a unique local /64 for each router.
fn sid(router: RouterId, function: u32) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xfcbb << 112 | u128::from(router.0 + 1) << 64 | u128::from(function))
}

/// Neighbours get different blocks, so that a label from the wrong one shows.
fn offset(router: RouterId) -> u32 {
    router.0 % 97 * 100
}

fn originate(topology: &mut Topology, router: RouterId, network: IpNet) {
    topology.prefixes.retain(|prefix| prefix.network != network);
    topology.prefixes.push(Prefix::new(network, vec![Origin::new(router, Metric(0))]));
}

/// Replaces those that it has. SRv6's locators and LDP's router addresses become prefixes.
pub fn assign(topology: &mut Topology, encapsulation: Encapsulation) {
    topology.sids = Sids::default();
    let size: u32 = (topology.routers.len() as u32 + 1).max(8000);
    for router in topology.router_ids() {
        let own: &mut RouterSids = topology.sids.router_mut(router);
        match encapsulation {
            Encapsulation::Mpls => {
                own.srgb =
                    Some(FIRST_SRGB + offset(router)..=FIRST_SRGB + offset(router) + size - 1);
                own.node[0] = Some(PrefixSid { index: router.0 + 1, php: Php::Pop });
            }
            Encapsulation::Srv6 => {
                (own.end, own.decap) = (Some(sid(router, 1)), Some(sid(router, 2)));
                originate(topology, router, IpNet::new_assert(sid(router, 0).into(), 64));
            }
            Encapsulation::Ldp => {
                let address: IpAddr =
                    Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + router.0).into();
                own.addresses.push(address);
                originate(topology, router, address.into());
            }
        }
    }
    if encapsulation == Encapsulation::Ldp {
        bind_prefixes(topology)
    } else {
        name_adjacencies(topology, encapsulation)
    }
}

fn bind_prefixes(topology: &mut Topology) {
    for (&router, own) in &mut topology.sids.routers {
        for (prefix, label) in
            topology.prefixes.iter().zip(FIRST_LDP_LABEL + offset(router)..FIRST_ADJACENCY_LABEL)
        {
            let is_own: bool = prefix.origins.iter().any(|origin| origin.router == router);
            own.ldp.insert(prefix.network, if is_own { IMPLICIT_NULL } else { label });
        }
    }
}

fn name_adjacencies(topology: &mut Topology, encapsulation: Encapsulation) {
    let mut counts: Vec<u32> = vec![0; topology.routers.len()];
    for (link, ends) in topology.link_ids().zip(topology.links.iter().map(|link| &link.ends)) {
        let routers = ends.iter().map(|end| end.router);
        for (from, to) in routers.clone().cartesian_product(routers).filter(|(from, to)| from != to)
        {
            counts[from.index()] += 1;
            let number: u32 = counts[from.index()];
            let sids: AdjacencySids = AdjacencySids {
                labels: [
                    (encapsulation == Encapsulation::Mpls)
                        .then(|| FIRST_ADJACENCY_LABEL + offset(from) + number),
                    None,
                ],
                end_x: (encapsulation == Encapsulation::Srv6).then(|| sid(from, 0xe_0000 + number)),
                ..AdjacencySids::default()
            };
            topology.sids.adjacencies.insert((link, from, to), sids);
        }
    }
}
