//! Checked access to the bytes of a packet.

use aya_ebpf::programs::XdpContext;

pub const ETHERNET: usize = 14;
pub const ETHER_TYPE: usize = 12;
pub const ETHER_TYPE_V4: u16 = 0x0800_u16.to_be();
pub const ETHER_TYPE_V6: u16 = 0x86dd_u16.to_be();

/// The first `N` bytes of a frame, known to be there. Values are in network order.
#[derive(Clone, Copy)]
pub struct View<const N: usize>(usize);

impl<const N: usize> View<N> {
    #[inline(always)]
    pub fn of(ctx: &XdpContext) -> Option<Self> {
        Self::at(ctx, 0)
    }

    /// The same for the bytes from `offset` on.
    #[inline(always)]
    pub fn at(ctx: &XdpContext, offset: usize) -> Option<Self> {
        Self::between(ctx.data() + offset, ctx.data_end())
    }

    /// Of the bytes between two addresses.
    #[inline(always)]
    pub fn between(start: usize, end: usize) -> Option<Self> {
        (start + N <= end).then_some(Self(start))
    }

    /// Accesses are volatile so that LLVM keeps each as one instruction, behind the length check.
    #[inline(always)]
    pub fn get<T: Copy>(self, offset: usize) -> T {
        assert!(offset + size_of::<T>() <= N);
        // SAFETY: `of` checked that N bytes exist, and callers read plain integers, which the
        // kernel lets a program load from a packet at any alignment.
        unsafe { ((self.0 + offset) as *const T).read_volatile() }
    }

    #[inline(always)]
    pub fn set<T: Copy>(self, offset: usize, value: T) {
        assert!(offset + size_of::<T>() <= N);
        // SAFETY: as in `get`. The program owns the packet while it runs.
        unsafe { ((self.0 + offset) as *mut T).write_volatile(value) }
    }
}
