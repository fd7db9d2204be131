//! `lfa lab`.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use clap::{Args, builder::ArgPredicate, value_parser};
use itertools::Itertools;

use super::{
    choices,
    multicast::Choosing,
    output::{Format, counted, save, table},
    planning::{LoaderArguments, RepairArguments},
    values::{BfdTiming, DEFAULT_POLL, Poll, parse_poll, parse_wait},
};
use crate::{
    daemon::DetectorChoice,
    error::bad_input,
    igp::Kind,
    lab::{self, Choice, IgpOptions, Intake, Measurement, MulticastLab, Options, Report, Silence},
    net::Family,
    plan::{Method, tunnels::Repair},
    topology::{Areas, Igp, Link, LinkId, Loader, Metric, Topology, sids::Encapsulation},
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
    /// Fail this whole router in place of a link
    #[arg(long, value_name = "ROUTER", conflicts_with = "cut")]
    fail_router: Option<String>,
    #[command(flatten)]
    repair: RepairArguments,
    /// Have the link drop frames and keep its carrier, so that only BFD notices
    #[arg(long, value_enum, value_name = "DIRECTION", num_args = 0..=1, default_missing_value = "both", conflicts_with_all = ["igp", "fail_router", "compare_kernel"])]
    silent: Option<Silence>,
    #[command(flatten)]
    bfd_timing: BfdTiming,
    /// Cut the link this many times, and report the median outage
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1000))]
    cuts: u32,
    /// Build an edge router with this daemon and two transits, which each give it --prefixes and a fifth as many of the other family
    #[arg(long, value_enum, value_name = "DAEMON", conflicts_with_all = ["file", "from", "to", "cut", "fail_router", "silent", "igp", "multicast", "compare_kernel", "kill_controller", "encapsulation"])]
    transits: Option<Kind>,
    /// Probes a second
    #[arg(long, value_name = "N", default_value_t = 100_000, default_value_if("transits", ArgPredicate::IsPresent, "10000"), value_parser = value_parser!(u32).range(100..=1_000_000))]
    rate: u32,
    /// Also measure the kernel's own fallback, a route with a higher metric
    #[arg(long)]
    compare_kernel: bool,
    /// Replace the file's prefixes with this many generated ones, and spread the probes over them
    #[arg(long, value_name = "N", default_value_if("transits", ArgPredicate::IsPresent, "20000"), value_parser = value_parser!(u32).range(1..=2_000_000))]
    prefixes: Option<u32>,
    /// Probe with IPv6
    #[arg(long)]
    ipv6: bool,
    /// Have the kernel batch carrier events to one a second, as it does for physical ports
    #[arg(long)]
    batched_carrier: bool,
    /// Put a stateful firewall on the repairing router, so that the kernel forwards the probes
    #[arg(long, conflicts_with = "multicast")]
    firewall: bool,
    /// Kill the repairing router's controller before each cut, and start another after it
    #[arg(long, conflicts_with_all = ["igp", "multicast", "silent"])]
    kill_controller: bool,
    /// As for `lfa run`
    #[arg(long, value_enum, value_name = "KIND", default_value_t)]
    detector: DetectorChoice,
    /// As for `lfa run`
    #[arg(long, value_name = "PERIOD", default_value = DEFAULT_POLL, value_parser = parse_poll)]
    poll: Poll,
    /// Draw the loss of every run on one time line, as SVG
    #[arg(long, value_name = "FILE")]
    timeline: Option<PathBuf>,
    #[command(flatten)]
    streams: Streams,
    #[command(flatten)]
    daemons: Daemons,
    #[command(flatten)]
    loader: LoaderArguments,
}

#[derive(Args)]
#[command(next_help_heading = "Multicast")]
struct Streams {
    /// Send multicast from --from to a receiver at --to, which is then the router that repairs
    #[arg(long, conflicts_with_all = ["igp", "compare_kernel", "prefixes", "silent", "encapsulation", "fail_router"])]
    multicast: bool,
    /// Spread the probes over this many groups
    #[arg(long, value_name = "N", default_value_t = 1, requires = "multicast", value_parser = value_parser!(u32).range(1..=10_000))]
    trees: u32,
    /// Also measure without a secondary tree, where every router learns of the cut at once
    #[arg(long, requires = "multicast")]
    compare_single: bool,
    #[command(flatten)]
    choosing: Choosing,
}

