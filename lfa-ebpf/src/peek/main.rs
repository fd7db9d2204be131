//! Reads one word of the kernel's memory. The controller runs it, and attaches it nowhere.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]

#[path = "../runtime.rs"]
mod runtime;

use aya_ebpf::{
    bindings::xdp_action::{XDP_DROP, XDP_PASS},
    helpers::{bpf_get_current_task, bpf_probe_read_kernel, generated::bpf_snprintf},
    macros::xdp,
    programs::XdpContext,
};
use lfa_common::peek::Peek;

/// The kernel's format for the symbol at an address. It must be in read-only memory.
#[unsafe(no_mangle)]
static SYMBOL: [u8; 4] = *b"%ps\0";

#[xdp]
pub fn lfa_peek(ctx: XdpContext) -> u32 {
    if ctx.data() + size_of::<Peek>() > ctx.data_end() {
        return XDP_DROP;
    }
    let mut name: core::mem::MaybeUninit<[u64; 8]> = core::mem::MaybeUninit::uninit();
    // SAFETY: the packet has that many bytes, and the record is made of integers. The first helper
    // checks its address, and the last is given the sizes of its buffers.
    unsafe {
        let record: &mut Peek = &mut *(ctx.data() as *mut Peek);
        let word: u64 = bpf_probe_read_kernel(record.address as *const u64).unwrap_or(0);
        (record.word, record.task) = (word, bpf_get_current_task());
        if record.name[0] != 0 {
            let (text, arguments) = (name.as_mut_ptr().cast(), (&raw const word).cast_mut());
            bpf_snprintf(text, size_of_val(&name) as u32, SYMBOL.as_ptr().cast(), arguments, 8);
            for at in 0..8 {
                let part: u64 = name.as_ptr().cast::<u64>().add(at).read_volatile();
                record.name.as_mut_ptr().cast::<u64>().add(at).write_volatile(part);
            }
        }
    }
    XDP_PASS
}
