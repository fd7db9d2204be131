//! What a packet must know of the hash that spreads flows over the legs of a multipath route.

/// The kernel hashes a forwarded packet itself, and `bpf_fib_lookup` hashes the fields that it is
/// given. These flags say which fields give the same hash, and for which packets none do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HashPolicy(pub u8);

impl HashPolicy {
    /// `lfa`'s own hash, for routes that are not the kernel's: the addresses, the protocol, and the
    /// ports or else the flow label.
    pub const OWN: Self = Self(Self::QUOTES | 1 << 7);

    /// An ICMP error is hashed by the packet that it quotes.
    pub const QUOTES: u8 = 1;
    /// The protocol and the ports are those behind IPv6's extension headers.
    pub const DISSECTS: u8 = 1 << 1;
    /// A transport hash that came with the packet, from a NIC or a socket, is used as it is.
    pub const PACKET_HASH: u8 = 1 << 2;
    /// The headers inside a tunnel count, so `bpf_fib_lookup` cannot choose for a tunnel's packet.
    pub const INNER: u8 = 1 << 3;
    /// The flow label is hashed in another byte order than `bpf_fib_lookup` can be given.
    pub const SWAPS_LABEL: u8 = 1 << 4;
    /// `bpf_fib_lookup` hashes every packet in another way.
    pub const DIFFERS: u8 = 1 << 5;

    #[inline(always)]
    pub const fn has(self, flag: u8) -> bool {
        self.0 & flag != 0
    }

    /// Whether the tc program can tell every packet's leg.
    pub const fn is_predictable(self) -> bool {
        !self.has(Self::INNER | Self::SWAPS_LABEL | Self::DIFFERS)
    }
}
