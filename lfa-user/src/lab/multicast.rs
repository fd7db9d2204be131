//! The lab's multicast mode: streams from the source to a socket that has joined their groups.
//! Every router runs `lfa`, and the one at the receiver is the one that repairs.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};
use tracing::info;

use super::{
    Measurement, Options,
    child::Child,
    interrupt,
    measurement::Cut,
    network::{HOST_PORT, Network},
    routing,
    scenario::Scenario,
    trial::Trial,
};
use crate::{
    daemon::status::Status,
    kernel::socket::join_source_group,
    multicast::status::{TreeStatus, UpstreamStatus},
    net::Family,
    topology::{RouterId, Topology},
};

/// The kernel's default limit for a socket.
const GROUPS_PER_SOCKET: usize = 20;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct MulticastLab {
    pub trees: u32,
    pub silence: Duration,
    pub merges: bool,
    /// Also measure without a secondary tree.
    pub compare_single: bool,
}

/// In the source-specific ranges.
pub fn groups(family: Family, count: u32) -> Vec<IpAddr> {
    let group = |number: u32| match family {
        Family::V4 => IpAddr::V4(Ipv4Addr::from_bits(232 << 24 | 1 << 16 | number)),
        Family::V6 => {
            IpAddr::V6(Ipv6Addr::from_bits(0xff3e << 112 | 0x8000_0000 | u128::from(number)))
        }
    };
    (1..=count).map(group).collect()
}

/// The memberships last as long as the sockets.
fn join(network: &Network<'_>, groups: &[IpAddr]) -> Result<Vec<Socket>> {
    let source: IpAddr = network.addressing.source().host.addr();
    let open = |groups: &[IpAddr]| -> Result<Socket> {
        let socket: Socket = network.sink().enter(|| {
            Ok(Socket::new(Domain::for_address((source, 0).into()), Type::DGRAM, None)?)
        })?;
        groups
            .iter()
            .try_for_each(|&group| join_source_group(&socket, HOST_PORT, source, group))
            .context("cannot join a group")?;
        Ok(socket)
    };
    groups.chunks(GROUPS_PER_SOCKET).map(open).collect()
}

struct Routers<'a> {
    network: &'a Network<'a>,
    scenario: &'a Scenario,
    children: BTreeMap<RouterId, Child>,
}

impl<'a> Routers<'a> {
    fn start(trial: &Trial<'a>, options: &Options, more: &[String]) -> Result<Self> {
        let (network, scenario) = (trial.network, trial.scenario);
        let routers = network.topology.router_ids().filter(|&router| scenario.runs_lfa(router));
        let children = routers.map(|router| {
            Ok((router, Child::start(network, router, scenario.role(router), options, more)?))
        });
        Ok(Self { network, scenario, children: children.collect::<Result<_>>()? })
    }

    fn trees(&self, router: RouterId) -> Result<Vec<TreeStatus>> {
        Ok(self.children[&router].status()?.multicast.unwrap_or_default().trees)
    }

    /// Streams until every tree delivers by both its ways, and is on its primary.
    fn settle(&mut self, trial: &mut Trial<'_>, count: u32) -> Result<()> {
        self.children.values_mut().try_for_each(Child::wait_until_protected)?;
        let has_settled = || {
            let before: Vec<TreeStatus> = self.trees(self.scenario.to)?;
            trial.stream(|| Ok(()), || true)?;
            let after: Vec<TreeStatus> = self.trees(self.scenario.to)?;
            let counts = |tree: &TreeStatus| {
                [&tree.primary, &tree.secondary].map(|way| way.as_ref().map(|way| way.packets))
            };
            let delivers = |(old, new): (&TreeStatus, &TreeStatus)| {
                counts(old)
                    .iter()
                    .zip(counts(new))
                    .all(|(old, new)| new.is_none() || (new > *old && new > Some(0)))
                    && new.active.as_deref() == Some("primary")
            };
            Ok(before.len() == count as usize && before.iter().zip(&after).all(delivers))
        };
        ensure!(
            interrupt::wait_until(PATIENCE, has_settled)?,
            "the trees do not deliver before the cut; with many trees, each needs a few probes a second"
        );
        Ok(())
    }

