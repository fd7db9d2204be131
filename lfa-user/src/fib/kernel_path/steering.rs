//! The policy rules that lead packets to the repairs, and what of the operator's stands in their way. Pure.

use std::{collections::BTreeMap, net::IpAddr};

use itertools::Itertools;
use lfa_common::kernel_path::BYPASS;

use super::numbers::{Numbers, Slot};
use crate::{
    kernel::{
        interfaces::{Interface, Vrf},
        rules::{self, Action, Rule},
        side_tables::Exit,
        system::System,
        table::FragileLocal,
    },
    net::{self, Family},
    policy::{self, Effects, MarkWriter},
};

/// After every rule of the operator's.
const LAST: u32 = u32::MAX - 1;
/// Each costs a repaired packet one more rule.
const MAX_EXEMPTIONS: usize = 64;
/// To a policy rule, the router's own packets come from this interface.
const OWN_TRAFFIC: &str = "lo";

pub type Slots = BTreeMap<(Family, Exit), Slot>;

/// How `lfa`'s rules and marks fit into one router.
#[derive(Clone, Copy)]
pub struct Fit<'a> {
    pub numbers: Numbers,
    pub system: &'a System,
    pub effects: &'a Effects,
    pub fragile_local: Option<FragileLocal>,
}

/// What one family's primaries that are out of use ask of the policy rules.
pub struct Absent<'a> {
    /// The ports of those that translated TCP connections wait for.
    pub awaited: Vec<&'a Interface>,
    /// The ports of those that work, and are drained or damped.
    pub resting: Vec<&'a Interface>,
    /// One of them is down.
    pub has_failure: bool,
    /// A primary of either family is drained.
    pub is_draining: bool,
}

/// What one family's rules are for.
pub struct Wants<'a> {
    pub slots: &'a Slots,
    /// The ports whose packets pass all the rules by.
    pub excluded: &'a [String],
    /// The table before the main one has routes.
    pub is_repairing: bool,
    /// The ports that the table after the main one has routes by. With none, no rule leads there.
    pub fallback_ports: Vec<&'a Interface>,
    pub absent: Absent<'a>,
    /// The kernel spreads some route's flows over several legs.
    pub has_multipath: bool,
    /// The ports whose packets cannot be marked, or None if no packet can be.
    pub unmarked: Option<Vec<&'a Interface>>,
}

impl<'a> Fit<'a> {
    fn vrf(&self) -> Option<&Vrf> {
        self.system.vrf.as_ref()
    }

    /// All but this router's own, and those of the other VRFs' routers, which meet none of its packets.
    fn foreign_rules(&self) -> impl Iterator<Item = &Rule> {
        let vrf_of = |name: &String| {
            let port = self.system.interfaces.values().find(|port| port.name == *name)?;
            port.stacking.table.map(|_| port.index).or(port.vrf)
        };
        let is_own = move |rule: &Rule| {
            rule.is_lfas
                && (self.numbers.tables.all().contains(&rule.table)
                    || rule.ingress.as_ref().and_then(vrf_of) != self.vrf().map(|vrf| vrf.index))
        };
        self.system.rules.iter().filter(move |rule| !is_own(rule))
    }

    /// The priority of the operator's last rule that takes packets elsewhere than the router's table.
    fn last_diversion(&self, family: Family) -> Option<u32> {
        let all = policy::rules::before_home(self.system, family);
        all.filter(|rule| !rule.leads_home(self.vrf())).map(|rule| rule.priority).max()
    }

    /// That of `lfa`'s rules. Whatever the option says, they override none of the operator's.
    fn priority(&self, family: Family) -> u32 {
        self.numbers.priority.max(self.last_diversion(family).unwrap_or(0))
    }

    /// What to do about a rule of this priority that takes packets past `lfa`'s.
    fn remedy(&self, family: Family, priority: u32) -> String {
        match self.last_diversion(family).filter(|&last| last >= priority) {
            Some(last) => format!(
                "lfa's rules must follow policy rule {last}, so change the operator's rules"
            ),
            None => "choose a lower --rule-priority".to_owned(),
        }
    }

