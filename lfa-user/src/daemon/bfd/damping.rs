//! The silence words: set when a session fails, and cleared after flap damping.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use lfa_common::board::PeerSlot;

use crate::{daemon::hold_down::HoldDown, dataplane::SharedBoard};

pub struct Damping {
    board: SharedBoard,
    restore_after: Duration,
    peers: HashMap<PeerSlot, HoldDown>,
}

impl Damping {
    pub fn new(board: SharedBoard, restore_after: Duration) -> Self {
        Self { board, restore_after, peers: HashMap::new() }
    }

    pub fn set_peers(&mut self, peers: &HashSet<PeerSlot>) {
        for (peer, _) in self.peers.extract_if(|peer, _| !peers.contains(peer)) {
            self.board.silence(peer).set(0);
        }
        for &peer in peers {
            self.peers.entry(peer).or_insert_with(|| HoldDown::new(self.restore_after, true));
        }
    }

    /// `failed` are the neighbours with a failed session. Returns whether a word changed.
    pub fn judge_peers(&mut self, failed: &HashSet<PeerSlot>, now: Instant) -> bool {
        let mut has_flipped: bool = false;
        for (&peer, hold_down) in &mut self.peers {
            if failed.contains(&peer) {
                hold_down.lost_carrier(now)
            } else {
                hold_down.has_carrier(now)
            }
            let silence: u64 = (!hold_down.is_live()).into();
            if self.board.silence(peer).get() != silence {
                self.board.silence(peer).set(silence);
                has_flipped = true;
            }
        }
        has_flipped
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.peers.values().filter_map(HoldDown::deadline).min()
    }
}
