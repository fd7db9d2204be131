//! IS-IS levels and topologies, OSPF areas and externals.

use super::{isis, ospf, route, route_by};
use crate::plan::Method::TiLfa;

#[test]
fn level_1_has_a_protected_default_route_to_the_attached_routers() {
    let links = "S-A 10 level=1, S-B 20 level=1, A-X 10, B-X 10";
    assert_eq!(route(&isis(links, ""), "0.0.0.0/0"), "10 A: B link+node");
    assert_eq!(route(&isis(links, ""), "X"), "no route");
    assert_eq!(route_by(TiLfa, &isis(links, ""), "A", "0.0.0.0/0"), "no route");
    for router in ["attached = false", "overload = true"] {
        let network = isis(links, &format!("router = [{{ name = 'A', {router} }}]"));
        assert_eq!(route(&network, "0.0.0.0/0"), "20 B: Loops");
    }
}

#[test]
fn level_1_is_preferred_and_leaks_into_level_2() {
    let links = "S-A 10, S-B 10, A-D 10 level=1, B-D 50 level=1, A-B 1";
    assert_eq!(route(&isis(links, ""), "D"), "20 A: B link+node");
    assert_eq!(route_by(TiLfa, &isis(links, ""), "B", "A"), "60 D: Disconnected");
}

#[test]
fn ipv6_follows_its_own_topology() {
    let more = "prefix = [{ prefix = 'P', from = { D = 0 } }, { prefix = '2001:db8::/32', from = { D = 0 } }]";
    let network = isis("S-D 10 ipv6_metric=50, S-N 10, N-D 10, S-M 1 family='ipv4', M-D 10", more);
    assert_eq!(route(&network, "P"), "10 D: M link");
    assert_eq!(route(&network, "2001:db8::/32"), "20 N: D link+node");
    assert_eq!(route(&network, "D (IPv6)"), "20 N: D link+node");
}

/// S is in area 1 with two border routers.
const TWO_ABRS: &str = "S-A 10 area=1, S-B 15 area=1, A-X 10, B-X 10";

#[test]
fn an_inter_area_prefix_is_multi_homed_on_the_border_routers() {
    let network = ospf(TWO_ABRS, "prefix = [{ prefix = 'P', from = { X = 1 } }]");
    assert_eq!(route(&network, "P"), "21 A: B link+node");
    assert_eq!(route_by(TiLfa, &network, "X", "S"), "20 A: B link+node");
}

#[test]
fn an_intra_area_route_wins_whatever_its_cost() {
    let network = ospf(
        &format!("{TWO_ABRS}, S-I 100 area=1"),
        "prefix = [{ prefix = 'P', from = { X = 1, I = 100 } }]",
    );
    assert_eq!(route(&network, "P"), "200 I: Loops");
}

#[test]
fn a_stub_area_has_a_default_route_in_place_of_externals() {
    let network = ospf(
        TWO_ABRS,
        "area = [{ id = 1, type = 'stub' }]\nexternal = [{ prefix = 'P', from = { X = 1 } }]",
    );
    assert_eq!(route(&network, "P"), "no route");
    assert_eq!(route(&network, "0.0.0.0/0"), "11 A: B link+node");
}

/// The primary ASBR is E, and N leads to the other, F.
const TWO_ASBRS: &str = "S-E 10, S-N 10, N-F 10";

fn externals(first: &str, second: &str) -> String {
    format!("external = [{{ prefix = 'P', {first} }}, {{ prefix = 'P', {second} }}]\n")
}

#[test]
fn an_alternate_asbr_needs_the_same_metric_type_and_type_2_cost() {
    for (first, second, expected) in [
        ("from = { E = 20 }", "from = { F = 20 }", "30 E: N link+node"),
        ("from = { E = 20 }", "from = { F = 21 }", "30 E: Loops"),
        ("from = { E = 21 }", "from = { F = 20 }", "40 N: Loops"),
        (
            "from = { E = 20 }, metric_type = 1",
            "from = { F = 25 }, metric_type = 1",
            "30 E: N link+node",
        ),
        ("from = { E = 20 }, metric_type = 1", "from = { F = 1 }", "30 E: Loops"),
    ] {
        assert_eq!(
            route(&ospf(TWO_ASBRS, &externals(first, second)), "P"),
            expected,
            "{first}; {second}"
        );
    }
}

#[test]
fn an_alternate_asbr_needs_the_same_lsa_type_and_p_bit() {
    let links = "S-E 10 area=1, S-N 10 area=1, N-F 10 area=1";
    for (p_bit, expected) in [(true, "30 E: N link+node"), (false, "30 E: OtherKindOfAsbr")] {
        let more = externals("from = { E = 20 }", &format!("from = {{ F = 20 }}, p_bit = {p_bit}"));
        assert_eq!(
            route(&ospf(links, &(more + "area = [{ id = 1, type = 'nssa' }]")), "P"),
            expected
        );
    }
}

#[test]
fn only_a_type_7_route_with_the_p_bit_leaves_its_nssa() {
    for (p_bit, expected) in [(true, "40 A: B link+node"), (false, "no route")] {
        let more = format!(
            "area = [{{ id = 1, type = 'nssa' }}]\nexternal = [{{ prefix = 'P', from = {{ S = 20 }}, p_bit = {p_bit} }}]"
        );
        assert_eq!(route_by(TiLfa, &ospf(TWO_ABRS, &more), "X", "P"), expected);
    }
}

