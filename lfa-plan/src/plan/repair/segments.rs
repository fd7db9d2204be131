//! The fewest segments that keep every equal-cost branch on a post-convergence path.
//!
//! Routers have not converged, so a node segment from X to Y follows the old paths. It is safe if
//! none of those crosses the failure, and then they are post-convergence paths too. For each node,
//! a [`State`] holds the cheapest way to get a packet there with no segment left, and the earlier
//! routers from which the old paths to it are still safe. States follow from those of a node's
//! parents, and are worked out only for the nodes that some destination needs.

use std::cell::OnceCell;

use smallvec::SmallVec;

use super::{Adjacency, Site, failure::Failure};
use crate::{
    plan::{
        Segment, Segments, Unprotected,
        paths::{Arc, Detour, Distance, Node, Tree},
        targets::{Exit, Target},
    },
    topology::{LinkId, RouterId},
};

/// Segments, and how many of them are adjacencies, which give up equal-cost branches.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cost(u32, u32);

/// The last step of a way to a node.
#[derive(Clone, Copy)]
enum Step<'a> {
    First(&'a Adjacency<'a>),
    Node(Node),
    Adjacency(Node, LinkId),
}

#[derive(Default)]
struct State<'a> {
    /// For a pseudonode, an adjacency that is half way across.
    way: Option<(Cost, Step<'a>)>,
    /// A tunnel that comes that way can end here.
    may_be_last: bool,
    /// Where a node segment to here could start, each with what it costs to get there.
    anchors: SmallVec<[(Cost, Node); 2]>,
    /// The whole of that way, once a repair ends here.
    path: OnceCell<Box<Path<'a>>>,
}

pub struct Path<'a> {
    pub first: &'a Adjacency<'a>,
    pub segments: Segments,
    /// The cost so far at the neighbour and at the end of each segment.
    pub reached: SmallVec<[Distance; 5]>,
}

/// A cut, with the distances to it and from it.
struct Crossing<'a> {
    toward: &'a Tree,
    length: Distance,
    onward: &'a Tree,
}

pub struct Encoder<'a> {
    site: &'a Site<'a>,
    detour: &'a Detour<'a>,
    failure: &'a Failure,
    first_hops: Vec<&'a Adjacency<'a>>,
    crossings: Vec<Crossing<'a>>,
    /// Each node's place in `states`, from one.
    places: Vec<u32>,
    states: Vec<State<'a>>,
}

impl<'a> Encoder<'a> {
    pub fn new(
        site: &'a Site<'a>,
        detour: &'a Detour<'a>,
        failure: &'a Failure,
        first_hops: Vec<&'a Adjacency<'a>>,
    ) -> Self {
        let crossings = failure.cuts.iter().map(|cut| Crossing {
            toward: site.forest.toward(cut.entry),
            length: cut.length,
            onward: site.forest.through(cut.exit),
        });
        let places: Vec<u32> = vec![0; site.graph().len()];
        Self {
            site,
            detour,
            failure,
            first_hops,
            crossings: crossings.collect(),
            places,
            states: Vec::with_capacity(detour.affected().len()),
        }
    }

    /// The way to where the packet goes on by itself, and what the whole repair costs.
    pub fn encode(&mut self, target: &Target) -> Result<(&Path<'a>, Distance), Unprotected> {
        let detour: &Detour<'_> = self.detour;
        let total = |exit: &Exit| -> Distance { detour.after(exit.router) + exit.cost };
        let metric: Distance = (target.exits.iter().map(total).min())
            .filter(|metric| metric.is_reachable())
            .ok_or(Unprotected::Disconnected)?;
        let mut best: Option<(Cost, Node)> = None;
        for exit in target.exits.iter().filter(|exit| total(exit) == metric) {
            self.settle(exit.router.into());
            let anchors = self.state(exit.router.into()).anchors.iter().copied();
            let safe = anchors
                .filter(|&(_, from)| self.state(from).may_be_last)
                .filter(|&(_, from)| self.is_safe(from, metric, |tree| target.distance(tree)));
            best = safe.chain(best).min();
            if best.is_none_or(|(cost, _)| cost > Cost(0, 0)) {
                best = self.originators_before(exit.router, target).chain(best).min();
            }
        }
        let (_, last) = best.ok_or(Unprotected::NoSegments)?;
        Ok((self.state(last).path.get_or_init(|| Box::new(self.path(last))), metric))
    }

    /// The routers on the way to an exit, itself included, that deliver whatever reaches them.
    fn originators_before(
        &self,
        exit: RouterId,
        target: &Target,
    ) -> impl Iterator<Item = (Cost, Node)> {
        let mut found: SmallVec<[Node; 1]> = SmallVec::from_buf([exit.into()]);
        if target.exits.len() > 1 {
            let mut seen: Vec<bool> = vec![false; self.states.len() + 1];
            let mut next: usize = 0;
            while let Some(&node) = found.get(next) {
                let is_new = |parent: &Node| {
                    !std::mem::replace(&mut seen[self.places[parent.index()] as usize], true)
                };
                found.extend(self.parents(node).map(|arc| arc.to).filter(is_new));
                next += 1;
            }
        }
        let delivers = |&node: &Node| {
            self.site.graph().router(node).and_then(|id| target.delivered_by(id)).is_some()
        };
        found.into_iter().filter(delivers).filter_map(|node| Some((self.state(node).way?.0, node)))
    }

