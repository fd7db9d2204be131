//! What the kernel should have, given the RIB and the machine.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
};

use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::kernel_path::Steering;

use super::{
    numbers::{Numbers, Slot},
    routes::{self, Exits, Sources},
    steering::{Policy, Slots},
    tables::Contents,
};
use crate::{
    fib::bpf::{Bpf, TcPrograms},
    kernel::{bpf::Tcx, side_tables::Exit, system::System},
    model::{Leg, NextHop},
    net::{self, Family},
    rib::Rib,
};

#[derive(Default, PartialEq)]
pub struct Intent {
    pub contents: Contents,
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
    /// `installed` is what the kernel has, whose marks packets may still carry.
    pub fn intend(
        &mut self,
        numbers: Numbers,
        sources: Sources<'_>,
        bpf: &Bpf,
        installed: &Intent,
    ) -> Intent {
        let Sources { rib, system, adjacencies } = sources;
        let (policy, programs) = (Policy { numbers, system }, bpf.program().tc.clone());
        let families: BTreeSet<Family> = backups(rib).map(|hop| hop.family).collect();
        self.hindrances = Family::BOTH
            .map(|family| policy.hindrance(family).filter(|_| families.contains(&family)));
        self.unmarked =
            programs.as_ref().map_or_else(|why| Some((*why).to_owned()), |_| policy.mark_clash());
        (self.fits, self.flags) = (routes::fits(rib), self.flags(policy, rib));
        let marks: HashMap<NextHop, Slot> = self.assign_slots(numbers, sources, installed);

        let is_excluded = |name: &String| bpf.ports.is_excluded(name);
        let excluded: Vec<String> =
            system.forwarding().map(|port| port.name.clone()).filter(is_excluded).collect();
        let covered =
            system.forwarding().filter(|port| programs.is_ok() && !is_excluded(&port.name));
        let is_needed =
            |hook: &Tcx| !hook.is_egress || !adjacencies.links_on(hook.ifindex).is_empty();
        Intent {
            contents: self.contents(policy, sources, &families, &excluded),
            marks,
            hooks: covered.flat_map(|port| Tcx::both(port.index)).filter(is_needed).collect(),
            programs: programs.ok(),
        }
    }

    fn flags(&self, policy: Policy<'_>, rib: &Rib) -> u64 {
        let has_tunnels: bool = !backups(rib).all(NextHop::is_plain);
        let flags: [(bool, u64); 4] = [
            (self.unmarked.is_some(), Steering::LOOPS),
            (policy.checks_marked_sources(), Steering::SOURCES),
            (rib.lists().any(|(_, list)| list.overrides_kernel()), Steering::HELD),
            (has_tunnels || policy.system.obstacles.meddling.has_ipsec, Steering::FORWARDED),
        ];
        flags.into_iter().filter(|(holds, _)| *holds).map(|(_, flag)| flag).sum()
    }

    /// A family that may have no rules gets no routes either. Their tables may be someone else's,
    /// and a kernel without policy routing would put them in the main one.
    fn contents(
        &self,
        policy: Policy<'_>,
        sources: Sources<'_>,
        families: &BTreeSet<Family>,
        excluded: &[String],
    ) -> Contents {
        let (tables, is_strict) = (policy.numbers.tables, has_strict_filter(sources.system));
        let own: &[IpAddr] = &self.own_destinations;
        let repairs: BTreeMap<IpNet, Exits> =
            routes::table(sources.rib, own, |list| sources.repair(list, is_strict));
        let fallbacks: BTreeMap<IpNet, Exits> =
            routes::table(sources.rib, own, |list| sources.fallback(list));
        let rules_of = |&family: &Family| {
            let is_repairing: bool =
                repairs.keys().any(|network| net::family(network.addr()) == family);
            policy.rules(family, &self.slots, excluded, is_repairing)
        };
        let rules: Vec<_> = families.iter().flat_map(rules_of).collect();
        let ruled: BTreeSet<Family> = rules.iter().map(|rule| rule.family).collect();
        let in_table = |id: u32| move |(network, exits): (IpNet, Exits)| ((id, network), exits);
        let by_mark = (self.slots.iter()).map(|(&(family, exit), &slot)| {
            ((tables.of_slot(slot), net::default_route(family)), [exit].into())
        });
        let routes = (repairs.into_iter().map(in_table(tables.repairs())))
            .chain(fallbacks.into_iter().map(in_table(tables.fallbacks())))
            .chain(by_mark)
            .filter(|((_, network), _)| ruled.contains(&net::family(network.addr())));
        let chains = if self.slots.is_empty() { Vec::new() } else { policy.chains(&self.slots) };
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
        self.lacks_slots = marks.len() < wanted.len();
        marks
    }
}

fn has_strict_filter(system: &System) -> bool {
    system.obstacles.meddling.checks_sources
        || system.forwarding().any(|port| system.settings(port.index).rp_filter == 1)
}
