//! `lfa explain`, `coverage` and `microloops`, and the files that `coverage` writes.

use std::process::Command;

use lfa_tests::{
    assert_has,
    lfa::{Files, fail, json, lfa, outputs},
    namespace::succeed,
};
use serde_json::json;

/// RFC 5286 figure 1, with an alternate that is too costly to be loop-free.
const SQUARE: &str = "source,target,metric\nS,E,5\nS,N,8\nE,D,4\nN,D,30\n";
const RING: &str = "source,target\nA,B\nB,C\nC,D\nD,E\nE,A\nA,X\n";

#[test]
fn explain_gives_each_inequality_with_its_numbers() {
    let files = Files::default();
    let file = files.write("net.csv", SQUARE);
    let explain = |repair| lfa(&["explain", &file, "--root", "S", "--to", "D", "--repair", repair]);
    assert_has(
        &succeed(&mut explain("lfa")),
        &["Neighbour N, rejected", "D(N,D) < D(N,S) + D(S,D): 17 ≥ 8 + 9", "No backup"],
    );
    let report = json(&mut explain("ti-lfa"));
    let primary = &report["primaries"][0];
    assert_eq!(primary["candidates"][0]["inequalities"][0]["right"], json!([8, 9]));
    assert_eq!(primary["backup"]["segments"], json!([{"link": "N-D", "from": "N", "to": "D"}]));

    let ring = files.write("ring.csv", RING);
    let text = succeed(&mut lfa(&[
        "explain",
        &ring,
        "--root",
        "A",
        "--to",
        "B",
        "--repair",
        "remote-lfa",
    ]));
    assert_has(
        &text,
        &[
            "PQ node D by E, to protect the link, accepted",
            "D(D,B) < D(D,A) + D(A,B): 20 < 20 + 10",
        ],
    );
    assert_has(
        &fail(&mut lfa(&["explain", &file, "--root", "S", "--to", "10.0.0.1"]), 2),
        &["covers 10.0.0.1"],
    );
}

