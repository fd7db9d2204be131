//! A copy of the kernel's main and local tables and its nexthop objects, kept from notifications.
//!
//! It answers what the kernel does with a prefix. Where that depends on something that XDP does
//! not see, or that the kernel changes without a word, the answer leaves the prefix to the kernel.
//! Where a notification does not settle what happened, [`Changes::in_doubt`] asks for a [`dump`].
//!
//! A dump is no snapshot. The caller replays over it every event since before it began, with none
//! lost, and so each event must also be right for a table that is already ahead of it.

mod dump;
mod entries;
mod event;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet, btree_map};

use ipnet::IpNet;
use itertools::{EitherOrBoth, Itertools};
use smallvec::SmallVec;

use self::entries::{Entries, Outcome, Vias};
pub use self::{
    dump::dump,
    entries::{Best, Entry},
    event::Event,
};
use super::{
    nexthops::Nexthop,
    routes::{Hop, Via},
};

/// What events have changed.
#[derive(Default)]
pub struct Changes {
    pub prefixes: Vec<IpNet>,
    pub objects: bool,
    /// Only a dump can tell what one of them did.
    pub in_doubt: bool,
}

#[derive(Default)]
pub struct Table {
    routes: BTreeMap<IpNet, Entries>,
    objects: HashMap<u32, Nexthop>,
    vias: Vias,
    /// The objects of routes whose [`Via`] does not name them, such as one with an MTU.
    hidden_objects: HashSet<u32>,
    /// The interfaces of dead legs, which the kernel revives without a word.
    dead_interfaces: HashSet<u32>,
}

impl Table {
    pub fn apply(&mut self, event: Event, changes: &mut Changes) {
        match event {
            Event::Added(route, flags) => {
                if let Some(id) = route.object {
                    changes.in_doubt |= !self.objects.contains_key(&id);
                    self.hidden_objects.extend((route.via != Via::Object(id)).then_some(id));
                }
                self.dead_interfaces.extend(&route.dead);
                self.edit(route.network, changes, |all, vias| {
                    entries::add(all, vias, route, flags)
                });
            }
            Event::Removed(route) => {
                self.edit(route.network, changes, |all, vias| entries::remove(all, vias, &route));
            }
            Event::Object(object) => {
                changes.in_doubt |= self.is_unsettled_by(&object);
                changes.objects |= self.objects.insert(object.id, object.clone()) != Some(object);
            }
            Event::ObjectGone(id) => self.remove_objects(|object| object.id == id, changes),
            Event::InterfaceDown(ifindex) => {
                self.remove_objects(|object| object.ifindex == Some(ifindex), changes);
                changes.in_doubt = changes.in_doubt || self.vias.may_use(ifindex);
            }
            Event::InterfaceUp(ifindex) => {
                changes.in_doubt |= self.dead_interfaces.contains(&ifindex);
            }
            Event::Reconfigured => changes.in_doubt = true,
        }
    }

    fn edit(
        &mut self,
        network: IpNet,
        changes: &mut Changes,
        change: impl FnOnce(&mut Vec<Entry>, &mut Vias) -> Outcome,
    ) {
        let mut slot: btree_map::Entry<'_, IpNet, Entries> = self.routes.entry(network);
        let mut all: Vec<Entry> = match &mut slot {
            btree_map::Entry::Occupied(old) => old.get_mut().take(),
            btree_map::Entry::Vacant(_) => Vec::new(),
        };
        let outcome: Outcome = change(&mut all, &mut self.vias);
        if outcome == Outcome::Unknown {
            entries::leave_to_kernel(&mut all, &mut self.vias);
        }
        match (slot, Entries::new(all)) {
            (slot, Some(new)) => drop(slot.insert_entry(new)),
            (btree_map::Entry::Occupied(old), None) => drop(old.remove()),
            (btree_map::Entry::Vacant(_), None) => {}
        }
        changes.prefixes.push(network);
        changes.in_doubt |= outcome != Outcome::Certain;
    }

    /// Whether this state of an object may change the type of some route, which the kernel does
    /// not announce without `nexthop_compat_mode`, or has a member that is already gone.
    fn is_unsettled_by(&self, object: &Nexthop) -> bool {
        let is_hidden = |id: &u32| {
            let members = self.objects.get(id).into_iter().flat_map(|group| &group.members);
            *id == object.id || members.map(|member| member.id).contains(&object.id)
        };
        let mut members = object.members.iter().map(|member| self.objects.get(&member.id));
        object.is_blackhole
            || members.any(|member| member.is_none_or(|member| member.is_blackhole))
            || self.hidden_objects.iter().any(is_hidden)
    }

