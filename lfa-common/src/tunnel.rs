//! What a next hop puts in front of a packet.

use crate::word::Word;

/// The most segments in a repair.
pub const MAX_SEGMENTS: usize = 6;
/// Those, and the destination's own label or the SID that decapsulates.
pub const MAX_DEPTH: usize = MAX_SEGMENTS + 1;
/// How much of a refused packet goes to the controller, for an ICMP error to quote.
pub const QUOTED: usize = 128;
/// The most labels that are looked through for what lies under them.
pub const MAX_STACK: usize = 10;

/// Labels from the top, one in each word. Or SRv6's source, its destination, and then the segment
/// list as the header has it, two words each and in the order of the wire.
#[repr(C, align(64))]
pub struct TunnelSlot(pub [Word; 2 + 2 * MAX_DEPTH]);

/// The start of an IP packet that does not fit its tunnel, or whose label has expired.
#[repr(C)]
pub struct Refused {
    /// Zero if it has expired.
    pub mtu: u32,
    /// How many of the bytes are labels.
    pub stack: u32,
    pub length: u32,
    pub bytes: [u8; 4 * MAX_STACK + QUOTED],
}
