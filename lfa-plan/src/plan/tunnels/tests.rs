use super::*;
use crate::{
    generate,
    plan::{Plan, Planner, Unprotected, tests::isis},
};

fn plan(topology: &Topology, method: Method, encapsulation: Encapsulation) -> Plan {
    Planner::carrying(topology, Some(encapsulation))
        .plan(topology.find_router("S").unwrap(), method)
        .unwrap()
}

/// The header on the backup for D.
fn header(
    topology: &Topology,
    method: Method,
    encapsulation: Encapsulation,
) -> Result<String, Unprotected> {
    let (plan, destination) = (
        plan(topology, method, encapsulation),
        Destination::Router(topology.find_router("D").unwrap()),
    );
    let backup = plan.route(destination).unwrap().primaries[0].backup.clone()?;
    let tunnel = Tunnels::new(topology, encapsulation)
        .on_backup(plan.root, &backup, destination, Family::V4)
        .unwrap();
    let header = match tunnel.map(|tunnel| tunnel.header) {
        Some(Header::Labels { labels }) => format!("{labels:?}"),
        Some(Header::Sids { sids, .. }) => format!("{sids:?}"),
        None => "plain".to_owned(),
    };
    Ok(format!("{} {header}", topology.name(backup.hop.neighbor)))
}

fn numbered(links: &str, encapsulation: Encapsulation) -> Topology {
    let mut topology = isis(links, "");
    generate::sids::assign(&mut topology, encapsulation);
    topology.check_sids().unwrap();
    let text = crate::topology::to_toml(&topology);
    assert_eq!(crate::topology::parse_toml(&text).unwrap().sids, topology.sids);
    topology
}

fn sids<'a>(topology: &'a mut Topology, name: &str) -> &'a mut RouterSids {
    let router = topology.find_router(name).unwrap();
    topology.sids.router_mut(router)
}

const RING: &str = "S-D 10, S-A 10, A-B 10, B-C 10, C-E 10, E-D 10";

#[test]
fn after_an_adjacency_the_destination_s_label_stays_only_if_it_asked_for_that() {
    for (php, expected) in
        [("pop", "A [900]"), ("keep", "A [900, 2004]"), ("explicit-null", "A [900, 0]")]
    {
        let topology = isis(
            "S-D 10, S-A 10, A-D 100 adjacency=[{from='A',to='D',label=900}]",
            &format!(
                "router = [{{ name = 'D', srgb = [2000, 2999], sid = 4, php = '{php}' }}, {{ name = 'A', srgb = [1000, 1999] }}]"
            ),
        );
        assert_eq!(header(&topology, Method::TiLfa, Encapsulation::Mpls).unwrap(), expected);
    }
}

#[test]
fn each_label_is_from_the_block_of_the_router_that_reads_it() {
    // C has index 5 and D has 2. A's block starts at 16,200, and C's at 16,400.
    let topology = numbered(RING, Encapsulation::Mpls);
    for method in [Method::RemoteLfa, Method::TiLfa] {
        assert_eq!(header(&topology, method, Encapsulation::Mpls).unwrap(), "A [16205, 16402]");
    }
    let table = Tunnels::new(&topology, Encapsulation::Mpls).local(&plan(
        &topology,
        Method::TiLfa,
        Encapsulation::Mpls,
    ));
    let Action::Send(legs, _) = &table[&Local::Label(16_002)] else { panic!() };
    assert_eq!(
        (&legs[0].primary.1[..], &legs[0].backup.as_ref().unwrap().1[..]),
        (&[][..], &[16_205, 16_402][..])
    );
    assert_eq!([&table[&Local::Label(16_001)], &table[&Local::Label(0)]], [&Action::Unwrap; 2]);
}

