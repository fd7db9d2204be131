//! The lab of an edge router whose daemon has a table from each of two transits. It prefers the
//! first for every prefix, and that link is cut.

mod config;
mod costs;
mod feed;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde::Serialize;
use tracing::info;

use self::{costs::Process, feed::Transit};
use super::{
    Measurement, Options,
    child::Child,
    daemons::Daemons,
    interrupt,
    measurement::Cut,
    namespace::Namespace,
    network::{LOOPBACK, Network},
    routing,
    trial::Trial,
    wiring::Port,
};
use crate::{
    daemon::status::Status,
    generate,
    igp::Kind,
    kernel::{netlink::Netlink, routes, sysctl},
    net::{self, Family},
    protocol::bgp::{Error, PORT, Update},
    source::bgp::Ends,
    topology::{self, LinkId, RouterId, Topology},
};

/// The edge router's loopback, at the end of the lab's range.
const ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 255);
/// FRR 10 takes no session for IPv6 routes on an interface without one.
const IPV6_ADDRESS: Ipv6Addr = Ipv6Addr::new(0x2001, 2, 0, 0xffff, 0, 0, 0, 1);
const FIRST_ASN: u32 = 64501;
/// The Internet has about this many IPv4 prefixes for each of IPv6.
const V4_PER_V6: usize = 5;
/// The longest that the daemon gets to converge.
const CONVERGENCE: Duration = Duration::from_secs(600);
/// How long probes go on after that.
const AFTERMATH: Duration = Duration::from_secs(1);
/// How many addresses of each family show that it has, and how many are looked up at a time.
const SAMPLES: usize = 20_000;
const SAMPLES_AT_ONCE: usize = 500;

/// What it takes to learn both tables.
#[derive(Serialize)]
pub struct Intake {
    pub paths: usize,
    /// How long the daemon takes to send them to a session that only counts them.
    pub sending_ms: u64,
    /// From the start of `lfa run`, which reads the kernel's table too, until all is protected.
    pub protected_ms: u64,
    /// The part of that which comes after the daemon's last UPDATE.
    pub intake_ms: u64,
    /// With its maps: after all failures, and at most.
    pub memory_mb: u64,
    pub peak_memory_mb: u64,
}

pub fn topology() -> Result<Topology> {
    Ok(topology::parse_toml(include_str!("../../../../examples/two-transits.toml"))?)
}

struct Edge<'a> {
    network: &'a Network<'a>,
    router: RouterId,
    home: &'a Namespace,
    daemons: Daemons<'a>,
    ends: Ends,
    /// Toward the first transit and the second.
    ports: Vec<u32>,
    samples: Vec<IpAddr>,
    prefixes: usize,
}

/// `table` is that of the probes' family. Returns the measurement with `lfa`, its last status, and
/// the one with the daemon alone.
pub fn run(
    trial: &mut Trial<'_>,
    table: &[IpNet],
    options: &Options,
    kind: Kind,
) -> Result<(Measurement, Status, Measurement, Intake)> {
    let tables: Arc<[Vec<IpNet>; 2]> = Arc::new(Family::BOTH.map(|family| match family {
        _ if family == options.family => table.to_vec(),
        _ => generate::prefixes::table(family, table.len().div_ceil(V4_PER_V6), options.seed),
    }));
    let edge: Edge<'_> = Edge::start(trial, &tables, options, kind)?;
    info!("waiting for the daemon to take {} prefixes from each transit", edge.prefixes);
    let sending: Duration = edge.settle()?;
    info!("measuring the daemon alone");
    let alone: Measurement = edge.measure(trial, options.cuts, || edge.settle().map(drop))?;
    edge.settle()?;

    info!("measuring with lfa");
    let (daemon, began) = (edge.daemons.daemon(edge.router), Instant::now());
    let mut child: Child = Child::listening(edge.home, &daemon, ADDRESS.into(), options)?;
    let process: Process = Process(child.id());
    let sent: Instant = process.end_of_feed(|| child.wait_for_prefixes(edge.prefixes))?;
    let (protected, intake): (Duration, Duration) = (began.elapsed(), sent.elapsed());
    let lfa: Measurement =
        edge.measure(trial, options.cuts, || child.wait_for_prefixes(edge.prefixes))?;
    child.wait_for_prefixes(edge.prefixes)?;
    edge.rest()?;
    let [memory_mb, peak_memory_mb]: [u64; 2] = process.megabytes()?;
    let intake: Intake = Intake {
        paths: 2 * edge.prefixes,
        sending_ms: sending.as_millis() as u64,
        protected_ms: protected.as_millis() as u64,
        intake_ms: intake.as_millis() as u64,
        memory_mb,
        peak_memory_mb,
    };
    Ok((lfa, child.stop()?, alone, intake))
}

