//! The messages of nftables. The layout is that of `linux/netfilter/nf_tables.h`.

use netlink_packet_core::{NLA_F_NESTED, NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE};
use rustix::io::Errno;

use super::netlink::{self, Netlink, Raw, attribute};
use crate::net::Family;

/// How the names of `lfa`'s own tables begin.
pub const OWN_TABLES: &str = "lfa_repair_";

/// From `linux/netfilter.h`. It comes after the tc programs.
pub const NF_INET_INGRESS: i32 = 5;
pub const HEADER: usize = 4;
pub const NFTA_TABLE_NAME: u16 = 1;
pub const NFTA_CHAIN_TABLE: u16 = 1;
pub const NFTA_CHAIN_NAME: u16 = 3;
pub const NFTA_CHAIN_HOOK: u16 = 4;
pub const NFTA_CHAIN_TYPE: u16 = 7;
pub const NFTA_HOOK_HOOKNUM: u16 = 1;
pub const NFTA_HOOK_PRIORITY: u16 = 2;
pub const NFTA_HOOK_DEV: u16 = 3;
pub const NFTA_RULE_TABLE: u16 = 1;
pub const NFTA_RULE_CHAIN: u16 = 2;
pub const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_LIST_ELEM: u16 = 1;
pub const NFTA_EXPR_NAME: u16 = 1;
pub const NFTA_EXPR_DATA: u16 = 2;
pub const NFTA_DATA_VALUE: u16 = 1;
pub const NFTA_DATA_VERDICT: u16 = 2;
pub const NFTA_VERDICT_CODE: u16 = 1;
pub const NFTA_VERDICT_CHAIN: u16 = 2;
/// `meta` and `ct` number these two alike.
pub const NFTA_META_DREG: u16 = 1;
pub const NFTA_META_KEY: u16 = 2;
pub const NFTA_META_SREG: u16 = 3;
pub const NFTA_CMP_SREG: u16 = 1;
pub const NFTA_CMP_OP: u16 = 2;
pub const NFTA_CMP_DATA: u16 = 3;
pub const NFTA_BITWISE_SREG: u16 = 1;
pub const NFTA_BITWISE_DREG: u16 = 2;
const NFTA_BITWISE_LEN: u16 = 3;
pub const NFTA_BITWISE_MASK: u16 = 4;
pub const NFTA_BITWISE_XOR: u16 = 5;
pub const NFTA_IMMEDIATE_DREG: u16 = 1;
pub const NFTA_IMMEDIATE_DATA: u16 = 2;
const NFTA_CT_DIRECTION: u16 = 3;
const NFTA_GEN_ID: u16 = 1;

pub fn number(bytes: &[u8], kind: u16) -> Option<i32> {
    Some(i32::from_be_bytes(*attribute(bytes, kind)?.first_chunk()?))
}

/// The family of one of `NFPROTO_*`, if it has just one.
pub fn family(protocol: i32) -> Option<Family> {
    match protocol {
        libc::NFPROTO_IPV4 => Some(Family::V4),
        libc::NFPROTO_IPV6 => Some(Family::V6),
        _ => None,
    }
}

pub fn kind(message: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16
}

/// `parse` gets each object's protocol and attributes.
pub fn dump<T>(
    socket: &mut Netlink,
    message: i32,
    mut parse: impl FnMut(i32, &[u8]) -> Option<T>,
) -> netlink::Result<Vec<T>> {
    match socket.dump(kind(message), &Raw::new(&[0; HEADER]), |payload| {
        parse((*payload.first()?).into(), payload.get(HEADER..)?)
    }) {
        // The kernel has netfilter but not nftables.
        Err(error) if error.errno == Errno::INVAL => Ok(Vec::new()),
        other => other,
    }
}

/// A number that each change of the ruleset raises.
pub fn generation(socket: &mut Netlink) -> Option<i32> {
    let mut id: Option<i32> = None;
    let request: Raw = Raw::new(&[0; HEADER]);
    let outcome = socket.exchange(kind(libc::NFT_MSG_GETGEN), NLM_F_ACK, &request, |reply| {
        id = reply.payload.get(HEADER..).and_then(|rest| number(rest, NFTA_GEN_ID));
    });
    outcome.ok().and(id)
}

/// One step of a rule. All work on one register.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expression {
    LoadMeta(i32),
    StoreMeta(i32),
    LoadConntrack(i32),
    /// The same for one of the keys that have a value in each direction, with that direction.
    LoadTuple(i32, u8),
    /// Keeps the bits of a mask, and then flips others.
    Bitwise {
        keep: Vec<u8>,
        flip: Vec<u8>,
    },
    /// The rule goes on only if the register starts with these bytes.
    Equals(Vec<u8>),
    IsNotZero,
    Drop,
    Goto(&'static str),
}

impl Expression {
    /// [`Expression::Bitwise`] on a number in the host's order.
    pub fn bitwise(keep: u32, flip: u32) -> Self {
        Self::Bitwise { keep: keep.to_ne_bytes().into(), flip: flip.to_ne_bytes().into() }
    }

