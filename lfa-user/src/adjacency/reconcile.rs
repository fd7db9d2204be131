//! Brings the links and their neighbours in line with the RIB's needs and the interfaces.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::Arc,
    time::Instant,
};

use itertools::Itertools;

use super::{
    Adjacencies,
    damping::Damping,
    link::{GatewayState, LinkState, Memory, Port},
    locate::locate,
    state::State,
};
use crate::{
    kernel::{
        interfaces::{Interface, Interfaces},
        neighbors::NeighborKey,
    },
    model::{Adjacency, Link, LinkName, Needs, Role},
};

impl Adjacencies {
    pub(super) fn reconcile(&mut self, now: Instant) {
        let (needs, interfaces): (Arc<Needs>, Arc<Interfaces>) =
            (self.needs.clone(), self.interfaces.clone());
        let named: HashMap<&str, &Interface> = interfaces
            .values()
            .filter(|interface| interface.name != "lo")
            .map(|interface| (&*interface.name, interface))
            .collect();
        // An interface keeps its program and its role through a restart of the routing daemon.
        let mut links: BTreeMap<LinkName, Link> = needs.links.clone();
        for (name, known) in self.links.iter().filter(|(_, known)| {
            known.link.site.is_none() && (known.link.role > Role::Egress || known.is_drained)
        }) {
            let link: &mut Link = links.entry(name.clone()).or_insert_with(|| known.link.clone());
            link.role = link.role.max(known.link.role);
        }
        links.retain(|name, link| link.site.is_some() || named.contains_key(&**name));
        for name in
            self.links.keys().filter(|name| !links.contains_key(*name)).cloned().collect_vec()
        {
            if self.links[&name].link.site.is_none() && !named.contains_key(&*name) {
                self.change(&name, |link| link.port = Err(String::new()));
            }
            self.links.remove(&name);
            self.deadlines.remove(&name);
            self.changes.links.insert(name);
        }
        let mut adjacencies = needs
            .adjacencies
            .iter()
            .map(Arc::as_ref)
            .into_group_map_by(|adjacency| &adjacency.link);
        let mut gateways =
            needs.gateways.iter().map(|gateway| (&gateway.link, gateway.address)).into_group_map();
        self.by_ifindex.clear();
        for (name, link) in links {
            let interface: Result<&Interface, String> = match &link.site {
                Some(site) => locate(&name, site, &interfaces).map_err(|error| error.to_string()),
                None => Ok(named[&*name]),
            };
            let port: Result<Port, String> =
                interface.map(|interface| Port::of(interface, &interfaces));
            port.iter().for_each(|port| {
                self.by_ifindex.entry(port.ifindex).or_default().push(name.clone())
            });
            self.observe(&name, link, port, now);
            self.set_neighbors_on(
                &name,
                &adjacencies.remove(&name).unwrap_or_default(),
                &gateways.remove(&name).unwrap_or_default(),
                now,
            );
        }
    }

    fn observe(&mut self, name: &LinkName, link: Link, port: Result<Port, String>, now: Instant) {
        let works: bool = port.as_ref().is_ok_and(|port| port.has_carrier);
        let known: &mut LinkState = self.links.entry(name.clone()).or_insert_with(|| {
            self.changes.links.insert(name.clone());
            let flaps: Option<u32> =
                self.inherited.get_mut(name).and_then(|memory| memory.flaps.take());
            LinkState {
                link: link.clone(),
                port: port.clone(),
                carrier: flaps.map_or(Damping::new(self.restore_after, works), |flaps| {
                    Damping::resumed(self.restore_after, flaps)
                }),
                is_drained: self
                    .inherited
                    .get_mut(name)
                    .is_some_and(|memory| std::mem::take(&mut memory.is_drained)),
                is_resetting: false,
                reported_down_at: None,
                failures: 0,
                adjacencies: Vec::new(),
                gateways: BTreeMap::new(),
            }
        });
        // A tunnel's packets may move to another port with no loss.
        let has_flapped = |(old, new): (&Port, &Port)| {
            old.ifindex != new.ifindex
                || old.carrier_ifindex == new.carrier_ifindex
                    && old.carrier_losses != new.carrier_losses
        };
        let has_broken: bool =
            !works || known.port.as_ref().ok().zip(port.as_ref().ok()).is_none_or(has_flapped);
        let is_current: bool = known.reported_down_at.is_none_or(|at| self.surveyed_at > at);
        known.link = link;
        // In two steps, so that a flap between two surveys counts as a failure.
        self.change(name, |known| {
            known.port = port;
            if has_broken {
                known.carrier.fail(now);
            }
        });
        if works && is_current {
            self.change(name, |known| known.carrier.recover(now));
        }
    }

    fn set_neighbors_on(
        &mut self,
        name: &LinkName,
        listed: &[&Adjacency],
        resolved: &[IpAddr],
        now: Instant,
    ) {
        let known: &LinkState = &self.links[name];
        // A daemon forgets a neighbour with its link, but the status should show that it is down.
        let lost = known.adjacencies.iter().filter(|adjacency| {
            let states = adjacency.addresses.iter().map(|&address| known.bfd_state(address));
            known.link.site.is_none() && states.fold(known.own_state(), State::max) != State::Up
        });
        let mut adjacencies: Vec<Adjacency> = Vec::new();
        for adjacency in listed.iter().copied().chain(lost) {
            match adjacencies.iter_mut().find(|other| other.neighbor == adjacency.neighbor) {
                Some(other) => {
                    other.addresses = other
                        .addresses
                        .iter()
                        .chain(&adjacency.addresses)
                        .copied()
                        .unique()
                        .collect()
                }
                None => adjacencies.push(adjacency.clone()),
            }
        }
        let mut inherited: Option<&mut Memory> = self.inherited.get_mut(name);
        let gateway = |&address: &IpAddr| -> (IpAddr, GatewayState) {
            let old: GatewayState = known.gateways.get(&address).copied().unwrap_or_else(|| {
                let flaps: Option<u32> =
                    inherited.as_mut().and_then(|memory| memory.bfd_flaps.remove(&address));
                let mut bfd: Damping = flaps
                    .map_or(Damping::new(self.restore_after, true), |flaps| {
                        Damping::resumed(self.restore_after, flaps)
                    });
                // If BFD still has it down, it says so before any table is written.
                bfd.recover(now);
                let is_doubted: bool =
                    inherited.as_mut().is_some_and(|memory| memory.unanswered.remove(&address));
                GatewayState { neighbor: None, is_doubted, is_silent: is_doubted, bfd }
            });
            let cached = known
                .ifindex()
                .and_then(|ifindex| self.neighbors.get(&NeighborKey { ifindex, address }));
            (
                address,
                GatewayState {
                    neighbor: resolved
                        .contains(&address)
                        .then(|| cached.copied().unwrap_or_default()),
                    ..old
                },
            )
        };
        let gateways: BTreeMap<IpAddr, GatewayState> = adjacencies
            .iter()
            .flat_map(|adjacency| &adjacency.addresses)
            .chain(resolved)
            .unique()
            .map(gateway)
            .collect();
        self.change(name, |known| (known.adjacencies, known.gateways) = (adjacencies, gateways));
    }
}
