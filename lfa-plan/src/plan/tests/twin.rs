//! Plans for random networks of one area, held against a twin that knows no inequality. It walks
//! a packet along every equal-cost branch and looks at what it crossed.

use std::collections::BTreeSet;

use fastrand::Rng;
use itertools::Itertools;
use proptest::prelude::*;

use crate::{
    plan::{Backup, Destination, Hop, Method, Planner, Protection, Segment},
    topology::{Builder, End, Igp, Link, LinkId, Metric, Origin, RouterId, Topology},
};

const FAR: u64 = 1 << 50;

/// Small metrics, so that there are many ties.
pub fn random_network(seed: u64) -> Topology {
    let mut rng = Rng::with_seed(seed);
    let mut builder = Builder::new(Igp::Isis);
    let mut routers =
        (0..rng.usize(3..10)).map(|at| builder.router(&format!("r{at}")).unwrap()).collect_vec();
    let (top, symmetric) = (rng.choice([2, 4, 30]).unwrap(), rng.bool());
    for _ in 0..rng.usize(routers.len()..2 * routers.len()) {
        rng.shuffle(&mut routers);
        let (lan, both) = (rng.u8(..6) == 0, rng.u32(1..=top));
        let members = routers.iter().take(if lan { rng.usize(2..5) } else { 2 });
        let mut ends: Vec<_> = members
            .map(|&router| {
                End::new(router, Metric(if symmetric { both } else { rng.u32(1..=top) }))
            })
            .collect();
        ends.iter_mut().for_each(|end| end.excluded = rng.u8(..20) == 0);
        let srlgs = (1..3).filter(|_| rng.u8(..4) == 0).collect();
        builder.link(Link { lan, ends, srlgs, ..Link::default() }).unwrap();
    }
    for &router in &routers {
        builder.router_mut(router).overload = rng.u8(..12) == 0;
    }
    for prefix in 0..3 {
        rng.shuffle(&mut routers);
        for &router in &routers[..rng.usize(1..4)] {
            let origin = Origin::new(router, Metric(rng.u32(..3 * top)));
            builder.origin(format!("10.{prefix}.0.0/16").parse().unwrap(), origin).unwrap();
        }
    }
    let mut topology = builder.finish();
    let names = topology.links.iter().map(|link| link.name.clone()).collect_vec();
    for end in topology.links.iter_mut().flat_map(|link| &mut link.ends) {
        end.excluded_backups = names.iter().filter(|_| rng.u8(..15) == 0).cloned().collect();
    }
    topology.policy.srlg_protection = rng.bool();
    topology
}

#[derive(Clone, Default)]
struct Crossed {
    routers: BTreeSet<RouterId>,
    links: BTreeSet<LinkId>,
}

impl Crossed {
    fn meets(&self, other: &Self) -> bool {
        !self.routers.is_disjoint(&other.routers) || !self.links.is_disjoint(&other.links)
    }

    fn and(mut self, other: Self) -> Self {
        self.routers.extend(other.routers);
        self.links.extend(other.links);
        self
    }

    fn hop(hop: Hop) -> Self {
        Self { routers: [hop.neighbor].into(), links: [hop.link].into() }
    }
}

type Rank = (bool, bool, bool, bool);

fn rank(protects: Protection) -> Rank {
    (protects.link, protects.port, protects.node, protects.srlg)
}

type Origins = Vec<(RouterId, u64)>;

struct Twin<'a> {
    topology: &'a Topology,
    root: RouterId,
    origins: Origins,
    primary: Hop,
}

fn hops(topology: &Topology, router: RouterId) -> Vec<(Hop, u64)> {
    let over = |link: LinkId| {
        let (near, ends) = (topology.link(link).end(router), &topology.link(link).ends);
        let others = ends.iter().filter(move |far| far.router != router);
        others.filter_map(move |far| {
            Some((Hop { link, neighbor: far.router }, near?.metric.0.into()))
        })
    };
    topology.link_ids().flat_map(over).collect()
}

/// What each router's transit traffic costs, by Bellman and Ford, without what is down.
fn costs(topology: &Topology, origins: &Origins, down: &Crossed) -> Vec<u64> {
    let mut costs = vec![FAR; topology.routers.len()];
    for &(router, cost) in origins.iter().filter(|(router, _)| !down.routers.contains(router)) {
        costs[router.index()] = cost;
    }
    let carries =
        |router: &RouterId| !topology.router(*router).overload && !down.routers.contains(router);
    let arcs = topology
        .router_ids()
        .filter(carries)
        .flat_map(|from| hops(topology, from).into_iter().map(move |hop| (from, hop)));
    let arcs = arcs.filter(|(_, (hop, _))| !down.links.contains(&hop.link)).collect_vec();
    for _ in topology.router_ids() {
        for (from, (hop, metric)) in &arcs {
            costs[from.index()] = costs[from.index()].min(metric + costs[hop.neighbor.index()]);
        }
    }
    costs
}

