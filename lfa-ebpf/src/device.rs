//! Reads the kernel's memory, above all a `struct net_device`.

use aya_ebpf::{
    Global,
    helpers::{bpf_map_lookup_elem, bpf_probe_read_kernel},
    macros::map,
    maps::DevMap,
};
use lfa_common::device::{self, Access, CAST_PLACEHOLDER, Reader};

/// Bits of `state`, from `enum netdev_state_t`.
pub const START: u64 = 1;
const NOCARRIER: u64 = 1 << 2;
const DORMANT: u64 = 1 << 4;

#[map]
pub static DEVICES: DevMap = DevMap::with_max_entries(device::CAPACITY, 0);

/// Constants to the verifier, which removes the readers that are not in use.
#[unsafe(no_mangle)]
// SAFETY: it is made of integers, and of readers whose zero is `Reader::None`.
static ACCESS: Global<Access> = Global::new(unsafe { core::mem::zeroed() });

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

/// The address of the device that a device map has under a key. The reader of memory must not be
/// [`Reader::None`].
#[inline(always)]
pub fn address_in<Map>(map: &Map, key: u32) -> Option<u64> {
    // SAFETY: these are a map and a key of its size.
    let found =
        unsafe { bpf_map_lookup_elem(core::ptr::from_ref(map) as _, (&raw const key).cast()) };
    // Hidden, or the verifier would hold the sums below to the value's bounds.
    let value: u64 = read((&raw const *core::hint::black_box(&(found as u64))) as u64)?;
    let entry: u64 = value.checked_sub(access(|all| &all.entry_value).into())?;
    read(entry + u64::from(access(|all| &all.entry_device)))
}

/// Whether it is up, with carrier, and not dormant. The reader must not be [`Reader::None`].
#[inline(always)]
pub fn has_carrier(device: u64) -> bool {
    state(device) & (START | NOCARRIER | DORMANT) == START
}

/// The reader must not be [`Reader::None`].
#[inline(always)]
pub fn state(device: u64) -> u64 {
    if access(|all| &all.reader) == Reader::Kfunc {
        load_state(device)
    } else {
        read(device + u64::from(access(|all| &all.state))).unwrap_or(0)
    }
}

/// The word at the offset of a device's `state`. The reader must be [`Reader::Kfunc`].
#[inline(always)]
fn load_state(device: u64) -> u64 {
    load_member(device, access(|all| &all.device_type).into(), access(|all| &all.state).into())
}

#[inline(always)]
fn load_member(device: u64, device_type: u64, offset: u64) -> u64 {
    // SAFETY: the verifier guards a load by this pointer, which gives zero on a fault.
    unsafe { cast(device, device_type).byte_add(offset as usize).read_volatile() }
}

/// Any word of the kernel's memory. Zero if it cannot be read.
#[inline(always)]
pub fn word(address: u64, offset: u32) -> u64 {
    let address: u64 = address.wrapping_add(offset.into());
    match access(|all| &all.memory) {
        Reader::Kfunc => loader()(address),
        Reader::Helper => read(address).unwrap_or(0),
        Reader::None => 0,
    }
}

/// Reads any number of words as [`word`] does, and the settings only once. The reader of memory must be
/// [`Reader::Kfunc`].
#[inline(always)]
pub fn loader() -> impl Fn(u64) -> u64 + Copy {
    let (device_type, state): (u64, u64) =
        (access(|all| &all.device_type).into(), access(|all| &all.state).into());
    #[inline(always)]
    move |address: u64| load_member(address.wrapping_sub(state), device_type, state)
}

#[inline(always)]
fn cast(device: u64, device_type: u64) -> *const u64 {
    // SAFETY: a helper is called by its number. The kfunc only gives its first argument a type.
    unsafe {
        let kfunc: extern "C" fn(u64, u64) -> *const u64 =
            core::mem::transmute(CAST_PLACEHOLDER as usize);
        kfunc(device, device_type)
    }
}
