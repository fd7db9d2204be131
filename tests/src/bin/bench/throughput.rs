//! Packets a second on one core, which also makes them and takes them in.

use std::{path::Path, time::Instant};

use aya::{Ebpf, programs::XdpMode};
use lfa_tests::{lfa::Router, namespace::succeed, rig::Rig, wire::Wire};

use crate::{
    figures::{Samples, heading},
    packet::{EGRESS, load_baseline, program},
    table::{self, Table},
};

const ROUNDS: usize = 7;
const FRAMES: usize = 100_000;

/// Returns thousands of packets a second that left the router.
fn blast(rig: &Rig, frames: &[Vec<u8>]) -> f64 {
    let (wire, before): (Wire, u64) =
        (Wire::open(&rig.peers[0], "eth0", false), table::forwarded(rig));
    let start: Instant = Instant::now();
    frames.iter().for_each(|frame| wire.send(frame));
    let seconds: f64 = start.elapsed().as_secs_f64();
    (table::forwarded(rig) - before) as f64 / seconds / 1e3
}

/// Each neighbour drops in XDP, which is the cheapest way to take a frame from XDP.
fn sinks(rig: &Rig, object: &Path) -> Ebpf {
    let mut ebpf: Ebpf = load_baseline(object, "discard", 0);
    for peer in &rig.peers[1..] {
        peer.enter(|| program(&mut ebpf, "discard").attach("eth0", XdpMode::Driver).unwrap());
    }
    ebpf
}

pub fn run(baseline: &Path) {
    heading(
        "Thousands of packets a second",
        &[
            "IPv4 prefixes",
            "lfa",
            "Kernel",
            "No lookup",
            "Times the kernel",
            "Share of the ceiling",
        ],
    );
    for count in [1000, 1_000_000] {
        let (table, [ours, kernels, ceiling]): (Table, [Rig; 3]) =
            (Table::generate(count, false), [(); 3].map(|()| table::rig()));
        let router: Router = ours.start_with(table.for_lfa(&ours), &[]);
        succeed(kernels.router.command("ip").args(["-batch", &table.for_ip(&router.files)]));
        // The cheapest way to take a socket buffer is to find that it is for another address.
        kernels.peers[1..].iter().for_each(|peer| {
            drop(peer.sh("ethtool -K eth0 gro off; ip link set eth0 address 02:00:00:00:00:99"))
        });
        let _sinks: [Ebpf; 2] = [&ours, &ceiling].map(|rig| sinks(rig, baseline));
        let mut redirect: Ebpf = load_baseline(baseline, "no_lookup", EGRESS);
        ceiling
            .router
            .enter(|| program(&mut redirect, "no_lookup").attach("p0", XdpMode::Driver).unwrap());

        let mut rates: [Samples; 3] = Default::default();
        for frames in table.frames(ROUNDS * FRAMES).chunks(FRAMES) {
            rates
                .iter_mut()
                .zip([&ours, &kernels, &ceiling])
                .for_each(|(samples, rig)| samples.add(blast(rig, frames)));
        }
        let [own, kernel, most] = &rates;
        println!(
            "| {count} | {own} | {kernel} | {most} | {:.1} | {:.2} |",
            own.median() / kernel.median(),
            own.median() / most.median()
        );
    }
}
