//! The loops that can form while routers converge after a link fails (RFC 8333 section 8).
//!
//! A micro-loop is a router whose new next hop for a destination still has that router among its
//! old next hops. It is local if the router is an end of the link, and a local delay removes it.
//!
//! Only a router whose distance grows can be in one, and those are the routers that the failed link
//! dominates. Costs here are slack: how much longer a path is than the shortest before the failure.

use std::ops::{AddAssign, Range};

use itertools::Itertools;
use rayon::prelude::*;
use serde::Serialize;

use crate::{
    net::Family,
    plan::{
        Planner, Progress,
        paths::{Arc, Distance, Dominators, Graph, Node, Queue, VIRTUAL},
    },
    topology::{LinkId, Metric, RouterId, Topology},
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
        let planes = self.planes.all.iter().filter(|plane| plane.family == Family::V4);
        let returns: Vec<Vec<Vec<Return>>> = planes.map(|plane| returns(&plane.graph)).collect();
        let none = || vec![Loops::default(); self.topology.links.len()];
        let toward = |mut loops: Vec<Loops>, destination: RouterId| -> Vec<Loops> {
            let areas = self.planes.areas_of(destination);
            // Where both IS-IS levels have the same links, routers use level 1 alone.
            for &area in areas.iter().skip(self.planes.is_congruent().into()) {
                let plane: usize = self.planes.id(area, Family::V4);
                Search::new(&self.planes.all[plane].graph, &returns[plane], destination.into())
                    .count(self.topology, &mut loops);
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
}

/// A hop to a neighbour, with the least that the neighbour's way straight back costs.
type Return = (Arc, Metric);

/// Each node's.
fn returns(graph: &Graph) -> Vec<Vec<Return>> {
    let nodes = || (0..graph.len() as u32).map(Node);
    let hops = |node: Node| graph.hops(node).filter(move |_| graph.router(node).is_some());
    let all = nodes().flat_map(|node| hops(node).map(move |arc| ((node, arc.to), arc.metric)));
    let least = all.into_grouping_map().min();
    let own = |node: Node| {
        hops(node).filter_map(|arc| Some((arc, *least.get(&(arc.to, node))?))).collect()
    };
    nodes().map(own).collect()
}

/// An arc that is on no shortest path, between two places in the dominators' order.
struct Side {
    from: u32,
    to: u32,
    link: LinkId,
    slack: Distance,
}

/// In the order of the places that they leave.
#[derive(Default)]
struct Sides {
    all: Vec<Side>,
    first: Vec<u32>,
}

impl Sides {
    fn leaving(&self, places: &Range<u32>) -> &[Side] {
        let [start, end] = [places.start, places.end].map(|at| self.first[at as usize] as usize);
        &self.all[start..end]
    }
}

/// The failures on the way to one destination.
struct Search<'a> {
    graph: &'a Graph,
    tree: Dominators<'a>,
    /// Those that leave what their own node dominates.
    exits: Sides,
    /// Those to a neighbour that sends the traffic straight back.
    turns: Sides,
    /// For each place, after the latest failure that reached it.
    slack: Vec<Distance>,
    queue: Queue,
}

impl<'a> Search<'a> {
    fn new(graph: &'a Graph, returns: &[Vec<Return>], destination: Node) -> Self {
        let tree: Dominators<'a> = Dominators::new(graph, destination);
        let (mut exits, mut turns): (Sides, Sides) = Default::default();
        for (&node, from) in tree.order.iter().zip(0..) {
            exits.first.push(exits.all.len() as u32);
            turns.first.push(turns.all.len() as u32);
            let side = |arc: &Arc| {
                let slack: Distance = tree.slack(node, arc).filter(|slack| slack.0 > 0)?;
                Some(Side { from, to: tree.place(arc.to), link: arc.link, slack })
            };
            let own: Range<u32> = tree.dominated(node);
            let sides = graph.out.of(node).iter().filter_map(side);
            exits.all.extend(sides.filter(|side| !own.contains(&side.to)));
            let comes_back = |(arc, back): &&Return| {
                tree.carries_on(node)
                    && tree.distance(node) + (*back).into() == tree.distance(arc.to)
            };
            turns.all.extend(
                returns[node.index()].iter().filter(comes_back).filter_map(|(arc, _)| side(arc)),
            );
        }
        exits.first.push(exits.all.len() as u32);
        turns.first.push(turns.all.len() as u32);
        let slack: Vec<Distance> = vec![Distance::UNREACHABLE; tree.order.len()];
        Self { graph, tree, exits, turns, slack, queue: Queue::default() }
    }

    /// The link that all of a node's shortest paths start with. A LAN goes by its pseudonode.
    fn only_link(&self, node: Node) -> Option<LinkId> {
        let arcs = self.graph.out.of(node).iter();
        let mut next = arcs.filter(|arc| self.tree.slack(node, arc) == Some(Distance(0)));
        let first: &Arc = next.next()?;
        let is_only: bool = self.graph.router(node).is_none()
            || self.graph.router(first.to).is_some() && next.next().is_none();
        (is_only && first.link != VIRTUAL).then_some(first.link)
    }

    fn count(mut self, topology: &Topology, loops: &mut [Loops]) {
        for at in 1..self.tree.order.len() {
            let top: Node = self.tree.order[at];
            let places: Range<u32> = self.tree.dominated(top);
            let Some(failed) =
                (self.turns.leaving(&places).first()).and_then(|_| self.only_link(top))
            else {
                continue;
            };
            let Some(most) = self.converge(&places, failed) else { continue };
            let slack = |place: u32| match places.contains(&place) {
                true => self.slack[place as usize].min(most),
                false => Distance(0),
            };
            for turn in self.turns.leaving(&places).iter().filter(|turn| turn.link != failed) {
                let own: Distance = slack(turn.from);
                if own == turn.slack + slack(turn.to) && own.is_reachable() {
                    let router: RouterId = RouterId(self.tree.order[turn.from as usize].0);
                    let local: usize = topology.link(failed).end(router).is_some().into();
                    loops[failed.index()] += Loops { total: 1, local };
                }
            }
        }
    }

    /// Dijkstra's algorithm among the places behind a link. It stops at the first place, whose slack it
    /// returns, because all the rest can go that way. None if they are cut off.
    fn converge(&mut self, places: &Range<u32>, failed: LinkId) -> Option<Distance> {
        let Self { graph, tree, slack, queue, .. } = self;
        let mut exits = (self.exits.leaving(places).iter())
            .filter(|exit| !places.contains(&exit.to) && exit.link != failed)
            .peekable();
        exits.peek()?;
        slack[places.start as usize..places.end as usize].fill(Distance::UNREACHABLE);
        queue.clear();
        let offer = |slack: &mut [Distance], queue: &mut Queue, place: u32, new: Distance| {
            if new < slack[place as usize].min(slack[places.start as usize]) {
                slack[place as usize] = new;
                queue.push(Node(place), new);
            }
        };
        exits.for_each(|exit| offer(slack, queue, exit.from, exit.slack));
        while let Some((Node(place), own)) = queue.pop() {
            let node: Node = tree.order[place as usize];
            if own >= slack[places.start as usize] {
                break;
            } else if own > slack[place as usize] || !tree.carries_on(node) {
                continue;
            }
            for arc in graph.back.of(node).iter().filter(|arc| arc.link != failed) {
                if places.contains(&tree.place(arc.to)) {
                    let length: Distance = tree.distance(node) + arc.metric.into();
                    offer(
                        slack,
                        queue,
                        tree.place(arc.to),
                        own + length.beyond(tree.distance(arc.to)),
                    );
                }
            }
        }
        Some(slack[places.start as usize])
    }
}
