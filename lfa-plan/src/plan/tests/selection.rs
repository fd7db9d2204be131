//! Shared-risk groups and the operator's policy.

use super::{isis, route, route_by};
use crate::plan::Method::{self, Lfa, RemoteLfa, TiLfa};

#[test]
fn an_alternate_outside_the_primary_s_srlgs_wins_whether_they_are_local_or_remote() {
    for (near, far) in [("srlg=[7]", ""), ("", "srlg=[7]")] {
        let links = format!("S-D 10 srlg=[7], S-A 10 {near}, A-D 10 {far}, S-B 15, B-D 15");
        assert_eq!(route(&isis(&links, ""), "D"), "10 D: B link+srlg");
        assert_eq!(route(&isis(&links, "policy.tie_breakers = ['metric']"), "D"), "10 D: A link");
    }
}

#[test]
fn avoiding_some_srlgs_beats_avoiding_none_but_claims_nothing() {
    let links = "S-D 10 srlg=[1,2], S-A 10 srlg=[1,2], A-D 10, S-B 15, B-D 15 srlg=[2]";
    assert_eq!(route(&isis(links, ""), "D"), "10 D: B link");
}

#[test]
fn links_on_one_interface_back_each_other_up_only_for_want_of_any_other_repair() {
    let shared = "S-D 10 interfaces={S='eth0'}, S-A 10 interfaces={S='eth0'}, A-D 10";
    for (more, expected) in [
        (", S-B 15, B-D 15", ["B link"; 3]),
        (", S-B 10, B-C 10, C-D 10", ["A ", "B (C) link", "B (C) link"]),
        ("", ["A "; 3]),
    ] {
        let network = isis(&format!("{shared}{more}"), "");
        let found = [Lfa, RemoteLfa, TiLfa].map(|method| route_by(method, &network, "S", "D"));
        assert_eq!(found, expected.map(|backup| format!("10 D: {backup}")));
    }
}

#[test]
fn ti_lfa_goes_round_srlgs_on_request() {
    let links = "S-D 10 srlg=[7], S-A 10, A-D 10 srlg=[7], A-B 10, B-D 10";
    assert_eq!(route_by(TiLfa, &isis(links, ""), "S", "D"), "10 D: A link");
    assert_eq!(
        route_by(TiLfa, &isis(links, "policy.srlg_protection = true"), "S", "D"),
        "10 D: A (B) link+srlg"
    );
}

#[test]
fn each_tie_breaker_has_its_own_winner() {
    // L is cheap but passes E, and N avoids E.
    let links = "S-E 10, E-D 10, S-L 3, L-E 8, S-N 10, N-D 25";
    for (order, expected) in [("'node'", "N link+node"), ("'metric'", "L link")] {
        let network = isis(links, &format!("policy.tie_breakers = [{order}]"));
        assert_eq!(route(&network, "D"), format!("20 E: {expected}"));
    }
    let upstream = "S-D 10, S-A 1, A-D 10, S-W 30, W-D 1";
    assert_eq!(
        route(&isis(upstream, "policy.tie_breakers = ['downstream', 'metric']"), "D"),
        "10 D: W link"
    );
    let ecmp = "S-E 10, E-D 10, S-Q 10, Q-D 10, S-N 10, N-D 15";
    for (order, expected) in
        [("'primary'", "Q link+node, Q: E"), ("'non-primary'", "N link+node, Q: N")]
    {
        let network = isis(ecmp, &format!("policy.tie_breakers = [{order}]"));
        assert_eq!(route(&network, "D"), format!("20 E: {expected} link+node"));
    }
}

#[test]
fn staying_off_the_lan_ranks_first_unless_the_operator_puts_the_node_first() {
    let (links, lan) =
        ("E-D 5, N-D 8, S-L 10, L-E 5", "lan = [{ metrics = { S = 5, N = 5, E = 5 } }]\n");
    assert_eq!(route(&isis(links, lan), "D"), "10 E: L link");
    assert_eq!(
        route(&isis(links, &format!("{lan}policy.tie_breakers = ['node', 'lan-disjoint']")), "D"),
        "10 E: N node"
    );
}

#[test]
fn downstream_only_turns_down_other_alternates_and_pq_nodes() {
    let policy = "policy.downstream_only = true";
    assert_eq!(route(&isis("S-D 10, S-N 10, N-D 10", policy), "D"), "10 D: NotDownstream");
    assert_eq!(route(&isis("S-D 10, S-N 10, N-D 9", policy), "D"), "10 D: N link");
    assert_eq!(
        route_by(RemoteLfa, &isis("S-D 10, S-A 10, A-B 10, B-D 10", policy), "S", "D"),
        "10 D: NoPqNode"
    );
    assert_eq!(
        route_by(RemoteLfa, &isis("S-D 10, S-A 10, A-B 11, B-D 9", policy), "S", "D"),
        "10 D: A (B) link"
    );
}

