//! The lab's multicast mode: streams from the source to a socket that has joined their groups.
//! Every router runs `lfa`, and the one at the receiver is the one that repairs.

use std::{collections::BTreeMap, net::IpAddr, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};
use tracing::info;

use super::{
    Measurement, Options,
    child::Child,
    interrupt,
    measurement::Cut,
    network::{HOST_PORT, LOOPBACK, Network},
    routing,
    scenario::Scenario,
    trees::{MulticastLab, TreeKind},
    trial::Trial,
    wiring::Port,
};
use crate::{
    daemon::status::Status,
    kernel::socket::join_group,
    multicast::status::{TreeStatus, UpstreamStatus},
    topology::{RouterId, Topology},
};

/// The kernel's default limit for a socket.
const GROUPS_PER_SOCKET: usize = 20;
const PATIENCE: Duration = Duration::from_secs(60);

/// The options of `lfa run` on every router.
fn arguments(lab: MulticastLab, network: &Network<'_>) -> Vec<String> {
    let option: &str = if lab.kind == TreeKind::Bidir { "--bidir-rp" } else { "--rp" };
    let all: [Option<String>; 6] = [
        Some("--multicast".to_owned()),
        Some("--microloop-delay=0s".to_owned()),
        Some(format!("--silence={}ns", lab.silence.as_nanos())),
        lab.merges.then(|| "--rtp-merge".to_owned()),
        network.addressing.rp.map(|(_, address)| format!("{option}={address}")),
        (lab.kind == TreeKind::Shared).then(|| "--shared-tree-only".to_owned()),
    ];
    all.into_iter().flatten().collect()
}

/// The memberships last as long as the sockets.
fn join(network: &Network<'_>, lab: MulticastLab) -> Result<Vec<Socket>> {
    let source: IpAddr = network.addressing.source().host.addr();
    let named: Option<IpAddr> = (lab.kind == TreeKind::Ssm).then_some(source);
    let open = |groups: &[IpAddr]| -> Result<Socket> {
        let socket: Socket = network.sink().enter(|| {
            Ok(Socket::new(Domain::for_address((source, 0).into()), Type::DGRAM, None)?)
        })?;
        groups
            .iter()
            .try_for_each(|&group| join_group(&socket, HOST_PORT, named, group))
            .context("cannot join a group")?;
        Ok(socket)
    };
    lab.groups(network.addressing.family).chunks(GROUPS_PER_SOCKET).map(open).collect()
}

struct Routers<'a> {
    network: &'a Network<'a>,
    scenario: &'a Scenario,
    children: BTreeMap<RouterId, Child>,
    lab: MulticastLab,
}

impl<'a> Routers<'a> {
    fn start(
        trial: &Trial<'a>,
        options: &Options,
        lab: MulticastLab,
        more: &[String],
    ) -> Result<Self> {
        let (network, scenario) = (trial.network, trial.scenario);
        let routers = network.topology.router_ids().filter(|&router| scenario.runs_lfa(router));
        let children = routers.map(|router| {
            Ok((router, Child::start(network, router, scenario.role(router), options, more)?))
        });
        Ok(Self { network, scenario, lab, children: children.collect::<Result<_>>()? })
    }

    /// Those that carry the streams there: the source's own, or else the shared ones.
    fn trees(&self, router: RouterId) -> Result<Vec<TreeStatus>> {
        let all: Vec<TreeStatus> =
            self.children[&router].status()?.multicast.unwrap_or_default().trees;
        // A group's shared tree comes first.
        let last = all.chunk_by(|a, b| a.group == b.group).filter_map(<[TreeStatus]>::last);
        Ok(last.cloned().collect())
    }

    /// Streams until every tree delivers by both its ways, and is on its primary.
    fn settle(&mut self, trial: &mut Trial<'_>) -> Result<()> {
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
                    && (self.lab.kind != TreeKind::Sparse || new.source.is_some())
                    && [old, new]
                        .iter()
                        .all(|tree| tree.others.iter().all(|way| !way.vectors.is_empty()))
            };
            Ok(before.len() == self.lab.trees as usize && before.iter().zip(&after).all(delivers))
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
        converges: bool,
    ) -> Result<(Measurement, Status)> {
        let (network, scenario): (&Network<'_>, &Scenario) = (self.network, self.scenario);
        let mut without: Topology = network.topology.clone();
        without.links.remove(scenario.cut.index());
        let (mut cuts, mut before, mut after): (Vec<Cut>, Vec<String>, Vec<String>) =
            Default::default();
        for _ in 0..options.cuts {
            self.settle(trial)?;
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
    if let Some((router, address)) = trial.network.addressing.rp {
        Port { namespace: trial.network.router(router), index: LOOPBACK }
            .add_addresses(&[address.into()])?;
    }
    let _memberships: Vec<Socket> = join(trial.network, lab)?;
    let mut more: Vec<String> = arguments(lab, trial.network);
    let (both, status): (Measurement, Status) =
        Routers::start(trial, options, lab, &more)?.measure(trial, options, false)?;
    if !lab.compare_single {
        return Ok((both, status, None));
    }
    info!("measuring without a secondary tree");
    more.push("--no-secondary".to_owned());
    Ok((
        both,
        status,
        Some(Routers::start(trial, options, lab, &more)?.measure(trial, options, true)?.0),
    ))
}
