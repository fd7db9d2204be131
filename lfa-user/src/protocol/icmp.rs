//! ICMP errors. Each function gives whom to answer and with what, from the start of the packet.
//! ICMPv6's checksum is left to the kernel.

use std::net::IpAddr;

use lfa_common::tunnel::QUOTED;

use crate::{
    net::Family,
    wire::{self, Cursor},
};

const PROTOCOLS: [u8; 2] = [1, 58];

/// None where no error may be sent (RFC 1812 section 4.3.2.7).
fn sender(packet: &[u8]) -> Option<IpAddr> {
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
    Some(source)
}

fn message(to: IpAddr, header: [u8; 8], body: &[u8]) -> (IpAddr, Vec<u8>) {
    let mut message: Vec<u8> = [&header, body].concat();
    if to.is_ipv4() {
        let checksum: u16 = wire::checksum(&[&message]);
        message[2..4].copy_from_slice(&checksum.to_be_bytes());
    }
    (to, message)
}

/// RFC 1191, and RFC 4443 section 3.2.
pub fn too_big(packet: &[u8], mtu: u16) -> Option<(IpAddr, Vec<u8>)> {
    let (to, [high, low]): (IpAddr, [u8; 2]) = (sender(packet)?, mtu.to_be_bytes());
    let [kind, code]: [u8; 2] = if to.is_ipv4() { [3, 4] } else { [2, 0] };
    Some(message(to, [kind, code, 0, 0, 0, 0, high, low], packet))
}

/// Time exceeded, with the labels that the packet came under (RFC 4950, RFC 4884).
pub fn expired(packet: &[u8], stack: &[u8]) -> Option<(IpAddr, Vec<u8>)> {
    let to: IpAddr = sender(packet)?;
    let mut extension: Vec<u8> = [&[0x20, 0, 0, 0, 0, 4 + stack.len() as u8, 1, 1], stack].concat();
    let checksum: u16 = wire::checksum(&[&extension]);
    extension[2..4].copy_from_slice(&checksum.to_be_bytes());
    let mut body: Vec<u8> = packet.to_vec();
    body.resize(QUOTED, 0);
    let header: [u8; 8] = match to {
        IpAddr::V4(_) => [11, 0, 0, 0, 0, (QUOTED / 4) as u8, 0, 0],
        IpAddr::V6(_) => [3, 0, 0, 0, (QUOTED / 8) as u8, 0, 0, 0],
    };
    Some(message(to, header, &[body, extension].concat()))
}
