//! Which flow to send and which link to cut. Pure.

use std::{collections::BTreeSet, time::Duration};

use anyhow::Result;
use tracing::warn;

use super::{Options, TreeKind};
use crate::{
    error::bad_input,
    net::Family,
    plan::{
        Backup, Destination, Hop, Plan, Planner, Primary, Provenance, Segment,
        walk::{Path, Repairers, Tables, Walker, Way},
    },
    topology::{Element, Failure, LinkId, RouterId, Topology, sids::Encapsulation},
};

/// What the user named.
#[derive(Clone, Default)]
pub struct Choice {
    pub from: Option<RouterId>,
    pub to: Option<RouterId>,
    /// What fails at the start.
    pub failure: Failure,
}

/// What a router's `lfa` is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It makes the repair that is timed.
    Repairing,
    /// It repairs too, as every router does.
    Peer,
    /// It only handles a tunnel, a tree or a BFD session.
    Helper,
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
    /// The first link to fail.
    pub cut: LinkId,
    /// All that fails with it.
    pub failure: Failure,
    /// All that is down from each time on, unless there is only that one failure.
    pub steps: Vec<(Duration, Failure)>,
    /// Every router has `lfa`'s routes and backups, since more than one may have to repair.
    pub is_everywhere: bool,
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

type Merit = (Option<Provenance>, [bool; 4]);

/// How well a primary shows a failover: first of all, its backup is a given one, or avoids the link.
fn merit(primaries: &[Primary], primary: &Primary) -> Merit {
    let backup: Option<&Backup> = primary.backup.as_ref().ok();
    let is_tunnel: bool = backup.is_some_and(|backup| !backup.segments.is_empty());
    let protects = backup.map(|backup| backup.protects).unwrap_or_default();
    let given = backup.map(|backup| backup.provenance).filter(|&it| it != Provenance::Planned);
    (given, [protects.link, is_tunnel, primaries.len() == 1, protects.node])
}

impl Scenario {
    pub fn runs_lfa(&self, router: RouterId) -> bool {
        router == self.repairing || self.helpers.contains(&router)
    }

    pub fn role(&self, router: RouterId) -> Role {
        match router == self.repairing {
            true => Role::Repairing,
            false if self.is_everywhere => Role::Peer,
            false => Role::Helper,
        }
    }

