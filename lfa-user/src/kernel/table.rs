//! A copy of one of the kernel's tables, of its local one and of its nexthop objects, kept from
//! notifications.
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

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use foldhash::HashMap;
use ipnet::IpNet;
use itertools::Itertools;
use smallvec::SmallVec;

use self::entries::{Entries, Outcome};
pub use self::{
    dump::{Dump, dump},
    entries::{Best, Entry},
    event::Event,
};
use super::{
    nexthops::Nexthop,
    routes::{Hop, Via},
};
use crate::{
    interner::Interner,
    model::PrefixMap,
    net::{self, Family},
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
    routes: PrefixMap<Arc<Entries>>,
    objects: HashMap<u32, Nexthop>,
    entries: Interner<Entries>,
    /// The objects of routes whose [`Via`] does not name them, such as one with an MTU.
    hidden_objects: HashSet<u32>,
    /// The interfaces of dead legs, which the kernel revives without a word.
    dead_interfaces: HashSet<u32>,
    /// The nexthop objects that the table had whenever an interface went down, since the dump.
    before_link_down: HashSet<u32>,
    /// The local table's IPv4 routes for more than one address, such as the subnets of `lo`.
    pub local_subnets: BTreeSet<IpNet>,
    /// The IPv4 routes of type `local` that are not in the local table.
    stray_locals: BTreeSet<IpNet>,
}

