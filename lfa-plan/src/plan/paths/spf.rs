//! Dijkstra's algorithm.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::{Arc, Arcs, Graph, Node};
use crate::metric::{Distance, Metric};

/// Nodes by distance, the two packed into one word. A distance may have 43 bits.
#[derive(Default)]
pub struct Queue(BinaryHeap<Reverse<u64>>);

impl Queue {
    /// Enough for the most routers and LANs together.
    const NODE_BITS: u32 = 21;

    pub fn push(&mut self, node: Node, distance: Distance) {
        self.0.push(Reverse(Self::pack(node, distance)));
    }

    pub fn pop(&mut self) -> Option<(Node, Distance)> {
        self.0.pop().map(|Reverse(key)| Self::unpack(key))
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    fn pack(node: Node, distance: Distance) -> u64 {
        distance.0 << Self::NODE_BITS | u64::from(node.0)
    }

    fn unpack(key: u64) -> (Node, Distance) {
        (Node(key as u32 & ((1 << Self::NODE_BITS) - 1)), Distance(key >> Self::NODE_BITS))
    }

    /// Lowers `distances` outward from the queued nodes, until none is left. `follow` is asked
    /// about each arc that would improve one.
    pub fn spread(
        &mut self,
        graph: &Graph,
        arcs: &Arcs,
        distances: &mut [Distance],
        mut follow: impl FnMut(Node, &Arc) -> bool,
    ) {
        while let Some((node, Distance(distance))) = self.pop() {
            if distance > distances[node.index()].0 {
                continue;
            }
            for arc in arcs.of(node) {
                let next: Distance = Distance(distance + u64::from(arc.metric.0));
                if next < distances[arc.to.index()] && follow(node, arc) {
                    distances[arc.to.index()] = next;
                    if !graph.is_overloaded(arc.to) && may_improve(arcs.of(arc.to), next, distances)
                    {
                        self.push(arc.to, next);
                    }
                }
            }
        }
    }
}

/// Most routers of a real network have few links and lead nowhere new. Looking ahead keeps them
/// out of the queue, which is where the time goes.
pub fn may_improve(arcs: &[Arc], distance: Distance, distances: &[Distance]) -> bool {
    arcs.len() > 4
        || arcs.iter().any(|arc| distance + arc.metric.into() < distances[arc.to.index()])
}

/// The distances from one node, or to it.
pub struct Tree(pub Vec<Distance>);

impl Tree {
    /// A node that reaches nothing but itself.
    pub fn lone(graph: &Graph, start: Node) -> Self {
        let mut distances: Vec<Distance> = vec![Distance::UNREACHABLE; graph.len()];
        distances[start.index()] = Distance(0);
        Self(distances)
    }

    pub fn new(graph: &Graph, arcs: &Arcs, start: Node) -> Self {
        Self::lone(graph, start).grown(graph, arcs, start)
    }

    /// Starts from the paths by way of a neighbour, and so visits only what is closer than that.
    pub fn beside(graph: &Graph, start: Node, metric: Metric, neighbor: &Self) -> Self {
        let mut tree: Self = Self(neighbor.0.iter().map(|&far| far + metric.into()).collect());
        tree.0[start.index()] = Distance(0);
        tree.grown(graph, &graph.out, start)
    }

    fn grown(mut self, graph: &Graph, arcs: &Arcs, start: Node) -> Self {
        let mut queue: Queue = Queue::default();
        queue.push(start, Distance(0));
        queue.spread(graph, arcs, &mut self.0, |_, _| true);
        self
    }

    /// The nodes that are reached, by distance and then by number.
    pub fn nearest_first(&self) -> Vec<Node> {
        let reached = (0..).map(Node).zip(&self.0).filter(|(_, distance)| distance.is_reachable());
        let mut keys: Vec<u64> =
            reached.map(|(node, &distance)| Queue::pack(node, distance)).collect();
        keys.sort_unstable();
        keys.into_iter().map(|key| Queue::unpack(key).0).collect()
    }

    pub fn at(&self, node: impl Into<Node>) -> Distance {
        self.0[node.into().index()]
    }
}
