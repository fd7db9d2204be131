//! The way out: whether a frame can take it, and the rewrite.

use aya_ebpf::{
    helpers::{bpf_redirect, bpf_xdp_get_buff_len},
    programs::XdpContext,
};
use lfa_common::{
    board::{NextHop, Port},
    verdict::Verdict,
};

use crate::frame::{ETHERNET, View};

/// Shorter frames are padded to this on the wire.
const MIN_FRAME: usize = 60;

/// `length` is what the IP header claims.
#[inline(always)]
pub fn check(ctx: &XdpContext, port: Port, hop: &NextHop, length: usize) -> Result<(), Verdict> {
    let mut needed: u16 = NextHop::TAKES_NATIVE;
    let claimed: usize = ETHERNET + length;
    let first_buffer: usize = ctx.data_end() - ctx.data();
    if first_buffer != claimed {
        // SAFETY: the context is the one that the kernel passed in.
        let whole: usize = unsafe { bpf_xdp_get_buff_len(ctx.ctx) } as usize;
        // The kernel drops a short packet and trims a trailer.
        if whole < claimed || whole > claimed.max(MIN_FRAME) {
            return Err(Verdict::Malformed);
        }
        if whole != first_buffer {
            needed = NextHop::TAKES_FRAGMENTS;
        }
    }
    if !hop.has(NextHop::OPEN) {
        Err(Verdict::Guarded)
    } else if hop.destination.0 == 0 {
        Err(Verdict::Unresolved)
    } else if length > usize::from(hop.mtu) {
        Err(Verdict::TooBig)
    } else if port.has(Port::NATIVE) && !hop.has(needed) {
        Err(Verdict::EgressUnsupported)
    } else {
        Ok(())
    }
}

#[inline(always)]
pub fn send(ethernet: View<ETHERNET>, hop: &NextHop) -> u32 {
    ethernet.set::<u64>(0, (hop.destination.0 | hop.source.0 << 48).to_le());
    ethernet.set::<u32>(8, ((hop.source.0 >> 16) as u32).to_le());
    // SAFETY: the helper takes any ifindex.
    unsafe { bpf_redirect(hop.ifindex, 0) as u32 }
}
