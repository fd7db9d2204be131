//! Path lists: what the leaves of the trie point at, shared by all prefixes that go the same way.

use crate::trie::Words;

/// The most equal-cost legs that one path list spreads flows over.
pub const MAX_LEGS: usize = 16;

/// For [`crate::board::Board::next_hop`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHopId(pub u16);

impl NextHopId {
    /// Never assigned. It stands for a missing backup.
    pub const NONE: Self = Self(0);
}

/// One equal-cost choice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Leg {
    pub primary: NextHopId,
    pub backup: NextHopId,
}

impl Leg {
    #[inline(always)]
    pub const fn pack(self) -> u32 {
        self.primary.0 as u32 | (self.backup.0 as u32) << 16
    }

    #[inline(always)]
    pub const fn unpack(bits: u32) -> Self {
        Self { primary: NextHopId(bits as u16), backup: NextHopId((bits >> 16) as u16) }
    }
}

/// A packet that came from the backup that it was about to take.
#[repr(C)]
pub struct HandedBack {
    /// Packed.
    pub leg: u32,
    pub ether_type: u32,
    /// An address or a label stack entry, in the order of the wire.
    pub destination: [u32; 4],
}

/// One arena word: flags, the number of legs, and the only leg or the address of several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathList(pub u64);

impl PathList {
    pub const EMPTY: Self = Self(0);

    /// The route is the kernel's, and so the kernel chooses among its legs.
    pub const KERNEL_CHOOSES: u64 = 1 << 40;
    /// The route is `lfa`'s own and has several legs, which the kernel would choose by another hash.
    pub const OWN_HASH: u64 = 1 << 41;
    /// The list is held or diverted, so the kernel's route may be another, or gone.
    pub const OVERRIDES: u64 = 1 << 42;
    /// It is meant to override even a new route by a gateway that works.
    pub const INSISTS: u64 = 1 << 43;
    /// The legs repeat in only roughly the proportions of the kernel's weights.
    pub const ROUGH_SHARES: u64 = 1 << 44;
    pub const FLAGS: u64 = u64::MAX << 40;

    pub const fn single(leg: Leg) -> Self {
        Self(1 << 32 | leg.pack() as u64)
    }

    pub const fn several(address: u32, count: u32) -> Self {
        Self((count as u64) << 32 | address as u64)
    }

    #[inline(always)]
    pub const fn count(self) -> u32 {
        (self.0 >> 32) as u8 as u32
    }

    /// Whether it has any of these flags.
    #[inline(always)]
    pub const fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    /// The index of the leg that owns a hash. Each leg has one range of hashes, as in the kernel.
    #[inline(always)]
    pub const fn leg_by_hash(self, hash: u32) -> u32 {
        ((hash as u64 * self.count() as u64) >> 32) as u32
    }

    /// Where the legs are, if there are several.
    #[inline(always)]
    pub const fn address(self) -> Option<u32> {
        if self.count() > 1 { Some(self.0 as u32) } else { None }
    }

    #[inline(always)]
    pub fn leg(self, arena: &impl Words, index: u32) -> Leg {
        Leg::unpack(match self.address() {
            Some(address) => arena.half(address, index),
            None => self.0 as u32,
        })
    }
}