    fn emit(&self) -> Raw {
        let register: [u8; 4] = libc::NFT_REG_1.to_be_bytes();
        let value = |bytes: &[u8]| Raw::default().with(NFTA_DATA_VALUE, bytes).0;
        let keyed = |side: u16, key: i32| {
            Raw::default().with(side, &register).with(NFTA_META_KEY, &key.to_be_bytes())
        };
        let compare = |operator: i32, bytes: &[u8]| {
            (Raw::default().with(NFTA_CMP_SREG, &register))
                .with(NFTA_CMP_OP, &operator.to_be_bytes())
                .with(NFTA_CMP_DATA | NLA_F_NESTED, &value(bytes))
        };
        let code = |code: i32| Raw::default().with(NFTA_VERDICT_CODE, &code.to_be_bytes());
        let verdict = |verdict: Raw| {
            let data: Raw = Raw::default().with(NFTA_DATA_VERDICT | NLA_F_NESTED, &verdict.0);
            (Raw::default().with(NFTA_IMMEDIATE_DREG, &libc::NFT_REG_VERDICT.to_be_bytes()))
                .with(NFTA_IMMEDIATE_DATA | NLA_F_NESTED, &data.0)
        };
        let (name, data): (&str, Raw) = match self {
            Self::LoadMeta(key) => ("meta", keyed(NFTA_META_DREG, *key)),
            Self::StoreMeta(key) => ("meta", keyed(NFTA_META_SREG, *key)),
            Self::LoadConntrack(key) => ("ct", keyed(NFTA_META_DREG, *key)),
            Self::LoadTuple(key, direction) => {
                ("ct", keyed(NFTA_META_DREG, *key).with(NFTA_CT_DIRECTION, &[*direction]))
            }
            Self::Bitwise { keep, flip } => (
                "bitwise",
                (Raw::default().with(NFTA_BITWISE_SREG, &register))
                    .with(NFTA_BITWISE_DREG, &register)
                    .with(NFTA_BITWISE_LEN, &(keep.len() as u32).to_be_bytes())
                    .with(NFTA_BITWISE_MASK | NLA_F_NESTED, &value(keep))
                    .with(NFTA_BITWISE_XOR | NLA_F_NESTED, &value(flip)),
            ),
            Self::Equals(bytes) => ("cmp", compare(libc::NFT_CMP_EQ, bytes)),
            Self::IsNotZero => ("cmp", compare(libc::NFT_CMP_NEQ, &[0; 4])),
            Self::Drop => ("immediate", verdict(code(libc::NF_DROP))),
            Self::Goto(chain) => {
                ("immediate", verdict(code(libc::NFT_GOTO).with_text(NFTA_VERDICT_CHAIN, chain)))
            }
        };
        Raw::default().with_text(NFTA_EXPR_NAME, name).with(NFTA_EXPR_DATA | NLA_F_NESTED, &data.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Chain {
    /// That of its table.
    pub protocol: i32,
    pub name: String,
    /// The hook and the priority of a base chain.
    pub hook: Option<(i32, i32)>,
    /// The interface of an ingress hook.
    pub device: Option<String>,
    pub rules: Vec<Vec<Expression>>,
}

/// The protocols that `lfa` may have a table of.
const OWN_PROTOCOLS: [i32; 3] = [libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6];

/// Makes these the chains of the tables with one name, in one transaction. A table with none is removed.
pub fn replace_tables(socket: &mut Netlink, table: &str, chains: &[Chain]) -> netlink::Result<()> {
    let about =
        |protocol: i32, name: u16| Raw::new(&[protocol as u8, 0, 0, 0]).with_text(name, table);
    let create = |message: i32, payload: Raw| (kind(message), NLM_F_CREATE | NLM_F_APPEND, payload);
    let new_table = |protocol| create(libc::NFT_MSG_NEWTABLE, about(protocol, NFTA_TABLE_NAME));
    let new_chain = |chain: &Chain| {
        let plain: Raw =
            about(chain.protocol, NFTA_CHAIN_TABLE).with_text(NFTA_CHAIN_NAME, &chain.name);
        let based: Raw = chain.hook.into_iter().fold(plain, |plain, (hook, priority)| {
            let hook: Raw = (Raw::default().with(NFTA_HOOK_HOOKNUM, &hook.to_be_bytes()))
                .with(NFTA_HOOK_PRIORITY, &priority.to_be_bytes());
            let hook: Raw =
                chain.device.iter().fold(hook, |hook, name| hook.with_text(NFTA_HOOK_DEV, name));
            plain.with(NFTA_CHAIN_HOOK | NLA_F_NESTED, &hook.0).with_text(NFTA_CHAIN_TYPE, "filter")
        });
        create(libc::NFT_MSG_NEWCHAIN, based)
    };
    let new_rule = |chain: &Chain, rule: &[Expression]| {
        let list: Raw = (rule.iter()).fold(Raw::default(), |list, step| {
            list.with(NFTA_LIST_ELEM | NLA_F_NESTED, &step.emit().0)
        });
        let rule: Raw =
            about(chain.protocol, NFTA_RULE_TABLE).with_text(NFTA_RULE_CHAIN, &chain.name);
        create(libc::NFT_MSG_NEWRULE, rule.with(NFTA_RULE_EXPRESSIONS | NLA_F_NESTED, &list.0))
    };
    let [high, low]: [u8; 2] = (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes();
    let bracket = |message: i32| (message as u16, 0, Raw::new(&[0, 0, high, low]));
    let mut batch: Vec<(u16, u16, Raw)> = vec![bracket(libc::NFNL_MSG_BATCH_BEGIN)];
    for protocol in OWN_PROTOCOLS {
        // A table that is created first can be deleted whether or not it was there.
        batch.push(new_table(protocol));
        batch.push((kind(libc::NFT_MSG_DELTABLE), 0, about(protocol, NFTA_TABLE_NAME)));
        if chains.iter().any(|chain| chain.protocol == protocol) {
            batch.push(new_table(protocol));
        }
    }
    batch.extend(chains.iter().map(new_chain));
    for chain in chains {
        batch.extend(chain.rules.iter().map(|rule| new_rule(chain, rule)));
    }
    batch.push(bracket(libc::NFNL_MSG_BATCH_END));
    socket.send_all(batch.into_iter(), &[])
}
