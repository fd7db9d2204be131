//! The sessions of `lfa` 0.1.0, which kept less of them, and kept that on its board.

use std::{net::IpAddr, time::Duration};

use lfa_common::{index::Key, word::Word};

use super::{
    Address,
    record::{self, Record},
    socket,
};
use crate::{
    net::{self, Family},
    protocol::bfd::{Health, Packet, Snapshot, State},
};

/// The size of that board and the places of its tables, in words.
pub const BOARD_WORDS: usize = 796_720;
const SILENCES: usize = 263_216;
const SESSIONS: usize = 264_240;
const SLOT_WORDS: usize = 8;
const SLOTS: usize = 1024;
/// The first word of a session's key in its index.
const SESSION_KIND: u32 = 3;

/// The sessions that are up or have failed. `board` has [`BOARD_WORDS`] words.
pub fn records(board: &[Word], index: &[(Key, u32)]) -> Vec<Record> {
    let has_failures: bool = board[SILENCES..SESSIONS].iter().any(|word| word.get() != 0);
    let read = |&([kind, ifindex, address @ ..], slot): &(Key, u32)| -> Option<Record> {
        (kind == SESSION_KIND).then_some(())?;
        let start: usize = SESSIONS + slot as usize % SLOTS * SLOT_WORDS;
        let [heard, steady @ .., is_own]: [u64; 5] =
            std::array::from_fn(|at| board[start + at].get());
        // Only a session that is up has a steady packet, and only one that has been up was heard.
        let snapshot: Snapshot = match record::parse(steady) {
            Some(remote) => up(remote),
            None if heard != 0 && has_failures => failed(),
            None => return None,
        };
        let port: Option<u16> = (is_own != 0).then(socket::any_port);
        Some(Record { address: Address { ifindex, ip: ip(address) }, port, snapshot })
    };
    index.iter().filter_map(read).collect()
}

/// A key does not name its family. No neighbour has an IPv6 address that ends in 96 zeros.
fn ip(words: [u32; 4]) -> IpAddr {
    let bits: u128 = words.iter().fold(0, |bits, &word| bits << 32 | u32::from_be(word) as u128);
    net::address(if bits << 32 == 0 { Family::V4 } else { Family::V6 }, bits)
}

/// The neighbour's packet has both discriminators, but not this end's timers.
fn up(remote: Packet) -> Snapshot {
    let local: Packet =
        Packet { state: State::Up, mine: remote.yours, yours: remote.mine, ..failed().local };
    Snapshot { health: Health::Up, local, remote: Some(remote) }
}

fn failed() -> Snapshot {
    let second: Duration = Duration::from_secs(1);
    let local: Packet = Packet {
        multiplier: 3,
        mine: fastrand::u32(1..),
        desired_tx: second,
        required_rx: second,
        ..Packet::default()
    };
    Snapshot { health: Health::Failed, local, remote: None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_is_up_by_its_steady_packet_and_has_failed_only_if_a_neighbor_is_silent() {
        let board: Vec<Word> = (0..BOARD_WORDS).map(|_| Word::default()).collect();
        let steady = hex::decode("20c003180000000900000007000027100000271000000000").unwrap();
        let steady: Vec<u64> =
            steady.as_chunks().0.iter().map(|&w| u64::from_ne_bytes(w)).collect();
        let slots = [[5, steady[0], steady[1], steady[2], 1], [5, 0, 0, 0, 0], [0, 0, 0, 0, 1]];
        let mut index = vec![([0, 0, 16, 0, 0, 0], 1)];
        for ((slot, words), ip) in (1..).zip(slots).zip(["10.0.0.1", "fe80::2", "10.0.0.3"]) {
            board[SESSIONS + 8 * slot..].iter().zip(words).for_each(|(at, word)| at.set(word));
            let [a, b, c, d] = crate::fib::bpf::address_words(ip.parse().unwrap());
            index.push(([3, 11, a, b, c, d], slot as u32));
        }
        let found = || -> Vec<_> {
            let summary = |record: Record| {
                (record.address.ip.to_string(), record.port.is_some(), record.snapshot.health)
            };
            records(&board, &index).into_iter().map(summary).collect()
        };
        let up = ("10.0.0.1".to_owned(), true, Health::Up);
        assert_eq!(found(), std::slice::from_ref(&up));
        let local = records(&board, &index)[0].snapshot.local;
        assert_eq!((local.mine, local.yours), (7, 9));
        board[SILENCES + 2].set(1);
        assert_eq!(found(), [up, ("fe80::2".to_owned(), false, Health::Failed)]);
    }
}
