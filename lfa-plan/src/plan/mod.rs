//! The planner: primaries and loop-free backups. Pure: no I/O and no clock.
//!
//! Every condition is an inequality between shortest distances, so the work is a few runs of
//! Dijkstra's algorithm, which [`paths`] makes on demand, and then a pass over the destinations.
//! [`targets`] reduces each destination to exits in one area's graph, [`repair`] finds the backups
//! there, and [`analysis`] does so for a whole network.
//!
//! One departure from RFC 5286 section 3.6: by default, an alternate that avoids the link ranks
//! above one that avoids only the next-hop router, because what `lfa` detects is a link's failure.

pub mod analysis;
mod draft;
pub mod exits;
mod fitting;
mod hazard;
pub mod multicast;
mod paths;
mod planes;
mod repair;
pub mod report;
mod route;
mod targets;
#[cfg(test)]
mod tests;
pub mod tunnels;

use std::collections::HashMap;

pub use self::route::{
    Backup, Destination, Hop, Plan, Primary, Protection, Route, Segment, Segments, Unprotected,
};
use self::{draft::Draft, paths::Forest, planes::Planes, targets::Index, tunnels::Tunnels};
use crate::{
    error::Result,
    topology::{LinkId, RouterId, Topology, sids::Encapsulation},
};
pub use crate::{method::Method, metric::Distance};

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

    pub fn plan(&self, root: RouterId, method: Method) -> Result<Plan> {
        let apart: bool = self.planes.is_multi_topology();
        let destinations = (self.routers())
            .chain(self.topology.router_ids().filter(|_| apart).map(Destination::RouterV6))
            .chain((0..self.topology.prefixes.len()).map(Destination::Prefix));
        let forests: Vec<Forest<'_>> = self.planes.forests();
        Ok(Draft::new(self, &forests, root)?.plan(destinations, method))
    }
}
