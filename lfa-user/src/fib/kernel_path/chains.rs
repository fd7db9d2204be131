//! The nftables chains that turn the tc program's requests into marks. Pure.
//!
//! A packet has its mark only from the end of prerouting to the start of the next hook, so no chain of the
//! operator's sees it or undoes it. Each commit has XDP hand over its packets until the controller has
//! read the firewall again. So without NAT, the chains do not depend on which slots are in use.

use std::hash::{DefaultHasher, Hash, Hasher};

use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::kernel_path::{
    BYPASS, CLASS_BITS, CONNECTION_BITS, Connections, OWN_PRIORITY, SLOT_BITS, request,
};
use libc::{
    NFPROTO_INET, NFPROTO_IPV4, NFPROTO_IPV6, NFT_CT_DIRECTION, NFT_CT_DST_IP, NFT_CT_DST_IP6,
    NFT_CT_STATUS, NFT_META_IIF, NFT_META_L4PROTO, NFT_META_MARK, NFT_META_PRIORITY,
};

use super::{
    numbers::Slot,
    steering::{Fit, Slots},
};
use crate::{
    kernel::{
        interfaces::Interface,
        nftables::{
            Chain,
            Expression::{
                self, Bitwise, Equals, Goto, IsNotZero, LoadConntrack, LoadMeta, LoadTuple,
                StoreMeta,
            },
            NF_INET_INGRESS,
        },
    },
    net::{self, Family},
};

/// The status bits of a connection, from `linux/netfilter/nf_conntrack_common.h`.
const SEEN_REPLY: u32 = 1 << 1;
const SOURCE_NAT: u32 = 1 << 4;
const DESTINATION_NAT: u32 = 1 << 5;
const ORIGINAL: u8 = 0;
const REPLY: u8 = 1;
const LOOPBACK: u32 = 1;

type Steps = Vec<Expression>;

fn has(load: Expression, keep: u32, value: u32) -> Steps {
    vec![load, Expression::bitwise(keep, 0), Equals(value.to_ne_bytes().into())]
}

fn set(key: i32, keep: u32, flip: u32) -> Steps {
    vec![LoadMeta(key), Expression::bitwise(keep, flip), StoreMeta(key)]
}

fn then(condition: Steps, chain: &'static str) -> Steps {
    [condition, vec![Goto(chain)]].concat()
}

/// Whether the packet goes in a direction of a connection that has all these status bits.
fn is_of_connection(status: u32, direction: u8) -> Steps {
    let direction: Steps = vec![LoadConntrack(NFT_CT_DIRECTION), Equals(vec![direction])];
    [has(LoadConntrack(NFT_CT_STATUS), status, status), direction].concat()
}

/// Whether the connection's address on the outside is in a subnet. That is the destination of the packets
/// that come in, which go in the direction `inbound`.
fn is_tied_to(subnet: &IpNet, inbound: u8) -> Steps {
    let key: i32 = if subnet.addr().is_ipv4() { NFT_CT_DST_IP } else { NFT_CT_DST_IP6 };
    let keep: Vec<u8> = net::octets(subnet.netmask());
    let flip: Vec<u8> = vec![0; keep.len()];
    vec![LoadTuple(key, inbound), Bitwise { keep, flip }, Equals(net::octets(subnet.network()))]
}

fn asks_for(slot: Slot) -> Steps {
    has(LoadMeta(NFT_META_PRIORITY), SLOT_BITS, request(0, slot, Connections::All))
}

fn asks_by(connections: Connections) -> Steps {
    has(LoadMeta(NFT_META_PRIORITY), CONNECTION_BITS, connections as u32)
}

pub struct Chains<'a> {
    pub fit: Fit<'a>,
    pub slots: &'a Slots,
    /// The chains serve every slot up to this one.
    pub last_slot: Slot,
    /// The ports that have gateways.
    pub uplinks: Vec<&'a Interface>,
}