    /// The routers that the first tree's active copy crosses, by what each has counted.
    fn path(&self) -> Result<Vec<String>> {
        let topology: &Topology = self.network.topology;
        let (mut path, mut is_steered): (Vec<RouterId>, bool) = (vec![self.scenario.to], false);
        while let Some(tree) = self.trees(path[0])?.into_iter().next() {
            let active: Option<UpstreamStatus> = if tree.active.as_deref() == Some("secondary") {
                tree.secondary
            } else {
                tree.primary
            };
            let way: Option<UpstreamStatus> = tree
                .others
                .into_iter()
                .find(|_| is_steered || active.is_none())
                .or(active)
                .filter(|way| way.packets > 0);
            is_steered = way.as_ref().is_some_and(|way| !way.vectors.is_empty());
            match way.and_then(|way| topology.find_router(&way.neighbor?).ok()) {
                Some(router) if !path.contains(&router) && self.children.contains_key(&router) => {
                    path.insert(0, router)
                }
                _ => break,
            }
        }
        Ok(path.into_iter().map(|router| topology.name(router).to_owned()).collect())
    }

    /// Tells every router at once, as an IGP that takes no time would.
    fn reload(&self, topology: &Topology) -> Result<()> {
        thread::scope(|scope| {
            let threads: Vec<_> = self
                .children
                .values()
                .map(|child| scope.spawn(|| child.reload(topology)))
                .collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().expect("a panic ends the process"))
        })
    }

    /// With `converges`, the routers learn of each cut.
    fn measure(
        mut self,
        trial: &mut Trial<'_>,
        options: &Options,
        trees: u32,
        converges: bool,
    ) -> Result<(Measurement, Status)> {
        let (network, scenario): (&Network<'_>, &Scenario) = (self.network, self.scenario);
        let mut without: Topology = network.topology.clone();
        without.links.remove(scenario.cut.index());
        let (mut cuts, mut before, mut after): (Vec<Cut>, Vec<String>, Vec<String>) =
            Default::default();
        for _ in 0..options.cuts {
            self.settle(trial, trees)?;
            before = self.path()?;
            let set_failed = |failed: bool| {
                network.set_failed(scenario, failed)?;
                if converges {
                    self.reload(if failed { &without } else { network.topology })
                } else {
                    Ok(())
                }
            };
            cuts.push(trial.stream(|| set_failed(true), || true)?);
            after = self.path()?;
            set_failed(false)?;
        }
        let status: Status = self.children[&scenario.to].status()?;
        self.children.into_values().try_for_each(|child| child.stop().map(drop))?;
        Ok((Measurement::new(cuts, before, after), status))
    }
}

/// Returns the measurement with both trees, the repairing router's last status, and perhaps the
/// measurement with one.
pub fn run(
    trial: &mut Trial<'_>,
    options: &Options,
    lab: MulticastLab,
) -> Result<(Measurement, Status, Option<Measurement>)> {
    routing::install_hosts(trial.network, trial.scenario, &[])?;
    let _memberships: Vec<Socket> = join(trial.network, &groups(options.family, lab.trees))?;
    let mut more: Vec<String> = vec![
        "--multicast".to_owned(),
        "--microloop-delay=0s".to_owned(),
        format!("--silence={}ns", lab.silence.as_nanos()),
    ];
    more.extend(lab.merges.then(|| "--rtp-merge".to_owned()));
    let (both, status): (Measurement, Status) =
        Routers::start(trial, options, &more)?.measure(trial, options, lab.trees, false)?;
    if !lab.compare_single {
        return Ok((both, status, None));
    }
    info!("measuring without a secondary tree");
    more.push("--no-secondary".to_owned());
    Ok((
        both,
        status,
        Some(Routers::start(trial, options, &more)?.measure(trial, options, lab.trees, true)?.0),
    ))
}
