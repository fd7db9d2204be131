//! The forwarder: parse, look up, pick a live leg, rewrite, redirect.
//!
//! The program never drops. What it cannot forward exactly as the kernel would, it passes to the
//! kernel untouched, and a counter says why.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]

mod checksum;
mod egress;
mod flow;
#[path = "../frame.rs"]
mod frame;
#[path = "../ip.rs"]
mod ip;
mod maps;
mod parse;
#[path = "../runtime.rs"]
mod runtime;
mod select;
mod source;

use aya_ebpf::{bindings::xdp_action::XDP_PASS, macros::xdp, programs::XdpContext};
use aya_log_ebpf::debug;
use lfa_common::{
    board::{Board, NextHop, Port},
    paths::PathList,
    verdict::Verdict,
};

use crate::{
    frame::{ETHER_TYPE, ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    parse::{Ipv4, Ipv6, Packet},
};

/// Where a packet came in.
#[derive(Clone, Copy)]
pub struct Ingress {
    pub ifindex: u32,
    pub port: Port,
}

#[xdp(frags)]
pub fn lfa_forward(ctx: XdpContext) -> u32 {
    let (verdict, action): (Verdict, u32) = match dispatch(&ctx) {
        Ok(sent) => sent,
        Err(reason) => (reason, XDP_PASS),
    };
    maps::count(verdict);
    debug!(&ctx, "ifindex {} verdict {}", ctx.ingress_ifindex(), verdict as u32);
    action
}

#[inline(always)]
fn dispatch(ctx: &XdpContext) -> Result<(Verdict, u32), Verdict> {
    let board: &Board = maps::board().ok_or(Verdict::Guarded)?;
    let ifindex: u32 = ctx.ingress_ifindex() as u32;
    let ingress: Ingress = Ingress { ifindex, port: board.port(ifindex).ok_or(Verdict::Guarded)? };
    let ethernet: View<ETHERNET> = View::of(ctx).ok_or(Verdict::NotIp)?;
    if parse::destination_mac(ethernet) != ingress.port.mac {
        return Err(Verdict::NotIp);
    }
    match ethernet.get::<u16>(ETHER_TYPE) {
        ETHER_TYPE_V4 => forward::<Ipv4>(ctx, board, ingress, ethernet),
        ETHER_TYPE_V6 => forward::<Ipv6>(ctx, board, ingress, ethernet),
        _ => Err(Verdict::NotIp),
    }
}

#[inline(always)]
fn forward<P: Packet>(
    ctx: &XdpContext,
    board: &Board,
    ingress: Ingress,
    ethernet: View<ETHERNET>,
) -> Result<(Verdict, u32), Verdict> {
    let packet: P = P::of(ctx).ok_or(Verdict::Malformed)?;
    let paths: PathList = select::path_list(P::FAMILY, packet.destination())?;
    // Before the guards: the kernel's routes are repaired on the detector's word too.
    maps::announce_traffic(board);
    if !ingress.port.has(P::FORWARD) {
        return Err(Verdict::Guarded);
    }
    packet.check_header()?;
    if ingress.port.has(Port::OFFLOADED_CHECKSUMS) && packet.checksum_is_unfinished(ctx) {
        return Err(Verdict::ChecksumOffloaded);
    }
    packet.check_source(board, ingress)?;
    let (verdict, hop): (Verdict, NextHop) = select::next_hop(ctx, board, paths, packet)?;
    // A repair is brief, so it draws no redirect and may turn round.
    if verdict == Verdict::Primary && hop.ifindex == ingress.ifindex {
        return Err(Verdict::SamePort);
    }
    egress::check(ctx, ingress.port, &hop, packet.length())?;
    packet.decrement_ttl();
    Ok((verdict, egress::send(ethernet, &hop)))
}
