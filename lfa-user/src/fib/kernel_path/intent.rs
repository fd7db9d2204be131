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
    absences::Absences,
    chains::Chains,
    lookout::Carriers,
    numbers::{Numbers, Slot, Tables},
    routes::{self, Exits, Sources},
    steering::{Fit, Slots, Wants},
    tables::Contents,
};
use crate::{
    fib::bpf::{Bpf, TcPrograms},
    kernel::{bpf::Tcx, interfaces::Interface, routes::TableId, side_tables::Exit},
    model::{Leg, NextHop},
    net::{self, Family},
    rib::Rib,
};

/// The chains serve at least this many slots.
const MIN_SLOTS: Slot = 15;
/// The lease's watcher is told of so many ports, which fit one write to its pipe.
const MAX_CARRIERS: usize = 200;

#[derive(Default, PartialEq)]
pub struct Intent {
    pub contents: Contents,
    pub carriers: Carriers,
    pub slots: Slots,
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
    pub absences: Absences,
    /// Why the packets of some bridges are not marked.
    pub unmarked_bridges: Option<String>,
    /// Only where not all prefixes fit.
    pub own_destinations: Vec<IpAddr>,
    /// Why a family's packets may not reach the repairs.
    pub hindrances: [Option<String>; 2],
    /// Why a family's traffic stays on a primary that works, although that is drained or damped.
    pub ties: [Option<String>; 2],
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
        Self { absences: Absences::new(nat_wait, has_predecessor), ..Self::default() }
    }

    /// A predecessor's slots keep their numbers.
    pub fn inherit(&mut self, slots: Slots) {
        self.slots = slots;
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
        self.ties = Family::BOTH.map(|family| self.tie(sources, family));
        self.absences.update(sources, now);
        let repairs: BTreeMap<IpNet, Exits> = self.repairs(sources);
        let carriers: Carriers = self.carriers(sources, &repairs);
        self.flags = self.flags(fit, sources, !repairs.is_empty());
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
            carriers,
            slots: self.slots.clone(),
            marks,
            hooks: covered.flat_map(|port| Tcx::both(port.index)).filter(is_needed).collect(),
            programs: programs.ok(),
        }
    }

    /// With source NAT, traffic leaves a primary that works only if its connections can be told apart, and
    /// if the replies to those that move are accepted.
    fn tie(&self, sources: Sources<'_>, family: Family) -> Option<String> {
        if !sources.effects.translates_sources[family as usize] {
            None
        } else if let Some(why) = self.unmarked.as_ref().or(self.unmarked_bridges.as_ref()) {
            Some(format!(
                "without marks, the connections that NAT ties to its primary cannot be told from new ones: {why}"
            ))
        } else {
            has_strict_filter(sources, family).then(|| {
                "a strict reverse-path filter would refuse the translated replies by its backup; filter the uplinks with rp_filter=2".to_owned()
            })
        }
    }

    fn carriers(&self, sources: Sources<'_>, repairs: &BTreeMap<IpNet, Exits>) -> Carriers {
        let used = repairs.values().flat_map(|exits| exits.iter().map(|exit| (exit.ifindex, true)));
        let avoided = self.absences.without_carrier(sources).take_while(|_| !repairs.is_empty());
        let all: Carriers = used.chain(avoided.map(|ifindex| (ifindex, false))).collect();
        all.into_iter().take(MAX_CARRIERS).collect()
    }

    /// The table before the main one. Notes whether every prefix has its place there.
    fn repairs(&mut self, sources: Sources<'_>) -> BTreeMap<IpNet, Exits> {
        let yields: [bool; 2] = Family::BOTH.map(|family| {
            has_strict_filter(sources, family) || self.ties[family as usize].is_some()
        });
        let mut table: BTreeMap<IpNet, Exits> =
            routes::table(sources.rib, &self.own_destinations, |list| {
                sources.repair(list, yields[list.legs.first()?.primary.family as usize])
            });
        let cut: Option<BTreeMap<IpNet, Exits>> = routes::without_ipv6_holes(&table);
        self.fits = routes::fits(sources.rib) && cut.is_some();
        table.retain(|network, _| network.addr().is_ipv4());
        cut.unwrap_or(table)
    }

    fn flags(&self, fit: Fit<'_>, sources: Sources<'_>, is_repairing: bool) -> u64 {
        let has_tunnels: bool = !backups(sources.rib).all(NextHop::is_plain);
        let flags: [(bool, u64); 6] = [
            (is_repairing && self.unmarked.is_some(), Steering::LOOPS),
            (fit.checks_marked_sources(), Steering::SOURCES),
            (has_tunnels || fit.system.filters.ipsec.has_policies, Steering::FORWARDED),
            (self.absences.has_moved, Steering::PINS),
            (self.fits, Steering::BY_PREFIX),
            (self.absences.is_draining(sources), Steering::DRAINS),
        ];
        let of_families = Family::BOTH.into_iter().flat_map(|family| {
            [
                (fit.effects.translates[family as usize], Steering::nat(family)),
                (!is_repairing && has_strict_filter(sources, family), Steering::strict(family)),
                (self.ties[family as usize].is_some(), Steering::stays(family)),
            ]
        });
        flags.into_iter().chain(of_families).filter(|(holds, _)| *holds).map(|(_, flag)| flag).sum()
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
                absent: self.absences.of_family(sources, family, now),
                has_multipath: (sources.rib.lists()).any(|(_, list)| {
                    list.is_chosen_by_kernel() && list.legs[0].primary.family == family
                }),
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

/// Replies come by the ports of gateways, so a filter on any other port does not count.
fn has_strict_filter(
    Sources { system, effects, adjacencies, .. }: Sources<'_>,
    family: Family,
) -> bool {
    let mut uplinks =
        system.forwarding().filter(|port| !adjacencies.links_on(port.index).is_empty());
    effects.checks_sources[family as usize]
        || family == Family::V4 && uplinks.any(|port| system.settings(port.index).rp_filter == 1)
}
