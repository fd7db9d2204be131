//! Internet checksums (RFC 1071). Sums are of words as they lie in memory.

use aya_ebpf::{
    bindings::xdp_md,
    helpers::{bpf_xdp_get_buff_len, bpf_xdp_load_bytes, bpf_xdp_store_bytes},
};

use crate::{
    frame::View,
    ip::{fold, v4},
    maps, skb,
};

/// The bytes that are summed at a time.
const CHUNK: u32 = 64;
/// The longest frame whose checksum can be finished.
const MAX_FRAME: u32 = 1 << 16;

/// Whether a sum that is not zero would fold to 0xffff, as that of a valid header does. Such sums are
/// the multiples of 0xffff, and its inverse modulo 2^64 maps just those to the lowest numbers.
#[inline(always)]
pub fn is_valid(sum: u64) -> bool {
    const INVERSE: u64 = 0xfffe_fffe_fffe_ffff;
    const { assert!(INVERSE.wrapping_mul(0xffff) == 1) };
    sum.wrapping_mul(INVERSE) <= u64::MAX / 0xffff
}

/// Lowers an IPv4 packet's TTL to at most `limit` (RFC 1624).
#[inline(always)]
pub fn limit_ttl(packet: View<{ v4::END }>, limit: u8) {
    let old: u16 = packet.get(v4::TTL);
    packet.set::<u8>(v4::TTL, packet.get::<u8>(v4::TTL).min(limit));
    let sum: u64 = u64::from(!packet.get::<u16>(v4::CHECKSUM))
        + u64::from(!old)
        + u64::from(packet.get::<u16>(v4::TTL));
    packet.set::<u16>(v4::CHECKSUM, !fold(sum));
}

/// The checksum that a frame's sender has left unfinished, and its offset in the frame.
#[inline(always)]
pub fn missing(ctx: *mut xdp_md) -> Option<(u16, u32)> {
    let packed: u32 = missing_checksum(ctx);
    (packed != 0).then_some((packed as u16, packed >> 16))
}

/// Does what the sender has left to hardware. The frame must then not go to the kernel, which
/// would do it again.
#[inline(always)]
pub fn finish(ctx: *mut xdp_md) -> Option<()> {
    let (mut checksum, offset): (u16, u32) = missing(ctx)?;
    // SAFETY: the helper checks the offset, and reads two bytes.
    (unsafe { bpf_xdp_store_bytes(ctx, offset, (&raw mut checksum).cast(), 2) } == 0).then_some(())
}

/// The offset above the checksum, or zero. The sender has put the sum of the pseudo-header in the
/// field, so any protocol is summed alike, inside any tunnel. Exported, so that the verifier walks
/// it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn missing_checksum(ctx: *mut xdp_md) -> u32 {
    let Some((start, field)) = skb::checksum_offsets(ctx) else { return 0 };
    // SAFETY: the context is the one that the kernel passed in.
    let end: u32 = unsafe { bpf_xdp_get_buff_len(ctx) } as u32;
    if end > MAX_FRAME || start >= end || field >= end {
        return 0;
    }
    let mut sum: u64 = 0;
    for chunk in 0..MAX_FRAME / CHUNK {
        let Some(part) = Some(sum_chunk(ctx, start, chunk, end)).filter(|&part| part != NO_CHUNK)
        else {
            break;
        };
        sum += u64::from(part);
    }
    // To UDP, zero would mean that there is no checksum.
    let checksum: u16 = !fold(sum);
    field << 16 | u32::from(if checksum == 0 { u16::MAX } else { checksum })
}

const NO_CHUNK: u32 = u32::MAX;

/// The sum of one chunk of the bytes from `start` to `end`. Exported, so that the verifier walks
/// it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn sum_chunk(ctx: *mut xdp_md, start: u32, chunk: u32, end: u32) -> u32 {
    let offset: u32 = start.wrapping_add(chunk.wrapping_mul(CHUNK));
    if offset >= end {
        return NO_CHUNK;
    }
    let mut words: [u32; CHUNK as usize / 4] = maps::unzeroed([0; _]);
    // The mask changes nothing, and shows the verifier the bounds.
    let last: u32 = core::hint::black_box((end - offset).min(CHUNK) - 1) & (CHUNK - 1);
    // SAFETY: the words have room for that many bytes.
    unsafe { bpf_xdp_load_bytes(ctx, offset, words.as_mut_ptr().cast(), last + 1) };
    fold(words.iter().map(|&word| u64::from(word)).sum()).into()
}
