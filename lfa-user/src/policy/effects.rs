//! What the operator's set-up does to packets that `lfa`'s own marks and rules must fit in with.

use std::collections::BTreeSet;

use libc::{NFT_META_MARK, NFT_META_NFPROTO, NFT_META_PRIORITY};

use super::{
    firewall::has_family,
    hooks::{Owner, owner},
};
use crate::{
    kernel::{
        filters::nftables::{
            Base, Chain, Expression, Extension, Register, Table, Translation, Verdict,
        },
        netlink::read_u32,
        nftables::{self, NF_INET_INGRESS},
        system::System,
    },
    net::Family,
};

/// The nftables statements, iptables targets and tc actions that are known to leave a packet's mark,
/// its priority and its destination alone. Legacy iptables gives a plain verdict no name.
const HARMLESS: [&str; 39] = [
    "",
    "AUDIT",
    "CHECKSUM",
    "CLASSIFY",
    "CONNSECMARK",
    "CT",
    "DSCP",
    "ECN",
    "ERROR",
    "HL",
    "LOG",
    "NFLOG",
    "NOTRACK",
    "REJECT",
    "SECMARK",
    "TCPMSS",
    "TOS",
    "TRACE",
    "TTL",
    "connlimit",
    "counter",
    "dup",
    "dynset",
    "exthdr",
    "fwd",
    "gact",
    "last",
    "limit",
    "log",
    "mirred",
    "notrack",
    "numgen",
    "objref",
    "payload",
    "police",
    "quota",
    "reject",
    "socket",
    "xfrm",
];
/// Where the IPv4 header has its destination. IPv6 has its own later.
const DESTINATION: i32 = 16;

/// Something that may set bits of a packet's mark before the packet is routed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MarkWriter {
    /// All ones if its value is not known.
    pub bits: u32,
    pub place: String,
}

/// The arrays have an entry for each family.
#[derive(Default)]
pub struct Effects {
    pub mark_writers: Vec<MarkWriter>,
    /// What reads or sets a packet's priority before the packet is routed.
    pub priority_user: Option<String>,
    /// A base chain whose priority may put it between `lfa`'s chain that marks and the one that unmarks.
    pub outermost_chain: Option<String>,
    /// What rewrites destinations without connection tracking.
    pub rewriter: Option<String>,
    /// The firewall has a reverse-path filter.
    pub checks_sources: [bool; 2],
    /// Some rule of the operator's turns connection tracking on.
    pub tracks: [bool; 2],
    /// Some rule has NAT of any kind, and some rule has source NAT.
    pub translates: [bool; 2],
    pub translates_sources: [bool; 2],
    /// Some rule has source NAT other than masquerading.
    pub fixes_sources: [bool; 2],
    /// There is a NAT chain, with rules or without.
    has_nat_chain: [bool; 2],
}

/// Where a rule is.
#[derive(Clone)]
struct Site {
    place: String,
    families: [bool; 2],
    /// A packet may pass it before it is routed. A tunnel's payload has passed the input hook.
    is_early: bool,
}

impl Site {
    fn narrowed(&self, only: Option<Family>) -> Self {
        let families: [bool; 2] =
            only.map_or(self.families, |only| Family::BOTH.map(|family| family == only));
        Self { families, ..self.clone() }
    }
}

