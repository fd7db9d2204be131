//! Finds the address of a device in the device map, and the features of a veth's peer. The
//! controller runs it, and attaches it nowhere.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]

#[path = "../device.rs"]
mod device;
#[path = "../runtime.rs"]
mod runtime;

use aya_ebpf::{
    bindings::xdp_action::{XDP_DROP, XDP_PASS},
    macros::xdp,
    programs::XdpContext,
};
use lfa_common::device::Located;

use crate::device::{DEVICES, access, address_in, has_carrier, read, word};

/// Programs that share a device map must agree on `frags`.
#[xdp(frags)]
pub fn lfa_locate(ctx: XdpContext) -> u32 {
    if ctx.data() + size_of::<Located>() > ctx.data_end() {
        return XDP_DROP;
    }
    // SAFETY: the packet has that many bytes, and the record is made of integers.
    locate(unsafe { &mut *(ctx.data() as *mut Located) }).map_or(XDP_DROP, |()| XDP_PASS)
}

#[inline(always)]
fn locate(record: &mut Located) -> Option<()> {
    record.address = address_in(&DEVICES, record.key)?;
    record.ifindex = read::<u32>(record.address + u64::from(access(|all| &all.ifindex)))?.into();
    record.has_carrier = has_carrier(record.address).into();
    if record.is_veth != 0 {
        // A veth's private data starts with the address of its peer.
        let peer: u64 = word(record.address, access(|all| &all.private));
        if word(peer, access(|all| &all.private)) == record.address {
            record.peer_features = word(peer, access(|all| &all.features));
            record.peer_wanted_features = word(peer, access(|all| &all.wanted_features));
        }
    }
    Some(())
}
