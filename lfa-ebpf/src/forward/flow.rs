//! A packet's flow: the fields by which it is given a leg of a multipath route.
//!
//! The kernel chooses the leg of its own routes, and [`consult`](crate::consult) gives it these
//! fields. For other routes they go into `lfa`'s own hash. There an ICMP error counts as a packet of
//! the flow towards the host that sent the quoted packet, so that it reaches the same one of several
//! anycast servers (RFC 7690).
//!
//! The entry points are calls, which keeps their code off the path of a route with one leg. They are
//! exported, so that the verifier checks each once, and not again for every way of reaching it.
//! They are cold to share a section with the other calls, which aya tells apart by address alone.

use core::hint::black_box;

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use lfa_common::{hash_policy::HashPolicy, trie::Family};

use crate::frame::{ETHERNET, View};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const SCTP: u8 = 132;
const HOP_BY_HOP: u8 = 0;
const ICMP: u8 = 1;
const IPV4_IN_IP: u8 = 4;
const DCCP: u8 = 33;
const IPV6_IN_IP: u8 = 41;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const GRE: u8 = 47;
pub const ESP: u8 = 50;
const AH: u8 = 51;
pub const ICMPV6: u8 = 58;
const DESTINATION_OPTIONS: u8 = 60;
const UDP_LITE: u8 = 136;

/// As a mask, it shows the verifier the bound.
const MAX_OFFSET: usize = 0x3c;
const ICMP_HEADER: usize = 8;
const V6_HEADER: usize = 40;
/// Behind more than these, a packet is hashed as if it had no ports.
const MAX_EXTENSION_HEADERS: usize = 3;
/// In the word of the header that has them, in the host's order.
const V4_OFFSET: u32 = 0x1fff;
const V4_MORE_FRAGMENTS: u32 = 0x2000;
const V6_OFFSET: u32 = 0xfff8;
const V6_FLOW_LABEL: u32 = 0x000f_ffff;

/// An IP packet, in XDP or in tc.
pub trait Bytes: Copy {
    /// The four bytes at an offset from the start of its IP header, as they lie in memory.
    fn word(self, at: usize) -> Option<u32>;

    /// The same as a number.
    #[inline(always)]
    fn number(self, at: usize) -> Option<u32> {
        self.word(at).map(u32::from_be)
    }

    /// [`hashed_header`], by way of an exported function that gives it as [`pack_hashed_header`] does.
    fn packed_hashed_header(self, family: Family, policy: HashPolicy) -> u64;
}

/// A packet in XDP, behind some bytes of VLAN tag and labels.
#[derive(Clone, Copy)]
pub struct InFrame<'a> {
    pub ctx: &'a XdpContext,
    pub tag: usize,
}

impl Bytes for InFrame<'_> {
    /// The verifier of Linux 6.1 loses the bounds of an offset on its way here, so they are stated
    /// again, hidden from the compiler. No chain of headers reaches that far.
    #[inline(always)]
    fn word(self, at: usize) -> Option<u32> {
        let at: usize = black_box((self.tag & MAX_OFFSET) + at) & 0x3fff;
        Some(View::<{ ETHERNET + 4 }>::at(self.ctx, at)?.get(ETHERNET))
    }

    #[inline(always)]
    fn packed_hashed_header(self, family: Family, policy: HashPolicy) -> u64 {
        hashed_header_in_xdp(self.ctx.ctx, self.tag, family as u32, policy.0.into())
    }
}

/// What follows a packet's IP headers.
#[derive(Clone, Copy)]
pub struct Transport {
    pub protocol: u8,
    /// Its offset from the start of the outermost IP header.
    at: usize,
    /// False in a fragment, since only the first has the header and all must take one leg.
    has_header: bool,
}

/// One family's header. Each `at` is as in [`Transport`].
pub trait Header {
    const FAMILY: Family;
    /// The offsets of the source and of the destination, which is also the end of the source.
    const ADDRESSES: (usize, usize);
    /// The protocol of its ICMP, and a bit for each type that quotes a packet.
    const ERRORS: (u8, u16);

    /// A quoted first fragment keeps its ports, as the flow that it answers has them.
    fn transport(
        packet: impl Bytes,
        at: usize,
        policy: HashPolicy,
        is_quoted: bool,
    ) -> Option<Transport>;
    /// In the order of the wire.
    fn label(packet: impl Bytes, at: usize) -> Option<u32>;
    /// Mixes the two addresses at these offsets into a hash.
    fn mix(packet: impl Bytes, seed: u64, source: usize, destination: usize) -> Option<u64>;
}