#[derive(Args)]
#[command(next_help_heading = "Routing daemons")]
struct Daemons {
    /// Run this daemon on every router, and measure with and without lfa
    #[arg(long, value_enum, value_name = "DAEMON", conflicts_with = "compare_kernel")]
    igp: Option<Kind>,
    /// With --ipv6, OSPF is version 3 [default: the topology's; ospf with BIRD]
    #[arg(long, value_parser = choices::igp(), requires = "igp")]
    protocol: Option<Igp>,
    /// Have this router install its new routes late
    #[arg(long, value_name = "ROUTER", requires = "igp")]
    slow: Option<String>,
    /// By this much
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = parse_wait)]
    slow_by: Duration,
    /// Give a link another metric in place of any failure
    #[arg(long, value_name = "LINK=METRIC", requires = "igp", conflicts_with_all = ["cut", "fail_router"])]
    set_metric: Option<String>,
    /// As for `lfa run`
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_wait)]
    microloop_delay: Duration,
    /// As for `lfa run`
    #[arg(long, value_name = "TIME", value_parser = parse_wait, requires = "igp")]
    link_up_delay: Option<Duration>,
}

impl Daemons {
    /// Also gives the topology the protocol that is to run.
    fn options(&self, topology: &mut Topology) -> Result<Option<IgpOptions>> {
        let Some(kind) = self.igp else { return Ok(None) };
        let protocol: Igp =
            self.protocol.unwrap_or(if kind == Kind::Bird { Igp::Ospf } else { topology.igp });
        let fits = |link: &Link| {
            link.areas == Areas::default()
                && link.ends.iter().all(|end| end.metric < protocol.max_metric())
        };
        if kind == Kind::Bird && (protocol == Igp::Isis || self.link_up_delay.is_some()) {
            return Err(bad_input!(
                "BIRD has no IS-IS, and cannot take --link-up-delay; use --igp frr"
            ));
        } else if let Some(link) =
            topology.links.iter().find(|link| protocol != topology.igp && !fits(link))
        {
            return Err(bad_input!(
                "link `{}` has an area, level or metric that {protocol} cannot take",
                link.name
            ));
        }
        topology.igp = protocol;
        let new_metric = |text: &String| -> Result<(LinkId, Metric)> {
            let parts = text
                .rsplit_once('=')
                .and_then(|(link, metric)| Some((link, Metric(metric.parse().ok()?))));
            let (link, metric) = (parts
                .filter(|(_, metric)| (Metric(1)..protocol.max_metric()).contains(metric)))
            .ok_or_else(|| bad_input!("--set-metric takes a link and a metric, as in A-B=50"))?;
            Ok((topology.find_link(link)?, metric))
        };
        Ok(Some(IgpOptions {
            kind,
            slow: self
                .slow
                .as_ref()
                .map(|name| topology.find_router(name))
                .transpose()?
                .map(|router| (router, self.slow_by)),
            new_metric: self.set_metric.as_ref().map(new_metric).transpose()?,
            microloop_delay: self.microloop_delay,
            link_up_delay: self.link_up_delay,
        }))
    }
}

