//! The formats of other tools, and what is said of the parts of a file that are not read.

use lfa_tests::{
    assert_has,
    lfa::{Files, fail, lfa, outputs},
    samples::{self, BGPDUMP, CONTAINERLAB, DOT, IP_ROUTE, SNDLIB, WITH_ROUTES, YED},
};
use serde_json::{Value, json};

const TRIANGLE: [&str; 3] = ["A B 7", "A S 5", "B S 9"];

/// The topology's tables, and the warnings.
#[track_caller]
fn convert(name: &str, text: &str, options: &[&str]) -> (Value, String) {
    let files = Files::default();
    let [tables, log] =
        outputs(lfa(&["convert", "--json", &files.write(name, text)]).args(options), 0);
    (serde_json::from_str(&tables).unwrap(), log)
}

fn links(tables: &Value) -> Vec<String> {
    let link = |link: &Value| {
        let mut ends = [0, 1].map(|side| link["ends"][side].as_str().unwrap());
        ends.sort();
        format!("{} {}", ends.join(" "), link["metric"])
    };
    let mut all: Vec<_> = tables["link"].as_array().unwrap().iter().map(link).collect();
    all.sort();
    all
}

#[test]
fn each_format_gives_the_same_network_by_its_name_or_by_its_content() {
    for (name, text) in samples::ALL {
        let unnamed = (name != "weights.intra").then_some("network");
        for name in [name].into_iter().chain(unnamed) {
            let (tables, _) =
                convert(name, &format!("\u{feff}{}", text.replace('\n', "\r\n")), &[]);
            assert_eq!(links(&tables), TRIANGLE, "{name}:\n{text}");
            if let Some(placed) = tables["router"].as_array() {
                assert_eq!(placed[..], [json!({"name": "S", "position": [1.0, 2.0]})], "{name}");
            }
        }
    }
    let toml = r#"link = [{ ends = ["S", "A"], metric = 5 }]"#;
    for name in ["net", "net.txt", "net.yml", "net.dot"] {
        assert_eq!(links(&convert(name, toml, &[]).0), ["A S 5"]);
    }
}

#[test]
fn a_file_of_no_known_format_is_told_so() {
    let files = Files::default();
    for text in [
        "Dear colleague,\nhere is the network that I promised.\n",
        "<html><p>No.</p></html>",
        "{\"a\": 1}",
    ] {
        let message = fail(&mut lfa(&["coverage", &files.write("notes.txt", text)]), 2);
        assert_has(&message, &["notes.txt", "no format that lfa knows", "--format"]);
    }
}

/// Case 52.
#[test]
fn what_may_be_the_cost_is_read_or_named() {
    let rows = "\nS,A,5\nA,B,7\nB,S,9\n";
    let (tables, log) = convert("a.csv", &format!("source,target,ospf_cost{rows}"), &[]);
    assert_eq!((links(&tables), log), (TRIANGLE.map(String::from).into(), String::new()));
    let (tables, log) = convert("a.graphml", YED, &[]);
    assert_eq!(links(&tables), TRIANGLE);
    assert_has(&log, &["labels as their metrics", "left out the boxes round other nodes: `Core`"]);

    let gml = r#"graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 LabelGraphics [ text "cost 5" ] ] ]"#;
    for (name, text, named) in [
        (
            "a.csv",
            format!("source,target,Distance (km){rows}"),
            "`Distance (km)`, and every link costs 10",
        ),
        (
            "a.csv",
            "source,target,weight,te_metric\nS,A,1,5".into(),
            "`te_metric`, and the metric is `weight`",
        ),
        ("a.graphml", YED.replace(">7<", ">7 Gb/s<"), "`label`, and every link costs 10"),
        ("a.gml", gml.into(), "`label`"),
        ("a.dot", "graph { S -- A [len=5] }".into(), "`len`"),
        ("a.edges", "S A 1 5\n".into(), "`column4`"),
        ("a.txt", SNDLIB.replace("0.00 5.00 0.00", "0.00 5.00 3.00"), "`setupCost`"),
    ] {
        assert_has(&convert(name, &text, &[]).1, &[name, named, "--metric-attribute"]);
    }
}