#[test]
fn a_forwarding_address_takes_the_place_of_the_asbr() {
    let subnet = "prefix = [{ prefix = '10.0.0.0/24', from = { E = 1, F = 1 } }]\n";
    let external =
        "external = [{ prefix = 'P', from = { X = 20 }, forwarding_address = '10.0.0.9' }]";
    assert_eq!(
        route(&ospf(&format!("{TWO_ASBRS}, S-X 1"), &format!("{subnet}{external}")), "P"),
        "31 E: N link+node"
    );
}

#[test]
fn rfc1583_compatibility_lets_an_asbr_in_another_area_serve() {
    let (links, more) = (
        "S-E 10 area=1, S-N 10 area=1, N-F 10",
        externals("from = { E = 20 }", "from = { F = 20 }"),
    );
    assert_eq!(route(&ospf(links, &more), "P"), "30 E: Loops");
    assert_eq!(
        route(&ospf(links, &(more + "rfc1583_compatibility = true")), "P"),
        "30 E: N link+node"
    );
}

#[test]
fn virtual_links_bar_backbone_alternates_unless_they_are_a_full_mesh() {
    let links = "S-D 10, S-N 10, N-D 10, N-T 10 area=1, T-V 10 area=1, V-W 10 area=2";
    let more = "virtual_link = [{ ends = ['N', 'V'], area = 1 }]";
    assert_eq!(route(&ospf(links, more), "D"), "10 D: N link");
    assert_eq!(route(&ospf(links, more), "W"), "40 N: D link");
    assert_eq!(route_by(TiLfa, &ospf(links, more), "V", "S"), "30 T: Hazard(VirtualLinks)");
    assert_eq!(
        route(&ospf(&format!("{links}, D-T 10 area=1"), more), "D"),
        "10 D: Hazard(VirtualLinks)"
    );
}

#[test]
fn two_border_routers_off_the_backbone_bar_inter_area_alternates() {
    let one = format!("{TWO_ABRS}, S-C 10 area=1, C-Y 10 area=2");
    assert_eq!(route(&ospf(&one, ""), "X"), "20 A: B link+node");
    assert_eq!(
        route(&ospf(&format!("{one}, S-F 10 area=1, F-Y 10 area=2"), ""), "X"),
        "20 A: Hazard(AlternateAbrs)"
    );
}

#[test]
fn rfc5286_figure_7_gets_no_alternate() {
    let links = "S-N 40 area=1, N-A 5 area=1, A-C 5 area=1, C-F1 5 area=1, F1-X 20 area=1, S-E 5 area=1, E-X 5 area=1, \
                 X-R 5 area=1, S-B 5 area=1, A-B 50, A-F 1 area=2, F-G 2 area=2, G-B 2 area=2, B-H 15 area=2, H-R 10 area=2";
    let network = ospf(links, "external = [{ prefix = 'P', from = { R = 0 } }]");
    assert_eq!(route(&network, "P"), "15 E: Hazard(SharedAsbr)");
}

#[test]
fn asbrs_in_two_joined_areas_bar_alternates_for_their_prefix() {
    let links = "S-E 10 area=1, S-A 10 area=1, A-E 10 area=1, A-X 10, A-F 10 area=2";
    let network = ospf(links, &externals("from = { E = 20 }", "from = { F = 20 }"));
    assert_eq!(route(&network, "P"), "30 E: Hazard(AsbrsInSeveralAreas)");
    assert_eq!(route(&network, "E"), "10 E: A link");
}

#[test]
fn one_router_s_database_is_planned_from_its_summaries() {
    let more = "partial = true
        router = [{ name = 'A', border = true }, { name = 'B', border = true }, { name = 'X', isolated = true }]
        prefix = [{ prefix = '10.0.0.0/8', from = { A = 5, B = 5 }, area = 1, inter_area = true }]
        asbr_summary = [{ asbr = 'X', area = 1, from = { A = 5, B = 5 } }]\n";
    let links = "S-A 10 area=1, S-B 15 area=1, S-E 1 area=1";
    let network =
        ospf(links, &format!("{more}external = [{{ prefix = 'P', from = {{ X = 20 }} }}]"));
    assert_eq!(route(&network, "10.0.0.0/8"), "15 A: B link+node");
    assert_eq!(route(&network, "P"), "35 A: B link+node");
    let network =
        ospf(links, &format!("{more}external = [{{ prefix = 'P', from = {{ X = 20, E = 20 }} }}]"));
    assert_eq!(route(&network, "P"), "21 E: Hazard(UnseenAreas)");
}

/// B's way to D, beyond the border, passes A unless it has a link of its own.
#[test]
fn a_backup_that_meets_the_next_router_in_another_area_does_not_protect_it() {
    let links = "S-A 10, S-B 10, A-D 10 area=1, B-X 2 area=1, X-A 2 area=1";
    assert_eq!(route(&ospf(links, ""), "D"), "20 A: B link");
    assert_eq!(route(&ospf(&format!("{links}, B-D 12 area=1"), ""), "D"), "20 A: B link+node");
}
