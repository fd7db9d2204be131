//! Which of a packet's fields choose its leg among equal-cost ones.

/// The low six bits are those of the kernel's `fib_multipath_hash_fields`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HashPolicy(pub u8);

impl HashPolicy {
    /// For routes that are not the kernel's: the addresses, the protocol, and the ports or else
    /// the flow label.
    pub const OWN: Self = Self(0);

    pub const SOURCE: u8 = 1;
    pub const DESTINATION: u8 = 1 << 1;
    pub const PROTOCOL: u8 = 1 << 2;
    pub const FLOW_LABEL: u8 = 1 << 3;
    pub const SOURCE_PORT: u8 = 1 << 4;
    pub const DESTINATION_PORT: u8 = 1 << 5;
    /// The protocol and the ports are those behind IPv6's extension headers.
    pub const DISSECTS: u8 = 1 << 6;
    /// The headers inside a tunnel count, so only the kernel can choose for a tunnel's packet.
    pub const INNER: u8 = 1 << 7;

    #[inline(always)]
    pub const fn has(self, flag: u8) -> bool {
        self.0 & flag != 0
    }
}
