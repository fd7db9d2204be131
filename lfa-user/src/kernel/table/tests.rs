//! Seeded histories of a model of the kernel, whose events are replayed over torn dumps.

use std::{collections::BTreeMap, net::IpAddr};

use fastrand::Rng;
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};

use super::{Best, Changes, Event, Table};
use crate::kernel::{
    nexthops::{Member, Nexthop},
    routes::{Hop, Route, Via},
};

const NETWORKS: [&str; 2] = ["192.0.2.0/24", "2001:db8::/32"];
const GROUP: u32 = 9;
const BGP: u8 = 186;

fn gateway(ifindex: u32) -> Option<IpAddr> {
    Some([0xfe80, 0, 0, 0, 0, 0, 0, ifindex as u16].into())
}

/// One of the kernel's routes. For IPv6, that is one leg.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Gateway(u32),
    WithMtu(u32),
    Object(u32),
    Blackhole,
}

#[derive(Clone, Default)]
struct Kernel {
    /// By prefix and metric, in the kernel's order.
    routes: BTreeMap<(IpNet, u32), Vec<Kind>>,
    objects: BTreeMap<u32, Nexthop>,
    protocol: u8,
}

fn is_leg(network: IpNet, kind: Kind) -> bool {
    network.addr().is_ipv6() && matches!(kind, Kind::Gateway(_))
}

impl Kernel {
    fn route(&self, (network, metric): (IpNet, u32), legs: &[Kind]) -> Route {
        let hop = |kind: &Kind| match *kind {
            Kind::Gateway(ifindex) => {
                Hop { ifindex, gateway: gateway(ifindex), weight: 1, label: None }
            }
            _ => unreachable!(),
        };
        let (via, identity) = match legs[0] {
            Kind::Gateway(ifindex) => (Via::Hops(legs.iter().map(hop).collect()), ifindex),
            Kind::WithMtu(ifindex) => (Via::Special, 10 + ifindex),
            Kind::Object(id) => (Via::Object(id), 20 + id),
            Kind::Blackhole => (Via::Discard, 30),
        };
        Route {
            network,
            local: false,
            partial: false,
            delivers: false,
            protocol: self.protocol,
            metric,
            object: if let Via::Object(id) = via { Some(id) } else { None },
            via,
            ifindex: None,
            dead: Default::default(),
            identity: identity + 100 * legs.len() as u32,
        }
    }

    /// As the kernel shows it, with the other legs after it.
    fn shown(&self, key: (IpNet, u32), kind: Kind) -> Route {
        let is_sibling =
            |other: &&Kind| **other != kind && is_leg(key.0, kind) && is_leg(key.0, **other);
        let siblings = self.routes[&key].iter().filter(is_sibling);
        self.route(key, &[kind].iter().chain(siblings).copied().collect::<Vec<_>>())
    }

    fn add(&mut self, key: (IpNet, u32), kind: Kind, replaces: bool, appends: bool) -> Vec<Event> {
        let tied = self.routes.entry(key).or_default();
        let flags = if tied.contains(&kind) {
            return Vec::new();
        } else if tied.is_empty() {
            tied.push(kind);
            NLM_F_CREATE | NLM_F_EXCL
        } else if replaces {
            let is_alike = |old: &Kind| is_leg(key.0, *old) == is_leg(key.0, kind);
            let at = tied.iter().position(is_alike).unwrap_or(0);
            let old = std::mem::replace(&mut tied[at], kind);
            tied.retain(|other| *other == kind || !(is_leg(key.0, old) && is_leg(key.0, *other)));
            NLM_F_REPLACE
        } else {
            tied.insert(if appends || key.0.addr().is_ipv6() { tied.len() } else { 0 }, kind);
            NLM_F_CREATE
        };
        vec![Event::Added(self.shown(key, kind), flags)]
    }

    /// Their routes go without a word.
    fn remove_objects(&mut self, is_gone: impl Fn(&Nexthop) -> bool) {
        self.objects.retain(|_, object| !is_gone(object));
        let ids: Vec<u32> = self.objects.keys().copied().collect();
        self.objects.retain(|&id, group| {
            group.members.retain(|member| ids.contains(&member.id));
            id != GROUP || !group.members.is_empty()
        });
        for tied in self.routes.values_mut() {
            tied.retain(|kind| !matches!(kind, Kind::Object(id) if !self.objects.contains_key(id)));
        }
    }

    fn set_object(&mut self, id: u32, ifindex: u32) -> Vec<Event> {
        let singles = self.objects.keys().filter(|&&other| id == GROUP && other != GROUP);
        let object = Nexthop {
            id,
            protocol: self.protocol,
            members: singles.map(|&id| Member { id, weight: ifindex as u16 }).collect(),
            is_resilient: false,
            is_blackhole: false,
            ifindex: (id != GROUP).then_some(ifindex),
            gateway: gateway(ifindex).filter(|_| id != GROUP),
            encapsulates: false,
            label: None,
        };
        if id == GROUP && object.members.is_empty() {
            return Vec::new();
        }
        self.objects.insert(id, object.clone());
        vec![Event::Object(object)]
    }

