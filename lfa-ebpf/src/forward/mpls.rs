//! Labels: push, swap and pop (RFC 3032, RFC 8660), with TTL in the uniform model (RFC 3443).

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use lfa_common::{
    board::{Board, NextHop, Port},
    index::{Kind, UNWRAP},
    paths::PathList,
    trie::Words,
    tunnel::{MAX_DEPTH, MAX_STACK, TunnelSlot},
    verdict::Verdict,
};

use crate::{
    checksum, egress, flow,
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    ip::v6,
    link::{Frame, Headers},
    maps::{self, Arena},
    select::{self, Chosen},
};

pub const ETHER_TYPE_MPLS: u16 = 0x8847_u16.to_be();
pub const LABEL: usize = 4;
const BOTTOM: u32 = 1 << 8;
const TTL: u32 = 0xff;
const CLASS: u32 = 7 << 9;
const IPV4_NULL: u32 = 0;
const IPV6_NULL: u32 = 2;
/// How many of its own labels a router removes from one packet.
const MAX_POPS: usize = 4;
/// The entry under it is an entropy label (RFC 6790).
const ENTROPY_INDICATOR: u32 = 7;

/// The top entry, and the first byte under it.
#[inline(always)]
fn top(frame: Frame<'_>) -> Result<(u32, u8), Verdict> {
    let view: View<{ ETHERNET + LABEL + 1 }> = frame.view().ok_or(Verdict::BadTunnelHeader)?;
    Ok((u32::from_be(view.get(ETHERNET)), view.get(ETHERNET + LABEL)))
}

/// Handles a labelled packet. None means that all its labels were this router's, and are gone.
#[inline(always)]
pub fn receive(frame: Frame<'_>) -> Result<Option<Verdict>, Verdict> {
    let mut is_entropy: bool = false;
    for pops in 0..MAX_POPS {
        let (entry, _): (u32, u8) = top(frame)?;
        let is_indicator: bool = entry >> 12 == ENTROPY_INDICATOR && entry & BOTTOM == 0;
        let action: u32 = if core::mem::replace(&mut is_entropy, is_indicator) || is_indicator {
            // On top, they are for whoever has the labels. That may be the kernel.
            maps::find(Kind::Label.key(IPV4_NULL, [0; 4]))
        } else {
            maps::find(Kind::Label.key(entry >> 12, [0; 4]))
        }
        .ok_or(Verdict::UnknownLabel)?;
        if !frame.port.has(Port::CORE) {
            return Err(Verdict::TunnelFromEdge);
        }
        if action != UNWRAP {
            let [kind, place]: [u64; 2] = frame.pack();
            let verdict: u32 = switch_label(frame.ctx.ctx, kind, place, action, (pops == 0).into());
            return Ok(Some(Verdict::returned(verdict)));
        }
        frame.unwrap(LABEL, expose(frame, entry, entry as u8)?)?;
        if entry & BOTTOM != 0 {
            return Ok(None);
        }
    }
    Err(Verdict::BadTunnelHeader)
}

/// Hands a TTL down to what lies under the top entry, and returns the EtherType of that.
#[inline(always)]
fn expose(frame: Frame<'_>, entry: u32, ttl: u8) -> Result<u16, Verdict> {
    let under: View<{ ETHERNET + LABEL }> = frame.view_at(LABEL).ok_or(Verdict::BadTunnelHeader)?;
    if entry & BOTTOM == 0 {
        under.set::<u8>(ETHERNET + 3, ttl);
        return Ok(ETHER_TYPE_MPLS);
    }
    match under.get::<u8>(ETHERNET) >> 4 {
        4 => checksum::limit_ttl(frame.view_at(LABEL).ok_or(Verdict::BadTunnelHeader)?, ttl),
        6 => {
            let packet: View<{ v6::END }> = frame.view_at(LABEL).ok_or(Verdict::BadTunnelHeader)?;
            packet.set::<u8>(v6::HOP_LIMIT, packet.get::<u8>(v6::HOP_LIMIT).min(ttl));
            return Ok(ETHER_TYPE_V6);
        }
        _ => return Err(Verdict::BadTunnelHeader),
    }
    Ok(ETHER_TYPE_V4)
}

/// The length of the whole stack.
#[inline(always)]
fn stack_length(frame: Frame<'_>) -> Option<usize> {
    for depth in 0..MAX_STACK {
        if frame.view_at::<{ ETHERNET + LABEL }>(depth * LABEL)?.get::<u8>(ETHERNET + 2) & 1 != 0 {
            return Some((depth + 1) * LABEL);
        }
    }
    None
}

