//! `lfa lab`.

mod daemons;
mod failures;
mod records;
mod text;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use clap::{Args, builder::ArgPredicate, value_parser};
use serde::Serialize;
use tracing::warn;

use self::{
    daemons::Daemons,
    failures::Failures,
    records::{Conditions, Records},
};
use super::{
    labs::{self, Place},
    multicast::Choosing,
    output::{Format, Length},
    planning::{LoaderArguments, PlanArguments, RepairArguments},
    values::{BfdTiming, DEFAULT_POLL, Poll, parse_poll, parse_wait},
};
use crate::{
    daemon::DetectorChoice,
    error::bad_input,
    igp::Kind,
    lab::{self, Choice, MulticastLab, Options, Outcome, Silence, Task, TreeKind, kept::Kept},
    net::Family,
    plan::{Method, Planner, given::Given, tunnels::Repair},
    ports::ModeChoice,
    topology::{ElementKind, Loader, Topology, sids::Encapsulation},
};

/// The options of a lab with one flow, which one with `lfa` on every router has no use for.
const ONE_FLOW: [&str; 15] = [
    "from",
    "to",
    "cut",
    "fail_router",
    "srlg",
    "flaps",
    "at",
    "silent",
    "transits",
    "compare_kernel",
    "prefixes",
    "firewall",
    "kill_controller",
    "multicast",
    "igp",
];
/// What makes a process the holder of a kept lab.
const HOLD: &str = "--hold";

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
    /// Fail each `link`, `router` or `srlg` in turn, with lfa on every router, and hold what arrives against the plans
    #[arg(long, value_name = "KIND", num_args = 0..=1, default_missing_value = "link", conflicts_with_all = ONE_FLOW)]
    sweep: Option<String>,
    /// Leave the lab up under this name, with lfa and a host on every router; see `lfa labs`
    #[arg(long, value_name = "NAME", conflicts_with_all = ONE_FLOW, conflicts_with_all = ["sweep", "cuts", "rate", "size", "csv", "probes_csv", "plot", "timeline"])]
    keep: Option<String>,
    #[arg(long, hide = true, requires = "keep")]
    hold: bool,
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    repair: RepairArguments,
    #[command(flatten)]
    plans: PlanArguments,
    /// Have the link drop frames and keep its carrier, so that only BFD notices
    #[arg(long, value_enum, value_name = "DIRECTION", num_args = 0..=1, default_missing_value = "both", conflicts_with_all = ["igp", "fail_router", "compare_kernel"])]
    silent: Option<Silence>,
    #[command(flatten)]
    bfd_timing: BfdTiming,
    /// Cut the link this many times, and report the median outage
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1000))]
    cuts: u32,
    /// Build an edge router with this daemon and two transits, which each give it --prefixes and a fifth as many of the other family
    #[arg(long, value_enum, value_name = "DAEMON", conflicts_with_all = ["file", "from", "to", "cut", "fail_router", "silent", "igp", "multicast", "compare_kernel", "kill_controller", "encapsulation", "srlg", "flaps", "at", "plans"])]
    transits: Option<Kind>,
    /// Probes a second
    #[arg(long, value_name = "N", default_value_t = 100_000, default_value_if("transits", ArgPredicate::IsPresent, "10000"), value_parser = value_parser!(u32).range(100..=1_000_000))]
    rate: u32,
    /// The size of a probe as an IP packet [default: the least, which is 40, or 60 in IPv6]
    #[arg(long, value_name = "BYTES")]
    size: Option<usize>,
    /// For generated tables, and for a sweep's choice among equal flows
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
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
    /// As for `lfa run`
    #[arg(long, value_enum, value_name = "MODE", default_value_t)]
    xdp_mode: ModeChoice,
    /// As for `lfa run`
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_wait)]
    restore_after: Duration,
    #[command(flatten)]
    length: Length,
    #[command(flatten)]
    failures: Failures,
    #[command(flatten)]
    records: Records,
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
    #[arg(long, conflicts_with_all = ["igp", "compare_kernel", "prefixes", "silent", "encapsulation", "fail_router", "plans"])]
    multicast: bool,
    /// The kind of tree
    #[arg(long, value_enum, value_name = "KIND", default_value = "ssm", requires = "multicast")]
    tree: TreeKind,
    /// The rendezvous point of any-source trees [default: --from]
    #[arg(long, value_name = "ROUTER", requires = "multicast")]
    rp: Option<String>,
    /// Spread the probes over this many groups
    #[arg(long, value_name = "N", default_value_t = 1, requires = "multicast", value_parser = value_parser!(u32).range(1..=10_000))]
    trees: u32,
    /// Also measure without a secondary tree, where every router learns of the cut at once
    #[arg(long, requires = "multicast")]
    compare_single: bool,
    #[command(flatten)]
    choosing: Choosing,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    outcome: &'a Outcome,
    conditions: &'a Conditions,
}

pub fn run(mut arguments: Arguments, format: Format) -> Result<()> {
    let sweep: Option<ElementKind> = arguments.sweep()?;
    let loader: Loader = arguments.loader.loader();
    let mut topology: Topology = match &arguments.file {
        Some(file) => loader.load(file)?,
        None if arguments.transits.is_some() => lab::two_transits()?,
        None => lab::built_in()?,
    };
    loader.policy.apply(&mut topology.policy);
    if arguments.transits.is_some() {
        [arguments.from, arguments.to] = ["S", "D"].map(|name| Some(name.to_owned()));
        arguments.failures.cut = vec!["S-T1".to_owned()];
    }
    let options: Options = arguments.options(&mut topology, sweep)?;
    check(&options, &topology)?;
    arguments.records.check()?;
    if let (Task::Hold(kept), false) = (&options.task, arguments.hold) {
        lab::check(&topology, &options)?;
        return format.print(&kept.launch(HOLD)?, labs::describe);
    }
    let conditions: Conditions = Conditions::now(&options);
    let Some(outcome) = lab::run(topology, options)? else { return Ok(()) };
    format.print(&Report { outcome: &outcome, conditions: &conditions }, |_| match &outcome {
        Outcome::Flow(report) => format!("{}\n{conditions}", text::flow(report)),
        Outcome::Sweep(sweep) => format!("{}\n{conditions}", text::sweep(sweep, arguments.length)),
    })?;
    arguments.records.write(&outcome.series(), &conditions)
}