impl Effects {
    pub fn of(system: &System) -> Self {
        let mut effects: Self = Self::default();
        let filters = &system.filters;
        for table in filters.nftables.tables.iter() {
            let early: BTreeSet<&str> = early_chains(table);
            for (name, chain) in &table.chains {
                let site: Site = Site {
                    place: format!("chain `{name}` of nftables table `{}`", table.name),
                    families: Family::BOTH.map(|family| has_family(table, family)),
                    is_early: early.contains(name.as_str()),
                };
                if chain.base.as_ref().is_some_and(|base| is_outermost(table, base)) {
                    effects.outermost_chain = Some(site.place.clone());
                }
                if chain.base.as_ref().is_some_and(|base| base.is_nat) {
                    include(&mut effects.has_nat_chain, &site);
                }
                chain.rules.iter().for_each(|rule| effects.add_rule(rule, &site));
            }
        }
        let early = |place: String, families| Site { place, families, is_early: true };
        for table in &filters.legacy {
            let families: [bool; 2] = Family::BOTH.map(|family| family == table.family);
            let site: Site = early(format!("legacy iptables table `{}`", table.name), families);
            if table.name == "nat" {
                include(&mut effects.has_nat_chain, &site);
            }
            match &table.extensions {
                Some(all) => {
                    all.iter().for_each(|extension| effects.add_extension(extension, &site))
                }
                None => effects.add_mark(u32::MAX, &site),
            }
        }
        let acts = |action: &String| !HARMLESS.contains(&action.as_str());
        let filtered = filters.qdiscs.iter().filter(|qdisc| {
            matches!(qdisc.kind.as_str(), "ingress" | "clsact") && qdisc.actions.iter().any(acts)
        });
        let programmed = filters.tcx.foreign.iter().filter(|hook| !hook.is_egress);
        let ports = filtered.map(|qdisc| qdisc.ifindex).chain(programmed.map(|hook| hook.ifindex));
        let ports = ports.filter_map(|ifindex| system.interfaces.get(&ifindex));
        let hooks = filters.hooks.iter().filter(|hook| {
            hook.number == libc::NF_INET_PRE_ROUTING && owner(hook) == Owner::Unknown
        });
        let places = (ports.map(|port| format!("a tc filter or program on {}", port.name))).chain(
            hooks.map(|hook| format!("the kernel's function {} in prerouting", hook.function)),
        );
        places.for_each(|place| effects.add_mark(u32::MAX, &early(place, [true; 2])));
        effects
    }

    /// Open connections stay translated after their rule has gone, for as long as they are tracked and
    /// a NAT chain is left. So the NAT of an earlier rule set counts until then.
    pub fn keep_translations(&mut self, earlier: &Self) {
        for family in Family::BOTH.map(|family| family as usize) {
            if self.tracks[family] && self.has_nat_chain[family] {
                self.translates[family] |= earlier.translates[family];
                self.translates_sources[family] |= earlier.translates_sources[family];
                self.fixes_sources[family] |= earlier.fixes_sources[family];
            }
        }
    }

    /// The bits that a packet's mark may have when the packet is routed.
    pub fn mark_bits(&self) -> u32 {
        self.mark_writers.iter().fold(0, |bits, writer| bits | writer.bits)
    }

    fn add_mark(&mut self, bits: u32, site: &Site) {
        let writer: MarkWriter = MarkWriter { bits, place: site.place.clone() };
        if site.is_early && bits != 0 && self.mark_writers.last() != Some(&writer) {
            self.mark_writers.push(writer);
        }
    }

    fn add_tracking(&mut self, site: &Site) {
        include(&mut self.tracks, site);
    }

    fn add_nat(&mut self, translation: Translation, site: &Site) {
        self.add_tracking(site);
        include(&mut self.translates, site);
        if translation != Translation::Destination {
            include(&mut self.translates_sources, site);
        }
        if translation == Translation::Source {
            include(&mut self.fixes_sources, site);
        }
    }

    fn add_rule(&mut self, steps: &[Expression], site: &Site) {
        // The register that was written last, and the bits that it may have besides the mark's own.
        let mut latest: Option<(Register, u32)> = None;
        for step in steps {
            let read = |wanted: &Register| {
                latest.filter(|(register, _)| register == wanted).map_or(u32::MAX, |(_, bits)| bits)
            };
            let word = |bytes: &[u8]| read_u32(bytes).unwrap_or(u32::MAX);
            let mut written: Option<(Register, u32)> = None;
            match step {
                Expression::Constant(register, value) => written = Some((*register, word(value))),
                Expression::LoadMeta(register, NFT_META_MARK) => written = Some((*register, 0)),
                Expression::Bitwise { from, to, keep, flip } => {
                    written = Some((*to, read(from) & word(keep) | word(flip)))
                }
                Expression::StoreMeta(register, NFT_META_MARK) => {
                    self.add_mark(read(register), site)
                }
                Expression::LoadMeta(_, NFT_META_PRIORITY)
                | Expression::StoreMeta(_, NFT_META_PRIORITY)
                    if site.is_early =>
                {
                    self.priority_user = Some(site.place.clone())
                }
                Expression::WriteHeader { offset, length }
                    if site.is_early && offset + length > DESTINATION =>
                {
                    self.rewriter = Some(site.place.clone())
                }
                Expression::Fib { is_of_source: true, is_type: false, .. } => {
                    include(&mut self.checks_sources, &site.narrowed(only_family(steps)))
                }
                Expression::Conntrack { writes } => {
                    self.add_tracking(site);
                    written = latest.filter(|_| *writes);
                }
                // In an `inet` table too, it turns connection tracking on only for its addresses' family.
                Expression::Nat(translation, only) => {
                    self.add_nat(*translation, &site.narrowed(*only))
                }
                Expression::Extension(extension) => self.add_extension(extension, site),
                Expression::Other(name) if !HARMLESS.contains(&name.as_str()) => {
                    self.add_mark(u32::MAX, site)
                }
                _ => {}
            }
            latest = written;
        }
    }

