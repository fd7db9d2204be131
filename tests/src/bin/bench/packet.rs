//! The time that the program takes for each packet, by the kernel's own account.

use std::{os::fd::OwnedFd, path::Path, time::Duration};

use aya::{
    programs::{ProgramInfo, loaded_programs},
    sys::{Stats, enable_stats},
};
use lfa_tests::{
    frames::Packet,
    lfa::{Files, Router, binary, lfa},
    namespace::succeed,
    rig::{Rig, V4},
    wire::Wire,
};

use crate::{
    baseline::Attached,
    figures::{Samples, heading},
    table::{self, SIZES, Table},
};

const ROUNDS: usize = 15;
const FRAMES: usize = 50_000;
/// Frames in each turn of two builds.
const TURN: usize = 10_000;

/// Sends the frames, and returns the ns for each run of port 0's program.
fn time_program(rig: &Rig, frames: &[Vec<u8>]) -> f64 {
    let id: u32 = rig.router.xdp_program("p0").unwrap();
    let read = || -> (Duration, u64) {
        let info: ProgramInfo = loaded_programs().flatten().find(|info| info.id() == id).unwrap();
        (info.run_time(), info.run_count())
    };
    let wire: Wire = Wire::open(&rig.peers[0], "eth0", false);
    let (forwarded, before): (u64, (Duration, u64)) = (table::forwarded(rig), read());
    frames.iter().for_each(|frame| wire.send(frame));
    let after: (Duration, u64) = read();
    assert!(
        table::forwarded(rig) - forwarded > frames.len() as u64 * 99 / 100,
        "the frames were not forwarded"
    );
    (after.0 - before.0).as_nanos() as f64 / (after.1 - before.1) as f64
}

fn time_baseline(rig: &Rig, object: &Path, name: &str, table: &Table, frames: &[Vec<u8>]) -> f64 {
    let _program: Attached = Attached::new(rig, object, name, table);
    time_program(rig, frames)
}

/// One rig's time as a multiple of the other's. Short turns in both orders keep the machine's own
/// drift, which is larger than the difference between two builds, out of the ratio.
fn compare(ours: &Rig, other: &Rig, frames: &[Vec<u8>]) -> Samples {
    let mut ratio: Samples = Samples::default();
    for frames in frames.chunks(TURN) {
        let (first, second): (&[Vec<u8>], &[Vec<u8>]) = frames.split_at(TURN / 2);
        let [a, b, c, d]: [f64; 4] =
            [(ours, first), (other, first), (other, second), (ours, second)]
                .map(|(rig, frames)| time_program(rig, frames));
        ratio.add((a + d) / (b + c));
    }
    ratio
}

pub fn plain(baseline: &Path, against: Option<&Path>) {
    let columns = [
        "Table",
        "lfa",
        "`bpf_fib_lookup`",
        "No lookup",
        "Times as fast",
        "Times the other build's",
    ];
    heading("ns a packet", &columns[..if against.is_some() { 6 } else { 5 }]);
    let _accounting: OwnedFd = enable_stats(Stats::RunTime).unwrap();
    for (count, is_ipv6) in SIZES {
        let table: Table = Table::generate(count, is_ipv6, 64);
        let (ours, kernels): (Rig, Rig) = (table::rig(), table::rig());
        let router: Router = table.start(&ours, &binary());
        let other: Option<(Router, Rig)> = against.map(|binary| {
            let rig: Rig = table::rig();
            (table.start(&rig, binary), rig)
        });
        succeed(kernels.router.command("ip").args(["-batch", &table.for_ip(&router.files)]));
        let frames: Vec<Vec<u8>> = table.frames(ROUNDS * FRAMES);
        let [mut own, mut fib, mut floor]: [Samples; 3] = Default::default();
        for frames in frames.chunks(FRAMES) {
            own.add(time_program(&ours, frames));
            fib.add(time_baseline(&kernels, baseline, "fib_lookup", &table, frames));
            floor.add(time_baseline(&kernels, baseline, "no_lookup", &table, frames));
        }
        assert!(
            router.packets("primary") as usize > ROUNDS * FRAMES * 99 / 100,
            "XDP did not forward the frames"
        );
        let more: String = other
            .iter()
            .map(|(_, rig)| format!(" {:.2} |", compare(&ours, rig, &frames)))
            .collect();
        println!(
            "| {table} | {own} | {fib} | {floor} | {:.1} |{more}",
            fib.median() / own.median()
        );
    }
}

/// The backup goes by N2 and then over three dear links, each from a router that prefers S.
const CHAIN: &str = r#"link = [
    { ends = ["S", "N1"], addresses = { S = ["10.0.1.1/24", "fd00:1::1/64"], N1 = ["10.0.1.2/24", "fd00:1::2/64"] } },
    { ends = ["S", "N2"], addresses = { S = ["10.0.2.1/24", "fd00:2::1/64"], N2 = ["10.0.2.2/24", "fd00:2::2/64"] } },
    { ends = ["N2", "A"], metric = 900 }, { ends = ["A", "B"], metric = 900 }, { ends = ["B", "D"], metric = 900 },
    { ends = ["N1", "A"], metric = 50 }, { ends = ["N1", "B"], metric = 50 }, { ends = ["N1", "D"] },
]
prefix = [{ prefix = "192.0.2.0/24", from = { D = 0 } }]"#;

pub fn repaired() {
    heading(
        "ns a packet on a repair of three segments",
        &["Encapsulation", "Repaired", "Plain", "Ratio"],
    );
    let _accounting: OwnedFd = enable_stats(Stats::RunTime).unwrap();
    let frames: Vec<Vec<u8>> = (0..FRAMES)
        .map(|port| Packet { ports: (port as u16, 9), ..Packet::to(V4) }.arriving(0))
        .collect();
    for encapsulation in ["mpls", "srv6"] {
        let (rig, files): (Rig, Files) = (table::rig(), Files::default());
        succeed(&mut lfa(&[
            "convert",
            &files.write("chain.toml", CHAIN),
            "--assign-sids",
            encapsulation,
            "-o",
            &files.path("topology.toml"),
        ]));
        let router: Router = rig.start_with(files, &["--repair=ti-lfa", "--restore-after=0s"]);
        assert_eq!(
            router.route(V4)["primaries"][0]["backup"]["segments"].as_array().unwrap().len(),
            3
        );
        let [mut repaired, mut plain, mut ratio]: [Samples; 3] = Default::default();
        for _ in 0..ROUNDS {
            let before: f64 = time_program(&rig, &frames);
            rig.cut(1);
            router.wait_for("N1", false);
            let after: f64 = time_program(&rig, &frames);
            rig.restore(1);
            router.wait_for("N1", true);
            [(&mut plain, before), (&mut repaired, after), (&mut ratio, after / before)]
                .into_iter()
                .for_each(|(samples, value)| samples.add(value));
        }
        println!("| {encapsulation} | {repaired} | {plain} | {ratio:.2} |");
    }
}
