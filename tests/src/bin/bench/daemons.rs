//! Loss beside a routing daemon, against that daemon alone, by `lfa lab --igp`.

use lfa_tests::{
    lfa::{Files, json, lfa},
    services::Release,
};
use serde_json::Value;

use crate::{
    figures::{Samples, heading},
    outage::{TRIANGLE, outages},
};

pub fn run() {
    heading(
        "Loss in µs through an event and the convergence after it, over 5 events",
        &["Case", "lfa", "Daemon alone", "Lossless", "On return: lfa", "Daemon alone"],
    );
    let files: Files = Files::default();
    let topology: String = files.write("triangle.toml", TRIANGLE);
    let cases: [(&str, &str); 5] = [
        ("FRR 10 IS-IS, its own LFA on", "--igp frr"),
        ("FRR 10 OSPF", "--igp frr --protocol ospf"),
        ("FRR 10 OSPF, 5,000 externals", "--igp frr --protocol ospf --prefixes 5000"),
        ("BIRD 3 OSPF", "--igp bird"),
        ("FRR 10 OSPF, a remote metric changes", "--igp frr --protocol ospf --set-metric N-D=50"),
    ];
    for (name, options) in cases {
        let report: Value = json(
            lfa(&["lab", &topology, "--from", "S", "--to", "D", "--cuts", "5"])
                .args(options.split(' '))
                .env("PATH", Release::Trixie.path()),
        );
        let daemon: &Value = &report["daemon"];
        let [own, alone, own_back, alone_back]: [Samples; 4] =
            [&report, daemon, &report["restored"], &daemon["restored"]].map(outages);
        println!(
            "| {name} | {own} | {alone} | {} | {own_back} | {alone_back} |",
            report["lossless"]
        );
    }
}
