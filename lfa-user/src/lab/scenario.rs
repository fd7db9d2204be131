//! Which flow to send and which link to cut. Pure.

use anyhow::Result;
use tracing::warn;

use crate::{
    error::bad_input,
    net::Family,
    plan::{Destination, Hop, Method, Plan, Planner, Primary},
    topology::{LinkId, RouterId, Topology},
};

/// What the user named.
#[derive(Clone, Copy, Default)]
pub struct Choice {
    pub from: Option<RouterId>,
    pub to: Option<RouterId>,
    pub cut: Option<LinkId>,
    pub failed_router: Option<RouterId>,
}

#[derive(Debug)]
pub struct Scenario {
    pub from: RouterId,
    pub to: RouterId,
    pub cut: LinkId,
    /// The router beyond the cut, if all of it fails.
    pub failed_router: Option<RouterId>,
    /// The router before the cut, or `from` if the flow does not cross it.
    pub repairing: RouterId,
    /// Its way to `to`.
    pub primary: Primary,
    /// Each router's next hop for `to`. Among equal ones, that which leads to the cut.
    pub next_hops: Vec<Option<Hop>>,
}

/// Every router's primaries for one destination.
type Primaries<'a> = Vec<&'a [Primary]>;

/// The routers that traffic from `from` can cross, nearest first, each with the hop that led to it.
fn crossed(primaries: &Primaries<'_>, from: RouterId) -> Vec<(RouterId, Option<(RouterId, Hop)>)> {
    let mut found: Vec<(RouterId, Option<(RouterId, Hop)>)> = vec![(from, None)];
    let mut next: usize = 0;
    while let Some(&(router, _)) = found.get(next) {
        for primary in primaries[router.index()] {
            if found.iter().all(|(other, _)| *other != primary.hop.neighbor) {
                found.push((primary.hop.neighbor, Some((router, primary.hop))));
            }
        }
        next += 1;
    }
    found
}

/// How well a primary shows a failover: first of all, it has a backup that avoids the link.
fn merit(primaries: &[Primary], primary: &Primary) -> (bool, bool, bool) {
    let protects = primary.backup.as_ref().map(|backup| backup.protects).unwrap_or_default();
    (protects.link, primaries.len() == 1, protects.node)
}

impl Scenario {
    pub fn choose(topology: &Topology, choice: Choice, family: Family) -> Result<Self> {
        if choice.from.is_some() && choice.from == choice.to {
            return Err(bad_input!(
                "--from and --to name the same router; probes need a link to cross"
            ));
        }
        let planner: Planner<'_> = Planner::new(topology);
        let plans: Vec<Plan> = topology
            .router_ids()
            .map(|root| planner.plan(root, Method::Lfa))
            .collect::<Result<_>>()?;
        let destinations = topology.router_ids().filter(|&to| {
            choice.to.is_none_or(|named| named == to) && choice.failed_router != Some(to)
        });
        let candidates = destinations.filter_map(|to| {
            let destination: Destination = Destination::exit(topology, to, family);
            let primaries: Primaries<'_> = (plans.iter())
                .map(|plan| plan.route(destination).map_or(&[][..], |route| &route.primaries))
                .collect();
            Self::toward(topology, &primaries, to, choice)
        });
        let (_, scenario) = candidates.max_by_key(|(merit, _)| *merit).ok_or_else(|| {
            bad_input!(
                "no shortest path fits --from, --to and what is to fail; `lfa plan` shows the paths"
            )
        })?;
        let name: &str = topology.name(scenario.repairing);
        if scenario.primary.hop.link != scenario.cut {
            warn!(
                "the flow does not cross {}, so the cut will not touch it",
                topology.link(scenario.cut).name
            );
        } else if let Err(why) = scenario.primary.backup {
            warn!("{name} has no backup for this flow: {}", why.reason());
        }
        Ok(scenario)
    }

    fn toward(
        topology: &Topology,
        primaries: &Primaries<'_>,
        to: RouterId,
        choice: Choice,
    ) -> Option<((bool, bool, bool), Self)> {
        let routers: Vec<(RouterId, Option<(RouterId, Hop)>)> = match choice.from {
            Some(from) => crossed(primaries, from),
            None => topology.router_ids().map(|router| (router, None)).collect(),
        };
        let on_path = (routers.iter().rev())
            .flat_map(|&(router, _)| {
                primaries[router.index()].iter().rev().map(move |primary| (router, primary))
            })
            .filter(|(_, primary)| choice.cut.is_none_or(|cut| cut == primary.hop.link))
            .filter(|(_, primary)| {
                choice.failed_router.is_none_or(|router| router == primary.hop.neighbor)
            })
            .max_by_key(|(router, primary)| merit(primaries[router.index()], primary));
        let named_flow = || {
            choice
                .to
                .and(choice.from)
                .filter(|_| choice.failed_router.is_none())
                .and_then(|from| Some((from, primaries[from.index()].first()?)))
        };
        let (repairing, primary): (RouterId, &Primary) = on_path.or_else(named_flow)?;

        let mut next_hops: Vec<Option<Hop>> =
            primaries.iter().map(|all| all.first().map(|primary| primary.hop)).collect();
        let mut reached: RouterId = repairing;
        while let Some((before, hop)) = routers.iter().find(|(router, _)| *router == reached)?.1 {
            (next_hops[before.index()], reached) = (Some(hop), before);
        }
        let scenario: Self = Self {
            from: choice.from.unwrap_or(repairing),
            to,
            cut: choice.cut.unwrap_or(primary.hop.link),
            failed_router: choice.failed_router,
            repairing,
            primary: primary.clone(),
            next_hops,
        };
        Some((merit(primaries[repairing.index()], primary), scenario))
    }
}
