//! Outage against the kernel's fallback route, by `lfa lab`.

use lfa_tests::lfa::{Files, json, lfa};
use serde_json::Value;

use crate::figures::{Samples, heading};

/// The shortest paths that a failover can have, which leaves the sender most time for its pace.
pub const TRIANGLE: &str =
    r#"link = [{ ends = ["S", "D"] }, { ends = ["S", "N"] }, { ends = ["N", "D"] }]"#;

pub fn outages(run: &Value) -> Samples {
    run["cuts"].as_array().unwrap().iter().map(|cut| cut["outage_us"].as_f64().unwrap()).collect()
}

/// An outage below one gap between probes reads as zero, and counts here as that gap.
pub fn ratio(own: &Value, baseline: &Value) -> String {
    let median = |run: &Value| outages(run).median().max(1e6 / own["rate"].as_f64().unwrap());
    format!("1/{:.1}", median(baseline) / median(own))
}

pub fn run() {
    heading(
        "Outage in µs",
        &[
            "Case",
            "lfa",
            "Kernel",
            "Ratio of medians",
            "99th percentile: lfa, kernel",
            "Probes a second: lfa, kernel",
        ],
    );
    let files: Files = Files::default();
    let topology: String = files.write("triangle.toml", TRIANGLE);
    let cases: [(&str, &[&str]); 4] = [
        ("1,000 prefixes, 300 cuts", &["--prefixes=1000", "--cuts=300"]),
        ("1,000,000 prefixes, 31 cuts", &["--prefixes=1000000", "--cuts=31"]),
        ("Batched carrier events, 15 cuts", &["--prefixes=1000", "--cuts=15", "--batched-carrier"]),
        ("`--poll off`, 15 cuts", &["--prefixes=1000", "--cuts=15", "--poll=off"]),
    ];
    for (name, options) in cases {
        let report: Value = json(
            lfa(&["lab", &topology, "--from", "S", "--to", "D", "--compare-kernel"]).args(options),
        );
        let (own, kernel): (Samples, Samples) = (outages(&report), outages(&report["kernel"]));
        println!(
            "| {name} | {own} | {kernel} | {} | {}, {} | {}, {} |",
            ratio(&report, &report["kernel"]),
            own.percentile(99),
            kernel.percentile(99),
            report["rate"],
            report["kernel"]["rate"]
        );
    }
}