    /// A daemon replaces and withdraws. An operator also ties routes, and sets links down.
    fn step(&mut self, rng: &mut Rng) -> Vec<Event> {
        let is_daemon = self.protocol == BGP;
        let key = (rng.choice(NETWORKS).unwrap().parse().unwrap(), rng.u32(1..3));
        let (ifindex, id) = (rng.u32(1..4), rng.choice([1, 2, GROUP]).unwrap());
        let kind = match rng.u8(..8) {
            0 => Kind::Blackhole,
            1 if !is_daemon => Kind::WithMtu(ifindex + 3),
            2..5 if self.objects.contains_key(&id) => Kind::Object(id),
            _ => Kind::Gateway(ifindex),
        };
        match rng.u8(..if is_daemon { 16 } else { 23 }) {
            0..6 => self.add(key, kind, true, false),
            6..13 => {
                let tied = self.routes.entry(key).or_default();
                let gone = rng.choice(0..tied.len()).map(|at| tied.remove(at));
                gone.map(|kind| Event::Removed(self.route(key, &[kind]))).into_iter().collect()
            }
            13..16 => self.set_object(id, ifindex),
            16..21 => self.add(key, kind, false, rng.bool()),
            21 if self.objects.contains_key(&id) => {
                self.remove_objects(|object| object.id == id);
                vec![Event::ObjectGone(id)]
            }
            _ => {
                self.remove_objects(|object| object.ifindex == Some(ifindex));
                for tied in self.routes.values_mut() {
                    tied.retain(|kind| *kind != Kind::Gateway(ifindex));
                }
                vec![Event::InterfaceDown(ifindex)]
            }
        }
    }

    /// The objects for part 0, and a prefix for each other part.
    fn dump_part(&self, part: usize, table: &mut Table) {
        let mut apply = |event| table.apply(event, &mut Changes::default());
        let Some(network) = part.checked_sub(1).map(|at| NETWORKS[at].parse().unwrap()) else {
            return self.objects.values().cloned().map(Event::Object).for_each(apply);
        };
        for (&key, tied) in self.routes.range((network, 0)..=(network, u32::MAX)) {
            tied.iter().for_each(|&kind| apply(Event::Added(self.shown(key, kind), 0)));
        }
    }
}

fn dump(parts: [&Kernel; 3]) -> Table {
    let mut table = Table::default();
    parts.iter().enumerate().for_each(|(part, kernel)| kernel.dump_part(part, &mut table));
    table
}

/// The share of the replays that were in doubt. All others must have been right.
fn doubts(protocol: u8, rounds: u32) -> f64 {
    let is_in_doubt = |seed: &u64| {
        let mut rng = Rng::with_seed(*seed);
        let mut kernel = Kernel { protocol, ..Kernel::default() };
        (0..rng.u8(..30)).for_each(|_| drop(kernel.step(&mut rng)));
        let (mut states, mut events) = (vec![kernel.clone()], Vec::new());
        for _ in 0..rng.u8(1..10) {
            events.extend(kernel.step(&mut rng));
            states.push(kernel.clone());
        }
        let mut times = [(); 3].map(|()| rng.usize(..states.len()));
        times.sort();
        let (mut table, mut changes) = (dump(times.map(|at| &states[at])), Changes::default());
        events.iter().for_each(|event| table.apply(event.clone(), &mut changes));
        let truth = dump([&kernel; 3]);
        assert!(
            changes.in_doubt
                || (table.differences(&truth).is_empty() && table.objects == truth.objects),
            "seed {seed}: dumped at {times:?} after {:?}: {events:?}",
            states[0].routes
        );
        changes.in_doubt
    };
    let outcomes = std::cell::RefCell::new(Vec::new());
    proptest::proptest!(proptest::test_runner::Config::with_cases(rounds), |(seed: u64)| {
        outcomes.borrow_mut().push(f64::from(is_in_doubt(&seed)));
    });
    let outcomes = outcomes.into_inner();
    outcomes.iter().sum::<f64>() / outcomes.len() as f64
}

#[test]
fn a_replay_over_a_torn_dump_is_right_or_in_doubt() {
    let doubts = doubts(libc::RTPROT_BOOT, 20_000);
    assert!(doubts < 0.6, "{doubts}");
}

#[test]
fn a_daemon_s_churn_never_calls_for_another_dump() {
    assert_eq!(doubts(BGP, 5_000), 0.0);
}

#[test]
fn a_member_that_went_with_its_interface_and_came_back_elsewhere_is_not_kept_in_its_group() {
    let mut kernel = Kernel::default();
    kernel.set_object(1, 1);
    kernel.set_object(2, 3);
    let mut events = kernel.set_object(GROUP, 1);
    kernel.remove_objects(|object| object.ifindex == Some(1));
    events.push(Event::InterfaceDown(1));
    events.extend(kernel.set_object(1, 2));
    let (mut table, mut changes) = (dump([&kernel; 3]), Changes::default());
    events.into_iter().for_each(|event| table.apply(event, &mut changes));
    assert!(changes.in_doubt);
}

#[test]
fn a_dead_route_gives_way_until_its_interface_is_back() {
    let (kernel, network) = (Kernel::default(), NETWORKS[0].parse().unwrap());
    let (mut table, mut changes) = (Table::default(), Changes::default());
    let dead = Route { dead: [1][..].into(), ..kernel.route((network, 1), &[Kind::Gateway(1)]) };
    table.apply(Event::Added(dead, 0), &mut changes);
    assert!(table.best(network).is_none());
    table.apply(Event::Added(kernel.route((network, 2), &[Kind::Gateway(2)]), 0), &mut changes);
    assert!(matches!(table.best(network), Some(Best::Route(entry)) if entry.metric == 2));
    table.apply(Event::InterfaceUp(2), &mut changes);
    assert!(!changes.in_doubt);
    table.apply(Event::InterfaceUp(1), &mut changes);
    assert!(changes.in_doubt);
}
