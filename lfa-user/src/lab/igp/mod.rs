//! The lab with a real routing daemon on every router. Each stream of probes then lasts until the
//! network has converged, and the way back is measured too.

mod config;

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use rustix::process::Signal;
use tracing::info;

use self::config::Config;
use super::{
    Measurement, Options, child::Child, daemons::Daemons, interrupt, measurement::Cut,
    network::Network, probes::Pace, routing, scenario::Scenario, trial::Trial,
};
use crate::{
    daemon::status::Status,
    igp::{Daemon, Kind, frr::Vty},
    kernel::{netlink::Netlink, routes},
    topology::{LinkId, Metric, RouterId},
};

const STARTUP: Duration = Duration::from_secs(120);
/// The longest wait for the repairing router's daemon to react.
const CONVERGENCE: Duration = Duration::from_secs(15);
/// For the other routers to catch up with it. BIRD runs SPF once a second.
const AFTERMATH: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy)]
pub struct IgpOptions {
    pub kind: Kind,
    /// A router that installs its new routes this much later.
    pub slow: Option<(RouterId, Duration)>,
    /// What happens in place of a failure.
    pub new_metric: Option<(LinkId, Metric)>,
    pub microloop_delay: Duration,
    pub link_up_delay: Option<Duration>,
}

struct Session<'a> {
    network: &'a Network<'a>,
    scenario: &'a Scenario,
    options: IgpOptions,
    daemons: Daemons<'a>,
    /// In the repairing router.
    netlink: Netlink,
}