#[test]
fn a_repair_uses_only_routers_that_can_carry_it() {
    let mut topology = numbered(RING, Encapsulation::Mpls);
    sids(&mut topology, "E").srgb = None;
    assert_eq!(header(&topology, Method::TiLfa, Encapsulation::Mpls).unwrap(), "A [16205]");
    ["C", "E"].iter().for_each(|name| sids(&mut topology, name).node = [None; 2]);
    assert_eq!(header(&topology, Method::TiLfa, Encapsulation::Mpls).unwrap(), "A [16204, 500302]");
    sids(&mut topology, "A").srgb = None;
    topology.sids.adjacencies.clear();
    assert_eq!(header(&topology, Method::TiLfa, Encapsulation::Mpls), Err(Unprotected::NoTunnel));

    let mut topology = numbered(RING, Encapsulation::Mpls);
    sids(&mut topology, "B").srgb = None;
    assert_eq!(
        header(&topology, Method::RemoteLfa, Encapsulation::Mpls),
        Err(Unprotected::NoPqNode)
    );
    let mut topology = numbered(&format!("{RING}, S-N 100, N-D 10"), Encapsulation::Mpls);
    sids(&mut topology, "B").srgb = None;
    assert_eq!(header(&topology, Method::TiLfa, Encapsulation::Mpls).unwrap(), "N plain");
}

#[test]
fn six_segments_are_sent_and_seven_are_not() {
    for (count, fits) in [(6, true), (7, false)] {
        // Every router of the chain prefers its spoke back to S, and none has a node SID.
        let chain: String =
            (1..count).map(|n| format!(", R{n}-R{} 100, R{}-S 1/10000", n + 1, n + 1)).collect();
        let mut topology =
            numbered(&format!("S-D 1, S-R1 1{chain}, R{count}-D 100"), Encapsulation::Mpls);
        topology.sids.routers.values_mut().for_each(|sids| sids.node = [None; 2]);
        assert_eq!(header(&topology, Method::TiLfa, Encapsulation::Mpls).is_ok(), fits);
    }
}

#[test]
fn srv6_needs_no_end_before_a_router_s_own_sid() {
    let topology = numbered("S-D 10, S-A 10, A-B 10, B-D 100", Encapsulation::Srv6);
    assert_eq!(
        header(&topology, Method::TiLfa, Encapsulation::Srv6).unwrap(),
        "A [fcbb::4:0:0:e:2, fcbb:0:0:2::2]"
    );
    assert_eq!(
        header(&numbered(RING, Encapsulation::Srv6), Method::RemoteLfa, Encapsulation::Srv6)
            .unwrap(),
        "A [fcbb:0:0:5::2]"
    );
}

/// The LDP labels on the backup for D's address, for packets with a label and without.
fn ldp_repair(topology: &Topology, method: Method) -> Result<String, Unprotected> {
    let (plan, tunnels) =
        (plan(topology, method, Encapsulation::Ldp), Tunnels::new(topology, Encapsulation::Ldp));
    let backup = plan.route(Destination::Prefix(1)).unwrap().primaries[0].backup.clone()?;
    let Action::Send(legs, _) = &tunnels.local(&plan)[&Local::Label(200_001)] else { panic!() };
    let labels = legs[0].backup.as_ref().map(|(_, labels)| labels);
    assert_eq!(
        labels.is_none(),
        tunnels.strands_labels(plan.root, &backup, Destination::Prefix(1))
    );
    Ok(format!("{} {labels:?}", topology.name(backup.end())))
}

#[test]
fn ldp_takes_an_alternate_that_has_given_a_label_if_there_is_one() {
    let mut topology = numbered("S-D 10, S-N 10, N-D 10, S-M 20, M-D 10", Encapsulation::Ldp);
    assert_eq!(header(&topology, Method::Lfa, Encapsulation::Ldp).unwrap(), "N [200201]");
    assert_eq!(ldp_repair(&topology, Method::Lfa).unwrap(), "N Some([200201])");
    sids(&mut topology, "N").ldp.clear();
    assert_eq!(ldp_repair(&topology, Method::Lfa).unwrap(), "M Some([200301])");
    sids(&mut topology, "M").ldp.clear();
    assert_eq!(ldp_repair(&topology, Method::Lfa).unwrap(), "N None");
}