#[test]
fn per_next_hop_shares_the_neighbor_s_alternate_or_has_none() {
    let policy = "policy.per_next_hop = true";
    let square = "S-E 5, S-N 8, E-D 4, N-D 10";
    assert_eq!(route(&isis(square, ""), "D"), "9 E: N link+node");
    assert_eq!(route(&isis(square, policy), "D"), "9 E: NoSharedAlternate");
    assert_eq!(route(&isis(&format!("{square}, S-L 5, L-E 5"), policy), "D"), "9 E: L link");
}

/// Case 50, and the same with nearer ways to B.
#[test]
fn where_nothing_goes_round_a_lan_the_loss_of_the_own_port_is_covered() {
    let lan = "[[lan]]\nmetrics = { S = 10, A = 10, B = 10 }";
    let far = isis("S-P 10, P-Q 10, Q-B 50", lan);
    assert_eq!(route_by(TiLfa, &far, "S", "A"), "10 A: P (Q) (Q>B) port");
    assert_eq!(route_by(Lfa, &far, "S", "A"), "10 A: SharesFate");
    let nearer = isis("S-P 10, P-Q 10, Q-B 10", lan);
    assert_eq!(route_by(RemoteLfa, &nearer, "S", "A"), "10 A: P (Q) port");
    for method in Method::ALL {
        assert_eq!(route_by(method, &isis("S-B 15", lan), "S", "A"), "10 A: B port");
    }
}

#[test]
fn a_link_that_is_excluded_for_one_primary_still_backs_up_the_others() {
    let links =
        "S-D 10 exclude_backups={S=['S-N']}, S-N 10, N-D 10, S-M 10, M-D 15, S-E 10, N-E 10";
    for method in Method::ALL {
        assert_eq!(route_by(method, &isis(links, ""), "S", "D"), "10 D: M link");
        assert_eq!(route_by(method, &isis(links, ""), "S", "E"), "10 E: N link");
    }
    let wrong = "link = [{ ends = ['S', 'D'], exclude_backups = { S = ['S-E'] } }]";
    let error = crate::topology::parse_toml(wrong).unwrap_err().to_string();
    assert!(error.contains("`S` has no link `S-E`; choose from S-D"), "{error}");
}

#[test]
fn a_neighbor_without_a_family_on_its_link_backs_up_only_the_other() {
    let topology = isis("S-D 10, S-N 10 without={N='ipv6'}, N-D 10, S-M 10, M-D 15", "");
    assert_eq!(route(&topology, "D"), "10 D: N link");
    assert_eq!(route(&topology, "D (IPv6)"), "10 D: M link");
}

#[test]
fn no_backup_passes_an_uncertain_router_but_one_may_end_there() {
    let doubt = "[[router]]\nname = 'U'\nuncertain = true";
    let topology = isis("S-D 10, S-N 10, N-U 5, U-D 5, S-M 10, M-D 15", doubt);
    for method in [Lfa, RemoteLfa] {
        assert_eq!(route_by(method, &topology, "S", "D"), "10 D: M link");
    }
    assert_eq!(route_by(TiLfa, &topology, "S", "D"), "10 D: M link");
    assert_eq!(route(&topology, "U"), "15 D: N link+node, N: D link+node");
    assert_eq!(route(&isis("S-D 10, S-N 10, N-U 5, U-D 5", doubt), "D"), "10 D: Uncertain");
}

#[test]
fn no_backup_of_a_family_crosses_a_link_that_may_lack_it() {
    let topology = isis("S-D 10, S-N 10, N-D 10 uncertain='ipv6', S-M 10, M-D 15", "");
    assert_eq!(route(&topology, "D"), "10 D: N link");
    assert_eq!(route(&topology, "D (IPv6)"), "10 D: M link");
}

#[test]
fn an_originator_that_may_prefer_the_way_through_the_root_is_no_alternate() {
    let prefix = "prefix = [{ prefix = 'P', from = { D = 1, N = 30 } }]";
    assert_eq!(route(&isis("S-D 10, S-N 10", prefix), "P"), "11 D: N link+node");
    let competing = isis("S-D 10, S-N 10", &format!("originators_compete = true\n{prefix}"));
    assert_eq!(route(&competing, "P"), "11 D: Loops");
    assert_eq!(route_by(RemoteLfa, &competing, "S", "P"), "11 D: NoPqNode");
    assert_eq!(route_by(TiLfa, &competing, "S", "P"), "11 D: NoSegments");
}
