//! What became of a packet. Each verdict has a per-CPU counter.

macro_rules! verdicts {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u32)]
        pub enum Verdict {
            $($(#[$doc])* $variant,)*
        }

        impl Verdict {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The counter's name in `lfa status`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

verdicts! {
    /// Forwarded by its primary next hop.
    Primary = "primary",
    /// Forwarded by its backup. Every verdict below hands the packet to the kernel, untouched.
    Backup = "backup",
    /// Not untagged IPv4 or IPv6 to this port's MAC address.
    NotIp = "not_ip",
    /// A wrong version, length or header checksum.
    Malformed = "malformed",
    /// IPv4 options or a hop-by-hop header.
    Options = "options",
    /// A local, link-scope or multicast destination.
    Local = "local",
    NoRoute = "no_route",
    /// The best route is not one that XDP follows, such as a connected subnet.
    KernelRoute = "kernel_route",
    /// Something that the operator set up needs the kernel's forwarding path.
    Guarded = "guarded",
    TtlExpired = "ttl_expired",
    /// A martian source, or one that XDP cannot clear with the reverse-path filter.
    Source = "source",
    /// Neither the primary nor a backup is alive.
    NoLivePath = "no_live_path",
    Unresolved = "unresolved",
    TooBig = "too_big",
    /// It would leave by the port that it came in on, which may call for an ICMP redirect.
    SamePort = "same_port",
    /// The egress driver would drop a frame from native XDP.
    EgressUnsupported = "egress_unsupported",
    /// A veth peer left the checksum unfinished, and a redirect would lose that fact.
    ChecksumOffloaded = "checksum_offloaded",
}
