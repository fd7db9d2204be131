//! Plans for random OSPF networks of several areas, held against routers that each build their own
//! table as RFC 2328 section 16 says, and pass a packet on by it.

use std::{cell::Cell, cmp::Reverse, collections::BTreeSet};

use fastrand::Rng;
use itertools::Itertools;

use crate::{
    plan::{Backup, Destination, Hop, Method, Planner, Segment},
    topology::{
        AreaId, Areas, Builder, End, External, Igp, Link, Metric, Origin, RouterId, Topology,
    },
};

const FAR: u32 = 1 << 20;
const AREAS: usize = 3;

fn random_network(seed: u64) -> Topology {
    let mut rng = Rng::with_seed(seed);
    let mut builder = Builder::new(Igp::Ospf);
    let mut routers =
        (0..rng.usize(5..10)).map(|at| builder.router(&format!("r{at}")).unwrap()).collect_vec();
    for area in 0..rng.u32(1..=AREAS as u32) {
        rng.shuffle(&mut routers);
        let mut members = routers[..rng.usize(3..6)].to_vec();
        let ring = members.iter().copied().circular_tuple_windows().collect_vec();
        rng.shuffle(&mut members);
        for (a, b) in ring.into_iter().chain([(members[0], members[1])]) {
            let metric = Metric(rng.u32(1..12));
            let ends = vec![End::new(a, metric), End::new(b, metric)];
            builder
                .link(Link { ends, areas: Areas::One(AreaId(area)), ..Link::default() })
                .unwrap();
        }
    }
    builder.hierarchy_mut().rfc1583_compatibility = rng.bool();
    for prefix in 0..4 {
        rng.shuffle(&mut routers);
        let network = format!("10.{prefix}.0.0/16").parse().unwrap();
        for &router in &routers[..rng.usize(1..4)] {
            let (cost, type_2) = (Metric(rng.u32(1..3) * 5), rng.u8(..4) < prefix);
            let external = External {
                asbr: router,
                cost,
                type_2,
                nssa: None,
                p_bit: false,
                forwarding_address: None,
            };
            if prefix == 0 {
                builder.origin(network, Origin::new(router, cost))
            } else {
                builder.external(network, external)
            }
            .unwrap();
        }
    }
    builder.finish()
}

/// One router's route. No next hop means that it delivers.
#[derive(Clone)]
struct Entry {
    inter_area: bool,
    cost: u32,
    area: usize,
    next: Vec<Hop>,
}

/// A router, an area, and the cost that it advertises there.
type Advert = (RouterId, usize, u32);

struct Ospf<'a> {
    topology: &'a Topology,
    /// By area, from and to.
    distances: Vec<Vec<Vec<u32>>>,
}

impl<'a> Ospf<'a> {
    fn new(topology: &'a Topology) -> Self {
        let count = topology.routers.len();
        let mut distances = vec![vec![vec![FAR; count]; count]; AREAS];
        for link in &topology.links {
            let (table, [a, b]) = (
                &mut distances[link.areas.ids()[0].0 as usize],
                [0, 1].map(|end| link.ends[end].router.index()),
            );
            let metric = table[a][b].min(link.ends[0].metric.0);
            (table[a][b], table[b][a], table[a][a], table[b][b]) = (metric, metric, 0, 0);
        }
        for (area, via, a, b) in itertools::iproduct!(0..AREAS, 0..count, 0..count, 0..count) {
            distances[area][a][b] =
                distances[area][a][b].min(distances[area][a][via] + distances[area][via][b]);
        }
        Self { topology, distances }
    }

    fn areas(&self, router: RouterId) -> Vec<usize> {
        (0..AREAS)
            .filter(|&area| self.distances[area][router.index()][router.index()] == 0)
            .collect()
    }

    /// The best route in each area, by some advertisements.
    fn entries(&self, router: RouterId, adverts: &[Advert], inter_area: bool) -> Vec<Entry> {
        let in_area = |area: usize| {
            let cost_at = |at: RouterId| {
                let here = adverts
                    .iter()
                    .filter(|advert| advert.1 == area && !(inter_area && advert.0 == router));
                here.map(|(origin, _, cost)| {
                    self.distances[area][at.index()][origin.index()] + cost
                })
                .min()
                .unwrap_or(FAR)
            };
            if let Some(&(_, _, cost)) =
                adverts.iter().find(|advert| !inter_area && (advert.0, advert.1) == (router, area))
            {
                return Some(Entry { inter_area, cost, area, next: Vec::new() });
            }
            let next = self.topology.link_ids().filter_map(|id| {
                let link = self.topology.link(id);
                let far = link
                    .ends
                    .iter()
                    .find(|end| end.router != router)
                    .filter(|_| link.end(router).is_some())?;
                (link.areas.ids()[0].0 as usize == area
                    && far.metric.0 + cost_at(far.router) == cost_at(router))
                .then_some(Hop { link: id, neighbor: far.router })
            });
            (cost_at(router) < FAR).then(|| Entry {
                inter_area,
                cost: cost_at(router),
                area,
                next: next.collect(),
            })
        };
        self.areas(router).into_iter().filter_map(in_area).collect()
    }

    fn best(entries: Vec<Entry>) -> Option<Entry> {
        entries
            .into_iter()
            .min_by_key(|entry| (!entry.next.is_empty(), entry.cost, Reverse(entry.area)))
    }

