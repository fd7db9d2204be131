//! The kernel's main and local tables and its nexthop objects, kept from notifications. Pure.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use ipnet::IpNet;
use itertools::{EitherOrBoth, Itertools};
use netlink_packet_core::{NLM_F_EXCL, NLM_F_REPLACE};
use smallvec::SmallVec;

use super::{
    interfaces,
    netlink::Message,
    nexthops::{self, Nexthop},
    routes::{self, Hop, Route, Way},
};

#[derive(Clone, Debug)]
pub enum Event {
    /// With the message's flags.
    Added(Route, u16),
    Removed(Route),
    Object(Nexthop),
    ObjectGone(u32),
    /// The kernel removes its nexthop objects, and their IPv4 routes, without a word.
    InterfaceDown(u32),
}

impl Event {
    pub fn parse(message: Message<'_>) -> Option<Self> {
        match message.kind {
            libc::RTM_NEWROUTE => Some(Self::Added(routes::parse(message.payload)?, message.flags)),
            libc::RTM_DELROUTE => routes::parse(message.payload).map(Self::Removed),
            nexthops::RTM_NEWNEXTHOP => nexthops::parse(message.payload).map(Self::Object),
            nexthops::RTM_DELNEXTHOP => {
                Some(Self::ObjectGone(nexthops::parse(message.payload)?.id))
            }
            _ => interfaces::reported_down(message).map(Self::InterfaceDown),
        }
    }
}

/// One route for a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub way: Arc<Way>,
    pub metric: u32,
    pub protocol: u8,
    local: bool,
    partial: bool,
}

impl Entry {
    /// Whether the kernel ranks them alike, so that only their order decides.
    fn ties(&self, other: &Self) -> bool {
        (self.metric, self.local, self.partial) == (other.metric, other.local, other.partial)
    }

    fn gateways(&self) -> Option<&[Hop]> {
        match &*self.way {
            Way::Hops(hops) if hops.iter().all(|hop| hop.gateway.is_some()) => Some(hops),
            _ => None,
        }
    }
}

/// What the kernel does with a prefix.
pub enum Best<'a> {
    Local,
    /// It depends on more than the destination, or on an order that is not tracked.
    Intricate,
    Route(&'a Entry),
}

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
    routes: BTreeMap<IpNet, SmallVec<[Entry; 1]>>,
    objects: HashMap<u32, Nexthop>,
    /// Each way once, since a million routes have only a few.
    ways: HashSet<Arc<Way>>,
}

impl Table {
    pub fn apply(&mut self, event: Event, changes: &mut Changes) {
        match event {
            Event::Added(route, flags) => {
                changes.prefixes.push(route.network);
                changes.in_doubt |= !self.add(route, flags);
            }
            Event::Removed(route) => {
                changes.prefixes.push(route.network);
                changes.in_doubt |= !self.remove(route);
            }
            Event::Object(object) => {
                changes.objects |= self.objects.insert(object.id, object.clone()) != Some(object)
            }
            Event::ObjectGone(id) => self.remove_objects(|object| object.id == id, changes),
            Event::InterfaceDown(ifindex) => {
                self.remove_objects(|object| object.ifindex == Some(ifindex), changes)
            }
        }
    }

    fn intern(&mut self, way: Way) -> Arc<Way> {
        self.ways.get(&way).cloned().unwrap_or_else(|| {
            let way: Arc<Way> = Arc::new(way);
            self.ways.insert(way.clone());
            way
        })
    }

    fn entry(&mut self, route: Route) -> Entry {
        let Route { local, partial, protocol, metric, way, .. } = route;
        Entry { way: self.intern(way), metric, protocol, local, partial }
    }

    /// False if the outcome is in doubt.
    fn add(&mut self, route: Route, flags: u16) -> bool {
        let network: IpNet = route.network;
        let mut new: Entry = self.entry(route);
        let entries: &mut SmallVec<[Entry; 1]> = self.routes.entry(network).or_default();
        let tied: usize = entries.iter().filter(|entry| entry.ties(&new)).count();
        // Partial routes tie with each other without being for the same packets.
        let replaces: bool = flags & (NLM_F_REPLACE | NLM_F_EXCL) != 0 && !new.partial;
        let joins = |entry: &Entry| {
            network.addr().is_ipv6()
                && entry.ties(&new)
                && entry.gateways().is_some()
                && new.gateways().is_some()
        };
        if replaces && tied == 1 {
            entries.retain(|entry| !entry.ties(&new));
        } else if let Some(sibling) = entries.iter().position(joins).map(|at| entries.remove(at)) {
            // IPv6 routes of one metric are the legs of one multipath route.
            let hops =
                [&sibling, &new].into_iter().flat_map(|entry| entry.gateways().unwrap_or_default());
            new.way = self.intern(Way::Hops(
                hops.copied().unique_by(|hop| (hop.ifindex, hop.gateway)).collect(),
            ));
        }
        let entries: &mut SmallVec<[Entry; 1]> = self.routes.entry(network).or_default();
        let is_partial: bool = new.partial;
        if !entries.contains(&new) {
            entries.push(new);
        }
        !(replaces && tied > 1 || is_partial && flags != 0)
    }

