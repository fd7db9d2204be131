//! The benchmarks of docs/benchmarks.md. Each figure is measured beside its baseline, in turns.

mod baseline;
mod daemons;
mod figures;
mod firewall;
mod last_hop;
mod mirror;
mod outage;
mod packet;
mod repairs;
mod router;
mod stall;
mod steadiness;
mod table;
mod throughput;
mod transits;
mod workbench;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    Outage,
    Firewall,
    Overhead,
    Packet,
    Throughput,
    Load,
    Detector,
    Tunnels,
    Steadiness,
    Multicast,
    LastHop,
    Daemons,
    Transits,
    Mirror,
    Stall,
    Sweep,
    Microloops,
}

#[derive(Parser)]
struct Arguments {
    /// The object with the baseline XDP programs
    #[arg(long)]
    baseline: PathBuf,
    /// Another build of lfa, for `packet`, `throughput` and `stall` to measure beside this one
    #[arg(long)]
    against: Option<PathBuf>,
    /// Of the tables of `throughput`, `firewall`, `overhead` and `transits`, take only those with this many prefixes
    #[arg(long)]
    prefixes: Option<usize>,
    /// All, if none is named
    names: Vec<Benchmark>,
}

fn main() {
    let Arguments { baseline, against, prefixes, names }: Arguments = Arguments::parse();
    for benchmark in
        Benchmark::value_variants().iter().filter(|name| names.is_empty() || names.contains(name))
    {
        match benchmark {
            Benchmark::Outage => outage::run(),
            Benchmark::Firewall => firewall::outages(prefixes),
            Benchmark::Overhead => firewall::overhead(&baseline, prefixes),
            Benchmark::Packet => packet::plain(&baseline, against.as_deref()),
            Benchmark::Throughput => throughput::run(&baseline, against.as_deref(), prefixes),
            Benchmark::Detector => router::detector(),
            Benchmark::Tunnels => {
                packet::repaired();
                repairs::tunnels();
            }
            Benchmark::Steadiness => steadiness::run(),
            Benchmark::Multicast => repairs::multicast(),
            Benchmark::LastHop => last_hop::run(),
            Benchmark::Load => router::load(),
            Benchmark::Daemons => daemons::run(),
            Benchmark::Transits => transits::run(prefixes),
            Benchmark::Mirror => mirror::run(),
            Benchmark::Sweep => workbench::sweep(),
            Benchmark::Microloops => workbench::microloops(),
            Benchmark::Stall => stall::run(against.as_deref()),
        }
    }
}
