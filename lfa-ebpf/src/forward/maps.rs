//! The program's maps.

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    macros::map,
    maps::{Array, DevMap, HashMap, LruHashMap, PerCpuArray, RingBuf},
};
use lfa_common::{
    board::{Board, DOORBELL_BYTES},
    device,
    index::{self, Key},
    kernel_path::{MAX_OWN_DESTINATIONS, OwnDestination},
    session::Sessions,
    trie::Words,
    verdict::Verdict,
    word::Word,
};

#[map]
static BOARD: Array<Board> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The trie and the path lists. The controller sets the size when it loads the program.
#[map]
static ARENA: Array<Word> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Verdict::ALL.len() as u32, 0);

#[map]
static INDEX: HashMap<Key, u32> = HashMap::with_max_entries(index::CAPACITY, BPF_F_NO_PREALLOC);

/// The name is [`lfa_common::session::MAP`].
#[map]
static BFD_SESSIONS_V1: Array<Sessions> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// BFD packets that say something new.
#[map]
pub static HEARD: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);

/// BFD packets that this machine has sent.
#[map]
pub static SENT: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);

/// Tells that a link-state update has gone by.
#[map]
pub static IGP_CUE: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);

/// Packets that are due an ICMP error.
#[map]
pub static REFUSED: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);

#[map]
pub static HANDED_BACK: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);

/// Wakes the detector.
#[map]
static DOORBELL: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);

/// A copy of `DEVICES`. Programs of two types cannot share a device map.
#[map]
pub static TC_DEVICES: DevMap = DevMap::with_max_entries(device::CAPACITY, 0);

/// Where the router's own traffic has gone lately.
#[map]
pub static OWN_DESTINATIONS: LruHashMap<OwnDestination, u8> =
    LruHashMap::with_max_entries(MAX_OWN_DESTINATIONS, 0);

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
pub fn sessions() -> Option<&'static Sessions> {
    BFD_SESSIONS_V1.get(0)
}

#[inline(always)]
pub fn find(key: Key) -> Option<u32> {
    let key: Key = unzeroed(key);
    // SAFETY: the pointer is to a value that outlives this run of the program.
    INDEX.get_ptr(key).map(|value| unsafe { *value })
}

/// Keeps the compiler from writing a key's zeros with a call to a loop over bytes.
#[inline(always)]
pub fn unzeroed<const N: usize>(mut key: [u32; N]) -> [u32; N] {
    let zero: u32 = core::hint::black_box(0);
    key.iter_mut().for_each(|word| *word |= zero);
    key
}

#[inline(always)]
pub fn count(verdict: Verdict) {
    if let Some(counter) = COUNTERS.get_ptr_mut(verdict as u32) {
        // SAFETY: the value is this CPU's own, and XDP programs do not preempt each other.
        unsafe { *counter += 1 };
    }
}

#[inline(always)]
pub fn ring_doorbell() {
    // A full ring is already ringing.
    let _: Result<(), i32> = DOORBELL.output::<u64>(0, 0);
}
