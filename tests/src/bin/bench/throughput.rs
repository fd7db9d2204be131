//! Packets a second on one core, which also makes them and takes them in.

use std::{
    path::Path,
    process::{Child, Stdio},
    time::Instant,
};

use aya::{
    Ebpf,
    maps::Array,
    programs::{TestRun, TestRunAttrs, TestRunOptions, XdpMode},
};
use lfa_tests::{
    eventually,
    lfa::{Router, spawn_mortal},
    namespace::succeed,
    rig::Rig,
};
use rustix::{
    process::Signal,
    thread::{CpuSet, sched_setaffinity},
};

use crate::{
    figures::{Samples, heading},
    packet::{load_baseline, program},
    table::{self, Table},
};

/// As the generator has them.
const FRAMES: usize = 1 << 18;
const FRAME: usize = 80;
/// The ifindex of the host's end of port 0.
const HOST: u32 = 110;

/// Returns thousands of packets a second that left the router.
fn blast(rig: &Rig, generator: &mut Ebpf) -> f64 {
    let before: u64 = table::forwarded(rig);
    let seconds: f64 = rig.peers[0].enter(|| {
        let (mut core, start): (CpuSet, Instant) = (CpuSet::new(), Instant::now());
        core.set(0);
        sched_setaffinity(None, &core).unwrap();
        let attrs: TestRunAttrs = TestRunAttrs::new().xdp_live_frames(64);
        let options: TestRunOptions<'_> = TestRunOptions {
            data_in: Some(&[0; FRAME]),
            repeat: 1 << 20,
            attrs,
            ..TestRunOptions::new()
        };
        program(generator, "generate").test_run(options).unwrap();
        start.elapsed().as_secs_f64()
    });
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
            "`xdp-bench redirect`",
            "Times the kernel",
            "Share of the ceiling",
        ],
    );
    for count in [1000, 1_000_000] {
        let (table, [ours, kernels, ceiling]): (Table, [Rig; 3]) =
            (Table::generate(count, false), [(); 3].map(|()| table::rig()));
        let mut generator: Ebpf = load_baseline(baseline, "generate", HOST);
        let mut frames: Array<_, [u8; FRAME]> =
            generator.map_mut("FRAMES").unwrap().try_into().unwrap();
        (0..).zip(table.frames(FRAMES)).for_each(|(at, frame)| {
            frames.set(at, <[u8; FRAME]>::try_from(frame).unwrap(), 0).unwrap()
        });

        let router: Router = ours.start_with(table.for_lfa(&ours), &[]);
        succeed(kernels.router.command("ip").args(["-batch", &table.for_ip(&router.files)]));
        // The cheapest way to take a socket buffer is to find that it is for another address.
        kernels.router.sh("ethtool -K p0 gro on");
        kernels.peers[1..].iter().for_each(|peer| {
            drop(peer.sh("ethtool -K eth0 gro off; ip link set eth0 address 02:00:00:00:00:99"))
        });
        let _sinks: [Ebpf; 2] = [&ours, &ceiling].map(|rig| sinks(rig, baseline));
        let mut redirect: Child = spawn_mortal(
            ceiling
                .router
                .command("xdp-bench")
                .args(["redirect", "p0", "p1"])
                .stdout(Stdio::null()),
            Signal::INT,
        );
        eventually("xdp-bench is attached", || ceiling.router.xdp_program("p0").is_some());

        let mut rates: [Samples; 3] = Default::default();
        for _ in 0..7 {
            rates
                .iter_mut()
                .zip([&ours, &kernels, &ceiling])
                .for_each(|(samples, rig)| samples.add(blast(rig, &mut generator)));
        }
        rustix::process::kill_process(rustix::process::Pid::from_child(&redirect), Signal::INT)
            .unwrap();
        redirect.wait().unwrap();
        let [own, kernel, most] = &rates;
        println!(
            "| {count} | {own} | {kernel} | {most} | {:.1} | {:.2} |",
            own.median() / kernel.median(),
            own.median() / most.median()
        );
    }
}