/// Case 53.
#[test]
fn names_that_differ_only_in_case_draw_a_warning_and_nothing_is_not_all() {
    let files = Files::default();
    let toml =
        r#"link = [{ ends = ["R1", "R2"] }, { ends = ["R2", "R3"] }, { ends = ["R3", "r1"] }]"#;
    for (name, text, place) in [
        ("a.csv", "source,target\nR1,R2\nR2,R3\nR3,r1\n", "a.csv:4"),
        ("b.csv", "R1,R2\nR2,R3\nR3,r1\n", "b.csv:3"),
        ("a.toml", toml, "a.toml:1"),
    ] {
        let [_, log] =
            outputs(&mut lfa(&["coverage", &files.write(name, text), "--fail-under", "100"]), 1);
        assert_has(
            &log,
            &[place, "`R1` and `r1` differ only in case", "no route has a second path"],
        );
    }
}

#[test]
fn areas_are_read_when_asked_for_and_named_otherwise() {
    let csv = "source,target,area\nS,A,0\nA,B,0.0.0.1\n";
    assert_has(
        &convert("a.csv", csv, &[]).1,
        &["ignored the edges' `area`; --area-attribute 'area'"],
    );
    let (tables, log) = convert("a.csv", csv, &["--area-attribute=area"]);
    assert_eq!(
        (&tables["igp"], &tables["link"][1]["area"], log.as_str()),
        (&json!("ospf"), &json!(1), "")
    );
    let (tables, _) =
        convert("a.csv", "source,target,Level\nS,A,L1\nA,B,1-2\n", &["--area-attribute=level"]);
    assert_eq!(
        [&tables["link"][0]["level"], &tables["link"][1]["level"]],
        [&json!(1), &json!([1, 2])]
    );
    assert_has(
        &convert("a.dot", "graph { S [area=1]; S -- A }", &[]).1,
        &["ignored the nodes' `area`"],
    );
}

#[test]
fn repeats_and_loose_parts_are_read_or_named() {
    let gml = r#"graph [ node [ id 1 ] node [ id 2 ] node [ id 3 label "Legend" ] node [ id 4 label "Site" isGroup 1 ]
        edge [ source 1 target 2 metric 5 metric 6 srlg 7 srlg 8 ] ]"#;
    let (tables, log) = convert("a.gml", gml, &[]);
    assert_eq!(tables["link"][0]["srlg"], json!([7, 8]));
    assert_has(
        &log,
        &[
            "a.gml:2: `metric` is given as `5`, `6`, and only `5` counts",
            "no edge touches `Legend`",
            "nodes: `Site`",
        ],
    );
    let json = r#"{"nodes": [{"id": 1}, {"id": 2}], "links": [{"source": 1, "target": 2, "cost": 5, "cost": 6}]}"#;
    for (name, text, said) in [
        ("a.json", json, "only `6` counts"),
        ("a.csv", "source,target,cost,Cost\nS,A,5,6", "only `5` counts"),
        ("a.dot", "graph { S -- A [cost=5, cost=6] }", "only `6` counts"),
        ("a.dot", "graph { S -- A; A -- B [style=invis] }", "left out an invisible edge"),
        ("a.yml", CONTAINERLAB, "left out the links that leave the lab from `S`"),
    ] {
        assert_has(&convert(name, text, &[]).1, &[said]);
    }
}

#[test]
fn a_bridge_in_containerlab_is_a_lan_and_a_digraph_has_directions() {
    let lab = "topology:\n  nodes: { a: , b: , c: , sw: { kind: bridge } }\n  links:\n".to_owned()
        + &["a", "b", "c"]
            .map(|node| format!("    - endpoints: ['{node}:eth1', 'sw:{node}']\n"))
            .concat();
    let (tables, log) = convert("a.yaml", &lab, &[]);
    assert_eq!(tables["lan"], json!([{"name": "sw", "metrics": {"a": 10, "b": 10, "c": 10}}]));
    assert_has(&log, &["configurations are not read"]);
    let (tables, log) = convert(
        "a.gv",
        "digraph { A -> B [cost=1]; B -> A [cost=2]; B -> {C D} [cost=3 dir=both] }",
        &[],
    );
    assert_eq!(
        (links(&tables), log),
        (["A B [1,2]", "B C 3", "B D 3"].map(String::from).into(), String::new())
    );
}

