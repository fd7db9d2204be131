//! The policy rules and nftables chains that lead packets to the repairs, and what of the
//! operator's stands in their way. Pure.

use std::collections::BTreeMap;

use itertools::Itertools;
use lfa_common::kernel_path::{BYPASS, OWN_PRIORITY, request};
use libc::{NFT_CT_DIRECTION, NFT_CT_STATUS, NFT_META_MARK, NFT_META_PRIORITY};

use super::numbers::{Numbers, Slot};
use crate::{
    kernel::{
        interfaces::Vrf,
        nftables::{
            Chain,
            Expression::{
                self, Bitwise, Equals, Goto, IsNotZero, LoadConntrack, LoadMeta, StoreMeta,
            },
        },
        obstacles::{self, Kind, MarkUse},
        rules::{self, Action, Rule},
        side_tables::Exit,
        system::System,
    },
    net::Family,
};

/// After every rule of the operator's.
const LAST: u32 = u32::MAX - 1;
/// Each costs a repaired packet one more rule.
const MAX_EXEMPTIONS: usize = 64;
/// From `linux/netfilter/nf_conntrack_common.h`: the status bit of a connection whose packets in a
/// direction get another destination.
const TRANSLATED: [(u32, u8); 2] = [(1 << 5, 0), (1 << 4, 1)];
/// From `linux/netfilter.h`. It comes after the tc programs.
const NF_INET_INGRESS: i32 = 5;

pub type Slots = BTreeMap<(Family, Exit), Slot>;

#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub numbers: Numbers,
    pub system: &'a System,
}

