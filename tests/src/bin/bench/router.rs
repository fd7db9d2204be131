//! What a running router costs: time to load, memory and CPU.

use std::{
    fs,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use lfa_tests::{
    frames::Packet,
    lfa::{Files, Router},
    namespace::succeed,
    rig::Rig,
    wire::Wire,
};

use crate::{
    figures::{Samples, heading},
    table::{self, Table},
};

fn entries(router: &Router, directory: &str) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(format!("/proc/{}/{directory}", router.process.id()))
        .unwrap()
        .map(|entry| entry.unwrap().path())
}

/// The number after `name` in a file under `/proc`.
pub fn field(text: &str, name: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

/// The process by one of its `status` fields, plus its maps. Mapped pages of those count twice.
pub fn megabytes(router: &Router, name: &str) -> f64 {
    let infos = entries(router, "fdinfo").filter_map(|path| fs::read_to_string(path).ok());
    let maps: std::collections::HashMap<u64, f64> = infos
        .filter_map(|info| Some((field(&info, "map_id:")? as u64, field(&info, "memlock:")?)))
        .collect();
    (router.kilobytes(name) as f64 * 1024.0 + maps.values().sum::<f64>()) / 1e6
}

/// The share of a core, in percent, that its threads use during `work`.
pub fn cpu(router: &Router, work: impl FnOnce()) -> f64 {
    let used = || -> f64 {
        entries(router, "task")
            .filter_map(|task| field(&fs::read_to_string(task.join("schedstat")).ok()?, ""))
            .sum()
    };
    let (before, start): (f64, Instant) = (used(), Instant::now());
    work();
    (used() - before) / start.elapsed().as_nanos() as f64 * 100.0
}

pub fn load() {
    let table: Table = Table::generate(1_000_000, false, 4);
    let [mut own, mut batch, mut resident, mut peak, mut idle]: [Samples; 5] = Default::default();
    for _ in 0..3 {
        let rig: Rig = table::rig();
        let files: Files = table.for_lfa(&rig);
        let script: String = table.for_ip(&files);
        let start: Instant = Instant::now();
        let router: Router = rig.start_with(files, &[]);
        own.add(start.elapsed().as_secs_f64());
        thread::sleep(Duration::from_secs(1));
        idle.add(cpu(&router, || thread::sleep(Duration::from_secs(5))));
        resident.add(megabytes(&router, "VmRSS:"));
        peak.add(megabytes(&router, "VmHWM:"));
        succeed(&mut router.command("detach"));

        let start: Instant = Instant::now();
        succeed(rig.router.command("ip").args(["-batch", &script]));
        batch.add(start.elapsed().as_secs_f64());
        // Now, so that the kernel does not do it during the next round.
        rig.router.sh("for port in 1 2 3 4; do ip link set p$port down; done");
    }
    heading("With 1,000,000 IPv4 routes", &["What", "Figure"]);
    println!(
        "| From start to ready, s | {own:.1} |\n| `ip -batch` with the same routes, s | {batch:.1} |"
    );
    println!("| Ratio | {:.2} |", own.median() / batch.median());
    println!(
        "| Memory, process and maps, MB | {resident} |\n| Its peak while loading, MB | {peak} |"
    );
    println!("| CPU when idle, % of a core | {idle:.2} |");
}

pub fn detector() {
    heading(
        "The whole controller under traffic, in % of a core",
        &["Ports", "With traffic", "Packets read carrier", "`--poll 20us`", "`--poll 100us`"],
    );
    for (ports, busy) in [(2, 2), (32, 2), (32, 32)] {
        let mut rig: Rig = Rig::new(&vec![10; ports]);
        rig.wires.clear();
        let routes: String = (1..=ports)
            .map(|port| {
                format!("[[route]]\nvia = \"N{port}\"\nprefixes = [\"198.18.{port}.0/24\"]\n")
            })
            .collect();
        let frames: Vec<Vec<u8>> =
            (1..=busy).map(|port| Packet::to(&format!("198.18.{port}.1")).arriving(0)).collect();
        let detectors: [&[&str]; 3] =
            [&[], &["--detector=poll"], &["--detector=poll", "--poll=100us"]];
        let [own, fast, slow]: [Samples; 3] = detectors.map(|options| {
            let (router, wire): (Router, Wire) = (
                rig.start_with(rig.files(&routes), options),
                Wire::open(&rig.peers[0], "eth0", false),
            );
            let trickle = || {
                frames.iter().cycle().take(4000).for_each(|frame| {
                    wire.send(frame);
                    thread::sleep(Duration::from_micros(500));
                })
            };
            (0..5).map(|_| cpu(&router, trickle)).collect()
        });
        println!("| {ports} | {busy} | {own:.2} | {fast} | {slow} |");
    }
}
