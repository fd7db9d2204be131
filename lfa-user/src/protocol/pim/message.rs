//! Hello, Join/Prune and Assert (RFC 7761 section 4.9).

use std::{net::IpAddr, time::Duration};

use itertools::Itertools;

use crate::{
    net::{self, Family},
    protocol::{datagram::Fault, tree::TreeId},
    wire::Cursor,
};

const HELLO: u8 = 0x20;
const JOIN_PRUNE: u8 = 0x23;
const ASSERT: u8 = 0x25;

const HOLDTIME: u16 = 1;
const LAN_PRUNE_DELAY: u16 = 2;
const DR_PRIORITY: u16 = 19;
const GENERATION_ID: u16 = 20;
const ADDRESS_LIST: u16 = 24;
const JOIN_ATTRIBUTE: u16 = 26;

const SPARSE: u8 = 4;
const WILDCARD: u8 = 2;
const RP_TREE: u8 = 1;
const BIDIRECTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x80;
const LAST: u8 = 0x40;
const LOOSE_VECTOR: u8 = 0;
const EXPLICIT_VECTOR: u8 = 4;

/// Of the attributes of one Join, in bytes. Six segments in IPv6 take 120.
const MAX_ATTRIBUTES: usize = 400;
const MAX_ADDRESSES: usize = 32;
/// Fits IPv6's least MTU.
const MAX_MESSAGE: usize = 1200;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub holdtime: u16,
    /// The propagation delay and the override interval together.
    pub prune_delay: Option<Duration>,
    pub priority: Option<u32>,
    pub generation: Option<u32>,
    pub addresses: Vec<IpAddr>,
    pub takes_attributes: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attribute {
    /// By the shortest path to this address.
    Loose(IpAddr),
    /// To the neighbour with this address.
    Explicit(IpAddr),
    /// An unknown type that asks to be passed on.
    Other(u8, Vec<u8>),
}

impl Attribute {
    pub fn vector(&self) -> Option<IpAddr> {
        match *self {
            Self::Loose(address) | Self::Explicit(address) => Some(address),
            Self::Other(..) => None,
        }
    }
}

