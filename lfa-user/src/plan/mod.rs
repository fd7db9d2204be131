//! The planner: primaries and loop-free backups for one router. Pure: no I/O and no clock.
//!
//! Every condition is an inequality between shortest distances, so the work is a few runs of
//! Dijkstra's algorithm, which [`forest`] makes on demand, and then a pass over the destinations.
//! A multi-homed prefix is a node with one-way links from its originators (RFC 5286 section 6.1).
//!
//! One departure from RFC 5286 section 3.6: an alternate that avoids the link ranks above one
//! that avoids only the next-hop router, because the failure that `lfa` detects is a link's.

mod forest;
mod graph;
mod lfa;
pub mod report;
mod spf;
#[cfg(test)]
mod tests;

use anyhow::Result;
use smallvec::SmallVec;

pub use self::spf::Distance;
use self::{forest::Forest, graph::Graph, lfa::Neighborhood};
use crate::{
    error::bad_input,
    topology::{LinkId, Metric, Origin, RouterId, Topology, limits::MAX_ADJACENCIES},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Repair {
    /// A neighbour whose own path avoids the failure; needs nothing from other routers
    #[default]
    Lfa,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Destination {
    Router(RouterId),
    /// An index into [`Topology::prefixes`].
    Prefix(usize),
}

/// A way out of the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub link: LinkId,
    pub neighbor: RouterId,
}

/// What a backup avoids, on every equal-cost branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Protection {
    pub link: bool,
    pub node: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Backup {
    pub hop: Hop,
    pub protects: Protection,
    /// The neighbour is closer to the destination than the root is.
    pub downstream: bool,
    /// What the whole repair path costs.
    pub metric: Distance,
}

/// Why a primary has no backup. Later variants got further, and so say more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unprotected {
    NoOtherNeighbor,
    Loops,
    SharesFate,
    Ineligible,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Primary {
    pub hop: Hop,
    pub backup: Result<Backup, Unprotected>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub destination: Destination,
    pub metric: Distance,
    pub primaries: SmallVec<[Primary; 1]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub root: RouterId,
    pub adjacencies: Vec<Hop>,
    /// Every reachable router and prefix that is not the root's own.
    pub routes: Vec<Route>,
}

impl Plan {
    pub fn route(&self, destination: Destination) -> Option<&Route> {
        self.routes.iter().find(|route| route.destination == destination)
    }
}

/// Plans for any router of one topology.
pub struct Planner<'a> {
    topology: &'a Topology,
    graph: Graph,
}

impl<'a> Planner<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        Self { topology, graph: Graph::new(topology) }
    }

    pub fn plan(&self, root: RouterId) -> Result<Plan> {
        let topology: &Topology = self.topology;
        let adjacencies: Vec<lfa::Adjacency> = lfa::adjacencies(topology, root);
        if adjacencies.len() > MAX_ADJACENCIES {
            return Err(bad_input!(
                "`{}` has {} adjacencies, more than the limit of {MAX_ADJACENCIES}",
                topology.name(root),
                adjacencies.len()
            ));
        }
        let forest: Forest<'_> = Forest::new(&self.graph);
        let neighborhood: Neighborhood<'_> = Neighborhood::new(&forest, root, &adjacencies);
        let routers = topology.router_ids().filter_map(|router| {
            neighborhood.route(Destination::Router(router), &[Origin { router, cost: Metric(0) }])
        });
        let prefixes = (topology.prefixes.iter().enumerate()).filter_map(|(index, prefix)| {
            neighborhood.route(Destination::Prefix(index), &prefix.origins)
        });
        let routes: Vec<Route> = routers.chain(prefixes).collect();
        Ok(Plan {
            root,
            adjacencies: adjacencies.iter().map(|adjacency| adjacency.hop).collect(),
            routes,
        })
    }
}
