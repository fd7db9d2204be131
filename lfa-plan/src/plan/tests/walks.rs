//! Walks of packets and the count of micro-loops on random networks, held against the planner's
//! inequalities and against planning anew without what has failed.

use std::path::Path;

use itertools::Itertools;
use proptest::prelude::*;
use serde_json::json;

use super::{isis, twin::random_network};
use crate::{
    plan::{
        Destination, Distance, Hop, Method, Plan, Planner, Provenance,
        analysis::{microloops::Loops, survey::link_pairs},
        given::Given,
        report::{HopReport, PlanReport},
    },
    topology::{Element, ElementKind, Failure, RouterId, Source, Topology},
};

fn given(topology: &Topology, text: String) -> Given {
    let mut given = Given::default();
    given.add(&Source::new(Path::new("plan.json"), text), topology).unwrap();
    given
}

fn plans(topology: &Topology, method: Method) -> Vec<Plan> {
    let planner = Planner::new(topology);
    topology.router_ids().map(|root| planner.plan(root, method).unwrap()).collect()
}

fn without(topology: &Topology, failure: &Failure) -> Topology {
    let mut rest = topology.clone();
    rest.remove(failure);
    rest
}

fn next_hops(plans: &[Plan], from: RouterId, to: RouterId) -> Vec<Hop> {
    let route = plans[from.index()].route(Destination::Router(to));
    route.into_iter().flat_map(|route| &route.primaries).map(|primary| primary.hop).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(200))]

    #[test]
    fn the_planner_s_own_plans_read_back_and_hold(seed: u64) {
        let topology = random_network(seed);
        let planner = Planner::new(&topology);
        for method in Method::ALL {
            let own = plans(&topology, method);
            let reports = own.iter().map(|plan| PlanReport::new(&topology, plan)).collect_vec();
            let mut given = given(&topology, serde_json::to_string(&reports).unwrap());
            let findings = given.assess(&planner, method, &|| {}).unwrap();
            prop_assert_eq!(findings.iter().map(|it| it.describe(&topology)).collect_vec(), [""; 0]);
            for plan in &own {
                let again = planner.plan_by(plan.root, given.scheme(Method::Lfa)).unwrap();
                let backups = |plan: &Plan| {
                    let primaries = plan.routes.iter().flat_map(|route| &route.primaries);
                    primaries.map(|it| it.backup.as_ref().ok().map(|it| (it.hop, it.segments.clone(), it.metric.is_reachable()))).collect_vec()
                };
                prop_assert_eq!(backups(&again), backups(plan));
            }
        }
    }

    #[test]
    fn a_plain_backup_is_safe_exactly_where_it_is_loop_free(seed: u64) {
        let mut topology = random_network(seed);
        topology.routers.iter_mut().for_each(|router| router.overload = false);
        let (planner, all) = (Planner::new(&topology), plans(&topology, Method::Lfa));
        let distance = |from: RouterId, to: RouterId| {
            all[from.index()].route(Destination::Router(to)).map_or(Distance(0), |route| route.metric)
        };
        let root = RouterId(0);
        let cases = topology.router_ids().flat_map(|to| next_hops(&all, root, to).into_iter().map(move |hop| (to, hop)));
        for ((to, primary), &other) in cases.cartesian_product(&all[0].adjacencies) {
            if other.link == primary.link {
                continue;
            }
            let mut entry = json!(HopReport::new(&topology, primary));
            entry["backup"] = json!(HopReport::new(&topology, other));
            let routes = json!([{ "destination": topology.name(to), "primaries": [entry] }]);
            let mut given = given(&topology, json!({ "root": topology.name(root), "routes": routes }).to_string());
            let findings = given.assess(&planner, Method::Lfa, &|| {}).unwrap();
            let is_loop_free = distance(other.neighbor, to) < distance(other.neighbor, root) + distance(root, to);
            prop_assert_eq!(findings.is_empty(), is_loop_free);
            prop_assert_eq!(given.backups().next().unwrap().1.provenance == Provenance::Unsafe, !is_loop_free);
            for finding in findings {
                prop_assert!(finding.path.fate.looped && finding.path.hops.last().unwrap().neighbor == root);
            }
        }
    }

    #[test]
    fn ti_lfa_delivers_whatever_a_link_s_failure_leaves_connected(seed: u64) {
        let mut topology = random_network(seed);
        // An overloaded router may keep a path that one of its next hops has lost and cannot use.
        topology.routers.iter_mut().for_each(|router| router.overload = false);
        for end in topology.links.iter_mut().flat_map(|link| &mut link.ends) {
            (end.excluded, end.excluded_backups) = Default::default();
        }
        let (planner, before) = (Planner::new(&topology), plans(&topology, Method::Lfa));
        let routers = topology.router_ids().map(Destination::Router).collect();
        let tables = planner.tables(routers, Method::TiLfa.into(), &|| {}).unwrap();
        let failures = ElementKind::Link.failures(&topology);
        for ((link, failure), effect) in topology.link_ids().zip(&failures).zip(tables.survey(&failures, &|_| true, &|| {})) {
            let after = plans(&without(&topology, failure), Method::Lfa);
            let pairs = topology.router_ids().cartesian_product(topology.router_ids().collect_vec());
            let hit = pairs.filter(|&(from, to)| next_hops(&before, from, to).iter().any(|hop| hop.link == link));
            let (left, gone): (Vec<_>, Vec<_>) = hit.partition(|&(from, to)| !next_hops(&after, from, to).is_empty());
            prop_assert_eq!((effect.routes.delivered, effect.routes.lost(), effect.routes.cut_off), (left.len(), 0, gone.len()));
        }
    }

    #[test]
    fn micro_loops_are_those_of_planning_anew(seed: u64) {
        let topology = random_network(seed);
        let before = plans(&topology, Method::Lfa);
        for (link, counted) in topology.link_ids().zip(Planner::new(&topology).microloops(&|| {})) {
            let after = plans(&without(&topology, &Element::Link(link).into()), Method::Lfa);
            let mut loops = Loops::default();
            for (from, to) in topology.router_ids().cartesian_product(topology.router_ids().collect_vec()) {
                for new in next_hops(&after, from, to) {
                    if next_hops(&before, new.neighbor, to).iter().any(|old| old.neighbor == from && old.link != link) {
                        loops += Loops { total: 1, local: topology.link(link).end(from).is_some().into() };
                    }
                }
            }
            prop_assert_eq!(counted, loops);
        }
    }
}

