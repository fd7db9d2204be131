//! Tells the packets of a bidirectional tree (RFC 5015) apart: those on their way to the RP, and
//! those on their way from it.

use aya_ebpf::{macros::map, maps::LruHashMap};
use lfa_common::multicast::{DOWNSTREAM_MARK, Key, Role, TreeSlot};

use super::OUTPUTS;
use crate::{
    frame::{ETHERNET, View},
    link::Frame,
};

const SOURCE_MAC: usize = 6;
/// In ns, the longest that a packet may take toward the RP and back by a secondary.
const ECHO: u64 = 1_000_000_000;

/// When each stream last went toward the RP.
#[map]
static UPSTREAM_SOURCES: LruHashMap<Key, u64> = LruHashMap::with_max_entries(1, 0);

/// Whether this router is the one to carry the packet toward the RP. If so, its stream is noted.
#[inline(always)]
pub fn sets_out(frame: Frame<'_>, tree: &TreeSlot, key: &Key, now: u64) -> bool {
    let is_marked: bool = View::<ETHERNET>::of(frame.ctx)
        .is_none_or(|ethernet| u32::from_le(ethernet.get(SOURCE_MAC)) == DOWNSTREAM_MARK);
    if is_marked || has_port(tree.upstream[0].get() as u32, frame.ifindex) == 0 {
        return false;
    }
    match UPSTREAM_SOURCES.get_ptr_mut(key) {
        // SAFETY: the value outlives this run of the program, and any time will do in a race.
        Some(seen) => unsafe { seen.write_volatile(now) },
        None => drop(UPSTREAM_SOURCES.insert(key, now, 0)),
    }
    true
}

/// Whether the packet is of a stream that the receivers here get on its way to the RP. A shortest
/// path never brings that back, but a secondary does.
#[inline(always)]
pub fn is_echo(tree: &TreeSlot, way: usize, key: &Key, now: u64) -> bool {
    (tree.way(way).role.get() != Role::Primary as u64 || tree.has(TreeSlot::STEERED))
        // SAFETY: as in `sets_out`.
        && UPSTREAM_SOURCES.get_ptr(key).is_some_and(|seen| now < unsafe { *seen } + ECHO)
}

/// Whether an output has a port. Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn has_port(output: u32, ifindex: u32) -> u32 {
    let Some(output) = OUTPUTS.get(output) else { return 0 };
    let mut ports = output.ports.iter().map(|port| port.get() as u32).take_while(|&port| port != 0);
    ports.any(|port| port == ifindex).into()
}
