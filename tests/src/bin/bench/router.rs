//! What a running router costs: time for each packet, time to load, memory and CPU.

use std::{
    fs,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use aya::{
    Ebpf, EbpfLoader,
    programs::{ProgramInfo, Xdp, XdpMode, loaded_programs},
    sys::{Stats, enable_stats},
};
use lfa_tests::{
    lfa::{Files, Router},
    namespace::succeed,
    rig::Rig,
    wire::Wire,
};
use serde_json::Value;

use crate::{
    figures::{Samples, heading},
    table::{self, Table},
};

const ROUNDS: usize = 9;
const FRAMES: usize = 200_000;
/// The ifindex of the rig's first neighbour port.
const EGRESS: u32 = 11;

/// Sends the frames, and returns the kernel's own count of ns for each run of port 0's program.
fn time_program(rig: &Rig, frames: &[Vec<u8>]) -> f64 {
    let link: Value = serde_json::from_str(&rig.router.sh("ip -json link show p0")).unwrap();
    let read = || -> (Duration, u64) {
        let info: ProgramInfo = loaded_programs()
            .flatten()
            .find(|info| link[0]["xdp"]["prog"]["id"] == info.id())
            .unwrap();
        (info.run_time(), info.run_count())
    };
    let received = || -> u64 {
        rig.router
            .sh("cat /sys/class/net/p[1-4]/statistics/tx_packets")
            .lines()
            .map(|line| line.parse::<u64>().unwrap())
            .sum()
    };
    let wire: Wire = Wire::open(&rig.peers[0], "eth0", false);
    let (forwarded, before): (u64, (Duration, u64)) = (received(), read());
    frames.iter().for_each(|frame| wire.send(frame));
    let after: (Duration, u64) = read();
    assert!(
        received() - forwarded > frames.len() as u64 * 99 / 100,
        "the frames were not forwarded"
    );
    (after.0 - before.0).as_nanos() as f64 / (after.1 - before.1) as f64
}

fn time_baseline(rig: &Rig, object: &Path, name: &str, frames: &[Vec<u8>]) -> f64 {
    let mut ebpf: Ebpf = EbpfLoader::new()
        .btf(None)
        .override_global("EGRESS", &EGRESS, true)
        .load_file(object)
        .unwrap();
    let program: &mut Xdp = ebpf.program_mut(name).unwrap().try_into().unwrap();
    program.load().unwrap();
    rig.router.enter(|| program.attach("p0", XdpMode::Driver).unwrap());
    time_program(rig, frames)
}

pub fn per_packet(baseline: &Path) {
    heading("ns a packet", &["Table", "lfa", "`bpf_fib_lookup`", "No lookup", "Times as fast"]);
    let _accounting: OwnedFd = enable_stats(Stats::RunTime).unwrap();
    for (name, count, ipv6) in [
        ("1,000 IPv4", 1000, false),
        ("1,000 IPv6", 1000, true),
        ("1,000,000 IPv4", 1_000_000, false),
        ("250,000 IPv6", 250_000, true),
    ] {
        let table: Table = Table::generate(count, ipv6);
        let (ours, kernels): (Rig, Rig) = (table::rig(), table::rig());
        let router: Router = ours.start_with(table.for_lfa(&ours), &[]);
        succeed(kernels.router.command("ip").args(["-batch", &table.for_ip(&router.files)]));
        let frames: Vec<Vec<u8>> = table.frames(FRAMES);
        let [mut own, mut fib, mut floor]: [Samples; 3] = Default::default();
        for _ in 0..ROUNDS {
            own.add(time_program(&ours, &frames));
            fib.add(time_baseline(&kernels, baseline, "fib_lookup", &frames));
            floor.add(time_baseline(&kernels, baseline, "no_lookup", &frames));
        }
        assert!(
            router.packets("primary") as usize > ROUNDS * FRAMES * 99 / 100,
            "XDP did not forward the frames"
        );
        println!("| {name} | {own} | {fib} | {floor} | {:.1} |", fib.median() / own.median());
        succeed(&mut router.command("detach"));
    }
}

fn entries(router: &Router, directory: &str) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(format!("/proc/{}/{directory}", router.process.id()))
        .unwrap()
        .map(|entry| entry.unwrap().path())
}

/// The number after `name` in a file under `/proc`.
fn field(text: &str, name: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

/// The process by one of its `status` fields, plus its maps. Mapped pages of those count twice.
fn megabytes(router: &Router, name: &str) -> f64 {
    let infos = entries(router, "fdinfo").filter_map(|path| fs::read_to_string(path).ok());
    let maps: std::collections::HashMap<u64, f64> = infos
        .filter_map(|info| Some((field(&info, "map_id:")? as u64, field(&info, "memlock:")?)))
        .collect();
    let status: String =
        fs::read_to_string(format!("/proc/{}/status", router.process.id())).unwrap();
    (field(&status, name).unwrap() * 1024.0 + maps.values().sum::<f64>()) / 1e6
}

/// The share of a core, in percent, that the threads with this prefix use during `work`.
pub fn cpu(router: &Router, prefix: &str, work: impl FnOnce()) -> f64 {
    let used = || -> f64 {
        let threads = entries(router, "task").filter(|task| {
            fs::read_to_string(task.join("comm")).is_ok_and(|name| name.starts_with(prefix))
        });
        threads
            .filter_map(|task| field(&fs::read_to_string(task.join("schedstat")).ok()?, ""))
            .sum()
    };
    let (before, start): (f64, Instant) = (used(), Instant::now());
    work();
    (used() - before) / start.elapsed().as_nanos() as f64 * 100.0
}

pub fn load() {
    let table: Table = Table::generate(1_000_000, false);
    let frames: Vec<Vec<u8>> = table.frames(2000);
    let [mut own, mut batch, mut resident, mut peak, mut idle, mut detector]: [Samples; 6] =
        Default::default();
    for _ in 0..5 {
        let rig: Rig = table::rig();
        let files: Files = table.for_lfa(&rig);
        let script: String = table.for_ip(&files);
        let start: Instant = Instant::now();
        let router: Router = rig.start_with(files, &[]);
        own.add(start.elapsed().as_secs_f64());
        thread::sleep(Duration::from_secs(1));
        idle.add(cpu(&router, "", || thread::sleep(Duration::from_secs(5))));
        resident.add(megabytes(&router, "VmRSS:"));
        peak.add(megabytes(&router, "VmHWM:"));
        let wire: Wire = Wire::open(&rig.peers[0], "eth0", false);
        let trickle = || {
            for frame in &frames {
                wire.send(frame);
                thread::sleep(Duration::from_millis(1));
            }
        };
        detector.add(cpu(&router, "lfa-detector", trickle));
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
    println!(
        "| CPU when idle, % of a core | {idle:.2} |\n| The detector under traffic, four links, % of a core | {detector} |"
    );
}
