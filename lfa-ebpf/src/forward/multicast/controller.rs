//! The packets that the controller gets: to learn from, or to send in XDP's place.

use core::hint::black_box;

use aya_ebpf::{
    bindings::xdp_md,
    helpers::bpf_xdp_load_bytes,
    macros::map,
    maps::{Array, PerCpuArray, RingBuf},
};
use lfa_common::{
    board::DOORBELL_BYTES,
    multicast::{Handed, Key, MAX_RELAYED, TreeSlot, admits},
    word::Word,
};

use crate::{checksum, flow, frame::ETHERNET, link::TAG};

/// Streams that hash alike share a rate limit.
const SAMPLERS: u32 = 1 << 10;
/// In ns. A sample only has to show that a stream exists.
const SAMPLE_GAP: u64 = 25_000_000;
/// This is the rate limit of one source's Registers.
const WATCH_GAP: u64 = 1_000_000;

#[map]
static REPORTS: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);
#[map]
static RELAY: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);
#[map]
static SAMPLING: Array<Word> = Array::with_max_entries(SAMPLERS, 0);
#[map]
static SCRATCH: PerCpuArray<Record> = PerCpuArray::with_max_entries(1, 0);

#[repr(C)]
struct Record(Handed, [u8; MAX_RELAYED]);

/// Whether this packet is one of the few that are reported of a stream without a tree of its own.
#[inline(always)]
pub fn is_sampled(&[a, b, c, d, e, f, g, h]: &Key, now: u64) -> bool {
    let hash: u64 = flow::mix((a ^ b ^ c ^ d).into(), u64::from(e ^ f ^ g ^ h) << 32);
    SAMPLING.get((hash >> 32) as u32 % SAMPLERS).is_some_and(|due| admits(due, now, SAMPLE_GAP))
}

/// The same for a packet that a watched tree has accepted.
#[inline(always)]
pub fn is_watched(tree: &TreeSlot, key: &Key, now: u64) -> bool {
    if tree.has(TreeSlot::SHARED) {
        is_sampled(key, now)
    } else {
        admits(&tree.next_report, now, WATCH_GAP)
    }
}

/// Copies an IP packet of this length under a [`Handed`]. Zero if there is no room. It is exported,
/// so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn hand_over(ctx: *mut xdp_md, tag: usize, length: usize, head: u64) -> u32 {
    copy(ctx, tag & TAG, length, Handed(head)).is_some().into()
}

#[inline(always)]
fn copy(ctx: *mut xdp_md, tag: usize, length: usize, head: Handed) -> Option<()> {
    // SAFETY: the value is this CPU's own, and XDP programs do not preempt each other.
    let record: &mut Record = unsafe { &mut *SCRATCH.get_ptr_mut(0)? };
    let last: usize = Some(black_box(length.wrapping_sub(1))).filter(|&last| last < MAX_RELAYED)?;
    record.0 = head;
    let start: u32 = (ETHERNET + tag) as u32;
    // SAFETY: the record has room for that many bytes after its head.
    (unsafe { bpf_xdp_load_bytes(ctx, start, record.1.as_mut_ptr().cast(), last as u32 + 1) } == 0)
        .then_some(())?;
    if head.has(Handed::UNFINISHED) {
        let (checksum, offset): (u16, u32) = checksum::missing(ctx)?;
        let at: usize = black_box(offset.wrapping_sub(start) as usize);
        (at < MAX_RELAYED - 1).then_some(())?;
        [record.1[at], record.1[at + 1]] = checksum.to_ne_bytes();
    }
    // SAFETY: the record has that many bytes, and any bytes are valid.
    let bytes: &[u8] = unsafe {
        core::slice::from_raw_parts((&raw const *record).cast(), size_of::<Handed>() + last + 1)
    };
    if head.has(Handed::RELAYED) {
        RELAY.output::<[u8]>(bytes, 0).ok()
    } else {
        REPORTS.output::<[u8]>(bytes, 0).ok()
    }
}
