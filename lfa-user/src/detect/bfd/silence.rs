//! The worker's part in the silence words. It marks a failure, and a recovery only as damped. The
//! control loop, which keeps flap damping, clears the word.

use std::collections::{HashMap, HashSet};

use lfa_common::board::{PeerSlot, Silence};

use crate::fib::bpf::SharedBoard;

pub struct Silences {
    board: SharedBoard,
    /// Whether each neighbour has a failed session.
    peers: HashMap<PeerSlot, bool>,
}

impl Silences {
    pub fn new(board: SharedBoard) -> Self {
        Self { board, peers: HashMap::new() }
    }

    pub fn set_peers(&mut self, peers: &HashSet<PeerSlot>) {
        for (peer, _) in self.peers.extract_if(|peer, _| !peers.contains(peer)) {
            self.board.silence(peer).set(Silence::Heard as u64);
        }
        for &peer in peers {
            self.peers.entry(peer).or_default();
        }
    }

    /// `failed` are the neighbours with a failed session. Returns whether a word changed.
    pub fn judge(&mut self, failed: &HashSet<PeerSlot>) -> bool {
        let mut has_flipped: bool = false;
        for (&peer, has_failed) in &mut self.peers {
            if std::mem::replace(has_failed, failed.contains(&peer)) != *has_failed {
                self.board.silence(peer).set(if *has_failed {
                    Silence::Failed
                } else {
                    Silence::Damped
                } as u64);
                has_flipped = true;
            }
        }
        has_flipped
    }
}
