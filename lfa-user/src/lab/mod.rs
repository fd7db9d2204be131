//! `lfa lab`: a network of namespaces and veths, failed under traffic.
//!
//! The router just before the cut runs the real `lfa run`, as do those that handle its tunnel or
//! its BFD session. Every other router keeps the routes
//! that it had before the failure, as it would until its IGP converges, so a backup that loops
//! shows as loss. Namespaces have no names and last only as long as this process holds them.
//! Where several routers may have to repair, all run `lfa`, and all keep their plans.

mod addressing;
mod capture;
pub mod charts;
mod child;
mod cores;
mod daemons;
mod faults;
mod firewall;
mod fleet;
mod flow;
mod igp;
mod interrupt;
pub mod kept;
pub mod measurement;
mod multicast;
mod namespace;
mod network;
mod probes;
mod routing;
mod scenario;
mod schedule;
pub mod scratch;
pub mod sweep;
mod taps;
mod transits;
mod trees;
mod trial;
mod wiring;

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use ipnet::IpNet;
use serde::Serialize;
use tracing::info;

use self::{
    addressing::Addressing,
    capture::Capture,
    kept::Kept,
    measurement::{Measurement, Series},
    network::Network,
    scenario::Scenario,
    sweep::Sweep,
};
pub use self::{
    flow::Report,
    igp::IgpOptions,
    network::HOST_MTU,
    probes::{MAX_PROBES, least_size},
    scenario::{Choice, Silence},
    schedule::{Event, Schedule},
    transits::{Intake, topology as two_transits},
    trees::{MulticastLab, TreeKind},
};
use crate::{
    daemon::DetectorChoice,
    error::bad_input,
    generate,
    igp::Kind,
    kernel::privileges,
    net::Family,
    plan::{Scheme, given::Given, tunnels::Repair},
    ports::ModeChoice,
    protocol::bfd::Timing,
    topology::{self, Element, ElementKind, RouterId, Topology},
};

const MAX_ROUTERS: usize = 1000;
const MAX_LINKS: usize = 5000;
/// Each runs `lfa`.
const MAX_MULTICAST_ROUTERS: usize = 100;

pub enum Task {
    /// Time one flow through a failure.
    Flow,
    Sweep(ElementKind),
    /// Stay up.
    Hold(Kept),
}

pub struct Options {
    pub task: Task,
    pub choice: Choice,
    pub schedule: Schedule,
    pub repair: Repair,
    /// Assessed.
    pub given: Given,
    pub silent: Option<Silence>,
    pub bfd: Timing,
    pub cuts: u32,
    /// Probes a second.
    pub rate: u32,
    /// A probe's, as an IP packet.
    pub size: usize,
    pub seed: u64,
    pub keeps_probes: bool,
    pub pcap: Option<PathBuf>,
    pub xdp_mode: ModeChoice,
    pub restore_after: Duration,
    pub compare_kernel: bool,
    /// The size of a generated table.
    pub prefixes: Option<usize>,
    pub family: Family,
    pub batched_carrier: bool,
    /// On the repairing router.
    pub firewall: bool,
    pub detector: DetectorChoice,
    pub poll: Option<Duration>,
    /// The repairing router's controller is dead at each cut.
    pub kills_controller: bool,
    /// With routing daemons in place of static routes.
    pub igp: Option<IgpOptions>,
    pub multicast: Option<MulticastLab>,
    /// The daemon of an edge router with two transits.
    pub transits: Option<Kind>,
}

impl Options {
    fn scheme(&self) -> Scheme<'_> {
        self.given.scheme(self.repair.method)
    }

    /// More is to happen than one failure of one link or router.
    pub fn is_compound(&self) -> bool {
        !self.schedule.is_plain()
            || matches!(self.choice.failure.0[..], [Element::Srlg(_)] | [_, _, ..])
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Outcome {
    Flow(Box<Report>),
    Sweep(Sweep),
}

impl Outcome {
    pub fn series(&self) -> Vec<Series<'_>> {
        match self {
            Self::Flow(report) => report.series(),
            Self::Sweep(sweep) => sweep.series(),
        }
    }
}

pub fn built_in() -> Result<Topology> {
    Ok(topology::parse_toml(include_str!("../../../examples/demo.toml"))?)
}

/// Whether the lab can be built, and if it is to time one flow, which.
pub fn check(topology: &Topology, options: &Options) -> Result<Option<Scenario>> {
    if topology.routers.len() > MAX_ROUTERS || topology.links.len() > MAX_LINKS {
        return Err(bad_input!(
            "the lab builds at most {MAX_ROUTERS} routers and {MAX_LINKS} links"
        ));
    }
    if options.multicast.is_some() && topology.routers.len() > MAX_MULTICAST_ROUTERS {
        return Err(bad_input!(
            "with --multicast, the lab builds at most {MAX_MULTICAST_ROUTERS} routers"
        ));
    }
    let is_flow: bool = matches!(options.task, Task::Flow);
    let scenario: Option<Scenario> =
        is_flow.then(|| Scenario::choose(topology, options)).transpose()?;
    if scenario.as_ref().is_none_or(|scenario| scenario.is_everywhere) {
        fleet::check_size(topology)?;
    }
    if options.multicast.is_none() {
        options
            .repair
            .settled(topology, scenario.as_ref().map_or(RouterId(0), |it| it.repairing))?;
    }
    Ok(scenario)
}

/// None once a lab that was to stay up has ended.
pub fn run(mut topology: Topology, mut options: Options) -> Result<Option<Outcome>> {
    let scenario: Option<Scenario> = check(&topology, &options)?;
    privileges::require("lab")?;
    interrupt::catch()?;

    let table: Vec<IpNet> =
        generate::prefixes::table(options.family, options.prefixes.unwrap_or(0), options.seed);
    if options.igp.is_some() {
        (topology.prefixes, topology.routes) = Default::default();
    }
    let hosts: Vec<RouterId> = scenario
        .as_ref()
        .map_or_else(|| topology.router_ids().collect(), |it| vec![it.from, it.to]);
    let addressing: Addressing = Addressing::assign(&mut topology, &hosts, &options, &table)?;
    options.given = options.given.extended_to_prefixes(&topology);
    info!("building {} routers and {} links", topology.routers.len(), topology.links.len());
    let runs_lfa = |router: RouterId| scenario.as_ref().is_none_or(|it| it.runs_lfa(router));
    let network: Network<'_> = Network::build(&topology, &addressing, &runs_lfa, &options)?;
    let capture: Option<Capture> =
        options.pcap.as_ref().map(|path| Capture::start(&network, path)).transpose()?;
    let outcome: Result<Option<Outcome>> = match (&options.task, &scenario) {
        (Task::Sweep(kind), _) => {
            sweep::run(&network, &options, *kind).map(Outcome::Sweep).map(Some)
        }
        (Task::Hold(kept), _) => kept.hold(&network, &options).map(|()| None),
        (Task::Flow, scenario) => (scenario.as_ref())
            .map(|scenario| {
                Ok(Outcome::Flow(Box::new(flow::run(&network, scenario, &table, &options)?)))
            })
            .transpose(),
    };
    capture.map_or(Ok(()), Capture::finish).and(outcome)
}