#[test]
fn coverage_compares_the_methods_and_can_fail_a_pipeline() {
    let files = Files::default();
    let file = files.write("ring.csv", RING);
    let report = json(&mut lfa(&["coverage", &file]));
    let counts = ["routers", "links", "total", "repairable", "protected"]
        .map(|key| report[key].as_u64().unwrap());
    assert_eq!(counts, [6, 6, 30, 24, 12]);
    assert_eq!(report["methods"]["ti-lfa"]["protected"], 24);
    succeed(&mut lfa(&["coverage", &file, "--fail-under", "50"]));
    succeed(&mut lfa(&["coverage", &file, "--fail-under", "100", "--repair", "remote-lfa"]));
    let output = lfa(&["coverage", &file, "--fail-under", "50.1"]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_has(&String::from_utf8_lossy(&output.stdout), &["The worst routers"]);
}

#[test]
fn each_suggestion_gives_what_it_promises() {
    let files = Files::default();
    let report = json(&mut lfa(&["coverage", &files.write("net.csv", SQUARE), "--suggest", "20"]));
    let suggestions = report["suggestions"].as_array().unwrap();
    for kind in ["metric", "new_link"] {
        assert!(suggestions.iter().any(|suggestion| suggestion["change"] == kind), "{report}");
    }
    for suggestion in suggestions {
        let ends = match suggestion["link"].as_str() {
            Some(link) => link.replace('-', ","),
            None => format!("{},{}", suggestion["ends"][0], suggestion["ends"][1]),
        };
        let kept =
            SQUARE.lines().filter(|line| !line.starts_with(&ends)).collect::<Vec<_>>().join("\n");
        let changed =
            files.write("changed.csv", format!("{kept}\n{ends},{}", suggestion["metric"]));
        let after = json(&mut lfa(&["coverage", &changed, "--edges", "links"]));
        assert_eq!(
            (&after["protected"], &after["total"]),
            (&suggestion["protected"], &suggestion["total"])
        );
        assert!(after["protected"].as_u64() > report["protected"].as_u64());
    }
}

#[test]
fn microloops_are_counted_for_each_link_and_in_total() {
    let files = Files::default();
    let report =
        json(&mut lfa(&["microloops", &files.write("net.csv", "S,D,1\nD,C,1\nC,B,5\nS,B,1\n")]));
    assert_eq!((&report["total"], &report["local"]), (&json!(8), &json!(6)));
    let each =
        report["by_link"].as_array().unwrap().iter().map(|link| link["total"].as_u64().unwrap());
    assert_eq!(each.sum::<u64>(), 8);
}

/// The page as Chromium has it after its script ran.
fn rendered(files: &Files, page: &str) -> String {
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--dump-dom"]);
    // Its sandbox refuses to run as root.
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    succeed(
        chromium
            .arg(format!("--user-data-dir={}", files.path("profile")))
            .arg(format!("file://{page}")),
    )
}

#[test]
fn the_page_shows_primary_and_repair_and_names_stay_text_in_every_output() {
    let files = Files::default();
    let names = SQUARE.replace('N', "</script><i>@@svg@@&amp;").replace('E', "\"=1+\"\"2\\\"");
    let [html, svg, dot, csv] =
        ["html", "svg", "dot", "csv"].map(|extension| files.path(&format!("out.{extension}")));
    let file = files.write("net.csv", names);
    succeed(&mut lfa(&[
        "coverage", &file, "--repair", "ti-lfa", "--html", &html, "--svg", &svg, "--dot", &dot,
        "--csv", &csv,
    ]));

    let escaped = "&lt;/script&gt;&lt;i&gt;@@svg@@&amp;amp;";
    let page = rendered(&files, &format!("{html}#0,3"));
    assert_has(
        &page,
        &[
            "<dd>S → =1+\"2\\ → D</dd>",
            &format!("<dd>S → {escaped} → D</dd>"),
            "Protects: link, node",
        ],
    );
    assert_eq!(page.matches("class=\"repair\"><title>").count(), 2);
    assert_has(&page, &["<span id=\"count\">0</span>"]);
    let plain = rendered(&files, &format!("{html}#0,3,lfa"));
    assert_has(&plain, &["<dd>None: no other neighbour", "href=\"#0,3,lfa,0\">S → D</a>"]);
    assert!(!page.contains("<i>") && !files.read("out.html").contains("src="));
    assert_has(&files.read("out.svg"), &[&format!(">{escaped}</text>")]);
    assert_has(&files.read("out.dot"), &[r#"label="=1+\"2\\""#, "&amp;amp;"]);
    assert_has(&files.read("out.csv"), &["\n\"'=1+\"\"2\\\","]);
}

#[test]
fn the_map_has_the_file_s_places_the_metrics_and_the_single_points_of_failure() {
    let files = Files::default();
    let network = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/cities.gml");
    let report = json(&mut lfa(&[
        "coverage",
        network,
        "--svg",
        &files.path("a.svg"),
        "--html",
        &files.path("a.html"),
    ]));
    assert_eq!(
        report["single_points"],
        json!({"links": ["Amsterdam-Oslo"], "routers": ["Amsterdam"]})
    );
    let svg = files.read("a.svg");
    let value = |name: &str, key: &str| {
        let line = svg.lines().find(|line| line.contains(&format!("<title>{name}"))).unwrap();
        line.split(&format!(" {key}=\"")).nth(1).unwrap().split('"').next().unwrap()
    };
    for (key, rising) in
        [("cx", ["Lisbon:", "Paris:", "Vienna:"]), ("cy", ["Oslo:", "Paris:", "Lisbon:"])]
    {
        assert!(rising.map(|name| value(name, key).parse::<f64>().unwrap()).is_sorted());
    }
    assert_eq!([value("Amsterdam-Oslo", "stroke"), value("Amsterdam:", "stroke")], ["#7a0030"; 2]);
    assert_has(&svg, &[">16</text>", ">single point of failure</text>"]);
    let page = rendered(&files, &files.path("a.html"));
    assert_has(
        &page,
        &[
            &format!("<span id=\"count\">{}</span>", report["open"]),
            "<li>link Amsterdam-Oslo",
            "<li>join ",
        ],
    );
}

#[test]
fn what_if_gives_what_a_file_without_those_parts_does() {
    let files = Files::default();
    let whole = files.write("whole.csv", format!("{RING}B,E\n"));
    for (option, rest) in [
        ("--without-link=E-B", RING.to_owned()),
        ("--without-router=C", RING.replace("B,C\nC,D\n", "") + "B,E\n"),
    ] {
        let rest = files.write("rest.csv", rest);
        for command in [&["plan", "--root=A"][..], &["coverage", "--suggest=0"]] {
            assert_eq!(json(lfa(command).args([&whole, option])), json(lfa(command).arg(&rest)));
        }
    }
    let apart = || lfa(&["plan", &whole, "--root=B", "--without-router=A"]);
    assert_eq!(json(&mut apart())["unreachable"], json!(["X"]));
    assert_has(&succeed(&mut apart()), &["Unreachable: X."]);
    assert_has(&fail(apart().arg("--without-router=B"), 2), &["the same router"]);
    let pair = files.write("pair.csv", "A,B,1");
    assert_has(
        &fail(&mut lfa(&["coverage", &pair, "--without-router=A"]), 2),
        &["no link is left"],
    );
}

#[test]
fn coverage_under_two_failures_is_whole_or_a_sample_that_its_seed_fixes() {
    let files = Files::default();
    let file = files.write("a.csv", "source,target\nA,B\nA,C\nA,D\nB,C\nB,D\nC,D\n");
    let command = |options: &[&str]| {
        let mut command = lfa(&["coverage", &file, "--failures=2"]);
        command.args(options);
        command
    };
    // Each pair hits four routes. Two routers that have both lost the third send its traffic to each other.
    let all = &json(&mut command(&[]))["two_failures"];
    let count = |key: &str| all[key].as_u64().unwrap();
    assert_eq!([count("pairs"), count("failures"), count("cut_off")], [15, 15, 0]);
    assert_eq!(count("delivered") + count("looped") + count("dropped"), 60);
    assert_eq!(
        (&all["losses"][0]["outcome"], &all["losses"][0]["path"]),
        (&json!("loop"), &json!(["B", "C", "B"]))
    );
    let [first, again, other] = ["--seed=1", "--seed=1", "--seed=3"]
        .map(|seed| json(&mut command(&["--samples=5", seed]))["two_failures"].take());
    assert!(first["failures"] == 5 && first == again && first["losses"] != other["losses"]);
    assert_has(&outputs(&mut command(&["--fail-under=100"]), 1)[1], &["under two failures"]);
}

#[test]
fn a_long_table_starts_with_its_worst_rows() {
    let files = Files::default();
    let spokes: String = (0..60).map(|at| format!("S,n{at}\nn{at},T\n")).collect();
    let file = files.write("a.csv", format!("source,target\nS,T\n{spokes}S,stub\n"));
    let text = succeed(&mut lfa(&["plan", &file, "--root=S"]));
    assert!(text.lines().nth(1).unwrap().starts_with("stub"), "{text}");
    assert_has(&text, &["and 12 more, which --all shows"]);
    let all = succeed(&mut lfa(&["plan", &file, "--root=S", "--all"]));
    assert_eq!(all.lines().count(), text.lines().count() + 11);
}