    /// From a namespace's first IPv4 rule on, the kernel searches the local table before the main one, and
    /// refuses every source that the local table has. Returns what that would change, and the remedy.
    fn harm_of_first_rule(&self) -> Option<String> {
        let routes_localnet = |port: &&Interface| self.system.settings(port.index).route_localnet;
        if self.system.splits_local {
            None
        } else if let Some(FragileLocal::Subnet(subnet)) = self.fragile_local {
            Some(format!(
                "the local route {subnet} win over longer routes inside it; give the addresses on lo a length of /32"
            ))
        } else if let Some(FragileLocal::Stray(route)) = self.fragile_local {
            Some(format!(
                "the addresses of the local route {route} unusable as sources; move that route to the local table"
            ))
        } else {
            self.system.forwarding().find(routes_localnet).map(|Interface { name, .. }| format!(
                "the kernel refuse the sources in 127.0.0.0/8 that route_localnet allows on {name}; set route_localnet to 0, or add a policy rule of your own"
            ))
        }
    }

    /// The priority of the rule for the router's table, or why `lfa` may add no rule of its own.
    fn main(&self, family: Family) -> Result<u32, String> {
        let home: String = Vrf::table_name(self.vrf());
        if let Some(Rule { priority, table, .. }) =
            self.foreign_rules().find(|rule| self.numbers.tables.all().contains(&rule.table))
        {
            return Err(format!(
                "policy rule {priority} uses table {table}, which is one of lfa's; choose others with --route-tables"
            ));
        }
        if let Some(harm) = self.harm_of_first_rule().filter(|_| family == Family::V4) {
            return Err(format!("until the next boot, any IPv4 policy rule would make {harm}"));
        }
        match rules::home_priority(&self.system.rules, family, self.vrf()) {
            Some(main) if main > self.priority(family) => Ok(main),
            Some(main) => Err(format!(
                "policy rule {main} looks up {home} for {family} before lfa's rules; {}",
                self.remedy(family, main)
            )),
            None => Err(format!("no policy rule sends all {family} to {home}; add one")),
        }
    }

    /// Why some forwarded packets would not reach `lfa`'s rules.
    fn shortcut(&self, family: Family) -> Option<String> {
        let own: u32 = self.priority(family);
        let skips = |rule: &&Rule| {
            let is_past: bool = matches!(rule.action, Action::Goto(target) if target > own);
            rule.priority <= own
                && (is_past || rule.leads_home(self.vrf()))
                && policy::rules::may_match_any(rule, self.system, self.effects)
        };
        let &Rule { priority, .. } = policy::rules::before_home(self.system, family).find(skips)?;
        Some(format!(
            "policy rule {priority} takes some {family} to {} before lfa's rules; {}",
            Vrf::table_name(self.vrf()),
            self.remedy(family, priority)
        ))
    }

    /// Why some of a family's forwarded packets would not be repaired.
    pub fn hindrance(&self, family: Family) -> Option<String> {
        self.main(family).err().or_else(|| self.shortcut(family))
    }

    /// Whether `lfa`'s rules alone keep IPv4's local table apart from the main one.
    pub fn has_split_local(&self) -> bool {
        const KERNEL_S_OWN: usize = 3;
        let rules = self.system.rules.iter().filter(|rule| rule.family == Family::V4);
        self.system.splits_local && rules.filter(|rule| !rule.is_lfas).count() == KERNEL_S_OWN
    }

    /// The value and the mask of each mark that chooses a route or an IPsec policy, and its place.
    fn routed_marks(&self) -> impl Iterator<Item = ((u32, u32), String)> {
        let of_rules = (self.foreign_rules())
            .filter_map(|rule| Some((rule.mark?, format!("policy rule {}", rule.priority))));
        let of_ipsec = self.system.filters.ipsec.marks.iter();
        of_rules.chain(of_ipsec.map(|&mark| (mark, "an IPsec policy".to_owned())))
    }

    /// The operator's marks that choose a route, and would no longer match with `lfa`'s bits added.
    pub fn exemptions(&self) -> Vec<(u32, u32)> {
        let all = self.routed_marks().map(|(mark, _)| mark);
        all.filter(|(_, mask)| mask & self.numbers.mask != 0).sorted().dedup().collect()
    }