/// An IPv4 route of type `local` whose effect changes once the kernel keeps the local table apart from `main`.
#[derive(Clone, Copy)]
pub enum FragileLocal {
    /// A subnet of the local table that has, or may get, longer routes inside it.
    Subnet(IpNet),
    /// A route that is in the main table.
    Stray(IpNet),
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
                self.edit(route.network, changes, |all| entries::add(all, route, flags));
            }
            Event::Removed(route) => {
                self.edit(route.network, changes, |all| entries::remove(all, &route));
            }
            Event::Object(object) => {
                // A table that is ahead of the events had this state of the object when its interface went
                // down, and so may have removed it, or kept it, wrongly.
                changes.in_doubt |=
                    self.is_unsettled_by(&object) || self.before_link_down.contains(&object.id);
                changes.objects |= self.objects.insert(object.id, object.clone()) != Some(object);
            }
            Event::ObjectGone(id) => self.remove_objects(|object| object.id == id, changes),
            Event::InterfaceDown(ifindex) => {
                self.before_link_down.extend(self.objects.keys());
                self.remove_objects(|object| object.ifindex == Some(ifindex), changes);
                changes.in_doubt = changes.in_doubt || self.may_use(ifindex);
            }
            Event::InterfaceUp(ifindex) => {
                changes.in_doubt |= self.dead_interfaces.contains(&ifindex);
            }
            Event::Reconfigured { .. } => changes.in_doubt = true,
        }
    }

    fn edit(
        &mut self,
        network: IpNet,
        changes: &mut Changes,
        change: impl FnOnce(&mut Vec<Entry>) -> Outcome,
    ) {
        let mut all: Vec<Entry> = self.entries_of(network).to_vec();
        let outcome: Outcome = change(&mut all);
        if outcome == Outcome::Unknown {
            entries::leave_to_kernel(&mut all);
        }
        if network.addr().is_ipv4() && network.prefix_len() < 32 && all.iter().any(Entry::is_local)
        {
            self.local_subnets.insert(network);
        } else {
            self.local_subnets.remove(&network);
        }
        if network.addr().is_ipv4() && all.iter().any(Entry::is_stray_local) {
            self.stray_locals.insert(network);
        } else {
            self.stray_locals.remove(&network);
        }
        self.routes.set(network, Entries::new(all).map(|new| self.entries.intern(new)));
        changes.prefixes.push(network);
        changes.in_doubt |= outcome != Outcome::Certain;
    }

    fn entries_of(&self, network: IpNet) -> &[Entry] {
        self.routes.get(network).map_or(&[], |entries| entries.as_slice())
    }

    /// Each different route that some prefix has.
    fn all_entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.in_use().flat_map(Entries::as_slice)
    }

    /// Whether a route without a nexthop object may lead out of an interface.
    fn may_use(&self, ifindex: u32) -> bool {
        self.all_entries().any(|entry| match &entry.via {
            Via::Hops(hops) => hops.iter().any(|hop| hop.ifindex == ifindex),
            Via::Special => true,
            Via::Object(_) | Via::Discard => false,
        })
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
        let is_lost = |entry: &Entry| matches!(entry.via, Via::Object(id) if gone.contains(&id));
        if !self.all_entries().any(is_lost) {
            return;
        }
        self.routes.retain(|network, entries| {
            if !entries.as_slice().iter().any(is_lost) {
                return true;
            }
            let mut all: Vec<Entry> = entries.as_slice().to_vec();
            changes.prefixes.push(network);
            changes.in_doubt |= entries::discard(&mut all, is_lost) != Outcome::Certain;
            Entries::new(all).map(|rest| *entries = self.entries.intern(rest)).is_some()
        });
    }

    pub fn collect_garbage(&mut self) {
        self.entries.collect_garbage();
    }

    /// The prefixes that another copy has otherwise, in order.
    pub fn differences(&self, other: &Self) -> Vec<IpNet> {
        self.routes.differences(&other.routes, |a, b| a.is_like(b)).collect()
    }

    /// Takes another copy's IPv6 routes in place of its own.
    pub fn copy_ipv6(&mut self, other: &Self) {
        self.routes.retain(|network, _| network.addr().is_ipv4());
        for (network, entries) in other.routes.within(net::default_route(Family::V6)) {
            self.routes.set(network, Some(self.entries.intern(Entries::clone(entries))));
        }
        self.hidden_objects.extend(&other.hidden_objects);
        self.dead_interfaces.extend(&other.dead_interfaces);
    }

    /// None if the kernel goes on to a shorter prefix.
    pub fn best(&self, network: IpNet) -> Option<Best<'_>> {
        self.routes.get(network)?.best(network)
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
        self.entries_of(network).iter().any(|entry| match &entry.via {
            Via::Discard => false,
            Via::Hops(hops) => hops.iter().any(|hop| hop.gateway.is_some()),
            Via::Object(_) | Via::Special => true,
        })
    }

    /// Whether the nexthop object that `via` names, if any, exists.
    pub fn has(&self, via: &Via) -> bool {
        !matches!(via, Via::Object(id) if !self.objects.contains_key(id))
    }

    /// Whether a prefix lies inside a local subnet. Its route then wins only while the kernel keeps the
    /// local table and the main one as one.
    pub fn is_shadowed(&self, network: IpNet) -> bool {
        self.local_subnets.iter().any(|subnet| subnet.contains(&network))
            && !self.entries_of(network).iter().any(Entry::is_local)
    }

    /// The prefixes inside one, and itself.
    pub fn within(&self, outer: IpNet) -> impl Iterator<Item = IpNet> {
        self.routes.within(outer).map(|(network, _)| network)
    }

    pub fn shadowed(&self) -> impl Iterator<Item = IpNet> {
        let inside = self.local_subnets.iter().flat_map(|&subnet| self.within(subnet));
        inside.filter(|&network| self.is_shadowed(network))
    }

    /// Nobody routes into 127.0.0.0/8 by chance, so that subnet counts only once it has a route inside it.
    pub fn fragile_local(&self) -> Option<FragileLocal> {
        let is_at_risk = |subnet: &IpNet| {
            !subnet.addr().is_loopback()
                || self.within(*subnet).any(|inner| self.is_shadowed(inner))
        };
        let subnet = self.local_subnets.iter().copied().find(is_at_risk);
        subnet.map(FragileLocal::Subnet).or(self
            .stray_locals
            .first()
            .copied()
            .map(FragileLocal::Stray))
    }

    pub fn prefixes(&self) -> usize {
        self.routes.len()
    }

    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.routes.iter().map(|(network, _)| network)
    }
}
