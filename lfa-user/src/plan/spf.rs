//! Shortest paths.

use std::{cmp::Reverse, collections::BinaryHeap, ops::Add};

use serde::{Deserialize, Serialize};

use super::graph::{Graph, Node};
use crate::topology::{Metric, Origin};

/// A sum of metrics. The longest path within the limits stays below 2^42.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Distance(pub u64);

impl Distance {
    pub const UNREACHABLE: Self = Self(u64::MAX);

    pub fn is_reachable(self) -> bool {
        self != Self::UNREACHABLE
    }
}

impl Add for Distance {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl From<Metric> for Distance {
    fn from(metric: Metric) -> Self {
        Self(metric.0.into())
    }
}

/// The distances that transit traffic covers from one node.
pub struct Tree(Vec<Distance>);

impl Tree {
    pub fn new(graph: &Graph, start: Node) -> Self {
        let mut distances: Vec<Distance> = vec![Distance::UNREACHABLE; graph.len()];
        distances[start.index()] = Distance(0);
        let mut queue: BinaryHeap<Reverse<(Distance, Node)>> =
            BinaryHeap::from([Reverse((Distance(0), start))]);
        while let Some(Reverse((distance, node))) = queue.pop() {
            if distance > distances[node.index()] {
                continue;
            }
            for arc in graph.transit_arcs(node) {
                let next: Distance = distance + Distance(arc.metric.into());
                if next < distances[arc.to.index()] {
                    distances[arc.to.index()] = next;
                    queue.push(Reverse((next, arc.to)));
                }
            }
        }
        Self(distances)
    }

    pub fn to(&self, node: impl Into<Node>) -> Distance {
        self.0[node.into().index()]
    }

    /// RFC 8518 section 2: the least, over all originators, of distance plus cost.
    pub fn to_best(&self, origins: &[Origin]) -> Distance {
        let total = |origin: &Origin| -> Distance { self.to(origin.router) + origin.cost.into() };
        origins.iter().map(total).min().unwrap_or(Distance::UNREACHABLE)
    }
}