    /// Why no packet may be marked. The mark's bits and the priority must be known to be free.
    pub fn mark_clash(&self) -> Option<String> {
        let own: u32 = self.numbers.mask;
        let clash = |value: u32, place: &str| {
            format!(
                "{place} uses mark {value:#x}, which clashes with lfa's bits {own:#x}; choose others with --mark-mask"
            )
        };
        let is_read = |((value, mask), _): &((u32, u32), String)| {
            value & own != 0 || *value == 0 && mask & own != 0
        };
        let writer = self.effects.mark_writers.iter().find(|writer| writer.bits & own != 0);
        if let Some(((value, _), place)) = self.routed_marks().find(is_read) {
            Some(clash(value, &place))
        } else if let Some(MarkWriter { bits: u32::MAX, place }) = writer {
            Some(format!(
                "{place} may set any bit of a packet's mark; have it set only constants, or mask what it sets with {:#x}",
                !own
            ))
        } else if let Some(MarkWriter { bits, place }) = writer {
            Some(clash(*bits, place))
        } else if let Some(place) = &self.effects.priority_user {
            Some(format!(
                "{place} uses the packet's priority before routing, where lfa needs it; move that rule to the forward hook"
            ))
        } else if let Some(place) = &self.effects.outermost_chain {
            Some(format!(
                "{place} has so extreme a priority that it would see lfa's marks; move it two steps toward 0"
            ))
        } else if let Some(Rule { priority, .. }) = self.diversion_under_filter() {
            Some(format!(
                "policy rule {priority} routes some packets by another table, and with src_valid_mark their reverse-path check would follow lfa's mark; set src_valid_mark to 0"
            ))
        } else if let Some(place) = &self.effects.rewriter {
            Some(format!("{place} rewrites destinations without connection tracking; use DNAT"))
        } else {
            (self.exemptions().len() > MAX_EXEMPTIONS).then(|| {
                format!("more than {MAX_EXEMPTIONS} marks choose routes or IPsec policies; give them masks without {own:#x}")
            })
        }
    }

    /// A rule of the operator's that may take a marked packet to another port than the mark's, while the
    /// reverse-path filter follows marks. `lfa`'s rules know that filter's lookup only by the mark's port.
    fn diversion_under_filter(&self) -> Option<&Rule> {
        let rules = policy::rules::before_home(self.system, Family::V4);
        let mut rules = rules.take_while(|_| self.checks_marked_sources());
        rules.find(|rule| policy::rules::may_match_any(rule, self.system, self.effects))
    }

    /// Whether there is NAT, and the operator's rules have connections tracked in only one family.
    pub fn has_lopsided_nat(&self) -> bool {
        self.effects.translates.contains(&true) && self.effects.tracks.contains(&false)
    }

