//! A scheme of one's own: each primary is backed up by the neighbour that is nearest to the
//! destination, if that is nearer than the root. It prints a plan for each router, for `--plan`:
//! `cargo run -p lfa-plan --example scheme FILE > plan.json`.

use std::{collections::HashMap, env, error::Error};

use lfa_plan::{Destination, Distance, Link, Method, Plan, Planner, Route, Router, Topology};
use serde_json::{Value, json};

type Distances<'t> = HashMap<(Router<'t>, Destination<'t>), Distance>;

fn hop(link: Link<'_>, neighbor: Router<'_>) -> Value {
    json!({ "link": link.name(), "neighbor": neighbor.name() })
}

fn backed_up<'t>(root: Router<'t>, route: &Route<'t>, distances: &Distances<'t>) -> Value {
    // Only a destination's own router has no route to it.
    let distance =
        |from: Router<'t>| distances.get(&(from, route.destination)).map_or(0, |it| it.0);
    let primaries = route.primaries.iter().map(|primary| {
        let others = root.adjacencies().filter(|way| way.link != primary.hop.link);
        let nearest = others.min_by_key(|way| distance(way.neighbor));
        let downstream = nearest.filter(|way| distance(way.neighbor) < route.metric.0);
        let mut value: Value = hop(primary.hop.link, primary.hop.neighbor);
        value["backup"] = downstream.map(|way| hop(way.link, way.neighbor)).into();
        value
    });
    json!({ "destination": route.destination.to_string(), "primaries": primaries.collect::<Value>() })
}

/// Each router's, on a line of its own.
pub fn plans(topology: &Topology) -> Result<String, lfa_plan::Error> {
    let planner: Planner<'_> = Planner::new(topology);
    let plans = topology.routers().map(|router| planner.plan(router.name(), Method::Lfa));
    let plans: Vec<Plan<'_>> = plans.collect::<Result<_, _>>()?;
    let mut distances: Distances<'_> = HashMap::new();
    for plan in &plans {
        distances
            .extend(plan.routes().map(|route| ((plan.root(), route.destination), route.metric)));
    }
    let line = |plan: &Plan<'_>| {
        let routes: Value =
            plan.routes().map(|route| backed_up(plan.root(), &route, &distances)).collect();
        json!({ "root": plan.root().name(), "routes": routes }).to_string() + "\n"
    };
    Ok(plans.iter().map(line).collect())
}

fn main() -> Result<(), Box<dyn Error>> {
    let file: String = env::args().nth(1).ok_or("give a topology file")?;
    print!("{}", plans(&Topology::load(file)?)?);
    Ok(())
}
