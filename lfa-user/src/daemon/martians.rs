//! Addresses that are never forwarded to, nor accepted as a source.

use ipnet::IpNet;
use lfa_common::board::Board;

/// This network, loopback, link-local, multicast and broadcast.
pub fn all() -> impl Iterator<Item = IpNet> {
    [
        "0.0.0.0/8",
        "127.0.0.0/8",
        "169.254.0.0/16",
        "224.0.0.0/4",
        "255.255.255.255/32",
        "::/127",
        "fe80::/10",
        "ff00::/8",
    ]
    .into_iter()
    .map(|text| text.parse().expect("a literal prefix"))
}

/// Marks the blocks in which XDP must look a source up: those with a martian or local address.
pub fn publish(board: &Board, local: impl Iterator<Item = IpNet>) {
    let mut bits: [u64; 1024] = [0; 1024];
    for network in local {
        let IpNet::V4(network) = network else { continue };
        for block in network.network().to_bits() >> 16..=network.broadcast().to_bits() >> 16 {
            bits[block as usize / 64] |= 1 << (block % 64);
        }
    }
    board.suspect_sources.iter().zip(bits).for_each(|(word, bits)| word.set(bits));
}
