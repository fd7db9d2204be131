//! Digests, which answer most IPv4 lookups in the time of one cache miss.
//!
//! A full table fits no cache, and the trie's root entry must arrive before its node can be asked
//! for. A digest's address follows from the destination alone, so the processor fetches both at once.
//!
//! There is one for each /20 under a branch, in one word: three path lists, and for each /24 two bits
//! that choose among them. Zero leaves a /24 to the trie, so a digest never needs to be complete.

use crate::trie::{Entry, Kind, ROOT_WORDS};

/// Bits that choose a digest, and the /24s in one.
pub const BITS: u32 = 20;
pub const CHILDREN: usize = 1 << (24 - BITS);
const LIST_BITS: u32 = 10;
const PALETTE: usize = 3;

/// The words of the arena for the path lists that a digest can name.
pub const LISTS: core::ops::Range<u32> = 2 * ROOT_WORDS..2 * ROOT_WORDS + (1 << LIST_BITS);
/// The words for the digests.
pub const TABLE: core::ops::Range<u32> = LISTS.end..LISTS.end + (1 << BITS);

#[derive(Clone, Copy)]
pub struct Digest(pub u64);

impl Digest {
    pub fn of(children: &[Entry; CHILDREN]) -> Self {
        let (mut palette, mut word): ([Option<u32>; PALETTE], u64) = ([None; PALETTE], 0);
        for (child, entry) in children.iter().enumerate() {
            if let Kind::Paths(address) = entry.kind()
                && LISTS.contains(&address)
                && let Some(at) =
                    palette.iter().position(|list| list.is_none_or(|list| list == address))
            {
                palette[at] = Some(address);
                let choice: u32 = at as u32 + 1;
                word |= u64::from(choice) << (2 * child)
                    | u64::from(address - LISTS.start) << shift(choice);
            }
        }
        Self(word)
    }

    /// The leaf for an address in its /20, if it has that.
    #[inline(always)]
    pub const fn leaf(self, address: u32) -> Option<Entry> {
        let child: u32 = (address >> 8) % CHILDREN as u32;
        let choice: u32 = (self.0 >> (2 * child)) as u32 & 3;
        let list: u32 = (self.0 >> shift(choice)) as u32 % (1 << LIST_BITS);
        if choice == 0 { None } else { Some(Entry::paths(LISTS.start + list)) }
    }
}

/// Where a choice's list is. The first comes after the choices themselves.
#[inline(always)]
const fn shift(choice: u32) -> u32 {
    2 * CHILDREN as u32 - LIST_BITS + choice * LIST_BITS
}
