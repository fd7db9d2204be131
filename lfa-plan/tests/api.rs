//! The documented interface, used as another crate would.

use std::{collections::HashSet, io::ErrorKind};

use lfa_plan::{
    Destination, Distance, Error, FileFormat, Igp, Method, Metric, NewLink, Plan, Planner, Segment,
    Topology, TopologyBuilder, TopologyError,
};
use serde_json::{Value, json};

const TOML: &str = r#"
link = [
  { ends = ["A", "B"], metric = 10 },
  { ends = ["B", "C"], metric = [10, 50], name = "radio", srlg = [7] },
  { ends = ["A", "E"], metric = 10 },
]
lan = [{ metrics = { A = 5, C = 6, D = 7 } }]
router = [{ name = "D", overload = true }]
prefix = [{ prefix = "192.0.2.0/24", from = { C = 3 } }]
"#;

fn built() -> Result<Topology, Error> {
    TopologyBuilder::new(Igp::Isis)
        .link("A", "B", 10)?
        .add_link(NewLink::between(("B", 10), ("C", 50)).named("radio").in_srlg(7).in_srlg(7))?
        .link("A", "E", 10)?
        .add_link(NewLink::lan([("A", 5), ("C", 6), ("D", 7)]))?
        .overload("D")?
        .prefix("192.0.2.0/24".parse().unwrap(), "C", 3)?
        .build()
}

fn plan<'t>(topology: &'t Topology, root: &str, method: Method) -> Plan<'t> {
    Planner::new(topology).plan(root, method).unwrap()
}

#[test]
fn a_built_topology_plans_as_its_file_does() {
    let (built, parsed) = (built().unwrap(), Topology::parse(TOML, FileFormat::Toml).unwrap());
    for router in built.routers() {
        for method in [Method::Lfa, Method::RemoteLfa, Method::TiLfa] {
            let [a, b] = [&built, &parsed].map(|it| plan(it, router.name(), method).to_json());
            assert_eq!(a, b);
        }
    }
}

#[test]
fn routers_links_and_metrics_can_be_read() {
    let topology = built().unwrap();
    assert_eq!(topology.igp(), Igp::Isis);
    assert!(topology.routers().map(|router| router.index()).eq(0..5));
    assert!(topology.links().map(|link| link.index()).eq(0..4));
    let overloaded = topology.routers().filter(|router| router.is_overloaded());
    assert!(overloaded.map(|router| router.name()).eq(["D"]));

    let ways = topology.router("C").unwrap().adjacencies();
    let ways = ways.map(|way| (way.link.name(), way.neighbor.name(), way.metric.0));
    assert_eq!(ways.collect::<Vec<_>>(), [("radio", "B", 50), ("lan", "A", 6), ("lan", "D", 6)]);

    let radio = topology.link("C-B").unwrap();
    assert_eq!((radio.name(), radio.srlgs(), radio.is_lan()), ("radio", &[7][..], false));
    let ends = radio.ends().map(|(router, metric)| (router.name(), metric));
    assert!(ends.eq([("B", Metric(10)), ("C", Metric(50))]));
    assert!(topology.link("lan").unwrap().is_lan());
}

#[test]
fn a_handle_equals_none_of_another_topology() {
    let (one, other) = (built().unwrap(), built().unwrap());
    let routers: HashSet<_> = one.routers().collect();
    assert!(routers.contains(&one.router("A").unwrap()));
    assert!(!routers.contains(&other.router("A").unwrap()));
}

#[test]
fn the_typed_plan_says_what_the_json_does() {
    let segment = |segment: &Segment<'_>| match *segment {
        Segment::Node(router) => json!({ "node": router.name() }),
        Segment::Adjacency { link, from, to } => {
            json!({ "link": link.name(), "from": from.name(), "to": to.name() })
        }
        _ => unreachable!(),
    };
    let text = TOML.replace("srlg = [7]", "srlg = [7], ipv6_metric = 9");
    let topology = Topology::parse(&text, FileFormat::Toml).unwrap();
    let mut segments = 0;
    for root in topology.routers() {
        let plan = plan(&topology, root.name(), Method::TiLfa);
        let document: Value = serde_json::from_str(&plan.to_json()).unwrap();
        assert_eq!(plan.root(), root);
        let routes = plan.routes().map(|route| {
            let primaries = route.primaries.iter().map(|primary| {
                let (link, neighbor) = (primary.hop.link.name(), primary.hop.neighbor.name());
                let mut entry = json!({ "link": link, "neighbor": neighbor, "backup": null });
                match &primary.backup {
                    Err(reason) => entry["unprotected"] = reason.to_string().into(),
                    Ok(backup) => {
                        segments += backup.segments.len();
                        let has = backup.protects;
                        let all = [(has.link, "link"), (has.node, "node"), (has.srlg, "srlg")];
                        let protects = all.iter().filter(|it| it.0).map(|it| it.1);
                        entry["backup"] = json!({
                            "link": backup.hop.link.name(),
                            "neighbor": backup.hop.neighbor.name(),
                            "method": backup.method.name(),
                            "protects": protects.collect::<Value>(),
                            "downstream": backup.downstream,
                            "metric": backup.metric,
                            "segments": backup.segments.iter().map(segment).collect::<Value>(),
                        });
                        if !has.link && backup.hop.link.name() != link {
                            entry["backup"]["caveats"] = json!(["it crosses the LAN, so it covers the loss of this router's own port and not of the LAN"]);
                        }
                    }
                }
                entry
            });
            json!({
                "destination": route.destination.to_string(),
                "metric": route.metric,
                "primaries": primaries.collect::<Value>(),
            })
        });
        assert_eq!(routes.collect::<Value>(), document["routes"]);
    }
    assert!(segments > 0);
}

