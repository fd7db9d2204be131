//! Shortest-path trees, each computed when first asked for. Threads may share them.

use std::sync::OnceLock;

use super::{Graph, Node, Tree};

/// A tree for each node, in pages, so that a few trees cost little in a large graph.
struct Cache(Vec<OnceLock<Box<[OnceLock<Tree>; PAGE]>>>);

const PAGE: usize = 64;

impl Cache {
    fn new(graph: &Graph) -> Self {
        Self((0..graph.len().div_ceil(PAGE)).map(|_| OnceLock::new()).collect())
    }

    fn slot(&self, node: Node) -> &OnceLock<Tree> {
        let page = || Box::new(std::array::from_fn(|_| OnceLock::new()));
        &self.0[node.index() / PAGE].get_or_init(page)[node.index() % PAGE]
    }
}

pub struct Forest<'a> {
    pub graph: &'a Graph,
    /// Every link costs the same both ways, so one tree serves for both.
    symmetric: OnceLock<bool>,
    transit: Cache,
    sourced: Cache,
    reverse: Cache,
}

impl<'a> Forest<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let [transit, sourced, reverse]: [Cache; 3] = std::array::from_fn(|_| Cache::new(graph));
        Self { graph, symmetric: OnceLock::new(), transit, sourced, reverse }
    }

    /// The distances that transit traffic covers from a node. An overloaded one passes none on.
    pub fn through(&self, node: impl Into<Node>) -> &Tree {
        let (graph, node): (&Graph, Node) = (self.graph, node.into());
        self.transit.slot(node).get_or_init(|| {
            if graph.is_overloaded(node) {
                return Tree::lone(graph, node);
            }
            let known =
                graph.hops(node).filter_map(|arc| Some((arc, self.transit.slot(arc.to).get()?)));
            match known.min_by_key(|(arc, _)| arc.metric) {
                Some((arc, neighbor)) => Tree::beside(graph, node, arc.metric, neighbor),
                None => Tree::new(graph, &graph.out, node),
            }
        })
    }

    /// The distances that a node's own traffic covers.
    pub fn from(&self, node: impl Into<Node>) -> &Tree {
        let node: Node = node.into();
        if !self.graph.is_overloaded(node) {
            return self.through(node);
        }
        self.sourced.slot(node).get_or_init(|| Tree::new(self.graph, &self.graph.out, node))
    }

    /// Every node's distance to this one.
    pub fn toward(&self, node: impl Into<Node>) -> &Tree {
        let node: Node = node.into();
        if *self.symmetric.get_or_init(|| self.graph.out == self.graph.back) {
            return self.from(node);
        }
        self.reverse.slot(node).get_or_init(|| Tree::new(self.graph, &self.graph.back, node))
    }
}
