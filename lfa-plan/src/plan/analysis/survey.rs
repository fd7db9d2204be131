//! What becomes of the routes that a failure hits, while every router uses its backups.
//!
//! A route is hit if one of its primaries is down. Any flow that meets a failure goes on as the first
//! such route does, so these stand for all flows.

use std::ops::AddAssign;

use fastrand::Rng;
use foldhash::HashSet;
use itertools::Itertools;
use rayon::prelude::*;
use serde::Serialize;

use crate::{
    net::Family,
    plan::{
        Destination, Distance, Progress,
        paths::{Graph, Node, Queue, Tree},
        walk::{Path, Repairers, Tables, Trip, Walker},
    },
    topology::{AreaId, Areas, Element, Failure, LinkId, RouterId, Topology},
};

/// A route counts as its worst branch does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Routes {
    pub delivered: usize,
    pub looped: usize,
    pub dropped: usize,
    /// No path is left, so no backup could help.
    pub cut_off: usize,
}

impl Routes {
    pub fn repairable(self) -> usize {
        self.delivered + self.lost()
    }

    pub fn lost(self) -> usize {
        self.looped + self.dropped
    }
}

/// What a repaired route's costliest branch costs, over the shortest path that is left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Stretch {
    pub mean: f64,
    pub max: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Effect {
    pub routes: Routes,
    stretch_sum: f64,
    stretch_max: f64,
    /// A route that loops, or else one that is dropped.
    pub example: Option<(Destination, Path)>,
}

impl Effect {
    pub fn stretch(&self) -> Option<Stretch> {
        let count: usize = self.routes.delivered;
        (count > 0)
            .then(|| Stretch { mean: self.stretch_sum / count as f64, max: self.stretch_max })
    }
}

impl AddAssign<&Self> for Effect {
    fn add_assign(&mut self, other: &Self) {
        self.routes.delivered += other.routes.delivered;
        self.routes.looped += other.routes.looped;
        self.routes.dropped += other.routes.dropped;
        self.routes.cut_off += other.routes.cut_off;
        self.stretch_sum += other.stretch_sum;
        self.stretch_max = self.stretch_max.max(other.stretch_max);
    }
}

/// The number of pairs of links, and all of them or else a sample of that many.
pub fn link_pairs(topology: &Topology, most: usize, seed: u64) -> (usize, Vec<Failure>) {
    let count: usize = topology.links.len();
    let all: usize = count * count.saturating_sub(1) / 2;
    let mut rng: Rng = Rng::with_seed(seed);
    let pairs: Vec<[u32; 2]> = if all <= most {
        (0..count as u32).array_combinations().collect()
    } else {
        let mut chosen: HashSet<[u32; 2]> = HashSet::default();
        while chosen.len() < most {
            let pair: [u32; 2] = std::array::from_fn(|_| rng.u32(..count as u32));
            chosen.extend((pair[0] < pair[1]).then_some(pair));
        }
        chosen.into_iter().sorted().collect()
    };
    let failure = |pair: [u32; 2]| Failure::from_iter(pair.map(LinkId).map(Element::Link));
    (all, pairs.into_iter().map(failure).collect())
}

/// The shortest paths that a failure leaves, with no regard for areas.
pub struct Remains<'a> {
    topology: &'a Topology,
    /// For each family.
    graphs: [Graph; 2],
}

impl<'a> Remains<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        let mut flat: Topology = Topology::default();
        (flat.igp, flat.routers) = (topology.igp, topology.routers.clone());
        flat.links = topology.links.clone();
        flat.links.iter_mut().for_each(|link| link.areas = Areas::default());
        let graph = |family: Family| Graph::new(&flat, AreaId::BACKBONE, family, Vec::new());
        Self { topology, graphs: Family::BOTH.map(graph) }
    }

    /// The distance to each router.
    pub fn distances(&self, from: RouterId, family: Family, failure: &Failure) -> Vec<Distance> {
        let graph: &Graph = &self.graphs[family as usize];
        let (mut queue, Tree(mut distances)) = (Queue::default(), Tree::lone(graph, from.into()));
        queue.push(from.into(), Distance(0));
        queue.spread(graph, &graph.out, &mut distances, |node: Node, arc| {
            let mut routers = [node, arc.to].into_iter().filter_map(|end| graph.router(end));
            !routers.any(|router| failure.takes(self.topology, arc.link, router))
        });
        distances
    }
}

impl Tables<'_> {
    /// The effect of each failure on the routes of the routers that `counts`. Makes a step of
    /// progress for each.
    pub fn survey(
        &self,
        failures: &[Failure],
        counts: &(dyn Fn(RouterId) -> bool + Sync),
        progress: Progress<'_>,
    ) -> Vec<Effect> {
        let remains: Remains<'_> = Remains::new(self.topology);
        let effect = |failure: &Failure| -> Effect {
            let mut effect: Effect = Effect::default();
            for router in failure.witnesses(self.topology).into_iter().filter(|&it| counts(it)) {
                self.add_routes(router, failure, &remains, &mut effect);
            }
            progress();
            effect
        };
        failures.par_iter().map(effect).collect()
    }

    fn add_routes(
        &self,
        router: RouterId,
        failure: &Failure,
        remains: &Remains<'_>,
        effect: &mut Effect,
    ) {
        let mut walker: Walker<'_> = Walker::new(self, failure, Repairers::All);
        let mut distances: [Option<Vec<Distance>>; 2] = [None, None];
        for &destination in &self.destinations {
            let mut hops = self.ways(router, destination).iter().map(|way| way.primary);
            if !hops.any(|hop| failure.parts(self.topology, hop.link, [router, hop.neighbor])) {
                continue;
            }
            let family: Family = destination.family(self.topology);
            let distances: &[Distance] = distances[family as usize]
                .get_or_insert_with(|| remains.distances(router, family, failure));
            let costs = self.owners(destination).into_iter();
            let shortest = costs.map(|(owner, cost)| distances[owner.index()] + cost).min();
            let Trip { fates, cost }: Trip = walker.trip(router, destination);
            if fates.arrives() {
                let shortest: Distance = shortest.unwrap_or(cost).min(cost);
                let stretch: f64 = cost.0 as f64 / shortest.0.max(1) as f64;
                effect.routes.delivered += 1;
                effect.stretch_sum += stretch;
                effect.stretch_max = effect.stretch_max.max(stretch);
            } else if shortest == Some(Distance::UNREACHABLE) {
                effect.routes.cut_off += 1;
            } else {
                let Routes { looped, dropped, .. } = &mut effect.routes;
                if *looped == 0 && (fates.looped || *dropped == 0) {
                    effect.example = Some((destination, walker.path(router, destination, None)));
                }
                *(if fates.looped { looped } else { dropped }) += 1;
            }
        }
    }
}
