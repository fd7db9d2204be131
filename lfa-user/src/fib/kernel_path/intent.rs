//! What the kernel should have, given the RIB and the machine.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::kernel_path::Steering;

use super::{
    chains::Chains,
    numbers::{Numbers, Slot, Tables},
    routes::{self, Exits, Sources},
    steering::{Fit, Slots, Wants},
    tables::Contents,
};
use crate::{
    adjacency::State,
    fib::bpf::{Bpf, TcPrograms},
    kernel::{bpf::Tcx, interfaces::Interface, routes::TableId, side_tables::Exit},
    model::{Gateway, Leg, NextHop},
    net::{self, Family},
    rib::Rib,
};

/// The chains serve at least this many slots.
const MIN_SLOTS: Slot = 15;

#[derive(Default, PartialEq)]
pub struct Intent {
    pub contents: Contents,
    /// Some prefix is repaired by a route that is looked up before the router's table.
    pub is_repairing: bool,
    /// The slot that steers packets to each next hop, once the contents are in the kernel.
    pub marks: HashMap<NextHop, Slot>,
    pub hooks: BTreeSet<Tcx>,
    /// None if the kernel has no tcx, or refuses them.
    pub programs: Option<Arc<TcPrograms>>,
}

/// What lasts from one round to the next, and what the latest found of the machine.
#[derive(Default)]
pub struct Planner {
    slots: Slots,
    /// The chains serve every slot up to this one. It never falls, so that they seldom change.
    last_slot: Slot,
    /// How long a translated TCP connection waits for its failed primary.
    nat_wait: Duration,
    /// The primaries that are out of use, each with the time of its failure unless it works.
    absent: HashMap<(Gateway, Family), Option<Instant>>,
    /// Some traffic has been on a backup, in this process or perhaps in a predecessor.
    has_moved: bool,
    /// Why the packets of some bridges are not marked.
    pub unmarked_bridges: Option<String>,
    /// Only where not all prefixes fit.
    pub own_destinations: Vec<IpAddr>,
    /// Why a family's packets may not reach the repairs.
    pub hindrances: [Option<String>; 2],
    /// Why no packet is marked.
    pub unmarked: Option<String>,
    /// Some next hop needs a slot and has none.
    pub lacks_slots: bool,
    /// Every prefix is repaired by a route too.
    pub fits: bool,
    /// A [`Steering`] without its class.
    pub flags: u64,
}

/// The next hops that stand in for the kernel's, or would.
fn backups(rib: &Rib) -> impl Iterator<Item = &NextHop> {
    let legs =
        rib.lists().flat_map(|(_, list)| list.legs.iter().map(|leg| (leg, list.is_diverted)));
    legs.flat_map(|(leg, is_diverted)| leg.next_hops().skip(usize::from(!is_diverted)))
}

impl Planner {
    pub fn new(nat_wait: Duration, has_predecessor: bool) -> Self {
        Self { nat_wait, has_moved: has_predecessor, ..Self::default() }
    }

    /// `installed` is what the kernel has, whose marks packets may still carry.
    pub fn intend(
        &mut self,
        numbers: Numbers,
        sources: Sources<'_>,
        bpf: &Bpf,
        installed: &Intent,
        now: Instant,
    ) -> Intent {
        let Sources { rib, system, adjacencies, .. } = sources;
        let (fit, programs) = (sources.fit(numbers), bpf.program().tc.clone());
        let families: BTreeSet<Family> = backups(rib).map(|hop| hop.family).collect();
        self.hindrances =
            Family::BOTH.map(|family| fit.hindrance(family).filter(|_| families.contains(&family)));
        self.unmarked =
            programs.as_ref().map_or_else(|why| Some((*why).to_owned()), |_| fit.mark_clash());
        self.unmarked_bridges = fit.unmarked_bridges().first().map(|Interface { name, .. }| {
            format!("br_netfilter filters {name}, and the firewall tracks connections in only one family; set net.bridge.bridge-nf-call-iptables and -ip6tables to 0, or track both families")
        });
        self.note_absences(sources, now);
        let repairs: BTreeMap<IpNet, Exits> = self.repairs(sources);
        let is_repairing: bool = !repairs.is_empty();
        self.flags = self.flags(fit, sources, is_repairing);
        let marks: HashMap<NextHop, Slot> = self.assign_slots(numbers, sources, installed);

        let is_excluded = |name: &String| bpf.ports.is_excluded(name);
        let excluded: Vec<String> =
            system.forwarding().map(|port| port.name.clone()).filter(is_excluded).collect();
        let covered =
            system.forwarding().filter(|port| programs.is_ok() && !is_excluded(&port.name));
        let is_needed =
            |hook: &Tcx| !hook.is_egress || !adjacencies.links_on(hook.ifindex).is_empty();
        Intent {
            contents: self.contents(fit, sources, &families, &excluded, repairs, now),
            is_repairing,
            marks,
            hooks: covered.flat_map(|port| Tcx::both(port.index)).filter(is_needed).collect(),
            programs: programs.ok(),
        }
    }