pub struct V4;

impl Header for V4 {
    const FAMILY: Family = Family::V4;
    const ADDRESSES: (usize, usize) = (12, 16);
    const ERRORS: (u8, u16) = (ICMP, 1 << 3 | 1 << 4 | 1 << 5 | 1 << 11 | 1 << 12);

    #[inline(always)]
    fn transport(
        packet: impl Bytes,
        at: usize,
        _: HashPolicy,
        is_quoted: bool,
    ) -> Option<Transport> {
        let fragment: u32 = if is_quoted { V4_OFFSET } else { V4_OFFSET | V4_MORE_FRAGMENTS };
        Some(Transport {
            protocol: (packet.number(at + 8)? >> 16) as u8,
            at: at + (packet.number(at)? >> 24 & 0xf) as usize * 4,
            has_header: packet.number(at + 4)? & fragment == 0,
        })
    }

    #[inline(always)]
    fn label(_: impl Bytes, _: usize) -> Option<u32> {
        Some(0)
    }

    #[inline(always)]
    fn mix(packet: impl Bytes, seed: u64, source: usize, destination: usize) -> Option<u64> {
        Some(mix(
            seed,
            u64::from(packet.word(source)?) << 32 | u64::from(packet.word(destination)?),
        ))
    }
}

pub struct V6;

impl Header for V6 {
    const FAMILY: Family = Family::V6;
    const ADDRESSES: (usize, usize) = (8, 24);
    const ERRORS: (u8, u16) = (ICMPV6, 1 << 1 | 1 << 2 | 1 << 3 | 1 << 4);

    #[inline(always)]
    fn transport(
        packet: impl Bytes,
        at: usize,
        policy: HashPolicy,
        is_quoted: bool,
    ) -> Option<Transport> {
        let mut protocol: u8 = (packet.number(at + 4)? >> 8) as u8;
        let mut at: usize = at + V6_HEADER;
        for _ in 0..MAX_EXTENSION_HEADERS {
            if !policy.has(HashPolicy::DISSECTS)
                || !matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
            {
                break;
            }
            let Some(header) = packet.number(at) else { break };
            let is_fragment: bool = protocol == FRAGMENT;
            protocol = (header >> 24) as u8;
            if is_fragment {
                let has_header: bool = is_quoted && header & V6_OFFSET == 0;
                return Some(Transport { protocol, at: at + 8, has_header });
            }
            at += 8 + 8 * (header >> 16 & 0xff) as usize;
        }
        Some(Transport { protocol, at, has_header: true })
    }

    #[inline(always)]
    fn label(packet: impl Bytes, at: usize) -> Option<u32> {
        Some(packet.word(at)? & V6_FLOW_LABEL.to_be())
    }

    #[inline(always)]
    fn mix(packet: impl Bytes, seed: u64, source: usize, destination: usize) -> Option<u64> {
        let mut hash: u64 = seed;
        for at in [source, source + 8, destination, destination + 8] {
            hash =
                mix(hash, u64::from(packet.number(at)?) << 32 | u64::from(packet.number(at + 4)?));
        }
        Some(hash)
    }
}

impl Transport {
    /// Both ports, or what the kernel takes in their place (`proto_ports_offset`).
    #[inline(always)]
    pub fn ports(self, packet: impl Bytes, policy: HashPolicy) -> Option<u32> {
        let offset: usize = match self.protocol {
            _ if !self.has_header => return None,
            TCP | UDP | SCTP => 0,
            _ if policy == HashPolicy::OWN => return None,
            DCCP | UDP_LITE | ESP => 0,
            AH => 4,
            _ => return None,
        };
        packet.word(self.at + offset)
    }

    /// Whether the kernel's flow dissector would go on to the headers inside the packet.
    #[inline(always)]
    pub fn is_tunnel(self) -> bool {
        self.has_header && matches!(self.protocol, IPV4_IN_IP | IPV6_IN_IP | GRE)
    }

