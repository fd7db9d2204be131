//! The flow hash that spreads packets over equal-cost legs.
//!
//! It covers the fields that the port's [`HashPolicy`] names, as `fib_multipath_hash` and
//! `rt6_multipath_hash` do in Linux. The function differs from the kernel's, whose key is secret.
//! Under every policy, an ICMP error counts as a packet of the flow towards the host that sent the
//! quoted packet, so that it reaches the same one of several anycast servers (RFC 7690).
//!
//! The entry points are calls, which keeps their code off the path of a route with one leg. They are
//! exported, so that the verifier checks each once, and not again for every way of reaching it.
//! They are cold to share a section with the other calls, which aya tells apart by address alone.

use core::hint::black_box;

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use lfa_common::hash_policy::HashPolicy;

use crate::{
    frame::{ETHERNET, View},
    ip::{v4, v6},
};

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
/// Behind more than these, a packet is hashed as if it had no ports.
const MAX_EXTENSION_HEADERS: usize = 3;
const V4_FRAGMENT: usize = ETHERNET + 6;
const V4_OFFSET: u16 = 0x1fff_u16.to_be();
const V4_MORE_FRAGMENTS: u16 = 0x2000_u16.to_be();
const V6_OFFSET: u16 = 0xfff8_u16.to_be();
const V6_FLOW_LABEL: u32 = 0x000f_ffff_u32.to_be();

/// The bytes from `at` on. The verifier of Linux 6.1 loses the bounds of an offset on its way here,
/// so they are stated again, hidden from the compiler. No chain of headers reaches that far.
#[inline(always)]
fn view<const N: usize>(ctx: &XdpContext, at: usize) -> Option<View<N>> {
    View::at(ctx, black_box(at) & 0x3fff)
}

/// What follows a packet's IP headers.
#[derive(Clone, Copy)]
pub struct Transport {
    protocol: u8,
    /// How much later than an untagged frame's IP header it starts.
    at: usize,
    /// False in a fragment, since only the first has the header and all must take one leg.
    has_header: bool,
}

/// One family's header. Each `at` is as in [`Transport`].
pub trait Header {
    type Address: Copy + Default;

    /// The source, the destination and the flow label.
    fn fields(ctx: &XdpContext, at: usize) -> Option<(Self::Address, Self::Address, u32)>;
    /// A quoted first fragment keeps its ports, as the flow that it answers has them.
    fn transport(
        ctx: &XdpContext,
        at: usize,
        policy: HashPolicy,
        is_quoted: bool,
    ) -> Option<Transport>;
    /// The protocol of its ICMP, and a bit for each type that quotes a packet.
    const ERRORS: (u8, u16);
    fn mix(seed: u64, source: Self::Address, destination: Self::Address) -> u64;
}

pub struct V4;

impl Header for V4 {
    type Address = u32;
    const ERRORS: (u8, u16) = (ICMP, 1 << 3 | 1 << 4 | 1 << 5 | 1 << 11 | 1 << 12);

    #[inline(always)]
    fn fields(ctx: &XdpContext, at: usize) -> Option<(u32, u32, u32)> {
        let header: View<{ v4::END }> = view(ctx, at)?;
        Some((header.get(v4::SOURCE), header.get(v4::DESTINATION), 0))
    }

    #[inline(always)]
    fn transport(ctx: &XdpContext, at: usize, _: HashPolicy, is_quoted: bool) -> Option<Transport> {
        let header: View<{ v4::END }> = view(ctx, at)?;
        let fragment: u16 = if is_quoted { V4_OFFSET } else { V4_OFFSET | V4_MORE_FRAGMENTS };
        let length: usize = usize::from(header.get::<u8>(v4::VERSION) & 0xf) * 4;
        Some(Transport {
            protocol: header.get(v4::PROTOCOL),
            at: at + length,
            has_header: header.get::<u16>(V4_FRAGMENT) & fragment == 0,
        })
    }

    #[inline(always)]
    fn mix(seed: u64, source: u32, destination: u32) -> u64 {
        mix(seed, u64::from(source) << 32 | u64::from(destination))
    }
}

pub struct V6;

impl Header for V6 {
    type Address = (u64, u64);
    const ERRORS: (u8, u16) = (ICMPV6, 1 << 1 | 1 << 2 | 1 << 3 | 1 << 4);

    #[inline(always)]
    fn fields(ctx: &XdpContext, at: usize) -> Option<(Self::Address, Self::Address, u32)> {
        let header: View<{ v6::END }> = view(ctx, at)?;
        Some((
            (u64::from_be(header.get(v6::SOURCE)), u64::from_be(header.get(v6::SOURCE + 8))),
            (
                u64::from_be(header.get(v6::DESTINATION)),
                u64::from_be(header.get(v6::DESTINATION + 8)),
            ),
            header.get::<u32>(v6::VERSION) & V6_FLOW_LABEL,
        ))
    }