    /// The table before the main one. Notes whether every prefix has its place there.
    fn repairs(&mut self, sources: Sources<'_>) -> BTreeMap<IpNet, Exits> {
        let is_strict: bool = has_strict_filter(sources);
        let mut table: BTreeMap<IpNet, Exits> =
            routes::table(sources.rib, &self.own_destinations, |list| {
                sources.repair(list, is_strict)
            });
        let cut: Option<BTreeMap<IpNet, Exits>> = routes::without_ipv6_holes(&table);
        self.fits = routes::fits(sources.rib) && cut.is_some();
        table.retain(|network, _| network.addr().is_ipv4());
        cut.unwrap_or(table)
    }

    fn note_absences(&mut self, sources: Sources<'_>, now: Instant) {
        let legs = sources.rib.lists().flat_map(|(_, list)| &list.legs);
        let old = std::mem::take(&mut self.absent);
        for hop in legs.filter(|leg| leg.backup.is_ok()).map(|leg| &leg.primary) {
            let state = sources.state(hop);
            if !state.is_trusted() {
                let key: (Gateway, Family) = (hop.gateway.clone(), hop.family);
                let since: Instant = old.get(&key).copied().flatten().unwrap_or(now);
                self.absent.insert(key, state.is_down().then_some(since));
            }
        }
        self.has_moved |= !self.absent.is_empty();
    }

