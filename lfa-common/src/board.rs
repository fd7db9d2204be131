//! The board: every table of fixed size, in one map value that a packet finds with one lookup.

use crate::{
    answer::{Cover, MAX_COVERS},
    device::{LAYERS, MAX_MEMBERS},
    freshness::Freshness,
    hash_policy::HashPolicy,
    paths::NextHopId,
    trie::Family,
    tunnel::TunnelSlot,
    word::Word,
};

/// Links with a liveness word: twice the adjacency limit and more, since a reload holds two sets.
pub const MAX_LINKS: usize = 1024;
/// Neighbours that BFD may find silent.
pub const MAX_PEERS: usize = 1024;
/// A gateway takes one for each tunnel through it.
pub const MAX_NEXT_HOPS: usize = 1 << 15;
/// The smallest ring buffer that suits 64 KiB pages too.
pub const DOORBELL_BYTES: u32 = 1 << 16;
/// Slots in the ingress table, which is open-addressed by ifindex.
pub const PORT_SLOTS: usize = 4096;
/// How far from its home slot a port may sit.
pub const PORT_PROBES: u32 = 4;

pub const SUSPECT_WORDS: usize = (256 + 2048) / 64;

#[repr(C, align(64))]
pub struct Board {
    pub freshness: Freshness,
    /// Mixed into the flow hash, so that routers in a row do not all split flows alike.
    pub hash_seed: Word,
    /// What the first 64 bits of all local SIDs have in common, which spares other packets a lookup.
    pub sid_prefix: Word,
    pub sid_mask: Word,
    /// When the next ICMP error may be sent.
    pub next_icmp: Word,
    /// A [`Steering`](crate::kernel_path::Steering).
    pub steering: Word,
    /// Only an IPv4 source with one of its [`suspect_bits`] set here may be local or martian, and
    /// needs a lookup of its own.
    pub suspect_sources: [Word; SUSPECT_WORDS],
    rows: [Row; MAX_NEXT_HOPS],
    /// The addresses of each link's devices after the first.
    stacked: [[Word; LAYERS + MAX_MEMBERS - 1]; MAX_LINKS],
    traffic_seen: [Word; MAX_LINKS],
    /// A [`Silence`] for each neighbour. The first is never written.
    pub silences: [Word; MAX_PEERS],
    /// For the compressed End.X SIDs and then the End SID, a byte with the length of the block and
    /// one with the length of the whole. Zero where there are none.
    pub csids: Word,
    /// Where on the stack generic XDP last found a frame's socket buffer. Only packets use it.
    pub skb_distance: Word,
    /// One for each next hop, written before anything refers to that.
    pub tunnels: [TunnelSlot; MAX_NEXT_HOPS],
    /// The kernel's [`HashPolicy`] for each family.
    pub hash_policies: [Word; 2],
    /// The kernel's address of its count of IPv6 destinations that it has learnt something of, such as
    /// a path MTU. Zero if that is not known.
    pub exceptions_address: Word,
    /// How long a translated TCP connection waits for its failed next hop, in ns.
    pub nat_wait: Word,
    /// For each family.
    pub covers: [[Cover; MAX_COVERS]; 2],
    answers: [Word; MAX_NEXT_HOPS],
    failed_at: [Word; MAX_NEXT_HOPS],
}

/// Three tables, each with an index of its own. They are interleaved so that their low slots, which
/// are all that most routers use, share one page with the start of the board.
#[repr(C, align(64))]
struct Row {
    next_hop: NextHopSlot,
    port: PortSlot,
    liveness: Word,
    device: Word,
}

impl Board {
    #[inline(always)]
    pub fn port(&self, ifindex: u32) -> Option<Port> {
        for probe in 0..PORT_PROBES {
            let slot: &PortSlot = self.port_slot(ifindex, probe);
            let key: u64 = slot.key.get();
            if key as u32 == ifindex {
                return Some(Port { flags: (key >> 32) as u32, mac: Mac(slot.mac.get()) });
            }
        }
        None
    }

    #[inline(always)]
    pub fn port_slot(&self, ifindex: u32, probe: u32) -> &PortSlot {
        &self.rows[ifindex.wrapping_add(probe) as usize % PORT_SLOTS].port
    }

    #[inline(always)]
    pub fn next_hop(&self, id: NextHopId) -> &NextHopSlot {
        &self.rows[usize::from(id.0) % MAX_NEXT_HOPS].next_hop
    }

    /// A link's [`Liveness`]. A failover is one store here.
    #[inline(always)]
    pub fn liveness(&self, link: LinkSlot) -> &Word {
        &self.rows[usize::from(link.0) % MAX_LINKS].liveness
    }

    /// The kernel's address of one of a link's [devices](crate::device).
    #[inline(always)]
    pub fn device(&self, link: LinkSlot, layer: usize) -> &Word {
        let link: usize = usize::from(link.0) % MAX_LINKS;
        if layer == 0 { &self.rows[link].device } else { &self.stacked[link][layer - 1] }
    }

