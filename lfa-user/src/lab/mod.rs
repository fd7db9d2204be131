//! `lfa lab`: a network of namespaces and veths, failed under traffic.
//!
//! The router just before the cut runs the real `lfa run`, as do those that handle its tunnel or
//! its BFD session. Every other router keeps the routes
//! that it had before the failure, as it would until its IGP converges, so a backup that loops
//! shows as loss. Namespaces have no names and last only as long as this process holds them.

mod addressing;
mod child;
mod cores;
mod daemons;
mod firewall;
mod igp;
mod interrupt;
mod multicast;
mod namespace;
mod network;
mod probes;
mod routing;
mod scenario;
mod taps;
pub mod timeline;
mod transits;
mod trial;
mod wiring;

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use ipnet::IpNet;
use rustix::thread::{CpuSet, sched_getaffinity};
use serde::Serialize;
use tracing::info;

use self::{
    addressing::Addressing, child::Child, network::Network, probes::Probes, scenario::Scenario,
    trial::Trial,
};
pub use self::{
    igp::IgpOptions,
    multicast::MulticastLab,
    scenario::{Choice, Silence},
    transits::{Intake, topology as two_transits},
    trial::Measurement,
};
use crate::{
    daemon::{DetectorChoice, status::Status},
    error::bad_input,
    generate,
    igp::Kind,
    kernel::{privileges, sysctl},
    net::{self, Family},
    plan::tunnels::Repair,
    protocol::bfd::Timing,
    topology::{self, Topology},
};

const MAX_ROUTERS: usize = 1000;
const MAX_LINKS: usize = 5000;
/// Each runs `lfa`.
const MAX_MULTICAST_ROUTERS: usize = 100;
/// How many addresses the probes are spread over, with a generated table.
const DESTINATIONS: usize = 1 << 16;
const SEED: u64 = 1;

