//! A packet of a multicast stream, where the controller forwards it in XDP's place.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::tree::TreeId;
use crate::{
    net::Family,
    wire::{self, Cursor},
};

const V4_LENGTH: usize = 2;
const V4_FRAGMENT: usize = 6;
const V4_TTL: usize = 8;
const V4_CHECKSUM: usize = 10;
const V4_OPTIONS: usize = 20;
const V6_HOP_LIMIT: usize = 7;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
/// The bit of an option's type that has it copied into every fragment.
const COPIED: u8 = 0x80;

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

fn write_checksum(header: &mut [u8]) {
    header[V4_CHECKSUM..][..2].fill(0);
    let sum: u16 = wire::checksum(&[header]);
    header[V4_CHECKSUM..][..2].copy_from_slice(&sum.to_be_bytes());
}

/// Overwrites the IPv4 options that only a first fragment has.
fn blank_uncopied(mut options: &mut [u8]) {
    loop {
        let length: usize = match *options {
            [NO_OPERATION, ..] => 1,
            [kind, length @ 2..=u8::MAX, ..] if kind != END_OF_OPTIONS => length.into(),
            _ => return,
        };
        let Some((option, rest)) = options.split_at_mut_checked(length) else { return };
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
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
            write_checksum(&mut bytes[..self.header]);
        }
        Some(bytes)
    }

    /// An IPv4 packet in pieces of at most `mtu` bytes (RFC 791 section 3.2). There are none if it
    /// must not or cannot be fragmented.
    pub fn fragments(self, mtu: usize) -> Vec<Vec<u8>> {
        let (header, payload): (&[u8], &[u8]) = self.bytes.split_at(self.header);
        let field: u16 = u16::from_be_bytes([header[V4_FRAGMENT], header[V4_FRAGMENT + 1]]);
        let room: usize = mtu.saturating_sub(header.len()) / 8 * 8;
        let end: usize = usize::from(field & FRAGMENT_OFFSET) * 8 + payload.len();
        if field & DONT_FRAGMENT != 0 || room == 0 || end > usize::from(u16::MAX) {
            return Vec::new();
        }
        let fragment = |(index, piece): (usize, &[u8])| {
            let (mut header, start): (Vec<u8>, usize) = (header.to_vec(), index * room);
            let more: u16 = if start + piece.len() < payload.len() { MORE_FRAGMENTS } else { 0 };
            let field: u16 = (field + (start / 8) as u16) | more;
            let length: u16 = (header.len() + piece.len()) as u16;
            header[V4_LENGTH..][..2].copy_from_slice(&length.to_be_bytes());
            header[V4_FRAGMENT..][..2].copy_from_slice(&field.to_be_bytes());
            if index > 0 {
                blank_uncopied(&mut header[V4_OPTIONS..]);
            }
            write_checksum(&mut header);
            [&header, piece].concat()
        };
        payload.chunks(room).enumerate().map(fragment).collect()
    }

    /// The same for its copies, however many hops each has come.
    pub fn digest(self) -> u64 {
        let lengths_and_id: &[u8] = &self.bytes[2..V6_HOP_LIMIT];
        FixedState::default().hash_one((lengths_and_id, &self.bytes[self.header..]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a stream identifier, which is copied, and an empty record of the route, which is not.
    fn packet(length: u16, field: u16, second_option: &str, payload: &[u8]) -> Vec<u8> {
        let text = format!(
            "4700{length:04x}0007{field:04x}09110000c0000201e801010188040001{second_option}"
        );
        let mut header = hex::decode(text).unwrap();
        write_checksum(&mut header);
        [&header, payload].concat()
    }

    #[test]
    fn fragments_continue_their_packet_s_offset_and_keep_only_the_copied_options() {
        let payload: Vec<u8> = (0..24).collect();
        for (field, expected) in [(0, [0x2000, 2]), (0x2005, [0x2005, 0x2007])] {
            let whole = packet(52, field, "07030400", &payload);
            assert_eq!(
                Packet::parse(&whole).unwrap().fragments(50),
                [
                    packet(44, expected[0], "07030400", &payload[..16]),
                    packet(36, expected[1], "01010100", &payload[16..])
                ]
            );
        }
        for (field, mtu) in [(DONT_FRAGMENT, 50), (0, 35), (FRAGMENT_OFFSET, 50)] {
            let whole = packet(52, field, "07030400", &payload);
            assert!(Packet::parse(&whole).unwrap().fragments(mtu).is_empty());
        }
    }
}
