//! The XDP program and its maps. This is the only code that knows aya.
//!
//! Maps are written through shared memory while packets flow. A packet never meets a half-written
//! entry: new data goes into unused words, one store makes it reachable, and the old words are
//! reused only after every packet that could have seen them is gone.

mod anchors;
mod arena;
mod hook;
mod mapping;
mod multicast;
mod predecessor;
mod program;
mod ring;
#[cfg(test)]
mod tests;
mod trie;

use anyhow::Result;
use ipnet::IpNet;
use lfa_common::{
    paths::Leg,
    trie::{Entry, ROOT_WORDS},
};

pub use self::{
    anchors::Anchors,
    arena::PathListSlot,
    mapping::{Mapping, SharedBoard, SharedSessions},
    multicast::{MulticastMaps, SharedOutputs},
    predecessor::Predecessor,
    program::{Features, Logger, Mode, Program, address_words},
    ring::{Clock, Ring},
};
use self::{arena::Arena, trie::Trie};

use crate::net;

/// A guess that spares most tables a second load of the program.
const WORDS_PER_PREFIX: usize = 2;

pub struct Dataplane {
    arena: Arena<Program>,
    trie: Trie,
}

impl Dataplane {
    /// Loads the program, attached to nothing, with room for about this many prefixes.
    pub fn load(prefixes: usize, features: Features, anchors: Anchors) -> Result<Self> {
        let words: usize = 2 * ROOT_WORDS as usize + (1 << 16) + WORDS_PER_PREFIX * prefixes;
        let words: u32 = (words as u32).min(features.max_words);
        Ok(Self {
            arena: Arena::new(Program::load(words, features, anchors)?),
            trie: Trie::default(),
        })
    }

    pub fn program(&mut self) -> &mut Program {
        &mut self.arena.memory
    }

    /// An empty path list, or None if the arena is full.
    pub fn add_path_list(&mut self) -> Option<PathListSlot> {
        self.arena.add_path_list()
    }

    /// Moves every prefix of a path list at once.
    pub fn set_path_list(&mut self, slot: PathListSlot, legs: &[Leg]) {
        self.arena.set_path_list(slot, legs);
    }

    /// For a path list that no route has any more.
    pub fn remove_path_list(&mut self, slot: PathListSlot) {
        self.arena.remove_path_list(slot);
    }

    /// Sets or removes routes. The changes are in order, with no prefix twice.
    pub fn update_routes(&mut self, changes: &[(IpNet, Option<Entry>)]) {
        self.trie.update(&mut self.arena, changes);
    }

    pub fn route(&self, network: IpNet) -> Option<Entry> {
        self.trie.route(network)
    }

    /// The longest prefix that holds `wanted`, and its leaf.
    pub fn longest_match(&self, wanted: IpNet) -> Option<(IpNet, Entry)> {
        let covering = || net::covering(wanted.addr()).filter(|network| network.contains(&wanted));
        let routes = || covering().filter_map(|network| Some((network, self.route(network)?)));
        routes().find(|(_, entry)| *entry == Entry::LOCAL).or_else(|| routes().next())
    }

    pub fn routes(&self) -> impl Iterator<Item = (IpNet, Entry)> {
        self.trie.routes()
    }

    /// Waits until no packet can hold anything that was removed, and frees it.
    pub fn quiesce(&mut self) {
        program::wait_for_packets();
        self.arena.reclaim();
    }

    pub fn words_used(&self) -> usize {
        self.arena.used()
    }

    pub fn has_garbage(&self) -> bool {
        self.arena.has_garbage()
    }

    /// Whether memory ran out, so that some prefixes are left to the kernel.
    pub fn overflowed(&self) -> bool {
        self.arena.overflowed()
    }
}
