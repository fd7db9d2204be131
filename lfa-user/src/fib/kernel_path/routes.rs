//! The routes that repair by prefix. Pure.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::Arc,
};

use ipnet::IpNet;
use itertools::Itertools;

use super::{numbers::Numbers, steering::Fit};
use crate::{
    adjacency::{Adjacencies, State},
    kernel::{
        side_tables::Exit,
        system::{Settings, System},
        table::Table,
    },
    model::{Forwarding, Leg, ListId, NextHop},
    net::{self, Family},
    plan::tunnels::Header,
    policy::Effects,
    rib::{PathList, Rib},
};

/// The most prefixes in either table. Each costs the kernel some µs under its one lock, and zebra
/// half a kB.
pub const MAX_PREFIXES: usize = 4096;
/// The most routes that those become once IPv6's holes are cut out.
const MAX_ROUTES: usize = 16 * MAX_PREFIXES;

/// With none, the search goes on to the next rule.
pub type Exits = Arc<[Exit]>;

#[derive(Clone, Copy)]
pub struct Sources<'a> {
    pub rib: &'a Rib,
    pub adjacencies: &'a Adjacencies,
    pub system: &'a System,
    pub effects: &'a Effects,
    pub kernel_table: &'a Table,
}

fn overhead(header: &Header) -> u32 {
    match header {
        Header::Labels { labels } => 4 * labels.len() as u32,
        Header::Sids { sids, .. } if sids.len() == 1 => 40,
        Header::Sids { sids, .. } => 48 + 16 * (sids.len() as u32 - 1),
    }
}

impl<'a> Sources<'a> {
    pub fn fit(self, numbers: Numbers) -> Fit<'a> {
        let Self { system, effects, kernel_table, .. } = self;
        Fit { numbers, system, effects, fragile_local: kernel_table.fragile_local() }
    }

    pub fn state(self, hop: &NextHop) -> State {
        self.adjacencies.state(&hop.gateway)
    }

    /// None while it is down, or if the kernel cannot route its family by its gateway.
    pub fn exit(self, hop: &NextHop) -> Option<Exit> {
        let (ifindex, gateway) =
            (self.adjacencies.link(&hop.gateway.link)?.ifindex()?, hop.gateway.address);
        let Settings { mtu_v6, .. } = self.system.settings(ifindex);
        let mtu: u32 = match hop.family {
            Family::V4 => self.system.interfaces.get(&ifindex)?.mtu,
            Family::V6 => mtu_v6.filter(|_| gateway.is_ipv6() || gateway.is_unspecified())?,
        };
        let tunnel = hop.tunnel.as_ref().filter(|_| !hop.is_plain());
        let mtu: Option<u32> = tunnel.map(|tunnel| mtu.saturating_sub(overhead(&tunnel.header)));
        (!self.state(hop).is_down()).then_some(Exit { ifindex, gateway, mtu })
    }

    /// As in XDP: trusted before damped, and primary before backup.
    fn chosen(self, leg: &Leg) -> Option<&NextHop> {
        let usable = leg.next_hops().filter(|hop| !self.state(hop).is_down());
        usable.min_by_key(|hop| !self.state(hop).is_trusted())
    }

    /// With `yields`, a repair must not hide a route of the kernel's that works. That is so under a strict
    /// reverse-path filter, which accepts only what comes by the route that it finds.
    pub fn repair(self, list: &PathList, yields: bool) -> Option<Exits> {
        let moves = |leg: &Leg| self.chosen(leg).is_some_and(|hop| *hop != leg.primary);
        let works = |legs: Vec<Leg>| legs.iter().all(|leg| !self.state(&leg.primary).is_down());
        let chosen = || list.legs.iter().filter_map(|leg| self.chosen(leg));
        let is_needed: bool = (list.overrides_kernel() || list.legs.iter().any(moves))
            && !(list.recipe.is_own() && chosen().all(NextHop::is_plain))
            && !(yields && self.rib.protection().legs(&list.recipe).is_some_and(works));
        let exits: Vec<Exit> =
            is_needed.then(|| chosen().filter_map(|hop| self.exit(hop)).collect())?;
        let has_survivors: bool =
            list.legs.iter().any(|leg| self.chosen(leg) == Some(&leg.primary));
        if !list.is_chosen_by_kernel()
            || list.is_diverted
            || !has_survivors
            || exits.iter().all_equal()
        {
            return Some(exits.into_iter().unique().collect());
        }
        // Each leg keeps its place, so that the flows of those that work stay on them.
        (self.has_exact_copy(list) && exits.len() == list.legs.len()).then(|| exits.into())
    }

    /// Whether a route with a list's legs in their order gives each flow the leg that the kernel's own
    /// does. An IPv6 route cannot have a gateway twice.
    pub fn has_exact_copy(self, list: &PathList) -> bool {
        list.legs.iter().all(|leg| leg.primary.family == Family::V4)
            && !self.rib.protection().has_rough_shares(&list.recipe)
    }

    /// A route with several legs does not vanish with one link, and `lfa`'s own have their backups.
    pub fn fallback(self, list: &PathList) -> Option<Exits> {
        let backup: &NextHop = list.legs.iter().all_equal_value().ok()?.backup_hop()?;
        let exit: Exit =
            self.exit(backup).filter(|_| !(list.recipe.is_own() && backup.is_plain()))?;
        Some([exit].into())
    }
}

