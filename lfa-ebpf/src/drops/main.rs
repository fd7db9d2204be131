//! Counts the frames that are lost after a redirect, of which the forwarder hears nothing.

#![cfg_attr(target_arch = "bpf", no_std)]
#![no_main]

#[path = "../runtime.rs"]
mod runtime;

use aya_ebpf::{
    Global,
    bindings::BPF_NOEXIST,
    helpers::bpf_probe_read_kernel,
    macros::{map, raw_tracepoint},
    maps::HashMap,
    programs::RawTracePointContext,
};
use lfa_common::drops::{Layout, MAX_DEVICES, Tally};

#[map]
static TALLIES: HashMap<u64, Tally> = HashMap::with_max_entries(MAX_DEVICES, 0);

#[unsafe(no_mangle)]
static LAYOUT: Global<Layout> = Global::new(Layout {
    namespace: 0,
    device_ifindex: 0,
    device_namespace: 0,
    namespace_cookie: 0,
    entry_device: 0,
});

/// On `xdp_devmap_xmit`, after a driver was handed a batch: from, to, sent, dropped, and an error.
#[raw_tracepoint]
pub fn lfa_sent(ctx: RawTracePointContext) -> i32 {
    let [device, sent, dropped, error]: [u64; 4] = [ctx.arg(1), ctx.arg(2), ctx.arg(3), ctx.arg(4)];
    count(device, sent as u32, dropped as u32, error as i32);
    0
}

/// On `xdp_redirect_err`, for a frame that no driver was handed: from, the program, the entry of a
/// device map if there is one, and an error.
#[raw_tracepoint]
pub fn lfa_refused(ctx: RawTracePointContext) -> i32 {
    let [entry, error]: [u64; 2] = [ctx.arg(2), ctx.arg(3)];
    if let Some(device) = read(entry, LAYOUT.load().entry_device) {
        count(device, 0, 1, error as i32);
    }
    0
}

#[inline(always)]
fn read<T>(address: u64, offset: u32) -> Option<T> {
    // SAFETY: the helper checks the address, and callers read plain integers.
    unsafe { bpf_probe_read_kernel((address + u64::from(offset)) as *const T) }.ok()
}

/// Two processors may lose a count between them, which changes no conclusion.
#[inline(always)]
fn count(device: u64, sent: u32, dropped: u32, error: i32) -> Option<()> {
    if dropped != 0 && TALLIES.get_ptr(device).is_none() {
        let layout: Layout = LAYOUT.load();
        let cookie: u64 = read(read(device, layout.device_namespace)?, layout.namespace_cookie)?;
        (cookie == layout.namespace).then_some(())?;
        let zero: u64 = core::hint::black_box(0);
        let ifindex: u32 = read(device, layout.device_ifindex)?;
        let tally: Tally = Tally { ifindex, errno: 0, dropped: zero, sent: zero };
        TALLIES.insert(device, tally, BPF_NOEXIST.into()).ok();
    }
    // SAFETY: the pointer is to a value that outlives this run of the program.
    let tally: &mut Tally = unsafe { &mut *TALLIES.get_ptr_mut(device)? };
    tally.sent += u64::from(sent);
    tally.dropped += u64::from(dropped);
    if error != 0 {
        tally.errno = error.unsigned_abs();
    }
    Some(())
}
