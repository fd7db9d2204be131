//! The mark bits, rule priority and table ids that one router uses.

use std::ops::RangeInclusive;

use lfa_common::kernel_path::BYPASS;

use crate::kernel::nftables::OWN_TABLES;

/// Stands for one way out, in a packet's mark and in the table that the mark leads to.
pub type Slot = u8;

/// A run of routing tables. Its first id also tells one router's objects from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Tables(pub u32);

impl Tables {
    pub const COUNT: u32 = 1 + Slot::MAX as u32;

    pub fn all(self) -> RangeInclusive<u32> {
        self.0..=self.0 + (Self::COUNT - 1)
    }

    /// Those of a VRF's router, by its device. They follow the default VRF's, and differ in class.
    pub fn of_vrf(self, ifindex: u32) -> Self {
        let offset: u32 = (1 + ifindex % 0xffe) * Self::COUNT;
        Self(if self.0 > u32::MAX - Self::COUNT - offset {
            self.0 - offset
        } else {
            self.0 + offset
        })
    }

    /// It comes before the main table, and has the prefixes that are being repaired.
    pub fn repairs(self) -> u32 {
        self.0
    }

    /// It comes last, and has backups ready for the moment that the kernel deletes a route.
    pub fn fallbacks(self) -> u32 {
        self.0 + 1
    }

    pub fn of_slot(self, slot: Slot) -> u32 {
        self.0 + u32::from(slot)
    }

    pub fn nftables(self) -> String {
        format!("{OWN_TABLES}{}", self.0)
    }

    /// The major number of the class that asks for a mark. It is far above those that people choose
    /// and those that tc assigns.
    pub fn class(self) -> u16 {
        0xe000 | (self.0 % 0xfff) as u16
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Numbers {
    /// One run of bits.
    pub mask: u32,
    pub priority: u32,
    pub tables: Tables,
}

impl Numbers {
    pub const DEFAULT_MASK: u32 = 0x7f00_0000;
    /// Just before the main table's, so that the operator's rules come first.
    pub const DEFAULT_PRIORITY: u32 = 32765;

    /// Those for ways out.
    pub fn slots(self) -> RangeInclusive<Slot> {
        BYPASS + 1..=(self.mask >> self.mask.trailing_zeros()).try_into().unwrap_or(Slot::MAX)
    }

    /// Each slot has a value of its own, and none is zero. The first slots get values that are neither
    /// round nor all ones, which a new rule of the operator's is least likely to set in the moment before
    /// `lfa` has read it.
    pub fn mark(self, slot: Slot) -> u32 {
        const SCATTER: u32 = 0x6a09_e65b;
        u32::from(slot).wrapping_mul(SCATTER) << self.mask.trailing_zeros() & self.mask
    }
}
