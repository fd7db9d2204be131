//! `lfa status`, which the metrics are made of too.

use std::time::Instant;

use anyhow::Result;
use itertools::Itertools;

use super::{
    Router,
    resets::Reset,
    standing::{Judge, OUTRANKED, Standing, UNFOLLOWED},
};
use crate::{
    adjacency::{Fault, LinkState, State},
    daemon::status::{AdjacencyStatus, IgpStatus, InstanceStatus, PortStatus, Status},
    model::{Adjacency, Repair, Role},
    ports::{bypass_warnings, monitor_warning},
    source::{bgp::Bgp, igp::Igp},
};

impl Router {
    pub(super) fn root(&self) -> String {
        let planned = self
            .rib
            .protection()
            .instances
            .values()
            .next()
            .map(|instance| instance.report.root.clone());
        planned.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned())
    }

    /// The warnings that stand until their cause goes. The log tells of these too.
    pub(super) fn warnings(&self) -> Vec<String> {
        let plans =
            self.rib.protection().instances.values().flat_map(|instance| instance.warnings.clone());
        let outranked = self.rib.outranked.first().map(|first| {
            format!("other routes in the kernel outrank {} of lfa's, such as {first}; the kernel forwards those, unprotected", self.rib.outranked.len())
        });
        let links = self.adjacencies.links().flat_map(|(name, link)| {
            let faults =
                link.gateways.keys().filter_map(move |&address| match link.state(address) {
                    State::Down(Fault::Bfd(_)) => {
                        Some(format!("BFD has {address} on link {name} down"))
                    }
                    State::Down(Fault::Unanswered(_)) => Some(unanswered(name, address)),
                    _ => None,
                });
            link.port.as_ref().err().cloned().into_iter().chain(faults)
        });
        let looping = self.rib.lists().flat_map(|(_, list)| &list.looping).unique().map(
            |Repair { primary, backup }| {
                format!("{} on link {} hands back packets that were repaired for link {}; their repair is withdrawn", backup.address, backup.link, primary.link)
            },
        );
        let all = &self.system.interfaces;
        let in_use = self.adjacencies.links().filter_map(|(_, link)| all.get(&link.ifindex()?));
        let bonds = in_use.filter_map(|interface| monitor_warning(interface, all)).unique();
        let absent = self
            .options
            .named_interfaces()
            .filter_map(|name| self.system.interface(name).err())
            .map(|error| error.to_string());
        (self.igp.iter().flat_map(Igp::warnings).chain(plans).chain(outranked))
            .chain(self.bgp.iter().flat_map(Bgp::warnings))
            .chain(self.multicast.iter().flat_map(|multicast| multicast.warnings(self.context())))
            .chain(self.kernel_path.warnings().chain(self.unfiltered_replies()))
            .chain(bypass_warnings(&self.policy, &self.options.coverage))
            .chain(self.bpf.ports.warnings().chain(absent).chain(links).chain(looping))
            .chain(bonds.chain(self.reset.iter().filter_map(Reset::warning)))
            .chain(
                self.bpf.shortfall().map(|what| format!("{what}; the kernel forwards the excess")),
            )
            .collect()
    }

    pub(super) fn status(&self) -> Result<Status> {
        let judge: Judge<'_> = Judge::new(self)?;
        let resolving = self.adjacencies.links().flat_map(|(name, link)| {
            link.unresolved()
                .filter(|&address| !link.state(address).is_down())
                .map(move |address| unanswered(name, address))
        });
        let passing = resolving
            .chain(judge.unfinished_checksums().map(str::to_owned))
            .chain(self.installation.error.clone());
        let ports = self
            .bpf
            .ports
            .iter()
            .map(|(_, port)| port)
            .filter(|port| port.role >= Role::Edge || port.mode.is_some());
        let instances = || self.rib.protection().instances.values();
        let mut status: Status = Status {
            root: self.root(),
            ready: self.is_ready(),
            planning_us: instances().map(|instance| instance.planning.as_micros() as u64).sum(),
            failovers: self.history.clone(),
            tables: self
                .bpf
                .usage()
                .into_iter()
                .map(|(name, used)| (name.to_owned(), used as u64))
                .collect(),
            igp: self.igp.as_ref().map(|igp| self.igp_status(igp)),
            bgp: self.bgp.as_ref().and_then(Bgp::status),
            local_sids: self.rib.locals().len(),
            multicast: self.multicast.as_ref().map(|multicast| multicast.status(self.context())),
            detector: self.detector.clone(),
            adjacencies: self
                .adjacencies
                .links()
                .flat_map(|(_, link)| {
                    link.adjacencies.iter().map(|adjacency| self.adjacency_status(link, adjacency))
                })
                .collect(),
            ports: ports
                .map(|port| PortStatus {
                    interface: port.name.clone(),
                    mode: port.mode,
                    redirect_errors: self.bpf.ports.drops.total(port.device()),
                })
                .collect(),
            uncovered: self.bpf.ports.uncovered.clone(),
            kernel_repairs: (self.bpf.ports.uncovered.is_empty() || judge.has_own_repairs())
                && self.backups_in_use().all(|backup| judge.kernel_repair(backup).is_ok()),
            kernel_repair: self.kernel_repair_status(&judge),
            captures: self.bpf.ports.captured(),
            kernel_path: self.bpf.ports.reasons.iter().cloned().collect(),
            warnings: self.warnings().into_iter().chain(passing).collect(),
            ..Status::default()
        };
        let lists = self
            .rib
            .lists()
            .filter(|(_, list)| list.prefixes > 0)
            .map(|(_, list)| (list.prefixes, judge.list(list)));
        let unlisted = [(self.rib.unfollowed, UNFOLLOWED), (self.rib.outranked.len(), OUTRANKED)];
        let unlisted = unlisted
            .into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, why)| (count, Standing::Open(why.to_owned())));
        for (count, standing) in lists.chain(unlisted) {
            status.prefixes.total += count;
            match standing {
                Standing::Protected { node } => {
                    status.prefixes.protected += count;
                    status.node_protected += if node { count } else { 0 };
                }
                Standing::Repaired => status.prefixes.repaired += count,
                Standing::Open(why) => {
                    status.prefixes.open += count;
                    *status.open_reasons.entry(why).or_default() += count;
                }
            }
        }
        Ok(Status { packets: judge.packets, ..status })
    }

    fn adjacency_status(&self, link: &LinkState, adjacency: &Adjacency) -> AdjacencyStatus {
        let state: State = link.worst(&adjacency.addresses);
        AdjacencyStatus {
            link: adjacency.link.to_string(),
            neighbor: adjacency.neighbor.clone(),
            interface: link
                .ifindex()
                .and_then(|ifindex| Some(self.system.interfaces.get(&ifindex)?.name.clone())),
            up: state.is_trusted(),
            reason: if let State::Down(fault) = state { Some(fault.to_string()) } else { None },
            drained: link.is_drained,
            restores_in_ms: match state {
                State::Damped { until } => {
                    Some(until.saturating_duration_since(Instant::now()).as_millis() as u64)
                }
                _ => None,
            },
            resolved: !link.own_state().is_down()
                && adjacency
                    .addresses
                    .iter()
                    .all(|&address| link.neighbor_state(address) == State::Up),
            failures: link.failures,
            bfd: self
                .bfd
                .as_ref()
                .map(|bfd| bfd.status(&adjacency.link, &adjacency.addresses))
                .unwrap_or_default(),
        }
    }

    fn igp_status(&self, igp: &Igp) -> IgpStatus {
        let instances =
            self.rib.protection().instances.iter().map(|(name, instance)| InstanceStatus {
                name: name.clone(),
                routers: instance.topology.routers.len(),
                prefixes: instance.prefixes.len(),
            });
        IgpStatus {
            daemon: igp.name.to_lowercase(),
            stale: !igp.warnings().is_empty(),
            instances: instances.collect(),
            held: self
                .rib
                .lists()
                .filter(|(_, list)| list.hold.is_some())
                .map(|(_, list)| list.prefixes)
                .sum(),
            delaying: self.rib.delaying().map(ToString::to_string),
            raised: igp.raised().iter().map(ToString::to_string).collect(),
        }
    }
}

fn unanswered(link: &str, address: std::net::IpAddr) -> String {
    format!("{address} on link {link} has not answered ARP or neighbour discovery")
}