impl Policy<'_> {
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

    /// The priority of the rule for the router's table, or why `lfa` may add no rule of its own.
    fn main(&self, family: Family) -> Result<u32, String> {
        let home: String = Vrf::table_name(self.vrf());
        let Numbers { priority, tables, .. } = self.numbers;
        if let Some(Rule { priority, table, .. }) =
            self.foreign_rules().find(|rule| tables.all().contains(&rule.table))
        {
            return Err(format!(
                "policy rule {priority} uses table {table}, which is one of lfa's; choose others with --route-tables"
            ));
        }
        match rules::home_priority(&self.system.rules, family, self.vrf()) {
            Some(main) if main > priority => Ok(main),
            Some(main) => Err(format!(
                "policy rule {main} looks up {home} for {family} before lfa's rules; choose a lower --rule-priority"
            )),
            None => Err(format!("no policy rule sends all {family} to {home}; add one")),
        }
    }

    /// Why some forwarded packets would not reach `lfa`'s rules.
    fn shortcut(&self, family: Family) -> Option<String> {
        let skips = |rule: &&Rule| {
            let is_past =
                matches!(rule.action, Action::Goto(target) if target > self.numbers.priority);
            rule.family == family
                && rule.priority <= self.numbers.priority
                && (is_past || rule.leads_home(self.vrf()))
                && obstacles::may_match(rule, &self.system.interfaces, self.vrf())
        };
        let Rule { priority, .. } =
            self.foreign_rules().filter(|rule| !rule.is_lfas).find(skips)?;
        Some(format!(
            "policy rule {priority} takes some {family} to {} before lfa's rules; choose a lower --rule-priority",
            Vrf::table_name(self.vrf())
        ))
    }

    /// Why some of a family's forwarded packets would not be repaired.
    pub fn hindrance(&self, family: Family) -> Option<String> {
        self.main(family).err().or_else(|| self.shortcut(family))
    }

    fn marks(&self) -> impl Iterator<Item = MarkUse> {
        let of_rule = |rule: &Rule| {
            let (value, mask): (u32, u32) = rule.mark?;
            Some(MarkUse {
                value,
                mask: Some(mask),
                place: format!("policy rule {}", rule.priority),
            })
        };
        self.foreign_rules().filter_map(of_rule).chain(self.system.obstacles.meddling.marks.clone())
    }

    /// The operator's marks that choose a route, and would no longer match with `lfa`'s bits added.
    fn exemptions(&self) -> Vec<(u32, u32)> {
        let matches = self.marks().filter_map(|used| Some((used.value, used.mask?)));
        matches.filter(|(_, mask)| mask & self.numbers.mask != 0).sorted().dedup().collect()
    }

    /// Why no packet may be marked.
    pub fn mark_clash(&self) -> Option<String> {
        let own: u32 = self.numbers.mask;
        let clashes = |&MarkUse { value, mask, .. }: &MarkUse| {
            value & own != 0 || value == 0 && mask.unwrap_or(0) & own != 0
        };
        if let Some(MarkUse { value, place, .. }) = self.marks().find(clashes) {
            Some(format!(
                "{place} uses mark {value:#x}, which clashes with lfa's bits {own:#x}; choose others with --mark-mask"
            ))
        } else if let Some(place) = &self.system.obstacles.meddling.rewriter {
            Some(format!("{place} rewrites destinations without connection tracking; use DNAT"))
        } else {
            (self.exemptions().len() > MAX_EXEMPTIONS).then(|| {
                format!("more than {MAX_EXEMPTIONS} marks choose routes or IPsec policies; give them masks without {own:#x}")
            })
        }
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
        let all = rules.iter().cartesian_product(ports);
        all.filter(|(rule, port)| rule.ingress.as_ref().is_none_or(|own| own == *port))
            .map(|(rule, port)| Rule { ingress: Some(port.clone()), ..rule.clone() })
            .collect()
    }

    /// In the kernel's order. The packets from `excluded` ports pass them all by, as do
    /// those that an alternate has handed back.
    pub fn rules(
        &self,
        family: Family,
        slots: &Slots,
        excluded: &[String],
        is_repairing: bool,
    ) -> Vec<Rule> {
        let Ok(main) = self.main(family) else { return Vec::new() };
        let Numbers { mask, priority, tables } = self.numbers;
        let rule =
            |priority: u32, action: Action, table: u32| Rule::new(family, priority, action, table);
        let from = |name: &String, rule: Rule| Rule { ingress: Some(name.clone()), ..rule };
        let around = |priority: u32, action: Action, table: u32| {
            let skips = excluded.iter().map(move |name| from(name, rule(priority, action, table)));
            let bypass = slots.first_key_value().map(|_| Rule {
                mark: Some((self.numbers.mark(BYPASS), mask)),
                ..rule(priority, action, table)
            });
            skips.chain(bypass).chain([rule(priority, Action::Lookup, table)])
        };
        let mut all: Vec<Rule> = around(priority, Action::Goto(main), tables.repairs()).collect();
        // Each lookup would pay for a search of the empty table. As the last of its priority, that
        // rule comes and goes alone.
        let by_prefix: Option<Rule> = all.pop().filter(|_| is_repairing);
        let is_reversed: bool = family == Family::V4 && self.checks_marked_sources();
        for (&(_, exit), &slot) in slots.iter().filter(|((other, _), _)| *other == family) {
            let marked = |action: Action| Rule {
                mark: Some((self.numbers.mark(slot), mask)),
                ..rule(priority, action, tables.of_slot(slot))
            };
            // The filter's lookup has the two ports swapped. So of a packet's two lookups, the one
            // that comes from the backup's port is not the one that the mark is for.
            let port = self.system.interfaces.get(&exit.ifindex).filter(|_| is_reversed);
            all.extend(port.map(|port| from(&port.name, marked(Action::Goto(main)))));
            all.push(marked(Action::Lookup));
        }
        all.extend(by_prefix);
        // What a VRF's table lacks goes on to the main one.
        let last: u32 = if self.vrf().is_some() { main + 1 } else { LAST };
        all.extend(around(last, Action::Refuse, tables.fallbacks()));
        self.confine(family, all)
    }

    /// A packet has its mark only from the end of prerouting to the start of the next hook, so no
    /// chain of the operator's sees it or undoes it.
    pub fn chains(&self, slots: &Slots) -> Vec<Chain> {
        let (mask, class): (u32, u16) = (self.numbers.mask, self.numbers.tables.class());
        let masked = |key: i32, keep: u32| [LoadMeta(key), Bitwise { keep, flip: 0 }];
        let has = |key: i32, keep: u32, value: u32| {
            [&masked(key, keep)[..], &[Equals(value.to_ne_bytes().into())]].concat()
        };
        let set = |key: i32, keep: u32, flip: u32| {
            vec![LoadMeta(key), Bitwise { keep, flip }, StoreMeta(key)]
        };
        let then = |condition: Vec<Expression>, chain: &'static str| {
            [condition, vec![Goto(chain)]].concat()
        };
        // To ask for a connection would turn tracking on.
        let tracks: bool =
            self.system.obstacles.iter().any(|obstacle| obstacle.kind >= Kind::Stateful);
        let translated = TRANSLATED.into_iter().filter(|_| tracks).map(|(keep, direction)| {
            let status = [LoadConntrack(NFT_CT_STATUS), Bitwise { keep, flip: 0 }, IsNotZero];
            [&status[..], &[LoadConntrack(NFT_CT_DIRECTION), Equals(vec![direction])]].concat()
        });
        let routed = self
            .exemptions()
            .into_iter()
            .map(|(value, mask)| has(NFT_META_MARK, mask, value & mask));
        let mark = |&slot: &Slot| {
            let asks = has(NFT_META_PRIORITY, !OWN_PRIORITY, request(class, slot));
            let own: u32 = self.numbers.mark(slot);
            [asks, has(NFT_META_MARK, mask, 0), set(NFT_META_MARK, !own, own)].concat()
        };
        let unmark = |&slot: &Slot| {
            [has(NFT_META_MARK, mask, self.numbers.mark(slot)), set(NFT_META_MARK, !mask, 0)]
                .concat()
        };
        let all = || slots.values().chain([&BYPASS]);
        let exempt = translated.chain(routed).map(|condition| then(condition, "restore"));
        let is_marked =
            || then([&masked(NFT_META_MARK, mask)[..], &[IsNotZero]].concat(), "unmark");
        let asks = then(has(NFT_META_PRIORITY, !0xffff, request(class, 0)), "repair");
        let chain =
            |name: &str, hook, rules| Chain { name: name.to_owned(), hook, device: None, rules };
        // br_netfilter runs prerouting before the tc program has asked, and not again. A packet
        // that has no connection yet has not been through it.
        let tracked = tracks.then_some(LoadConntrack(NFT_CT_STATUS));
        let early: Vec<Expression> = tracked.into_iter().chain(asks.clone()).collect();
        let bridged = self.system.filtered_bridges().map(|port| Chain {
            device: Some(port.name.clone()),
            ..chain(
                &format!("bridge{}", port.index),
                Some((NF_INET_INGRESS, i32::MAX)),
                vec![early.clone()],
            )
        });
        let common: [Chain; 6] = [
            chain("restore", None, vec![set(NFT_META_PRIORITY, OWN_PRIORITY, 0)]),
            chain(
                "repair",
                None,
                exempt.chain(all().map(mark)).chain([vec![Goto("restore")]]).collect(),
            ),
            chain("unmark", None, all().map(unmark).collect()),
            chain("prerouting", Some((libc::NF_INET_PRE_ROUTING, i32::MAX)), vec![asks]),
            chain("forward", Some((libc::NF_INET_FORWARD, i32::MIN + 1)), vec![is_marked()]),
            chain("input", Some((libc::NF_INET_LOCAL_IN, i32::MIN + 1)), vec![is_marked()]),
        ];
        common.into_iter().chain(bridged).collect()
    }
}
