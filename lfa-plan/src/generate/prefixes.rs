//! Routing tables with the Internet's spread of prefix lengths.

use std::{collections::HashSet, net::IpAddr};

use fastrand::Rng;
use ipnet::IpNet;

use crate::net::{self, Family};

/// Lengths and their rough shares of the default-free table, in parts of 100,000.
#[rustfmt::skip]
const V4_SHARES: [(u32, u32); 17] = [
    (24, 61_000), (23, 10_500), (22, 11_500), (21, 5_400), (20, 4_700), (19, 2_600), (18, 1_450),
    (17, 900), (16, 1_500), (15, 230), (14, 120), (13, 55), (12, 28), (11, 10), (10, 4), (9, 2),
    (8, 1),
];
#[rustfmt::skip]
const V6_SHARES: [(u32, u32); 15] = [
    (48, 47_000), (47, 3_500), (46, 2_500), (45, 1_500), (44, 10_000), (42, 1_500), (40, 10_000),
    (38, 1_500), (36, 4_000), (35, 1_000), (34, 2_000), (33, 2_000), (32, 11_000), (29, 2_400),
    (28, 100),
];
/// The first 12 bits of the five registries' IPv6 blocks.
const V6_BLOCKS: [u128; 5] = [0x240, 0x260, 0x280, 0x2a0, 0x2c0];
/// First octets that are left out: they hold private, loopback, link-local and test ranges.
const V4_RESERVED: [u8; 7] = [10, 100, 127, 169, 172, 192, 198];
/// IPv6 routes cluster under their holders' /32s, about this many under each.
const V6_ROUTES_PER_HOLDER: usize = 6;

fn length(shares: &[(u32, u32)], rng: &mut Rng) -> u32 {
    let mut ticket: u32 = rng.u32(..shares.iter().map(|(_, share)| share).sum::<u32>());
    for &(length, share) in shares {
        match ticket.checked_sub(share) {
            Some(rest) => ticket = rest,
            None => return length,
        }
    }
    unreachable!("the ticket is below the sum of the shares")
}

/// `count` distinct prefixes, in order. IPv4 prefixes lie evenly over the unicast space, which
/// is harder on caches than the real, clustered table.
pub fn table(family: Family, count: usize, seed: u64) -> Vec<IpNet> {
    let mut rng: Rng = Rng::with_seed(seed);
    let holders: Vec<u128> = (0..=count / V6_ROUTES_PER_HOLDER)
        .map(|_| V6_BLOCKS[rng.usize(..V6_BLOCKS.len())] << 116 | rng.u128(..1 << 20) << 96)
        .collect();
    let mut chosen: HashSet<IpNet> = HashSet::with_capacity(count);
    while chosen.len() < count {
        let (bits, shares): (u128, &[(u32, u32)]) = match family {
            Family::V4 => (rng.u128(1 << 120..224 << 120), &V4_SHARES),
            Family::V6 => (holders[rng.usize(..holders.len())] | rng.u128(..1 << 96), &V6_SHARES),
        };
        if family == Family::V6 || !V4_RESERVED.contains(&((bits >> 120) as u8)) {
            chosen.insert(net::prefix(family, bits, length(shares, &mut rng)));
        }
    }
    let mut table: Vec<IpNet> = chosen.into_iter().collect();
    table.sort_unstable();
    table
}

/// Addresses in prefixes drawn from the whole of a table that is not empty.
pub fn destinations(table: &[IpNet], count: usize, seed: u64) -> Vec<IpAddr> {
    let mut rng: Rng = Rng::with_seed(seed);
    let draw = |_| -> IpAddr {
        let network: IpNet = table[rng.usize(..table.len())];
        let host: u128 = rng.u128(..) & !net::mask(network.prefix_len().into());
        net::address(net::family(network.addr()), net::bits(network.addr()) | host)
    };
    (0..count).map(draw).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_has_its_size_the_usual_commonest_length_and_follows_its_seed() {
        for (family, commonest, share) in
            [(Family::V4, 24, 0.58..0.64), (Family::V6, 48, 0.44..0.54)]
        {
            let first = table(family, 20_000, 1);
            assert_eq!(first.iter().collect::<HashSet<_>>().len(), 20_000);
            let common = first.iter().filter(|network| network.prefix_len() == commonest).count();
            assert!(share.contains(&(common as f64 / 20_000.0)), "{family}: {common}");
            assert_eq!(first, table(family, 20_000, 1));
            assert_ne!(first, table(family, 20_000, 2));
            let covered = |address: &IpAddr| first.iter().any(|network| network.contains(address));
            assert!(destinations(&first, 50, 1).iter().all(covered));
        }
    }
}
