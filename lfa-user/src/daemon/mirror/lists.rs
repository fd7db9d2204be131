//! The XDP table as a copy of the kernel's, with a path list for each way and class of prefix.
//!
//! When a link fails, the lists that repair it are *held*: they keep their legs and their
//! prefixes, whatever becomes of the kernel's routes, until it is safe to follow those again.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Instant,
};

use ipnet::IpNet;
use lfa_common::trie::Entry;

use super::protection::{Class, Protection};
use crate::{
    daemon::{
        chassis::Chassis,
        martians,
        needs::{Gateway, Leg, were_loop_free},
    },
    dataplane::PathListSlot,
    kernel::{
        routes::{Hop, Way},
        table::{Best, Table},
    },
    net::{self, Family},
    plan::tunnels::Tunnel,
};

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    way: Arc<Way>,
    family: Family,
    pub class: Class,
}

pub struct List {
    slot: PathListSlot,
    pub key: Key,
    pub legs: Vec<Leg>,
    /// For each leg, why it has no backup.
    pub reasons: Vec<&'static str>,
    pub prefixes: usize,
    pub held_until: Option<Instant>,
}

/// What the table follows from.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub rib: &'a Table,
    pub protection: &'a Protection,
    /// The local delay is running.
    pub delaying: bool,
    pub now: Instant,
}

impl Inputs<'_> {
    /// None unless every hop has a gateway, on an interface that is known.
    fn gateways(
        &self,
        chassis: &Chassis,
        way: &Way,
        family: Family,
    ) -> Option<Vec<(Gateway, u16)>> {
        let gateway = |hop: &Hop| -> Option<(Gateway, u16)> {
            let link = chassis.system.interfaces.get(&hop.ifindex)?.name.as_str().into();
            let tunnel: Option<Tunnel> = Tunnel::of_labels(hop.label.into_iter().collect(), false);
            Some((
                Gateway::new(link, hop.gateway?, family).through(tunnel.map(Arc::new)),
                hop.weight,
            ))
        };
        self.rib.hops(way)?.iter().map(gateway).collect()
    }
}

#[derive(Default)]
pub struct Lists {
    lists: HashMap<Entry, List>,
    /// Those that are not held.
    by_key: HashMap<Key, Entry>,
    martians: BTreeSet<IpNet>,
    local: BTreeSet<IpNet>,
    /// The legs have a gateway that the chassis does not know of, or may lack one that it does.
    pub needs_changed: bool,
}

