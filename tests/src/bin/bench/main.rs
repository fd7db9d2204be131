//! The benchmarks of docs/benchmarks.md. Each figure is measured beside its baseline, in turns.

mod daemons;
mod figures;
mod mirror;
mod outage;
mod router;
mod table;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    Outage,
    Packet,
    Load,
    Daemons,
    Mirror,
}

#[derive(Parser)]
struct Arguments {
    /// The object with the baseline XDP programs
    #[arg(long)]
    baseline: PathBuf,
    /// All, if none is named
    names: Vec<Benchmark>,
}

fn main() {
    let Arguments { baseline, names }: Arguments = Arguments::parse();
    for benchmark in
        Benchmark::value_variants().iter().filter(|name| names.is_empty() || names.contains(name))
    {
        match benchmark {
            Benchmark::Outage => outage::run(),
            Benchmark::Packet => router::per_packet(&baseline),
            Benchmark::Load => router::load(),
            Benchmark::Daemons => daemons::run(),
            Benchmark::Mirror => mirror::run(),
        }
    }
}
