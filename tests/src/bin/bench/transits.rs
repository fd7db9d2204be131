//! An edge router with two full tables, against its daemon alone, by `lfa lab --transits`.

use lfa_tests::{
    lfa::{json, lfa},
    services::Release,
};
use serde_json::Value;

use crate::figures::{Samples, heading};

const ROUNDS: usize = 3;
/// The probes' family, its option, and the size of its table.
const TABLES: [(&str, Option<&str>, usize); 2] =
    [("IPv4", None, 1_000_000), ("IPv6", Some("--ipv6"), 200_000)];
/// Each with its place in the lab's report.
const COLUMNS: [(&str, &str); 9] = [
    ("Lost with lfa", "/lost"),
    ("Daemon alone", "/daemon/lost"),
    ("On return: lfa", "/restored/lost"),
    ("Daemon alone", "/daemon/restored/lost"),
    ("The daemon sends for, ms", "/bgp/sending_ms"),
    ("Protected after its last path, ms", "/bgp/intake_ms"),
    ("After lfa's start, ms", "/bgp/protected_ms"),
    ("MB", "/bgp/memory_mb"),
    ("Peak MB", "/bgp/peak_memory_mb"),
];

pub fn run(prefixes: Option<usize>) {
    heading(
        "Probes lost of 10,000 a second when the first transit's link is cut, and what the paths cost",
        &[&["Daemon", "Probes"][..], &COLUMNS.map(|(title, _)| title)].concat(),
    );
    let tables = TABLES.into_iter().filter(|(.., size)| prefixes.is_none_or(|only| only == *size));
    for (family, option, size) in tables {
        for (daemon, name) in [("frr", "FRR 10"), ("bird", "BIRD 3")] {
            let arguments: [&str; 4] = ["lab", "--transits", daemon, &format!("--prefixes={size}")];
            let reports: [Value; ROUNDS] = std::array::from_fn(|_| {
                json(lfa(&arguments).args(option).env("PATH", Release::Trixie.path()))
            });
            let cell = |(_, place): (&str, &str)| {
                let figure = |report: &Value| report.pointer(place).unwrap().as_f64().unwrap();
                reports.iter().map(figure).collect::<Samples>().to_string()
            };
            println!("| {name} | {family} | {} |", COLUMNS.map(cell).join(" | "));
        }
    }
}
