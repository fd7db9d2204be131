//! The program that is on the ports. It only jumps to the forwarder, so that one forwarder can take
//! another's place without a word to any driver. To change it costs some users a reset of each port.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]

#[path = "../runtime.rs"]
mod runtime;

use aya_ebpf::{
    bindings::xdp_action::XDP_PASS,
    macros::{map, xdp},
    maps::ProgramArray,
    programs::XdpContext,
};

#[map]
static FORWARDER: ProgramArray = ProgramArray::with_max_entries(1, 0);

/// Every release knows its program on a port by this name.
#[xdp(frags)]
#[inline(always)]
pub fn lfa_forward(ctx: XdpContext) -> u32 {
    // SAFETY: nothing is left to do after the jump.
    unsafe { FORWARDER.tail_call(&ctx, 0) };
    XDP_PASS
}
