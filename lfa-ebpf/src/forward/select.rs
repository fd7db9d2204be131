//! From a destination to a live next hop.

use aya_ebpf::programs::XdpContext;
use lfa_common::{
    board::{Board, NextHop, NextHopSlot},
    paths::{Leg, NextHopId, PathList},
    trie::{self, Entry, Family, Key, Kind, Words},
    verdict::Verdict,
};

use crate::{maps::Arena, parse::Packet};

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
    (board.liveness(slot.link()).get() != 0).then_some(slot)
}

/// The leg is chosen without regard to liveness, so flows on surviving legs stay where they are.
#[inline(always)]
pub fn next_hop(
    ctx: &XdpContext,
    board: &Board,
    paths: PathList,
    packet: impl Packet,
) -> Result<(Verdict, NextHop), Verdict> {
    let mut index: u32 = 0;
    if paths.count() > 1 {
        let hash: u32 = packet.flow_hash(ctx, board.hash_seed.get());
        index = ((u64::from(hash) * u64::from(paths.count())) >> 32) as u32;
    }
    let leg: Leg = paths.leg(&Arena, index);
    let (verdict, slot): (Verdict, &NextHopSlot) = match live(board, leg.primary) {
        Some(slot) => (Verdict::Primary, slot),
        None => (Verdict::Backup, live(board, leg.backup).ok_or(Verdict::NoLivePath)?),
    };
    Ok((verdict, slot.load()))
}