    /// An object leaves its groups, an empty group goes too, and each takes its routes along.
    fn remove_objects(&mut self, is_gone: impl Fn(&Nexthop) -> bool, changes: &mut Changes) {
        let mut gone: HashSet<u32> =
            self.objects.extract_if(|_, object| is_gone(object)).map(|(id, _)| id).collect();
        if gone.is_empty() {
            return;
        }
        let emptied = self.objects.extract_if(|_, group| {
            let before: usize = group.members.len();
            group.members.retain(|member| !gone.contains(&member.id));
            before > 0 && group.members.is_empty()
        });
        let emptied: Vec<u32> = emptied.map(|(id, _)| id).collect();
        // If the table is ahead of the event, the group had other members then, and lives on.
        changes.in_doubt |= !emptied.is_empty();
        gone.extend(emptied);
        changes.objects = true;
        changes.in_doubt |= !gone.is_disjoint(&self.hidden_objects);
        if !gone.iter().any(|&id| self.vias.is_used(&Via::Object(id))) {
            return;
        }
        let is_lost = |entry: &Entry| matches!(*entry.via, Via::Object(id) if gone.contains(&id));
        self.routes.retain(|&network, entries| {
            if !entries.as_slice().iter().any(is_lost) {
                return true;
            }
            let mut all: Vec<Entry> = entries.take();
            changes.prefixes.push(network);
            changes.in_doubt |= entries::discard(&mut all, is_lost) != Outcome::Certain;
            Entries::new(all).map(|rest| *entries = rest).is_some()
        });
    }

    pub fn collect_garbage(&mut self) {
        self.vias.collect_garbage();
    }

    /// The prefixes that another copy has otherwise, in order.
    pub fn differences(&self, other: &Self) -> Vec<IpNet> {
        let pairs = self.routes.iter().merge_join_by(&other.routes, |a, b| a.0.cmp(b.0));
        let different = pairs.filter(|pair| !matches!(pair, EitherOrBoth::Both(a, b) if a == b));
        different.map(|pair| *pair.into_left().0).collect()
    }

    /// None if the kernel goes on to a shorter prefix.
    pub fn best(&self, network: IpNet) -> Option<Best<'_>> {
        self.routes.get(&network)?.best(network)
    }

    /// None for a route that XDP cannot follow.
    pub fn hops(&self, via: &Via) -> Option<SmallVec<[Hop; 1]>> {
        let single = |id: u32, weight: u16| -> Option<Hop> {
            let object: &Nexthop = self
                .objects
                .get(&id)
                .filter(|object| !object.encapsulates || object.label.is_some())?;
            // A blackhole has no interface.
            Some(Hop {
                ifindex: object.ifindex?,
                gateway: object.gateway,
                weight,
                label: object.label,
            })
        };
        let object: &Nexthop = match via {
            Via::Discard | Via::Special => return None,
            Via::Hops(hops) => return Some(hops.clone()),
            Via::Object(id) => self.objects.get(id)?,
        };
        match &object.members[..] {
            [] => single(object.id, 1).map(|hop| SmallVec::from_buf([hop])),
            [only] => single(only.id, 1).map(|hop| SmallVec::from_buf([hop])),
            // Its buckets keep flows in place when the members change, and XDP has no buckets.
            _ if object.is_resilient => None,
            members => members
                .iter()
                .map(|member| single(member.id, member.weight).filter(|hop| hop.gateway.is_some()))
                .collect(),
        }
    }

    /// Whether any of a prefix's routes may lead to another router.
    pub fn may_forward(&self, network: IpNet) -> bool {
        let mut entries = self.routes.get(&network).into_iter().flat_map(Entries::as_slice);
        entries.any(|entry| match &*entry.via {
            Via::Discard => false,
            Via::Hops(hops) => hops.iter().any(|hop| hop.gateway.is_some()),
            Via::Object(_) | Via::Special => true,
        })
    }

    /// Whether the nexthop object that `via` names, if any, exists.
    pub fn has(&self, via: &Via) -> bool {
        !matches!(via, Via::Object(id) if !self.objects.contains_key(id))
    }

    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.routes.keys().copied()
    }
}
