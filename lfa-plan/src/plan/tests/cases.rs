//! The specifications' figures, and mistakes that are easy to make.

use super::{isis, ospf, route, route_by};
use crate::{
    plan::{
        Method::{Lfa, RemoteLfa, TiLfa},
        Planner,
    },
    topology::Topology,
};

const TRIANGLE: &str = "S-D 10, S-N 10, N-D 10";

fn prefix(from: &str) -> String {
    format!("prefix = [{{ prefix = 'P', from = {{ {from} }} }}]")
}

#[test]
fn rfc5286_figure_1_has_an_alternate_until_it_would_send_traffic_back() {
    assert_eq!(route(&isis("S-E 5, S-N 8, E-D 4, N-D 3", ""), "D"), "9 E: N link+node");
    let costly = isis("S-E 5, S-N 8, E-D 4, N-D 30", "");
    assert_eq!(route(&costly, "D"), "9 E: Loops");
    assert_eq!(route_by(RemoteLfa, &costly, "S", "D"), "9 E: NoPqNode");
    assert_eq!(route_by(TiLfa, &costly, "S", "D"), "9 E: N (N>D) link+node");
}

#[test]
fn rfc8518_figure_1_protects_the_node_through_the_other_originator() {
    let network =
        isis("S-C 5, C-E 5, S-E 5, S-A 8, A-B 5, B-F 5, E-M 4, M-F 1", &prefix("E = 10, F = 5"));
    assert_eq!(route(&network, "P"), "15 E: A link+node");
}

#[test]
fn rfc8518_figure_2_protects_each_primary_apart() {
    let links = "S-N1 10, N1-E 5, S-E 10, S-B 3, S-N2 4, N2-B 4, B-F 1, E-F 16";
    assert_eq!(
        route(&isis(links, &prefix("E = 10, F = 16")), "P"),
        "20 B: E link+node, E: B link+node"
    );
}

#[test]
fn a_prefix_s_own_cost_counts() {
    assert_eq!(
        route(&isis("S-E 10, S-N 10, N-F 30", &prefix("E = 25, F = 1")), "P"),
        "35 E: N link+node"
    );
}

#[test]
fn a_neighbor_with_an_equal_cost_path_back_is_no_alternate() {
    assert_eq!(
        route(&isis("S-E 10, S-N 10, N-F 10", &prefix("E = 10, F = 20")), "P"),
        "20 E: Loops"
    );
}

#[test]
fn an_originating_neighbor_is_an_alternate_at_any_cost() {
    assert_eq!(route(&isis("S-E 10, S-N 10", &prefix("E = 1, N = 900")), "P"), "11 E: N link+node");
}

#[test]
fn two_router_lans_protect_as_links_do() {
    let lans = "lan = [{ metrics = { S = 10, D = 10 } }, { metrics = { S = 10, N = 10 } }, { metrics = { N = 10, D = 10 } }]";
    assert_eq!(route(&isis("", lans), "D"), "10 D: N link");
}

#[test]
fn an_alternate_that_crosses_the_primary_s_lan_covers_only_the_own_port() {
    let lan = "lan = [{ metrics = { S = 5, N = 5, E = 5 } }]";
    assert_eq!(route(&isis("S-N 15, E-D 5", lan), "D"), "10 E: N port");
    assert_eq!(route(&isis("S-N 15, E-D 5, N-D 8", lan), "D"), "10 E: N link+node");
    assert_eq!(route(&isis("E-D 5, N-D 8", lan), "D"), "10 E: N node");
}

#[test]
fn ti_lfa_crosses_a_costly_lan_by_an_adjacency() {
    let network = isis("S-E 10, E-B 10, S-A 10", "lan = [{ metrics = { A = 50, B = 100 } }]");
    assert_eq!(route_by(TiLfa, &network, "S", "B"), "20 E: A (A>B) link+node");
}

#[test]
fn ti_lfa_takes_one_of_two_equal_paths() {
    let found =
        route_by(TiLfa, &isis("S-D 10, S-A 10, A-B 10, A-C 10, B-D 20, C-D 20", ""), "S", "D");
    assert!(["10 D: A (B) link", "10 D: A (C) link"].contains(&found.as_str()), "{found}");
}

