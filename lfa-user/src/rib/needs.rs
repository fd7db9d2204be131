//! The links, neighbours and gateways that the RIB's routes need.

use std::{collections::BTreeMap, sync::Arc};

use itertools::Itertools;

use super::{
    lists::PathLists,
    protection::{Protection, Recipe},
};
use crate::{
    model::{Adjacency, Gateway, Instance, Leg, Link, LinkName, Needs, Role},
    net::Family,
};

/// `earlier` are the plans whose links stay until the local delay is over.
pub fn gather<'a>(
    protection: &'a Protection,
    earlier: impl Iterator<Item = &'a Arc<Instance>>,
    lists: &PathLists,
) -> Needs {
    let instances: Vec<&Arc<Instance>> = protection.instances.values().chain(earlier).collect();
    // A gateway that no IGP knows is a neighbour too once a repair depends on it.
    let peers =
        protection.exits.live().filter(|(_, exit)| exit.is_at_hand() && protection.paths.is_some());
    let repairs = lists
        .iter()
        .filter(|(_, list)| matches!(list.recipe, Recipe::Group(..) | Recipe::Withdrawn));
    let repairs = repairs
        .flat_map(|(_, list)| &list.legs)
        .filter(|leg| leg.backup.as_ref().is_ok_and(|backup| !backup.is_alternate));
    let learnt = (peers.flat_map(|(_, exit)| &exit.gateways))
        .chain(repairs.flat_map(Leg::next_hops).map(|hop| &hop.gateway))
        .unique()
        .filter(|gateway| !protection.is_neighbor(gateway));
    let named = protection.configured.named().chain(learnt).sorted().dedup();
    let named = named.map(|Gateway { link, address }| {
        Arc::new(Adjacency {
            link: link.clone(),
            neighbor: address.to_string(),
            addresses: vec![*address],
        })
    });
    let adjacencies: Vec<Arc<Adjacency>> = instances
        .iter()
        .flat_map(|instance| &instance.adjacencies)
        .cloned()
        .chain(named)
        .unique()
        .collect();

    let declared = instances.iter().flat_map(|instance| instance.links.clone());
    let adjacent = adjacencies.iter().map(|adjacency| (&adjacency.link, Role::Link));
    // A repair ends when its prefixes' new route works, so that route's links are watched too.
    let held = lists.iter().filter(|(_, list)| list.hold.is_some());
    let awaited: Vec<Leg> =
        held.filter_map(|(_, list)| protection.legs(&list.recipe)).flatten().collect();
    let egresses = lists.next_hops().chain(awaited.iter().map(|leg| &leg.primary));
    let implied = adjacent.chain(egresses.map(|hop| (&hop.gateway.link, Role::Egress)));
    let mut links: BTreeMap<LinkName, Link> = BTreeMap::new();
    for (name, link) in
        declared.chain(implied.map(|(name, role)| (name.clone(), Link { role, site: None })))
    {
        links
            .entry(name)
            .and_modify(|known| known.role = known.role.max(link.role))
            .or_insert(link);
    }

    // Beside a daemon, any neighbour may be the next primary.
    let candidates = adjacencies.iter().filter(|adjacency| links[&adjacency.link].site.is_none());
    let candidates = candidates.flat_map(|adjacency| {
        Family::BOTH.into_iter().filter_map(|family| adjacency.gateway(family))
    });
    Needs {
        gateways: lists.next_hops().map(|hop| hop.gateway.clone()).chain(candidates).collect(),
        next_hops: lists.next_hops().cloned().collect(),
        families: lists.next_hops().map(|hop| hop.family).collect(),
        links,
        adjacencies,
    }
}
