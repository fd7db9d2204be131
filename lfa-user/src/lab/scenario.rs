//! Which flow to send and which link to cut. Pure.

use std::collections::BTreeSet;

use anyhow::Result;
use tracing::warn;

use super::Options;
use crate::{
    error::bad_input,
    net::Family,
    plan::{Destination, Hop, Plan, Planner, Primary, Segment},
    topology::{LinkId, RouterId, Topology, sids::Encapsulation},
};

/// What the user named.
#[derive(Clone, Copy, Default)]
pub struct Choice {
    pub from: Option<RouterId>,
    pub to: Option<RouterId>,
    pub cut: Option<LinkId>,
    pub failed_router: Option<RouterId>,
}

/// Which frames a silent failure drops, as the repairing router sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Silence {
    Both,
    Outbound,
    Inbound,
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
    pub silent: Option<Silence>,
    /// The other routers that run `lfa`.
    pub helpers: BTreeSet<RouterId>,
}

/// Every router's primaries for one destination.
type Primaries<'a> = Vec<&'a [Primary]>;

fn primaries_for(plans: &[Plan], destination: Destination) -> Primaries<'_> {
    plans
        .iter()
        .map(|plan| plan.route(destination).map_or(&[][..], |route| &route.primaries))
        .collect()
}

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
fn merit(primaries: &[Primary], primary: &Primary) -> [bool; 4] {
    let is_tunnel: bool = primary.backup.as_ref().is_ok_and(|backup| !backup.segments.is_empty());
    let protects = primary.backup.as_ref().map(|backup| backup.protects).unwrap_or_default();
    [protects.link, is_tunnel, primaries.len() == 1, protects.node]
}

impl Scenario {
    pub fn runs_lfa(&self, router: RouterId) -> bool {
        router == self.repairing || self.helpers.contains(&router)
    }

    pub fn choose(topology: &Topology, options: &Options) -> Result<Self> {
        let (mut choice, family): (Choice, Family) = (options.choice, options.family);
        // A Join goes against the stream.
        if options.multicast.is_some() {
            (choice.from, choice.to) = (choice.to, choice.from);
        }
        if choice.from.is_some() && choice.from == choice.to {
            return Err(bad_input!(
                "--from and --to name the same router; probes need a link to cross"
            ));
        }
        let planner: Planner<'_> = Planner::new(topology);
        let plans: Vec<Plan> = topology
            .router_ids()
            .map(|root| planner.plan(root, options.repair.method))
            .collect::<Result<_, _>>()?;
        let destinations = topology.router_ids().filter(|&to| {
            choice.to.is_none_or(|named| named == to) && choice.failed_router != Some(to)
        });
        let candidates = destinations.filter_map(|to| {
            let primaries: Primaries<'_> =
                primaries_for(&plans, Destination::exit(topology, to, family));
            Self::toward(topology, &primaries, to, choice)
        });
        let (_, mut scenario) = candidates.max_by_key(|(merit, _)| *merit).ok_or_else(|| {
            bad_input!(
                "no shortest path fits --from, --to and what is to fail; `lfa plan` shows the paths"
            )
        })?;
        let toward =
            |router: RouterId| primaries_for(&plans, Destination::exit(topology, router, family));
        if options.multicast.is_some() {
            scenario.turn_to_multicast(topology, choice.cut, toward);
            return Ok(scenario);
        }
        let name: &str = topology.name(scenario.repairing);
        if scenario.primary.hop.link != scenario.cut {
            warn!(
                "the flow does not cross {}, so the cut will not touch it",
                topology.link(scenario.cut).name
            );
        } else if let Err(why) = scenario.primary.backup {
            warn!("{name} has no backup for this flow: {}", why.reason());
        }
        scenario.silent = options.silent;
        if scenario.silent.is_some() {
            if topology.link(scenario.cut).lan || scenario.primary.hop.link != scenario.cut {
                return Err(bad_input!(
                    "--silent needs a point-to-point link that the flow crosses"
                ));
            }
            scenario.helpers.insert(scenario.primary.hop.neighbor);
        }
        if let Some(encapsulation) = options.repair.encapsulation {
            scenario.add_tunnel_routers(encapsulation, toward);
        }
        scenario.helpers.remove(&scenario.repairing);
        Ok(scenario)
    }

    /// Turns the flow round. Any router may be on a tree after the cut, so all run `lfa`.
    fn turn_to_multicast<'p>(
        &mut self,
        topology: &Topology,
        cut: Option<LinkId>,
        toward: impl Fn(RouterId) -> Primaries<'p>,
    ) {
        (self.from, self.to, self.repairing) = (self.to, self.from, self.from);
        self.primary = toward(self.from)[self.to.index()][0].clone();
        self.cut = cut.unwrap_or(self.primary.hop.link);
        self.helpers = topology.router_ids().filter(|&router| router != self.to).collect();
        if let Err(why) = self.primary.backup {
            warn!("{} has no secondary tree: {}", topology.name(self.to), why.reason());
        }
    }

    /// Those that a labelled or encapsulated probe may cross.
    fn add_tunnel_routers<'p>(
        &mut self,
        encapsulation: Encapsulation,
        toward: impl Fn(RouterId) -> Primaries<'p>,
    ) {
        let mut stretches: Vec<(RouterId, RouterId)> = Vec::new();
        let is_ldp: bool = encapsulation == Encapsulation::Ldp;
        stretches.extend(is_ldp.then_some((self.repairing, self.to)));
        if let Some(backup) =
            self.primary.backup.as_ref().ok().filter(|backup| is_ldp || !backup.segments.is_empty())
        {
            let mut at: RouterId = backup.hop.neighbor;
            for &segment in backup.segments.iter() {
                let from: RouterId = std::mem::replace(&mut at, segment.end());
                stretches.push((from, if let Segment::Node(to) = segment { to } else { from }));
            }
            stretches.push((at, if encapsulation == Encapsulation::Srv6 { at } else { self.to }));
        }
        self.helpers.extend(
            stretches
                .into_iter()
                .flat_map(|(from, to)| crossed(&toward(to), from))
                .map(|(router, _)| router),
        );
    }

    fn toward(
        topology: &Topology,
        primaries: &Primaries<'_>,
        to: RouterId,
        choice: Choice,
    ) -> Option<([bool; 4], Self)> {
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
            silent: None,
            helpers: BTreeSet::new(),
        };
        Some((merit(primaries[repairing.index()], primary), scenario))
    }
}
