//! Finds the VLAN tag that a veth's peer has kept beside a frame, in its socket buffer.
//!
//! The kernel's own function for that serves only programs that are bound to one device. So this
//! relies on `struct veth_xdp_buff`, where the socket buffer's address follows the `xdp_buff`.

use aya_ebpf::programs::XdpContext;
use lfa_common::device::Reader;

use crate::{
    device::{access, load_state},
    link::VLAN_ID,
};

/// Any word of the kernel's memory, read as if it were a device's state.
#[inline(always)]
fn load(address: u64, offset: u32) -> u64 {
    let state: u32 = access(|all| &all.state);
    load_state(address.wrapping_add(u64::from(offset).wrapping_sub(state.into())))
}

#[inline(always)]
pub fn hides_tag(ctx: &XdpContext) -> bool {
    if access(|all| &all.reader) != Reader::Kfunc {
        return false;
    }
    // A frame that was redirected here has no socket buffer, and a test run has some other word.
    let skb: u64 = load(ctx.ctx as u64, access(|all| &all.buffer_size));
    if skb >> 56 != 0xff {
        return false;
    }
    let [a, b, ..]: [u8; 8] = load(skb, access(|all| &all.skb_tag)).to_ne_bytes();
    u16::from_ne_bytes([a, b]) & VLAN_ID != 0
        && load(skb, access(|all| &all.skb_head))
            == load(ctx.ctx as u64, access(|all| &all.buffer_start))
}