    #[inline(always)]
    fn transport(
        ctx: &XdpContext,
        at: usize,
        policy: HashPolicy,
        is_quoted: bool,
    ) -> Option<Transport> {
        let mut protocol: u8 = view::<{ v6::END }>(ctx, at)?.get(v6::NEXT_HEADER);
        let mut at: usize = at + v6::END - ETHERNET;
        for _ in 0..MAX_EXTENSION_HEADERS {
            if !policy.has(HashPolicy::DISSECTS)
                || !matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
            {
                break;
            }
            let Some(header) = view::<{ ETHERNET + 4 }>(ctx, at) else { break };
            let is_fragment: bool = protocol == FRAGMENT;
            protocol = header.get(ETHERNET);
            if is_fragment {
                let has_header: bool =
                    is_quoted && header.get::<u16>(ETHERNET + 2) & V6_OFFSET == 0;
                return Some(Transport { protocol, at: at + 8, has_header });
            }
            at += 8 + 8 * usize::from(header.get::<u8>(ETHERNET + 1));
        }
        Some(Transport { protocol, at, has_header: true })
    }

    #[inline(always)]
    fn mix(seed: u64, source: Self::Address, destination: Self::Address) -> u64 {
        mix(mix(mix(mix(seed, source.0), source.1), destination.0), destination.1)
    }
}

impl Transport {
    /// Both ports, or what the kernel takes in their place (`proto_ports_offset`).
    #[inline(always)]
    fn ports(self, ctx: &XdpContext, policy: HashPolicy) -> Option<u32> {
        let offset: usize = match self.protocol {
            _ if !self.has_header => return None,
            TCP | UDP | SCTP => 0,
            _ if policy == HashPolicy::OWN => return None,
            DCCP | UDP_LITE | ESP => 0,
            AH => 4,
            _ => return None,
        };
        Some(view::<{ ETHERNET + 4 }>(ctx, self.at + offset)?.get(ETHERNET))
    }

    /// Where the packet is that an ICMP error quotes.
    #[inline(always)]
    fn quotation<H: Header>(self, ctx: &XdpContext) -> Option<usize> {
        let at: usize = (self.has_header && self.protocol == H::ERRORS.0).then_some(self.at)?;
        let kind: u8 = view::<{ ETHERNET + 1 }>(ctx, at)?.get(ETHERNET);
        (kind < 16 && H::ERRORS.1 >> kind & 1 != 0).then_some(at + ICMP_HEADER)
    }
}

/// Of the IPv4 packet behind `tag` bytes of VLAN tag and labels.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn flow_hash_v4(ctx: *mut xdp_md, tag: usize, policy: u32, seed: u64) -> u32 {
    hash_fields::<V4>(&XdpContext::new(ctx), tag & MAX_OFFSET, HashPolicy(policy as u8), seed)
        .unwrap_or(0)
}

/// Of the IPv6 packet behind `tag` bytes of VLAN tag and labels.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn flow_hash_v6(ctx: *mut xdp_md, tag: usize, policy: u32, seed: u64) -> u32 {
    hash_fields::<V6>(&XdpContext::new(ctx), tag & MAX_OFFSET, HashPolicy(policy as u8), seed)
        .unwrap_or(0)
}

#[inline(always)]
fn hash_fields<H: Header>(
    ctx: &XdpContext,
    tag: usize,
    policy: HashPolicy,
    seed: u64,
) -> Option<u32> {
    let mut transport: Transport = H::transport(ctx, tag, policy, false)?;
    let (mut at, mut is_error): (usize, bool) = (tag, false);
    if let Some(start) = transport.quotation::<H>(ctx)
        && let Some(quoted) = H::transport(ctx, start, policy, true)
    {
        (transport, at, is_error) = (quoted, start, true);
    }
    let (mut source, mut destination, label): (H::Address, H::Address, u32) = H::fields(ctx, at)?;
    if is_error {
        (source, destination) = (destination, source);
    }
    let ports: u32 = match transport.ports(ctx, policy) {
        Some(both) => both.rotate_left(16 * u32::from(is_error)),
        None if policy == HashPolicy::OWN => label,
        None => 0,
    };
    if policy == HashPolicy::OWN {
        let addresses: u64 = H::mix(seed, source, destination);
        return Some(finish(addresses, transport.protocol, ports));
    }
    let named = |field: u8, value: u64| -> u64 { if policy.has(field) { value } else { 0 } };
    let ports: u64 = u32::from_be(ports).into();
    // Sums, so that both directions of a flow get one hash, as they do in the kernel.
    let addresses: u64 = named(HashPolicy::SOURCE, H::mix(seed, source, H::Address::default()))
        .wrapping_add(named(
            HashPolicy::DESTINATION,
            H::mix(seed, destination, H::Address::default()),
        ));
    let ports: u64 = named(HashPolicy::SOURCE_PORT, mix(seed, ports >> 16))
        .wrapping_add(named(HashPolicy::DESTINATION_PORT, mix(seed, ports & 0xffff)));
    Some(finish(
        mix(mix(seed, addresses), ports),
        named(HashPolicy::PROTOCOL, transport.protocol.into()) as u8,
        named(HashPolicy::FLOW_LABEL, label.into()) as u32,
    ))
}

/// Whether the kernel's flow dissector would go on to the headers inside the packet.
#[inline(always)]
pub fn is_tunnel<H: Header>(ctx: &XdpContext, tag: usize) -> bool {
    H::transport(ctx, tag, HashPolicy(HashPolicy::DISSECTS), false).is_some_and(|transport| {
        transport.has_header && matches!(transport.protocol, IPV4_IN_IP | IPV6_IN_IP | GRE)
    })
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
