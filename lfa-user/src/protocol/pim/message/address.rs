//! Encoded addresses (RFC 7761 section 4.9.1).

use std::net::IpAddr;

use crate::{
    net::{self, Family},
    wire::Cursor,
};

fn family_number(address: IpAddr) -> u8 {
    net::family(address) as u8 + 1
}

pub fn read_unicast(cursor: &mut Cursor<'_>) -> Option<IpAddr> {
    let [number @ (1 | 2), 0] = cursor.array()? else { return None };
    cursor.address(Family::BOTH[usize::from(number) - 1])
}

pub fn unicast(address: IpAddr) -> Vec<u8> {
    [vec![family_number(address), 0], net::octets(address)].concat()
}

/// A group or a source: its encoding type, its flags and itself.
pub fn read_masked(cursor: &mut Cursor<'_>, family: Family) -> Option<(u8, u8, IpAddr)> {
    let [number, encoding, flags, length]: [u8; 4] = cursor.array()?;
    let address: IpAddr = cursor.address(family)?;
    (number == family_number(address) && u32::from(length) == family.bits())
        .then_some((encoding, flags, address))
}

pub fn masked(encoding: u8, flags: u8, address: IpAddr) -> Vec<u8> {
    [
        vec![family_number(address), encoding, flags, net::family(address).bits() as u8],
        net::octets(address),
    ]
    .concat()
}