    /// Where the packet is that an ICMP error quotes.
    #[inline(always)]
    fn quotation<H: Header>(self, packet: impl Bytes) -> Option<usize> {
        let at: usize = (self.has_header && self.protocol == H::ERRORS.0).then_some(self.at)?;
        let kind: u32 = packet.number(at)? >> 24;
        (kind < 16 && H::ERRORS.1 >> kind & 1 != 0).then_some(at + ICMP_HEADER)
    }
}

/// The offset of the IP header that a policy hashes, which is zero unless it is a quoted one, and
/// what follows that header.
#[inline(always)]
fn find_hashed_header<H: Header>(
    packet: impl Bytes,
    policy: HashPolicy,
) -> Option<(usize, Transport)> {
    let transport: Transport = H::transport(packet, 0, policy, false)?;
    if policy.has(HashPolicy::QUOTES)
        && let Some(at) = transport.quotation::<H>(packet)
        && let Some(quoted) = H::transport(packet, at, policy, true)
        && packet.word(at + 2 * H::ADDRESSES.1 - H::ADDRESSES.0 - 4).is_some()
    {
        return Some((at, quoted));
    }
    Some((0, transport))
}

/// The result of [`find_hashed_header`] as one number, which is zero for none.
#[inline(always)]
pub fn pack_hashed_header(packet: impl Bytes, family: u32, policy: u32) -> u64 {
    let policy: HashPolicy = HashPolicy(policy as u8);
    let found: Option<(usize, Transport)> = if family == Family::V4 as u32 {
        find_hashed_header::<V4>(packet, policy)
    } else {
        find_hashed_header::<V6>(packet, policy)
    };
    let Some((start, Transport { protocol, at, has_header })) = found else { return 0 };
    1 << 48 | u64::from(has_header) << 40 | u64::from(protocol) << 32 | (at << 16 | start) as u64
}

/// The same as [`find_hashed_header`]. The verifier walks that search once, and so walks what follows it
/// once too, and not for each chain of headers.
#[inline(always)]
pub fn hashed_header<H: Header>(
    packet: impl Bytes,
    policy: HashPolicy,
) -> Option<(usize, Transport)> {
    let packed: u64 = packet.packed_hashed_header(H::FAMILY, policy);
    let (start, at): (u16, u16) = (packed as u16, (packed >> 16) as u16);
    let (protocol, has_header): (u8, bool) = ((packed >> 32) as u8, packed >> 40 & 1 != 0);
    (packed != 0).then_some((start.into(), Transport { protocol, at: at.into(), has_header }))
}

#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn hashed_header_in_xdp(
    ctx: *mut xdp_md,
    tag: usize,
    family: u32,
    policy: u32,
) -> u64 {
    pack_hashed_header(InFrame { ctx: &XdpContext::new(ctx), tag }, family, policy)
}

/// [`HashPolicy::OWN`].
#[inline(always)]
pub fn own_hash<H: Header>(packet: impl Bytes, seed: u64) -> Option<u32> {
    let (at, transport): (usize, Transport) = find_hashed_header::<H>(packet, HashPolicy::OWN)?;
    let (mut source, mut destination): (usize, usize) = H::ADDRESSES;
    let is_error: bool = at != 0;
    if is_error {
        (source, destination) = (at + destination, at + source);
    }
    let ports: u32 = match transport.ports(packet, HashPolicy::OWN) {
        Some(both) => both.rotate_left(16 * u32::from(is_error)),
        None => H::label(packet, at)?,
    };
    Some(finish(H::mix(packet, seed, source, destination)?, transport.protocol, ports))
}

/// The own hash of the IPv4 packet behind `tag` bytes of VLAN tag and labels.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn flow_hash_v4(ctx: *mut xdp_md, tag: usize, seed: u64) -> u32 {
    own_hash::<V4>(InFrame { ctx: &XdpContext::new(ctx), tag }, seed).unwrap_or(0)
}

/// The own hash of the IPv6 packet behind `tag` bytes of VLAN tag and labels.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn flow_hash_v6(ctx: *mut xdp_md, tag: usize, seed: u64) -> u32 {
    own_hash::<V6>(InFrame { ctx: &XdpContext::new(ctx), tag }, seed).unwrap_or(0)
}

#[inline(always)]
pub fn mix(state: u64, value: u64) -> u64 {
    let product: u64 = (state ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 32
}

#[inline(always)]
pub fn finish(state: u64, protocol: u8, flow: u32) -> u32 {
    (mix(mix(state, u64::from(protocol) << 32 | u64::from(flow)), 0) >> 32) as u32
}
