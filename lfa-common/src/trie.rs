//! The longest-prefix lookup: a multibit trie in one array of 64-bit words, the arena.
//!
//! The first [`ROOT_BITS`] of an address index a flat table of 32-bit [`Entry`]s. Below it are two
//! kinds of node, each a header word followed by its entries:
//!
//! - A *branch* consumes [`STRIDE`] bits. Equal neighbouring children are stored once, and the
//!   header has a bit for each child that starts a run, as in Poptrie (Asai and Ohara, 2015).
//! - A *skip* stands for a chain of branches with one child each. Its header holds the bits to
//!   compare and their number; its entries are for a miss and a hit.
//!
//! Prefixes are pushed to the leaves, so a lookup never backtracks. An IPv4 /24 costs the root
//! table and a [digest](crate::digest) or one node, and no table costs more than two nodes for each
//! prefix.

use crate::digest::{self, Digest};

/// Bits resolved by the root table.
pub const ROOT_BITS: u32 = 18;
/// Bits resolved by a branch.
pub const STRIDE: u32 = 6;
/// The most bits in a skip: whole strides that leave room in the header for their number.
pub const MAX_SKIP: u32 = 54;
/// Words in one family's root table.
pub const ROOT_WORDS: u32 = 1 << (ROOT_BITS - 1);
/// Words at the start of the arena that have a fixed use.
pub const FIXED_WORDS: u32 = digest::TABLE.end;
/// Words that an entry can address.
pub const MAX_WORDS: u32 = 1 << 30;

/// An address family, each with a trie of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    /// The word at which this family's root table starts.
    pub const fn root(self) -> u32 {
        self as u32 * ROOT_WORDS
    }

    pub const fn bits(self) -> u32 {
        match self {
            Self::V4 => 32,
            Self::V6 => 128,
        }
    }

    const fn max_depth(self) -> u32 {
        (self.bits() - ROOT_BITS).div_ceil(STRIDE)
    }
}

impl core::fmt::Display for Family {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str(match self {
            Self::V4 => "IPv4",
            Self::V6 => "IPv6",
        })
    }
}

/// An address, aligned to the left.
#[derive(Clone, Copy)]
pub struct Key {
    pub high: u64,
    pub low: u64,
}

/// A child in the trie: a two-bit tag and a 30-bit value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry(pub u32);

/// What an [`Entry`] stands for. Numbers are word addresses in the arena.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Kernel,
    Paths(u32),
    Branch(u32),
    Skip(u32),
}

impl Entry {
    /// No route. Zero, so that a fresh arena is an empty table.
    pub const NONE: Self = Self(0);
    /// An address of this machine, or one that is never forwarded. It hides longer prefixes.
    pub const LOCAL: Self = Self(1 << 2);
    /// A route that only the kernel can follow.
    pub const KERNEL: Self = Self(2 << 2);
    const FIRST_INTERFACE: u32 = 3;

    /// A route that the kernel follows out of one known interface.
    pub const fn kernel_via(ifindex: u32) -> Self {
        if ifindex < MAX_WORDS - Self::FIRST_INTERFACE {
            Self((ifindex + Self::FIRST_INTERFACE) << 2)
        } else {
            Self::KERNEL
        }
    }

    /// The interface given to [`Entry::kernel_via`].
    pub const fn kernel_interface(self) -> Option<u32> {
        match self.kind() {
            Kind::Kernel => (self.0 >> 2).checked_sub(Self::FIRST_INTERFACE),
            _ => None,
        }
    }

    pub const fn paths(address: u32) -> Self {
        Self(address << 2 | 1)
    }

    pub const fn branch(address: u32) -> Self {
        Self(address << 2 | 2)
    }

    pub const fn skip(address: u32) -> Self {
        Self(address << 2 | 3)
    }

    #[inline(always)]
    pub const fn kind(self) -> Kind {
        let address: u32 = self.0 >> 2;
        match self.0 & 3 {
            0 => Kind::Kernel,
            1 => Kind::Paths(address),
            2 => Kind::Branch(address),
            _ => Kind::Skip(address),
        }
    }

    #[inline(always)]
    pub const fn is_node(self) -> bool {
        self.0 & 2 != 0
    }
}

/// The header of a skip over the first `length` bits of `bits`.
pub const fn skip_header(bits: u64, length: u32) -> u64 {
    bits & !(u64::MAX >> length) | length as u64
}

#[inline(always)]
pub const fn skip_length(header: u64) -> u32 {
    (header & 63) as u32
}

/// Which of a branch's entries belongs to `child`.
#[inline(always)]
const fn run_of(header: u64, child: u32) -> u32 {
    (header << (63 - child)).count_ones().wrapping_sub(1)
}

/// Read access to the arena.
pub trait Words {
    /// The word at `address`, or zero outside the arena.
    fn word(&self, address: u32) -> u64;

    /// Element `index` of the 32-bit array that starts at word `base`.
    #[inline(always)]
    fn half(&self, base: u32, index: u32) -> u32 {
        (self.word(base.wrapping_add(index >> 1)) >> ((index & 1) << 5)) as u32
    }
}

/// The leaf for the longest prefix that covers `key`.
#[inline(always)]
pub fn lookup(arena: &impl Words, family: Family, key: Key) -> Entry {
    let Key { mut high, mut low } = key;
    let mut entry: Entry = Entry(arena.half(family.root(), (high >> (64 - ROOT_BITS)) as u32));
    if family == Family::V4 && entry.is_node() {
        let word: u64 = arena.word(digest::TABLE.start + (high >> (64 - digest::BITS)) as u32);
        if let Some(leaf) = Digest(word).leaf((high >> 32) as u32) {
            return leaf;
        }
    }
    let mut consumed: u32 = ROOT_BITS;
    for depth in 0..family.max_depth() {
        if !entry.is_node() {
            break;
        }
        high = high.wrapping_shl(consumed) | low.wrapping_shr(consumed.wrapping_neg());
        low = low.wrapping_shl(consumed);
        let address: u32 = entry.0 >> 2;
        let header: u64 = arena.word(address);
        if family == Family::V6 && depth == 1 && entry.0 & 1 == 0 {
            fetch_subtree(arena, address);
        }
        let index: u32 = if entry.0 & 1 == 0 {
            consumed = STRIDE;
            run_of(header, (high >> (64 - STRIDE)) as u32)
        } else {
            consumed = skip_length(header);
            u32::from((high ^ header).wrapping_shr(consumed.wrapping_neg()) == 0)
        };
        entry = Entry(arena.half(address + 1, index));
    }
    entry
}

/// Starts the cache misses for a branch's entries and descendants together, and not one after
/// another. A subtree that was built in one go lies just before its root, and that of an IPv6 /24
/// takes a few hundred bytes.
#[inline(always)]
fn fetch_subtree(arena: &impl Words, address: u32) {
    const LINE: u32 = 8;
    arena.word(address + LINE / 2);
    for line in 1..=6 {
        arena.word(address.wrapping_sub(line * LINE));
    }
}
