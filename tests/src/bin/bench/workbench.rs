//! The time of a sweep, and of counting micro-loops.

use std::{env, process::Command, time::Instant};

use lfa_tests::{
    lfa::{Files, json, lfa},
    namespace::succeed,
};
use serde_json::Value;

use crate::figures::{Samples, heading};

fn timed(command: &mut Command) -> (Value, f64) {
    let start: Instant = Instant::now();
    (json(command), start.elapsed().as_secs_f64())
}

fn generated(files: &Files, routers: &str) -> String {
    files.write("net.toml", succeed(&mut lfa(&["generate", "network", "--routers", routers])))
}

pub fn sweep() {
    let files: Files = Files::default();
    let (name, file): (&str, String) = match env::var("LFA_TOPOLOGIES") {
        Ok(directory) => ("Geant2012", format!("{directory}/Geant2012.graph")),
        Err(_) => ("40 generated routers", generated(&files, "40")),
    };
    let lab = |options: &[&str]| timed(lfa(&["lab", &file, "--repair=ti-lfa"]).args(options));
    let (report, first): (Value, f64) = lab(&["--sweep"]);
    let (mut sweeps, mut apart): (Samples, f64) = (Samples::from_iter([first]), 0.0);
    let rows: &[Value] = report["failures"].as_array().unwrap();
    for half in rows.chunks(rows.len().div_ceil(2)) {
        for row in half {
            let [link, from, to] = ["link", "from", "to"].map(|key| row[key].as_str().unwrap());
            apart += lab(&["--cut", link, "--from", from, "--to", to]).1;
        }
        sweeps.add(lab(&["--sweep"]).1);
    }
    heading(
        "Every link's failure with TI-LFA",
        &["Network", "Sweep, s", "One lab for each link, s", "Ratio"],
    );
    println!("| {name} | {sweeps:.1} | {apart:.0} | 1/{:.1} |", apart / sweeps.median());
}

pub fn microloops() {
    let files: Files = Files::default();
    let file: String = generated(&files, "10000");
    let [mut loops, mut coverage]: [Samples; 2] = Default::default();
    for _ in 0..3 {
        loops.add(timed(&mut lfa(&["microloops", &file])).1);
        coverage.add(timed(&mut lfa(&["coverage", &file, "--suggest=0"])).1);
    }
    heading("10,000 routers", &["`microloops`, s", "`coverage`, s", "Ratio"]);
    println!("| {loops:.1} | {coverage:.1} | {:.2} |", loops.median() / coverage.median());
}
