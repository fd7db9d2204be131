//! `cargo xtask soak`.

use std::time::Duration;

use clap::Parser;

#[derive(Parser)]
struct Arguments {
    #[arg(long, default_value_t = 30.0)]
    minutes: f64,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Put a stateful firewall on both routers, so that the kernel forwards
    #[arg(long)]
    firewall: bool,
}

fn main() {
    let Arguments { minutes, seed, firewall }: Arguments = Arguments::parse();
    let outcomes = lfa_tests::soak::run(Duration::from_secs_f64(minutes * 60.0), seed, firewall);
    for (name, outcome) in ["With a topology file", "Beside FRR"].iter().zip(outcomes) {
        println!("{name}: {} faults, {:?}", outcome.faults.values().sum::<u32>(), outcome.faults);
        println!(
            "  {} probes. {} were lost as links failed, {} as they returned, and none elsewhere.",
            outcome.sent, outcome.lost_in_failure, outcome.lost_in_return
        );
        println!("  In use before {:?}\n  and after     {:?}", outcome.usage[0], outcome.usage[1]);
    }
}
