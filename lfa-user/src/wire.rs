//! Reading fields in network order, from bytes that may be too few.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::net::Family;

/// Each read takes from the front, or gives None.
#[derive(Clone, Copy)]
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u24(&mut self) -> Option<u32> {
        self.array().map(|[a, b, c]| u32::from_be_bytes([0, a, b, c]))
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn address(&mut self, family: Family) -> Option<IpAddr> {
        match family {
            Family::V4 => self.array().map(|octets| Ipv4Addr::from_octets(octets).into()),
            Family::V6 => self.array().map(|octets| Ipv6Addr::from_octets(octets).into()),
        }
    }
}

/// The Internet checksum (RFC 1071) of several parts, all but the last of an even length. It is
/// zero over a message that holds its own.
pub fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts
        .iter()
        .flat_map(|part| part.chunks(2))
        .map(|pair| u64::from(pair[0]) << 8 | u64::from(pair.get(1).copied().unwrap_or(0)));
    let sum: u64 = words.sum();
    !if sum == 0 { 0 } else { ((sum - 1) % 0xffff + 1) as u16 }
}
