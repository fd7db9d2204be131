//! Distances after a failure, recomputed only where a shortest path crossed it.

use super::{Arc, Distance, Graph, Node, Queue, spf::may_improve};
use crate::topology::LinkId;

pub struct Detour<'a> {
    graph: &'a Graph,
    before: Vec<Distance>,
    after: Vec<Distance>,
    affected: Vec<Node>,
}

impl<'a> Detour<'a> {
    /// `before` are the distances from some sources.
    pub fn new(graph: &'a Graph, before: Vec<Distance>) -> Self {
        let (after, affected): (Vec<Distance>, Vec<Node>) = (before.clone(), Vec::new());
        Self { graph, before, after, affected }
    }

    fn before(&self, node: Node) -> Distance {
        self.before[node.index()]
    }

    pub fn after(&self, node: impl Into<Node>) -> Distance {
        self.after[node.into().index()]
    }

    /// The nodes whose paths the latest failure may have changed.
    pub fn affected(&self) -> &[Node] {
        &self.affected
    }

    pub fn carries_on(&self, node: Node) -> bool {
        !self.graph.is_overloaded(node)
    }

    /// Replaces the previous failure. `hit` are the nodes that may have lost the last arc of a
    /// shortest path, `sources` those that remain, and `is_open` says what may still be entered.
    pub fn fail(
        &mut self,
        hit: impl IntoIterator<Item = Node>,
        sources: impl IntoIterator<Item = (Node, Distance)>,
        is_open: impl Fn(Node, LinkId) -> bool,
    ) {
        for node in self.affected.drain(..) {
            self.after[node.index()] = self.before[node.index()];
        }
        hit.into_iter().for_each(|node| self.forget(node));
        let mut next: usize = 0;
        while let Some(&node) = self.affected.get(next) {
            for arc in self.graph.out.of(node) {
                if self.carries_on(node)
                    && self.before(node) + arc.metric.into() == self.before(arc.to)
                {
                    self.forget(arc.to);
                }
            }
            next += 1;
        }
        for (node, distance) in sources {
            self.after[node.index()] = self.after(node).min(distance);
        }
        let mut queue: Queue = Queue::default();
        for &node in &self.affected {
            let usable = |arc: &&Arc| self.carries_on(arc.to) && is_open(node, arc.link);
            let offers = self.graph.back.of(node).iter().filter(usable);
            let best: Distance = offers
                .map(|arc| self.after(arc.to) + arc.metric.into())
                .fold(self.after(node), Ord::min);
            self.after[node.index()] = best;
            if best.is_reachable()
                && self.carries_on(node)
                && may_improve(self.graph.out.of(node), best, &self.after)
            {
                queue.push(node, best);
            }
        }
        queue.spread(self.graph, &self.graph.out, &mut self.after, |_, arc| {
            is_open(arc.to, arc.link)
        });
    }

    fn forget(&mut self, node: Node) {
        if self.after(node).is_reachable() {
            self.after[node.index()] = Distance::UNREACHABLE;
            self.affected.push(node);
        }
    }
}