    pub fn choose(topology: &Topology, options: &Options) -> Result<Self> {
        let (mut choice, family): (Choice, Family) = (options.choice.clone(), options.family);
        let is_timed: bool = choice.failure.0.is_empty() && options.schedule.first().is_some();
        choice.failure.0.extend(options.schedule.first().filter(|_| is_timed));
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
            .map(|root| planner.plan_by(root, options.scheme()))
            .collect::<Result<_, _>>()?;
        let destinations = topology.router_ids().filter(|&to| {
            choice.to.is_none_or(|named| named == to) && !choice.failure.has_router(to)
        });
        let candidates = destinations.filter_map(|to| {
            let primaries: Primaries<'_> =
                primaries_for(&plans, Destination::exit(topology, to, family));
            Self::toward(topology, &primaries, to, &choice)
        });
        let (_, mut scenario) = candidates.max_by_key(|(merit, _)| *merit).ok_or_else(|| {
            bad_input!(
                "no shortest path fits --from, --to and what is to fail; `lfa plan` shows the paths"
            )
        })?;
        let toward =
            |router: RouterId| primaries_for(&plans, Destination::exit(topology, router, family));
        if let Some(lab) = options.multicast {
            let root: RouterId = lab.rp.filter(|_| lab.stays_shared()).unwrap_or(scenario.to);
            let primaries: Primaries<'_> = toward(root);
            scenario.turn_to_multicast(topology, &choice.failure, &primaries)?;
            if lab.kind == TreeKind::Bidir {
                scenario.check_descent(topology, &primaries)?;
            }
            return Ok(scenario);
        }
        if !options.schedule.is_plain() {
            let start: Failure =
                if is_timed { Failure::default() } else { scenario.failure.clone() };
            scenario.steps = options.schedule.steps(&start, topology)?;
        }
        scenario.is_everywhere = options.igp.is_none() && options.is_compound();
        if scenario.is_everywhere {
            scenario.helpers.extend(topology.router_ids());
        } else if topology.link(scenario.cut).lan
            && scenario.failure == Element::Link(scenario.cut).into()
        {
            scenario.cut_one_side(topology);
        }
        scenario.steer_into_fault(
            &planner,
            Destination::exit(topology, scenario.to, family),
            options,
        )?;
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

    /// Only the repairing router loses the link, or else the link's first router.
    fn cut_one_side(&mut self, topology: &Topology) {
        let link = topology.link(self.cut);
        self.failure =
            Element::Port(self.cut, link.end(self.repairing).unwrap_or(&link.ends[0]).router)
                .into();
    }

    /// Where an unsafe backup goes wrong on some equal-cost branches, the static routes take one of those.
    fn steer_into_fault(
        &mut self,
        planner: &Planner<'_>,
        to: Destination,
        options: &Options,
    ) -> Result<()> {
        let backup = self.primary.backup.as_ref().ok();
        let Some(backup) =
            backup.filter(|it| it.provenance == Provenance::Unsafe && it.segments.is_empty())
        else {
            return Ok(());
        };
        let tables: Tables<'_> = planner.tables(vec![to], options.scheme(), &|| {})?;
        let way: Way =
            Way { primary: self.primary.hop, backup: Some((backup.hop, Default::default())) };
        let mut walker: Walker<'_> =
            Walker::new(&tables, &self.failure, Repairers::Only(self.repairing));
        let Path { hops, .. } = walker.path(self.repairing, to, Some(&way));
        let mut upstream: Vec<RouterId> = vec![self.from];
        while let Some(hop) = upstream
            .last()
            .filter(|&&at| at != self.repairing)
            .and_then(|at| self.next_hops[at.index()])
        {
            upstream.push(hop.neighbor);
        }
        for [before, next] in
            hops.array_windows().filter(|[before, _]| !upstream.contains(&before.neighbor))
        {
            self.next_hops[before.neighbor.index()] = Some(*next);
        }
        Ok(())
    }

    /// Turns the flow round. Any router may be on a tree after the cut, so all run `lfa`. `primaries`
    /// lead to the root of the receiver's tree.
    fn turn_to_multicast(
        &mut self,
        topology: &Topology,
        named: &Failure,
        primaries: &Primaries<'_>,
    ) -> Result<()> {
        (self.from, self.to, self.repairing) = (self.to, self.from, self.from);
        self.primary = primaries[self.to.index()].first().cloned().ok_or_else(|| {
            bad_input!(
                "{} has no way to the RP that a cut could take; name another --rp",
                topology.name(self.to)
            )
        })?;
        self.cut = named.links(topology).next().unwrap_or(self.primary.hop.link);
        self.cut_one_side(topology);
        self.helpers = topology.router_ids().filter(|&router| router != self.to).collect();
        if let Err(why) = self.primary.backup {
            warn!("{} has no secondary tree: {}", topology.name(self.to), why.reason());
        }
        Ok(())
    }

    /// A bidirectional tree's secondary carries only what comes from the RP's side. `primaries` lead
    /// to the RP.
    fn check_descent(&self, topology: &Topology, primaries: &Primaries<'_>) -> Result<()> {
        let next = |at: &RouterId| Some(primaries[at.index()].first()?.hop.neighbor);
        if std::iter::successors(Some(self.from), next).any(|router| router == self.to) {
            return Err(bad_input!(
                "{} gets the stream of {} on its way to the RP, which no secondary protects; name another --rp",
                topology.name(self.to),
                topology.name(self.from)
            ));
        }
        Ok(())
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
        choice: &Choice,
    ) -> Option<(Merit, Self)> {
        let routers: Vec<(RouterId, Option<(RouterId, Hop)>)> = match choice.from {
            Some(from) => crossed(primaries, from),
            None => topology.router_ids().map(|router| (router, None)).collect(),
        };
        let failure: &Failure = &choice.failure;
        let on_path = (routers.iter().rev())
            .flat_map(|&(router, _)| {
                primaries[router.index()].iter().rev().map(move |primary| (router, primary))
            })
            .filter(|(router, _)| !failure.has_router(*router))
            .filter(|(router, Primary { hop, .. })| {
                failure.0.is_empty() || failure.parts(topology, hop.link, [*router, hop.neighbor])
            })
            .max_by_key(|(router, primary)| merit(primaries[router.index()], primary));
        let named_flow = || {
            choice
                .to
                .and(choice.from)
                .filter(|_| failure.0.iter().all(|it| !matches!(it, Element::Router(_))))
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
            cut: failure
                .links(topology)
                .next()
                .filter(|_| on_path.is_none())
                .unwrap_or(primary.hop.link),
            failure: if failure.0.is_empty() {
                Element::Link(primary.hop.link).into()
            } else {
                failure.clone()
            },
            steps: Vec::new(),
            is_everywhere: false,
            repairing,
            primary: primary.clone(),
            next_hops,
            silent: None,
            helpers: BTreeSet::new(),
        };
        Some((merit(primaries[repairing.index()], primary), scenario))
    }
}
