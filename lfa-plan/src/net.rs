//! Addresses and prefixes of either family as plain bits.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
pub use lfa_common::trie::Family;

#[inline]
pub fn family(address: IpAddr) -> Family {
    if address.is_ipv4() { Family::V4 } else { Family::V6 }
}

/// The address, aligned to the left.
#[inline]
pub fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}

#[inline]
pub fn address(family: Family, bits: u128) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::from_bits((bits >> 96) as u32).into(),
        Family::V6 => Ipv6Addr::from_bits(bits).into(),
    }
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    bits(address).to_be_bytes()[..family(address).bits() as usize / 8].to_vec()
}

/// Only IPv6 has addresses that mean nothing without their link.
#[inline]
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// Ones in the first `length` bits.
#[inline]
pub fn mask(length: u32) -> u128 {
    !u128::MAX.checked_shr(length).unwrap_or(0)
}

/// The prefix of the first `length` bits, or of all that the family has.
#[inline]
pub fn prefix(family: Family, bits: u128, length: u32) -> IpNet {
    let length: u32 = length.min(family.bits());
    IpNet::new_assert(address(family, bits & mask(length)), length as u8)
}

/// The prefixes that hold an address, the longest first.
pub fn covering(address: IpAddr) -> impl Iterator<Item = IpNet> {
    (0..=family(address).bits())
        .rev()
        .map(move |length| prefix(family(address), bits(address), length))
}

pub fn default_route(family: Family) -> IpNet {
    prefix(family, 0, 0)
}

/// Reads a prefix as people write it. A bare address is a host route.
pub fn parse_prefix(text: &str) -> Result<IpNet, String> {
    // The address goes through `std`, which refuses IPv4 octets that could be octal.
    let (address, length): (&str, Option<&str>) =
        text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let parsed: Option<IpNet> = address.parse::<IpAddr>().ok().and_then(|address| match length {
        Some(length) => IpNet::new(address, length.parse().ok()?).ok(),
        None => Some(address.into()),
    });
    parsed.ok_or_else(|| {
        format!(
            "`{text:.80}` is not an address or prefix; write it like 192.0.2.0/24 or 2001:db8::/32"
        )
    })
}

/// As [`parse_prefix`], for a destination, where bits past the length are a mistake.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let prefix: IpNet = parse_prefix(text)?;
    if prefix == prefix.trunc() {
        Ok(prefix)
    } else {
        Err(format!("`{text}` has bits set past its length; did you mean {}?", prefix.trunc()))
    }
}
