//! Whether all that changed between two topologies is the loss of one of the root's links, which
//! is when the local delay applies (RFC 8333 section 5.3).

use std::{
    collections::BTreeSet,
    hash::{BuildHasher, RandomState},
};

use itertools::Itertools;

use super::{End, Link, Router, RouterId, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// The link is gone or was never there, and nothing else is new.
    OnlyTheLink,
    /// The link is still there, and nothing is new.
    NotYet,
    Other,
}

struct Comparison<'a> {
    hasher: RandomState,
    /// The routers on the link, which withdraw its subnets with it.
    neighbors: BTreeSet<&'a str>,
}

/// `is_failed` picks the link among those of the old topology's root.
pub fn since(
    old: &Topology,
    root: RouterId,
    new: &Topology,
    is_failed: impl Fn(&Link) -> bool,
) -> Change {
    let is_failed = |link: &Link| link.end(root).is_some() && is_failed(link);
    let ends = old.links.iter().filter(|link| is_failed(link)).flat_map(|link| &link.ends);
    let comparison: Comparison<'_> = Comparison {
        hasher: RandomState::new(),
        neighbors: ends.map(|end| old.name(end.router)).collect(),
    };
    let now: Vec<u64> = comparison.facts(new, |_, _| true);
    if now == comparison.facts(old, |link, end| end.router != root || !is_failed(link)) {
        Change::OnlyTheLink
    } else if now == comparison.facts(old, |_, _| true) {
        Change::NotYet
    } else {
        Change::Other
    }
}

impl Comparison<'_> {
    /// What routes follow from, whatever the order and the links' names. Summaries are left out,
    /// since they change as a result of any failure.
    fn facts(&self, topology: &Topology, is_attached: impl Fn(&Link, &End) -> bool) -> Vec<u64> {
        let mut facts: Vec<u64> = Vec::new();
        for link in &topology.links {
            let ends = link.ends.iter().filter(|end| is_attached(link, end));
            let ends = ends
                .map(|end| (topology.name(end.router), end.metric, end.ipv6_metric))
                .sorted()
                .collect_vec();
            facts.extend(
                (ends.len() > 1).then(|| self.hasher.hash_one((ends, link.areas.ids(), link.only))),
            );
        }
        for Router { name, overload, ipv6_overload, .. } in &topology.routers {
            facts.extend(
                (*overload || ipv6_overload.is_some())
                    .then(|| self.hasher.hash_one((name, overload, ipv6_overload))),
            );
        }
        for prefix in &topology.prefixes {
            let origins = prefix
                .origins
                .iter()
                .filter(|origin| !origin.inter_area)
                .map(|origin| (origin.router, origin.cost));
            let claims = origins
                .chain(prefix.externals.iter().map(|external| (external.asbr, external.cost)));
            let claims = claims.map(|(router, cost)| (prefix.network, topology.name(router), cost));
            facts.extend(
                claims
                    .filter(|(_, name, _)| !self.neighbors.contains(name))
                    .map(|claim| self.hasher.hash_one(claim)),
            );
        }
        facts.sort_unstable();
        facts
    }
}
