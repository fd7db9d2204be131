//! What the benchmarks hold the forwarder against. `lfa` itself loads none of it.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]

mod circuit;
#[path = "../frame.rs"]
mod frame;
#[path = "../ip.rs"]
mod ip;
#[path = "../runtime.rs"]
mod runtime;

use aya_ebpf::{
    Global,
    bindings::{BPF_FIB_LOOKUP_DIRECT, bpf_fib_lookup as Query, xdp_action::XDP_PASS},
    helpers::bpf_fib_lookup,
    macros::{map, xdp},
    maps::DevMap,
    programs::XdpContext,
};

use crate::{
    frame::{ETHER_TYPE, ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    ip::{v4, v6},
};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// The fastest way to redirect.
#[map]
static DEVICES: DevMap = DevMap::with_max_entries(lfa_common::circuit::DEVICES, 0);

/// The ports that the table's routes lead by have consecutive ifindexes.
#[unsafe(no_mangle)]
static FIRST_EGRESS: Global<u32> = Global::new(0);
#[unsafe(no_mangle)]
static PORT_MASK: Global<u32> = Global::new(0);

/// Looks nothing up: the ceiling over any forwarder. The last byte of the destination, in either
/// family, spreads the frames over as many ports as a router's table would.
#[xdp]
pub fn no_lookup(ctx: XdpContext) -> u32 {
    let Some(frame) = View::<{ v6::END }>::of(&ctx) else { return XDP_PASS };
    let host: u8 = frame.get::<u8>(v4::END - 1) ^ frame.get::<u8>(v6::END - 1);
    let egress: u32 = FIRST_EGRESS.load() + (u32::from(host) & PORT_MASK.load());
    DEVICES.redirect(egress, 0).unwrap_or(XDP_PASS)
}

/// Forwards by the kernel's own table, in its fastest mode, which skips policy rules.
#[xdp]
pub fn fib_lookup(ctx: XdpContext) -> u32 {
    forward(&ctx).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn forward(ctx: &XdpContext) -> Option<u32> {
    let ethernet: View<ETHERNET> = View::of(ctx)?;
    // Hidden, or the compiler writes the zeros with a call to a loop over bytes.
    let zeros: [u64; 8] = [core::hint::black_box(0); 8];
    // SAFETY: the query is plain data, for which all zeros is valid.
    let mut query: Query = unsafe { core::mem::transmute(zeros) };
    query.ifindex = ctx.ingress_ifindex() as u32;
    match ethernet.get::<u16>(ETHER_TYPE) {
        ETHER_TYPE_V4 => route_v4(ctx, &mut query)?,
        ETHER_TYPE_V6 => route_v6(ctx, &mut query)?,
        _ => return None,
    }
    let ([a, b, c, d, e, f], [g, h, i, j, k, l]): ([u8; 6], [u8; 6]) = (query.dmac, query.smac);
    ethernet.set::<u64>(0, u64::from_ne_bytes([a, b, c, d, e, f, g, h]));
    ethernet.set::<u32>(8, u32::from_ne_bytes([i, j, k, l]));
    DEVICES.redirect(query.ifindex, 0).ok()
}

#[inline(always)]
fn route_v4(ctx: &XdpContext, query: &mut Query) -> Option<()> {
    let packet: View<{ v4::END }> = View::of(ctx)?;
    if packet.get::<u8>(v4::VERSION) != 0x45 || packet.get::<u8>(v4::TTL) <= 1 {
        return None;
    }
    query.family = AF_INET;
    query.l4_protocol = packet.get(v4::PROTOCOL);
    query.__bindgen_anon_1.tot_len = u16::from_be(packet.get(v4::TOTAL_LENGTH));
    query.__bindgen_anon_3.ipv4_src = packet.get(v4::SOURCE);
    query.__bindgen_anon_4.ipv4_dst = packet.get(v4::DESTINATION);
    ask_kernel(ctx, query).then(|| v4::decrement_ttl(packet))
}

#[inline(always)]
fn route_v6(ctx: &XdpContext, query: &mut Query) -> Option<()> {
    let packet: View<{ v6::END }> = View::of(ctx)?;
    if packet.get::<u8>(v6::VERSION) >> 4 != 6 || packet.get::<u8>(v6::HOP_LIMIT) <= 1 {
        return None;
    }
    query.family = AF_INET6;
    query.l4_protocol = packet.get(v6::NEXT_HEADER);
    query.__bindgen_anon_1.tot_len = u16::from_be(packet.get(v6::PAYLOAD_LENGTH));
    query.__bindgen_anon_3.ipv6_src = v6::address(packet, v6::SOURCE);
    query.__bindgen_anon_4.ipv6_dst = v6::address(packet, v6::DESTINATION);
    ask_kernel(ctx, query).then(|| v6::decrement_hop_limit(packet))
}

#[inline(always)]
fn ask_kernel(ctx: &XdpContext, query: &mut Query) -> bool {
    let size: i32 = size_of::<Query>() as i32;
    // SAFETY: the context is the kernel's, and the query is as large as stated.
    unsafe { bpf_fib_lookup(ctx.ctx.cast(), query, size, BPF_FIB_LOOKUP_DIRECT) == 0 }
}
