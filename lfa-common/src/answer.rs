//! What the kernel's own table says of a packet, in a form to compare with a next hop.

use crate::word::Word;

/// One of the constants, or else an interface in the upper half and a digest of the gateway's
/// address in the lower.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer(pub u64);

impl Answer {
    /// As what is expected, it [admits](Answer::admits) every answer.
    pub const ANY: Self = Self(0);
    /// The kernel has no route, or has the destination itself.
    pub const NO_ROUTE: Self = Self(1);
    /// A blackhole, unreachable or prohibit route.
    pub const DISCARD: Self = Self(2);
    /// The route pushes a label or enters a tunnel, and the kernel does not tell its gateway.
    pub const ENCAPSULATED: Self = Self(3);
    /// The kernel would not send the packet as XDP would: forwarding is off, or the gateway has another
    /// MAC address.
    pub const OTHERWISE: Self = Self(4);
    pub const TOO_BIG: Self = Self(5);
    /// Set beside a gateway where the kernel may choose another leg for the packet itself.
    const GUESS: u64 = 1 << 63;

    /// `address` is in the order of the wire, with zeros after an IPv4 address. All zeros stand for
    /// any destination on the interface.
    #[inline(always)]
    pub const fn gateway(ifindex: u32, [a, b, c, d]: [u32; 4]) -> Self {
        let digest: u32 = a ^ b.rotate_left(7) ^ c.rotate_left(13) ^ d.wrapping_mul(0x9e37_79b1);
        Self((ifindex as u64) << 32 | digest as u64)
    }

    #[inline(always)]
    pub const fn is_gateway(self) -> bool {
        self.0 >> 32 != 0
    }

    #[inline(always)]
    pub const fn guessed(self) -> Self {
        Self(self.0 | Self::GUESS)
    }

    #[inline(always)]
    pub const fn is_guess(self) -> bool {
        self.0 & Self::GUESS != 0
    }

    /// Whether the kernel's answer is the one that was expected.
    #[inline(always)]
    pub const fn admits(self, found: Self) -> bool {
        let found: u64 = found.0 & !Self::GUESS;
        self.0 == found || self.0 == found >> 32 << 32 || self.0 == Self::ANY.0
    }
}

/// The most [`Cover`]s in each family.
pub const MAX_COVERS: usize = 32;

/// A route that has longer ones inside it. When the kernel deletes one of those with its link, this
/// route answers in its place, which is no decision of the operator's or the daemon's.
#[repr(C)]
pub struct Cover {
    /// The first 64 bits of the prefix, and their mask. An unused entry has a start outside its mask.
    pub start: Word,
    pub mask: Word,
    /// An [`Answer`].
    pub answer: Word,
}
