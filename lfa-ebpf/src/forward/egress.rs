//! The way out: whether a frame can take it, and the new link header.

use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_xdp_load_bytes};
use lfa_common::{
    board::{Board, NextHop, Port},
    tunnel::{Oversize, QUOTED},
    verdict::Verdict,
};

use crate::{
    frame::{ETHER_TYPE, ETHERNET, View},
    link::{ETHER_TYPE_VLAN, Frame, TAG},
    maps,
};

/// Shorter payloads are padded to this on the wire.
const MIN_PAYLOAD: usize = 46;
/// The kernel's own default of 1,000 ICMP errors a second.
const ICMP_GAP_NS: u64 = 1_000_000;

/// `length` is what the packet's header claims.
#[inline(always)]
pub fn check(frame: Frame<'_>, hop: &NextHop, length: usize) -> Result<(), Verdict> {
    let mut needed: u16 = NextHop::TAKES_NATIVE;
    if frame.linear_length() != length {
        let whole: usize = frame.length();
        // The kernel drops a short packet and trims a trailer.
        if whole < length || whole > length.max(MIN_PAYLOAD) {
            return Err(Verdict::Malformed);
        }
        if whole != frame.linear_length() {
            needed = NextHop::TAKES_FRAGMENTS;
        }
    }
    if !hop.has(NextHop::OPEN) {
        Err(Verdict::Guarded)
    } else if hop.destination.0 == 0 {
        Err(Verdict::Unresolved)
    } else if frame.port.has(Port::NATIVE) && !hop.has(needed) {
        Err(Verdict::EgressUnsupported)
    } else {
        Ok(())
    }
}

/// Has the controller answer an IP packet that starts `offset` bytes into the payload, and does
/// not fit its tunnel. The kernel could not, since it knows nothing of the tunnel.
#[inline(always)]
pub fn refuse_oversize(frame: Frame<'_>, board: &Board, offset: usize, mtu: usize) -> Verdict {
    // SAFETY: the helper has no arguments.
    let now: u64 = unsafe { bpf_ktime_get_ns() };
    if now >= board.next_icmp.get()
        && let Some(mut entry) = maps::OVERSIZE.reserve::<Oversize>(0)
    {
        board.next_icmp.set(now + ICMP_GAP_NS);
        let record: *mut Oversize = entry.as_mut_ptr();
        let start: u32 = (ETHERNET + frame.tag + offset) as u32;
        // SAFETY: the record is reserved and has room for the bytes. A packet that is too big for
        // any link has that many.
        unsafe {
            (*record).mtu = mtu as u32;
            let failed: bool = bpf_xdp_load_bytes(
                frame.ctx.ctx,
                start,
                (&raw mut (*record).bytes).cast(),
                QUOTED as u32,
            ) != 0;
            (*record).length = if failed { 0 } else { QUOTED as u32 };
        }
        entry.submit(0);
    }
    Verdict::TunnelTooBig
}

/// Replaces the link header and the `removed` bytes after it by the next hop's link header and
/// room for `added` bytes. Returns the frame as it now is.
#[inline(always)]
pub fn reframe<'a>(
    frame: Frame<'a>,
    hop: &NextHop,
    removed: usize,
    added: usize,
    ether_type: u16,
) -> Result<Frame<'a>, Verdict> {
    let tag: usize = if hop.vlan == 0 { 0 } else { TAG };
    let shift: i32 = (frame.tag + removed) as i32 - (tag + added) as i32;
    if shift != 0 {
        frame.move_start(shift)?;
    }
    let ethernet: View<{ ETHERNET + TAG }> = View::of(frame.ctx).ok_or(Verdict::BadTunnelHeader)?;
    ethernet.set::<u64>(0, (hop.destination.0 | hop.source.0 << 48).to_le());
    ethernet.set::<u32>(8, ((hop.source.0 >> 16) as u32).to_le());
    if hop.vlan == 0 {
        ethernet.set::<u16>(ETHER_TYPE, ether_type);
    } else {
        ethernet.set::<u16>(ETHER_TYPE, ETHER_TYPE_VLAN);
        ethernet.set::<u16>(ETHERNET, hop.vlan.to_be());
        ethernet.set::<u16>(ETHER_TYPE + TAG, ether_type);
    }
    Ok(Frame { tag, ..frame })
}