/// Whether every prefix can have a route.
pub fn fits(rib: &Rib) -> bool {
    rib.selected().len() <= MAX_PREFIXES
}

/// One table. Where not all prefixes fit, it has the addresses that the router itself sends to, the
/// IGP's prefixes from the longest on, and default routes, as far as there is room.
pub fn table(
    rib: &Rib,
    own_destinations: &[IpAddr],
    of_list: impl Fn(&PathList) -> Option<Exits>,
) -> BTreeMap<IpNet, Exits> {
    let lists: HashMap<ListId, Exits> =
        rib.lists().filter_map(|(id, list)| Some((id, of_list(list)?))).collect();
    let mut table: BTreeMap<IpNet, Exits> = BTreeMap::new();
    if lists.is_empty() {
        return table;
    }
    let none: Exits = Exits::default();
    let exits = |forwarding: &Forwarding| match forwarding {
        Forwarding::Paths(id) => lists.get(id).unwrap_or(&none),
        _ => &none,
    };
    let within =
        |outer: IpNet| rib.selected().within(outer).map(|(network, to)| (network, exits(to)));
    let defaults: [IpNet; 2] = Family::BOTH.map(net::default_route);
    if fits(rib) {
        return defaults.into_iter().flat_map(|all| aggregate(within(all))).collect();
    }
    let has_exits =
        |network: &IpNet| rib.selected().get(*network).is_some_and(|to| !exits(to).is_empty());
    let planned =
        rib.protection().instances.values().flat_map(|plan| plan.prefixes.keys().copied());
    let order =
        |network: &IpNet| (network.max_prefix_len() - network.prefix_len(), Reverse(*network));
    let mut room: usize = MAX_PREFIXES - own_destinations.len();
    for outer in planned.chain(defaults).filter(has_exits).sorted_by_key(order) {
        // One that is too large would use up the room all the same, which bounds the work.
        let size: usize = within(outer).take(room + 1).count();
        let Some(left) = room.checked_sub(size) else { break };
        table.extend(aggregate(within(outer)));
        room = left;
    }
    for &address in own_destinations {
        let found = rib.longest_match(address.into()).map(|(_, to)| exits(&to).clone());
        table.extend(found.filter(|exits| !exits.is_empty()).map(|exits| (address.into(), exits)));
    }
    table
}

