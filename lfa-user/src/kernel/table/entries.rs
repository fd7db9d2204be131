//! The routes for one prefix: how a notification changes them, and which of them the kernel takes.
//!
//! The kernel's side is `fib_table_insert` and `fib_table_lookup` for IPv4, and `fib6_add_rt2node`
//! and `find_rr_leaf` for IPv6. The order of routes with one metric is not kept, since a replay
//! could not restore it, so such a tie is left to the kernel.

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_EXCL, NLM_F_REPLACE};
use smallvec::SmallVec;

use crate::kernel::routes::{Hop, Route, Via};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Health {
    Alive,
    /// Its dead legs are left out of its `via`.
    PartlyDead,
    Dead,
}

/// One route for a prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub via: Via,
    pub metric: u32,
    pub protocol: u8,
    local: bool,
    partial: bool,
    delivers: bool,
    health: Health,
    /// [`Route::identity`], or zero for IPv6 gateways, which come and go one by one.
    identity: u32,
    /// It replaced a route that may really have stood behind the replaced one, if the table was
    /// ahead of the event. That shows only when this route goes.
    may_hide_another: bool,
}

impl Entry {
    /// Whether it is in the local table.
    pub fn is_local(&self) -> bool {
        self.local
    }

    /// Whether it delivers to this machine, and yet is not in the local table.
    pub fn is_stray_local(&self) -> bool {
        self.delivers && !self.local
    }

    /// Whether both stand for the same route of the kernel's.
    fn is_like(&self, other: &Self) -> bool {
        self.order() == other.order()
            && (&self.via, self.protocol) == (&other.via, other.protocol)
            && (self.delivers, self.health) == (other.delivers, other.health)
    }

    fn new(route: Route) -> Self {
        let identity: u32 = if ipv6_gateways(&route).is_some() { 0 } else { route.identity };
        let Route { local, partial, delivers, protocol, metric, mut via, dead, .. } = route;
        let is_alive = |hop: &Hop| hop.gateway.is_none() || !dead.contains(&hop.ifindex);
        let health: Health = match &mut via {
            Via::Hops(hops) if !hops.iter().any(is_alive) => Health::Dead,
            Via::Hops(hops) if !hops.iter().all(is_alive) => {
                hops.retain(|hop| is_alive(hop));
                Health::PartlyDead
            }
            _ => Health::Alive,
        };
        Self {
            via: via.normalized(),
            metric,
            protocol,
            local,
            partial,
            delivers,
            health,
            identity,
            may_hide_another: false,
        }
    }

    /// The best first.
    fn order(&self) -> (bool, bool, u32, u32) {
        (!self.local, !self.partial, self.metric, self.identity)
    }

    /// Whether the kernel ranks them alike, so that only their order decides.
    fn ties(&self, route: &Route) -> bool {
        (self.metric, self.local, self.partial) == (route.metric, route.local, route.partial)
    }

    fn is_ipv6_gateways(&self) -> bool {
        self.identity == 0 && !self.partial
    }
}

/// IPv6 routes by gateways that have one metric are the legs of one multipath route.
fn ipv6_gateways(route: &Route) -> Option<&[Hop]> {
    let Via::Hops(hops) = &route.via else { return None };
    (route.network.addr().is_ipv6() && !route.partial && hops[0].gateway.is_some()).then_some(hops)
}

/// What the kernel does with a prefix.
pub enum Best<'a> {
    Local,
    /// It depends on more than the destination, or on an order that is not tracked.
    Intricate,
    Route(&'a Entry),
}

/// In order.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Entries(Vec<Entry>);

impl Entries {
    pub fn new(mut all: Vec<Entry>) -> Option<Self> {
        all.sort_by_key(Entry::order);
        (!all.is_empty()).then_some(Self(all))
    }

    pub fn as_slice(&self) -> &[Entry] {
        &self.0
    }

    pub fn is_like(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().zip(&other.0).all(|(a, b)| a.is_like(b))
    }

    pub fn best(&self, network: IpNet) -> Option<Best<'_>> {
        let all: &[Entry] = self.as_slice();
        let first: &Entry = all.first()?;
        if first.local {
            return Some(Best::Local);
        } else if first.partial {
            return Some(Best::Intricate);
        }
        let mut alive = all.iter().filter(|entry| entry.health != Health::Dead);
        let Some(best) = alive.next() else {
            // No other route takes over from a default, so it stays, and its backup with it.
            return (network.prefix_len() == 0).then_some(Best::Route(first));
        };
        // Once IPv6 has passed over the lowest metric, `pref` counts for more than the metric.
        let has_rival: bool = alive.next().is_some_and(|next| {
            next.metric == best.metric || (network.addr().is_ipv6() && best.metric != first.metric)
        });
        Some(match best {
            _ if has_rival => Best::Intricate,
            Entry { delivers: true, .. } => Best::Local,
            _ => Best::Route(best),
        })
    }
}

/// How well an event tells what became of a prefix.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Certain,
    /// The entries are very likely right, and a dump is to confirm them.
    Likely,
    /// The prefix is left to the kernel until a dump.
    Unknown,
}

pub fn leave_to_kernel(all: &mut Vec<Entry>) {
    let marker: Entry = Entry {
        via: Via::Special,
        metric: 0,
        protocol: libc::RTPROT_UNSPEC,
        local: false,
        partial: true,
        delivers: false,
        health: Health::Alive,
        identity: 0,
        may_hide_another: false,
    };
    if !all.contains(&marker) {
        all.push(marker);
    }
}

