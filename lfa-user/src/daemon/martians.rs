//! Addresses that are never forwarded to, nor accepted as a source.

use ipnet::IpNet;
use lfa_common::board::{Board, SUSPECT_WORDS, suspect_bits};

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

/// Marks the sources that XDP must look up, because they may be martian or local.
pub fn publish(board: &Board, local: impl Iterator<Item = IpNet>) {
    let mut bits: [u64; SUSPECT_WORDS] = [0; SUSPECT_WORDS];
    for network in local {
        let IpNet::V4(network) = network else { continue };
        let [[first, host], [last, _]] =
            [network.network(), network.broadcast()].map(|address| suspect_bits(address.to_bits()));
        for bit in if network.prefix_len() == 32 { host..=host } else { first..=last } {
            bits[bit as usize / 64] |= 1 << (bit % 64);
        }
    }
    board.suspect_sources.iter().zip(bits).for_each(|(word, bits)| word.set(bits));
}
