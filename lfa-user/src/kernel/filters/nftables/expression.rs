//! The steps of an nftables rule, as plain data.

use libc::{
    NF_ACCEPT, NF_DROP, NFT_CMP_EQ, NFT_CMP_NEQ, NFT_CONTINUE, NFT_GOTO, NFT_JUMP, NFT_RETURN,
};

use crate::kernel::{
    netlink::{attribute, attributes, read_text},
    nftables::{
        NFTA_BITWISE_DREG, NFTA_BITWISE_MASK, NFTA_BITWISE_SREG, NFTA_BITWISE_XOR, NFTA_CMP_DATA,
        NFTA_CMP_OP, NFTA_CMP_SREG, NFTA_DATA_VALUE, NFTA_DATA_VERDICT, NFTA_EXPR_DATA,
        NFTA_EXPR_NAME, NFTA_IMMEDIATE_DATA, NFTA_IMMEDIATE_DREG, NFTA_META_DREG, NFTA_META_KEY,
        NFTA_META_SREG, NFTA_VERDICT_CHAIN, NFTA_VERDICT_CODE, family, number,
    },
};
use crate::net::Family;

const NFTA_CT_SREG: u16 = 4;
const NFTA_LOOKUP_SET: u16 = 1;
const NFTA_LOOKUP_SREG: u16 = 2;
const NFTA_LOOKUP_DREG: u16 = 3;
const NFTA_LOOKUP_FLAGS: u16 = 5;
const NFTA_PAYLOAD_BASE: u16 = 2;
const NFTA_PAYLOAD_OFFSET: u16 = 3;
const NFTA_PAYLOAD_LEN: u16 = 4;
const NFTA_PAYLOAD_SREG: u16 = 5;
const NFTA_EXTHDR_DREG: u16 = 1;
const NFTA_FIB_DREG: u16 = 1;
const NFTA_FIB_RESULT: u16 = 2;
const NFTA_FIB_FLAGS: u16 = 3;
const NFT_FIB_RESULT_ADDRTYPE: i32 = 3;
const NFTA_FIB_F_SADDR: i32 = 1;
const NFTA_NAT_TYPE: u16 = 1;
const NFTA_NAT_FAMILY: u16 = 2;
const NFTA_XT_NAME: u16 = 1;
const NFTA_XT_REV: u16 = 2;
const NFTA_XT_INFO: u16 = 3;

/// A register's place, in words of 32 bits. The kernel has two numberings for the same registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register(pub i32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    Drop,
    Continue,
    Return,
    Jump(String),
    Goto(String),
}

