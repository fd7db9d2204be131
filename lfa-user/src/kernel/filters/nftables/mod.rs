//! The operator's nftables, which include iptables-nft's, as plain data.

mod expression;

use std::{collections::BTreeMap, sync::Arc};

use netlink_packet_core::NLM_F_DUMP;
use rustix::io::Errno;

pub use self::expression::{Expression, Extension, Register, Translation, Verdict};
use crate::kernel::{
    netlink::{self, Netlink, Raw, attribute, attributes, read_text},
    nftables::{
        self, HEADER, NFTA_CHAIN_HOOK, NFTA_CHAIN_NAME, NFTA_CHAIN_TABLE, NFTA_CHAIN_TYPE,
        NFTA_DATA_VALUE, NFTA_HOOK_DEV, NFTA_HOOK_HOOKNUM, NFTA_HOOK_PRIORITY, NFTA_RULE_CHAIN,
        NFTA_RULE_EXPRESSIONS, NFTA_RULE_TABLE, NFTA_TABLE_NAME, OWN_TABLES, dump, number,
    },
};

const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: i32 = 1;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_COUNTERS: u16 = 8;
const NFTA_HOOK_DEVS: u16 = 4;
const NFT_MSG_GETFLOWTABLE: i32 = 23;
const NFTA_FLOWTABLE_NAME: u16 = 2;
const NFTA_FLOWTABLE_HOOK: u16 = 3;
const NFTA_FLOWTABLE_HOOK_DEVS: u16 = 3;
const NFTA_DEVICE_PREFIX: u16 = 2;
const NFTA_SET_ELEM_LIST_TABLE: u16 = 1;
const NFTA_SET_ELEM_LIST_SET: u16 = 2;
const NFTA_SET_ELEM_LIST_ELEMENTS: u16 = 3;
const NFTA_SET_ELEM_KEY: u16 = 1;
const NFTA_SET_ELEM_FLAGS: u16 = 3;
const NFTA_SET_ELEM_EXPR: u16 = 7;
const NFTA_SET_ELEM_KEY_END: u16 = 10;
const NFTA_SET_ELEM_EXPRESSIONS: u16 = 11;
/// How the names of the sets begin that are written into a rule, and so never change.
const ANONYMOUS: &str = "__set";

#[derive(Clone, Default)]
pub struct Ruleset {
    /// Neither the dormant ones nor `lfa`'s own.
    pub tables: Arc<[Table]>,
    pub has_own_table: bool,
    pub flowtables: Vec<Flowtable>,
}

#[derive(Default)]
pub struct Table {
    /// One of `NFPROTO_*`.
    pub protocol: i32,
    pub name: String,
    pub chains: BTreeMap<String, Chain>,
    /// The anonymous sets whose elements have no counter or other statement of their own. Each has
    /// its keys, unless it has ranges.
    pub sets: BTreeMap<String, Option<Vec<Vec<u8>>>>,
}

#[derive(Default)]
pub struct Chain {
    /// None for a chain that only other chains lead to.
    pub base: Option<Base>,
    pub rules: Vec<Vec<Expression>>,
}

#[derive(Default)]
pub struct Base {
    /// The hook's number, among those of its table's protocol.
    pub hook: i32,
    pub priority: i32,
    /// Of an ingress or egress hook.
    pub devices: Vec<Device>,
    pub is_nat: bool,
    pub accepts: bool,
    /// It counts the packets that reach its policy, as iptables' chains do.
    pub counts: bool,
}

#[derive(Clone)]
pub enum Device {
    Name(String),
    Prefix(String),
}

#[derive(Clone)]
pub struct Flowtable {
    pub name: String,
    pub devices: Vec<Device>,
}

/// There may be many rules, so they are read only after a change.
#[derive(Default)]
pub(super) struct RulesetReader {
    /// It rises before a commit takes effect, so the rules that were read may still be older.
    generation: Option<i32>,
    tables: Arc<[Table]>,
    has_own_table: bool,
}

impl RulesetReader {
    pub fn read(&mut self, socket: &mut Netlink) -> netlink::Result<Ruleset> {
        let generation: Option<i32> = nftables::generation(socket);
        if generation.is_none() || generation != self.generation {
            let (own, others): (Vec<Table>, Vec<Table>) =
                tables(socket)?.into_iter().partition(|table| table.name.starts_with(OWN_TABLES));
            *self = Self { generation, tables: others.into(), has_own_table: !own.is_empty() };
        }
        let flowtables: Vec<Flowtable> = dump(socket, NFT_MSG_GETFLOWTABLE, |_, flowtable| {
            let hook: &[u8] = attribute(flowtable, NFTA_FLOWTABLE_HOOK)?;
            Some(Flowtable {
                name: read_text(attribute(flowtable, NFTA_FLOWTABLE_NAME)?),
                devices: devices(attribute(hook, NFTA_FLOWTABLE_HOOK_DEVS)?),
            })
        })?;
        Ok(Ruleset { tables: self.tables.clone(), has_own_table: self.has_own_table, flowtables })
    }
}

