//! The router's links and neighbours, and the one answer to "can this next hop carry traffic?".
//!
//! Carrier, BFD, neighbour resolution and flap damping all meet in [`Adjacencies::state`]. The
//! tables, the status, the reports and the log only read it. Pure: time is an argument.

mod damping;
mod link;
mod locate;
mod reconcile;
mod state;
#[cfg(test)]
pub mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use itertools::Itertools;

use self::{damping::Damping, link::GatewayState};
pub use self::{
    link::{LinkState, Memory, Port},
    locate::locate,
    state::{Fault, State},
};
use crate::{
    kernel::{
        interfaces::Interfaces,
        neighbors::{Neighbor, NeighborKey},
    },
    model::{Adjacency, Gateway, LinkName, Needs},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub link: LinkName,
    pub fault: Fault,
    /// Traffic has moved. It has not if the neighbour was still damped, or was down already. The
    /// reset of a port counts as neither.
    pub is_failover: bool,
}

/// What has happened since the last [`Adjacencies::take_changes`].
#[derive(Debug, Default)]
pub struct Changes {
    /// The links on which any state may be new, and those that are gone.
    pub links: BTreeSet<LinkName>,
    pub failures: Vec<Failure>,
}

pub struct Adjacencies {
    restore_after: Duration,
    needs: Arc<Needs>,
    interfaces: Arc<Interfaces>,
    /// When the survey of those interfaces began.
    surveyed_at: Instant,
    /// The kernel's whole cache, so that a new gateway is resolved at once.
    neighbors: HashMap<NeighborKey, Neighbor>,
    links: BTreeMap<LinkName, LinkState>,
    by_ifindex: HashMap<u32, Vec<LinkName>>,
    /// What a predecessor knew of links that are not needed yet.
    inherited: BTreeMap<LinkName, Memory>,
    /// When damping ends on each link that has any.
    deadlines: BTreeMap<LinkName, Instant>,
    changes: Changes,
}

impl Adjacencies {
    pub fn new(
        restore_after: Duration,
        inherited: BTreeMap<LinkName, Memory>,
        now: Instant,
    ) -> Self {
        Self {
            restore_after,
            needs: Arc::default(),
            interfaces: Arc::default(),
            surveyed_at: now,
            neighbors: HashMap::new(),
            links: BTreeMap::new(),
            by_ifindex: HashMap::new(),
            inherited,
            deadlines: BTreeMap::new(),
            changes: Changes::default(),
        }
    }

    pub fn state(&self, gateway: &Gateway) -> State {
        self.link(&gateway.link)
            .map_or(State::Down(Fault::NoInterface), |link| link.state(gateway.address))
    }

    pub fn neighbor_state(&self, adjacency: &Adjacency) -> State {
        self.link(&adjacency.link)
            .map_or(State::Down(Fault::NoInterface), |link| link.worst(&adjacency.addresses))
    }

    pub fn link(&self, name: &str) -> Option<&LinkState> {
        self.links.get(name)
    }

    pub fn links(&self) -> impl Iterator<Item = (&LinkName, &LinkState)> {
        self.links.iter()
    }

