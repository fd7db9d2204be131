//! `lfa lab`.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, value_parser};

use super::{
    output::{Format, counted, table},
    router::{DEFAULT_POLL, Poll, parse_poll, refuse_tunnels},
};
use crate::{
    lab::{self, Choice, Measurement, Options, Report},
    net::Family,
    plan::Method,
    topology::{Loader, Topology},
};

#[derive(Args)]
pub struct Arguments {
    /// The topology file; without one, a built-in network of five routers
    file: Option<PathBuf>,
    /// The router where probes enter. What is not named is chosen so that the flow is protected
    #[arg(long, value_name = "ROUTER")]
    from: Option<String>,
    /// The router where probes leave
    #[arg(long, value_name = "ROUTER")]
    to: Option<String>,
    /// The link or LAN to cut
    #[arg(long, value_name = "LINK")]
    cut: Option<String>,
    /// How backups are found
    #[arg(long, value_enum, default_value_t)]
    repair: Method,
    /// Cut the link this many times, and report the median outage
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1000))]
    cuts: u32,
    /// Probes a second
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(100..=1_000_000))]
    rate: u32,
    /// Also measure the kernel's own fallback, a route with a higher metric
    #[arg(long)]
    compare_kernel: bool,
    /// Replace the file's prefixes with this many generated ones, and spread the probes over them
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=2_000_000))]
    prefixes: Option<u32>,
    /// Probe with IPv6
    #[arg(long)]
    ipv6: bool,
    /// Have the kernel batch carrier events to one a second, as it does for physical ports
    #[arg(long)]
    batched_carrier: bool,
    /// How often carrier is read; `off` leaves detection to netlink
    #[arg(long, value_name = "PERIOD", default_value = DEFAULT_POLL, value_parser = parse_poll)]
    poll: Poll,
    #[command(flatten)]
    loader: Loader,
}

pub fn run(arguments: Arguments, format: Format) -> Result<()> {
    refuse_tunnels(arguments.repair)?;
    let mut topology: Topology =
        arguments.file.as_deref().map_or_else(lab::built_in, |file| arguments.loader.load(file))?;
    arguments.loader.policy.apply(&mut topology.policy);
    let options: Options = Options {
        choice: Choice {
            from: arguments.from.map(|name| topology.find_router(&name)).transpose()?,
            to: arguments.to.map(|name| topology.find_router(&name)).transpose()?,
            cut: arguments.cut.map(|name| topology.find_link(&name)).transpose()?,
        },
        cuts: arguments.cuts,
        rate: arguments.rate,
        compare_kernel: arguments.compare_kernel,
        prefixes: arguments.prefixes.map(|count| count as usize),
        family: if arguments.ipv6 { Family::V6 } else { Family::V4 },
        batched_carrier: arguments.batched_carrier,
        poll: arguments.poll.0,
    };
    format.print(&lab::run(topology, &options)?, render)
}

fn row(name: &str, measurement: &Measurement) -> [String; 6] {
    let outages = || measurement.cuts.iter().map(|cut| cut.outage_us);
    [
        name.to_owned(),
        if measurement.recovered {
            format!("{} µs", measurement.outage_us)
        } else {
            "no recovery".to_owned()
        },
        format!("{} to {} µs", outages().min().unwrap_or(0), outages().max().unwrap_or(0)),
        measurement.sent.to_string(),
        measurement.lost.to_string(),
        measurement.duplicated.to_string(),
    ]
}

fn render(report: &Report) -> String {
    let Report { lfa, kernel, .. } = report;
    let rows = std::iter::once(row("lfa", lfa))
        .chain(kernel.iter().map(|kernel| row("kernel fallback", kernel)));
    format!(
        "Cut {} {} under {} probes a second. {} repairs, with {}.\n\nBefore  {}\nAfter   {}{}\n\n{}",
        report.cut,
        counted(lfa.cuts.len(), "time", "times"),
        lfa.rate,
        report.repairing,
        counted(report.prefixes, "prefix", "prefixes"),
        lfa.before.join(" → "),
        lfa.after.join(" → "),
        if lfa.recovered { "" } else { " → lost" },
        table(["", "MEDIAN OUTAGE", "RANGE", "SENT", "LOST", "DUPLICATED"], rows),
    )
}
