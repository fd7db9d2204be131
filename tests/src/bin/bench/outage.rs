//! Outage against the kernel's fallback route, by `lfa lab`.

use lfa_tests::lfa::{Files, json, lfa};
use serde_json::Value;

use crate::figures::{Samples, heading};

/// The shortest paths that a failover can have, which leaves the sender most time for its pace.
const TRIANGLE: &str =
    r#"link = [{ ends = ["S", "D"] }, { ends = ["S", "N"] }, { ends = ["N", "D"] }]"#;

fn outages(run: &Value) -> Samples {
    run["cuts"].as_array().unwrap().iter().map(|cut| cut["outage_us"].as_f64().unwrap()).collect()
}

pub fn run() {
    heading(
        "Outage in µs, over 31 cuts",
        &["Case", "lfa", "Kernel", "Ratio of medians", "Probes a second: lfa, kernel"],
    );
    let files: Files = Files::default();
    let topology: String = files.write("triangle.toml", TRIANGLE);
    let cases: [(&str, &[&str]); 4] = [
        ("1,000 prefixes", &["--prefixes", "1000"]),
        ("1,000,000 prefixes", &["--prefixes", "1000000"]),
        ("1,000 prefixes, batched carrier events", &["--prefixes", "1000", "--batched-carrier"]),
        ("1,000 prefixes, `--poll off`", &["--prefixes", "1000", "--poll", "off"]),
    ];
    for (name, options) in cases {
        let report: Value = json(
            lfa(&[
                "lab",
                &topology,
                "--from",
                "S",
                "--to",
                "D",
                "--cuts",
                "31",
                "--compare-kernel",
            ])
            .args(options),
        );
        let (own, kernel): (Samples, Samples) = (outages(&report), outages(&report["kernel"]));
        // An outage below one gap between probes reads as zero, and counts here as that gap.
        let ratio: f64 = kernel.median() / own.median().max(1e6 / report["rate"].as_f64().unwrap());
        println!(
            "| {name} | {own} | {kernel} | 1/{ratio:.1} | {}, {} |",
            report["rate"], report["kernel"]["rate"]
        );
    }
}