    fn path(&self, mut node: Node) -> Path<'a> {
        let (mut segments, mut reached): (SmallVec<[Segment; 4]>, SmallVec<[Distance; 5]>) =
            Default::default();
        loop {
            reached.insert(0, self.detour.after(node));
            let to: RouterId = RouterId(node.0);
            let (segment, from): (Segment, Node) =
                match self.state(node).way.expect("a way led on from here").1 {
                    Step::First(first) => {
                        return Path { first, segments: segments[..].into(), reached };
                    }
                    Step::Node(from) => (Segment::Node(to), from),
                    Step::Adjacency(from, link) => {
                        (Segment::Adjacency { link, from: RouterId(from.0), to }, from)
                    }
                };
            segments.insert(0, segment);
            node = from;
        }
    }

    /// What the root's distance would be at a cut, by way of a node on a post-convergence path.
    fn by_way_of(&self, from: Node, crossing: &Crossing<'_>) -> Distance {
        self.detour.after(from) + crossing.toward.at(from) + crossing.length
    }

    /// Whether no old path from a node crosses the failure, to a place that the root reaches at
    /// `total` by way of that node (RFC 9855 section 4).
    fn is_safe(&self, from: Node, total: Distance, distance: impl Fn(&Tree) -> Distance) -> bool {
        self.crossings
            .iter()
            .all(|crossing| total < self.by_way_of(from, crossing) + distance(crossing.onward))
    }

    fn state(&self, node: Node) -> &State<'a> {
        &self.states[self.places[node.index()] as usize - 1]
    }

    /// The last arcs of the post-convergence paths to a node, turned round.
    fn parents(&self, node: Node) -> impl Iterator<Item = &'a Arc> + use<'a> {
        let (detour, failure) = (self.detour, self.failure);
        self.site.graph().back.of(node).iter().filter(move |arc| {
            detour.after(arc.to) + arc.metric.into() == detour.after(node)
                && detour.carries_on(arc.to)
                && failure.is_open(node, arc.link)
        })
    }

    /// Works out a node's state, after those of its ancestors.
    fn settle(&mut self, node: Node) {
        let mut stack: SmallVec<[Node; 16]> = SmallVec::from_slice(&[node]);
        while let Some(&node) = stack.last() {
            let height: usize = stack.len();
            if self.places[node.index()] == 0 {
                stack.extend(
                    self.parents(node)
                        .map(|arc| arc.to)
                        .filter(|parent| self.places[parent.index()] == 0),
                );
                if stack.len() > height {
                    continue;
                }
                self.states.push(self.derive(node));
                self.places[node.index()] = self.states.len() as u32;
            }
            stack.pop();
        }
    }

    fn derive(&self, node: Node) -> State<'a> {
        let (here, router): (Distance, Option<RouterId>) =
            (self.detour.after(node), self.site.graph().router(node));
        let mut state: State<'a> = State::default();
        let mut ways: SmallVec<[(Cost, Step<'a>); 4]> = SmallVec::new();
        for arc in self.parents(node) {
            let parent: &State<'a> = self.state(arc.to);
            match parent.way {
                Some(across) if self.site.graph().router(arc.to).is_none() => ways.push(across),
                Some((Cost(all, adjacencies), _)) => {
                    ways.push((Cost(all + 1, adjacencies + 1), Step::Adjacency(arc.to, arc.link)));
                }
                None => {}
            }
            for &anchor in parent
                .anchors
                .iter()
                .filter(|(_, from)| self.is_safe(*from, here, |tree| tree.at(node)))
            {
                self.add_anchor(node, &mut state, anchor);
            }
        }
        if router.is_some_and(|router| self.site.can_end_tunnel(router)) {
            let by_node = |&(Cost(all, adjacencies), from): &(Cost, Node)| {
                (Cost(all + 1, adjacencies), Step::Node(from))
            };
            ways.extend(state.anchors.iter().map(by_node));
        }
        let first =
            self.first_hops.iter().find(|way| Some(way.far) == router && way.metric == here);
        ways.extend(first.map(|&way| (Cost(0, 0), Step::First(way))));
        let is_named = |&(_, step): &(Cost, Step<'a>)| match (step, router) {
            (Step::Adjacency(from, link), Some(to)) => {
                self.site.can_cross(link, RouterId(from.0), to)
            }
            _ => true,
        };
        state.way = ways.into_iter().filter(is_named).min_by_key(|(cost, _)| *cost);
        state.may_be_last = match state.way.zip(router) {
            Some(((_, Step::Node(_)), to)) => self.site.can_release(Segment::Node(to)),
            Some(((_, Step::Adjacency(from, link)), to)) => {
                self.site.can_release(Segment::Adjacency { link, from: RouterId(from.0), to })
            }
            _ => true,
        };
        if let Some((cost, _)) =
            state.way.filter(|_| router.is_some() && self.detour.carries_on(node))
        {
            self.add_anchor(node, &mut state, (cost, node));
        }
        state
    }

    /// Keeps only the anchors that no other beats on cost, on how far it stays safe, and on whether a
    /// tunnel can end there.
    fn add_anchor(&self, here: Node, state: &mut State<'a>, new: (Cost, Node)) {
        let own: bool = state.may_be_last;
        let may_be_last =
            |node: Node| if node == here { own } else { self.state(node).may_be_last };
        let beats = |(cost, node): (Cost, Node), (other_cost, other): (Cost, Node)| -> bool {
            cost <= other_cost
                && may_be_last(node) >= may_be_last(other)
                && self.crossings.iter().all(|crossing| {
                    self.by_way_of(node, crossing) >= self.by_way_of(other, crossing)
                })
        };
        if !state.anchors.iter().any(|&old| beats(old, new)) {
            state.anchors.retain(|old| !beats(new, *old));
            state.anchors.push(new);
        }
    }
}
