//! An edge router with two full tables, against its daemon alone, by `lfa lab --transits`.

use lfa_tests::lfa::{json, lfa};
use serde_json::Value;

use crate::figures::heading;

pub fn run(prefixes: Option<usize>) {
    heading(
        "Probes lost of 10,000 a second when the first transit's link is cut, and what its paths cost",
        &[
            "Daemon",
            "lfa",
            "Daemon alone",
            "On return: lfa",
            "Daemon alone",
            "Sending, ms",
            "Protected after the start, ms",
            "After the last path, ms",
            "MB",
            "Peak MB",
        ],
    );
    for daemon in ["frr", "bird"] {
        let size: String = format!("--prefixes={}", prefixes.unwrap_or(1_000_000));
        let report: Value = json(&mut lfa(&["lab", "--transits", daemon, &size]));
        let runs: [&Value; 4] =
            [&report, &report["daemon"], &report["restored"], &report["daemon"]["restored"]];
        let costs = ["sending_ms", "protected_ms", "intake_ms", "memory_mb", "peak_memory_mb"]
            .map(|name| &report["bgp"][name]);
        let cells: String = runs
            .map(|run| &run["lost"])
            .iter()
            .chain(&costs)
            .map(|cell| format!(" {cell} |"))
            .collect();
        println!("| {daemon} |{cells}");
    }
}
