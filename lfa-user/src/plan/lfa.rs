//! Primary next hops and their loop-free alternates (RFC 5286, RFC 8518).

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::{
    Backup, Destination, Distance, Hop, Primary, Protection, Route, Unprotected, forest::Forest,
    graph::carries_traffic, spf::Tree,
};
use crate::topology::{Metric, Origin, RouterId, Topology};

pub struct Adjacency {
    pub hop: Hop,
    metric: Distance,
    /// RFC 5286 section 3.5: neither overloaded nor costed out.
    eligible: bool,
}

/// The root's adjacencies in the order of their names, which settles ties whatever the order of
/// the input.
pub fn adjacencies(topology: &Topology, root: RouterId) -> Vec<Adjacency> {
    let max: Metric = topology.igp.max_metric();
    let mut all: Vec<Adjacency> = Vec::new();
    for link in topology.link_ids() {
        let Some(near) =
            topology.link(link).end(root).filter(|end| carries_traffic(topology.igp, end))
        else {
            continue;
        };
        all.extend(topology.link(link).ends.iter().filter(|far| far.router != root).map(|far| {
            Adjacency {
                hop: Hop { link, neighbor: far.router },
                metric: near.metric.into(),
                eligible: near.metric < max
                    && far.metric < max
                    && !topology.router(far.router).overload,
            }
        }));
    }
    all.sort_by_key(|adjacency| {
        (topology.name(adjacency.hop.neighbor), &topology.link(adjacency.hop.link).name)
    });
    all
}

/// RFC 5286 inequalities 1, 3 and 4, with the root, the primary neighbour or the pseudonode as
/// the point: no shortest path to the destination passes it.
fn avoids(to_destination: Distance, to_point: Distance, point_to_destination: Distance) -> bool {
    to_destination < to_point + point_to_destination
}

/// RFC 5286 inequality 2.
fn is_downstream(from_neighbor: Distance, from_root: Distance) -> bool {
    from_neighbor < from_root
}

pub struct Neighborhood<'a> {
    forest: &'a Forest<'a>,
    root: RouterId,
    adjacencies: &'a [Adjacency],
}

impl<'a> Neighborhood<'a> {
    pub fn new(forest: &'a Forest<'a>, root: RouterId, adjacencies: &'a [Adjacency]) -> Self {
        Self { forest, root, adjacencies }
    }

    pub fn route(&self, destination: Destination, origins: &[Origin]) -> Option<Route> {
        if origins.iter().any(|origin| origin.router == self.root) {
            return None;
        }
        let cost = |adjacency: &Adjacency| -> Distance {
            adjacency.metric + self.forest.from(adjacency.hop.neighbor).to_best(origins)
        };
        let metric: Distance =
            self.adjacencies.iter().map(cost).min().filter(|metric| metric.is_reachable())?;
        let primaries: SmallVec<[Primary; 1]> = (self.adjacencies.iter())
            .filter(|adjacency| cost(adjacency) == metric)
            .map(|primary| Primary {
                hop: primary.hop,
                backup: self.select(primary.hop, origins, metric),
            })
            .collect();
        Some(Route { destination, metric, primaries })
    }

    fn select(
        &self,
        primary: Hop,
        origins: &[Origin],
        metric: Distance,
    ) -> Result<Backup, Unprotected> {
        let rank =
            |backup: &Backup| (backup.protects.link, backup.protects.node, Reverse(backup.metric));
        let mut best: Result<Backup, Unprotected> = Err(Unprotected::NoOtherNeighbor);
        for candidate in self.adjacencies.iter().filter(|candidate| candidate.hop != primary) {
            best = match (best, self.judge(candidate, primary, origins, metric)) {
                (Ok(old), Ok(new)) => Ok(if rank(&new) > rank(&old) { new } else { old }),
                (Ok(only), Err(_)) | (Err(_), Ok(only)) => Ok(only),
                (Err(old), Err(new)) => Err(old.max(new)),
            };
        }
        best
    }

    fn judge(
        &self,
        candidate: &Adjacency,
        primary: Hop,
        origins: &[Origin],
        metric: Distance,
    ) -> Result<Backup, Unprotected> {
        let neighbor: RouterId = candidate.hop.neighbor;
        let tree: &Tree = self.forest.from(neighbor);
        let distance: Distance = tree.to_best(origins);
        // RFC 8518 section 3: an originator delivers the packet, whatever cost it advertises.
        let own: Option<&Origin> = origins.iter().find(|origin| origin.router == neighbor);
        let through_root: Distance = if self.forest.graph.is_overloaded(self.root.into()) {
            Distance::UNREACHABLE
        } else {
            metric
        };
        if own.is_none() && !avoids(distance, tree.to(self.root), through_root) {
            return Err(Unprotected::Loops);
        }
        let clear_of = |point| {
            own.is_some()
                || avoids(distance, tree.to(point), self.forest.from(point).to_best(origins))
        };
        let protects: Protection = Protection {
            link: candidate.hop.link != primary.link
                && self.forest.graph.pseudonode(primary.link).is_none_or(clear_of),
            node: neighbor != primary.neighbor && clear_of(primary.neighbor.into()),
        };
        if !protects.link && !protects.node {
            return Err(Unprotected::SharesFate);
        }
        if !candidate.eligible {
            return Err(Unprotected::Ineligible);
        }
        Ok(Backup {
            hop: candidate.hop,
            protects,
            downstream: is_downstream(distance, metric),
            metric: candidate.metric + own.map_or(distance, |origin| origin.cost.into()),
        })
    }
}
