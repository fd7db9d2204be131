//! The routers and links whose failure parts the network.

use std::collections::{BTreeSet, HashSet};

use petgraph::{
    algo::articulation_points::articulation_points,
    graph::{NodeIndex, UnGraph},
};

use crate::topology::{LinkId, RouterId, Topology};

pub struct SinglePoints {
    pub routers: BTreeSet<RouterId>,
    pub links: BTreeSet<LinkId>,
}

impl SinglePoints {
    /// Each link is a node too, after the routers, so that one search finds both.
    pub fn of(topology: &Topology) -> Self {
        let first: u32 = topology.routers.len() as u32;
        let graph: UnGraph<(), ()> = UnGraph::from_edges(topology.link_ids().flat_map(|link| {
            topology.link(link).ends.iter().map(move |end| (end.router.0, first + link.0))
        }));
        let points: HashSet<u32> = articulation_points(&graph)
            .into_iter()
            .map(|node: NodeIndex| node.index() as u32)
            .collect();
        Self {
            routers: topology.router_ids().filter(|id| points.contains(&id.0)).collect(),
            links: topology.link_ids().filter(|id| points.contains(&(first + id.0))).collect(),
        }
    }
}