    /// The layouts are those of `linux/netfilter/xt_mark.h` and `xt_connmark.h`.
    fn add_extension(&mut self, Extension { name, revision, data }: &Extension, site: &Site) {
        const RESTORE: u8 = 2;
        let word = |at: usize| data.get(at..).and_then(read_u32).unwrap_or(u32::MAX);
        match name.as_str() {
            "SNAT" | "NETMAP" => self.add_nat(Translation::Source, site),
            "MASQUERADE" => self.add_nat(Translation::Masquerade, site),
            "DNAT" | "REDIRECT" => self.add_nat(Translation::Destination, site),
            "DNPT" => self.rewriter = Some(site.place.clone()),
            "rpfilter" => include(&mut self.checks_sources, site),
            "MARK" if *revision == 2 => self.add_mark(word(0), site),
            "CONNMARK" => {
                self.add_tracking(site);
                match (revision, data.get(12..15)) {
                    (1, Some(&[mode, ..])) | (2, Some(&[_, _, mode])) if mode != RESTORE => {}
                    (1, _) | (2, Some(&[_, 0, _])) => self.add_mark(word(4), site),
                    _ => self.add_mark(u32::MAX, site),
                }
            }
            "state" | "helper" | "CT" => self.add_tracking(site),
            _ if name.starts_with("conn") => self.add_tracking(site),
            // The match `socket` can give the packet its socket's mark. No other match, whose names
            // are in lower case, changes a packet.
            "socket" => self.add_mark(u32::MAX, site),
            _ if HARMLESS.contains(&name.as_str()) || name.starts_with(char::is_lowercase) => {}
            _ => self.add_mark(u32::MAX, site),
        }
    }
}

/// The family that a rule begins by asking for, as in `meta nfproto ipv6`.
fn only_family(steps: &[Expression]) -> Option<Family> {
    let [
        Expression::LoadMeta(_, NFT_META_NFPROTO),
        Expression::Compare { value, is_inverted: false, .. },
        ..,
    ] = steps
    else {
        return None;
    };
    nftables::family((*value.first()?).into())
}

fn is_outermost(table: &Table, base: &Base) -> bool {
    [libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6].contains(&table.protocol)
        && match base.hook {
            libc::NF_INET_PRE_ROUTING => base.priority == i32::MAX,
            libc::NF_INET_FORWARD | libc::NF_INET_LOCAL_IN => base.priority <= i32::MIN + 1,
            _ => false,
        }
}

fn include(families: &mut [bool; 2], site: &Site) {
    for (has, is_there) in families.iter_mut().zip(site.families) {
        *has |= is_there;
    }
}

/// The chains that a packet may pass before it is routed.
fn early_chains(table: &Table) -> BTreeSet<&str> {
    let is_early = |chain: &Chain| {
        // A bridge's and a device's first hooks have the number of prerouting.
        chain.base.as_ref().is_some_and(|base| match base.hook {
            libc::NF_INET_LOCAL_IN => table.protocol != libc::NFPROTO_NETDEV,
            hook => [libc::NF_INET_PRE_ROUTING, NF_INET_INGRESS].contains(&hook),
        })
    };
    let names = |wanted: &dyn Fn(&Chain) -> bool| -> Vec<&str> {
        table.chains.iter().filter(|(_, chain)| wanted(chain)).map(|(name, _)| &**name).collect()
    };
    let (mut found, mut pending): (BTreeSet<&str>, Vec<&str>) = (BTreeSet::new(), names(&is_early));
    let mut has_map: bool = false;
    while let Some(name) = pending.pop() {
        let chain: Option<&Chain> = table.chains.get(name).filter(|_| found.insert(name));
        for step in chain.iter().flat_map(|chain| chain.rules.iter().flatten()) {
            match step {
                Expression::Verdict(Verdict::Jump(next) | Verdict::Goto(next)) => {
                    pending.push(next)
                }
                // A verdict map may lead to any chain that has no hook.
                Expression::Map { is_verdict: true } if !has_map => {
                    has_map = true;
                    pending.extend(names(&|chain| chain.base.is_none()));
                }
                _ => {}
            }
        }
    }
    found
}
