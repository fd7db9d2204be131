//! Loss beside a routing daemon, against that daemon alone, by `lfa lab --igp`.

use lfa_tests::lfa::{Files, json, lfa};
use serde_json::Value;

use crate::{
    figures::{Samples, heading},
    outage::{TRIANGLE, outages},
};

/// An outage below one gap between probes reads as zero, and counts here as that gap.
fn ratio(own: &Value, baseline: &Value) -> String {
    let median = |run: &Value| outages(run).median().max(1e6 / own["rate"].as_f64().unwrap());
    format!("1/{:.1}", median(baseline) / median(own))
}

pub fn run() {
    heading(
        "Loss in µs through an event and the convergence after it, over 5 events",
        &["Case", "lfa", "Daemon alone", "Ratio of medians", "On return: lfa", "Daemon alone"],
    );
    let files: Files = Files::default();
    let topology: String = files.write("triangle.toml", TRIANGLE);
    let cases: [(&str, &str); 5] = [
        ("FRR IS-IS, its own LFA on", "--igp frr"),
        ("FRR OSPF", "--igp frr --protocol ospf"),
        ("FRR OSPF, 5,000 externals", "--igp frr --protocol ospf --prefixes 5000"),
        ("BIRD OSPF", "--igp bird"),
        ("FRR OSPF, a remote metric changes", "--igp frr --protocol ospf --set-metric N-D=50"),
    ];
    for (name, options) in cases {
        let report: Value = json(
            lfa(&["lab", &topology, "--from", "S", "--to", "D", "--cuts", "5"])
                .args(options.split(' ')),
        );
        let daemon: &Value = &report["daemon"];
        let [own, alone, own_back, alone_back]: [Samples; 4] =
            [&report, daemon, &report["restored"], &daemon["restored"]].map(outages);
        println!(
            "| {name} | {own} | {alone} | {} | {own_back} | {alone_back} |",
            ratio(&report, daemon)
        );
    }
}
