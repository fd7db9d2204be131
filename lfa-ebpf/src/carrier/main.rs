//! Writes the liveness word from inside the kernel, the moment that a driver reports lost carrier.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]

#[path = "../runtime.rs"]
mod runtime;

use aya_ebpf::{
    Global,
    bindings::BPF_F_MMAPABLE,
    helpers::bpf_probe_read_kernel,
    macros::{fentry, map},
    maps::{Array, RingBuf},
    programs::FEntryContext,
};
use lfa_common::board::{Board, DOORBELL_BYTES, LinkSlot};

#[map]
static BOARD: Array<Board> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static DOORBELL: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);

/// Where this kernel keeps a device's ifindex and namespace, and a namespace's cookie.
#[unsafe(no_mangle)]
static IFINDEX_OFFSET: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static NAMESPACE_OFFSET: Global<u64> = Global::new(0);
#[unsafe(no_mangle)]
static COOKIE_OFFSET: Global<u64> = Global::new(0);
/// The cookie of the router's namespace. The hook sees every device of the machine.
#[unsafe(no_mangle)]
static COOKIE: Global<u64> = Global::new(0);

#[inline(always)]
fn read<T>(base: u64, offset: &Global<u64>) -> Option<T> {
    // SAFETY: the helper checks the address, and callers read plain integers.
    unsafe { bpf_probe_read_kernel(base.wrapping_add(offset.load()) as *const T) }.ok()
}

#[fentry(function = "netif_carrier_off")]
pub fn lfa_carrier(ctx: FEntryContext) -> u32 {
    // The verifier allows no sum with an unknown offset on the typed pointer itself.
    let arguments: u64 = aya_ebpf::EbpfContext::as_ptr(&ctx) as u64;
    // SAFETY: as in `read`. The context is the array of the function's arguments.
    unsafe { bpf_probe_read_kernel(arguments as *const u64) }.ok().and_then(lower);
    0
}

#[inline(always)]
fn lower(device: u64) -> Option<()> {
    let ifindex: u32 = read(device, &IFINDEX_OFFSET)?;
    if ifindex == 0
        || read::<u64>(read(device, &NAMESPACE_OFFSET)?, &COOKIE_OFFSET)? != COOKIE.load()
    {
        return None;
    }
    let board: &Board = BOARD.get(0)?;
    for (link, port) in board.carriers.iter().enumerate() {
        if port.get() == u64::from(ifindex) {
            board.liveness(LinkSlot(link as u16)).set(0);
        }
    }
    DOORBELL.output::<u64>(0, 0).ok()
}
