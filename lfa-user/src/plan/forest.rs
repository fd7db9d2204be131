//! Shortest-path trees, each computed when first asked for.

use std::cell::OnceCell;

use super::{
    graph::{Graph, Node},
    spf::Tree,
};

pub struct Forest<'a> {
    pub graph: &'a Graph,
    trees: Vec<OnceCell<Tree>>,
}

impl<'a> Forest<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        Self { graph, trees: (0..graph.len()).map(|_| OnceCell::new()).collect() }
    }

    pub fn from(&self, node: impl Into<Node>) -> &Tree {
        let node: Node = node.into();
        self.trees[node.index()].get_or_init(|| Tree::new(self.graph, node))
    }
}
