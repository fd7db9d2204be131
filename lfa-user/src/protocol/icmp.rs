//! The errors for a packet that is too big (RFC 1191, RFC 4443 section 3.2).

use std::net::IpAddr;

use crate::{
    net::Family,
    wire::{self, Cursor},
};

const PROTOCOLS: [u8; 2] = [1, 58];

/// Whom to answer and with what, given the start of the packet. ICMPv6's checksum is left to the
/// kernel. None where no error may be sent (RFC 1812 section 4.3.2.7).
pub fn too_big(packet: &[u8], mtu: u16) -> Option<(IpAddr, Vec<u8>)> {
    let (family, source, payload, protocol): (Family, usize, usize, u8) = match packet.first()? >> 4
    {
        4 if Cursor(packet.get(6..)?).u16()? & 0x1fff == 0 => {
            (Family::V4, 12, usize::from(packet[0] & 15) * 4, *packet.get(9)?)
        }
        6 => (Family::V6, 8, 40, *packet.get(6)?),
        _ => return None,
    };
    let is_error =
        |kind: u8| if family == Family::V4 { matches!(kind, 3..=5 | 11 | 12) } else { kind < 128 };
    let source: IpAddr = Cursor(packet.get(source..)?).address(family)?;
    if source.is_multicast()
        || source.is_unspecified()
        || source.is_loopback()
        || (protocol == PROTOCOLS[family as usize] && is_error(*packet.get(payload)?))
    {
        return None;
    }
    let ([kind, code], [high, low]): ([u8; 2], [u8; 2]) =
        ([[3, 4], [2, 0]][family as usize], mtu.to_be_bytes());
    let mut message: Vec<u8> = [&[kind, code, 0, 0, 0, 0, high, low], packet].concat();
    if family == Family::V4 {
        let checksum: u16 = wire::checksum(&[&message]);
        message[2..4].copy_from_slice(&checksum.to_be_bytes());
    }
    Some((source, message))
}