    /// Zero when a detector that polls wants to hear of the next packet that relies on a link.
    #[inline(always)]
    pub fn traffic_seen(&self, link: LinkSlot) -> &Word {
        &self.traffic_seen[usize::from(link.0) % MAX_LINKS]
    }

    #[inline(always)]
    pub fn tunnel(&self, id: NextHopId) -> &TunnelSlot {
        &self.tunnels[usize::from(id.0) % MAX_NEXT_HOPS]
    }

    /// The [`Answer`](crate::answer::Answer) that the kernel gives for a route by a next hop.
    #[inline(always)]
    pub fn answer(&self, id: NextHopId) -> &Word {
        &self.answers[usize::from(id.0) % MAX_NEXT_HOPS]
    }

    /// When a next hop was first seen to be down, on the monotonic clock in ns. Zero while it works.
    #[inline(always)]
    pub fn failed_at(&self, id: NextHopId) -> &Word {
        &self.failed_at[usize::from(id.0) % MAX_NEXT_HOPS]
    }

    #[inline(always)]
    pub fn hash_policy(&self, family: Family) -> HashPolicy {
        HashPolicy(self.hash_policies[family as usize].get() as u8)
    }

    #[inline(always)]
    pub fn silence(&self, peer: PeerSlot) -> &Word {
        &self.silences[usize::from(peer.0) % MAX_PEERS]
    }

    #[inline(always)]
    pub fn is_live(&self, link: LinkSlot, peer: PeerSlot) -> bool {
        self.liveness(link).get() == Liveness::Up as u64
            && (peer.0 == 0 || self.silence(peer).get() == Silence::Heard as u64)
    }

    /// Whether it works, although it may be damped.
    #[inline(always)]
    pub fn is_last_resort(&self, link: LinkSlot, peer: PeerSlot) -> bool {
        self.liveness(link).get() != Liveness::Down as u64
            && self.silence(peer).get() != Silence::Failed as u64
    }

    #[inline(always)]
    pub fn is_suspect(&self, source: u32) -> bool {
        let has = |bit: u32| self.suspect_sources[bit as usize / 64].get() >> (bit % 64) & 1;
        let [block, host]: [u32; 2] = suspect_bits(source);
        has(block) | has(host) != 0
    }
}

/// The bit of an address's /8, which stands for prefixes, and that of its hash, for hosts.
#[inline(always)]
pub const fn suspect_bits(address: u32) -> [u32; 2] {
    [address >> 24, 256 + (address.wrapping_mul(0x9e37_79b1) >> 21)]
}

/// What is known of a link's carrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Down,
    Up,
    /// It has come back, and gets only the traffic that has no other way.
    Damped,
}

/// What BFD knows of a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Silence {
    Heard,
    Failed,
    /// As [`Liveness::Damped`].
    Damped,
}

/// For [`Board::liveness`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSlot(pub u16);

impl LinkSlot {
    /// Never assigned, so never alive. A zeroed next hop points here.
    pub const DEAD: Self = Self(0);
}

/// An index into [`Board::silences`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PeerSlot(pub u16);

/// An Ethernet address, its first byte lowest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mac(pub u64);

impl Mac {
    const MASK: u64 = (1 << 48) - 1;

    pub const fn new([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }
}

/// How packets that arrive on an interface are treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    pub flags: u32,
    pub mac: Mac,
}

impl Port {
    pub const FORWARD_V4: u32 = 1;
    pub const FORWARD_V6: u32 = 1 << 1;
    /// An IPv4 source must have a route.
    pub const RPF: u32 = 1 << 2;
    /// That route must lead back through this port.
    pub const RPF_STRICT: u32 = 1 << 3;
    /// The program runs in the driver, so a redirect needs the egress driver's help.
    pub const NATIVE: u32 = 1 << 4;
    /// Set for one frame, and never on the board: its sender has left a checksum unfinished.
    pub const UNFINISHED: u32 = 1 << 5;
    /// It is one of the network's own links, so labels and SIDs are accepted on it.
    pub const CORE: u32 = 1 << 6;
    /// The kernel's routes are `lfa`'s own, and take the same backups.
    pub const OWN_ROUTES: u32 = 1 << 7;
    /// Only a frame's socket buffer tells whether it has an unfinished checksum or a hidden tag.
    pub const INSPECTED: u32 = 1 << 8;
    /// The flags that let frames in.
    pub const GATES: u32 = Self::replicating(Self::FORWARD) | Self::FORWARD | Self::CORE;
    pub const FORWARD: u32 = Self::FORWARD_V4 | Self::FORWARD_V6;
    /// In place of a MAC address, with the ifindex of the bond that the port is a member of.
    const MEMBER: u64 = 1 << 63;

    /// The flags that let the multicast in of those families whose `forwarding` flags are given.
    #[inline(always)]
    pub const fn replicating(forwarding: u32) -> u32 {
        forwarding << 9
    }

    /// The flags that say that a capture waits for those families' packets.
    #[inline(always)]
    pub const fn captured(forwarding: u32) -> u32 {
        forwarding << 11
    }

