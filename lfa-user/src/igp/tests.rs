//! The readers on output that real daemons give only in rare states.

use anyhow::{Context, Result};
use proptest::prelude::*;

use super::{View, assemble, bird, flooded, frr, session::Ask};
use crate::{
    plan::{Method, Planner, report::PlanReport},
    topology,
};

/// Answers each command that contains a key.
struct Script(Vec<(&'static str, String)>);

impl Ask for Script {
    fn ask(&mut self, command: &str) -> Result<String> {
        self.0
            .iter()
            .find(|(key, _)| command.contains(key))
            .map(|(_, answer)| answer.clone())
            .context("unknown command")
    }
}

const HOSTNAMES: &str = "vrf     : default
Level  System ID      Dynamic Hostname
2      0000.0000.0002 a-very-long-name-one
2      0000.0000.0003 a-very-long-name-two
     * 0000.0000.0001 s
";

/// S has a link to the first, and a LAN with both. Names are cut to 14 characters.
const DATABASE: &str = "Area x:
IS-IS Level-2 link-state database:
LSP ID                  PduLen  SeqNumber   Chksum  Holdtime  ATT/P/OL
s.00-00              *    100   0x00000003  0x1111    1100    0/0/0
  Protocols Supported: IPv4, IPv6
  Hostname: s
  Extended Reachability: 0000.0000.0002.00 (Metric: 5)
  Extended Reachability: 0000.0000.0001.07 (Metric: 10)
    Some Future Sub-TLV: 1

s.07-00              *     60   0x00000001  0x2222    1100    0/0/0
  Extended Reachability: 0000.0000.0001.00 (Metric: 0)
  Extended Reachability: 0000.0000.0003.00 (Metric: 0)

a-very-long-na.00-00      100   0x00000003  0x3333    1100    0/0/0
  Protocols Supported: IPv4, IPv6
  Hostname: a-very-long-name-one
  IS Reachability: 0000.0000.0001.00 (Metric: 5)
  IS Reachability: 0000.0000.0003.00 (Metric: 5)

a-very-long-na.00-01       50   0x00000002  0x4444    1100    0/0/0
  IP Reachability: 192.0.2.0/24 (Metric: 1)

a-very-long-na.00-02       27   0x00000002  0x0000     (42)   0/0/0
  IP Reachability: 198.51.100.0/24 (Metric: 1)

a-very-long-na.00-00      100   0x00000003  0x5555    1100    0/0/0
  Protocols Supported: IPv4, IPv6
  Hostname: a-very-long-name-two
  Extended Reachability: 0000.0000.0002.00 (Metric: 5)
  Extended Reachability: 0000.0000.0001.07 (Metric: 10)
  Extended Reachability: 0000.0000.0009.00 (Metric: 7)

    6 LSPs
";

const INTERFACES: &str = "Area x:
  Interface: e1, State: Up, Active, Circuit Id: 0x0
    Level-2 Information:
      Metric: 5, Active neighbors: 1

  Interface: e2, State: Up, Active, Circuit Id: 0x7
    Level-2 Information:
      Metric: 10, Active neighbors: 1
";

const NEIGHBORS: &str = "Area x:
 a-very-long-name-one
    Interface: e1, Level: 2, State: Up, Expires in 10s
    IPv4 Address(es):
      10.0.1.2

 a-very-long-name-two
    Interface: e2, Level: 2, State: Up, Expires in 9s
    SNPA: 0200.0000.0003, LAN id: s.07
    IPv4 Address(es):
      10.0.2.2
";

fn isis(database: &str, neighbors: &str) -> Result<View> {
    let answers = [
        ("hostname", HOSTNAMES),
        ("database", database),
        ("interface", INTERFACES),
        ("neighbor", neighbors),
        ("", ""),
    ];
    assemble::view(
        frr::isis::read(&mut Script(answers.map(|(key, text)| (key, text.to_owned())).into()))?
            .remove(0)
            .1?,
    )
}

/// The link and the backup's link of each prefix.
fn prefixes(view: &View) -> Vec<String> {
    let exported = topology::parse_toml(&topology::to_toml(&view.topology)).unwrap();
    let root = exported.find_router(view.topology.name(view.root)).unwrap();
    let report =
        PlanReport::new(&exported, &Planner::new(&exported).plan(root, Method::Lfa).unwrap());
    let routes = report.routes.iter().filter(|route| route.destination.contains('/'));
    routes
        .map(|route| {
            let primary = &route.primaries[0];
            format!(
                "{} {} {}",
                route.destination,
                primary.hop.link,
                primary.backup.as_ref().map_or("-", |backup| &backup.hop.link)
            )
        })
        .collect()
}

#[test]
fn fragments_narrow_metrics_and_cut_names_are_read_and_a_purged_fragment_is_not() {
    assert_eq!(prefixes(&isis(DATABASE, NEIGHBORS).unwrap()), ["192.0.2.0/24 e1 e2"]);
}

#[test]
fn a_lan_neighbor_that_is_gone_but_still_in_the_database_is_no_backup() {
    let initializing =
        NEIGHBORS.replace("State: Up, Expires in 9s", "State: Initializing, Expires in 9s");
    for neighbors in [&NEIGHBORS[..NEIGHBORS.find(" a-very-long-name-two").unwrap()], &initializing]
    {
        assert_eq!(prefixes(&isis(DATABASE, neighbors).unwrap()), ["192.0.2.0/24 e1 -"]);
    }
}

#[test]
fn a_router_whose_first_fragment_is_purged_is_gone() {
    let purged = DATABASE
        .replace("0x3333    1100", "0x0000     (59)")
        .replace("  Hostname: a-very-long-name-one\n", "");
    assert_eq!(prefixes(&isis(&purged, NEIGHBORS).unwrap()), [""; 0]);
}

#[test]
fn what_is_cut_short_or_hides_the_own_links_is_an_error() {
    for (database, cause) in [
        (DATABASE[..DATABASE.find("    6 LSPs").unwrap()].to_owned(), "lists 6 LSPs but counts 0"),
        (DATABASE.replace("0x1111", "one"), "own links cannot be read"),
    ] {
        let error = format!("{:#}", isis(&database, NEIGHBORS).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}

/// The backup passes the second router.
#[test]
fn a_part_that_is_not_understood_costs_only_what_depends_on_it() {
    let link = "Extended Reachability: 0000.0000.0002.00 (Metric: 5)\n  Extended Reachability: 0000.0000.0001.07 (Metric: 10)\n  Ext";
    for (from, to, expected) in [
        (
            "IP Reachability: 192.0.2.0/24 (Metric: 1)",
            "IP Reachability: 192.0.2.0/24 (Metric: 1)\n  IP Reachability: x (Metric: 1)",
            "e1 e2",
        ),
        (
            "0000.0000.0009.00 (Metric: 7)",
            "0000.0000.0009.00 (Metric: 7)\n  Novel Reachability: y (Metric: 1)",
            "e1 e2",
        ),
        (
            "0000.0000.0009.00 (Metric: 7)",
            "0000.0000.0009.00 (Metric: 7)\n  TE Router ID: z",
            "e1 e2",
        ),
        (
            "IS Reachability: 0000.0000.0003.00 (Metric",
            "IS Reachability: 0000.0000.0003.00 (Cost",
            "e1 e2",
        ),
        (link, &link.replacen("Metric", "Cost", 1), "e1 -"),
        ("0x2222", "two", "e1 -"),
    ] {
        let view = isis(&DATABASE.replace(from, to), NEIGHBORS).unwrap();
        assert_eq!(prefixes(&view), [format!("192.0.2.0/24 {expected}")], "{to}");
        assert!(matches!(&view.warnings[..], [only] if only.contains("not understood")), "{to}");
    }
    let view = isis(DATABASE, &NEIGHBORS.replace("Interface: e2", "Port: e2")).unwrap();
    assert_eq!((prefixes(&view), view.warnings.len()), (vec!["192.0.2.0/24 e1 -".to_owned()], 1));
}

#[test]
fn bird_s_stub_routers_show_in_its_distances_and_a_new_kind_of_line_is_passed_over() {
    let state = "
area 0.0.0.0
\trouter 1.1.1.1\n\t\tdistance 0\n\t\trouter 2.2.2.2 metric 1\n\t\trouter 3.3.3.3 metric 9
\trouter 2.2.2.2\n\t\tdistance 1\n\t\trouter 1.1.1.1 metric 1\n\t\trouter 3.3.3.3 metric 1
\trouter 3.3.3.3\n\t\tdistance 9\n\t\trouter 1.1.1.1 metric 9\n\t\trouter 2.2.2.2 metric 1
\t\texternal 2001:db8::/32 metric2 20 tag 00000007\n";
    let read = |state: &str| {
        let interface = "Interface e1 (IID 0)\n\tArea: 0.0.0.0 (0)\n\tCost: 1\n";
        let answers = [
            ("state", state),
            ("interface", interface),
            ("neighbors", "o:\nRouter ID\n"),
            ("", "RFC1583 compatibility: disabled"),
        ];
        bird::ospf::read(
            &mut Script(answers.map(|(key, text)| (key, text.to_owned())).into()),
            "o",
            "9.9.9.9",
        )
        .and_then(assemble::view)
    };
    let view = read(state).unwrap();
    let overloaded = view
        .topology
        .routers
        .iter()
        .filter(|router| router.overload)
        .map(|router| router.name.as_str());
    assert_eq!(
        (view.topology.name(view.root), overloaded.collect::<Vec<_>>()),
        ("1.1.1.1", vec!["2.2.2.2"])
    );
    assert!(
        read(&state.replace("external", "novel")).unwrap().warnings[0]
            .contains("novel 2001:db8::/32")
    );
}

#[test]
fn srv6_sids_are_read_as_frr_10_prints_them_and_other_algorithms_are_not() {
    let database = DATABASE.replace(
        "  Extended Reachability: 0000.0000.0002.00 (Metric: 5)\n  Extended Reachability: 0000.0000.0001.07 (Metric: 10)\n  Extended Reachability: 0000.0000.0009",
        "  SRv6 Locator: fc80:3::/48 (Metric: 0) standard
    Sub-TLVs:
      SRv6 End SID Endpoint Behavior: uN PSP/USD, SID value: fc80:3::
  SRv6 Locator: fc00:3::/48 (Metric: 0) standard
    Sub-TLVs:
      SRv6 End SID Endpoint Behavior: uN PSP, SID value: fc00:3::
          SRv6 SID Structure Locator Block length: 24, Locator Node length: 24, Function length: 16, Argument length: 0, 
  IPv6 Reachability: fc00:3::/48 (Metric: 0)
  Extended Reachability: 0000.0000.0002.00 (Metric: 5)
    SRv6 End.X SID: fc00:3::f, Algorithm: 128, Weight: 0, Endpoint Behavior: End.X, Flags: B:0, S:0, P:0
    SRv6 End.X SID: fc00:3::e, Algorithm: SPF, Weight: 0, Endpoint Behavior: uA PSP/USD, Flags: B:0, S:0, P:0
  Extended Reachability: 0000.0000.0001.07 (Metric: 10)
  Extended Reachability: 0000.0000.0009",
    );
    let text = topology::to_toml(&isis(&database, NEIGHBORS).unwrap().topology);
    for part in [
        "flavors = [\"psp\", \"next-csid\"]\nsid_structure = [24, 24, 0]\nend = \"fc00:3::\"",
        "end_x = \"fc00:3::e\", flavors = [\"psp\", \"usd\"]",
    ] {
        assert!(text.contains(part), "{text}");
    }
}

proptest! {
    #[test]
    fn no_flooded_update_stops_its_reader(body in prop::collection::vec(prop_oneof![0..24_u8, Just(138), Just(139), any::<u8>()], 0..200)) {
        let length = body.len() as u8;
        let lsp = [&[0xfe, 0xfe, 3, 0x83, 27, 1, 0, 20, 1, 0, 0, 0, 27 + length][..], &[0; 17], &body].concat();
        prop_assert!(flooded::lsp(&lsp).is_none_or(|all| all[0].1.len() <= body.len()));
        let update = [&[0x45; 20][..], &[2, 4], &[0; 25], &[1, 0, 0, 0, 10, 1], &[0; 14], &[20 + length], &body].concat();
        prop_assert_eq!(flooded::lsas(&update).map(|all| all.len()), Some(1));
    }
}

#[test]
fn next_hops_and_peers_are_read_from_what_bgpd_and_bird_print() {
    let cache = "Current BGP nexthop cache:\n 10.9.0.2 valid [IGP metric 20], #paths 1, peer 10.9.0.2\n  gate 10.1.0.2, if e0\n \
                 fd01::2 invalid, #paths 0, peer fd01::2\n fe80::2 valid [IGP metric 0], #paths 12\n";
    assert_eq!(format!("{:?}", super::frr::bgp::next_hops(cache).unwrap()), "{10.9.0.2, fe80::2}");
    assert!(super::frr::bgp::next_hops("% something else").is_err());
    let protocols = "i1 BGP --- up 01:18:36.678 Established\n  BGP state: Established\n    Neighbor address: fe80::2%e0\n    \
                     Session: internal multihop AS4\n  Channel ipv4\n    State: DOWN\n  Channel ipv6\n    State: UP\n    \
                     Routes: 7 imported, 2 filtered, 3 exported, 1 preferred\n\ne1 BGP --- start 01:18:36.678 Active\n  BGP state: Active\n";
    let found = super::bird::bgp::peerings(protocols);
    assert_eq!(
        found
            .iter()
            .map(|one| format!(
                "{} {:?} {} {} {} {}",
                one.name, one.address, one.family, one.is_internal, one.received, one.sent
            ))
            .collect::<Vec<_>>(),
        ["i1 Some(fe80::2) IPv6 true 7 3"]
    );
    let routes = "\tBGP.next_hop: fd01::2 fe80::2\n\tBGP.med: 0\n\tbgp_next_hop: 10.9.0.4\n";
    assert_eq!(
        format!("{:?}", super::bird::bgp::next_hops(routes).collect::<Vec<_>>()),
        "[fd01::2, 10.9.0.4]"
    );
}