impl<'a> Edge<'a> {
    fn start(
        trial: &Trial<'a>,
        tables: &Arc<[Vec<IpNet>; 2]>,
        &Options { family, seed, .. }: &Options,
        kind: Kind,
    ) -> Result<Self> {
        let (network, router) = (trial.network, trial.scenario.repairing);
        let home: &Namespace = network.router(router);
        // Or the kernel announces each IPv6 route that goes with a link, and zebra misses the link's
        // failure among them.
        home.enter(|| sysctl::write("ipv4/nexthop_compat_mode", 0))?;
        routing::install_hosts(network, trial.scenario, &[net::default_route(family)])?;
        routing::install_static(network, trial.scenario)?;
        Port { namespace: home, index: LOOPBACK }
            .add_addresses(&[IpAddr::from(ADDRESS).into(), IpAddr::from(IPV6_ADDRESS).into()])?;
        let links: Vec<LinkId> = network
            .topology
            .link_ids()
            .filter(|&id| network.topology.link(id).end(router).is_some())
            .collect();
        let mut transits: Vec<Transit> = Vec::new();
        for (prepends, &link) in links.iter().enumerate() {
            let far = &network.topology.link(link).ends[1];
            let addresses: [IpAddr; 2] =
                Family::BOTH.map(|family| far.addresses[family as usize].addr());
            let transit: Transit =
                Transit { asn: FIRST_ASN + prepends as u32, prepends, addresses };
            transit.clone().start(network.router(far.router), tables)?;
            transits.push(transit);
        }
        let ends: Ends = Ends::new(SocketAddr::new(ADDRESS.into(), PORT), None);
        let mut daemons: Daemons<'_> = Daemons::new(network, kind)?;
        daemons.start(router, "bgpd", &config::edge(kind, &transits, ends))?;
        Ok(Self {
            network,
            router,
            home,
            daemons,
            ends,
            ports: links.iter().map(|&link| network.port(link, router).index).collect(),
            samples: tables
                .iter()
                .flat_map(|table| generate::prefixes::destinations(table, SAMPLES, seed))
                .collect(),
            prefixes: tables.iter().map(Vec::len).sum(),
        })
    }

    /// Something that says, a part at each call, whether every sample is routed out of a port.
    fn routes_by(&self, port: u32) -> Result<impl FnMut() -> bool> {
        let (mut netlink, mut left): (Netlink, &[IpAddr]) = (self.home.netlink()?, &self.samples);
        Ok(move || {
            let part = left.iter().take(SAMPLES_AT_ONCE);
            left = &left[part
                .take_while(|&&address| routes::get(&mut netlink, address) == Some(port))
                .count()..];
            left.is_empty()
        })
    }

    /// Waits until the daemon has all paths and uses the first transit. Returns how long it then
    /// takes to send them.
    fn settle(&self) -> Result<Duration> {
        let (mut has_routes, mut sending) = (self.routes_by(self.ports[0])?, None);
        let is_settled = || {
            if has_routes() && self.daemons.is_idle(self.router)? {
                // The daemon refuses a session for a moment after one has ended.
                sending = self.count_paths().ok().filter(|(paths, _)| *paths == 2 * self.prefixes);
            }
            Ok(sending.is_some())
        };
        interrupt::wait_until(CONVERGENCE, is_settled)?;
        let complaint =
            || format!("the daemon has not learnt its routes:\n{}", self.daemons.log(self.router));
        sending.map(|(_, time)| time).with_context(complaint)
    }

    fn count_paths(&self) -> Result<(usize, Duration)> {
        let (mut connection, began) = (self.home.enter(|| self.ends.connect())?, Instant::now());
        let (mut paths, mut ended): (usize, [bool; 2]) = Default::default();
        // BIRD sends no End-of-RIB on a session without graceful restart.
        while ended.contains(&false) && paths < 2 * self.prefixes {
            interrupt::check()?;
            ensure!(began.elapsed() < CONVERGENCE, "the daemon's table does not end");
            connection.exchange(true, |Update { announced, end_of_rib, .. }| {
                paths += announced.iter().map(|(_, prefixes)| prefixes.len()).sum::<usize>();
                end_of_rib.into_iter().for_each(|family| ended[family as usize] = true);
                Ok(())
            })?;
        }
        connection.end(&Error::Shutdown);
        Ok((paths, began.elapsed()))
    }

    fn measure(
        &self,
        trial: &mut Trial<'_>,
        count: u32,
        mut settle: impl FnMut() -> Result<()>,
    ) -> Result<Measurement> {
        let (mut down, mut up): (Vec<Cut>, Vec<Cut>) = Default::default();
        let (mut before, mut after): (Vec<String>, Vec<String>) = Default::default();
        for round in 0..count {
            if round > 0 {
                settle()?;
            }
            self.rest()?;
            before = trial.find_path()?;
            down.push(self.stream(trial, true)?);
            after = trial.path()?;
            self.rest()?;
            up.push(self.stream(trial, false)?);
        }
        let restored: Measurement = Measurement::new(up, after.clone(), trial.path()?);
        Ok(Measurement {
            restored: Some(Box::new(restored)),
            ..Measurement::new(down, before, after)
        })
    }

    fn rest(&self) -> Result<()> {
        interrupt::wait_until(CONVERGENCE, || self.daemons.is_idle(self.router)).map(drop)
    }

    /// Sends probes through the cut or through its end, until the daemon has converged.
    fn stream(&self, trial: &mut Trial<'_>, fail: bool) -> Result<Cut> {
        let (network, scenario) = (self.network, trial.scenario);
        let mut has_moved = self.routes_by(self.ports[usize::from(fail)])?;
        let (began, mut converged): (Instant, Option<Instant>) = (Instant::now(), None);
        let is_over = || {
            converged =
                converged.or((has_moved() || began.elapsed() > CONVERGENCE).then(Instant::now));
            converged.is_some_and(|since| since.elapsed() > AFTERMATH)
        };
        trial.stream(|| network.set_failed(scenario, fail), is_over)
    }
}
