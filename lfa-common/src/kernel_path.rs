//! What the tc programs and the controller share to repair the packets that the kernel forwards.

use crate::trie::Family;

/// The most addresses that the router is remembered to send to.
pub const MAX_OWN_DESTINATIONS: u32 = 1024;

/// An address in the order of the wire, and its family.
pub type OwnDestination = [u32; 5];

/// One word on the board.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Steering(pub u64);

impl Steering {
    /// The reverse-path filter sees marks, so replies by a backup get one too.
    pub const SOURCES: u64 = 1 << 16;
    /// Some traffic has been on a backup, so translated connections may have begun there.
    pub const PINS: u64 = 1 << 17;
    /// Forwarded packets need a look on their way out, for a tunnel or as IPsec's.
    pub const FORWARDED: u64 = 1 << 18;

    /// A packet that was handed back cannot be marked, so a repair's route would loop it again.
    pub const LOOPS: u64 = 1 << 19;
    /// The tc programs listen for BFD and the IGP, in place of packet sockets.
    pub const TAPS: u64 = 1 << 20;
    /// `--bypass-firewall` is given, so the kernel may drop what XDP is meant to forward.
    pub const BYPASSES: u64 = 1 << 21;
    /// The kernel's tables have a route for every prefix that is being repaired.
    pub const BY_PREFIX: u64 = 1 << 22;
    /// Some primary is drained, so translated connections may be on either link for a long time.
    pub const DRAINS: u64 = 1 << 25;

    /// The flag that says that a family's strict reverse-path filter has no repair's route to find. It then
    /// accepts replies only by the kernel's own routes.
    #[inline(always)]
    pub const fn strict(family: Family) -> u64 {
        1 << (26 + family as u32)
    }

    /// The flag that says that a family's traffic stays on a primary that works, although that is drained or
    /// damped.
    #[inline(always)]
    pub const fn stays(family: Family) -> u64 {
        1 << (28 + family as u32)
    }

    /// The flag that says that the firewall translates the addresses of a family.
    #[inline(always)]
    pub const fn nat(family: Family) -> u64 {
        1 << (23 + family as u32)
    }

    /// The major number of the class that asks for a mark. Zero while none would be given.
    #[inline(always)]
    pub const fn class(self) -> u16 {
        self.0 as u16
    }

    #[inline(always)]
    pub const fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }
}

/// The bits of a packet's priority that stay its own while the others ask for a mark.
pub const OWN_PRIORITY: u32 = 0x3f;

/// The slot whose mark takes a packet past every repair, to the kernel's own route.
pub const BYPASS: u8 = 1;

/// The connections that are to take a slot. NAT ties a connection to the address of the port that it
/// began on: sent by another port, it is reset or filtered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connections {
    All = 0,
    /// All but those that are tied to another port, which keep the kernel's route.
    ItsOwnAndNew = 1 << 6,
    /// Only those that are tied to the slot's port.
    ItsOwn = 1 << 7,
}

/// The bits of a request that hold its class, its slot and its [`Connections`].
pub const CLASS_BITS: u32 = 0xffff_0000;
pub const SLOT_BITS: u32 = 0xff00;
pub const CONNECTION_BITS: u32 = 0xc0;

/// The priority that asks for a slot's mark.
#[inline(always)]
pub const fn request(class: u16, slot: u8, connections: Connections) -> u32 {
    (class as u32) << 16 | (slot as u32) << 8 | connections as u32
}