impl Lists {
    pub fn new() -> Self {
        Self { martians: martians::all().collect(), ..Self::default() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &List> {
        self.lists.values()
    }

    pub fn get(&self, entry: Entry) -> Option<&List> {
        self.lists.get(&entry)
    }

    /// Holds the lists that have a live backup for this link.
    pub fn hold(&mut self, chassis: &Chassis, link: &str, until: Instant) {
        let repairs = |leg: &Leg| {
            *leg.primary.link == *link
                && !chassis.carries(&leg.primary)
                && leg.backup.as_ref().is_some_and(|backup| chassis.carries(backup))
        };
        for list in self
            .lists
            .values_mut()
            .filter(|list| list.held_until.is_none() && list.legs.iter().any(repairs))
        {
            list.held_until = Some(until);
            self.by_key.remove(&list.key);
        }
    }

    /// Ends the holds of some classes by this time.
    pub fn shorten(&mut self, until: Instant, applies: impl Fn(&Class) -> bool) {
        for list in self.lists.values_mut().filter(|list| applies(&list.key.class)) {
            list.held_until = list.held_until.map(|end| end.min(until));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lists.values().filter_map(|list| list.held_until).min()
    }

    pub fn held_prefixes(&self, chassis: &Chassis) -> Vec<IpNet> {
        let held: Vec<Entry> = self
            .lists
            .iter()
            .filter(|(_, list)| list.held_until.is_some())
            .map(|(entry, _)| *entry)
            .collect();
        let routes = (!held.is_empty()).then(|| chassis.dataplane.routes()).into_iter().flatten();
        routes.filter(|(_, entry)| held.contains(entry)).map(|(network, _)| network).collect()
    }

    /// Works out every list's legs anew, which moves all its prefixes in one step.
    pub fn rewrite(&mut self, chassis: &mut Chassis, inputs: Inputs<'_>) {
        for list in self.lists.values_mut().filter(|list| list.held_until.is_none()) {
            self.needs_changed |= list.write(chassis, inputs);
        }
    }

    /// Brings these prefixes in line with the kernel.
    pub fn reconsider(
        &mut self,
        chassis: &mut Chassis,
        inputs: Inputs<'_>,
        mut networks: Vec<IpNet>,
    ) {
        networks.sort_unstable();
        networks.dedup();
        let mut changes: Vec<(IpNet, Option<Entry>)> = Vec::new();
        let mut has_new_local: bool = false;
        for network in networks {
            let best: Option<Best<'_>> = if self.martians.contains(&network) {
                Some(Best::Local)
            } else {
                inputs.rib.best(network)
            };
            let old: Option<Entry> = chassis.dataplane.route(network);
            if old
                .and_then(|entry| self.lists.get(&entry))
                .is_some_and(|list| list.keeps(chassis, inputs, best.as_ref()))
            {
                continue;
            }
            let new: Option<Entry> = best.map(|best| self.entry(chassis, inputs, network, &best));
            if new == old {
                continue;
            }
            old.and_then(|entry| self.lists.get_mut(&entry))
                .into_iter()
                .for_each(|list| list.prefixes -= 1);
            new.and_then(|entry| self.lists.get_mut(&entry))
                .into_iter()
                .for_each(|list| list.prefixes += 1);
            has_new_local |= if new == Some(Entry::LOCAL) {
                self.local.insert(network)
            } else {
                self.local.remove(&network)
            };
            changes.push((network, new));
        }
        chassis.dataplane.update_routes(&changes);
        if has_new_local {
            martians::publish(&chassis.dataplane.program().board(), self.local.iter().copied());
        }
        for (_, list) in self.lists.extract_if(|_, list| list.prefixes == 0) {
            if list.held_until.is_none() {
                self.by_key.remove(&list.key);
            }
            chassis.dataplane.remove_path_list(list.slot);
            self.needs_changed = true;
        }
    }

    fn entry(
        &mut self,
        chassis: &mut Chassis,
        inputs: Inputs<'_>,
        network: IpNet,
        best: &Best<'_>,
    ) -> Entry {
        let route = match best {
            Best::Local => return Entry::LOCAL,
            Best::Intricate => return Entry::KERNEL,
            Best::Route(route) => route,
        };
        let key: Key = Key {
            way: route.way.clone(),
            family: net::family(network.addr()),
            class: inputs.protection.class(network, route.protocol),
        };
        if let Some(&entry) = self.by_key.get(&key) {
            return entry;
        }
        // An object may turn into a gateway later, so it has a list whatever it is now.
        match (&*route.way, inputs.rib.hops(&route.way).as_deref()) {
            (Way::Discard | Way::Special, _) => return Entry::KERNEL,
            (Way::Hops(_), Some(&[Hop { ifindex, gateway: None, .. }])) => {
                return Entry::kernel_via(ifindex);
            }
            _ => {}
        }
        let Some(slot) = chassis.dataplane.add_path_list() else { return Entry::KERNEL };
        let mut list: List = List {
            slot,
            key: key.clone(),
            legs: Vec::new(),
            reasons: Vec::new(),
            prefixes: 0,
            held_until: None,
        };
        self.needs_changed |= list.write(chassis, inputs);
        self.by_key.insert(key, slot.entry());
        self.lists.insert(slot.entry(), list);
        slot.entry()
    }
}

impl List {
    /// Returns whether it has a new gateway. Without legs, its packets go to the kernel.
    fn write(&mut self, chassis: &mut Chassis, inputs: Inputs<'_>) -> bool {
        let gateways: Vec<(Gateway, u16)> =
            inputs.gateways(chassis, &self.key.way, self.key.family).unwrap_or_default();
        (self.legs, self.reasons) =
            inputs.protection.legs(&self.key.class, &gateways).into_iter().unzip();
        let mut is_new: bool = false;
        for gateway in self.legs.iter().flat_map(Leg::gateways) {
            is_new |= !chassis.needs.gateways.contains(gateway);
            chassis.next_hops.add(gateway);
        }
        chassis.dataplane.set_path_list(self.slot, &chassis.next_hops.legs(&self.legs));
        is_new
    }

    /// Whether a prefix stays on this list's repair, given the kernel's route for it (RFC 5286
    /// section 4.1).
    fn keeps(&self, chassis: &Chassis, inputs: Inputs<'_>, best: Option<&Best<'_>>) -> bool {
        let is_down = |gateway: &Gateway| {
            chassis.links.get(&gateway.link).is_some_and(|link| !link.hold_down.is_up())
                || chassis.links.is_silent(&gateway.link, gateway.address)
                || chassis.next_hops.is_awaited(gateway)
        };
        match best {
            _ if self.held_until.is_none_or(|until| inputs.now >= until) => false,
            None => true,
            Some(Best::Local | Best::Intricate) => false,
            Some(Best::Route(route)) => match inputs.gateways(chassis, &route.way, self.key.family)
            {
                Some(gateways) if gateways.iter().any(|(gateway, _)| is_down(gateway)) => true,
                Some(gateways) => {
                    inputs.delaying
                        && !were_loop_free(&self.legs, gateways.iter().map(|(gateway, _)| gateway))
                }
                None => inputs.delaying,
            },
        }
    }
}
