//! From a topology to plans.

use std::fmt;

use super::{plan::Plan, topology::Topology};
use crate::{error::Error, method::Method, plan as model, topology::RouterId};

/// Plans for any router of one topology.
///
/// It holds the graphs that all plans need, so keep one for many plans. Threads may share it.
///
/// ```
/// use lfa_plan::{Method, Planner, Topology};
///
/// let topology = Topology::load("../examples/demo.toml")?;
/// let planner = Planner::new(&topology);
/// for router in topology.routers() {
///     let plan = planner.plan(router.name(), Method::TiLfa)?;
///     let primaries = plan.routes().flat_map(|route| route.primaries);
///     println!("{router}: {} open", primaries.filter(|way| way.backup.is_err()).count());
/// }
/// # Ok::<(), lfa_plan::Error>(())
/// ```
pub struct Planner<'t> {
    topology: &'t Topology,
    planner: model::Planner<'t>,
}

impl<'t> Planner<'t> {
    /// Prepares the topology's graphs.
    pub fn new(topology: &'t Topology) -> Self {
        Self { topology, planner: model::Planner::new(&topology.model) }
    }

    /// The routes and backups of the router named `root`. Any router is taken to carry any tunnel,
    /// as in `lfa plan` without `--encapsulation`.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownRouter`] or [`Error::TooManyAdjacencies`].
    pub fn plan(&self, root: &str, method: Method) -> Result<Plan<'t>, Error> {
        let root: RouterId = self.topology.model.find_router(root)?;
        Ok(Plan::new(self.topology, self.planner.plan(root, method)?))
    }
}

impl fmt::Debug for Planner<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Planner").finish_non_exhaustive()
    }
}
