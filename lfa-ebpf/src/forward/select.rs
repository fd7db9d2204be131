//! From a destination to a live next hop.

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use lfa_common::{
    board::{Board, NextHopSlot, Port},
    kernel_path::Steering,
    paths::{Leg, NextHopId, PathList},
    trie::{self, Entry, Family, Key, Kind, Words},
    verdict::Verdict,
};

use crate::{
    carrier,
    link::{Frame, TAG},
    loops,
    maps::{self, Arena},
};

pub struct Chosen {
    pub verdict: Verdict,
    pub id: NextHopId,
}

/// The lookup is inlined, so this is only for the packets whose speed counts most.
#[inline(always)]
pub fn path_list_inline(family: Family, destination: Key) -> Result<PathList, Verdict> {
    paths_of(trie::lookup(&Arena, family, destination))
}

#[inline(always)]
pub fn path_list(family: Family, destination: Key) -> Result<PathList, Verdict> {
    paths_of(Entry(look_up(family as u32, destination.high, destination.low)))
}

/// Exported, so that the verifier walks it once. Linux 6.1 would walk all that follows a lookup
/// once for each of the lookup's ends.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn look_up(family: u32, high: u64, low: u64) -> u32 {
    let destination: Key = Key { high, low };
    if family == Family::V4 as u32 {
        trie::lookup(&Arena, Family::V4, destination).0
    } else {
        trie::lookup(&Arena, Family::V6, destination).0
    }
}

#[inline(always)]
fn paths_of(entry: Entry) -> Result<PathList, Verdict> {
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

/// The live next hop of the leg at `index`. The leg is chosen without regard to liveness, so flows on
/// surviving legs stay where they are. The packet's redirect is left aimed at the next hop.
///
/// With `is_untouched`, its sender routed it by the header that `paths` is for. `forwarding` is the
/// [`Port`] flag that lets its kind through.
#[inline(always)]
pub fn next_hop(
    frame: Frame<'_>,
    board: &Board,
    paths: PathList,
    (is_untouched, forwarding): (bool, u32),
    index: u32,
) -> Result<Chosen, Verdict> {
    let leg: Leg = paths.leg(&Arena, index);
    // Nearly every packet is settled here, in a repair too, and is spared a call.
    let (verdict, id): (Verdict, NextHopId) = match live(board, leg.primary) {
        Some(_) => (Verdict::Primary, leg.primary),
        None => (Verdict::Backup, leg.backup),
    };
    let slot: &NextHopSlot = board.next_hop(id);
    let is_usable: bool = verdict == Verdict::Primary
        || board.is_live(slot.link(), slot.peer()) && slot.ifindex() != frame.parent;
    if is_usable && carrier::take_plain(board, slot.link()) {
        return Ok(Chosen { verdict, id });
    }
    match choose_in_leg(frame.ctx.ctx, leg.pack(), frame.tag, frame.parent, is_untouched.into()) {
        PRIMARY => Ok(Chosen { verdict: Verdict::Primary, id: leg.primary }),
        BACKUP => Ok(Chosen { verdict: Verdict::Backup, id: leg.backup }),
        HANDED_BACK if frame.port.has(forwarding) && would_loop(frame.port, board) => {
            Err(Verdict::Looped)
        }
        HANDED_BACK => Err(Verdict::HandedBack),
        _ => Err(Verdict::NoLivePath),
    }
}

/// Whether the kernel would send a packet to the alternate that handed it back.
#[inline(always)]
fn would_loop(port: Port, board: &Board) -> bool {
    port.has(Port::OWN_ROUTES) || Steering(board.steering.get()).has(Steering::LOOPS)
}

const PRIMARY: u32 = Verdict::Primary as u32;
const BACKUP: u32 = Verdict::Backup as u32;
const HANDED_BACK: u32 = Verdict::HandedBack as u32;
const NO_LIVE_PATH: u32 = Verdict::NoLivePath as u32;

/// Trusted before damped, and primary before backup. It is exported so that the verifier walks it
/// once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn choose_in_leg(
    ctx: *mut xdp_md,
    leg: u32,
    tag: usize,
    parent: u32,
    is_untouched: u32,
) -> u32 {
    let Some(board) = maps::board() else { return NO_LIVE_PATH };
    let (ctx, leg, tag): (XdpContext, Leg, usize) =
        (XdpContext::new(ctx), Leg::unpack(leg), tag & TAG);
    let (primary, backup): (&NextHopSlot, &NextHopSlot) =
        (board.next_hop(leg.primary), board.next_hop(leg.backup));
    let is_live = |slot: &NextHopSlot| board.is_live(slot.link(), slot.peer());
    let is_last_resort = |slot: &NextHopSlot| board.is_last_resort(slot.link(), slot.peer());
    if is_live(primary) && carrier::take(board, primary.link()) {
        return PRIMARY;
    }
    let is_handed_back: bool =
        is_untouched != 0 && loops::comes_from(&ctx, tag, parent, &backup.load());
    if !is_handed_back && is_live(backup) && carrier::take(board, backup.link()) {
        BACKUP
    } else if is_last_resort(primary) && carrier::take(board, primary.link()) {
        PRIMARY
    } else if is_handed_back {
        loops::report(&ctx, tag, leg);
        HANDED_BACK
    } else if is_last_resort(backup) && carrier::take(board, backup.link()) {
        BACKUP
    } else {
        NO_LIVE_PATH
    }
}
