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

            /// The verdict whose number an exported eBPF function has returned.
            #[inline(always)]
            pub const fn returned(number: u32) -> Self {
                match number {
                    $(_ if number == Self::$variant as u32 => Self::$variant,)*
                    _ => Self::Malformed,
                }
            }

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
    /// Forwarded by its backup.
    Backup = "backup",
    /// Forwarded along its tree. The verdicts below hand the packet to the kernel.
    Multicast = "multicast",
    /// Not IP or MPLS, in a known VLAN, to this port's MAC address.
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
    /// The tables or the controller's reading of the firewall may be out of date for it.
    Stale = "stale",
    /// Only the kernel can tell which leg of its multipath route it takes.
    Multipath = "multipath",
    TtlExpired = "ttl_expired",
    /// A martian source, or one that XDP cannot clear with the reverse-path filter.
    Source = "source",
    /// Neither the primary nor a backup is alive.
    NoLivePath = "no_live_path",
    /// It came from the alternate that it would take. The kernel may know a better way.
    HandedBack = "handed_back",
    Unresolved = "unresolved",
    TooBig = "too_big",
    /// It would leave by the port that it came in on, which may call for an ICMP redirect.
    SamePort = "same_port",
    /// The egress driver would drop a frame from native XDP.
    EgressUnsupported = "egress_unsupported",
    /// A sender on this machine left a checksum unfinished, and a redirect would lose that fact.
    ChecksumOffloaded = "checksum_offloaded",
    UnknownLabel = "unknown_label",
    /// No controller has renewed the tables in time.
    LeaseExpired = "lease_expired",
    NoTree = "no_tree",
    /// Its tree expects it on another port.
    WrongPort = "wrong_port",
    /// A packet of `lfa`'s own BFD session. This verdict and those below drop the packet.
    Bfd = "bfd",
    /// The same, but sent back as the session's own packet, because the controller sent none.
    BfdAnswered = "bfd_answered",
    /// As [`Self::HandedBack`], where the kernel would send it to the same alternate.
    Looped = "looped",
    /// A label stack or a segment routing header that is cut short or makes no sense.
    BadTunnelHeader = "bad_tunnel_header",
    /// One of this router's labels or SIDs, on a port that is not one of the network's own links.
    TunnelFromEdge = "tunnel_from_edge",
    TunnelTooBig = "tunnel_too_big",
    LabelExpired = "label_expired",
    /// A copy of a multicast packet that nothing wants.
    Standby = "standby",
    /// The controller sends it in XDP's place.
    Relayed = "relayed",
    RelayFull = "relay_full",
}

impl Verdict {
    /// What XDP does with such a packet.
    pub const fn action(self) -> &'static str {
        match self {
            Self::Relayed | Self::BfdAnswered => "forward",
            _ if self.is_sent() => "forward",
            _ if self.is_drop() => "drop",
            _ => "pass",
        }
    }

    #[inline(always)]
    pub const fn is_sent(self) -> bool {
        self as u32 <= Self::Multicast as u32
    }

    #[inline(always)]
    pub const fn is_drop(self) -> bool {
        self as u32 >= Self::Bfd as u32
    }
}
