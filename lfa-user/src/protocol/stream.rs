//! A packet of a multicast stream, where the controller forwards it in XDP's place.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::tree::TreeId;
use crate::{
    net::Family,
    wire::{self, Cursor},
};

const V4_TTL: usize = 8;
const V4_CHECKSUM: usize = 10;
const V6_HOP_LIMIT: usize = 7;

/// An IP packet or a fragment, to a routable group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// Always with a source.
    pub tree: TreeId,
    bytes: &'a [u8],
    header: usize,
}

/// The source and the group in an IP header, of which nothing else is read.
pub fn addressed(bytes: &[u8]) -> Option<TreeId> {
    let (family, at): (Family, usize) = match bytes.first()? >> 4 {
        4 => (Family::V4, 12),
        6 => (Family::V6, 8),
        _ => return None,
    };
    let mut cursor: Cursor<'_> = Cursor(bytes.get(at..)?);
    Some(TreeId { source: Some(cursor.address(family)?), group: cursor.address(family)? })
        .filter(|tree| tree.is_routable())
}

impl<'a> Packet<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let tree: TreeId = addressed(bytes)?;
        let field = |at: usize| usize::from(u16::from_be_bytes([bytes[at], bytes[at + 1]]));
        let (header, length): (usize, usize) = match tree.family() {
            Family::V4 => (usize::from(bytes[0] & 15) * 4, field(2)),
            Family::V6 => (40, 40 + field(4)),
        };
        let bytes: &[u8] = bytes.get(..length).filter(|_| (20..=length).contains(&header))?;
        (tree.family() == Family::V6 || wire::checksum(&[&bytes[..header]]) == 0).then_some(Self {
            tree,
            bytes,
            header,
        })
    }

    /// As it leaves a router. None if it has expired.
    pub fn forwarded(self) -> Option<Vec<u8>> {
        let (mut bytes, is_ipv4): (Vec<u8>, bool) =
            (self.bytes.to_vec(), self.tree.group.is_ipv4());
        let ttl: &mut u8 = &mut bytes[if is_ipv4 { V4_TTL } else { V6_HOP_LIMIT }];
        *ttl = ttl.checked_sub(1).filter(|&left| left > 0)?;
        if is_ipv4 {
            bytes[V4_CHECKSUM..][..2].fill(0);
            let sum: u16 = wire::checksum(&[&bytes[..self.header]]);
            bytes[V4_CHECKSUM..][..2].copy_from_slice(&sum.to_be_bytes());
        }
        Some(bytes)
    }

    /// The same for its copies, however many hops each has come.
    pub fn digest(self) -> u64 {
        let lengths_and_id: &[u8] = &self.bytes[2..V6_HOP_LIMIT];
        FixedState::default().hash_one((lengths_and_id, &self.bytes[self.header..]))
    }
}