    /// When the next wait of translated TCP connections ends.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let ends = self.absent.values().flatten().map(|since| *since + self.nat_wait);
        ends.filter(|end| *end > now).min()
    }

    /// The ports of the primaries that a family's translated TCP connections wait for.
    fn awaited<'a>(
        &self,
        sources: Sources<'a>,
        family: Family,
        now: Instant,
    ) -> Vec<&'a Interface> {
        let waits = |since: &Option<Instant>| since.is_none_or(|since| now < since + self.nat_wait);
        let gateways = self.absent.iter().filter(|((_, other), since)| {
            *other == family && sources.effects.translates_sources[family as usize] && waits(since)
        });
        let ports = gateways
            .filter_map(|((gateway, _), _)| sources.adjacencies.link(&gateway.link)?.ifindex());
        ports
            .sorted()
            .dedup()
            .filter_map(|ifindex| sources.system.interfaces.get(&ifindex))
            .collect()
    }

    fn flags(&self, fit: Fit<'_>, sources: Sources<'_>, is_repairing: bool) -> u64 {
        let has_tunnels: bool = !backups(sources.rib).all(NextHop::is_plain);
        let [nat_v4, nat_v6]: [bool; 2] = fit.effects.translates;
        let flags: [(bool, u64); 8] = [
            (is_repairing && self.unmarked.is_some(), Steering::LOOPS),
            (!is_repairing && has_strict_filter(sources), Steering::STRICT),
            (fit.checks_marked_sources(), Steering::SOURCES),
            (has_tunnels || fit.system.filters.ipsec.has_policies, Steering::FORWARDED),
            (self.has_moved, Steering::PINS),
            (self.fits, Steering::BY_PREFIX),
            (nat_v4, Steering::nat(Family::V4)),
            (nat_v6, Steering::nat(Family::V6)),
        ];
        flags.into_iter().filter(|(holds, _)| *holds).map(|(_, flag)| flag).sum()
    }

    /// A family that may have no rules gets no routes either. Their tables may be someone else's,
    /// and a kernel without policy routing would put them in the main one.
    fn contents(
        &self,
        fit: Fit<'_>,
        sources: Sources<'_>,
        families: &BTreeSet<Family>,
        excluded: &[String],
        repairs: BTreeMap<IpNet, Exits>,
        now: Instant,
    ) -> Contents {
        let tables: Tables = fit.numbers.tables;
        let (own, system): (&[IpAddr], _) = (&self.own_destinations, sources.system);
        let family_of = |network: &IpNet| net::family(network.addr());
        let mut fallbacks: BTreeMap<IpNet, Exits> =
            routes::table(sources.rib, own, |list| sources.fallback(list));
        // A route that waits for the kernel to delete its own could not spare translated connections.
        fallbacks
            .retain(|network, _| !sources.effects.translates_sources[family_of(network) as usize]);
        let rules_of = |&family: &Family| {
            let fallbacks = fallbacks.iter().filter(|(network, _)| family_of(network) == family);
            let ports = fallbacks.flat_map(|(_, exits)| exits.iter().map(|exit| exit.ifindex));
            let wants: Wants<'_> = Wants {
                slots: &self.slots,
                excluded,
                is_repairing: repairs.keys().any(|network| family_of(network) == family),
                fallback_ports: ports
                    .sorted()
                    .dedup()
                    .filter_map(|it| system.interfaces.get(&it))
                    .collect(),
                awaited: self.awaited(sources, family, now),
                is_draining: (self.absent.keys())
                    .any(|(gateway, _)| sources.adjacencies.state(gateway) == State::Drained),
                unmarked: self.unmarked.is_none().then(|| fit.unmarked_bridges()),
            };
            fit.rules(family, &wants)
        };
        let rules: Vec<_> = families.iter().flat_map(rules_of).collect();
        let ruled: BTreeSet<Family> = rules.iter().map(|rule| rule.family).collect();
        let in_table = |id: u32| move |(network, exits): (IpNet, Exits)| ((id, network), exits);
        let by_mark = (self.slots.iter()).map(|(&(family, exit), &slot)| {
            ((tables.of_slot(slot), net::default_route(family)), [exit].into())
        });
        // These holes in the local table give longer routes back what `lfa`'s rules took from them.
        let holes = sources.kernel_table.shadowed().take_while(|_| fit.has_split_local());
        let routes = (repairs.into_iter().map(in_table(tables.repairs())))
            .chain(fallbacks.into_iter().map(in_table(tables.fallbacks())))
            .chain(by_mark)
            .filter(|((_, network), _)| ruled.contains(&family_of(network)))
            .chain(holes.map(|network| ((TableId::LOCAL.0, network), Exits::default())));
        let uplinks =
            system.forwarding().filter(|port| !sources.adjacencies.links_on(port.index).is_empty());
        let chains: Chains<'_> = Chains {
            fit,
            slots: &self.slots,
            last_slot: self.last_slot,
            uplinks: uplinks.collect(),
        };
        let chains = if self.unmarked.is_none() { chains.all() } else { Vec::new() };
        Contents { routes: routes.collect(), rules, chains }
    }

    /// Backups come first. A primary needs a slot where packets are steered to it: beside other legs,
    /// and in a list that is held. One whose label the route depends on gets none.
    fn assign_slots(
        &mut self,
        numbers: Numbers,
        sources: Sources<'_>,
        installed: &Intent,
    ) -> HashMap<NextHop, Slot> {
        let lists = || sources.rib.lists().map(|(_, list)| list).filter(|list| list.prefixes > 0);
        let backups = lists().flat_map(|list| &list.legs).filter_map(Leg::backup_hop);
        let steered = lists().filter(|list| list.overrides_kernel() || list.legs.len() > 1);
        let legs = steered.flat_map(|list| &list.legs).filter(|leg| {
            leg.backup.is_ok() || leg.primary.tunnel.as_ref().is_none_or(|tunnel| tunnel.steers)
        });
        let wanted: Vec<(&NextHop, (Family, Exit))> =
            (backups.chain(legs.map(|leg| &leg.primary)).unique())
                .filter(|_| self.unmarked.is_none())
                .filter_map(|hop| Some((hop, (hop.family, sources.exit(hop)?))))
                .collect();
        let old: Slots = std::mem::take(&mut self.slots);
        let used: BTreeSet<&Slot> = old.values().chain(installed.marks.values()).collect();
        let mut free = numbers.slots().filter(|slot| !used.contains(slot));
        let assign = |(hop, key): &(&NextHop, (Family, Exit))| {
            let slot: Slot =
                self.slots.get(key).or(old.get(key)).copied().or_else(|| free.next())?;
            self.slots.insert(*key, slot);
            Some(((*hop).clone(), slot))
        };
        let marks: HashMap<NextHop, Slot> = wanted.iter().filter_map(assign).collect();
        let highest: u32 = self.slots.values().copied().fold(MIN_SLOTS, Slot::max).into();
        let served: u32 =
            ((highest + 1).next_power_of_two() - 1).min((*numbers.slots().end()).into());
        self.last_slot = self.last_slot.max(served as Slot);
        self.lacks_slots = marks.len() < wanted.len();
        marks
    }
}

fn has_strict_filter(Sources { system, effects, .. }: Sources<'_>) -> bool {
    effects.checks_sources
        || system.forwarding().any(|port| system.settings(port.index).rp_filter == 1)
}
