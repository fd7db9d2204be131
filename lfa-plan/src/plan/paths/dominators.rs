//! The shortest paths to one node. A node dominates those whose paths all pass it.

use std::ops::Range;

use super::{Arc, Distance, Graph, Node, Tree};

pub struct Dominators<'a> {
    graph: &'a Graph,
    destination: Node,
    distances: Tree,
    /// The nodes that have a path. Each is followed at once by those that it dominates.
    pub order: Vec<Node>,
    /// For each node, its own place in that order and theirs.
    dominated: Vec<Range<u32>>,
}

impl<'a> Dominators<'a> {
    pub fn new(graph: &'a Graph, destination: Node) -> Self {
        let mut tree: Self = Self {
            graph,
            destination,
            distances: Tree::new(graph, &graph.back, destination),
            order: Vec::new(),
            dominated: vec![u32::MAX..u32::MAX; graph.len()],
        };
        // A pseudonode is as near as its next router, and has the higher number.
        let nearest: Vec<Node> = tree.distances.nearest_first();
        let mut parents: Vec<Node> = vec![destination; graph.len()];
        for &node in &nearest[1..] {
            let arcs = graph.out.of(node).iter();
            let next = arcs.filter(|arc| tree.slack(node, arc) == Some(Distance(0)));
            let meeting = next.map(|arc| arc.to).reduce(|mut a, mut b| {
                while a != b {
                    let farther =
                        if (tree.distance(a), a) > (tree.distance(b), b) { &mut a } else { &mut b };
                    *farther = parents[farther.index()];
                }
                a
            });
            parents[node.index()] = meeting.unwrap_or(destination);
        }
        let mut sizes: Vec<u32> = vec![1; graph.len()];
        for node in nearest[1..].iter().rev() {
            sizes[parents[node.index()].index()] += sizes[node.index()];
        }
        tree.order = vec![destination; nearest.len()];
        tree.dominated[destination.index()] = 0..1;
        // A range grows as the nodes under it are placed.
        for &node in &nearest[1..] {
            let above: &mut Range<u32> = &mut tree.dominated[parents[node.index()].index()];
            let place: u32 = above.end;
            above.end += sizes[node.index()];
            tree.dominated[node.index()] = place..place + 1;
            tree.order[place as usize] = node;
        }
        tree
    }

    pub fn distance(&self, node: Node) -> Distance {
        self.distances.at(node)
    }

    /// Past all places, if it has no path.
    pub fn place(&self, node: Node) -> u32 {
        self.dominated[node.index()].start
    }

    pub fn dominated(&self, node: Node) -> Range<u32> {
        self.dominated[node.index()].clone()
    }

    pub fn carries_on(&self, node: Node) -> bool {
        !self.graph.is_overloaded(node) || node == self.destination
    }

    /// How much longer than the shortest a node's path by an arc is, if it has one.
    pub fn slack(&self, from: Node, arc: &Arc) -> Option<Distance> {
        let length: Distance = self.distance(arc.to) + arc.metric.into();
        (length.is_reachable() && self.carries_on(arc.to))
            .then(|| length.beyond(self.distance(from)))
    }
}