pub fn run(arguments: Arguments, format: Format) -> Result<()> {
    let Streams { multicast, trees, compare_single, choosing } = arguments.streams;
    let mut repair: Repair = arguments.repair.repair();
    repair.encapsulation = repair
        .encapsulation
        .or((repair.method != Method::Lfa && !multicast).then_some(Encapsulation::Mpls));
    if arguments.daemons.igp.or(arguments.transits).is_some() && repair.encapsulation.is_some() {
        return Err(bad_input!(
            "the lab's routing daemons advertise no labels or SIDs; use a daemon or tunnels, not both"
        ));
    }
    let loader: Loader = arguments.loader.loader();
    let mut topology: Topology = match &arguments.file {
        Some(file) => loader.load(file)?,
        None if arguments.transits.is_some() => lab::two_transits()?,
        None => lab::built_in()?,
    };
    loader.policy.apply(&mut topology.policy);
    let [from, to, cut]: [Option<String>; 3] = match arguments.transits {
        Some(_) => ["S", "D", "S-T1"].map(|name| Some(name.to_owned())),
        None => [arguments.from, arguments.to, arguments.cut],
    };
    let options: Options = Options {
        transits: arguments.transits,
        igp: arguments.daemons.options(&mut topology)?,
        choice: Choice {
            from: from.map(|name| topology.find_router(&name)).transpose()?,
            to: to.map(|name| topology.find_router(&name)).transpose()?,
            cut: cut.map(|name| topology.find_link(&name)).transpose()?,
            failed_router: arguments
                .fail_router
                .map(|name| topology.find_router(&name))
                .transpose()?,
        },
        repair,
        multicast: multicast.then_some(MulticastLab {
            trees,
            silence: choosing.silence,
            merges: choosing.rtp_merge,
            compare_single,
        }),
        silent: arguments.silent,
        bfd: arguments.bfd_timing.into(),
        cuts: arguments.cuts,
        rate: arguments.rate,
        compare_kernel: arguments.compare_kernel,
        prefixes: arguments.prefixes.map(|count| count as usize),
        family: if arguments.ipv6 { Family::V6 } else { Family::V4 },
        batched_carrier: arguments.batched_carrier,
        firewall: arguments.firewall,
        detector: arguments.detector,
        poll: arguments.poll.0,
        kills_controller: arguments.kill_controller,
    };
    let report: Report = lab::run(topology, &options)?;
    format.print(&report, render)?;
    arguments.timeline.iter().try_for_each(|path| save(path, &lab::timeline::draw(&report)))
}

fn row(name: &str, measurement: &Measurement) -> [String; 8] {
    let cuts = measurement.cuts.iter().sorted_by_key(|cut| cut.outage_us).collect_vec();
    [
        name.to_owned(),
        if measurement.recovered {
            cuts[cuts.len() / 2].outage()
        } else {
            "no recovery".to_owned()
        },
        cuts[cuts.len() - 1].outage(),
        format!("{} of {}", measurement.lossless, cuts.len()),
        measurement.sent.to_string(),
        measurement.lost.to_string(),
        measurement.duplicated.to_string(),
        format!("{} µs", measurement.lag_us),
    ]
}

fn intake(
    Intake { paths, sending_ms, protected_ms, intake_ms, memory_mb, peak_memory_mb }: &Intake,
) -> String {
    format!(
        "\nThe daemon sends its {paths} paths in {sending_ms} ms. lfa had them all protected {intake_ms} ms after the last, and {protected_ms} ms after its own start. It takes {memory_mb} MB, and took at most {peak_memory_mb} MB."
    )
}

fn render(report: &Report) -> String {
    let (lfa, rows) =
        (&report.lfa, report.runs().map(|(name, measurement)| row(&name, measurement)));
    format!(
        "Cut {} {} under {} probes a second. {} repairs, with {}.\n\nBefore  {}\nAfter   {}{}\n\n{}\n\nThe resolution is {} µs, the gap between probes. The lag is how late the sender was during a cut.{}",
        report.cut,
        counted(lfa.cuts.len(), "time", "times"),
        lfa.rate,
        report.repairing,
        report.trees.map_or(counted(report.prefixes, "prefix", "prefixes"), |trees| counted(
            trees, "tree", "trees"
        )),
        lfa.before.join(" → "),
        lfa.after.join(" → "),
        if lfa.recovered { "" } else { " → lost" },
        table(
            [
                "",
                "MEDIAN OUTAGE",
                "WORST",
                "LOSSLESS CUTS",
                "SENT",
                "LOST",
                "DUPLICATED",
                "MEDIAN LAG"
            ],
            rows
        ),
        lfa.resolution_us,
        report.bgp.as_ref().map(intake).unwrap_or_default(),
    )
}
