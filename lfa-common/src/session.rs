//! The table of BFD sessions.
//!
//! XDP notes here when each neighbour was last heard, and finds here what to answer while the
//! controller sends nothing. It is the one table that a successor reads, to resume the sessions.
//! Any change to its layout or meaning therefore takes a new version in [`MAP`].

use crate::word::Word;

/// The kernel keeps 15 characters of a map's name.
pub const MAP: &str = "BFD_SESSIONS_V1";
pub const MAX_SESSIONS: usize = 1024;

pub type Sessions = [SessionSlot; MAX_SESSIONS];

/// A control packet without authentication, as it lies in memory.
pub type Control = [u64; 3];

/// Bits of a [`Control`]'s first word (RFC 5880 section 4.1).
pub const STATE_UP: u64 = flags(0xc0);
pub const POLL: u64 = flags(0x20);
pub const FINAL: u64 = flags(0x10);

const fn flags(bits: u8) -> u64 {
    u64::from_ne_bytes([0, bits, 0, 0, 0, 0, 0, 0])
}

/// A packet, or none while the first word is zero.
#[derive(Default)]
#[repr(C)]
pub struct ControlSlot([Word; 3]);

impl ControlSlot {
    #[inline(always)]
    pub fn get(&self) -> Control {
        [self.0[0].get(), self.0[1].get(), self.0[2].get()]
    }

    /// No field straddles two words, so a reader that meets a mix still has a whole packet.
    #[inline(always)]
    pub fn set(&self, packet: Control) {
        self.0[2].set(packet[2]);
        self.0[1].set(packet[1]);
        self.0[0].set(packet[0]);
    }

    pub fn clear(&self) {
        self.0[0].set(0);
    }
}

/// Times are in ns, on the monotonic clock.
#[derive(Default)]
#[repr(C, align(64))]
pub struct SessionSlot {
    /// When the steady packet last came.
    pub heard: Word,
    /// The packet that says nothing new. Any other goes to the controller, and counts only there.
    pub steady: ControlSlot,
    /// The source port of a session of `lfa`'s own, whose packets the kernel has no use for. Zero
    /// for any other session.
    pub port: Word,
    /// XDP answers a packet that has all these bits, with [`Self::local`]. Zero for no answers.
    pub cue: Word,
    /// XDP answers nothing before this time, which the controller moves on with each packet.
    pub quiet_until: Word,
    /// The least time between two answers.
    pub gap: Word,
    /// What this machine's end of the session sends.
    pub local: ControlSlot,
    /// The latest packet that was not the steady one, which perhaps no controller has read.
    pub latest: ControlSlot,
    /// The latest packet that the controller accepted. XDP reads neither this nor what follows.
    pub remote: ControlSlot,
    /// The neighbour's address as IPv6 has it, the high half first.
    pub address: [Word; 2],
    /// Zero while the slot holds no session.
    pub ifindex: Word,
    /// 1 if the session is up, 2 if it has failed, and otherwise zero.
    pub health: Word,
}

/// A packet that is not the steady one.
#[repr(C)]
pub struct Heard {
    pub slot: u64,
    pub packet: Control,
}

/// A packet that this machine has sent.
#[repr(C)]
pub struct Sent {
    pub ifindex: u32,
    pub is_ipv6: u32,
    /// In the order of the wire.
    pub destination: [u32; 4],
    /// Its bytes.
    pub packet: [u64; 3],
}