    fn remove(&mut self, route: Route) -> bool {
        let network: IpNet = route.network;
        let old: Entry = self.entry(route);
        let Some(mut entries) = self.routes.remove(&network) else { return true };
        let same = |a: &Hop, b: &Hop| (a.ifindex, a.gateway) == (b.ifindex, b.gateway);
        let mut is_certain: bool = !old.partial;
        if let Some(at) = entries.iter().position(|entry| entry.ties(&old) && entry.way == old.way)
        {
            entries.remove(at);
        } else if let Some(at) = entries.iter().position(|entry| entry.ties(&old)) {
            match entries[at].gateways().zip(old.gateways()).filter(|_| network.addr().is_ipv6()) {
                Some((hops, gone)) => {
                    let rest: SmallVec<[Hop; 1]> = hops
                        .iter()
                        .filter(|hop| !gone.iter().any(|other| same(hop, other)))
                        .copied()
                        .collect();
                    if rest.is_empty() {
                        drop(entries.remove(at))
                    } else {
                        entries[at].way = self.intern(Way::Hops(rest))
                    }
                }
                None => is_certain = false,
            }
        }
        if !entries.is_empty() {
            self.routes.insert(network, entries);
        }
        is_certain
    }

    /// An object leaves its groups, an empty group goes too, and each takes its routes along.
    fn remove_objects(&mut self, is_gone: impl Fn(&Nexthop) -> bool, changes: &mut Changes) {
        let mut gone: HashSet<u32> =
            self.objects.extract_if(|_, object| is_gone(object)).map(|(id, _)| id).collect();
        let emptied = self.objects.extract_if(|_, group| {
            let before: usize = group.members.len();
            group.members.retain(|member| !gone.contains(&member.id));
            before > 0 && group.members.is_empty()
        });
        let emptied: Vec<u32> = emptied.map(|(id, _)| id).collect();
        gone.extend(emptied);
        changes.objects |= !gone.is_empty();
        if gone.iter().any(|&id| {
            self.ways.get(&Way::Object(id)).is_some_and(|way| Arc::strong_count(way) > 1)
        }) {
            self.routes.retain(|&network, entries| {
                let before: usize = entries.len();
                entries
                    .retain(|entry| !matches!(*entry.way, Way::Object(id) if gone.contains(&id)));
                changes.prefixes.extend((entries.len() < before).then_some(network));
                !entries.is_empty()
            });
        }
    }

    pub fn collect_garbage(&mut self) {
        self.ways.retain(|way| Arc::strong_count(way) > 1);
    }

    /// The prefixes that another copy has otherwise, in order.
    pub fn differences(&self, other: &Self) -> Vec<IpNet> {
        let pairs = self.routes.iter().merge_join_by(&other.routes, |a, b| a.0.cmp(b.0));
        let different = pairs.filter(|pair| !matches!(pair, EitherOrBoth::Both(a, b) if a == b));
        different.map(|pair| *pair.into_left().0).collect()
    }

    pub fn best(&self, network: IpNet) -> Option<Best<'_>> {
        let entries: &[Entry] = self.routes.get(&network)?;
        let best: &Entry =
            entries.iter().min_by_key(|entry| (!entry.local, !entry.partial, entry.metric))?;
        Some(match best {
            Entry { local: true, .. } => Best::Local,
            _ if best.partial || entries.iter().filter(|entry| entry.ties(best)).count() > 1 => {
                Best::Intricate
            }
            _ => Best::Route(best),
        })
    }

    /// None for a way that is more than plain forwarding.
    pub fn hops(&self, way: &Way) -> Option<SmallVec<[Hop; 1]>> {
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
        match way {
            Way::Discard | Way::Special => None,
            Way::Hops(hops) => Some(hops.clone()),
            Way::Object(id) => match &self.objects.get(id)?.members[..] {
                [] => single(*id, 1).map(|hop| SmallVec::from_buf([hop])),
                members => members.iter().map(|member| single(member.id, member.weight)).collect(),
            },
        }
    }

    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.routes.keys().copied()
    }
}
