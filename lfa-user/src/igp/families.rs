//! Finds the links of IS-IS's single topology that may lack a family.
//!
//! The routers at such a link's ends leave it out of their SPF for that family, and all others count on
//! it. No LSP says so. What shows is that its ends share a subnet of the other family alone, although
//! they share one of this family with other neighbours.

use std::collections::HashSet;

use itertools::Itertools;

use crate::{
    net::{self, Family},
    topology::{Link, Router, RouterId, Topology},
};

/// With more originators, a prefix is no link's subnet.
const MAX_ORIGINS: usize = 256;

/// The root's own links are known better, from its neighbours.
pub fn mark_uncertain_links(topology: &mut Topology, root: RouterId) {
    let mut sharing: HashSet<(Family, RouterId, RouterId)> = HashSet::new();
    for prefix in topology.prefixes.iter().filter(|prefix| prefix.origins.len() <= MAX_ORIGINS) {
        let is_subnet: bool =
            (1..prefix.network.max_prefix_len()).contains(&prefix.network.prefix_len());
        let own = prefix
            .origins
            .iter()
            .filter(|origin| is_subnet && !origin.inter_area)
            .map(|origin| origin.router);
        let pairs = own.clone().cartesian_product(own).filter(|(a, b)| a != b);
        sharing.extend(pairs.map(|(a, b)| (net::family(prefix.network.addr()), a, b)));
    }
    let numbering: HashSet<(Family, RouterId)> =
        sharing.iter().map(|&(family, a, _)| (family, a)).collect();
    let routers: &[Router] = &topology.routers;
    let may_lack = |link: &Link, family: Family, other: Family| {
        let ends = link
            .ends
            .iter()
            .map(|end| end.router)
            .filter(|id| !routers[id.index()].is_overloaded(family));
        ends.array_combinations().any(|[a, b]| {
            sharing.contains(&(other, a, b))
                && !sharing.contains(&(family, a, b))
                && [a, b].iter().any(|&end| numbering.contains(&(family, end)))
        })
    };
    for link in topology.links.iter_mut().filter(|link| link.end(root).is_none()) {
        let both: [(Family, Family); 2] = [(Family::V6, Family::V4), (Family::V4, Family::V6)];
        link.uncertain = both
            .into_iter()
            .find(|&(family, other)| may_lack(link, family, other))
            .map(|(family, _)| family);
    }
}
