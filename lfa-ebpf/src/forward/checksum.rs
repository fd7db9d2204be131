//! Internet checksums (RFC 1071). Sums are of words as they lie in memory.

use crate::{
    flow::{SCTP, TCP, UDP},
    frame::View,
    ip::{fold, v4},
    link::{Frame, Headers},
};

/// Whether a sum that is not zero would fold to 0xffff, as that of a valid header does. Such sums are
/// the multiples of 0xffff, and its inverse modulo 2^64 maps just those to the lowest numbers.
#[inline(always)]
pub fn is_valid(sum: u64) -> bool {
    const INVERSE: u64 = 0xfffe_fffe_fffe_ffff;
    const { assert!(INVERSE.wrapping_mul(0xffff) == 1) };
    sum.wrapping_mul(INVERSE) <= u64::MAX / 0xffff
}

/// Lowers an IPv4 packet's TTL to at most `limit` (RFC 1624).
#[inline(always)]
pub fn limit_ttl(packet: View<{ v4::END }>, limit: u8) {
    let old: u16 = packet.get(v4::TTL);
    packet.set::<u8>(v4::TTL, packet.get::<u8>(v4::TTL).min(limit));
    let sum: u64 = u64::from(!packet.get::<u16>(v4::CHECKSUM))
        + u64::from(!old)
        + u64::from(packet.get::<u16>(v4::TTL));
    packet.set::<u16>(v4::CHECKSUM, !fold(sum));
}

/// Whether a local sender left the checksum to hardware, which a veth only pretends to have.
///
/// The field then holds the sum of the pseudo-header. So does one finished checksum in 65,535,
/// and that packet comes to no harm in the kernel. The field ends at `UDP_END` or `TCP_END`.
#[inline(always)]
pub fn is_unfinished<const UDP_END: usize, const TCP_END: usize>(
    frame: Frame<'_>,
    protocol: u8,
    addresses: u64,
    length: u16,
) -> bool {
    let field: Option<u16> = match protocol {
        UDP => frame.view::<UDP_END>().map(|view| view.get(UDP_END - 2)),
        TCP => frame.view::<TCP_END>().map(|view| view.get(TCP_END - 2)),
        _ => return protocol == SCTP,
    };
    let rest: u64 = u64::from(u16::from(protocol).to_be()) + u64::from(length.to_be());
    field.is_some_and(|field| field != 0 && is_valid(addresses + rest + u64::from(!field)))
}
