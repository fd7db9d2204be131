//! Allocation in the arena, and the path lists that live there beside the trie's nodes.

use anyhow::Result;
use itertools::Itertools;
use lfa_common::{
    digest,
    paths::{Leg, MAX_LEGS, PathList},
    trie::{Entry, FIXED_WORDS, MAX_WORDS, STRIDE, Words},
    word::Word,
};
use smallvec::SmallVec;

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

/// An address and a size.
pub type Block = (u32, u8);

pub struct Arena<M> {
    pub memory: M,
    /// Words from here on have never been used.
    fresh: u32,
    /// Free blocks, by their size in words.
    free: [Vec<u32>; LARGEST_BLOCK + 1],
    /// The free words among [`digest::LISTS`].
    free_lists: Vec<u32>,
    /// Blocks that packets may still be reading.
    pub retired: Vec<Block>,
    /// Why it could not grow. While this is set, it does not try again.
    pub shortage: Option<String>,
}

impl<M: Memory> Words for Arena<M> {
    fn word(&self, address: u32) -> u64 {
        self.memory.words().get(address as usize).map_or(0, Word::get)
    }
}

impl<M: Memory> Arena<M> {
    pub fn new(memory: M) -> Self {
        Self {
            memory,
            fresh: FIXED_WORDS,
            free_lists: digest::LISTS.rev().collect(),
            free: std::array::from_fn(|_| Vec::new()),
            retired: Vec::new(),
            shortage: None,
        }
    }

    fn allocate(&mut self, size: usize) -> Option<u32> {
        if let Some(address) = self.free[size].pop() {
            return Some(address);
        }
        let end: u32 = self.fresh + size as u32;
        if end as usize <= self.memory.words().len() || self.grow(end) {
            return Some(std::mem::replace(&mut self.fresh, end));
        }
        let (larger, address): (usize, u32) = (size + 1..=LARGEST_BLOCK)
            .find_map(|larger| Some((larger, self.free[larger].pop()?)))?;
        self.free[larger - size].push(address + size as u32);
        Some(address)
    }

    fn grow(&mut self, needed: u32) -> bool {
        let capacity: u32 = self.memory.words().len() as u32;
        let larger: u32 = (capacity + capacity / 2).min(self.memory.limit());
        if self.shortage.is_none() && needed > larger {
            self.shortage = Some("it is as large as --table-memory allows".to_owned());
        } else if self.shortage.is_none() {
            self.shortage = self.memory.grow(larger).err().map(|error| format!("{error:#}"));
        }
        self.shortage.is_none()
    }

    /// After a shortage, joins the free blocks that touch, and allows another try at growing.
    pub fn regroup(&mut self) {
        self.shortage = None;
        let free = (0..)
            .zip(&mut self.free)
            .flat_map(|(size, blocks)| blocks.drain(..).map(move |start| (start, start + size)));
        let runs = free
            .sorted_unstable()
            .coalesce(|a, b| if a.1 == b.0 { Ok((a.0, b.1)) } else { Err((a, b)) });
        for (start, end) in runs.collect_vec() {
            for address in (start..end).step_by(LARGEST_BLOCK) {
                self.free[LARGEST_BLOCK.min((end - address) as usize)].push(address);
            }
        }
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

    pub fn set_word(&mut self, address: u32, value: u64) {
        self.memory.words()[address as usize].set(value);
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

    /// Frees blocks that were retired. No packet may be reading them any more.
    pub fn reclaim(&mut self, blocks: Vec<Block>) {
        for (address, size) in blocks {
            if digest::LISTS.contains(&address) {
                &mut self.free_lists
            } else {
                &mut self.free[usize::from(size)]
            }
            .push(address);
        }
    }

    pub fn add_path_list(&mut self) -> Option<PathListSlot> {
        let address: u32 = self.free_lists.pop().or_else(|| self.allocate(1))?;
        self.set_word(address, PathList::EMPTY.0);
        Some(PathListSlot(address))
    }

    /// An empty list sends its packets to the kernel. Returns false if a full arena has left one.
    pub fn set_path_list(&mut self, slot: PathListSlot, legs: &[Leg], flags: u64) -> bool {
        let old: PathList = PathList(self.word(slot.0));
        if (0..old.count()).map(|index| old.leg(self, index)).eq(legs.iter().copied()) {
            self.set_word(slot.0, old.0 & !PathList::FLAGS | flags);
            return true;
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
        self.set_word(slot.0, new.0 | flags);
        self.retire_legs(old);
        new.count() as usize == legs.len()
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

    /// Words in use for nodes and path lists.
    pub fn used(&self) -> usize {
        let free: usize =
            self.free.iter().enumerate().map(|(size, blocks)| size * blocks.len()).sum();
        (self.fresh - FIXED_WORDS) as usize + digest::LISTS.len() - self.free_lists.len() - free
    }
}