#[test]
fn a_route_is_found_by_router_or_prefix() {
    let topology = built().unwrap();
    let plan = plan(&topology, "A", Method::Lfa);
    let c = topology.router("C").unwrap();
    assert_eq!(plan.route("C").unwrap().destination, Destination::Router(c));
    assert_eq!(plan.route("192.0.2.0/24").unwrap().metric, Distance(8));
    assert!(matches!(plan.route("A"), Err(Error::NoRoute { .. })));
    assert!(matches!(plan.route("198.51.100.0/24"), Err(Error::NoRoute { .. })));
    assert!(matches!(plan.route("Z"), Err(Error::UnknownRouter { name, .. }) if name == "Z"));
}

#[test]
fn the_builder_refuses_what_a_file_may_not_say() {
    use TopologyError::*;
    let start = || TopologyBuilder::new(Igp::Ospf).link("A", "B", 10).unwrap();
    let rule = |step: Result<TopologyBuilder, Error>| match step {
        Err(Error::Topology(rule)) => rule,
        other => panic!("{other:?}"),
    };
    let named = |name| NewLink::between(("A", 1), ("B", 1)).named(name);
    let prefix = |text: &str, router| start().prefix(text.parse().unwrap(), router, 0);

    assert!(matches!(rule(start().link("A", "C", 0)), OutOfRange { value: 0, .. }));
    assert!(matches!(rule(start().link("A", "C", 65_536)), OutOfRange { igp: Igp::Ospf, .. }));
    assert!(matches!(rule(start().link("A", "A", 1)), RouterTwiceOnLink { .. }));
    assert!(matches!(rule(start().link("A", " ", 1)), BlankName { kind: "router", .. }));
    assert!(matches!(rule(start().add_link(named(""))), BlankName { kind: "link", .. }));
    let twice = start().add_link(named("x")).unwrap().add_link(named("x"));
    assert!(matches!(rule(twice), DuplicateLinkName { .. }));
    assert_eq!(rule(start().add_link(NewLink::lan([("A", 1)]))), TooFewEnds);
    assert!(matches!(rule(prefix("192.0.2.1/24", "A")), HostBits { .. }));
    assert!(matches!(prefix("192.0.2.0/24", "Z"), Err(Error::UnknownRouter { .. })));
    assert!(matches!(start().overload("Z"), Err(Error::UnknownRouter { .. })));
    assert!(matches!(TopologyBuilder::new(Igp::Isis).build(), Err(Error::Topology(NoLinks))));
}

#[test]
fn an_error_in_a_file_has_its_place_and_its_cause_as_data() {
    let text = "[[link]]\nends = ['A', 'B']\n  metric = 0\n";
    let error = Topology::parse(text, FileFormat::Toml).unwrap_err();
    assert_eq!(
        error.to_string(),
        "<text>:3: metric 0 is out of range; in IS-IS it must be from 1 to 16777215\n  line 3 | metric = 0"
    );
    let Error::InFile { line: Some(3), cause, .. } = error else { panic!("{error:?}") };
    assert!(matches!(*cause, Error::Topology(TopologyError::OutOfRange { value: 0, .. })));

    let missing = Topology::load("no such file").unwrap_err();
    assert!(
        matches!(missing, Error::Unreadable { cause, .. } if cause.kind() == ErrorKind::NotFound)
    );
}

#[test]
fn text_may_have_a_byte_order_mark_and_any_line_ends() {
    let text = "\u{feff}NODES 2\rlabel\rÅ\r\nB\rEDGES 2\rlabel\re 0 1 5\rf 1 0 5\r";
    assert!(Topology::parse(text, FileFormat::Graph).unwrap().router("Å").is_ok());
}

#[test]
fn a_root_with_too_many_adjacencies_is_refused() {
    let add = |builder: TopologyBuilder, n: u32| builder.link("hub", &n.to_string(), 1);
    let star = (0..257).try_fold(TopologyBuilder::new(Igp::Isis), add).unwrap().build().unwrap();
    let refused = Planner::new(&star).plan("hub", Method::Lfa);
    assert!(matches!(refused, Err(Error::TooManyAdjacencies { count: 257, limit: 256, .. })));
}

#[test]
fn threads_may_share_everything() {
    fn shared<T: Send + Sync>() {}
    shared::<(Topology, TopologyBuilder, Planner<'_>, Plan<'_>, Error)>();
}