/// Replaces the IPv6 holes of a table by routes for all that lies around them, or returns None if that
/// takes too many. Some of the kernel's IPv6 lookups take a `throw` route for a refusal, among them those
/// of nftables' `fib` and those for a new route's gateway.
pub fn without_ipv6_holes(table: &BTreeMap<IpNet, Exits>) -> Option<BTreeMap<IpNet, Exits>> {
    let mut result: BTreeMap<IpNet, Exits> = BTreeMap::new();
    // Outer before inner, so the route that a hole is cut from has no holes of its own any more.
    for (&network, exits) in table {
        if network.addr().is_ipv4() || !exits.is_empty() {
            result.insert(network, exits.clone());
            continue;
        }
        let outers = || std::iter::successors(Some(network), IpNet::supernet);
        while let Some((outer, exits)) = outers().find_map(|outer| result.remove_entry(&outer)) {
            for inner in outers().take_while(|inner| *inner != outer) {
                let halves = inner.supernet()?.subnets(inner.prefix_len()).ok()?;
                for half in halves.filter(|half| *half != inner) {
                    result.entry(half).or_insert_with(|| exits.clone());
                }
            }
        }
        (result.len() <= MAX_ROUTES).then_some(())?;
    }
    Some(result)
}

/// Leaves out each prefix that the one around it already treats alike. They come outer before inner.
fn aggregate<'a>(all: impl Iterator<Item = (IpNet, &'a Exits)>) -> Vec<(IpNet, Exits)> {
    let mut around: Vec<(IpNet, &Exits)> = Vec::new();
    let differs = |&(network, exits): &(IpNet, &'a Exits)| {
        while around.pop_if(|(outer, _)| !outer.contains(&network)).is_some() {}
        let is_new: bool = around.last().map_or(!exits.is_empty(), |(_, outer)| *outer != exits);
        around.push((network, exits));
        is_new
    };
    all.filter(differs).map(|(network, exits)| (network, exits.clone())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv6_has_the_same_longest_matches_without_a_hole() {
        let by =
            |ifindex| -> Exits { [Exit { ifindex, gateway: [0; 16].into(), mtu: None }].into() };
        let (mut random, bits) = (fastrand::Rng::with_seed(1), |n: u8| u128::from(n) << 120);
        for _ in 0..200 {
            let route = |_| {
                let network = net::prefix(Family::V6, bits(random.u8(..)), random.u32(0..=8));
                (network, if random.bool() { Exits::default() } else { by(random.u32(1..3)) })
            };
            let table: BTreeMap<IpNet, Exits> = (0..12).map(route).collect();
            let cut = without_ipv6_holes(&table).unwrap();
            assert!(cut.values().all(|exits| !exits.is_empty()));
            for address in (0..=255).map(|n| net::address(Family::V6, bits(n))) {
                let [before, after] = [&table, &cut].map(|table| {
                    net::covering(address)
                        .find_map(|it| table.get(&it))
                        .cloned()
                        .unwrap_or_default()
                });
                assert_eq!(before, after, "{address} in {table:?}");
            }
        }
    }

    #[test]
    fn a_repaired_prefix_has_holes_for_what_is_inside_it_and_nothing_twice() {
        let by: Exits = [Exit { ifindex: 3, gateway: [10, 0, 3, 2].into(), mtu: None }].into();
        let none = Exits::default();
        let table = [
            ("9.0.0.0/8", &none),
            ("10.0.0.0/8", &by),
            ("10.1.0.0/16", &none),
            ("10.1.1.0/24", &none),
            ("10.1.2.0/24", &by),
            ("10.2.0.0/16", &by),
            ("11.0.0.0/8", &by),
        ];
        let kept = aggregate(table.into_iter().map(|(text, exits)| (text.parse().unwrap(), exits)));
        assert_eq!(
            kept.iter().map(|(network, exits)| format!("{network} {}", exits.len())).join(", "),
            "10.0.0.0/8 1, 10.1.0.0/16 0, 10.1.2.0/24 1, 11.0.0.0/8 1"
        );
    }
}
