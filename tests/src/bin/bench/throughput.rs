//! Packets a second on one core, in a closed loop.
//!
//! A sender on a packet socket would cost more than the router. So the neighbours give each frame a
//! new destination and send it in again, from XDP, until a count is spent.

use std::{net::IpAddr, path::Path, thread, time::Duration};

use aya::{Ebpf, maps::Array, programs::XdpMode};
use lfa_common::circuit::{DESTINATIONS, Gauge, SOURCE};
use lfa_tests::{
    eventually,
    lfa::{Router, binary},
    namespace::succeed,
    rig::Rig,
    wire::Wire,
};
use rustix::{
    thread::{CpuSet, sched_getaffinity, sched_setaffinity},
    time::{ClockId, clock_gettime},
};

use crate::{
    baseline::{self, Attached},
    figures::{Samples, heading},
    table::{self, SIZES, Table},
};

pub const ROUNDS: usize = 11;
/// Half of what a veth's ring holds.
const FRAMES: usize = 128;
/// The ifindex of the far end of the rig's port 0.
const SOURCE_IFINDEX: u32 = 110;

/// A rig whose neighbours close the loop.
pub struct Circuit {
    sink: Ebpf,
    pub rig: Rig,
    seed: Vec<u8>,
}

impl Circuit {
    pub fn new(object: &Path, table: &Table) -> Self {
        let rig: Rig = table::rig();
        // A veth takes frames from XDP only with GRO or a program.
        rig.router.sh("ethtool -K p0 gro on");
        let mut sink: Ebpf = baseline::load(object, "turn", table);
        baseline::set_device(&mut sink, &rig.peers[0], SOURCE, SOURCE_IFINDEX);
        let bytes: Vec<u8> = (table.destinations(DESTINATIONS as usize))
            .flat_map(|address| match address {
                IpAddr::V4(address) => address.octets().to_vec(),
                IpAddr::V6(address) => address.octets().to_vec(),
            })
            .collect();
        let mut destinations: Array<_, [u8; 16]> =
            sink.map_mut("DESTINATIONS").unwrap().try_into().unwrap();
        (0..).zip(bytes.as_chunks().0).for_each(|(at, &row)| destinations.set(at, row, 0).unwrap());
        for peer in &rig.peers[1..] {
            peer.enter(|| baseline::program(&mut sink, "turn").attach("eth0", XdpMode::Driver))
                .unwrap();
        }
        Self { sink, rig, seed: table.frames(1).remove(0) }
    }

    /// Millions of packets a second, over one pass through the destinations.
    pub fn run(&mut self) -> f64 {
        let wire: Wire = Wire::open(&self.rig.peers[0], "eth0", false);
        let mut gauges: Array<_, u64> = self.sink.map_mut("GAUGES").unwrap().try_into().unwrap();
        gauges.set(Gauge::Drained as u32, 0, 0).unwrap();
        gauges.set(Gauge::Left as u32, u64::from(DESTINATIONS), 0).unwrap();
        let start: Duration = clock_gettime(ClockId::Monotonic).try_into().unwrap();
        (0..FRAMES).for_each(|_| wire.send(&self.seed));
        let read = |gauge: Gauge| gauges.get(&(gauge as u32), 0).unwrap();
        eventually("every frame has come out", || {
            thread::sleep(Duration::from_millis(50));
            read(Gauge::Drained) == FRAMES as u64
        });
        let elapsed: Duration = Duration::from_nanos(read(Gauge::Ended)) - start;
        f64::from(DESTINATIONS) / elapsed.as_secs_f64() / 1e6
    }

    fn run_with(&mut self, object: &Path, name: &str, table: &Table) -> f64 {
        let _program: Attached = Attached::new(&self.rig, object, name, table);
        self.run()
    }
}

/// Keeps this thread and all that it starts on one core, where the frames then go round too.
pub fn confine() {
    let allowed: CpuSet = sched_getaffinity(None).unwrap();
    let mut one: CpuSet = CpuSet::new();
    one.set((0..CpuSet::MAX_CPU).rfind(|&core| allowed.is_set(core)).unwrap());
    sched_setaffinity(None, &one).unwrap();
}

/// Each ratio is taken within a round, which keeps the machine's drift out of it.
fn ratios(rounds: &[Vec<f64>], over: usize) -> Samples {
    rounds.iter().map(|rates| rates[0] / rates[over]).collect()
}

fn row(object: &Path, table: &Table, builds: &[&Path]) {
    let mut routers: Vec<(Router, Circuit)> = (builds.iter())
        .map(|binary| {
            let circuit: Circuit = Circuit::new(object, table);
            (table.start(&circuit.rig, binary), circuit)
        })
        .collect();
    let mut plain: Circuit = Circuit::new(object, table);
    succeed(plain.rig.router.command("ip").args(["-batch", &table.for_ip(&routers[0].0.files)]));
    let round = |_| -> Vec<f64> {
        let kernel: f64 = plain.run();
        let fib: f64 = plain.run_with(object, "fib_lookup", table);
        let mut rates: Vec<f64> = routers.iter_mut().map(|(_, circuit)| circuit.run()).collect();
        rates.splice(1..1, [kernel, fib, plain.run_with(object, "no_lookup", table)]);
        rates
    };
    let rounds: Vec<Vec<f64>> = (0..ROUNDS).map(round).collect();
    assert!(
        routers[0].0.packets("primary") > ROUNDS as u64 * u64::from(DESTINATIONS) * 999 / 1000,
        "XDP did not forward the frames"
    );
    print!("| {table} | {} |", table.lists);
    for column in 0..4 {
        print!(" {:.2} |", rounds.iter().map(|rates| rates[column]).collect::<Samples>().median());
    }
    (1..rounds[0].len()).for_each(|over| print!(" {:.2} |", ratios(&rounds, over)));
    println!();
}

pub fn run(object: &Path, against: Option<&Path>, prefixes: Option<usize>) {
    let columns = [
        "Table",
        "Path lists",
        "lfa",
        "Kernel",
        "`bpf_fib_lookup`",
        "No lookup",
        "Times the kernel",
        "Times `bpf_fib_lookup`",
        "Share of the ceiling",
        "Times the other build",
    ];
    heading("Millions of packets a second", &columns[..9 + against.iter().len()]);
    let own = binary();
    let builds: Vec<&Path> = [own.as_path()].into_iter().chain(against).collect();
    thread::scope(|scope| {
        scope.spawn(|| {
            confine();
            for (count, is_ipv6) in
                SIZES.into_iter().filter(|(count, _)| prefixes.is_none_or(|only| only == *count))
            {
                for lists in [1, 64] {
                    row(object, &Table::generate(count, is_ipv6, lists), &builds);
                }
            }
        });
    });
}
