//! Graphs and shortest paths. Nothing here knows about backups.

mod detour;
mod dominators;
mod forest;
mod graph;
mod spf;

pub use self::{
    detour::Detour,
    dominators::Dominators,
    forest::Forest,
    graph::{Arc, Arcs, Cut, Graph, Node, VIRTUAL},
    spf::{Queue, Tree},
};
pub use crate::metric::Distance;