/// Case 45. P-space and Q-space meet in C and E.
#[test]
fn a_remote_lfa_over_ldp_ends_at_a_pq_node_with_a_session() {
    let ring = "S-D 10, S-A 10, A-B 10, B-C 10, C-E 1, E-F 10, F-G 10, G-D 1";
    let mut topology = numbered(ring, Encapsulation::Ldp);
    let mut without = |names: &[&str]| {
        names.iter().for_each(|name| sids(&mut topology, name).ldp.clear());
        ldp_repair(&topology, Method::RemoteLfa)
    };
    assert_eq!(without(&[]).unwrap(), "C Some([200204, 200401])");
    assert_eq!(without(&["B", "C", "F", "G"]).unwrap(), "E Some([200205, 200501])");
    assert_eq!(without(&["E"]), Err(Unprotected::NoSession));
}

#[test]
fn an_alternate_that_switches_the_destination_s_label_comes_before_one_that_does_not() {
    let mut topology = numbered("S-D 10, S-N 10, N-D 10, S-M 20, M-D 10", Encapsulation::Mpls);
    sids(&mut topology, "N").srgb = None;
    for method in Method::ALL {
        assert_eq!(header(&topology, method, Encapsulation::Mpls).unwrap(), "M plain");
    }
}

/// The repair for D crosses from B to C. `routers` has the keys of B, C and D.
fn srv6_repair(end_x: &str, routers: [&str; 3]) -> Result<String, Unprotected> {
    let tables = ["B", "C", "D"].iter().zip(2..).zip(routers).map(|((name, node), keys)| {
        format!("[[router]]\nname = '{name}'\nend = 'fc00:0:{node}::'\n{keys}\n")
    });
    let topology = isis(
        &format!(
            "S-D 10, S-A 10, A-B 10, B-C 100 adjacency=[{{from='B',to='C',end_x='fc00:0:2:e::',flavors=[{end_x}]}}], C-D 10"
        ),
        &format!("[[router]]\nname = 'S'\nend = 'fc00:0:1::'\n{}", tables.collect::<String>()),
    );
    header(&topology, Method::TiLfa, Encapsulation::Srv6)
}

#[test]
fn an_srv6_repair_ends_wherever_something_removes_its_header() {
    let (usd, address) = ("flavors = ['usd']", "decap_address = 'fd09::3'");
    assert_eq!(srv6_repair("", [""; 3]), Err(Unprotected::NoTunnel));
    assert_eq!(srv6_repair("'usd'", [""; 3]).unwrap(), "A [fc00:0:2:e::]");
    assert_eq!(srv6_repair("", ["", usd, ""]).unwrap(), "A [fc00:0:2:e::, fc00:0:3::]");
    assert_eq!(srv6_repair("", ["", "", usd]).unwrap(), "A [fc00:0:2:e::, fc00:0:4::]");
    assert_eq!(srv6_repair("", ["", address, ""]).unwrap(), "A [fc00:0:2:e::, fd09::3]");
    assert_eq!(
        srv6_repair("'psp'", ["", address, ""]).unwrap(),
        "A [fc00:0:2:e::, fd09::3, fd09::3]"
    );
}

#[test]
fn sids_of_one_block_share_an_address_after_a_next_csid() {
    let csid = "'next-csid'";
    assert_eq!(srv6_repair(csid, ["", "flavors = ['usd']", ""]).unwrap(), "A [fc00:0:2:e:3::]");
    assert_eq!(
        srv6_repair(csid, ["", "decap = 'fc00:0:3:d::'", ""]).unwrap(),
        "A [fc00:0:2:e:3:d::]"
    );
    for apart in ["fc00:1:3:d::", "fc00:0:3::d"] {
        let found = srv6_repair(csid, ["", &format!("decap = '{apart}'"), ""]).unwrap();
        assert_eq!(found, format!("A [fc00:0:2:e::, {apart}]"));
    }
}