pub fn add(all: &mut Vec<Entry>, route: Route, flags: u16) -> Outcome {
    let tied: Vec<Entry> = all.extract_if(.., |entry| entry.ties(&route)).collect();
    let is_ipv6: bool = route.network.addr().is_ipv6();
    let mut new: Entry = Entry::new(route);
    let replaces: bool = flags & NLM_F_REPLACE != 0;
    let (kept, outcome): (Vec<Entry>, Outcome) = match &tied[..] {
        // Partial routes tie with each other without being for the same packets.
        _ if new.partial => (tied, if replaces { Outcome::Likely } else { Outcome::Certain }),
        [] => (tied, Outcome::Certain),
        // The kernel sets this flag if it had no route of that metric.
        _ if flags & NLM_F_EXCL != 0 => (Vec::new(), Outcome::Certain),
        [old] if replaces => {
            // No routing daemon ties its own routes, and to doubt those would mean endless dumps.
            let is_one_daemon: bool =
                old.protocol == new.protocol && new.protocol > libc::RTPROT_STATIC;
            new.may_hide_another = old.may_hide_another || (!old.is_like(&new) && !is_one_daemon);
            (Vec::new(), Outcome::Certain)
        }
        _ if replaces => (tied, Outcome::Unknown),
        _ => join(tied, &mut new, is_ipv6),
    };
    all.extend(kept.into_iter().filter(|entry| !entry.is_like(&new)));
    all.push(new);
    outcome
}

/// Returns the tied routes that stay beside a new one.
fn join(mut tied: Vec<Entry>, new: &mut Entry, is_ipv6: bool) -> (Vec<Entry>, Outcome) {
    // The message for a new IPv6 leg lists the other legs too.
    // It may begin with the new leg, and the kernel gives each leg its hashes by their true order.
    if let Some(Via::Hops(old)) = tied.iter().find(|old| old.is_ipv6_gateways()).map(|old| &old.via)
        && let Via::Hops(hops) = &mut new.via
        && let Some(first) =
            hops.iter().position(|hop| Hop { weight: old[0].weight, ..*hop } == old[0])
    {
        hops.rotate_left(first);
    }
    let is_same =
        |old: &Entry| old.is_like(new) || (old.is_ipv6_gateways() && new.is_ipv6_gateways());
    let may_hide: bool = tied.iter().any(|old| is_same(old) && old.may_hide_another);
    tied.retain(|old| !is_same(old));
    new.may_hide_another = may_hide;
    let may_overlap = |old: &Entry| {
        old.identity == new.identity || (is_ipv6 && [&old.via, &new.via].contains(&&Via::Special))
    };
    let outcome: Outcome =
        if tied.iter().any(may_overlap) { Outcome::Likely } else { Outcome::Certain };
    (tied, outcome)
}

pub fn remove(all: &mut Vec<Entry>, route: &Route) -> Outcome {
    if route.partial {
        return Outcome::Unknown;
    }
    let is_same = |entry: &Entry| entry.ties(route) && entry.identity == route.identity;
    match all.iter().filter(|entry| is_same(entry)).count() {
        0 if route.network.addr().is_ipv6() => remove_legs(all, route),
        0 | 1 => discard(all, is_same),
        _ => Outcome::Unknown,
    }
}

fn remove_legs(all: &mut Vec<Entry>, route: &Route) -> Outcome {
    // `Via::Special` does not say which legs it has.
    if all
        .iter()
        .any(|entry| entry.ties(route) && [&entry.via, &route.via].contains(&&Via::Special))
    {
        return Outcome::Unknown;
    }
    let is_multipath = |entry: &Entry| entry.ties(route) && entry.is_ipv6_gateways();
    let found: Option<&mut Entry> = all.iter_mut().find(|entry| is_multipath(entry));
    let Some((entry, gone)) = found.zip(ipv6_gateways(route)) else { return Outcome::Certain };
    let Via::Hops(hops) = &entry.via else { return Outcome::Unknown };
    let is_gone = |hop: &Hop| gone.iter().any(|other| Hop { weight: hop.weight, ..*other } == *hop);
    let rest: SmallVec<[Hop; 1]> = hops.iter().filter(|hop| !is_gone(hop)).copied().collect();
    let is_sure: bool = entry.health != Health::PartlyDead && !entry.may_hide_another;
    if !rest.is_empty() {
        entry.via = Via::Hops(rest).normalized();
    } else if discard(all, is_multipath) != Outcome::Certain {
        return Outcome::Likely;
    }
    if is_sure { Outcome::Certain } else { Outcome::Likely }
}

/// If the table is ahead of the event, a route that leaves a tie may have come back since by
/// replacing a third one, and that replacement would now hit the one that stays.
pub fn discard(all: &mut Vec<Entry>, is_gone: impl Fn(&Entry) -> bool) -> Outcome {
    let gone: Vec<Entry> = all.extract_if(.., |entry| is_gone(entry)).collect();
    let rank = |entry: &Entry| (entry.metric, entry.local, entry.partial);
    let is_sure =
        |old: &Entry| !old.may_hide_another && all.iter().all(|other| rank(other) != rank(old));
    if gone.iter().all(is_sure) { Outcome::Certain } else { Outcome::Likely }
}