/// An iptables match or target.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extension {
    pub name: String,
    pub revision: i32,
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Translation {
    Destination,
    /// To an address that the rule names, which the connection keeps on any port.
    Source,
    /// To the address of the way out. The kernel forgets the connection when that port changes.
    Masquerade,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expression {
    Constant(Register, Vec<u8>),
    /// With one of the keys `NFT_META_*`.
    LoadMeta(Register, i32),
    StoreMeta(Register, i32),
    /// A lookup in the routing table: of the source or else the destination, and for its type or else
    /// its interface.
    Fib {
        register: Register,
        is_of_source: bool,
        is_type: bool,
    },
    /// Keeps the bits of a mask, and then flips others.
    Bitwise {
        from: Register,
        to: Register,
        keep: Vec<u8>,
        flip: Vec<u8>,
    },
    /// The rule goes on if the register's start equals the value, or with `is_inverted` if not.
    Compare {
        register: Register,
        value: Vec<u8>,
        is_inverted: bool,
    },
    /// The same for membership in a set.
    Lookup {
        register: Register,
        set: String,
        is_inverted: bool,
    },
    /// A lookup in a map, whose result is a verdict or else goes to a register.
    Map {
        is_verdict: bool,
    },
    Verdict(Verdict),
    /// Writes over these bytes of the IP header.
    WriteHeader {
        offset: i32,
        length: i32,
    },
    /// With the family of the addresses that it names, if it names any.
    Nat(Translation, Option<Family>),
    /// Reads the packet's connection, or writes to it.
    Conntrack {
        writes: bool,
    },
    Extension(Extension),
    /// Only computes or compares, in a way that is not read here.
    Unread,
    /// Any other, by its name.
    Other(String),
}

/// A step that cannot be read is [`Expression::Other`].
pub fn parse_all(list: &[u8]) -> Vec<Expression> {
    let one = |(_, expression): (u16, &[u8])| {
        let part = |kind: u16| attribute(expression, kind).unwrap_or_default();
        let name: String = read_text(part(NFTA_EXPR_NAME));
        parse(&name, part(NFTA_EXPR_DATA)).unwrap_or(Expression::Other(name))
    };
    attributes(list).map(one).collect()
}

fn parse(name: &str, data: &[u8]) -> Option<Expression> {
    let has = |kind: u16| attribute(data, kind).is_some();
    let value = |kind: u16| Some(attribute(attribute(data, kind)?, NFTA_DATA_VALUE)?.to_vec());
    let register = |kind: u16| {
        let id: i32 = number(data, kind)?;
        Some(Register(if id >= libc::NFT_REG32_00 {
            id - libc::NFT_REG32_00
        } else {
            4 * (id - 1)
        }))
    };
    Some(match name {
        "immediate" => match value(NFTA_IMMEDIATE_DATA) {
            Some(value) => Expression::Constant(register(NFTA_IMMEDIATE_DREG)?, value),
            None => Expression::Verdict(verdict(attribute(data, NFTA_IMMEDIATE_DATA)?)?),
        },
        "meta" if has(NFTA_META_SREG) => {
            Expression::StoreMeta(register(NFTA_META_SREG)?, number(data, NFTA_META_KEY)?)
        }
        "meta" => Expression::LoadMeta(register(NFTA_META_DREG)?, number(data, NFTA_META_KEY)?),
        "fib" => Expression::Fib {
            register: register(NFTA_FIB_DREG)?,
            is_of_source: number(data, NFTA_FIB_FLAGS)? & NFTA_FIB_F_SADDR != 0,
            is_type: number(data, NFTA_FIB_RESULT)? == NFT_FIB_RESULT_ADDRTYPE,
        },
        "bitwise" => match value(NFTA_BITWISE_MASK).zip(value(NFTA_BITWISE_XOR)) {
            Some((keep, flip)) => Expression::Bitwise {
                from: register(NFTA_BITWISE_SREG)?,
                to: register(NFTA_BITWISE_DREG)?,
                keep,
                flip,
            },
            None => Expression::Unread,
        },
        "cmp" => match number(data, NFTA_CMP_OP)? {
            operator @ (NFT_CMP_EQ | NFT_CMP_NEQ) => Expression::Compare {
                register: register(NFTA_CMP_SREG)?,
                value: value(NFTA_CMP_DATA)?,
                is_inverted: operator == NFT_CMP_NEQ,
            },
            _ => Expression::Unread,
        },
        "lookup" => match number(data, NFTA_LOOKUP_DREG) {
            Some(result) => Expression::Map { is_verdict: result == libc::NFT_REG_VERDICT },
            None => Expression::Lookup {
                register: register(NFTA_LOOKUP_SREG)?,
                set: read_text(attribute(data, NFTA_LOOKUP_SET)?),
                is_inverted: number(data, NFTA_LOOKUP_FLAGS).unwrap_or(0) & libc::NFT_LOOKUP_F_INV
                    != 0,
            },
        },
        "payload" if has(NFTA_PAYLOAD_SREG) => {
            (number(data, NFTA_PAYLOAD_BASE)? == libc::NFT_PAYLOAD_NETWORK_HEADER).then_some(())?;
            let (offset, length) =
                (number(data, NFTA_PAYLOAD_OFFSET)?, number(data, NFTA_PAYLOAD_LEN)?);
            Expression::WriteHeader { offset, length }
        }
        "exthdr" if has(NFTA_EXTHDR_DREG) => Expression::Unread,
        "payload" | "range" | "byteorder" | "rt" | "hash" => Expression::Unread,
        "nat" => {
            let is_source: bool = number(data, NFTA_NAT_TYPE)? == libc::NFT_NAT_SNAT;
            let family: Option<Family> = family(number(data, NFTA_NAT_FAMILY)?);
            Expression::Nat(
                if is_source { Translation::Source } else { Translation::Destination },
                family,
            )
        }
        "redir" => Expression::Nat(Translation::Destination, None),
        "masq" => Expression::Nat(Translation::Masquerade, None),
        "ct" => Expression::Conntrack { writes: has(NFTA_CT_SREG) },
        "match" | "target" => Expression::Extension(Extension {
            name: read_text(attribute(data, NFTA_XT_NAME)?),
            revision: number(data, NFTA_XT_REV)?,
            data: attribute(data, NFTA_XT_INFO)?.to_vec(),
        }),
        _ => return None,
    })
}

fn verdict(data: &[u8]) -> Option<Verdict> {
    let verdict: &[u8] = attribute(data, NFTA_DATA_VERDICT)?;
    let chain = || attribute(verdict, NFTA_VERDICT_CHAIN).map(read_text);
    Some(match number(verdict, NFTA_VERDICT_CODE)? {
        NF_ACCEPT => Verdict::Accept,
        NF_DROP => Verdict::Drop,
        NFT_CONTINUE => Verdict::Continue,
        NFT_RETURN => Verdict::Return,
        NFT_JUMP => Verdict::Jump(chain()?),
        NFT_GOTO => Verdict::Goto(chain()?),
        _ => return None,
    })
}
