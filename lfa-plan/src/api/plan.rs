//! One router's plan, and the ways to read it.

use std::fmt;

use ipnet::IpNet;

use super::{
    route::Route,
    topology::{Router, Topology},
};
use crate::{
    error::Error,
    net,
    plan::{self as model, report::PlanReport},
};

/// One router's routes, with a backup for each primary next hop that can have one.
#[derive(Clone)]
pub struct Plan<'t> {
    topology: &'t Topology,
    model: model::Plan,
}

impl<'t> Plan<'t> {
    pub(super) fn new(topology: &'t Topology, model: model::Plan) -> Self {
        Self { topology, model }
    }

    /// The router that it is for.
    pub fn root(&self) -> Router<'t> {
        Router::new(self.topology, self.model.root)
    }

    /// A route to every router and prefix that the root reaches, except its own.
    pub fn routes(&self) -> impl ExactSizeIterator<Item = Route<'t>> {
        self.model.routes.iter().map(|route| Route::new(self.topology, route))
    }

    /// The route to the router of that name, or else to exactly that prefix, as in `192.0.2.0/24`.
    /// This searches the plan: to read many routes, use [`routes`](Self::routes).
    ///
    /// # Errors
    ///
    /// [`Error::UnknownRouter`] if it is neither a router nor a prefix. [`Error::NoRoute`] if it
    /// is the root's own, or out of the root's reach.
    pub fn route(&self, destination: &str) -> Result<Route<'t>, Error> {
        let wanted: Option<model::Destination> = match self.topology.model.find_router(destination)
        {
            Ok(router) => Some(model::Destination::Router(router)),
            Err(unknown) => {
                let network: IpNet = net::parse_prefix(destination).map_err(|_| unknown)?;
                let mut prefixes = self.topology.model.prefixes.iter();
                prefixes
                    .position(|prefix| prefix.network == network)
                    .map(model::Destination::Prefix)
            }
        };
        match wanted.and_then(|wanted| self.model.route(wanted)) {
            Some(route) => Ok(Route::new(self.topology, route)),
            None => Err(Error::NoRoute {
                root: self.root().name().to_owned(),
                destination: destination.to_owned(),
            }),
        }
    }

    /// The JSON document that `lfa plan --json` prints, on one line.
    ///
    /// ```
    /// use lfa_plan::{Igp, Method, Planner, TopologyBuilder};
    ///
    /// let topology = TopologyBuilder::new(Igp::Isis).link("A", "B", 10)?.build()?;
    /// let json = Planner::new(&topology).plan("A", Method::Lfa)?.to_json();
    /// assert!(json.starts_with(r#"{"root":"A","routes":[{"destination":"B","metric":10,"#));
    /// # Ok::<(), lfa_plan::Error>(())
    /// ```
    pub fn to_json(&self) -> String {
        serde_json::to_string(&PlanReport::new(&self.topology.model, &self.model))
            .expect("a report has only strings, numbers and lists")
    }
}

impl fmt::Debug for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routes: Vec<Route<'_>> = self.routes().collect();
        f.debug_struct("Plan").field("root", &self.root()).field("routes", &routes).finish()
    }
}