    /// No frame is addressed to it. Its flags are its driver's, and the [`Port::GATES`] that it
    /// leaves open.
    pub const fn member(bond: u32, flags: u32) -> Self {
        Self { flags, mac: Mac(Self::MEMBER | bond as u64) }
    }

    #[inline(always)]
    pub const fn bond(self) -> Option<u32> {
        if self.mac.0 & Self::MEMBER == 0 { None } else { Some(self.mac.0 as u32) }
    }

    /// A bond or a VLAN on one, for the frames that come by one member.
    #[inline(always)]
    pub const fn through(self, member: Self) -> Self {
        let gates: u32 = self.flags & member.flags & Self::GATES;
        Self { flags: (self.flags | member.flags) & !Self::GATES | gates, mac: self.mac }
    }

    #[inline(always)]
    pub const fn has(self, flag: u32) -> bool {
        self.flags & flag != 0
    }
}

#[repr(C)]
pub struct PortSlot {
    /// The ifindex, zero in a free slot, with the flags above it.
    key: Word,
    mac: Word,
}

impl PortSlot {
    pub fn ifindex(&self) -> u32 {
        self.key.get() as u32
    }

    pub fn store(&self, ifindex: u32, port: Port) {
        self.mac.set(port.mac.0);
        self.key.set(u64::from(ifindex) | u64::from(port.flags) << 32);
    }

    pub fn clear(&self) {
        self.key.set(0);
    }
}

/// A gateway and the way out to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NextHop {
    pub link: LinkSlot,
    pub peer: PeerSlot,
    /// Of the parent, for a VLAN.
    pub ifindex: u32,
    /// Zero for none.
    pub vlan: u16,
    /// The labels or SIDs in its tunnel.
    pub depth: u8,
    /// The slot whose mark has the kernel send by it. Zero for none.
    pub mark: u8,
    pub flags: u16,
    pub mtu: u16,
    pub source: Mac,
    /// Zero until the gateway is resolved.
    pub destination: Mac,
}

impl NextHop {
    /// Nothing that the operator set up on the way out needs the kernel.
    pub const OPEN: u16 = 1;
    /// The driver sends frames that native XDP redirects to it.
    pub const TAKES_NATIVE: u16 = 1 << 1;
    /// It does so for frames in several buffers too.
    pub const TAKES_FRAGMENTS: u16 = 1 << 2;
    /// Its tunnel is of SIDs, and not of labels.
    pub const SRV6: u16 = 1 << 3;
    /// Its tunnel takes packets another way than the gateway's routes would.
    pub const STEERS: u16 = 1 << 4;
    /// XDP sends by it only what the kernel cannot forward, as when a capture is open there.
    pub const BY_KERNEL: u16 = 1 << 5;
    /// It passes on generic XDP's frames with their checksums marked as unfinished.
    pub const TAKES_UNFINISHED: u16 = 1 << 6;
    /// The priority bits of its VLAN tag, in the place that they have there.
    pub const PRIORITY: u16 = Self::priority(7);

    pub const fn priority(bits: u8) -> u16 {
        (bits as u16) << 13
    }

    #[inline(always)]
    pub const fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// Four words that each make sense alone, so a packet may meet any mix of old and new.
#[repr(C, align(32))]
pub struct NextHopSlot {
    egress: Word,
    source: Word,
    destination: Word,
    extras: Word,
}

impl NextHopSlot {
    pub fn store(&self, hop: NextHop) {
        let bytes: u64 = u64::from(hop.depth) << 32 | u64::from(hop.mark) << 40;
        self.extras.set(u64::from(hop.peer.0) | u64::from(hop.vlan) << 16 | bytes);
        self.destination.set(hop.destination.0);
        self.source.set(hop.source.0 | u64::from(hop.mtu) << 48);
        let link: u64 = u64::from(hop.link.0) << 48;
        self.egress.set(u64::from(hop.ifindex) | u64::from(hop.flags) << 32 | link);
    }

    #[inline(always)]
    pub fn link(&self) -> LinkSlot {
        LinkSlot((self.egress.get() >> 48) as u16)
    }

    #[inline(always)]
    pub fn ifindex(&self) -> u32 {
        self.egress.get() as u32
    }

    #[inline(always)]
    pub fn peer(&self) -> PeerSlot {
        PeerSlot(self.extras.get() as u16)
    }

    #[inline(always)]
    pub fn load(&self) -> NextHop {
        let egress: u64 = self.egress.get();
        let source: u64 = self.source.get();
        let extras: u64 = self.extras.get();
        NextHop {
            peer: PeerSlot(extras as u16),
            vlan: (extras >> 16) as u16,
            depth: (extras >> 32) as u8,
            mark: (extras >> 40) as u8,
            link: LinkSlot((egress >> 48) as u16),
            ifindex: egress as u32,
            flags: (egress >> 32) as u16,
            mtu: (source >> 48) as u16,
            source: Mac(source & Mac::MASK),
            destination: Mac(self.destination.get()),
        }
    }
}
