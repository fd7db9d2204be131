//! The index: one hash map for everything that is found by an exact match.

/// Entries in it.
pub const CAPACITY: u32 = 1 << 17;

/// A kind, a scope, and an address in the order of the wire.
pub type Key = [u32; 6];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u32)]
pub enum Kind {
    /// An incoming label. The value is [`UNWRAP`] or a path list's address.
    Label,
    /// A local SRv6 SID. The value is [`UNWRAP`], [`END`] or a path list's address, with [`PSP`] and
    /// [`USD`]. The scope is zero, or for a SID that others follow in the address, its length.
    Sid,
    /// A parent's ifindex and a VLAN id. The value is the sub-interface's ifindex.
    Vlan,
    /// An ifindex and a neighbour's address. The value is a BFD session's slot.
    Session,
}

impl Kind {
    #[inline(always)]
    pub const fn key(self, scope: u32, [a, b, c, d]: [u32; 4]) -> Key {
        [self as u32, scope, a, b, c, d]
    }
}

/// The tunnel ends here: pop the label, or remove the outer header.
pub const UNWRAP: u32 = 0;
/// Go on to the next SID.
pub const END: u32 = 1;
/// It removes a routing header that has no segment left.
pub const PSP: u32 = crate::trie::MAX_WORDS;
/// As the last SID, it removes the outer header.
pub const USD: u32 = PSP << 1;
