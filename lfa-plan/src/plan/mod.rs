//! The planner: primaries and loop-free backups. Pure: no I/O and no clock.
//!
//! Every condition is an inequality between shortest distances, so the work is a few runs of
//! Dijkstra's algorithm, which [`paths`] makes on demand, and then a pass over the destinations.
//! [`targets`] reduces each destination to exits in one area's graph, [`repair`] finds the backups
//! there, and [`analysis`] does so for a whole network. Backups that are [`given`] rest on no
//! inequality, and are judged by a [`walk`] of packets through every router's routes.
//!
//! One departure from RFC 5286 section 3.6: by default, an alternate that avoids the link ranks
//! above one that avoids only the next-hop router, because what `lfa` detects is a link's failure.

pub mod analysis;
mod draft;
pub mod exits;
mod fitting;
pub mod given;
mod hazard;
pub mod multicast;
mod paths;
mod planes;
mod repair;
pub mod report;
mod route;
mod scheme;
mod targets;
#[cfg(test)]
mod tests;
pub mod tunnels;
pub mod walk;

use std::collections::HashMap;

use rayon::prelude::*;

use self::{draft::Draft, paths::Forest, planes::Planes, targets::Index, tunnels::Tunnels};
pub use self::{
    route::{
        Backup, Destination, Hop, Plan, Primary, Protection, Provenance, Route, Segment, Segments,
        Unprotected,
    },
    scheme::Scheme,
};
use crate::{
    error::Result,
    topology::{LinkId, RouterId, Topology, sids::Encapsulation},
};
pub use crate::{method::Method, metric::Distance};

/// Called once for each step of a long run, from any thread.
pub type Progress<'a> = &'a (dyn Fn() + Sync);

/// Up to this many nodes, all routers share their trees, in at most 256 MB.
const SHARED_NODES: usize = 4000;

/// Plans for any router of one topology.
pub struct Planner<'a> {
    topology: &'a Topology,
    planes: Planes,
    index: Index,
    srlgs: HashMap<u32, Vec<LinkId>>,
    uncertain_routers: Vec<RouterId>,
    uncertain_links: Vec<LinkId>,
    /// None if any router is taken to carry any tunnel.
    pub tunnels: Option<Tunnels<'a>>,
}

impl<'a> Planner<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        Self::carrying(topology, None)
    }

    /// Its repairs are those that can be sent with the topology's labels or SIDs.
    pub fn carrying(topology: &'a Topology, encapsulation: Option<Encapsulation>) -> Self {
        let planes: Planes = Planes::new(topology);
        let mut srlgs: HashMap<u32, Vec<LinkId>> = HashMap::new();
        for link in topology.link_ids() {
            topology
                .link(link)
                .srlgs
                .iter()
                .for_each(|&srlg| srlgs.entry(srlg).or_default().push(link));
        }
        Self {
            topology,
            index: Index::new(topology, &planes),
            planes,
            srlgs,
            uncertain_links: topology
                .link_ids()
                .filter(|&id| topology.link(id).uncertain.is_some())
                .collect(),
            uncertain_routers: topology
                .router_ids()
                .filter(|&id| topology.router(id).uncertain)
                .collect(),
            tunnels: encapsulation.map(|kind| Tunnels::new(topology, kind)),
        }
    }

    fn routers(&self) -> impl Iterator<Item = Destination> + use<> {
        self.topology.router_ids().map(Destination::Router)
    }

    /// Every router and prefix.
    pub fn destinations(&self) -> impl Iterator<Item = Destination> + use<> {
        let apart: bool = self.planes.is_multi_topology();
        (self.routers())
            .chain(self.topology.router_ids().filter(move |_| apart).map(Destination::RouterV6))
            .chain((0..self.topology.prefixes.len()).map(Destination::Prefix))
    }

    pub fn plan(&self, root: RouterId, method: Method) -> Result<Plan> {
        self.plan_by(root, method.into())
    }

    pub fn plan_by(&self, root: RouterId, scheme: Scheme<'_>) -> Result<Plan> {
        let forests: Vec<Forest<'_>> = self.planes.forests();
        Ok(Draft::new(self, &forests, root)?.plan_by(self.destinations(), scheme))
    }

    /// Does some work for each router, in order.
    fn for_each_root<T: Send>(
        &self,
        progress: Progress<'_>,
        work: impl Fn(&Draft<'_>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let entries: usize = self.planes.all.iter().map(|plane| plane.graph.len().pow(2)).sum();
        let shared: Option<Vec<Forest<'_>>> =
            (entries <= SHARED_NODES.pow(2)).then(|| self.planes.forests());
        let one = |root| -> Result<T> {
            let own: Vec<Forest<'_>> =
                if shared.is_some() { Vec::new() } else { self.planes.forests() };
            let outcome: T = work(&Draft::new(self, shared.as_ref().unwrap_or(&own), root)?);
            progress();
            Ok(outcome)
        };
        self.topology.router_ids().collect::<Vec<_>>().into_par_iter().map(one).collect()
    }
}
