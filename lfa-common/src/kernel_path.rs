//! What the tc programs and the controller share to repair the packets that the kernel forwards.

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
    /// Some path list is held, so the kernel may have no route by a primary that works.
    pub const HELD: u64 = 1 << 17;
    /// Forwarded packets need a look on their way out, for a tunnel or as IPsec's.
    pub const FORWARDED: u64 = 1 << 18;

    /// A packet that was handed back cannot be marked, so a repair's route would loop it again.
    pub const LOOPS: u64 = 1 << 19;
    /// The tc programs listen for BFD and the IGP, in place of packet sockets.
    pub const TAPS: u64 = 1 << 20;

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
pub const OWN_PRIORITY: u32 = 0xff;

/// The slot whose mark takes a packet past every repair, to the kernel's own route.
pub const BYPASS: u8 = 1;

/// The priority that asks for a slot's mark.
#[inline(always)]
pub const fn request(class: u16, slot: u8) -> u32 {
    (class as u32) << 16 | (slot as u32) << 8
}