impl Chains<'_> {
    /// A chain that asks for a connection turns tracking on for its table's families. So where the
    /// operator tracks only one, each family gets a table.
    pub fn all(&self) -> Vec<Chain> {
        let mut all: Vec<Chain> = if self.fit.has_lopsided_nat() {
            [self.table(NFPROTO_IPV4, &[Family::V4]), self.table(NFPROTO_IPV6, &[Family::V6])]
                .concat()
        } else {
            [self.table(NFPROTO_INET, &Family::BOTH), self.bridges()].concat()
        };
        // By the name of this empty chain, a successor knows that it need not write the others again.
        let mut digest: DefaultHasher = DefaultHasher::new();
        all.hash(&mut digest);
        let name: String = format!("version_{:016x}", digest.finish());
        all.push(Chain {
            name,
            protocol: all[0].protocol,
            hook: None,
            device: None,
            rules: Vec::new(),
        });
        all
    }

    fn is_requested(&self) -> Steps {
        let class: u32 = request(self.fit.numbers.tables.class(), 0, Connections::All);
        then(has(LoadMeta(NFT_META_PRIORITY), CLASS_BITS, class), "repair")
    }

    /// br_netfilter runs prerouting before the tc program has asked, and not again. A packet that has no
    /// connection yet has not been through it.
    fn bridges(&self) -> Vec<Chain> {
        let mut rule: Steps = self.is_requested();
        if self.fit.effects.tracks == [true; 2] {
            rule.insert(0, LoadConntrack(NFT_CT_STATUS));
        }
        let chain = |port: &Interface| Chain {
            name: format!("bridge{}", port.index),
            protocol: NFPROTO_INET,
            hook: Some((NF_INET_INGRESS, i32::MAX)),
            device: Some(port.name.clone()),
            rules: vec![rule.clone()],
        };
        self.fit.system.filtered_bridges().map(chain).collect()
    }

    fn table(&self, protocol: i32, families: &[Family]) -> Vec<Chain> {
        let (numbers, effects) = (self.fit.numbers, self.fit.effects);
        let mask: u32 = numbers.mask;
        let having = |effect: [bool; 2]| -> Vec<Family> {
            families.iter().copied().filter(|&family| effect[family as usize]).collect()
        };
        let (translated, masqueraded): (Vec<Family>, Vec<Family>) =
            (having(effects.translates), having(effects.translates_sources));

        // The tc program has looked up the destination that the packet came with.
        let mut repair: Vec<Steps> = Vec::new();
        if !translated.is_empty() {
            repair.push(then(is_of_connection(DESTINATION_NAT, ORIGINAL), "restore"));
            repair.push(then(is_of_connection(SOURCE_NAT, REPLY), "restore"));
        }
        for (value, mask) in self.fit.exemptions() {
            repair.push(then(has(LoadMeta(NFT_META_MARK), mask, value & mask), "restore"));
        }
        repair.push(then(asks_by(Connections::All), "marking"));
        if !translated.is_empty() {
            repair.push(then(is_of_connection(DESTINATION_NAT, REPLY), "served"));
        }
        if !having(effects.fixes_sources).is_empty() {
            repair.push(then(is_of_connection(SOURCE_NAT, ORIGINAL), "tied"));
        } else if !masqueraded.is_empty() {
            // Any other masqueraded flow gets the new port's address, and goes on.
            let is_tcp: Steps =
                vec![LoadMeta(NFT_META_L4PROTO), Equals(vec![libc::IPPROTO_TCP as u8])];
            repair.push(then(
                [is_tcp, is_of_connection(SOURCE_NAT | SEEN_REPLY, ORIGINAL)].concat(),
                "tied",
            ));
        }
        repair.extend([then(asks_by(Connections::ItsOwnAndNew), "marking"), vec![Goto("restore")]]);

        let slots = || BYPASS..=self.last_slot;
        let mark = |slot: Slot| {
            let own: u32 = numbers.mark(slot);
            [asks_for(slot), has(LoadMeta(NFT_META_MARK), mask, 0), set(NFT_META_MARK, !own, own)]
                .concat()
        };
        let unmark = |slot: Slot| {
            [has(LoadMeta(NFT_META_MARK), mask, numbers.mark(slot)), set(NFT_META_MARK, !mask, 0)]
                .concat()
        };
        let is_marked: Steps =
            then(vec![LoadMeta(NFT_META_MARK), Expression::bitwise(mask, 0), IsNotZero], "unmark");
        // What the router sends to itself has its socket's mark.
        let is_looped: Steps = vec![LoadMeta(NFT_META_IIF), Equals(LOOPBACK.to_ne_bytes().into())];
        let chain = |name: &str, hook, rules| Chain {
            name: name.to_owned(),
            protocol,
            hook,
            device: None,
            rules,
        };
        vec![
            chain("restore", None, vec![set(NFT_META_PRIORITY, OWN_PRIORITY, 0)]),
            chain("marking", None, slots().map(mark).chain([vec![Goto("restore")]]).collect()),
            chain("tied", None, self.tied(&masqueraded, REPLY)),
            chain("served", None, self.tied(&translated, ORIGINAL)),
            chain("repair", None, repair),
            chain("unmark", None, slots().map(unmark).collect()),
            chain("done", None, Vec::new()),
            chain(
                "prerouting",
                Some((libc::NF_INET_PRE_ROUTING, i32::MAX)),
                vec![self.is_requested()],
            ),
            chain("forward", Some((libc::NF_INET_FORWARD, i32::MIN + 1)), vec![is_marked.clone()]),
            chain(
                "input",
                Some((libc::NF_INET_LOCAL_IN, i32::MIN + 1)),
                vec![then(is_looped, "done"), is_marked],
            ),
        ]
    }

    /// For the outgoing packets of a connection that NAT ties to an address, in these families. Its incoming
    /// packets go in the direction `inbound`. See [`Connections`].
    fn tied(&self, families: &[Family], inbound: u8) -> Vec<Steps> {
        let mut rules: Vec<Steps> = Vec::new();
        for (&(family, exit), &slot) in
            self.slots.iter().filter(|((family, _), _)| families.contains(family))
        {
            for subnet in self
                .fit
                .system
                .interfaces
                .get(&exit.ifindex)
                .map_or(Vec::new(), |port| self.sources(port, family))
            {
                rules
                    .push(then([asks_for(slot), is_tied_to(&subnet, inbound)].concat(), "marking"));
            }
        }
        rules.push(then(asks_by(Connections::ItsOwn), "restore"));
        let bypass: Steps =
            set(NFT_META_PRIORITY, !SLOT_BITS, request(0, BYPASS, Connections::All));
        for (port, &family) in self.uplinks.iter().cartesian_product(families) {
            for subnet in self.sources(port, family) {
                rules
                    .push(then([is_tied_to(&subnet, inbound), bypass.clone()].concat(), "marking"));
            }
        }
        rules.push(vec![Goto("marking")]);
        rules
    }

    /// The translated sources that belong to a port: its subnets, or just its address in a subnet that
    /// another port has too.
    fn sources(&self, port: &Interface, family: Family) -> Vec<IpNet> {
        let is_shared = |subnet: &IpNet| {
            let others = self.uplinks.iter().filter(|other| other.index != port.index);
            others.flat_map(|other| &other.addresses).any(|address| subnet.contains(address))
        };
        let all = port.addresses.iter().zip(&port.subnets);
        all.filter(|(address, _)| {
            net::family(**address) == family && !net::is_link_local(**address)
        })
        .map(|(&address, subnet)| if is_shared(subnet) { address.into() } else { *subnet })
        .unique()
        .collect()
    }
}
