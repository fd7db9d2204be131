//! Join/Prune (RFC 7761 section 4.9.5), with Join attributes (RFC 5384).

use std::net::IpAddr;

use itertools::Itertools;

use super::address::{masked, read_masked, read_unicast, unicast};
use crate::{
    net::{self, Family},
    protocol::tree::TreeId,
    wire::Cursor,
};

pub const KIND: u8 = 0x23;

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
/// Fits IPv6's least MTU.
const MAX_MESSAGE: usize = 1200;
/// The bytes of a group's counts of Joins and Prunes.
const COUNTS: usize = 4;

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
    /// Its sender has flagged the group so, which is never needed.
    pub is_bidirectional: bool,
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinPrune {
    pub upstream: IpAddr,
    pub holdtime: u16,
    pub entries: Vec<Entry>,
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

impl Entry {
    pub fn join(tree: TreeId, root: IpAddr, attributes: Vec<Attribute>) -> Self {
        Self { tree, root, is_join: true, is_rpt: false, is_bidirectional: false, attributes }
    }

    pub fn prune(tree: TreeId, root: IpAddr) -> Self {
        Self { is_join: false, ..Self::join(tree, root, Vec::new()) }
    }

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
    pub(super) fn parse(mut cursor: Cursor<'_>, family: Family) -> Option<Self> {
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
                let (is_join, is_bidirectional): (bool, bool) =
                    (at < joins, kind & BIDIRECTIONAL != 0);
                entries.push(Entry { tree, root, is_join, is_rpt, is_bidirectional, attributes });
            }
        }
        Some(Self { upstream, holdtime, entries })
    }

    /// As many messages as it takes. The entries are in the order of their groups.
    ///
    /// A shared tree's Join takes back each Prune of a source that is not in its message, so a group
    /// is split only if it fills one, and then those entries come first (RFC 7761 section 4.9.5.2).
    pub fn to_messages(&self) -> Vec<Vec<u8>> {
        let head: Vec<u8> =
            [&[KIND, 0, 0, 0], &unicast(self.upstream)[..], &[0, 0], &self.holdtime.to_be_bytes()]
                .concat();
        let mut messages: Vec<Vec<u8>> = Vec::new();
        for same_group in self.entries.chunk_by(|a, b| a.tree.group == b.tree.group) {
            let group: Vec<u8> = masked(0, 0, same_group[0].tree.group);
            let mut entries = (same_group.iter())
                .sorted_by_key(|entry| (entry.tree.source.is_some(), !entry.is_rpt))
                .map(|entry| (entry.is_join, entry.to_bytes()))
                .peekable();
            while entries.peek().is_some() {
                let mut room: usize = MAX_MESSAGE - head.len() - group.len() - COUNTS;
                let fits = |(_, bytes): &(bool, Vec<u8>)| {
                    room.checked_sub(bytes.len()).inspect(|&left| room = left).is_some()
                };
                let (joins, prunes): (Vec<_>, Vec<_>) =
                    entries.peeking_take_while(fits).partition(|(is_join, _)| *is_join);
                let mut record: Vec<u8> = group.clone();
                record
                    .extend([&joins, &prunes].map(|all| (all.len() as u16).to_be_bytes()).concat());
                record.extend(joins.into_iter().chain(prunes).flat_map(|(_, bytes)| bytes));
                if messages.last().is_none_or(|last| last.len() + record.len() > MAX_MESSAGE) {
                    messages.push(head.clone());
                }
                let message: &mut Vec<u8> = messages.last_mut().expect("there is one");
                // A message has room for fewer than 256 groups.
                message[head.len() - 3] += 1;
                message.extend(record);
            }
        }
        messages
    }
}
