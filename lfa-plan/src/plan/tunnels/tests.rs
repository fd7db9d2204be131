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
    let Action::Send(legs) = &table[&Local::Label(16_002)] else { panic!() };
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

#[test]
fn ldp_takes_the_alternate_s_label_and_the_pq_node_s_if_it_is_known() {
    let topology = numbered("S-D 10, S-N 10, N-D 10", Encapsulation::Ldp);
    assert_eq!(header(&topology, Method::Lfa, Encapsulation::Ldp).unwrap(), "N [200201]");
    let mut topology = numbered(RING, Encapsulation::Ldp);
    assert_eq!(
        header(&topology, Method::RemoteLfa, Encapsulation::Ldp).unwrap(),
        "A [200204, 200401]"
    );
    sids(&mut topology, "C").ldp.clear();
    assert_eq!(header(&topology, Method::RemoteLfa, Encapsulation::Ldp).unwrap(), "A [200204]");
    let table = Tunnels::new(&topology, Encapsulation::Ldp).local(&plan(
        &topology,
        Method::RemoteLfa,
        Encapsulation::Ldp,
    ));
    assert!(
        matches!(&table[&Local::Label(200_001)], Action::Send(legs) if legs[0].backup.is_none())
    );
}
