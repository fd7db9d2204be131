//! The forwarder: parse, look up, pick a live leg, rewrite, redirect.
//!
//! What it cannot forward exactly as the kernel would, it passes to the kernel, and a counter says
//! why. It drops only what belongs to its own tunnels, trees, repairs and BFD sessions.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]

mod agreement;
mod bfd;
mod carrier;
mod checksum;
mod consult;
#[path = "../device.rs"]
mod device;
mod egress;
mod flow;
#[path = "../frame.rs"]
mod frame;
#[path = "../ip.rs"]
mod ip;
mod link;
mod loops;
mod maps;
mod mpls;
mod multicast;
mod parse;
#[path = "../runtime.rs"]
mod runtime;
mod select;
mod skb;
mod source;
mod srv6;
mod tc;
mod trust;
mod tunnel;

use core::hint::black_box;

use aya_ebpf::{
    Global,
    bindings::{
        xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT, XDP_TX},
        xdp_md,
    },
    macros::xdp,
    programs::XdpContext,
};
use aya_log_ebpf::debug;
use lfa_common::{
    board::{Board, NextHop, Port},
    freshness::Trust,
    paths::PathList,
    verdict::Verdict,
};

use crate::{
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    link::{Frame, Headers},
    mpls::ETHER_TYPE_MPLS,
    parse::{Ipv4, Ipv6, Packet},
    select::Chosen,
    srv6::Then,
};

/// Zero has the verifier remove the call that logs.
#[unsafe(no_mangle)]
static DEBUG: Global<u8> = Global::new(0);

#[xdp(frags)]
#[inline(always)]
pub fn lfa_forwarder(ctx: XdpContext) -> u32 {
    let verdict: Verdict = match maps::board().map(|board| (board, trust::in_tables(board))) {
        Some((_, Trust::Expired)) | None => Verdict::LeaseExpired,
        Some((board, trust)) => {
            let verdict: Option<Verdict> =
                if trust == Trust::Current { plain(ctx.ctx, board) } else { None };
            verdict.unwrap_or_else(|| general(ctx.ctx))
        }
    };
    maps::count(verdict);
    if DEBUG.load() != 0 {
        log_packet(ctx.ctx, verdict as u32);
    }
    match verdict {
        _ if verdict.is_sent() => XDP_REDIRECT,
        Verdict::BfdAnswered => XDP_TX,
        _ if verdict.is_drop() => XDP_DROP,
        _ => XDP_PASS,
    }
}

/// Exported, so that the verifier walks it once and not at the end of every path. An exported
/// function must return a number, even one that nobody reads.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn log_packet(ctx: *mut xdp_md, verdict: u32) -> u32 {
    let ctx: XdpContext = XdpContext::new(ctx);
    debug!(&ctx, "ifindex {} verdict {}", ctx.ingress_ifindex(), verdict);
    black_box(0)
}

/// The same as [`general`] for untagged IP in transit on a plain port while the tables are current,
/// and None for all else. Compiled apart, it keeps its values in registers and its code in few cache
/// lines. Its stack is then not under [`to_station`]'s, whose calls need nearly all of the 512 bytes.
/// It is `cold` only because the build requires that of every function.
#[cold]
#[inline(never)]
fn plain(ctx: *mut xdp_md, board: &Board) -> Option<Verdict> {
    let ctx: &XdpContext = &XdpContext::new(ctx);
    let frame: Frame<'_> = Frame::untagged(ctx, board)?;
    (frame.destination()? == frame.port.mac && skb::is_plain(ctx.ctx, frame.port)).then_some(())?;
    let outcome: Result<Verdict, Verdict> = match frame.ether_type()? {
        ETHER_TYPE_V4 => forward::<Ipv4>(frame, board, Then::UNTOUCHED, true),
        ETHER_TYPE_V6 if !srv6::may_be_local(frame.view()?, board) => {
            forward::<Ipv6>(frame, board, Then::UNTOUCHED, true)
        }
        _ => return None,
    };
    Some(outcome.unwrap_or_else(|verdict| declined(ctx.ctx, board, verdict)))
}

/// The end of a frame that [`plain`] did not send.
#[cold]
#[inline(never)]
fn declined(ctx: *mut xdp_md, board: &Board, verdict: Verdict) -> Verdict {
    let ctx: XdpContext = XdpContext::new(ctx);
    match Frame::untagged(&ctx, board) {
        Some(frame) if verdict == Verdict::Local => bfd::note(frame),
        _ => verdict,
    }
}

