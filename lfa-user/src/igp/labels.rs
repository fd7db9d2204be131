//! Puts a database's labels and SIDs into the topology that was made of it.

use std::{
    collections::{HashMap, HashSet},
    net::{IpAddr, Ipv6Addr},
};

use ipnet::IpNet;
use itertools::Itertools;

use super::database::{Binding, Database};
use crate::{
    net::Family,
    topology::{
        LinkId, RouterId, Topology,
        sids::{AdjacencySids, RouterSids},
    },
};

/// `ids` has each router's id in the protocol, and `lans` each LAN's.
pub fn add(
    topology: &mut Topology,
    database: &Database,
    ids: &HashMap<&str, RouterId>,
    lans: &HashMap<LinkId, &str>,
) {
    let hosts: HashSet<(RouterId, IpNet)> = topology
        .prefixes
        .iter()
        .filter_map(|prefix| Some((prefix.owner()?, prefix.network)))
        .collect();
    for (id, sids) in &database.sids {
        let Some(&router) = ids.get(id.as_str()) else { continue };
        let mut sids: RouterSids = sids.clone();
        sids.addresses.retain(|&address| hosts.contains(&(router, address.into())));
        topology.sids.routers.extend((sids != RouterSids::default()).then_some((router, sids)));
    }
    topology.sids.prefixes.clone_from(&database.prefix_sids);
    for (index, _) in topology.contested_indices() {
        topology.sids.forget_index(index);
    }
    add_decap_addresses(topology);
    add_adjacencies(topology, database, ids, lans);
    add_bindings(topology, database, ids);
}

/// isisd advertises no SID that ends a tunnel. Linux ends one at any of its addresses.
fn add_decap_addresses(topology: &mut Topology) {
    let addresses: Vec<Vec<IpAddr>> = topology.addresses();
    for (router, own) in &mut topology.sids.routers {
        if own.end.is_some() && own.last_sid(Family::V6).is_none() {
            own.decap_address =
                addresses[router.index()].iter().find_map(|address| match *address {
                    IpAddr::V6(address) => {
                        Some(address).filter(|&address| Some(address) != own.end)
                    }
                    IpAddr::V4(_) => None,
                });
        }
    }
}

/// Parallel links of one metric cannot be told apart, which matters only for the root's own. Those
/// are left out, so the kernel goes on switching them.
fn add_adjacencies(
    topology: &mut Topology,
    database: &Database,
    ids: &HashMap<&str, RouterId>,
    lans: &HashMap<LinkId, &str>,
) {
    let names: HashMap<RouterId, &str> = ids.iter().map(|(id, router)| (*router, *id)).collect();
    let (mut labels, mut end_xs): (HashSet<(RouterId, u32)>, HashSet<Ipv6Addr>) =
        Default::default();
    for (id, link) in
        topology.link_ids().zip(&topology.links).filter(|_| !database.adjacency_sids.is_empty())
    {
        for (from, to) in link
            .ends
            .iter()
            .cartesian_product(&link.ends)
            .filter(|(from, _)| names[&from.router] != database.root)
        {
            let Some(claims) = database
                .adjacency_sids
                .get(&(names[&from.router].to_owned(), names[&to.router].to_owned()))
            else {
                continue;
            };
            let fitting = || {
                let all = claims.iter().filter(|claim| {
                    link.areas.ids().contains(&claim.area)
                        && claim.lan.as_deref() == lans.get(&id).copied()
                });
                all.filter(|claim| {
                    [Some(from.metric), from.ipv6_metric]
                        .into_iter()
                        .flatten()
                        .any(|metric| metric.0 == claim.metric)
                })
                .map(|claim| claim.sids)
            };
            let srv6: AdjacencySids = fitting()
                .find(|sids| sids.end_x.is_some_and(|sid| end_xs.insert(sid)))
                .unwrap_or_default();
            let sids: AdjacencySids = AdjacencySids {
                labels: [0, 1].map(|family| {
                    fitting()
                        .filter_map(|sids| sids.labels[family])
                        .find(|&label| labels.insert((from.router, label)))
                }),
                ..srv6
            };
            topology.sids.adjacencies.extend(
                (sids != AdjacencySids::default()).then_some(((id, from.router, to.router), sids)),
            );
        }
    }
}

/// A label switching router goes by one of its addresses, or by its OSPF router id.
fn add_bindings(topology: &mut Topology, database: &Database, ids: &HashMap<&str, RouterId>) {
    let owners: HashMap<IpAddr, RouterId> = topology
        .router_ids()
        .zip(topology.addresses())
        .flat_map(|(router, addresses)| addresses.into_iter().map(move |address| (address, router)))
        .collect();
    let known: HashSet<IpNet> = topology.prefixes.iter().map(|prefix| prefix.network).collect();
    for &Binding { router, network, label } in
        database.bindings.iter().filter(|binding| known.contains(&binding.network))
    {
        let router: Option<&RouterId> = match router {
            None => ids.get(database.root.as_str()),
            Some(address) => owners.get(&address).or_else(|| ids.get(address.to_string().as_str())),
        };
        if let Some(&router) = router {
            topology.sids.router_mut(router).ldp.insert(network, label);
        }
    }
}
