//! From a destination to a live next hop.

use lfa_common::{
    board::{Board, NextHop, NextHopSlot},
    paths::{Leg, NextHopId, PathList},
    trie::{self, Entry, Family, Key, Kind, Words},
    tunnel::TunnelSlot,
    verdict::Verdict,
};

use crate::maps::{self, Arena};

pub struct Chosen<'a> {
    pub verdict: Verdict,
    pub hop: NextHop,
    pub tunnel: &'a TunnelSlot,
}

#[inline(always)]
pub fn path_list(family: Family, destination: Key) -> Result<PathList, Verdict> {
    let entry: Entry = trie::lookup(&Arena, family, destination);
    match (entry.kind(), entry) {
        (Kind::Paths(address), _) => Ok(PathList(Arena.word(address))),
        (_, Entry::NONE) => Err(Verdict::NoRoute),
        (_, Entry::LOCAL) => Err(Verdict::Local),
        _ => Err(Verdict::KernelRoute),
    }
}

#[inline(always)]
pub fn live(board: &Board, id: NextHopId) -> Option<&NextHopSlot> {
    let slot: &NextHopSlot = board.next_hop(id);
    board.is_live(slot.link(), slot.peer()).then_some(slot)
}

#[inline(always)]
fn is_last_resort(board: &Board, id: NextHopId) -> bool {
    let slot: &NextHopSlot = board.next_hop(id);
    board.is_last_resort(slot.link(), slot.peer())
}

/// The leg is chosen without regard to liveness, so flows on surviving legs stay where they are.
#[inline(always)]
pub fn next_hop(
    board: &Board,
    paths: PathList,
    flow_hash: impl FnOnce() -> u32,
) -> Result<Chosen<'_>, Verdict> {
    let mut index: u32 = 0;
    if paths.count() > 1 {
        index = ((u64::from(flow_hash()) * u64::from(paths.count())) >> 32) as u32;
    }
    let leg: Leg = paths.leg(&Arena, index);
    let (verdict, id): (Verdict, NextHopId) = if live(board, leg.primary).is_some() {
        (Verdict::Primary, leg.primary)
    } else if live(board, leg.backup).is_some() {
        (Verdict::Backup, leg.backup)
    } else if is_last_resort(board, leg.primary) {
        (Verdict::Primary, leg.primary)
    } else if is_last_resort(board, leg.backup) {
        (Verdict::Backup, leg.backup)
    } else {
        return Err(Verdict::NoLivePath);
    };
    let hop: NextHop = board.next_hop(id).load();
    maps::announce_traffic(board, hop.link);
    Ok(Chosen { verdict, hop, tunnel: board.tunnel(id) })
}