pub struct Options {
    pub choice: Choice,
    pub repair: Repair,
    pub silent: Option<Silence>,
    pub bfd: Timing,
    pub cuts: u32,
    /// Probes a second.
    pub rate: u32,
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

#[derive(Serialize)]
pub struct Report {
    pub from: String,
    pub to: String,
    pub cut: String,
    /// The router that ran `lfa`.
    pub repairing: String,
    pub prefixes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trees: Option<usize>,
    #[serde(flatten)]
    pub lfa: Measurement,
    /// Its counters, which show whether XDP or the kernel did the forwarding.
    pub packets: std::collections::BTreeMap<String, u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kernel: Option<Measurement>,
    /// The routing daemon alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub daemon: Option<Measurement>,
    /// Multicast without a secondary tree.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub single: Option<Measurement>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bgp: Option<Intake>,
}

impl Report {
    /// Every measurement, with its name.
    pub fn runs(&self) -> impl Iterator<Item = (String, &Measurement)> {
        let all = [
            ("lfa", Some(&self.lfa)),
            ("kernel fallback", self.kernel.as_ref()),
            ("daemon alone", self.daemon.as_ref()),
            ("no secondary tree", self.single.as_ref()),
        ];
        let all = all.into_iter().filter_map(|(name, measurement)| Some((name, measurement?)));
        let returns = all.clone().filter_map(|(name, measurement)| {
            Some((format!("{name}, on return"), measurement.restored.as_deref()?))
        });
        all.map(|(name, measurement)| (name.to_owned(), measurement)).chain(returns)
    }
}

pub fn built_in() -> Result<Topology> {
    Ok(topology::parse_toml(include_str!("../../../examples/demo.toml"))?)
}

pub fn run(mut topology: Topology, options: &Options) -> Result<Report> {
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
    let scenario: Scenario = Scenario::choose(&topology, options)?;
    if options.multicast.is_none() {
        options.repair.settled(&topology, scenario.repairing)?;
    }
    privileges::require("lab")?;
    interrupt::catch()?;

    let table: Vec<IpNet> =
        generate::prefixes::table(options.family, options.prefixes.unwrap_or(0), SEED);
    if options.igp.is_some() {
        (topology.prefixes, topology.routes) = Default::default();
    }
    let addressing: Addressing = Addressing::assign(&mut topology, &scenario, options, &table)?;
    info!("building {} routers and {} links", topology.routers.len(), topology.links.len());
    let network: Network<'_> =
        Network::build(&topology, &addressing, &scenario, options.batched_carrier)?;
    if options.firewall {
        firewall::install(network.router(scenario.repairing))?;
    }

    let destinations: Vec<IpAddr> = match (options.multicast, options.prefixes) {
        (Some(lab), _) => multicast::groups(options.family, lab.trees),
        (None, Some(_)) => generate::prefixes::destinations(&table, DESTINATIONS, SEED),
        (None, None) => vec![addressing.sink.host.addr()],
    };
    // With one core, a daemon would take longer over a full table than it must.
    let core: CpuSet =
        if options.transits.is_some() { sched_getaffinity(None)? } else { cores::reserve()? };
    let mut trial: Trial<'_> =
        Trial::new(&network, &scenario, Probes::new(&network, destinations, options.rate, core)?)?;
    let mut bgp: Option<Intake> = None;

    let (lfa, status, mut baseline): (Measurement, Status, Option<Measurement>) =
        match (options.igp, options.multicast, options.transits) {
            (.., Some(kind)) => {
                let (lfa, status, alone, intake) =
                    transits::run(&mut trial, &table, options, kind)?;
                bgp = Some(intake);
                (lfa, status, Some(alone))
            }
            (Some(igp), ..) => igp::run(&mut trial, &table, options, igp)
                .map(|(lfa, status, alone)| (lfa, status, Some(alone)))?,
            (None, Some(lab), _) => multicast::run(&mut trial, options, lab)?,
            (None, None, None) => run_static(&mut trial, &table, options)?,
        };
    Ok(Report {
        from: topology.name(scenario.from).to_owned(),
        to: topology.name(scenario.to).to_owned(),
        cut: match (scenario.failed_router, options.igp.and_then(|igp| igp.new_metric)) {
            (Some(router), _) => topology.name(router).to_owned(),
            (None, changed) => {
                topology.link(changed.map_or(scenario.cut, |(link, _)| link)).name.clone()
            }
        },
        repairing: topology.name(scenario.repairing).to_owned(),
        prefixes: status.prefixes.total,
        lfa,
        packets: status.packets,
        trees: status.multicast.map(|multicast| multicast.trees.len()),
        daemon: baseline.take_if(|_| options.igp.is_some() || bgp.is_some()),
        bgp,
        single: baseline.take_if(|_| options.multicast.is_some()),
        kernel: baseline,
    })
}

/// Returns the measurement with `lfa`, its last status, and perhaps that of the kernel alone.
fn run_static(
    trial: &mut Trial<'_>,
    table: &[IpNet],
    options: &Options,
) -> Result<(Measurement, Status, Option<Measurement>)> {
    let (network, scenario): (&Network<'_>, &Scenario) = (trial.network, trial.scenario);
    routing::install_hosts(network, scenario, &[net::default_route(options.family)])?;
    let home = network.router(scenario.repairing);
    // Or each return of the link has the kernel announce the whole table again, without yielding the
    // core that the next cut is made and counted on.
    home.enter(|| sysctl::write("ipv4/nexthop_compat_mode", 0))?;
    let routers = std::iter::once(&scenario.repairing).chain(&scenario.helpers);
    let mut children: Vec<Child> = routers
        .map(|&router| Child::start(network, scenario, router, options, &[]))
        .collect::<Result<_>>()?;
    let settle = || {
        routing::install_static(network, scenario)?;
        children[0].revive(home)?;
        children.iter_mut().try_for_each(Child::wait_until_protected)?;
        if options.kills_controller {
            children[0].kill()?;
        }
        let link: &str = &network.topology.link(scenario.cut).name;
        scenario.silent.map_or(Ok(()), |_| children[0].wait_for_bfd(link, options.bfd))
    };
    let lfa: Measurement = trial.measure(options.cuts, settle)?;
    if options.kills_controller {
        children[0].revive(home)?;
        children[0].wait_until_protected()?;
    }
    let status: Status = children.swap_remove(0).stop()?;
    children.into_iter().try_for_each(|child| child.stop().map(drop))?;
    if !options.compare_kernel {
        return Ok((lfa, status, None));
    }
    info!("measuring the kernel's fallback route");
    routing::install_fallback(network, scenario, table)?;
    Ok((
        lfa,
        status,
        Some(trial.measure(options.cuts, || routing::install_static(network, scenario))?),
    ))
}
