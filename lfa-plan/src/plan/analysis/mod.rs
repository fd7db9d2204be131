//! Questions about a plan, or about every router's. The long ones use every core.

pub mod coverage;
pub mod explain;
pub mod microloops;
pub mod suggest;

use rayon::prelude::*;

use super::{Planner, draft::Draft, paths::Forest};
use crate::error::Result;

/// Called once for each step of a long run, from any thread.
pub type Progress<'a> = &'a (dyn Fn() + Sync);

/// Up to this many nodes, all routers share their trees, in at most 256 MB.
const SHARED_NODES: usize = 4000;

impl Planner<'_> {
    /// Does some work for each router, in order.
    fn for_each_root<T: Send>(
        &self,
        progress: Progress<'_>,
        work: impl Fn(&Draft<'_>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let entries: usize = self.planes.all.iter().map(|plane| plane.graph.len().pow(2)).sum();
        let shared: Option<Vec<Forest<'_>>> =
            (entries <= SHARED_NODES.pow(2)).then(|| self.planes.forests());
        let one = |root| -> Result<T> {
            let own: Vec<Forest<'_>> =
                if shared.is_some() { Vec::new() } else { self.planes.forests() };
            let outcome: T = work(&Draft::new(self, shared.as_ref().unwrap_or(&own), root)?);
            progress();
            Ok(outcome)
        };
        self.topology.router_ids().collect::<Vec<_>>().into_par_iter().map(one).collect()
    }
}
