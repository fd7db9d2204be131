//! One router's plan in the making: routes first, then the tunnels, a primary at a time.

use itertools::Itertools;

use super::{
    Backup, Destination, Distance, Method, Plan, Planner, Primary, Route, Unprotected,
    hazard::Hazard,
    paths::Forest,
    repair::{Adjacency, Convergence, Goal, Outcome, Site},
    scheme::Scheme,
    targets::{Exit, Resolver, Target},
    tunnels::Tunnels,
};
use crate::{
    error::{Error, Result},
    topology::{RouterId, limits::MAX_ADJACENCIES},
};

pub struct Draft<'a> {
    resolver: Resolver<'a>,
    pub(super) root: RouterId,
    pub(super) tunnels: Option<&'a Tunnels<'a>>,
    /// One for each plane that the root is in.
    sites: Vec<Option<Site<'a>>>,
}

/// Primaries that wait for work that is shared by all those on an adjacency.
struct Backlog {
    targets: Vec<Target>,
    /// By plane and adjacency.
    waiting: Vec<Vec<Vec<Place>>>,
}

/// The indices of a route, one of its primaries, and its target.
#[derive(Clone)]
struct Place {
    route: u32,
    primary: u32,
    target: u32,
}

impl Backlog {
    fn new(sites: &[Option<Site<'_>>]) -> Self {
        let lists = |site: &Option<Site<'_>>| {
            vec![Vec::new(); site.as_ref().map_or(0, |site| site.adjacencies.len())]
        };
        Self { targets: Vec::new(), waiting: sites.iter().map(lists).collect() }
    }

    /// A site's adjacencies that have some, each with its targets and their places.
    fn of<'s>(
        &'s self,
        site: &'s Site<'s>,
    ) -> impl Iterator<Item = (&'s Adjacency<'s>, Vec<&'s Target>, &'s [Place])> {
        let lists = site.adjacencies.iter().zip(&self.waiting[site.plane]);
        lists.filter(|(_, places)| !places.is_empty()).map(|(primary, places)| {
            (
                primary,
                places.iter().map(|place| &self.targets[place.target as usize]).collect(),
                &places[..],
            )
        })
    }
}