    /// Each router's routes to something internal, one for each area that has one.
    fn tables(&self, adverts: &[Advert]) -> Vec<Vec<Entry>> {
        let mut summaries: Vec<Advert> = Vec::new();
        let lookup = |router: RouterId, summaries: &[Advert]| {
            let mut entries = self.entries(router, adverts, false);
            if entries.is_empty() {
                entries = self.entries(router, summaries, true);
                entries.retain(|entry| entry.area == 0 || !self.areas(router).contains(&0));
            }
            entries
        };
        for _ in 0..2 {
            let known = std::mem::take(&mut summaries);
            for border in
                self.topology.router_ids().filter(|&router| self.areas(router).contains(&0))
            {
                let Some(entry) = Self::best(lookup(border, &known)) else { continue };
                let others = self.areas(border).into_iter().filter(|&area| area != entry.area);
                summaries.extend(others.map(|area| (border, area, entry.cost)));
            }
        }
        self.topology.router_ids().map(|router| lookup(router, &summaries)).collect()
    }

    fn table(&self, destination: Destination) -> Vec<Option<Entry>> {
        let home = |router: RouterId, cost: u32| {
            self.areas(router).first().map(|&area| (router, area, cost))
        };
        let prefix = match destination {
            Destination::Prefix(at) => &self.topology.prefixes[at],
            Destination::Router(router) | Destination::RouterV6(router) => {
                return self
                    .tables(home(router, 0).as_slice())
                    .into_iter()
                    .map(Self::best)
                    .collect();
            }
        };
        if prefix.externals.is_empty() {
            let adverts = prefix
                .origins
                .iter()
                .filter_map(|origin| home(origin.router, origin.cost.0))
                .collect_vec();
            return self.tables(&adverts).into_iter().map(Self::best).collect();
        }
        let to_asbrs = prefix.externals.iter().map(|external| {
            (
                external,
                self.tables(
                    &self
                        .areas(external.asbr)
                        .into_iter()
                        .map(|area| (external.asbr, area, 0))
                        .collect_vec(),
                ),
            )
        });
        let to_asbrs = to_asbrs.collect_vec();
        let choose = |router: RouterId| {
            let all = to_asbrs.iter().flat_map(|(external, tables)| {
                tables[router.index()].iter().map(move |entry| (external, entry))
            });
            let best = all.min_set_by_key(|(external, entry)| {
                let second = !self.topology.hierarchy.rfc1583_compatibility
                    && (entry.inter_area || entry.area == 0);
                (
                    external.type_2.then_some(external.cost),
                    second,
                    !entry.next.is_empty(),
                    entry.cost + external.cost.0,
                    Reverse(entry.area),
                )
            });
            let (external, entry) = best.first()?;
            let next = best.iter().flat_map(|(_, entry)| entry.next.clone()).unique().collect();
            Some(Entry { cost: entry.cost + external.cost.0, next, ..(*entry).clone() })
        };
        self.topology.router_ids().map(choose).collect()
    }

    /// The routers that a packet passes, each of which must have a route.
    fn walk(&self, start: RouterId, destination: Destination) -> BTreeSet<RouterId> {
        let table = self.table(destination);
        let (mut passed, mut stack) = (BTreeSet::from([start]), vec![start]);
        while let Some(router) = stack.pop() {
            let next = table[router.index()].iter().flat_map(|entry| &entry.next);
            stack.extend(next.map(|hop| hop.neighbor).filter(|&neighbor| passed.insert(neighbor)));
        }
        passed
    }

    fn passed_by(&self, backup: &Backup, destination: Destination) -> BTreeSet<RouterId> {
        let (mut passed, mut at) = (BTreeSet::new(), backup.hop.neighbor);
        for &segment in backup.segments.iter() {
            if let Segment::Node(end) = segment {
                passed.extend(self.walk(at, Destination::Router(end)));
            }
            at = segment.end();
        }
        passed.into_iter().chain(self.walk(at, destination)).collect()
    }
}

#[test]
fn primaries_are_the_routers_own_and_no_backup_returns_through_any_area() {
    let (protected, refused) = (Cell::new(0), Cell::new(0));
    proptest::proptest!(proptest::test_runner::Config::with_cases(600), |(seed: u64)| {
        let topology = random_network(seed);
        let (ospf, root) = (Ospf::new(&topology), RouterId(0));
        for method in Method::ALL {
            for route in Planner::new(&topology).plan(root, method).unwrap().routes {
                let place = format!("seed {seed}, {method:?}, {route:?}");
                let entry = ospf.table(route.destination)[root.index()].clone().expect(&place);
                assert_eq!(
                    (route.metric.0, route.primaries.len()),
                    (entry.cost.into(), entry.next.len()),
                    "{place}"
                );
                for primary in &route.primaries {
                    assert!(entry.next.contains(&primary.hop), "{place}");
                    let Ok(backup) = &primary.backup else {
                        refused.update(|count| count + 1);
                        continue;
                    };
                    assert!(!ospf.passed_by(backup, route.destination).contains(&root), "{place}");
                    protected.update(|count| count + 1);
                }
            }
        }
    });
    let (protected, refused) = (protected.get(), refused.get());
    assert!(protected > 2 * refused, "{protected} protected, {refused} not");
}