impl Twin<'_> {
    /// What a packet crosses from a router on, and what it costs. None if it is dropped.
    fn walk(&self, start: RouterId, origins: &Origins) -> Option<(Crossed, u64)> {
        if let Some(&(_, cost)) = origins.iter().find(|(router, _)| *router == start) {
            return Some((Crossed::default(), cost));
        }
        let costs = costs(self.topology, origins, &Crossed::default());
        let (mut crossed, mut stack) = (Crossed::default(), vec![start]);
        while let Some(router) = stack.pop() {
            for (hop, metric) in hops(self.topology, router)
                .into_iter()
                .filter(|_| !self.topology.router(router).overload)
            {
                if metric + costs[hop.neighbor.index()] == costs[router.index()] {
                    crossed.links.insert(hop.link);
                    stack.extend(crossed.routers.insert(hop.neighbor).then_some(hop.neighbor));
                }
            }
        }
        (costs[start.index()] < FAR).then_some((crossed, costs[start.index()]))
    }

    fn step(&self, at: RouterId, segment: Segment) -> Option<(Crossed, u64)> {
        if self.topology.router(at).overload {
            return None;
        }
        match segment {
            Segment::Node(to) => self.walk(at, &vec![(to, 0)]),
            Segment::Adjacency { link, from, to } => {
                let mut own = hops(self.topology, at).into_iter().filter(|_| from == at);
                own.find(|(hop, _)| *hop == Hop { link, neighbor: to })
                    .map(|(hop, metric)| (Crossed::hop(hop), metric))
            }
        }
    }

    /// What a whole repair avoids and costs. None if it comes back to the root or is dropped.
    fn outcome(&self, hop: Hop, segments: &[Segment]) -> Option<(Protection, u64)> {
        let mut cost = u64::from(self.topology.link(hop.link).end(self.root)?.metric.0);
        let (mut crossed, mut at) = (Crossed::hop(hop), hop.neighbor);
        for &segment in segments {
            let (more, metric) = self.step(at, segment)?;
            (crossed, cost, at) = (crossed.and(more), cost + metric, segment.end());
        }
        let (more, metric) = self.walk(at, &self.origins)?;
        let crossed = crossed.and(more);
        let protects = Protection {
            link: !crossed.links.contains(&self.primary.link),
            node: !crossed.routers.contains(&self.primary.neighbor),
            srlg: !self.sharing().is_empty() && crossed.links.is_disjoint(&self.sharing()),
            port: hop.link != self.primary.link,
        };
        (!crossed.routers.contains(&self.root)).then_some((protects, cost + metric))
    }

    /// The links that share a risk with the primary's.
    fn sharing(&self) -> BTreeSet<LinkId> {
        let own = &self.topology.link(self.primary.link).srlgs;
        self.topology
            .link_ids()
            .filter(|&link| self.topology.link(link).srlgs.iter().any(|srlg| own.contains(srlg)))
            .collect()
    }

    fn is_excluded(&self, hop: Hop) -> bool {
        self.topology.link(hop.link).end(hop.neighbor).unwrap().excluded
            || (self.topology.link(self.primary.link).end(self.root).unwrap().excluded_backups)
                .contains(&self.topology.link(hop.link).name)
    }

    fn first_hops(&self, even_overloaded: bool) -> Vec<(Hop, u64)> {
        let mut all = hops(self.topology, self.root);
        all.retain(|(hop, _)| {
            *hop != self.primary
                && !self.is_excluded(*hop)
                && (even_overloaded || !self.topology.router(hop.neighbor).overload)
        });
        all
    }

    /// What the best plain alternate protects.
    fn best_lfa(&self) -> Option<Rank> {
        let outcomes =
            self.first_hops(false).into_iter().filter_map(|(hop, _)| self.outcome(hop, &[]));
        outcomes.map(|(found, _)| rank(found)).filter(|(_, port, node, _)| *port || *node).max()
    }

    /// The same for a PQ node, but for the SRLGs.
    fn best_pq(&self) -> Option<(bool, bool, bool)> {
        let pairs = self
            .first_hops(false)
            .into_iter()
            .cartesian_product(self.topology.router_ids().collect_vec());
        let outcomes = pairs.filter_map(|((hop, _), end)| self.outcome(hop, &[Segment::Node(end)]));
        outcomes
            .filter(|(found, _)| found.port)
            .map(|(found, _)| (found.link, true, found.node))
            .max()
    }

    /// The first failure that can be survived, the cost after it, and the fewest segments.
    fn best_ti_lfa(&self) -> Option<(Crossed, u64, usize)> {
        let with_srlgs = self.topology.policy.srlg_protection && !self.sharing().is_empty();
        let (link, node) = (BTreeSet::from([self.primary.link]), self.primary.neighbor);
        let tiers = [
            (self.sharing(), true),
            (self.sharing(), false),
            (link.clone(), true),
            (link, false),
            ([].into(), true),
            ([].into(), false),
            ([].into(), true),
        ];
        tiers.into_iter().enumerate().skip(if with_srlgs { 0 } else { 2 }).find_map(
            |(tier, (links, with_node))| {
                let down = Crossed {
                    routers: [self.root].into_iter().chain(with_node.then_some(node)).collect(),
                    links,
                };
                let after = costs(self.topology, &self.origins, &down);
                let mut firsts = self.first_hops(true);
                firsts.retain(|(hop, _)| {
                    !Crossed::hop(*hop).meets(&down) && (tier == 6 || hop.link != self.primary.link)
                });
                let cost = firsts
                    .iter()
                    .map(|(hop, metric)| metric + after[hop.neighbor.index()])
                    .min()
                    .filter(|&cost| cost < FAR)?;
                firsts.retain(|(hop, metric)| metric + after[hop.neighbor.index()] == cost);
                let count = self.fewest_segments(
                    firsts.iter().map(|(hop, _)| hop.neighbor).collect(),
                    &after,
                    &down,
                );
                Some((down, cost, count))
            },
        )
    }

    fn fewest_segments(
        &self,
        mut reached: BTreeSet<RouterId>,
        after: &[u64],
        down: &Crossed,
    ) -> usize {
        for count in 0.. {
            let is_done = |&at: &RouterId| {
                self.walk(at, &self.origins).is_some_and(|(crossed, _)| !crossed.meets(down))
            };
            if reached.iter().any(is_done) {
                return count;
            }
            for at in reached.clone() {
                let adjacencies = hops(self.topology, at).into_iter();
                let segments = (self.topology.router_ids().map(Segment::Node)).chain(
                    adjacencies.map(|(hop, _)| Segment::Adjacency {
                        link: hop.link,
                        from: at,
                        to: hop.neighbor,
                    }),
                );
                reached.extend(segments.filter_map(|segment| {
                    let (crossed, cost) = self.step(at, segment)?;
                    (!crossed.meets(down)
                        && cost + after[segment.end().index()] == after[at.index()])
                    .then_some(segment.end())
                }));
            }
        }
        unreachable!()
    }

    fn check(&self, method: Method, backup: Option<&Backup>) {
        let walked = backup.map(|backup| {
            self.outcome(backup.hop, &backup.segments).expect("the backup loops or is dropped")
        });
        assert_eq!(backup.map(|backup| backup.protects), walked.map(|(protects, _)| protects));
        assert!(backup.is_none_or(|backup| !self.is_excluded(backup.hop)));
        let protects = walked.map(|(protects, _)| rank(protects));
        match method {
            Method::RemoteLfa
                if self.best_lfa().map(|(link, port, ..)| (link, port))
                    < self.best_pq().map(|(link, port, _)| (link, port)) =>
            {
                assert_eq!(protects.map(|(link, port, node, _)| (link, port, node)), self.best_pq())
            }
            Method::Lfa | Method::RemoteLfa => assert_eq!(protects, self.best_lfa()),
            Method::TiLfa => {
                let best = self.best_ti_lfa().map(|(_, cost, count)| (cost, count));
                assert_eq!(backup.map(|backup| (backup.metric.0, backup.segments.len())), best);
            }
        }
        // An originator on the way cuts a path short, at a cost of its own.
        if self.origins.len() == 1 {
            assert_eq!(backup.map(|backup| backup.metric.0), walked.map(|(_, cost)| cost));
        }
    }
}