/// Returns the measurement with `lfa`, its last status, and the one with the daemon alone.
pub fn run(
    trial: &mut Trial<'_>,
    table: &[IpNet],
    options: &Options,
    igp: IgpOptions,
) -> Result<(Measurement, Status, Measurement)> {
    let (network, scenario): (&Network<'_>, &Scenario) = (trial.network, trial.scenario);
    routing::install_hosts(network, scenario, table)?;
    let mut daemons: Daemons<'_> = Daemons::new(network, igp.kind)?;
    for router in network.topology.router_ids() {
        let config: Config<'_> = Config::new(network, scenario, router, None);
        let text: String = if igp.kind == Kind::Bird { config.bird() } else { config.frr() };
        daemons.start(router, config.frr_daemon(), &text)?;
    }
    let netlink: Netlink = network.router(scenario.repairing).netlink()?;
    let mut session: Session<'_> = Session { network, scenario, options: igp, daemons, netlink };
    session.wait_for_routes(table)?;
    info!("measuring the daemon alone");
    let alone: Measurement = session.measure(trial, options.cuts, None)?;

    info!("measuring with lfa");
    let mut arguments: Vec<String> =
        vec![format!("--microloop-delay={}ns", igp.microloop_delay.as_nanos())];
    arguments
        .extend(igp.link_up_delay.map(|delay| format!("--link-up-delay={}ns", delay.as_nanos())));
    let mut child: Child = Child::beside(
        network,
        scenario.repairing,
        &session.daemons.daemon(scenario.repairing),
        &arguments,
        options,
    )?;
    let protected: Measurement = session.measure(trial, options.cuts, Some(&mut child))?;
    Ok((protected, child.stop()?, alone))
}

/// Gives a link another metric at all its ends, or with None its own again.
fn set_metric(
    network: &Network<'_>,
    scenario: &Scenario,
    daemons: &Daemons<'_>,
    link: LinkId,
    metric: Option<Metric>,
) -> Result<()> {
    for router in network.topology.link(link).ends.iter().map(|end| end.router) {
        let config: Config<'_> =
            Config::new(network, scenario, router, metric.map(|metric| (link, metric)));
        let daemon: Daemon = daemons.daemon(router);
        match daemon.kind {
            Kind::Frr => Vty::connect(&daemon.path(), config.frr_daemon())?
                .configure(&config.frr_metrics())?,
            Kind::Bird => daemons.reconfigure_bird(router, &config.bird())?,
        }
    }
    Ok(())
}

impl Session<'_> {
    fn wait_for_routes(&self, table: &[IpNet]) -> Result<()> {
        let sink = self.network.addressing.sink().host.addr();
        for (router, _) in self
            .network
            .topology
            .router_ids()
            .zip(&self.scenario.next_hops)
            .filter(|(_, hop)| hop.is_some())
        {
            let mut netlink: Netlink = self.network.router(router).netlink()?;
            let mut wanted = table.iter().map(IpNet::addr).chain([sink]).peekable();
            let has_all = || {
                while wanted
                    .next_if(|&address| routes::get(&mut netlink, address).is_some())
                    .is_some()
                {}
                Ok(wanted.peek().is_none())
            };
            let name: &str = self.network.topology.name(router);
            ensure!(
                interrupt::wait_until(STARTUP, has_all)?,
                "{name} has not learnt its routes:\n{}",
                self.daemons.log(router)
            );
        }
        Ok(())
    }

    /// Whether the repairing router's kernel sends probes over the link, if it has a route at all.
    fn uses_link(&mut self) -> Option<bool> {
        let own: u32 =
            self.network.port(self.scenario.primary.hop.link, self.scenario.repairing).index;
        routes::get(&mut self.netlink, self.network.addressing.sink().host.addr())
            .map(|ifindex| ifindex == own)
    }

    /// Lets timers run out that would otherwise slow the daemon's next reaction: OSPF originates
    /// an LSA at most every five seconds, unless it can be told otherwise.
    fn rest(&self) -> Result<()> {
        let pause: Duration =
            Duration::from_secs(if self.options.kind == Kind::Bird { 6 } else { 2 });
        interrupt::wait_until(pause, || Ok(false)).map(drop)
    }

    fn measure(
        &mut self,
        trial: &mut Trial<'_>,
        count: u32,
        mut child: Option<&mut Child>,
    ) -> Result<Measurement> {
        let (mut down, mut up): (Vec<Cut>, Vec<Cut>) = Default::default();
        let (mut before, mut after): (Vec<String>, Vec<String>) = Default::default();
        let delays: [Duration; 2] = match child {
            Some(_) => {
                [self.options.microloop_delay, self.options.link_up_delay.unwrap_or_default()]
            }
            None => Default::default(),
        };
        for _ in 0..count {
            interrupt::wait_until(CONVERGENCE, || Ok(self.uses_link() == Some(true)))?;
            self.rest()?;
            if let Some(child) = &mut child {
                child.wait_until_protected()?;
                child.wait_for_backup(
                    self.network.addressing.sink().host,
                    self.scenario.primary.backup.is_ok(),
                )?;
            }
            before = trial.find_path()?;
            down.push(self.stream(trial, true, delays[0])?);
            after = trial.path()?;
            self.rest()?;
            up.push(self.stream(trial, false, delays[1])?);
        }
        let restored: Measurement = Measurement::new(up, after.clone(), trial.path()?);
        Ok(Measurement {
            restored: Some(Box::new(restored)),
            ..Measurement::new(down, before, after)
        })
    }

    /// Sends probes through the fault, or through its end.
    fn stream(&mut self, trial: &mut Trial<'_>, fail: bool, delay: Duration) -> Result<Cut> {
        let Self { network, scenario, options, daemons, netlink } = self;
        let slow: Option<(RouterId, Duration)> = options.slow.filter(|_| fail);
        let event = || match options.new_metric {
            Some((link, metric)) => {
                set_metric(network, scenario, daemons, link, fail.then_some(metric))
            }
            None => network.set_failed(scenario, fail),
        };
        let (start, mut converged): (Instant, Option<Instant>) = (Instant::now(), None);
        let own: u32 = network.port(scenario.primary.hop.link, scenario.repairing).index;
        let is_over = || {
            let has_moved: bool = routes::get(netlink, network.addressing.sink().host.addr())
                .is_some_and(|ifindex| (ifindex == own) != fail);
            converged = converged
                .or((has_moved || options.new_metric.is_some() || start.elapsed() > CONVERGENCE)
                    .then(Instant::now));
            converged.is_some_and(|since| {
                since.elapsed() > delay + AFTERMATH + slow.map_or(Duration::ZERO, |(_, by)| by)
            })
        };
        slow.map_or(Ok(()), |(router, _)| daemons.signal(router, Signal::STOP))?;
        thread::scope(|scope| {
            let waker = slow.map(|(router, by)| {
                let daemons: &Daemons<'_> = daemons;
                scope.spawn(move || {
                    thread::sleep(Pace::STEADY.lead + by);
                    daemons.signal(router, Signal::CONT)
                })
            });
            let cut: Result<Cut> = trial.stream(event, is_over);
            waker.map_or(Ok(()), |waker| waker.join().expect("a panic ends the process")).and(cut)
        })
    }
}
