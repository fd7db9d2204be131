//! Times one flow through a failure, with `lfa` and perhaps with something to compare.

use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;
use rustix::thread::{CpuSet, sched_getaffinity};
use serde::Serialize;
use tracing::info;

use super::{
    Options,
    child::Child,
    cores, firewall, igp,
    measurement::{Measurement, Series},
    multicast,
    network::Network,
    probes::Probes,
    routing,
    scenario::Scenario,
    transits::{self, Intake},
    trial::Trial,
};
use crate::{daemon::status::Status, generate, kernel::sysctl, net, topology::Topology};

/// How many addresses the probes are spread over, with a generated table.
const DESTINATIONS: usize = 1 << 16;

#[derive(Serialize)]
pub struct Report {
    pub from: String,
    pub to: String,
    pub cut: String,
    /// The router whose repair was timed.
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
    pub fn series(&self) -> Vec<Series<'_>> {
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
        let runs = all.map(|(name, measurement)| (name.to_owned(), measurement)).chain(returns);
        let Self { cut: failure, from, to, .. } = self;
        runs.map(|(run, measurement)| Series { run, failure, from, to, measurement }).collect()
    }
}

pub fn run(
    network: &Network<'_>,
    scenario: &Scenario,
    table: &[IpNet],
    options: &Options,
) -> Result<Report> {
    let topology: &Topology = network.topology;
    if options.firewall {
        firewall::install(network.router(scenario.repairing))?;
    }
    let destinations: Vec<IpAddr> = match (options.multicast, options.prefixes) {
        (Some(lab), _) => lab.groups(options.family),
        (None, Some(_)) => generate::prefixes::destinations(table, DESTINATIONS, options.seed),
        (None, None) => vec![network.addressing.sink().host.addr()],
    };
    // With one core, a daemon would take longer over a full table than it must.
    let core: CpuSet =
        if options.transits.is_some() { sched_getaffinity(None)? } else { cores::reserve()? };
    let mut trial: Trial<'_> = Trial::new(
        network,
        scenario,
        Probes::new(network, destinations, options, core)?,
        options.keeps_probes,
    )?;
    let mut bgp: Option<Intake> = None;

    let (lfa, status, mut baseline): (Measurement, Status, Option<Measurement>) =
        match (options.igp, options.multicast, options.transits) {
            (.., Some(kind)) => {
                let (lfa, status, alone, intake) = transits::run(&mut trial, table, options, kind)?;
                bgp = Some(intake);
                (lfa, status, Some(alone))
            }
            (Some(igp), ..) => igp::run(&mut trial, table, options, igp)
                .map(|(lfa, status, alone)| (lfa, status, Some(alone)))?,
            (None, Some(lab), _) => multicast::run(&mut trial, options, lab)?,
            (None, None, None) => run_static(&mut trial, table, options)?,
        };
    Ok(Report {
        from: topology.name(scenario.from).to_owned(),
        to: topology.name(scenario.to).to_owned(),
        cut: match options.igp.and_then(|igp| igp.new_metric) {
            Some((link, _)) => topology.link(link).name.clone(),
            None => {
                let all = std::iter::once(&scenario.failure)
                    .chain(scenario.steps.iter().map(|(_, down)| down));
                all.flat_map(|failure| &failure.0)
                    .map(|element| element.name(topology))
                    .unique()
                    .join(" and ")
            }
        },
        repairing: topology.name(scenario.repairing).to_owned(),
        prefixes: status.prefixes.total,
        lfa,
        packets: status.packets,
        trees: options.multicast.map(|lab| lab.trees as usize),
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
    let bfd: [String; 3] = [
        "--bfd".to_owned(),
        format!("--bfd-interval={}ns", options.bfd.interval.as_nanos()),
        format!("--bfd-multiplier={}", options.bfd.multiplier),
    ];
    let routers = std::iter::once(&scenario.repairing).chain(&scenario.helpers);
    let mut children: Vec<Child> = routers
        .map(|&router| {
            let is_watching: bool = scenario.silent.is_some()
                && network.topology.link(scenario.cut).end(router).is_some();
            Child::start(
                network,
                router,
                scenario.role(router),
                options,
                if is_watching { &bfd } else { &[] },
            )
        })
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
