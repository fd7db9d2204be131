//! Allocation in the arena, and the path lists that live there beside the trie's nodes.

use anyhow::Result;
use lfa_common::{
    paths::{Leg, MAX_LEGS, PathList},
    trie::{Entry, MAX_WORDS, ROOT_WORDS, STRIDE, Words},
    word::Word,
};
use smallvec::SmallVec;
use tracing::warn;

/// A branch with a run for every child.
const LARGEST_BLOCK: usize = 1 + (1 << STRIDE) / 2;

pub trait Memory {
    fn words(&self) -> &[Word];
    /// The most that it may have.
    fn limit(&self) -> u32 {
        MAX_WORDS
    }
    /// Becomes `words` long, and keeps its content.
    fn grow(&mut self, words: u32) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathListSlot(u32);

impl PathListSlot {
    pub fn address(self) -> u32 {
        self.0
    }

    /// The leaf for a prefix that goes this way.
    pub fn entry(self) -> Entry {
        Entry::paths(self.0)
    }
}

pub struct Arena<M> {
    pub memory: M,
    /// Words from here on have never been used.
    fresh: u32,
    /// Free blocks, by their size in words.
    free: [Vec<u32>; LARGEST_BLOCK + 1],
    /// The address and size of blocks that packets may still be reading.
    retired: Vec<(u32, u8)>,
    overflowed: bool,
}

impl<M: Memory> Words for Arena<M> {
    fn word(&self, address: u32) -> u64 {
        self.memory.words()[address as usize].get()
    }
}

impl<M: Memory> Arena<M> {
    pub fn new(memory: M) -> Self {
        Self {
            memory,
            fresh: 2 * ROOT_WORDS,
            free: std::array::from_fn(|_| Vec::new()),
            retired: Vec::new(),
            overflowed: false,
        }
    }

    fn allocate(&mut self, size: usize) -> Option<u32> {
        if let Some(address) = self.free[size].pop() {
            return Some(address);
        }
        let capacity: u32 = self.memory.words().len() as u32;
        let end: u32 = self.fresh + size as u32;
        if end > capacity {
            if self.overflowed {
                return None;
            }
            let larger: u32 = (capacity + capacity / 2).min(self.memory.limit());
            let grown: Result<()> = if end <= larger {
                self.memory.grow(larger)
            } else {
                Err(anyhow::anyhow!("it is at its limit"))
            };
            if let Err(error) = grown {
                warn!("the XDP table cannot grow, so the kernel forwards the excess: {error:#}");
                self.overflowed = true;
                return None;
            }
        }
        Some(std::mem::replace(&mut self.fresh, end))
    }

    /// Stores an optional header and then 32-bit values, in words that no packet can reach yet.
    pub fn store(&mut self, header: Option<u64>, halves: &[u32]) -> Option<u32> {
        let pack = |pair: &[u32]| -> u64 {
            u64::from(pair[0]) | u64::from(pair.get(1).copied().unwrap_or(0)) << 32
        };
        let address: u32 =
            self.allocate(usize::from(header.is_some()) + halves.len().div_ceil(2))?;
        let values = header.into_iter().chain(halves.chunks(2).map(pack));
        values
            .zip(&self.memory.words()[address as usize..])
            .for_each(|(value, word)| word.set(value));
        Some(address)
    }

    /// Changes one live 32-bit value. There is one writer, so its neighbour is safe.
    pub fn publish(&mut self, base: u32, index: u32, value: u32) {
        let word: &Word = &self.memory.words()[(base + index / 2) as usize];
        let shift: u32 = index % 2 * 32;
        word.set(word.get() & !(u64::from(u32::MAX) << shift) | u64::from(value) << shift);
    }

    pub fn retire(&mut self, address: u32, words: u32) {
        self.retired.push((address, words as u8));
    }

    /// Frees the retired blocks. No packet may be reading them any more.
    pub fn reclaim(&mut self) {
        for (address, size) in std::mem::take(&mut self.retired) {
            self.free[usize::from(size)].push(address);
        }
    }

    pub fn has_garbage(&self) -> bool {
        !self.retired.is_empty()
    }

    pub fn overflowed(&self) -> bool {
        self.overflowed
    }

    pub fn add_path_list(&mut self) -> Option<PathListSlot> {
        self.store(Some(PathList::EMPTY.0), &[]).map(PathListSlot)
    }

    /// An empty list, which is also what a full arena leaves, sends its packets to the kernel.
    pub fn set_path_list(&mut self, slot: PathListSlot, legs: &[Leg]) {
        let old: PathList = PathList(self.word(slot.0));
        if (0..old.count()).map(|index| old.leg(self, index)).eq(legs.iter().copied()) {
            return;
        }
        let new: PathList = match legs {
            [] => PathList::EMPTY,
            [leg] => PathList::single(*leg),
            _ => {
                let packed: SmallVec<[u32; MAX_LEGS]> = legs.iter().map(|leg| leg.pack()).collect();
                self.store(None, &packed).map_or(PathList::EMPTY, |address| {
                    PathList::several(address, legs.len() as u32)
                })
            }
        };
        self.memory.words()[slot.0 as usize].set(new.0);
        self.retire_legs(old);
    }

    pub fn remove_path_list(&mut self, slot: PathListSlot) {
        self.retire_legs(PathList(self.word(slot.0)));
        self.retire(slot.0, 1);
    }

    fn retire_legs(&mut self, list: PathList) {
        if let Some(address) = list.address() {
            self.retire(address, list.count().div_ceil(2));
        }
    }

    /// Words in use beyond the root tables.
    pub fn used(&self) -> usize {
        let free: usize =
            self.free.iter().enumerate().map(|(size, blocks)| size * blocks.len()).sum();
        (self.fresh - 2 * ROOT_WORDS) as usize - free
    }
}