/// By the entropy label if there is one, or else by the flow under the stack, or else by the labels.
/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn flow_hash_mpls(ctx: *mut xdp_md, tag: usize, seed: u64) -> u32 {
    let context: XdpContext = XdpContext::new(ctx);
    let frame: Frame<'_> = Frame::resume(&context, tag, 0);
    let (mut labels, mut above): (u64, u32) = (seed, 0);
    for depth in 0..MAX_STACK {
        let Some(view) = frame.view_at::<{ ETHERNET + LABEL + 1 }>(depth * LABEL) else { break };
        let entry: u32 = u32::from_be(view.get(ETHERNET));
        labels = flow::mix(labels, (entry >> 12).into());
        if core::mem::replace(&mut above, entry >> 12) == ENTROPY_INDICATOR {
            break;
        } else if entry & BOTTOM != 0 {
            let offset: usize = frame.tag + (depth + 1) * LABEL;
            match view.get::<u8>(ETHERNET + LABEL) >> 4 {
                4 => return flow::flow_hash_v4(ctx, offset, seed),
                6 => return flow::flow_hash_v6(ctx, offset, seed),
                _ => break,
            }
        }
    }
    flow::finish(labels, 0, 0)
}

/// [`switch`] by the paths at an address. Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn switch_label(
    ctx: *mut xdp_md,
    kind: u64,
    place: u64,
    paths: u32,
    is_untouched: u32,
) -> u32 {
    let Some(board) = maps::board() else { return Verdict::LeaseExpired as u32 };
    let ctx: XdpContext = XdpContext::new(ctx);
    let frame: Frame<'_> = Frame::unpack(&ctx, [kind, place]);
    let (Ok(verdict) | Err(verdict)) =
        switch(frame, board, PathList(Arena.word(paths)), is_untouched != 0);
    verdict as u32
}

/// Replaces the top label by the next hop's, which may be none or several.
#[inline(always)]
fn switch(
    frame: Frame<'_>,
    board: &Board,
    paths: PathList,
    is_untouched: bool,
) -> Result<Verdict, Verdict> {
    let (entry, next): (u32, u8) = top(frame)?;
    if entry & TTL <= 1 {
        egress::refuse(frame, stack_length(frame).ok_or(Verdict::LabelExpired)?, 0);
        return Err(Verdict::LabelExpired);
    }
    let mut index: u32 = 0;
    if paths.count() > 1 {
        index = paths.leg_by_hash(flow_hash_mpls(frame.ctx.ctx, frame.tag, board.hash_seed.get()));
    }
    let Chosen { verdict, id } =
        select::next_hop(frame, board, paths, (is_untouched, Port::CORE), index)?;
    let hop: NextHop = board.next_hop(id).load();
    let (length, added): (usize, usize) = (frame.length(), overhead(&hop));
    // A routing daemon puts its labels in the kernel too. A topology file's are only here.
    if frame.port.has(Port::OWN_ROUTES) {
        egress::check_unfinished(frame, &hop)?;
    } else {
        egress::leave_to_kernel(frame, &hop, Port::FORWARD)?;
    }
    egress::check(frame, &hop, length)?;
    if length + added > usize::from(hop.mtu) + LABEL {
        let stack: usize = stack_length(frame).ok_or(Verdict::TunnelTooBig)?;
        egress::refuse(frame, stack, (usize::from(hop.mtu) + LABEL).wrapping_sub(stack + added));
        return Err(Verdict::TunnelTooBig);
    }
    let ether_type: u16 =
        if added == 0 { expose(frame, entry, entry as u8 - 1)? } else { ETHER_TYPE_MPLS };
    let frame: Frame<'_> = egress::reframe(frame, &hop, LABEL, added, ether_type)?;
    push(
        frame,
        &hop,
        board.tunnel(id),
        (entry - 1) & (CLASS | BOTTOM | TTL),
        entry & BOTTOM != 0 && next >> 4 == 6,
    )?;
    Ok(verdict)
}

#[inline(always)]
pub fn overhead(hop: &NextHop) -> usize {
    usize::from(hop.depth & 7) * LABEL
}

/// The low bits of the entries over an IP packet.
#[inline(always)]
pub fn fields(traffic_class: u8, ttl: u8) -> u32 {
    u32::from(traffic_class >> 5) << 9 | BOTTOM | u32::from(ttl)
}

/// Writes the next hop's labels into the room that was made. Only the last may be the bottom.
#[inline(always)]
pub fn push(
    frame: impl Headers,
    hop: &NextHop,
    tunnel: &TunnelSlot,
    fields: u32,
    over_ipv6: bool,
) -> Result<(), Verdict> {
    for at in 0..MAX_DEPTH {
        if at >= usize::from(hop.depth) {
            break;
        }
        let label: u32 = tunnel.0[at].get() as u32;
        let entry: u32 = match (at + 1 == usize::from(hop.depth), label) {
            (false, _) => label << 12 | fields & !BOTTOM,
            (true, IPV4_NULL) if over_ipv6 => IPV6_NULL << 12 | fields,
            (true, _) => label << 12 | fields,
        };
        frame
            .view_at::<{ ETHERNET + LABEL }>(at * LABEL)
            .ok_or(Verdict::BadTunnelHeader)?
            .set::<u32>(ETHERNET, entry.to_be());
    }
    Ok(())
}