#[test]
fn routes_come_from_ip_route_and_bgpdump() {
    let files = Files::default();
    let routes = |list: &str, more: &str| {
        files.write("routes.txt", list);
        let [tables, log] = outputs(
            &mut lfa(&["convert", "--json", &files.write("a.toml", WITH_ROUTES.to_owned() + more)]),
            0,
        );
        (serde_json::from_str::<Value>(&tables).unwrap()["route"][0]["prefixes"].clone(), log)
    };
    let (prefixes, log) = routes(IP_ROUTE, "");
    assert_eq!(prefixes, json!(["0.0.0.0/0", "198.51.100.0/24", "203.0.113.7/32", "::/0"]));
    assert_has(
        &log,
        &[
            "connected routes (1)",
            "no router (1)",
            "other tables (1)",
            "own prefixes (1)",
            "several gateways",
        ],
    );
    assert_eq!(
        routes(IP_ROUTE, "gateway = '10.0.2.2'").0,
        json!(["198.51.100.0/24", "203.0.113.7/32"])
    );
    let (prefixes, log) = routes(BGPDUMP, "");
    assert_eq!(prefixes, json!(["198.51.100.0/24", "203.0.113.0/24", "2001:db8:1::/48"]));
    assert_has(&log, &["withdrawals (1)"]);
    assert_eq!(
        routes(BGPDUMP, "gateway = '10.0.2.2'").0,
        json!(["198.51.100.0/24", "203.0.113.0/24"])
    );

    for (list, more, said) in [
        (&BGPDUMP[..150], "", "routes.txt:2"),
        ("10.0.0.0/8\n10.1.0.0/16 and so on\n", "", "routes.txt:2"),
        (BGPDUMP, "gateway = '10.9.9.9'", "a.toml:6: no route in the `file` has this gateway"),
    ] {
        files.write("routes.txt", list);
        assert_has(
            &fail(&mut lfa(&["convert", &files.write("a.toml", WITH_ROUTES.to_owned() + more)]), 2),
            &[said],
        );
    }
}

#[test]
fn what_is_damaged_or_too_large_is_refused_with_its_place() {
    let files = Files::default();
    let names = |letter: char| (0..1500).map(|at| format!("{letter}{at} ")).collect::<String>();
    let chain =
        (1..100).map(|at| format!("a{at}: &a{at} [*a{0}, *a{0}]\n", at - 1)).collect::<String>();
    for (name, text, expected) in [
        ("a.dot", DOT.replace("B -- S\n}", "B -- S"), ["a.dot:6", "cut short"]),
        ("a.dot", DOT.replace("weight=5", "weight"), ["a.dot:5", "`=` and a value"]),
        ("a.dot", format!("graph {}", "{".repeat(100_000)), ["a.dot:1", "limit of 64"]),
        (
            "a.dot",
            format!("graph {{ {{ {} }} -- {{ {} }} }}", names('a'), names('b')),
            ["a.dot:1", "limit of 1000000 links"],
        ),
        (
            "a.yml",
            CONTAINERLAB.replace("\"A:eth1\"", "\"Z:eth1\""),
            ["a.yml:12", "no node has the id `Z`"],
        ),
        ("a.yml", CONTAINERLAB.replace(", \"A:eth1\"", ""), ["a.yml:12", "two `endpoints`"]),
        ("a.yml", format!("a: {}", "[".repeat(100)), ["a.yml:1", ""]),
        ("a.yml", format!("a0: &a0 x\n{chain}"), ["a.yml:6", "limit of 64"]),
        ("a.txt", SNDLIB.replace("( A B )", "( A )"), ["a.txt:13", "expected a link"]),
        ("a.txt", SNDLIB[..SNDLIB.find("  L3").unwrap()].to_owned(), ["a.txt:11", "cut short"]),
        ("a.edges", "S A 5\nB\n".into(), ["a.edges:2", "two routers"]),
        (
            "a.txt",
            "       OSPF Router with ID (10.0.0.1)\n".into(),
            ["a.txt", "database router json"],
        ),
    ] {
        assert_has(&fail(&mut lfa(&["convert", &files.write(name, text)]), 2), &expected);
    }
}