#[test]
fn stretch_is_over_the_shortest_path_that_is_left() {
    let topology = isis("S-D 1, S-A 1, A-D 1, S-B 3, B-D 2", "");
    let plan = r#"{"root": "S", "routes": [{"destination": "D", "primaries": [
        {"link": "S-D", "neighbor": "D", "backup": {"link": "S-B", "neighbor": "B"}}]}]}"#;
    let (given, planner) = (given(&topology, plan.to_owned()), Planner::new(&topology));
    let to = Destination::Router(topology.find_router("D").unwrap());
    let tables = planner.tables(vec![to], given.scheme(Method::Lfa), &|| {}).unwrap();
    let effects = tables.survey(&ElementKind::Link.failures(&topology)[..1], &|_| true, &|| {});
    assert_eq!(effects[0].stretch().unwrap().max, 2.5);
}

#[test]
fn pairs_of_links_are_all_there_or_a_sample_that_its_seed_fixes() {
    let topology = isis("A-B 1, B-C 1, C-D 1, D-E 1, E-F 1, F-A 1", "");
    assert_eq!(link_pairs(&topology, 15, 1).1.len(), 15);
    let [(count, first), (_, again), (_, other)] =
        [1, 1, 2].map(|seed| link_pairs(&topology, 7, seed));
    assert_eq!((count, first.iter().dedup().count()), (15, 7));
    assert!(first == again && first != other);
}
