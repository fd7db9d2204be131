//! The unit of sharing between the controller and the XDP program.

use core::sync::atomic::AtomicU64;
#[cfg(not(target_arch = "bpf"))]
use core::sync::atomic::Ordering;

/// 64 bits that are read and written whole. A store publishes the stores before it.
#[derive(Default)]
#[repr(transparent)]
pub struct Word(AtomicU64);

#[cfg(not(target_arch = "bpf"))]
impl Word {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Release);
    }

    /// Sets it to `new` if it is `old`, and says whether it was.
    #[inline]
    pub fn exchange(&self, old: u64, new: u64) -> bool {
        self.0.compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }
}

/// The instruction set that Linux 6.1 accepts has no atomic load or store, but aligned plain ones
/// are whole. The program follows pointers, and that dependency orders its reads.
#[cfg(target_arch = "bpf")]
impl Word {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        // SAFETY: the pointer is to our own aligned value.
        unsafe { self.0.as_ptr().read_volatile() }
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        // SAFETY: as in `get`.
        unsafe { self.0.as_ptr().write_volatile(value) }
    }

    #[inline(always)]
    pub fn exchange(&self, old: u64, new: u64) -> bool {
        let found: u64;
        // SAFETY: as in `get`. Rust has no compare-and-swap for this target.
        unsafe {
            core::arch::asm!(
                "r0 = cmpxchg_64({word} + 0, r0, {new})",
                word = in(reg) self.0.as_ptr(),
                new = in(reg) new,
                inout("r0") old => found,
            );
        }
        found == old
    }
}
