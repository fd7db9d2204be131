//! `lfa plan`: its output, and what it says about bad files.

use lfa_tests::{
    assert_has,
    lfa::{Files, fail, json, lfa},
    namespace::succeed,
};
use serde_json::json;

const TRIANGLE: &str = "[[link]]\nends = [\"S\", \"D\"]\n[[link]]\nends = [\"S\", \"N\"]\n[[link]]\nends = [\"N\", \"D\"]\n";

#[test]
fn a_plan_lists_routers_and_prefixes_with_a_backup_or_a_reason() {
    let files = Files::default();
    let more = "[[link]]\nends = [\"S\", \"X\"]\n[[prefix]]\nprefix = \"192.0.2.0/24\"\nfrom = { D = 1 }\n[[prefix]]\nprefix = \"10.0.0.0/8\"\nfrom = { S = 1 }\n";
    let file = files.write("net.toml", TRIANGLE.to_owned() + more);
    let plan = json(&mut lfa(&["plan", &file, "--root", "S"]));
    let routes = plan["routes"].as_array().unwrap();
    assert_eq!(
        routes.iter().map(|route| &route["destination"]).collect::<Vec<_>>(),
        ["D", "N", "X", "192.0.2.0/24"]
    );
    let backup = json!({"link": "S-N", "neighbor": "N", "method": "lfa", "protects": ["link"], "downstream": false, "metric": 21, "segments": []});
    assert_eq!(
        routes[3],
        json!({"destination": "192.0.2.0/24", "metric": 11, "primaries": [{"link": "S-D", "neighbor": "D", "backup": backup}]})
    );
    assert!(
        routes[2]["primaries"][0]["backup"].is_null()
            && routes[2]["primaries"][0]["unprotected"].is_string()
    );
    assert_has(
        &succeed(&mut lfa(&["plan", &file, "--root", "S"])),
        &["DESTINATION", "3 of 4 primaries protected (75.0%)"],
    );
}

#[test]
fn a_graph_file_pairs_its_rows_into_links_with_one_way_metrics() {
    let files = Files::default();
    let graph = "NODES 2\nlabel x y\nA 0 0\nB 1 1\n\nEDGES 2\nlabel src dest weight bw delay\ne0 0 1 3 1 1\ne1 1 0 7 1 1\n";
    let file = files.write("net.graph", graph);
    for (root, metric) in [("A", 3), ("B", 7)] {
        assert_eq!(json(&mut lfa(&["plan", &file, "--root", root]))["routes"][0]["metric"], metric);
    }
    for (from, to, expected) in [
        ("1 0 7", "1 2 7", ["net.graph:9", "`2` is not a node"]),
        ("EDGES 2", "EDGES 3", ["net.graph:6", "only 2 rows"]),
    ] {
        files.write("net.graph", graph.replace(from, to));
        assert_has(&fail(&mut lfa(&["plan", &file, "--root", "A"]), 2), &expected);
    }
}

#[test]
fn a_router_without_sids_refuses_repairs_that_need_them() {
    let files = Files::default();
    let file = files.write("net.toml", "link = [{ ends = ['S', 'D'] }]");
    let run = |options: &[&str]| {
        fail(lfa(&["run", &file, "--root", "S", "--repair", "ti-lfa"]).args(options), 2)
    };
    assert_has(&run(&[]), &["net.toml", "`S` has no SRGB"]);
    assert_has(&run(&["--encapsulation", "ldp"]), &["cannot carry"]);
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_the_cause() {
    let cases = [
        ("metric = = 3", "net.toml:7", ""),
        ("metrik = 3", "net.toml:7", "unknown field `metrik`"),
        ("metric = 0", "net.toml:7", "from 1 to 16777215"),
        ("metric = 16777216", "net.toml:7", "out of range"),
        ("metric = [1, 2, 3]", "net.toml:7", "[there, back]"),
        ("addresses = { N = [\"10.0.0.300/24\"] }", "net.toml:7", "not an address"),
        ("addresses = { S = [\"10.0.0.1/24\"] }", "net.toml:7", "not on this link"),
        (
            "name = \"a\"\n[[link]]\nname = \"a\"\nends = [\"S\", \"D\"]",
            "net.toml:9",
            "another link",
        ),
        ("[[link]]\nends = [\"S\", \"S\"]", "net.toml:8", "twice"),
        ("[[router]]\nname = \"d\"", "net.toml:8", "did you mean `D`"),
        (
            "[[prefix]]\nprefix = \"192.0.2.1/24\"\nfrom = { D = 1 }",
            "net.toml:8",
            "did you mean 192.0.2.0/24",
        ),
        (
            "[[prefix]]\nprefix = \"192.0.2.0/24\"\nfrom = { Q = 1 }",
            "net.toml:9",
            "unknown router `Q`",
        ),
        ("[[route]]\nvia = \"D\"\nfile = \"absent.txt\"", "net.toml:9", "absent.txt"),
        (
            "[[route]]\nvia = \"D\"\nfile = \"table.txt\"",
            "table.txt:3",
            "`nonsense` is not an address",
        ),
        (
            "[[route]]\nvia = \"D\"\nprefixes = [\"10.0.0.0/8\"]\n[[route]]\nvia = \"N\"\nprefixes = [\"10.0.0.0/8\"]",
            "net.toml:12",
            "also routed via `D`",
        ),
    ];
    let files = Files::default();
    files.write("table.txt", "# a comment\n192.0.2.0/24\nnonsense\n");
    for (more, place, cause) in cases {
        let file = files.write("net.toml", TRIANGLE.to_owned() + more);
        assert_has(&fail(&mut lfa(&["plan", &file, "--root", "S"]), 2), &[place, cause]);
    }
    let file = files.write("net.toml", TRIANGLE);
    assert_has(
        &fail(&mut lfa(&["plan", &file, "--root", "Q"]), 2),
        &["unknown router `Q`", "S, D, N"],
    );
}