/// A chain of calls has 512 bytes of stack, so multicast and unicast each have a function of their own.
#[inline(always)]
fn general(ctx: *mut xdp_md) -> Verdict {
    let ethernet: Option<View<ETHERNET>> = View::of(&XdpContext::new(ctx));
    let is_for_group: bool = ethernet.is_some_and(|header| header.get::<u8>(0) & 1 != 0);
    Verdict::returned(if is_for_group { to_group(ctx) } else { to_station(ctx) })
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn to_group(ctx: *mut xdp_md) -> u32 {
    let Some(board) = maps::board() else { return Verdict::LeaseExpired as u32 };
    let ctx: XdpContext = XdpContext::new(ctx);
    let (Ok(verdict) | Err(verdict)) = Frame::receive(&ctx, board).and_then(
        #[inline(always)]
        |frame| multicast::receive(frame, board),
    );
    verdict as u32
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn to_station(ctx: *mut xdp_md) -> u32 {
    let Some(board) = maps::board() else { return Verdict::LeaseExpired as u32 };
    let (Ok(verdict) | Err(verdict)) = receive(&XdpContext::new(ctx), board);
    verdict as u32
}

#[inline(always)]
fn receive(ctx: &XdpContext, board: &Board) -> Result<Verdict, Verdict> {
    let frame: Frame<'_> = Frame::receive(ctx, board)?;
    let verdict: Verdict = dispatch(frame, board)?;
    if verdict.is_sent() && frame.port.has(Port::UNFINISHED) && frame.port.has(Port::NATIVE) {
        checksum::finish(ctx.ctx).ok_or(Verdict::BadTunnelHeader)?;
    }
    Ok(verdict)
}

#[inline(always)]
fn dispatch(frame: Frame<'_>, board: &Board) -> Result<Verdict, Verdict> {
    if frame.destination() != Some(frame.port.mac) {
        return Err(Verdict::NotIp);
    }
    let mut then: Then = Then::UNTOUCHED;
    if frame.ether_type() == Some(ETHER_TYPE_MPLS) {
        match mpls::receive(frame)? {
            Some(sent) => return Ok(sent),
            None => then = Then::ROUTE,
        }
    } else if frame.ether_type() == Some(ETHER_TYPE_V6) {
        then = srv6::receive(frame, board)?;
    }
    let outcome: Result<Verdict, Verdict> = match frame.ether_type() {
        Some(ETHER_TYPE_V4) => forward::<Ipv4>(frame, board, then, false),
        Some(ETHER_TYPE_V6) => forward::<Ipv6>(frame, board, then, false),
        _ => Err(Verdict::NotIp),
    };
    match (outcome, then) {
        (Err(Verdict::Local), Then::UNTOUCHED) => Err(bfd::note(frame)),
        _ => outcome,
    }
}

/// With `is_current`, the tables are known to be.
#[inline(always)]
fn forward<P: Packet>(
    frame: Frame<'_>,
    board: &Board,
    then: Then,
    is_current: bool,
) -> Result<Verdict, Verdict> {
    let packet: P = P::of(frame).ok_or(Verdict::Malformed)?;
    let paths: PathList = match then.paths() {
        Some(paths) => paths,
        None if is_current => select::path_list_inline(P::FAMILY, packet.destination())?,
        None => select::path_list(P::FAMILY, packet.destination())?,
    };
    let (index, is_unrouted): (u32, bool) =
        if paths.count() > 1 { agreement::leg(frame, board, packet, paths)? } else { (0, false) };
    // Before the guards: the kernel's routes are repaired on the packet's word too.
    let chosen: Chosen =
        select::next_hop(frame, board, paths, (then == Then::UNTOUCHED, P::FORWARD), index)?;
    if !frame.port.has(P::FORWARD) {
        return Err(Verdict::Guarded);
    }
    // The kernel has left these legs, though the packet's works and no repair says to keep them.
    let is_outdated: bool =
        is_unrouted && chosen.verdict == Verdict::Primary && !paths.has(PathList::OVERRIDES);
    if is_outdated || !trust::knows_firewall(&board.freshness, P::FAMILY) {
        return Err(Verdict::Stale);
    }
    // The kernel has no route for what one of this router's SIDs sends to a neighbour.
    if !is_current && then.paths().is_none() {
        agreement::confirm(frame, packet, paths, &chosen)?;
    }
    packet.check_header()?;
    packet.check_source(board, frame)?;
    let hop: &NextHop = &board.next_hop(chosen.id).load();
    // The kernel does not know where this router's own SIDs lead.
    match then.paths() {
        None => egress::leave_to_kernel(frame, hop, P::FORWARD)?,
        Some(_) => egress::check_unfinished(frame, hop)?,
    }
    // A repair is brief, so it draws no redirect and may turn round. So may a tunnel.
    if chosen.verdict == Verdict::Primary
        && then == Then::UNTOUCHED
        && hop.ifindex == frame.ifindex
        && hop.vlan == 0
        && hop.depth == 0
    {
        return Err(Verdict::SamePort);
    }
    egress::check(frame, hop, packet.length())?;
    if hop.depth != 0 {
        return tunnel::enter(frame, &chosen);
    }
    if packet.length() > usize::from(hop.mtu)
        || chosen.verdict == Verdict::Primary
            && agreement::exceeds_path_mtu(frame, board, packet, hop)
    {
        return Err(Verdict::TooBig);
    }
    packet.decrement_ttl();
    egress::reframe(frame, hop, 0, 0, P::ETHER_TYPE)?;
    Ok(chosen.verdict)
}
