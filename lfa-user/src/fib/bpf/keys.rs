//! Addresses in the keys of maps.

use std::net::IpAddr;

use crate::net;

/// In the order of the wire, and aligned to the left.
pub fn address_words(address: IpAddr) -> [u32; 4] {
    std::array::from_fn(|at| ((net::bits(address) >> (96 - 32 * at)) as u32).to_be())
}
