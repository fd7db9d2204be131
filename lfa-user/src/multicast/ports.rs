//! The ports that multicast runs on, and what the options say of them.

use std::{collections::BTreeSet, net::IpAddr, time::Instant};

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::multicast::MAX_PORTS;

use super::{Context, Egress, Multicast, local, table::Entry, wire};
use crate::{
    kernel::interfaces::Interface,
    model::{Adjacency, Role},
    net::{self, Family},
    protocol::pim::{Config, Site, Sites},
};

impl Multicast {
    /// The port of `--local-device`. A new one is made ready.
    fn local_port(&mut self, context: Context<'_>) -> Option<u32> {
        let name: &str = self.options.local.as_deref()?;
        let found: Result<u32> = local::port(context.interfaces, name).and_then(|port| {
            if self.configured.0.local != Some(port.index) {
                local::prepare(name)?;
            }
            self.warnings.extend(
                (!port.carrier).then(|| format!("{name} or its peer {} is down", port.name)),
            );
            Ok(port.index)
        });
        self.warnings.extend(found.as_ref().err().map(|error| format!("{error:#}")));
        found.ok()
    }

    fn site(
        &self,
        interface: &Interface,
        family: Family,
        is_local: bool,
        context: Context<'_>,
    ) -> Site {
        let own: &[IpAddr] = if is_local { &local::QUERIERS } else { &interface.addresses };
        // On an unnumbered link, the neighbour is in no subnet.
        let adjacent = (context.adjacencies.iter())
            .filter(|adjacency| context.ifindex(adjacency) == Some(interface.index))
            .flat_map(|adjacency| adjacency.addresses.iter().copied().map(IpNet::from));
        Site {
            addresses: own.iter().copied().filter(|&it| net::family(it) == family).collect(),
            subnets: (interface.subnets.iter().copied().chain(adjacent))
                .filter(|subnet| net::family(subnet.addr()) == family)
                .collect(),
            is_passive: is_local || self.options.passive.contains(&interface.name),
        }
    }

    /// The ports that are up and that no other daemon has.
    fn sites(&mut self, local: Option<u32>, context: Context<'_>, now: Instant) -> Sites {
        self.in_kernel = wire::kernel_interfaces();
        self.foreign.retain(|_, until| now < *until);
        let mut sites: Sites = Sites::new();
        let attached = context.interfaces.values().filter(|interface| {
            context
                .bpf
                .ports
                .get(interface.index)
                .is_some_and(|port| port.role >= Role::Edge && port.mode.is_some())
        });
        for (count, interface) in attached.enumerate().filter(|(_, interface)| interface.carrier) {
            for family in Family::BOTH {
                let (key, name): ((u32, Family), &String) =
                    ((interface.index, family), &interface.name);
                let site: Site =
                    self.site(interface, family, local == Some(interface.index), context);
                if site.addresses.is_empty() {
                    continue;
                } else if self.foreign.contains_key(&key)
                    || self.in_kernel.contains(&(name.clone(), family))
                {
                    self.warnings.insert(format!("another PIM daemon has {name} for {family}, so lfa routes no multicast there"));
                } else if count >= MAX_PORTS {
                    self.warnings.insert(format!(
                        "multicast runs on {MAX_PORTS} interfaces at most, and not on {name}"
                    ));
                } else {
                    sites.insert(key, site);
                }
            }
        }
        sites
    }

    fn config(&mut self, local: Option<u32>, context: Context<'_>) -> Config {
        let (options, ports) = (&self.options, &context.bpf.ports);
        let find = |name: &String| {
            let named: Option<u32> =
                ports.iter().find(|(_, port)| port.name == *name).map(|(ifindex, _)| ifindex);
            if options.local.as_ref() == Some(name) { local } else { named }
        };
        let joined = options.joins.iter().map(|(_, name)| ("a static join", name));
        let named = joined.chain(options.passive.iter().map(|name| ("--passive", name)));
        self.warnings.extend(named.unique().filter(|(_, name)| find(name).is_none()).map(
            |(what, name)| {
                format!("{what} is for {name}, which is neither a link nor an --interface")
            },
        ));
        let edges =
            ports.iter().filter(|(_, port)| ![Role::Found, Role::Core].contains(&port.role));
        Config {
            policy: options.policy.clone(),
            statics: options
                .joins
                .iter()
                .filter_map(|(tree, name)| Some((*tree, find(name)?)))
                .collect(),
            edges: edges.map(|(ifindex, _)| ifindex).collect(),
            local,
            is_uninformed: !context.is_informed,
            is_cut_off: self.is_cut_off(context),
        }
    }

    /// Follows the groups that programs on the router have joined on its ports.
    pub(super) fn follow_local_members(&mut self, context: Context<'_>) {
        let mut members: BTreeSet<(IpAddr, u32)> = wire::local_members();
        members.retain(|(_, port)| self.listening.contains(port));
        let changed: BTreeSet<IpAddr> =
            members.symmetric_difference(&self.table.local_members).map(|it| it.0).collect();
        if !changed.is_empty() {
            self.table.local_members = members;
            let trees = self.speaker.flows().filter(|(id, _)| changed.contains(&id.group));
            let ranges = self.ranges.keys().copied().map(Entry::Range);
            self.write(trees.map(|(id, _)| Entry::Tree(id)).chain(ranges).collect(), context);
        }
    }

    /// Follows the interfaces and the options.
    pub(super) fn follow_system(&mut self, context: Context<'_>, now: Instant) {
        self.warnings.clear();
        let local: Option<u32> = self.local_port(context);
        let (sites, config): (Sites, Config) =
            (self.sites(local, context, now), self.config(local, context));
        let wanted: BTreeSet<u32> = sites.keys().map(|(ifindex, _)| *ifindex).collect();
        for &ifindex in self.listening.symmetric_difference(&wanted) {
            // The interface may have just gone.
            self.socket.hear_all_groups(ifindex, wanted.contains(&ifindex)).ok();
        }
        self.listening = wanted;
        self.follow_local_members(context);
        let egress = (context.bpf.ports.iter())
            .map(|(ifindex, port)| (ifindex, Family::BOTH.map(|family| port.egress(family))));
        let written: (Vec<Egress>, Vec<Adjacency>) =
            (egress.collect(), context.adjacencies.iter().cloned().collect());
        if (&config, &sites) != (&self.configured.0, &self.configured.1) {
            self.speaker.configure(config.clone(), &sites, now);
        }
        if written != self.written {
            self.table.rewrite_outputs(context);
            self.speaker.changed.extend(self.speaker.flows().map(|(id, _)| id).collect_vec());
            self.write(self.ranges.keys().copied().map(Entry::Range).collect(), context);
        }
        (self.configured, self.written) = ((config, sites), written);
        self.is_outdated = true;
    }
}
