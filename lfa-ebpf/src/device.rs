//! Reads the kernel's memory, above all a `struct net_device`.

use aya_ebpf::{Global, helpers::bpf_probe_read_kernel, macros::map, maps::DevMap};
use lfa_common::device::{self, Access, CAST_PLACEHOLDER, Reader};

/// Bits of `state`, from `enum netdev_state_t`.
pub const START: u64 = 1;
const NOCARRIER: u64 = 1 << 2;
const DORMANT: u64 = 1 << 4;

#[map]
pub static DEVICES: DevMap = DevMap::with_max_entries(device::CAPACITY, 0);

/// Constants to the verifier, which removes the readers that are not in use.
#[unsafe(no_mangle)]
static ACCESS: Global<Access> = Global::new(Access {
    reader: Reader::None,
    device_type: 0,
    state: 0,
    ifindex: 0,
    entry_device: 0,
    entry_value: 0,
    buffer_size: 0,
    buffer_start: 0,
    skb_head: 0,
    skb_tag: 0,
});

/// One member, so that no other is loaded.
#[inline(always)]
pub fn access<T: Copy>(member: impl FnOnce(&Access) -> &T) -> T {
    // SAFETY: a `Global` is transparent, and this one is initialised.
    unsafe { core::ptr::read_volatile(member(&*(&raw const ACCESS).cast())) }
}

/// A plain integer in the kernel's memory.
#[inline(always)]
pub fn read<T>(address: u64) -> Option<T> {
    // SAFETY: the helper checks the address, and any bits are a valid integer.
    unsafe { bpf_probe_read_kernel(address as *const T) }.ok()
}

/// Whether it is up, with carrier, and not dormant. The reader must not be [`Reader::None`].
#[inline(always)]
pub fn has_carrier(device: u64) -> bool {
    state(device) & (START | NOCARRIER | DORMANT) == START
}

/// The reader must not be [`Reader::None`].
#[inline(always)]
pub fn state(device: u64) -> u64 {
    let offset: u64 = access(|all| &all.state).into();
    if access(|all| &all.reader) == Reader::Kfunc {
        load_state(device)
    } else {
        read(device + offset).unwrap_or(0)
    }
}

/// The word at the offset of a device's `state`. The reader must be [`Reader::Kfunc`].
#[inline(always)]
pub fn load_state(device: u64) -> u64 {
    // SAFETY: the verifier guards a load by this pointer, which gives zero on a fault.
    unsafe { cast(device).byte_add(access(|all| &all.state) as usize).read_volatile() }
}

#[inline(always)]
fn cast(device: u64) -> *const u64 {
    // SAFETY: a helper is called by its number. The kfunc only gives its first argument a type.
    unsafe {
        let kfunc: extern "C" fn(u64, u64) -> *const u64 =
            core::mem::transmute(CAST_PLACEHOLDER as usize);
        kfunc(device, access(|all| &all.device_type).into())
    }
}