    /// The bridges whose packets cannot be marked. br_netfilter's need a chain of the `inet` family, and
    /// with NAT that chain would turn connection tracking on for both families.
    pub fn unmarked_bridges(&self) -> Vec<&'a Interface> {
        self.system.filtered_bridges().filter(|_| self.has_lopsided_nat()).collect()
    }

    /// Whether the reverse-path filter of some port would follow a mark.
    pub fn checks_marked_sources(&self) -> bool {
        let mut all = self.system.forwarding().map(|port| self.system.settings(port.index));
        all.any(|settings| settings.rp_filter != 0 && settings.src_valid_mark)
    }

    /// Keeps rules to the packets of the router's VRF. To a rule, an IPv6 packet comes from the
    /// VRF's device, and an IPv4 packet from its own port.
    fn confine(&self, family: Family, rules: Vec<Rule>) -> Vec<Rule> {
        let ports: Vec<&String> = match (self.vrf(), family) {
            (None, _) => return rules,
            (Some(_), Family::V4) => self.system.forwarding().map(|port| &port.name).collect(),
            (Some(vrf), Family::V6) => vec![&vrf.name],
        };
        let all = rules.iter().filter(|rule| rule.egress.is_none()).cartesian_product(ports);
        all.filter(|(rule, port)| rule.ingress.as_ref().is_none_or(|own| own == *port))
            .map(|(rule, port)| Rule { ingress: Some(port.clone()), ..rule.clone() })
            .collect()
    }

    /// In the kernel's order. The packets from excluded ports pass them all by, as do those with the mark
    /// of [`BYPASS`]. The router's own packets take no slot, whatever mark their sockets give them.
    pub fn rules(&self, family: Family, wants: &Wants<'_>) -> Vec<Rule> {
        let Ok(main) = self.main(family) else { return Vec::new() };
        let (Numbers { mask, tables, .. }, priority) = (self.numbers, self.priority(family));
        let rule = |action: Action, table: u32| Rule::new(family, priority, action, table);
        let from = |name: &str, rule: Rule| Rule { ingress: Some(name.to_owned()), ..rule };
        let marked =
            |slot: Slot, rule: Rule| Rule { mark: Some((self.numbers.mark(slot), mask)), ..rule };
        let passing = |rule: Rule| -> Vec<Rule> {
            let excluded = wants.excluded.iter().map(|name| from(name, rule.clone()));
            excluded.chain(wants.unmarked.as_ref().map(|_| marked(BYPASS, rule.clone()))).collect()
        };
        let (skip, by_prefix) =
            (rule(Action::Goto(main), tables.repairs()), rule(Action::Lookup, tables.repairs()));
        let mut all: Vec<Rule> = passing(skip.clone());
        let is_reversed: bool = family == Family::V4 && self.checks_marked_sources();
        for (&(_, exit), &slot) in wants.slots.iter().filter(|((other, _), _)| *other == family) {
            let table: u32 = tables.of_slot(slot);
            // The filter's lookup has the two ports swapped. So of a packet's two lookups, the one
            // that comes from the backup's port is not the one that the mark is for.
            if let Some(port) = self.system.interfaces.get(&exit.ifindex).filter(|_| is_reversed) {
                all.push(from(&port.name, marked(slot, rule(Action::Goto(main), table))));
            }
            all.push(marked(slot, rule(Action::Lookup, table)));
        }
        let mut own: Vec<Rule> = Vec::new();
        // Each lookup would pay for a search of the empty table, so its rules come and go.
        if wants.is_repairing {
            // From a first rule with a protocol on, IPv6 hashes flow labels in another way. That would move flows
            // between legs that work, so there all protocols get what is meant for TCP.
            let would_rehash: bool = family == Family::V6 && wants.has_multipath;
            let protocol: Option<u8> = (!would_rehash).then_some(libc::IPPROTO_TCP as u8);
            let tcp: Rule = Rule { protocol, ..skip.clone() };
            // The backup's network may filter a primary's address, or NAT may replace it.
            for (ports, rule) in [(&wants.absent.resting, &skip), (&wants.absent.awaited, &tcp)] {
                let addresses = ports.iter().flat_map(|port| &port.addresses);
                let is_used = |address: &&IpAddr| {
                    net::family(**address) == family && !net::is_link_local(**address)
                };
                own.extend(
                    addresses
                        .filter(is_used)
                        .map(|&address| Rule { source: Some(address), ..rule.clone() }),
                );
            }
            // A connection of the router's own that was opened on a backup would be reset when the primary is
            // used again. So it is opened there only if it has no other way.
            if !wants.absent.awaited.is_empty() && !wants.absent.has_failure {
                own.push(tcp.clone());
            }
            own.push(by_prefix.clone());
            // A rule cannot tell an established connection from a new one, so without marks both wait.
            // A drain lasts through restarts and reloads of the firewall, which leave packets unmarked for a moment.
            match &wants.unmarked {
                _ if wants.absent.awaited.is_empty() => {}
                Some(ports) if !wants.absent.is_draining => {
                    all.extend(ports.iter().map(|port| from(&port.name, tcp.clone())))
                }
                _ => all.push(tcp),
            }
            all.push(by_prefix);
        }
        own.push(skip);
        all.splice(..0, own.into_iter().map(|rule| from(OWN_TRAFFIC, rule)));
        if !wants.fallback_ports.is_empty() {
            // What a VRF's table lacks goes on to the main one.
            let priority: u32 = if self.vrf().is_some() { main + 1 } else { LAST };
            let last = |action: Action| Rule::new(family, priority, action, tables.fallbacks());
            all.extend(passing(last(Action::Refuse)));
            // A socket that is bound to a backup's port has no route there without `lfa`.
            let bound = |port: &&Interface| Rule {
                egress: Some(port.name.clone()),
                ..last(Action::Refuse)
            };
            all.extend(wants.fallback_ports.iter().map(bound));
            all.push(last(Action::Lookup));
        }
        self.confine(family, all)
    }
}
