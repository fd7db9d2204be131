//! The way out: whether a frame can take it, and the new link header.

use core::hint::black_box;

use aya_ebpf::{
    bindings::xdp_md,
    helpers::{bpf_ktime_get_ns, bpf_xdp_load_bytes},
    programs::XdpContext,
};
use lfa_common::{
    board::{NextHop, Port},
    tunnel::{MAX_STACK, QUOTED, Refused},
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

/// For a packet that the kernel can forward too: whether it must, because only the kernel would
/// finish its checksum, show it to a capture or give it its priority. `forwarding` holds the
/// [`Port`] flags that let its kind through.
#[inline(always)]
pub fn leave_to_kernel(frame: Frame<'_>, hop: &NextHop, forwarding: u32) -> Result<(), Verdict> {
    if !frame.port.has(Port::UNFINISHED | Port::captured(forwarding))
        && !hop.has(NextHop::BY_KERNEL)
    {
        Ok(())
    } else if frame.port.has(Port::UNFINISHED) {
        Err(Verdict::ChecksumOffloaded)
    } else {
        Err(Verdict::Guarded)
    }
}

/// For a packet that only XDP can forward. In native mode XDP finishes its checksum. In generic
/// mode the frame stays marked as unfinished, and the driver on the way out must know that mark.
#[inline(always)]
pub fn check_unfinished(frame: Frame<'_>, hop: &NextHop) -> Result<(), Verdict> {
    let stays_marked: bool = frame.port.has(Port::UNFINISHED) && !frame.port.has(Port::NATIVE);
    if stays_marked && !hop.has(NextHop::TAKES_UNFINISHED) {
        Err(Verdict::ChecksumOffloaded)
    } else {
        Ok(())
    }
}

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

/// Has the controller answer an IP packet under `stack` bytes of labels, with the MTU of its tunnel,
/// or with zero that it has expired. The kernel could not, since it knows nothing of the tunnel.
#[inline(always)]
pub fn refuse(frame: Frame<'_>, stack: usize, mtu: usize) {
    report_refused(frame.ctx.ctx, frame.tag, stack as u32, mtu as u32);
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn report_refused(ctx: *mut xdp_md, tag: usize, stack: u32, mtu: u32) -> u32 {
    let context: XdpContext = XdpContext::new(ctx);
    // SAFETY: the helper has no arguments.
    let now: u64 = unsafe { bpf_ktime_get_ns() };
    if let Some(board) = maps::board()
        && now >= board.next_icmp.get()
        && let Some(mut entry) = maps::REFUSED.reserve::<Refused>(0)
    {
        board.next_icmp.set(now + ICMP_GAP_NS);
        let record: *mut Refused = entry.as_mut_ptr();
        let whole: usize = Frame::resume(&context, tag, 0).length();
        // The mask and the sum change nothing, and show the verifier the bounds.
        let last: usize = black_box(whole.wrapping_sub(1).min(4 * MAX_STACK + QUOTED - 1)) & 0xff;
        // SAFETY: the record is reserved, and the length is within its bytes.
        unsafe {
            ((*record).mtu, (*record).stack, (*record).length) = (mtu, stack, 0);
            let (start, bytes) = ((ETHERNET + tag) as u32, (&raw mut (*record).bytes).cast());
            if last < 4 * MAX_STACK + QUOTED
                && bpf_xdp_load_bytes(ctx, start, bytes, last as u32 + 1) == 0
            {
                (*record).length = last as u32 + 1;
            }
        }
        entry.submit(0);
    }
    black_box(0)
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
        ethernet.set::<u16>(ETHERNET, (hop.vlan | hop.flags & NextHop::PRIORITY).to_be());
        ethernet.set::<u16>(ETHER_TYPE + TAG, ether_type);
    }
    Ok(Frame { tag, ..frame })
}
