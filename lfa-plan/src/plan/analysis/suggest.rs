//! Single changes that raise plain LFA coverage. Candidates are guessed, as many as a budget of
//! work allows, and each is judged by planning the changed network again.

use std::cmp::Reverse;

use itertools::Itertools;

use crate::{
    error::Result,
    net::Family,
    plan::{Destination, Distance, Method, Plan, Planner, Progress, paths::Forest},
    topology::{AreaId, Areas, End, Link, LinkId, Metric, RouterId, Topology},
};

/// In routers times the size of the graph, which is a few seconds' work.
const BUDGET: usize = 60_000_000;
/// A new link is looked for among this many of the routers nearest to each of the worst.
const WORST: usize = 32;
const NEAREST: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Change {
    /// In both directions.
    Metric(LinkId, Metric),
    NewLink([RouterId; 2], Metric, AreaId),
}

impl Change {
    fn applied_to(self, topology: &Topology) -> Topology {
        let mut changed: Topology = topology.clone();
        match self {
            Self::Metric(link, metric) => {
                changed.links[link.index()].ends.iter_mut().for_each(|end| end.metric = metric)
            }
            Self::NewLink(ends, metric, area) => changed.links.push(Link {
                ends: ends.map(|router| End::new(router, metric)).into(),
                areas: Areas::One(area),
                ..Link::default()
            }),
        }
        changed
    }
}

/// Plain LFA's coverage after a change. Equal-cost paths come and go, and the total with them.
#[derive(Clone, Copy, Debug)]
pub struct Suggestion {
    pub change: Change,
    pub protected: usize,
    pub total: usize,
}

/// One router's primaries: how many, and the destinations of those with no backup.
struct Gaps {
    total: usize,
    open: Vec<RouterId>,
}

fn gaps(topology: &Topology) -> Result<Vec<Gaps>> {
    Planner::new(topology).every_plan(Method::Lfa, &|| {}, |plan: Plan| {
        let mut gaps: Gaps = Gaps { total: 0, open: Vec::new() };
        for route in &plan.routes {
            gaps.total += route.primaries.len();
            if let Destination::Router(router) = route.destination {
                gaps.open.extend(
                    route
                        .primaries
                        .iter()
                        .filter(|primary| primary.backup.is_err())
                        .map(|_| router),
                );
            }
        }
        gaps
    })
}

/// Protected and total.
fn count(gaps: &[Gaps]) -> (usize, usize) {
    let total: usize = gaps.iter().map(|gaps| gaps.total).sum();
    (total - gaps.iter().map(|gaps| gaps.open.len()).sum::<usize>(), total)
}

pub struct Adviser {
    topology: Topology,
    before: (usize, usize),
    pub candidates: Vec<Change>,
    wanted: usize,
}

impl Adviser {
    pub fn new(topology: &Topology, wanted: usize) -> Result<Self> {
        let mut topology: Topology = topology.clone();
        (topology.prefixes, topology.routes) = (Vec::new(), Vec::new());
        let gaps: Vec<Gaps> = gaps(&topology)?;
        let (routers, links): (usize, usize) = (topology.routers.len(), topology.links.len());
        let trials: usize = (BUDGET / (routers * (routers + 2 * links))).min(2000).max(wanted);
        let mut candidates: Vec<Change> = new_links(&topology, &gaps);
        candidates.truncate((trials / 4).max(wanted));
        candidates.extend(metric_changes(&topology, &gaps).take(trials - candidates.len()));
        Ok(Self { before: count(&gaps), topology, candidates, wanted })
    }

    /// The best, at most one for a link. Makes a step of progress for each candidate.
    pub fn verify(&self, progress: Progress<'_>) -> Vec<Suggestion> {
        let share = |(protected, total): (usize, usize)| -> f64 { protected as f64 / total as f64 };
        // A new link may take a router past its limit, and is then no candidate.
        let tried = self.candidates.iter().inspect(|_| progress()).filter_map(|&change| {
            let (protected, total) = count(&gaps(&change.applied_to(&self.topology)).ok()?);
            let is_better: bool = share((protected, total)) > share(self.before)
                && total - protected < self.before.1 - self.before.0;
            is_better.then_some(Suggestion { change, protected, total })
        });
        tried
            .sorted_by(|a, b| {
                share((b.protected, b.total)).total_cmp(&share((a.protected, a.total)))
            })
            .unique_by(|suggestion| match suggestion.change {
                Change::Metric(link, _) => Ok(link),
                Change::NewLink(ends, ..) => Err(ends),
            })
            .take(self.wanted)
            .collect()
    }
}

/// Links that cost just too much to attract traffic, so that they serve as backups alone. The
/// most promising come first.
fn new_links(topology: &Topology, gaps: &[Gaps]) -> Vec<Change> {
    let planner: Planner<'_> = Planner::new(topology);
    let worst = (topology.router_ids().filter(|router| !gaps[router.index()].open.is_empty()))
        .sorted_by_key(|router| Reverse(gaps[router.index()].open.len()));
    let mut found: Vec<(Reverse<usize>, Distance, Change)> = Vec::new();
    for router in worst.take(WORST) {
        let area: AreaId = planner.planes.areas_of(router)[0];
        let forest: Forest<'_> =
            Forest::new(&planner.planes.all[planner.planes.id(area, Family::V4)].graph);
        let distance = |from: RouterId, to: RouterId| -> Distance { forest.from(from).at(to) };
        let gain = |root: RouterId, other: RouterId| -> usize {
            let is_loop_free =
                |&&to: &&RouterId| distance(other, to) < distance(other, root) + distance(root, to);
            gaps[root.index()].open.iter().filter(is_loop_free).count()
        };
        let others = topology.router_ids().filter(|&other| other != router);
        for other in others.k_smallest_by_key(NEAREST, |&other| distance(router, other)) {
            let cost: Distance = distance(router, other).max(distance(other, router)) + Distance(1);
            if cost < topology.igp.max_metric().into() {
                let change: Change = Change::NewLink(
                    [router.min(other), router.max(other)],
                    Metric(cost.0 as u32),
                    area,
                );
                found.push((Reverse(gain(router, other) + gain(other, router)), cost, change));
            }
        }
    }
    found.sort_by_key(|&(gain, cost, _)| (gain, cost));
    found.into_iter().map(|(.., change)| change).unique().collect()
}

/// Other metrics for the links at the worst routers.
fn metric_changes(topology: &Topology, gaps: &[Gaps]) -> impl Iterator<Item = Change> {
    let open = |link: &LinkId| -> usize {
        topology.link(*link).ends.iter().map(|end| gaps[end.router.index()].open.len()).sum()
    };
    let links =
        topology.link_ids().filter(|link| open(link) > 0).sorted_by_key(|link| Reverse(open(link)));
    links.flat_map(|link| {
        let (now, max): (u32, u32) =
            (topology.link(link).ends[0].metric.0, topology.igp.max_metric().0);
        // A link that is costed out is so on purpose.
        let is_new = move |&value: &u32| now < max && value != now && (1..max).contains(&value);
        let values =
            [now - 1, now + 1, now / 2, now * 2, now / 4, now * 4].into_iter().filter(is_new);
        values.unique().map(move |value| Change::Metric(link, Metric(value)))
    })
}
