//! Offsets of the IP header fields in an untagged frame, and the rewrite that every hop makes.

use crate::frame::{ETHERNET, View};

/// Folds a sum of fewer than 65,536 32-bit words into an Internet checksum (RFC 1071).
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    let sum: u64 = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
    let sum: u64 = (sum & 0xffff) + (sum >> 16);
    (sum + (sum >> 16)) as u16
}

pub mod v4 {
    use super::{ETHERNET, View};

    pub const VERSION: usize = ETHERNET;
    pub const TOTAL_LENGTH: usize = ETHERNET + 2;
    pub const TTL: usize = ETHERNET + 8;
    pub const PROTOCOL: usize = ETHERNET + 9;
    pub const CHECKSUM: usize = ETHERNET + 10;
    pub const SOURCE: usize = ETHERNET + 12;
    pub const DESTINATION: usize = ETHERNET + 16;
    pub const END: usize = ETHERNET + 20;

    /// RFC 1624. A sum of 0xffff wraps to zero, as it does in the kernel.
    #[inline(always)]
    pub fn decrement_ttl(packet: View<END>) {
        let sum: u32 = u32::from(packet.get::<u16>(CHECKSUM)) + u32::from(0x0100_u16.to_be());
        packet.set::<u16>(CHECKSUM, (sum + u32::from(sum >= 0xffff)) as u16);
        packet.set::<u8>(TTL, packet.get::<u8>(TTL).wrapping_sub(1));
    }
}

pub mod v6 {
    use super::{ETHERNET, View};

    pub const VERSION: usize = ETHERNET;
    pub const PAYLOAD_LENGTH: usize = ETHERNET + 4;
    pub const NEXT_HEADER: usize = ETHERNET + 6;
    pub const HOP_LIMIT: usize = ETHERNET + 7;
    pub const SOURCE: usize = ETHERNET + 8;
    pub const DESTINATION: usize = ETHERNET + 24;
    pub const END: usize = ETHERNET + 40;

    #[inline(always)]
    pub fn address(packet: View<END>, offset: usize) -> [u32; 4] {
        [
            packet.get(offset),
            packet.get(offset + 4),
            packet.get(offset + 8),
            packet.get(offset + 12),
        ]
    }

    #[inline(always)]
    pub fn decrement_hop_limit(packet: View<END>) {
        packet.set::<u8>(HOP_LIMIT, packet.get::<u8>(HOP_LIMIT).wrapping_sub(1));
    }
}