/// One source of a Join/Prune.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub tree: TreeId,
    /// The source, or a shared tree's RP.
    pub root: IpAddr,
    pub is_join: bool,
    /// It is about one source on the shared tree.
    pub is_rpt: bool,
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinPrune {
    pub upstream: IpAddr,
    pub holdtime: u16,
    pub entries: Vec<Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assert {
    pub group: IpAddr,
    pub source: IpAddr,
    /// The RP bit, the preference and the metric, from the top. Lower wins.
    pub metric: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello(Hello),
    JoinPrune(JoinPrune),
    Assert(Assert),
}

fn family_number(address: IpAddr) -> u8 {
    net::family(address) as u8 + 1
}

fn read_unicast(cursor: &mut Cursor<'_>) -> Option<IpAddr> {
    let [number @ (1 | 2), 0] = cursor.array()? else { return None };
    cursor.address(Family::BOTH[usize::from(number) - 1])
}

fn unicast(address: IpAddr) -> Vec<u8> {
    [vec![family_number(address), 0], net::octets(address)].concat()
}

/// A group or a source: its encoding type, its flags and itself.
fn read_masked(cursor: &mut Cursor<'_>, family: Family) -> Option<(u8, u8, IpAddr)> {
    let [number, encoding, flags, length]: [u8; 4] = cursor.array()?;
    let address: IpAddr = cursor.address(family)?;
    (number == family_number(address) && u32::from(length) == family.bits())
        .then_some((encoding, flags, address))
}

fn masked(encoding: u8, flags: u8, address: IpAddr) -> Vec<u8> {
    [
        vec![family_number(address), encoding, flags, net::family(address).bits() as u8],
        net::octets(address),
    ]
    .concat()
}

fn read_attributes(cursor: &mut Cursor<'_>, family: Family) -> Option<Vec<Attribute>> {
    let (mut attributes, before): (Vec<Attribute>, usize) = (Vec::new(), cursor.0.len());
    while before - cursor.0.len() <= MAX_ATTRIBUTES {
        let [flags, length]: [u8; 2] = cursor.array()?;
        let mut value: Cursor<'_> = Cursor(cursor.bytes(length.into())?);
        let mut vector = || {
            read_unicast(&mut value)
                .filter(|&address| net::family(address) == family && value.is_empty())
        };
        match flags & !(TRANSITIVE | LAST) {
            LOOSE_VECTOR => attributes.push(Attribute::Loose(vector()?)),
            EXPLICIT_VECTOR => attributes.push(Attribute::Explicit(vector()?)),
            kind if flags & TRANSITIVE != 0 => {
                attributes.push(Attribute::Other(kind, value.0.to_vec()))
            }
            _ => {}
        }
        if flags & LAST != 0 {
            return Some(attributes);
        }
    }
    None
}

impl Hello {
    fn parse(mut cursor: Cursor<'_>, family: Family) -> Option<Self> {
        let mut hello: Self = Self { holdtime: 105, ..Self::default() };
        while !cursor.is_empty() {
            let (kind, length): (u16, u16) = (cursor.u16()?, cursor.u16()?);
            let mut value: Cursor<'_> = Cursor(cursor.bytes(length.into())?);
            match kind {
                HOLDTIME => hello.holdtime = value.u16()?,
                LAN_PRUNE_DELAY => {
                    hello.prune_delay = Some(Duration::from_millis(
                        u64::from(value.u16()? & 0x7fff) + u64::from(value.u16()?),
                    ))
                }
                DR_PRIORITY => hello.priority = Some(value.u32()?),
                GENERATION_ID => hello.generation = Some(value.u32()?),
                JOIN_ATTRIBUTE => hello.takes_attributes = true,
                ADDRESS_LIST => {
                    while !value.is_empty() {
                        hello.addresses.push(read_unicast(&mut value)?);
                    }
                }
                _ => {}
            }
        }
        // FRR lists its IPv6 addresses in IPv4 too.
        hello.addresses.sort_by_key(|&address| net::family(address) != family);
        hello.addresses.truncate(MAX_ADDRESSES);
        Some(hello)
    }

    /// It announces no prune delay, which has the whole link use the default.
    pub fn to_bytes(&self) -> Vec<u8> {
        let list: Vec<u8> = self
            .addresses
            .iter()
            .take(MAX_ADDRESSES)
            .flat_map(|&address| unicast(address))
            .collect();
        let options: [(u16, Option<Vec<u8>>); 5] = [
            (HOLDTIME, Some(self.holdtime.to_be_bytes().into())),
            (DR_PRIORITY, self.priority.map(|priority| priority.to_be_bytes().into())),
            (GENERATION_ID, self.generation.map(|id| id.to_be_bytes().into())),
            (ADDRESS_LIST, Some(list).filter(|list| !list.is_empty())),
            (JOIN_ATTRIBUTE, self.takes_attributes.then(Vec::new)),
        ];
        let mut bytes: Vec<u8> = vec![HELLO, 0, 0, 0];
        for (kind, value) in options.into_iter().filter_map(|(kind, value)| Some((kind, value?))) {
            bytes.extend(
                [kind, value.len() as u16].into_iter().flat_map(u16::to_be_bytes).chain(value),
            );
        }
        bytes
    }
}

impl Entry {
    fn to_bytes(&self) -> Vec<u8> {
        let flags: u8 =
            if self.tree.source.is_none() { WILDCARD | RP_TREE } else { self.is_rpt.into() };
        let mut bytes: Vec<u8> =
            masked((!self.attributes.is_empty()).into(), SPARSE | flags, self.root);
        for (count, attribute) in (1..).zip(&self.attributes) {
            let (kind, value): (u8, Vec<u8>) = match attribute {
                Attribute::Loose(address) => (LOOSE_VECTOR, unicast(*address)),
                Attribute::Explicit(address) => (EXPLICIT_VECTOR, unicast(*address)),
                Attribute::Other(kind, value) => (TRANSITIVE | kind, value.clone()),
            };
            bytes.extend([
                kind | if count == self.attributes.len() { LAST } else { 0 },
                value.len() as u8,
            ]);
            bytes.extend(value);
        }
        bytes
    }
}

impl JoinPrune {
    fn parse(mut cursor: Cursor<'_>, family: Family) -> Option<Self> {
        let upstream: IpAddr = read_unicast(&mut cursor)?;
        let (groups, holdtime): (u8, u16) = (cursor.u16()? as u8, cursor.u16()?);
        let mut entries: Vec<Entry> = Vec::new();
        for _ in 0..groups {
            let (0, kind, group) = read_masked(&mut cursor, family)? else { return None };
            let (joins, prunes): (u32, u32) = (cursor.u16()?.into(), cursor.u16()?.into());
            for at in 0..joins + prunes {
                let (encoding @ 0..=1, flags, root) = read_masked(&mut cursor, family)? else {
                    return None;
                };
                let attributes: Vec<Attribute> =
                    if encoding == 1 { read_attributes(&mut cursor, family)? } else { Vec::new() };
                let tree: TreeId =
                    TreeId { group, source: (flags & WILDCARD == 0).then_some(root) };
                let is_rpt: bool = flags & (WILDCARD | RP_TREE) == RP_TREE;
                entries.extend((kind & BIDIRECTIONAL == 0).then_some(Entry {
                    tree,
                    root,
                    is_join: at < joins,
                    is_rpt,
                    attributes,
                }));
            }
        }
        Some(Self { upstream, holdtime, entries })
    }

    /// As many messages as it takes. The entries are in the order of their trees.
    pub fn to_messages(&self) -> Vec<Vec<u8>> {
        let head: Vec<u8> = [
            &[JOIN_PRUNE, 0, 0, 0],
            &unicast(self.upstream)[..],
            &[0, 0],
            &self.holdtime.to_be_bytes(),
        ]
        .concat();
        let mut messages: Vec<Vec<u8>> = Vec::new();
        for same_group in self.entries.chunk_by(|a, b| a.tree.group == b.tree.group) {
            // Where the counts of the group's record are, in the latest message.
            let mut counts: Option<usize> = None;
            let group: Vec<u8> = [masked(0, 0, same_group[0].tree.group), vec![0; 4]].concat();
            for entry in same_group.iter().sorted_by_key(|entry| !entry.is_join) {
                let bytes: Vec<u8> = entry.to_bytes();
                if messages
                    .last()
                    .is_none_or(|last| last.len() + group.len() + bytes.len() > MAX_MESSAGE)
                {
                    messages.push(head.clone());
                    counts = None;
                }
                let message: &mut Vec<u8> = messages.last_mut().expect("there is one");
                let at: usize = *counts.get_or_insert_with(|| {
                    message[head.len() - 3] += 1;
                    message.extend(&group);
                    message.len() - 4
                });
                // A message has room for fewer than 256.
                message[at + if entry.is_join { 1 } else { 3 }] += 1;
                message.extend(bytes);
            }
        }
        messages
    }
}

impl Assert {
    fn parse(mut cursor: Cursor<'_>, family: Family) -> Option<Self> {
        let ((_, _, group), source) =
            (read_masked(&mut cursor, family)?, read_unicast(&mut cursor)?);
        Some(Self { group, source, metric: u64::from_be_bytes(cursor.array()?) })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [
            vec![ASSERT, 0, 0, 0],
            masked(0, 0, self.group),
            unicast(self.source),
            self.metric.to_be_bytes().into(),
        ]
        .concat()
    }
}

impl Message {
    pub fn parse(bytes: &[u8], family: Family) -> Result<Self, Fault> {
        let mut cursor: Cursor<'_> = Cursor(bytes);
        match cursor.array().ok_or(Fault::Malformed)? {
            [HELLO, _, _, _] => Hello::parse(cursor, family).map(Self::Hello),
            [JOIN_PRUNE, ..] => JoinPrune::parse(cursor, family).map(Self::JoinPrune),
            [ASSERT, ..] => Assert::parse(cursor, family).map(Self::Assert),
            [0x20..=0x2f, ..] => return Err(Fault::Unsupported),
            _ => None,
        }
        .ok_or(Fault::Malformed)
    }
}