/// What clap cannot tell from the options' names.
fn check(options: &Options, topology: &Topology) -> Result<()> {
    let (has_daemons, least): (bool, usize) =
        (options.igp.is_some() || options.transits.is_some(), lab::least_size(options.family));
    let is_for_one: bool =
        options.multicast.is_some() || options.silent.is_some() || options.compare_kernel;
    let rules: [(bool, &str); 7] = [
        (
            options.multicast.is_some_and(|lab| lab.kind == TreeKind::Ssm && lab.rp.is_some()),
            "a source-specific tree has no RP; give --tree sparse, shared or bidir",
        ),
        (
            has_daemons && options.repair.encapsulation.is_some(),
            "the lab's routing daemons advertise no labels or SIDs; use a daemon or tunnels, not both",
        ),
        (
            has_daemons && options.given.roots().next().is_some(),
            "--plan needs a lab without routing daemons",
        ),
        (
            has_daemons && !options.schedule.is_plain(),
            "--flaps and --at need a lab without routing daemons",
        ),
        (
            is_for_one && options.is_compound(),
            "--multicast, --silent and --compare-kernel are for one failure of one link or router",
        ),
        (
            !(least..=lab::HOST_MTU as usize).contains(&options.size),
            &format!("--size must be from {least} to {}", lab::HOST_MTU),
        ),
        (
            matches!(options.task, Task::Sweep(ElementKind::Srlg)) && topology.srlgs().is_empty(),
            "no link is in a shared-risk group, so there is none to sweep",
        ),
    ];
    rules
        .iter()
        .find(|(is_broken, _)| *is_broken)
        .map_or(Ok(()), |(_, rule)| Err(bad_input!("{rule}")))
}

impl Arguments {
    /// In `--sweep FILE`, the word after the option is the topology.
    fn sweep(&mut self) -> Result<Option<ElementKind>> {
        let Some(word) = self.sweep.take() else { return Ok(None) };
        match ElementKind::ALL.into_iter().find(|kind| kind.name() == word.trim_end_matches('s')) {
            None if self.file.is_none() && Path::new(&word).exists() => {
                self.file = Some(word.into());
                Ok(Some(ElementKind::Link))
            }
            None => Err(bad_input!(
                "--sweep takes `link`, `router` or `srlg`, and `{word}` is none of those, nor a file"
            )),
            kind => Ok(kind),
        }
    }

    fn given(&self, topology: &Topology) -> Result<Given> {
        let mut given: Given = self.plans.read(topology)?;
        let findings =
            given.assess(&Planner::new(topology), self.repair.repair().method, &|| {})?;
        if let Some(first) = findings.iter().min_by_key(|finding| finding.claim) {
            warn!("{}. The lab runs the plan all the same", first.describe(topology));
        }
        Ok(given)
    }

    fn options(&self, topology: &mut Topology, sweep: Option<ElementKind>) -> Result<Options> {
        let Streams { multicast, tree, ref rp, trees, compare_single, ref choosing } = self.streams;
        let (mut repair, given): (Repair, Given) = (self.repair.repair(), self.given(topology)?);
        let has_tunnels: bool = repair.method != Method::Lfa && !multicast
            || given.backups().any(|(_, backup)| !backup.segments.is_empty());
        repair.encapsulation = repair.encapsulation.or(has_tunnels.then_some(Encapsulation::Mpls));
        let family: Family = if self.ipv6 { Family::V6 } else { Family::V4 };
        Ok(Options {
            task: match (sweep, &self.keep) {
                (Some(kind), _) => Task::Sweep(kind),
                (None, Some(name)) => Task::Hold(Kept::new(&self.place.labs, name)?),
                (None, None) => Task::Flow,
            },
            transits: self.transits,
            igp: self.daemons.options(topology)?,
            choice: Choice {
                from: self.from.as_ref().map(|name| topology.find_router(name)).transpose()?,
                to: self.to.as_ref().map(|name| topology.find_router(name)).transpose()?,
                failure: self.failures.failure(topology)?,
            },
            schedule: self.failures.schedule(topology, self.rate)?,
            repair,
            given,
            multicast: multicast.then_some(MulticastLab {
                kind: tree,
                rp: rp.as_ref().map(|name| topology.find_router(name)).transpose()?,
                trees,
                silence: choosing.silence,
                merges: choosing.rtp_merge,
                compare_single,
            }),
            silent: self.silent,
            bfd: self.bfd_timing.into(),
            cuts: self.cuts,
            rate: self.rate,
            size: self.size.unwrap_or(lab::least_size(family)),
            seed: self.seed,
            keeps_probes: self.records.probes_csv.is_some(),
            pcap: self.records.pcap.clone(),
            xdp_mode: self.xdp_mode,
            restore_after: self.restore_after,
            compare_kernel: self.compare_kernel,
            prefixes: self.prefixes.map(|count| count as usize),
            family,
            batched_carrier: self.batched_carrier,
            firewall: self.firewall,
            detector: self.detector,
            poll: self.poll.0,
            kills_controller: self.kill_controller,
        })
    }
}
