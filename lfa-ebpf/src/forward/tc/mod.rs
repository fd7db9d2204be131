//! The tc programs, which repair the packets that the kernel forwards or sends.
//!
//! They share the tables and the carrier's reader with XDP. Neither forwards a packet, so each
//! still meets every rule, translation and queue.

mod egress;
mod ingress;
mod legs;
mod taps;

use core::{cell::UnsafeCell, mem::MaybeUninit};

use aya_ebpf::{
    bindings::{
        __sk_buff,
        bpf_hdr_start_off::{BPF_HDR_START_MAC, BPF_HDR_START_NET},
    },
    helpers::{bpf_get_hash_recalc, bpf_skb_load_bytes_relative},
    programs::TcContext,
};
use lfa_common::{
    board::{Board, Mac, NextHop, NextHopSlot},
    freshness::Trust,
    index::Kind,
    paths::NextHopId,
};

use crate::{
    carrier,
    frame::{ETHERNET, View},
    link::Headers,
    maps,
    parse::Packet,
    select, trust,
};

/// `TCX_NEXT`: on to the other programs and filters.
const NEXT: i32 = -1;
/// `TCX_DROP`.
const DROP: i32 = 2;

/// A copy of some headers on the stack. To write to the packet in place would have the kernel
/// unshare every packet first.
struct Scratch<const WORDS: usize>(UnsafeCell<MaybeUninit<[u64; WORDS]>>);

impl<const WORDS: usize> Scratch<WORDS> {
    /// This aligns what follows the link header, as the verifier asks on the stack.
    const PADDING: usize = 2;

    #[inline(always)]
    fn new() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }

    /// The address of the link header.
    #[inline(always)]
    fn start(&self) -> usize {
        self.0.get() as usize + Self::PADDING
    }
}

impl<const WORDS: usize> Headers for &Scratch<WORDS> {
    #[inline(always)]
    fn view_at<const N: usize>(self, offset: usize) -> Option<View<N>> {
        let start: usize = self.start() + offset;
        (Scratch::<WORDS>::PADDING + offset + N <= WORDS * size_of::<u64>()).then_some(())?;
        View::between(start, start + N)
    }
}

/// Room for a link header and either IP header.
type IpScratch = Scratch<7>;

#[derive(Clone, Copy)]
struct Skb(*mut __sk_buff);

impl Skb {
    #[inline(always)]
    fn of(ctx: &TcContext) -> Self {
        Self(ctx.skb.skb)
    }

    #[inline(always)]
    fn get(self, field: impl FnOnce(&__sk_buff) -> &u32) -> u32 {
        // SAFETY: the context is the one that the kernel passed in.
        unsafe { core::ptr::read_volatile(field(&*self.0)) }
    }

    /// Zero for a tagged frame, which the program on its VLAN sees to.
    #[inline(always)]
    fn ether_type(self) -> u16 {
        if self.get(|skb| &skb.vlan_present) == 0 {
            self.get(|skb| &skb.protocol) as u16
        } else {
            0
        }
    }

    /// The bytes from `offset` on, counted from the IP header or else from the link header.
    #[inline(always)]
    fn load<T>(self, start: u32, offset: usize) -> Option<T> {
        let mut value: MaybeUninit<T> = MaybeUninit::uninit();
        self.copy(start, offset, value.as_mut_ptr() as usize, size_of::<T>())?;
        // SAFETY: the helper has filled it, and callers load plain integers.
        Some(unsafe { value.assume_init() })
    }

    #[inline(always)]
    fn copy(self, start: u32, offset: usize, to: usize, length: usize) -> Option<()> {
        // SAFETY: callers give an address on the stack with that much room.
        let status = unsafe {
            bpf_skb_load_bytes_relative(self.0.cast(), offset as u32, to as _, length as u32, start)
        };
        (status == 0).then_some(())
    }

    /// It needs no link header, so the port may be of any type.
    #[inline(always)]
    fn packet<P: Packet>(self, scratch: &IpScratch) -> Option<P> {
        self.copy(BPF_HDR_START_NET, 0, scratch.start() + ETHERNET, P::HEADER)?;
        P::of(scratch)
    }

    /// The address at this offset of the link header.
    #[inline(always)]
    fn mac(self, offset: usize) -> Option<Mac> {
        let word: u64 = self.load(BPF_HDR_START_MAC, offset)?;
        Some(Mac(u64::from_le(word) << 16 >> 16))
    }

    #[inline(always)]
    fn flow_hash(self) -> u32 {
        // SAFETY: as in `get`.
        unsafe { bpf_get_hash_recalc(self.0) }
    }

    /// Whether the program runs on a next hop's interface.
    #[inline(always)]
    fn is_on(self, hop: &NextHop) -> bool {
        let own: Option<u32> = match hop.vlan {
            0 => Some(hop.ifindex),
            vlan => maps::find(Kind::Vlan.key(hop.ifindex, [vlan.into(), 0, 0, 0])),
        };
        own == Some(self.get(|skb| &skb.ifindex))
    }
}

#[inline(always)]
fn leased_board() -> Option<&'static Board> {
    maps::board().filter(|board| trust::in_tables(board) != Trust::Expired)
}

/// Whether a next hop is trusted, and has carrier at this moment.
#[inline(always)]
fn works(id: NextHopId) -> bool {
    next_hop_works(id.0.into()) != 0
}

/// Exported, so that the verifier walks it once, and not once for each leg of a route.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn next_hop_works(id: u32) -> u32 {
    let Some(board) = maps::board() else { return 0 };
    let slot: Option<&NextHopSlot> = select::live(board, NextHopId(id as u16));
    slot.is_some_and(|slot| carrier::probe(board, slot.link())).into()
}

/// Whether a next hop that is out of use could carry traffic at this moment. It is then drained or damped,
/// or its link has returned while no controller runs.
#[inline(always)]
fn could_work(id: NextHopId) -> bool {
    next_hop_could_work(id.0.into()) != 0
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn next_hop_could_work(id: u32) -> u32 {
    let Some(board) = maps::board() else { return 0 };
    let slot: &NextHopSlot = board.next_hop(NextHopId(id as u16));
    if board.is_last_resort(slot.link(), slot.peer()) {
        carrier::probe(board, slot.link()).into()
    } else {
        (trust::in_tables(board) == Trust::Unattended && carrier::has_returned(board, slot.link()))
            .into()
    }
}

#[inline(always)]
fn destination_words(packet: impl Packet) -> [u32; 4] {
    let [.., a, b, c, d] = packet.source_and_group();
    maps::unzeroed([a, b, c, d])
}
