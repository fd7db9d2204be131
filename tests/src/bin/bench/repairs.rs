//! Outage on tunnelled repairs, after silent failures, and of multicast, by `lfa lab`.

use lfa_tests::lfa::{Files, json, lfa};
use serde_json::Value;

use crate::{
    figures::{Samples, heading},
    outage::{TRIANGLE, outages},
};

fn lab(topology: &str, options: &str) -> Value {
    json(
        lfa(&["lab", &Files::default().write("net.toml", topology), "--from=S", "--to=D"])
            .args(options.split_whitespace()),
    )
}

/// Each case with its ratio to the first. An outage below one gap between probes counts as that gap.
fn compare(title: &str, cases: &[(&str, &str, &str)]) {
    heading(
        title,
        &[
            "Case",
            "Outage, µs",
            "Ratio",
            "Lost",
            "Repeated",
            "Probes a second",
            "No secondary tree, µs",
        ],
    );
    let mut first: Option<f64> = None;
    for (name, topology, options) in cases {
        let report: Value = lab(topology, options);
        let median: f64 = outages(&report).median().max(1e6 / report["rate"].as_f64().unwrap());
        let single: String =
            report.get("single").map(|run| outages(run).to_string()).unwrap_or_default();
        println!(
            "| {name} | {} | {:.1} | {} | {} | {} | {single} |",
            outages(&report),
            median / *first.get_or_insert(median),
            report["lost"],
            report["duplicated"],
            report["rate"]
        );
    }
}

fn ring(metric: u32) -> String {
    format!(
        r#"link = [{{ ends = ["S", "D"] }}, {{ ends = ["S", "A"] }}, {{ ends = ["A", "B"], metric = 5 }}, {{ ends = ["B", "D"], metric = {metric} }}]"#
    )
}

pub fn tunnels() {
    let (near, far): (String, String) = (ring(5), ring(100));
    compare(
        "Tunnelled repairs, over 31 cuts",
        &[
            ("Plain LFA", &near, "--cuts=31 --rate=40000"),
            ("TI-LFA, SR-MPLS", &far, "--cuts=31 --rate=40000 --repair=ti-lfa"),
            ("TI-LFA, SRv6", &far, "--cuts=31 --rate=40000 --repair=ti-lfa --encapsulation=srv6"),
        ],
    );
    heading("A silent failure at 10 ms × 3 with 1,000,000 prefixes, over 31 cuts", &["Outage, µs"]);
    let silent: Samples =
        outages(&lab(TRIANGLE, "--cuts=31 --rate=40000 --silent --prefixes=1000000"));
    println!("| {silent} |");
}

pub fn multicast() {
    let square: &str = r#"link = [{ ends = ["S", "A"] }, { ends = ["A", "D"] }, { ends = ["S", "B"] }, { ends = ["B", "D"], metric = 15 }]"#;
    let cases = [
        ("Unicast", ""),
        ("Local failure, 1 tree", "--multicast --compare-single"),
        ("Local failure, 1,000 trees", "--multicast --trees=1000 --compare-single"),
        ("Local failure, any source, on its own tree", "--multicast --tree=sparse --rp=B"),
        ("Local failure, shared tree", "--multicast --tree=shared"),
        ("Local failure, bidirectional tree", "--multicast --tree=bidir"),
        ("Remote failure, `--silence 5ms`", "--multicast --cut=S-A --silence=5ms --compare-single"),
        ("Remote failure, `--silence 150us`", "--multicast --cut=S-A --silence=150us"),
        ("Local failure, merged", "--multicast --rtp-merge"),
        ("Local failure, 1,000 trees, merged", "--multicast --rtp-merge --trees=1000"),
        ("Remote failure, merged", "--multicast --rtp-merge --cut=S-A"),
    ]
    .map(|(name, options)| (name, format!("--cuts=11 --rate=20000 {options}")));
    compare(
        "Multicast, over 11 cuts",
        &cases.each_ref().map(|(name, options)| (*name, square, options.as_str())),
    );
}