fn tables(socket: &mut Netlink) -> netlink::Result<Vec<Table>> {
    let active = dump(socket, libc::NFT_MSG_GETTABLE, |protocol, table| {
        let name: String = read_text(attribute(table, NFTA_TABLE_NAME)?);
        let is_dormant: bool = number(table, NFTA_TABLE_FLAGS)? & NFT_TABLE_F_DORMANT != 0;
        (!is_dormant)
            .then(|| ((protocol, name.clone()), Table { protocol, name, ..Table::default() }))
    })?;
    let mut tables: BTreeMap<(i32, String), Table> = active.into_iter().collect();
    let chains = dump(socket, libc::NFT_MSG_GETCHAIN, |protocol, chain| {
        let text = |kind: u16| attribute(chain, kind).map(read_text);
        Some(((protocol, text(NFTA_CHAIN_TABLE)?), text(NFTA_CHAIN_NAME)?, base(chain)))
    })?;
    for (table, name, base) in chains {
        if let Some(table) = tables.get_mut(&table) {
            table.chains.insert(name, Chain { base, rules: Vec::new() });
        }
    }
    let rules = dump(socket, libc::NFT_MSG_GETRULE, |protocol, rule| {
        let text = |kind: u16| attribute(rule, kind).map(read_text);
        let steps: Vec<Expression> = expression::parse_all(attribute(rule, NFTA_RULE_EXPRESSIONS)?);
        Some(((protocol, text(NFTA_RULE_TABLE)?), text(NFTA_RULE_CHAIN)?, steps))
    })?;
    for (table, chain, steps) in rules {
        let Some(table) = tables.get_mut(&table) else { continue };
        for step in &steps {
            if let Expression::Lookup { set, .. } = step
                && set.starts_with(ANONYMOUS)
            {
                read_set(socket, table, set)?;
            }
        }
        table.chains.entry(chain).or_default().rules.push(steps);
    }
    Ok(tables.into_values().collect())
}

fn base(chain: &[u8]) -> Option<Base> {
    let hook: &[u8] = attribute(chain, NFTA_CHAIN_HOOK)?;
    let single = || attribute(hook, NFTA_HOOK_DEV).map(|name| vec![Device::Name(read_text(name))]);
    Some(Base {
        hook: number(hook, NFTA_HOOK_HOOKNUM)?,
        priority: number(hook, NFTA_HOOK_PRIORITY)?,
        devices: attribute(hook, NFTA_HOOK_DEVS).map(devices).or_else(single).unwrap_or_default(),
        is_nat: attribute(chain, NFTA_CHAIN_TYPE).is_some_and(|kind| read_text(kind) == "nat"),
        accepts: number(chain, NFTA_CHAIN_POLICY) == Some(libc::NF_ACCEPT),
        counts: attribute(chain, NFTA_CHAIN_COUNTERS).is_some(),
    })
}

fn devices(list: &[u8]) -> Vec<Device> {
    let device = |(kind, text): (u16, &[u8])| match kind {
        NFTA_DEVICE_PREFIX => Device::Prefix(read_text(text)),
        _ => Device::Name(read_text(text)),
    };
    attributes(list).map(device).collect()
}

/// Adds a set to its table, if its elements have no statements.
fn read_set(socket: &mut Netlink, table: &mut Table, set: &str) -> netlink::Result<()> {
    let request: Raw = (Raw::new(&[table.protocol as u8, 0, 0, 0]))
        .with_text(NFTA_SET_ELEM_LIST_TABLE, &table.name)
        .with_text(NFTA_SET_ELEM_LIST_SET, set);
    let (mut keys, mut has_statements): (Vec<Option<Vec<u8>>>, bool) = (Vec::new(), false);
    let kind: u16 = nftables::kind(libc::NFT_MSG_GETSETELEM);
    let outcome = socket.exchange(kind, NLM_F_DUMP, &request, |message| {
        let rest: &[u8] = message.payload.get(HEADER..).unwrap_or_default();
        for (_, element) in
            attributes(attribute(rest, NFTA_SET_ELEM_LIST_ELEMENTS).unwrap_or_default())
        {
            let has = |kind: u16| attribute(element, kind).is_some();
            has_statements |= has(NFTA_SET_ELEM_EXPR) || has(NFTA_SET_ELEM_EXPRESSIONS);
            let is_single: bool = !has(NFTA_SET_ELEM_FLAGS) && !has(NFTA_SET_ELEM_KEY_END);
            let key = attribute(element, NFTA_SET_ELEM_KEY).filter(|_| is_single);
            keys.push(key.and_then(|key| attribute(key, NFTA_DATA_VALUE)).map(<[u8]>::to_vec));
        }
    });
    match outcome {
        // Its rule has just gone, and news of that follows.
        Err(error) if error.errno == Errno::NOENT => {}
        Err(error) => return Err(error),
        Ok(()) if has_statements => {}
        Ok(()) => drop(table.sets.insert(set.to_owned(), keys.into_iter().collect())),
    }
    Ok(())
}
