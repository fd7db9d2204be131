//! Reads a frame's socket buffer, for what its bytes do not show: a checksum that a sender on this
//! machine has left unfinished, or a VLAN tag that is kept beside the frame.
//!
//! The kernel gives XDP no way to ask. But the `xdp_buff` is on the stack, with the socket buffer's
//! address nearby. In native mode on a veth it follows at once, in `struct veth_xdp_buff`. In
//! generic mode a caller holds it, at a distance that depends on the kernel's build. An address is
//! believed only if it leads to a socket buffer that holds this very frame.

use aya_ebpf::bindings::xdp_md;
use lfa_common::{
    board::Port,
    device::{Access, Bits},
    verdict::Verdict,
    word::Word,
};

use crate::{
    device::{access, word},
    frame::ETHERNET,
    maps,
};

/// How many words after the `xdp_buff` are searched in generic mode.
const SEARCHED: u32 = 96;
/// Socket buffers and their data are in the kernel's map of all memory, within this many bytes of
/// each other. Devices' registers, which must not be read, are mapped farther away.
const NEAR: u64 = 1 << 42;

const UNFINISHED: u32 = Port::UNFINISHED;
const HIDDEN_TAG: u32 = 1;
/// There is no telling, or the unfinished checksum is one that XDP cannot compute.
const OPAQUE: u32 = 2;

#[inline(always)]
fn bits(skb: u64, member: impl Fn(&Access) -> &Bits + Copy) -> u32 {
    let [a, b, c, d, ..]: [u8; 8] = word(skb, access(|all| &member(all).offset)).to_ne_bytes();
    u32::from_ne_bytes([a, b, c, d]) & access(|all| &member(all).mask)
}

#[inline(always)]
fn has_tag(skb: u64) -> bool {
    bits(skb, |all| &all.skb_tag) != 0
}

#[inline(always)]
fn is_unfinished(skb: u64) -> bool {
    bits(skb, |all| &all.skb_unfinished) == access(|all| &all.skb_unfinished.mask)
}

/// Whether the socket buffer at an address has a hash of its transport header, from a NIC or a socket.
#[inline(always)]
pub fn has_transport_hash(skb: u64) -> bool {
    bits(skb, |all| &all.skb_transport_hash) != 0
}

/// The same for a frame in XDP, on a port with these flags. Only an inspected one can show that it has none.
#[inline(always)]
pub fn may_have_hash(ctx: *mut xdp_md, port_flags: u32) -> bool {
    if port_flags & Port::INSPECTED == 0 {
        true
    } else if port_flags & Port::NATIVE != 0 {
        of_veth(ctx).is_some_and(has_transport_hash)
    } else {
        search(ctx).is_none_or(has_transport_hash)
    }
}

/// Whether it is quickly seen that the frame hides nothing. If not, [`inspect`] tells.
#[inline(always)]
pub fn is_plain(ctx: *mut xdp_md, port: Port) -> bool {
    if !port.has(Port::INSPECTED) {
        return true;
    } else if !port.has(Port::NATIVE) {
        return false;
    }
    // A frame that was redirected here has no socket buffer, and a test run has some other word.
    let skb: u64 = after(ctx, 0);
    skb >> 56 != 0xff || !has_tag(skb) && !is_unfinished(skb)
}

/// [`Port::UNFINISHED`] or zero. The error is the verdict for a frame that XDP must not touch.
#[inline(always)]
pub fn inspect(ctx: *mut xdp_md, port: Port) -> Result<u32, Verdict> {
    if !port.has(Port::INSPECTED) {
        return Ok(0);
    }
    match inspect_skb(ctx, port.flags) {
        HIDDEN_TAG => Err(Verdict::NotIp),
        OPAQUE => Err(Verdict::ChecksumOffloaded),
        flags => Ok(flags & UNFINISHED),
    }
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn inspect_skb(ctx: *mut xdp_md, port_flags: u32) -> u32 {
    let is_native: bool = port_flags & Port::NATIVE != 0;
    match if is_native { of_veth(ctx) } else { search(ctx) } {
        None if is_native => 0,
        None => OPAQUE,
        Some(skb) if has_tag(skb) => HIDDEN_TAG,
        Some(skb) if !is_unfinished(skb) => 0,
        Some(skb) if bits(skb, |all| &all.skb_crc) != 0 => OPAQUE,
        Some(_) => UNFINISHED,
    }
}

/// The offsets in the frame, as it is now, at which an unfinished checksum starts to count and at
/// which it belongs. [`inspect`] has found that there is one.
#[inline(always)]
pub fn checksum_offsets(ctx: *mut xdp_md) -> Option<(u32, u32)> {
    let skb: u64 = of_veth(ctx).or_else(|| at(ctx, maps::board()?.skb_distance.get() as u32))?;
    // `csum_start` counts from the buffer's head, and `csum_offset` from there.
    let [a, b, c, d, ..]: [u8; 8] = word(skb, access(|all| &all.skb_checksum)).to_ne_bytes();
    let headroom: u64 = word(ctx as u64, access(|all| &all.buffer_data)).wrapping_sub(head(ctx));
    let start: u32 = u32::from(u16::from_ne_bytes([a, b])).checked_sub(headroom as u32)?;
    Some((start, start + u32::from(u16::from_ne_bytes([c, d]))))
}

/// The word of the stack that is so many bytes after the `xdp_buff`.
#[inline(always)]
fn after(ctx: *mut xdp_md, distance: u32) -> u64 {
    word(ctx as u64, access(|all| &all.buffer_size) + distance)
}

#[inline(always)]
fn head(ctx: *mut xdp_md) -> u64 {
    word(ctx as u64, access(|all| &all.buffer_start))
}

#[inline(always)]
fn of_veth(ctx: *mut xdp_md) -> Option<u64> {
    at(ctx, 0)
}

/// The frame's socket buffer, if its address is at this distance after the `xdp_buff`.
#[inline(always)]
fn at(ctx: *mut xdp_md, distance: u32) -> Option<u64> {
    let (skb, head): (u64, u64) = (after(ctx, distance), head(ctx));
    let is_near: bool = skb.wrapping_sub(head).wrapping_add(NEAR) < 2 * NEAR;
    (head != 0 && is_near && word(skb, access(|all| &all.skb_head)) == head).then_some(skb)
}

#[inline(always)]
fn search(ctx: *mut xdp_md) -> Option<u64> {
    let known: &Word = &maps::board()?.skb_distance;
    let mut distance: u32 = known.get() as u32;
    if holds_skb(ctx, distance) == 0 {
        distance = (0..SEARCHED).map(|word| 8 * word).find(|&it| holds_skb(ctx, it) != 0)?;
        known.set(distance.into());
    }
    Some(after(ctx, distance))
}

/// Whether generic mode has the frame's socket buffer at this distance. An old word of the stack
/// may lead to a freed one that had the same memory, but hardly to one that was at the same stage:
/// its data just past the link header. Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn holds_skb(ctx: *mut xdp_md, distance: u32) -> u32 {
    let Some(skb) = at(ctx, distance) else { return 0 };
    let frame: u64 = word(ctx as u64, access(|all| &all.buffer_data));
    (word(skb, access(|all| &all.skb_data)) == frame + ETHERNET as u64).into()
}
