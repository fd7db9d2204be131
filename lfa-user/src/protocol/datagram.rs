//! The IP packets that carry PIM, IGMP and MLD.

use std::net::IpAddr;

use crate::{
    net::{self, Family},
    wire::{self, Cursor},
};

pub const PIM: u8 = 103;
/// IGMP, and ICMPv6 for MLD.
pub const MEMBERSHIP: [u8; 2] = [2, 58];
const HOP_BY_HOP: u8 = 0;
const NETWORK_CONTROL: u8 = 0xc0;

/// Why a message is dropped.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    Malformed,
    BadChecksum,
    NotNeighbor,
    /// It is well formed, and of a kind or for a group that is not served.
    Unsupported,
    OverLimit,
    /// Its sender is in none of the port's subnets.
    OffLink,
    RateLimited,
}

impl Fault {
    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::BadChecksum => "bad_checksum",
            Self::NotNeighbor => "not_neighbor",
            Self::Unsupported => "unsupported",
            Self::OverLimit => "over_limit",
            Self::OffLink => "off_link",
            Self::RateLimited => "rate_limited",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub payload: &'a [u8],
}

/// The sum over a message, which in IPv6 and for UDP covers the addresses too.
pub fn checksum(datagram: &Datagram<'_>) -> u16 {
    let Datagram { source, protocol, payload, .. } = *datagram;
    if source.is_ipv4() && i32::from(protocol) != libc::IPPROTO_UDP {
        return wire::checksum(&[payload]);
    }
    wire::checksum(&[&datagram.pseudo_header(), payload])
}

impl<'a> Datagram<'a> {
    /// What a checksum covers besides the payload.
    pub fn pseudo_header(&self) -> Vec<u8> {
        let length: [u8; 4] = (self.payload.len() as u32).to_be_bytes();
        let addresses: [Vec<u8>; 2] = [self.source, self.destination].map(net::octets);
        [&addresses.concat()[..], &length, &[0, self.protocol]].concat()
    }

    /// None for a fragment too.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut cursor: Cursor<'a> = Cursor(bytes);
        let (family, mut protocol, start, end): (Family, u8, usize, usize) = match cursor.array()? {
            [first @ 0x45..=0x4f, _, a, b, _, _, 0 | 0x40, 0] => {
                let ([_, protocol, ..], start): ([u8; 4], usize) =
                    (cursor.array()?, usize::from(first & 15) * 4);
                (wire::checksum(&[bytes.get(..start)?]) == 0).then_some(())?;
                (Family::V4, protocol, start, u16::from_be_bytes([a, b]).into())
            }
            [0x60..=0x6f, _, _, _, a, b, next, _] => {
                (Family::V6, next, 40, 40 + usize::from(u16::from_be_bytes([a, b])))
            }
            _ => return None,
        };
        let (source, destination): (IpAddr, IpAddr) =
            (cursor.address(family)?, cursor.address(family)?);
        let mut payload: &[u8] = bytes.get(start..end)?;
        if family == Family::V6 && protocol == HOP_BY_HOP {
            let [next, length]: [u8; 2] = Cursor(payload).array()?;
            (protocol, payload) = (next, payload.get(8 + 8 * usize::from(length)..)?);
        }
        Some(Self { source, destination, protocol, payload })
    }

    /// For one link: with the message's checksum filled in, and a router alert unless it is PIM.
    pub fn to_bytes(self) -> Vec<u8> {
        let (is_alert, is_ipv4): (bool, bool) = (self.protocol != PIM, self.source.is_ipv4());
        let option: &[u8] = match (is_alert, is_ipv4) {
            (false, _) => &[],
            (true, true) => &[0x94, 4, 0, 0],
            (true, false) => &[self.protocol, 0, 5, 2, 0, 0, 1, 0],
        };
        let [a, b]: [u8; 2] = ((if is_ipv4 { 20 } else { 0 } + option.len() + self.payload.len())
            as u16)
            .to_be_bytes();
        let fixed: &[u8] = if is_ipv4 {
            &[0x45 + u8::from(is_alert), NETWORK_CONTROL, a, b, 0, 0, 0, 0, 1, self.protocol, 0, 0]
        } else {
            &[
                0x60 | NETWORK_CONTROL >> 4,
                0,
                0,
                0,
                a,
                b,
                if is_alert { HOP_BY_HOP } else { PIM },
                1,
            ]
        };
        let mut header: Vec<u8> =
            [fixed, &net::octets(self.source), &net::octets(self.destination), option].concat();
        if is_ipv4 {
            let sum: u16 = wire::checksum(&[&header]);
            header[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        [&header, &self.payload[..2], &checksum(&self).to_be_bytes(), &self.payload[4..]].concat()
    }
}

/// The Ethernet address of a group (RFC 1112 section 6.4, RFC 2464 section 7).
pub fn group_mac(group: IpAddr) -> [u8; 6] {
    match net::octets(group)[..] {
        [_, b, c, d] => [0x01, 0x00, 0x5e, b & 0x7f, c, d],
        [.., a, b, c, d] => [0x33, 0x33, a, b, c, d],
        _ => unreachable!("an address has four bytes or more"),
    }
}