#[test]
fn neighbors_of_an_overloaded_root_never_send_traffic_back() {
    let links = "S-D 10, S-N 10, N-D 100";
    assert_eq!(route(&isis(links, ""), "D"), "10 D: Loops");
    assert_eq!(
        route(&isis(links, "router = [{ name = 'S', overload = true }]"), "D"),
        "10 D: N link"
    );
}

#[test]
fn no_backup_starts_on_what_is_overloaded_costed_out_or_excluded() {
    let overloaded = isis(TRIANGLE, "router = [{ name = 'N', overload = true }]");
    assert!(route(&overloaded, "D").ends_with("Loops"));
    for (link, why) in
        [("10/65535", "CostedOut"), ("65535/10", "CostedOut"), ("10 exclude=true", "Excluded")]
    {
        let network = ospf(&format!("S-D 10, S-N {link}, N-D 10"), "");
        assert_eq!(route(&network, "D"), format!("10 D: {why}"));
        assert_eq!(route_by(TiLfa, &network, "S", "D"), "10 D: OnlyBarredLinks");
    }
}

#[test]
fn a_maximum_reverse_metric_is_allowed_on_request() {
    let network = isis("S-D 10, S-N 10/16777215, N-D 10", "policy.allow_max_reverse_metric = true");
    assert_eq!(route(&network, "D"), "10 D: N link");
}

#[test]
fn the_mofrr_draft_s_figures_get_their_tunnels() {
    let first =
        isis("R1-R4 20, R5-R6 100, R1-R2 10, R4-R3 10, R2-R3 10, R2-R5 10, R6-R7 10, R7-R3 10", "");
    assert_eq!(route_by(Lfa, &first, "R3", "R1"), "20 R2: R4 link+node");
    assert_eq!(route_by(RemoteLfa, &first, "R3", "R2"), "10 R2: R4 (R1) link");
    assert_eq!(route_by(RemoteLfa, &first, "R3", "R5"), "20 R2: R4 (R1) link");
    assert_eq!(route_by(TiLfa, &first, "R3", "R5"), "20 R2: R7 (R6) (R6>R5) link+node");
    let second = isis("R4-R3 100, R1-R2 10, R2-R6 10, R6-R5 10, R5-R4 10, R3-R2 10", "");
    assert_eq!(route_by(TiLfa, &second, "R6", "R1"), "20 R2: R5 (R4) (R4>R3) link");
}

fn loops(network: &Topology) -> (usize, usize) {
    let each = Planner::new(network).microloops(&|| {});
    (each.iter().map(|loops| loops.total).sum(), each.iter().map(|loops| loops.local).sum())
}

#[test]
fn the_delay_draft_s_figures_have_their_micro_loops() {
    assert_eq!(loops(&isis("S-D 1, D-C 1, C-B 5, S-B 1", "")), (8, 6));
    assert_eq!(loops(&isis("G-D 1, D-A 1, A-B 1, B-E 1, D-C 1, C-E 1, E-F 1", "")), (14, 14));
    let remote = "G-D 1, D-A 1, A-B 1, E-H 1, H-J 1, D-C 1, C-F 1, F-J 1, J-K 1, B-E 15";
    assert_eq!(loops(&isis(remote, "")), (134, 52));
}

#[test]
fn the_longest_ring_of_the_highest_metrics_overflows_nothing() {
    use crate::topology::{Builder, End, Igp, Link, Metric, RouterId, limits::MAX_ROUTERS};
    let mut builder = Builder::new(Igp::Isis);
    let routers: Vec<_> =
        (0..MAX_ROUTERS).map(|at| builder.router(&at.to_string()).unwrap()).collect();
    assert!(builder.router("one more").unwrap_err().to_string().contains("limit of 100000"));
    for at in 0..MAX_ROUTERS {
        let ends = [at, (at + 1) % MAX_ROUTERS].map(|at| End::new(routers[at], Metric(0xff_fffe)));
        builder.link(Link { ends: ends.into(), ..Link::default() }).unwrap();
    }
    let ring = builder.finish();
    for method in [RemoteLfa, TiLfa] {
        let plan = Planner::new(&ring).plan(RouterId(0), method).unwrap();
        assert_eq!(
            plan.routes[0].primaries[0].backup.as_ref().unwrap().metric.0,
            99_999 * 0xff_fffe
        );
        assert!(
            plan.routes
                .iter()
                .flat_map(|route| &route.primaries)
                .all(|primary| primary.backup.is_ok())
        );
    }
}