impl<'a> Draft<'a> {
    pub fn new(
        planner: &'a Planner<'a>,
        forests: &'a [Forest<'a>],
        root: RouterId,
    ) -> Result<Self> {
        let Planner { topology, planes, index, .. } = planner;
        let hops = planes.all.iter().flat_map(|plane| plane.graph.hops(root.into()));
        let count: usize = hops.map(|arc| (arc.link, arc.to)).unique().count();
        if count > MAX_ADJACENCIES {
            let router: String = topology.name(root).to_owned();
            return Err(Error::TooManyAdjacencies { router, count, limit: MAX_ADJACENCIES });
        }
        let site = |plane: usize| {
            planes
                .is_in(root, planes.all[plane].area)
                .then(|| Site::new(planner, forests, plane, root))
        };
        let sites: Vec<Option<Site<'a>>> = (0..planes.all.len()).map(site).collect();
        Ok(Self {
            resolver: Resolver { topology, planes, index, forests },
            root,
            tunnels: planner.tunnels.as_ref(),
            sites,
        })
    }

    /// The area in which a destination is reached, and its exits there.
    pub fn locate(&self, destination: Destination) -> Option<(&Site<'a>, Target)> {
        let target: Target = self.resolver.target(self.root, destination)?;
        Some((self.sites.get(target.plane)?.as_ref()?, target))
    }

    /// The routes. `first` gives each primary an outcome, and says whether it joins the backlog.
    fn routes(
        &self,
        destinations: impl Iterator<Item = Destination>,
        first: impl Fn(&Site<'_>, &Adjacency<'_>, Goal<'_>) -> (Outcome, bool),
    ) -> (Vec<Route>, Backlog) {
        let count: usize = destinations.size_hint().0;
        let mut routes: Vec<Route> = Vec::with_capacity(count);
        let mut backlog: Backlog = Backlog::new(&self.sites);
        for destination in destinations {
            let Some((site, target)) = self.locate(destination) else { continue };
            let Some(goal) = site.goal(&target) else { continue };
            let mut route: Route =
                Route { destination, metric: goal.metric, primaries: Default::default() };
            let mut is_needed: bool = false;
            for index in site.primaries(goal) {
                let (backup, waits): (Outcome, bool) = first(site, &site.adjacencies[index], goal);
                if waits {
                    backlog.waiting[site.plane][index].push(Place {
                        route: routes.len() as u32,
                        primary: route.primaries.len() as u32,
                        target: backlog.targets.len() as u32,
                    });
                    is_needed = true;
                }
                route.primaries.push(Primary { hop: site.adjacencies[index].hop, backup });
            }
            if is_needed {
                backlog.targets.reserve_exact(count.saturating_sub(routes.len()));
                backlog.targets.push(target);
            }
            routes.push(route);
        }
        (routes, backlog)
    }

    pub fn plan(&self, destinations: impl Iterator<Item = Destination>, method: Method) -> Plan {
        let (mut routes, backlog): (Vec<Route>, Backlog) =
            self.routes(destinations, |site, primary, goal| {
                if let Some(hazard) =
                    goal.target.hazard.or(primary.is_virtual().then_some(Hazard::VirtualLinks))
                {
                    return (Err(Unprotected::Hazard(hazard)), false);
                }
                // An alternate on the primary's own port is only for want of any other repair.
                let is_makeshift = |backup: &Backup| primary.siblings.contains(&backup.hop.link);
                if method == Method::TiLfa && site.allows_tunnels() {
                    let alternate = (!primary.siblings.is_empty()).then(|| site.lfa(primary, goal));
                    let makeshift = alternate.and_then(Result::ok).filter(is_makeshift);
                    return (makeshift.ok_or(Unprotected::Disconnected), true);
                }
                let outcome: Outcome = site.lfa(primary, goal);
                let waits: bool = outcome.as_ref().ok().is_none_or(|backup| !backup.protects.link)
                    && method == Method::RemoteLfa
                    && site.allows_tunnels();
                (outcome, waits)
            });
        for site in self.sites.iter().flatten() {
            let mut convergence: Option<Convergence<'_>> = None;
            for (primary, wanted, places) in backlog.of(site) {
                let outcomes: Vec<Outcome> = if method == Method::TiLfa {
                    convergence
                        .get_or_insert_with(|| Convergence::new(site))
                        .repairs(primary, &wanted)
                } else {
                    site.remote_lfas(primary, &wanted, &|_| true)
                };
                for (place, outcome) in places.iter().zip(outcomes) {
                    let backup: &mut Outcome =
                        &mut routes[place.route as usize].primaries[place.primary as usize].backup;
                    *backup = match (outcome, &*backup) {
                        (Err(_), Ok(_) | Err(Unprotected::NoOtherNeighbor)) => continue,
                        (Ok(new), Ok(old))
                            if method == Method::RemoteLfa
                                && new.protects.reach() <= old.protects.reach() =>
                        {
                            continue;
                        }
                        (Err(new), Err(old)) => Err(new.max(*old)),
                        (outcome, _) => outcome,
                    };
                }
            }
        }
        self.fit_to_tunnels(&mut routes, method);
        self.look_beyond_borders(&mut routes);
        let adjacencies = self.sites.iter().flatten().flat_map(|site| &site.adjacencies);
        Plan {
            root: self.root,
            adjacencies: adjacencies.map(|way| way.hop).unique().collect(),
            routes,
        }
    }

    /// The method's plan, with the given backups in place of its own.
    pub fn plan_by(
        &self,
        destinations: impl Iterator<Item = Destination>,
        scheme: Scheme<'_>,
    ) -> Plan {
        let mut plan: Plan = self.plan(destinations, scheme.method);
        let Some(given) = scheme.given.and_then(|given| given.get(&self.root)) else { return plan };
        for Route { destination, metric, primaries } in &mut plan.routes {
            for Primary { hop, backup } in primaries {
                if let Some(new) = given.get(&(*destination, *hop)) {
                    *backup = new.clone().and_then(|new| self.adopt(new, *destination, *metric));
                }
            }
        }
        plan
    }

    /// Fills in what only the planner knows of a given backup.
    fn adopt(&self, mut backup: Backup, destination: Destination, metric: Distance) -> Outcome {
        let (site, target) = self.locate(destination).ok_or(Unprotected::Disconnected)?;
        let mut ways = site.adjacencies.iter().filter(|way| way.hop == backup.hop);
        backup.downstream = ways.any(|way| target.distance(way.tree) < metric);
        backup.is_switched = (self.tunnels)
            .is_none_or(|tunnels| site.is_switched_onward(tunnels, &backup, destination, &target));
        site.carried(backup)
    }

    /// A backup that avoids a border router within the area may meet it in the next.
    fn look_beyond_borders(&self, routes: &mut [Route]) {
        let Resolver { topology, planes, forests, .. } = self.resolver;
        let is_border =
            |router: RouterId| topology.router(router).border || planes.areas_of(router).len() > 1;
        for route in
            routes.iter_mut().take_while(|_| topology.hierarchy.partial || !planes.is_flat())
        {
            for Primary { hop, backup } in
                route.primaries.iter_mut().filter(|primary| is_border(primary.hop.neighbor))
            {
                let (Ok(backup), Some((_, target))) = (backup, self.locate(route.destination))
                else {
                    continue;
                };
                let passes = |exit: &Exit, own: &Exit| {
                    let mut others = forests.iter().enumerate().filter(|&(plane, _)| {
                        plane != target.plane
                            && planes.all[plane].family == planes.all[target.plane].family
                    });
                    let is_on_the_way = |(_, forest): (usize, &Forest<'_>)| {
                        forest.from(exit.router).at(own.router) + own.cost == exit.cost
                    };
                    exit.relays
                        && exit.cost > own.cost
                        && (topology.hierarchy.partial || others.any(is_on_the_way))
                };
                let mut own = target.exits.iter().filter(|exit| exit.router == hop.neighbor);
                let others = target.exits.iter().filter(|exit| exit.router != hop.neighbor);
                backup.protects.node &=
                    !own.any(|own| others.clone().any(|exit| passes(exit, own)));
            }
        }
    }

    /// For each route of a plan and each of its primaries, whether the destination is still
    /// reachable in the area without that link.
    pub fn repairable(&self, destinations: impl Iterator<Item = Destination>) -> Vec<Vec<bool>> {
        let (routes, backlog): (Vec<Route>, Backlog) =
            self.routes(destinations, |_, _, _| (Err(Unprotected::Disconnected), true));
        let mut answers: Vec<Vec<bool>> =
            routes.iter().map(|route| vec![false; route.primaries.len()]).collect();
        for site in self.sites.iter().flatten() {
            let mut convergence: Convergence<'_> = Convergence::over(site, |_| true);
            for (primary, wanted, places) in backlog.of(site) {
                for (place, survives) in places.iter().zip(convergence.survivors(primary, &wanted))
                {
                    answers[place.route as usize][place.primary as usize] = survives;
                }
            }
        }
        answers
    }
}
