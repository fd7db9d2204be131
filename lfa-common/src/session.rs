//! What XDP does for a BFD session: it notes when the neighbour was last heard.

use crate::word::Word;

pub const MAX_SESSIONS: usize = 1024;

/// A control packet without authentication, as it lies in memory.
pub type Control = [u64; 3];

#[repr(C, align(64))]
pub struct SessionSlot {
    /// On the monotonic clock, in ns.
    pub heard: Word,
    /// The packet that says nothing new. Any other goes to the controller, and counts only there.
    pub steady: [Word; 3],
    /// Nonzero if the session is `lfa`'s own, so that the kernel has no use for its packets.
    pub consume: Word,
}

/// A packet that is not the steady one.
#[repr(C)]
pub struct Heard {
    pub slot: u64,
    pub packet: Control,
}
