//! The loops that can form while routers converge after a link fails (RFC 8333 section 8).
//!
//! A micro-loop is a router whose new next hop for a destination still has that router among its
//! old next hops. It is local if the router is an end of the link, and a local delay removes it.

use std::ops::AddAssign;

use itertools::Itertools;
use rayon::prelude::*;
use serde::Serialize;

use super::Progress;
use crate::{
    net::Family,
    plan::{
        Planner,
        paths::{Arc, Detour, Distance, Graph, Node, Tree, VIRTUAL},
    },
    topology::{LinkId, RouterId},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Loops {
    pub total: usize,
    pub local: usize,
}

impl AddAssign for Loops {
    fn add_assign(&mut self, other: Self) {
        (self.total, self.local) = (self.total + other.total, self.local + other.local);
    }
}

impl Planner<'_> {
    /// For each link, toward the routers of its own area. Makes a step of progress for each router.
    pub fn microloops(&self, progress: Progress<'_>) -> Vec<Loops> {
        let none = || vec![Loops::default(); self.topology.links.len()];
        let toward = |mut loops: Vec<Loops>, destination: RouterId| -> Vec<Loops> {
            let areas = self.planes.areas_of(destination);
            // Where both IS-IS levels have the same links, routers use level 1 alone.
            for &area in areas.iter().skip(self.planes.is_congruent().into()) {
                self.count_loops(
                    &self.planes.all[self.planes.id(area, Family::V4)].graph,
                    destination.into(),
                    &mut loops,
                );
            }
            progress();
            loops
        };
        let merge = |mut sum: Vec<Loops>, part: Vec<Loops>| -> Vec<Loops> {
            sum.iter_mut().zip(part).for_each(|(sum, part)| *sum += part);
            sum
        };
        self.topology
            .router_ids()
            .collect_vec()
            .into_par_iter()
            .fold(none, toward)
            .reduce(none, merge)
    }

    fn count_loops(&self, graph: &Graph, destination: Node, loops: &mut [Loops]) {
        let mut detour: Detour<'_> =
            Detour::inward(graph, destination, Tree::new(graph, &graph.back, destination).0);
        let is_next = |detour: &Detour<'_>, own: Distance, arc: &Arc, beyond: Distance| -> bool {
            own.is_reachable() && detour.carries_on(arc.to) && beyond + arc.metric.into() == own
        };
        let mut users: Vec<(LinkId, Node)> = Vec::new();
        for router in self.topology.router_ids().map(Node::from) {
            let used =
                |arc: &&Arc| is_next(&detour, detour.before(router), arc, detour.before(arc.to));
            users.extend(graph.out.of(router).iter().filter(used).map(|arc| (arc.link, router)));
        }
        users.retain(|(link, _)| *link != VIRTUAL);
        users.sort_unstable();
        for group in users.chunk_by(|a, b| a.0 == b.0) {
            let failed: LinkId = group[0].0;
            let hit = group.iter().map(|&(_, router)| router).chain(graph.pseudonode(failed));
            detour.fail(hit, [], |_, link| link != failed);
            let working = |node: Node| graph.hops(node).filter(move |arc| arc.link != failed);
            for (node, router) in
                detour.affected().iter().filter_map(|&node| Some((node, graph.router(node)?)))
            {
                let sends_back = |neighbor: Node| {
                    working(neighbor).any(|arc| {
                        arc.to == node
                            && is_next(&detour, detour.before(neighbor), &arc, detour.before(node))
                    })
                };
                let total: usize = working(node)
                    .filter(|arc| {
                        is_next(&detour, detour.after(node), arc, detour.after(arc.to))
                            && sends_back(arc.to)
                    })
                    .count();
                let is_local: bool = self.topology.link(failed).end(router).is_some();
                loops[failed.index()] += Loops { total, local: if is_local { total } else { 0 } };
            }
        }
    }
}