fn check_network(topology: &Topology, method: Method) {
    let routers =
        topology.router_ids().map(|router| (Destination::Router(router), vec![(router, 0)]));
    let prefixes = topology.prefixes.iter().enumerate().map(|(at, prefix)| {
        (
            Destination::Prefix(at),
            prefix.origins.iter().map(|origin| (origin.router, origin.cost.0.into())).collect(),
        )
    });
    let root = RouterId(0);
    let plan = Planner::new(topology).plan(root, method).unwrap();
    for (destination, origins) in routers.chain(prefixes) {
        let costs = costs(topology, &origins, &Crossed::default());
        let offers = hops(topology, root)
            .into_iter()
            .map(|(hop, metric)| (metric + costs[hop.neighbor.index()], hop));
        let is_own = origins.iter().any(|(router, _)| *router == root);
        let best =
            offers.filter(|(cost, _)| *cost < FAR && !is_own).min_set_by_key(|(cost, _)| *cost);
        let route = plan.route(destination);
        assert_eq!(
            route.map(|route| (route.metric.0, route.primaries.len())),
            best.first().map(|(cost, _)| (*cost, best.len()))
        );
        for primary in route.iter().flat_map(|route| &route.primaries) {
            assert!(best.iter().any(|(_, hop)| *hop == primary.hop));
            Twin { topology, root, origins: origins.clone(), primary: primary.hop }
                .check(method, primary.backup.as_ref().ok());
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn alternates_are_safe_and_none_is_missed(seed: u64) {
        check_network(&random_network(seed), Method::Lfa);
    }

    #[test]
    fn pq_nodes_are_safe_and_none_is_missed(seed: u64) {
        check_network(&random_network(seed), Method::RemoteLfa);
    }

    #[test]
    fn ti_lfa_follows_a_post_convergence_path_with_the_fewest_segments(seed: u64) {
        check_network(&random_network(seed), Method::TiLfa);
    }
}
