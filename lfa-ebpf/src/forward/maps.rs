//! The program's maps.

use aya_ebpf::{
    bindings::BPF_F_MMAPABLE,
    macros::map,
    maps::{Array, PerCpuArray, RingBuf},
};
use lfa_common::{board::Board, trie::Words, verdict::Verdict, word::Word};

#[map]
static BOARD: Array<Board> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The trie and the path lists. The controller sets the size when it loads the program.
#[map]
static ARENA: Array<Word> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Verdict::ALL.len() as u32, 0);

/// Wakes the detector. The size is the smallest that suits 64 KiB pages too.
#[map]
static DOORBELL: RingBuf = RingBuf::with_byte_size(1 << 16, 0);

pub struct Arena;

impl Words for Arena {
    #[inline(always)]
    fn word(&self, address: u32) -> u64 {
        ARENA.get(address).map_or(0, Word::get)
    }
}

#[inline(always)]
pub fn board() -> Option<&'static Board> {
    BOARD.get(0)
}

#[inline(always)]
pub fn count(verdict: Verdict) {
    if let Some(counter) = COUNTERS.get_ptr_mut(verdict as u32) {
        // SAFETY: the value is this CPU's own, and XDP programs do not preempt each other.
        unsafe { *counter += 1 };
    }
}

/// Tells the detector that traffic flows, once for each time that it asks.
#[inline(always)]
pub fn announce_traffic(board: &Board) {
    if board.traffic_seen.get() == 0 {
        board.traffic_seen.set(1);
        // A full ring is already ringing.
        let _: Result<(), i32> = DOORBELL.output::<u64>(0, 0);
    }
}