    pub fn links_on(&self, ifindex: u32) -> &[LinkName] {
        self.by_ifindex.get(&ifindex).map_or(&[], Vec::as_slice)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Adjacency> {
        self.links.values().flat_map(|link| &link.adjacencies)
    }

    pub fn owner(&self, gateway: &Gateway) -> Option<&Adjacency> {
        self.link(&gateway.link)?.adjacencies.iter().find(|adjacency| adjacency.owns(gateway))
    }

    /// What a successor should know.
    pub fn memory(&self) -> BTreeMap<LinkName, Memory> {
        let all = self.links.iter().map(|(name, link)| (name.clone(), link.memory()));
        all.filter(|(_, memory)| *memory != Memory::default())
            .chain(self.inherited.clone())
            .collect()
    }

    /// Once the router has its links, what is left of the predecessor's knowledge is of no use.
    pub fn forget_inherited(&mut self) {
        self.inherited.clear();
    }

    pub fn changes(&self) -> &Changes {
        &self.changes
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.values().copied().min()
    }

    /// Ends the damping that is due.
    pub fn advance(&mut self, now: Instant) {
        for (name, _) in self.deadlines.extract_if(.., |_, until| now >= *until).collect_vec() {
            self.change(&name, |link| {
                let all = link.gateways.values_mut().map(|gateway| &mut gateway.bfd);
                all.chain([&mut link.carrier])
                    .filter(|damping| damping.is_up())
                    .for_each(|damping| damping.recover(now));
            });
        }
    }

    pub fn set_needs(&mut self, needs: Arc<Needs>, now: Instant) {
        self.needs = needs;
        self.reconcile(now);
    }

    pub fn set_interfaces(
        &mut self,
        interfaces: Arc<Interfaces>,
        surveyed_at: Instant,
        now: Instant,
    ) {
        (self.interfaces, self.surveyed_at) = (interfaces, surveyed_at);
        self.reconcile(now);
    }

    /// A report that comes ahead of the next survey. Only a later survey brings the link back.
    pub fn carrier_lost(&mut self, name: &LinkName, now: Instant) {
        self.change(name, |link| {
            link.reported_down_at = Some(now);
            link.carrier.fail(now);
        });
    }

    pub fn set_drained(&mut self, name: &LinkName, is_drained: bool) {
        self.change(name, |link| link.is_drained = is_drained);
    }

    /// At the end of a reset, whatever works again is trusted at once.
    pub fn set_resetting(&mut self, name: &LinkName, is_resetting: bool) {
        let steady: Damping = Damping::new(self.restore_after, true);
        self.change(name, |link| {
            link.is_resetting = is_resetting;
            let all = link.gateways.values_mut().map(|gateway| &mut gateway.bfd);
            (all.chain([&mut link.carrier]).filter(|damping| !is_resetting && damping.is_up()))
                .for_each(|damping| *damping = steady);
        });
    }

    /// When the survey began that the interfaces are from.
    pub fn surveyed_at(&self) -> Instant {
        self.surveyed_at
    }

    /// BFD's verdict on a neighbour, which holds for all these addresses.
    pub fn set_bfd(
        &mut self,
        name: &LinkName,
        addresses: &[IpAddr],
        has_failed: bool,
        now: Instant,
    ) {
        self.change(name, |link| {
            for (_, gateway) in
                link.gateways.iter_mut().filter(|(address, _)| addresses.contains(address))
            {
                if has_failed { gateway.bfd.fail(now) } else { gateway.bfd.recover(now) }
            }
        });
    }

    /// Follows the kernel's cache. An entry that is gone is a default [`Neighbor`].
    pub fn set_neighbor(&mut self, key: NeighborKey, mut neighbor: Neighbor) {
        // The kernel confirms an address by unicast, which some gateways ignore. If that fails, it
        // broadcasts for the next packet, and only the failure of that is the gateway's.
        neighbor.has_failed &= self.neighbors.get(&key).is_none_or(|old| old.mac.is_none());
        if neighbor == Neighbor::default() {
            self.neighbors.remove(&key);
        } else {
            self.neighbors.insert(key, neighbor);
        }
        for name in self.links_on(key.ifindex).to_vec() {
            let gateway =
                self.links.get_mut(&name).and_then(|link| link.gateways.get_mut(&key.address));
            let Some(known) = gateway.and_then(|gateway| gateway.neighbor.as_mut()) else {
                continue;
            };
            // This changes with each confirmation, and says nothing about traffic.
            known.is_stale = neighbor.is_stale;
            if *known != neighbor {
                self.change(&name, |link| {
                    link.gateways
                        .get_mut(&key.address)
                        .map_or((), |gateway| gateway.neighbor = Some(neighbor))
                });
            }
        }
    }

    /// The verdict of `lfa`'s own probes on a gateway.
    pub fn set_silent(&mut self, key: NeighborKey, is_silent: bool) {
        for name in self.links_on(key.ifindex).to_vec() {
            self.change(&name, |link| {
                if let Some(gateway) = link.gateways.get_mut(&key.address) {
                    gateway.is_silent = is_silent;
                }
            });
        }
    }

    /// A dump does not tell how an entry has failed, so only a failure that was known counts.
    pub fn set_neighbors(&mut self, mut neighbors: HashMap<NeighborKey, Neighbor>, now: Instant) {
        for (key, neighbor) in &mut neighbors {
            neighbor.has_failed &= self.neighbors.get(key).is_some_and(|old| old.has_failed);
        }
        self.neighbors = neighbors;
        self.reconcile(now);
    }

    /// Every change to a link passes through here, which works out what it means for traffic.
    fn change(&mut self, name: &LinkName, edit: impl FnOnce(&mut LinkState)) {
        let Some(link) = self.links.get_mut(name) else { return };
        let before = (link.port.clone(), link.carrier, link.gateways.clone(), link.is_drained);
        let (own_before, states_before): (State, Vec<(IpAddr, State)>) = (
            link.own_state(),
            link.gateways.keys().map(|&address| (address, link.state(address))).collect(),
        );
        edit(link);
        let own: State = link.own_state();
        for GatewayState { neighbor, is_doubted, is_silent, .. } in link.gateways.values_mut() {
            *is_doubted = neighbor.is_some_and(|Neighbor { mac, has_failed, .. }| {
                own.is_down() || mac.is_none() && (*is_doubted || *is_silent || has_failed)
            });
            *is_silent &= neighbor.is_some_and(|known| known.mac.is_some() && !known.is_fixed);
        }
        if (&before.0, &before.1, &before.2, before.3)
            == (&link.port, &link.carrier, &link.gateways, link.is_drained)
        {
            return;
        }
        // A link that fails takes its gateways along, and a neighbour's addresses count as one.
        let is_trusted = |address: &IpAddr| {
            states_before.iter().all(|(other, state)| other != address || state.is_trusted())
        };
        let was_trusted = |address: &IpAddr| {
            let neighbors =
                link.adjacencies.iter().filter(|adjacency| adjacency.addresses.contains(address));
            neighbors.flat_map(|adjacency| &adjacency.addresses).chain([address]).all(is_trusted)
        };
        let fault = |old: State, new: State| match new {
            State::Down(fault) if !old.is_down() => Some(fault),
            _ => None,
        };
        let of_gateway = |(address, old): &(IpAddr, State)| {
            Some((fault(*old, link.state(*address))?, was_trusted(address)))
        };
        let failure: Option<Failure> = fault(own_before, own)
            .map(|fault| (fault, own_before.is_trusted()))
            .or_else(|| states_before.iter().find_map(of_gateway))
            .map(|(fault, is_failover)| Failure {
                link: name.clone(),
                fault,
                is_failover: is_failover && !link.is_resetting,
            });
        link.failures += u64::from(failure.as_ref().is_some_and(|failure| failure.is_failover));
        self.changes.failures.extend(failure);
        self.changes.links.insert(name.clone());
        match link.deadline() {
            Some(until) => self.deadlines.insert(name.clone(), until),
            None => self.deadlines.remove(name),
        };
    }
}
