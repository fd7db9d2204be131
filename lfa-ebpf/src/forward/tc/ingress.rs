//! Chooses the next hop of a packet whose route is being repaired, and asks for its mark.
//!
//! The request travels in the packet's priority. The controller's nftables chain turns it into the
//! mark after the operator's chains, which may set marks or translate the destination.

use aya_ebpf::{helpers::bpf_ktime_get_coarse_ns, macros::classifier, programs::TcContext};
use lfa_common::{
    answer::Answer,
    board::{Board, NextHop, NextHopSlot},
    freshness::Trust,
    kernel_path::{self, BYPASS, CONNECTION_BITS, Connections, OWN_PRIORITY, Steering},
    paths::{Leg, MAX_LEGS, NextHopId, PathList},
    trie::Family,
    word::Word,
};

use super::{
    DROP, IpScratch, NEXT, Skb, could_work, destination_words, leased_board,
    legs::{self, NO_LEG},
    taps, works,
};
use crate::{
    consult,
    flow::TCP,
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6},
    loops,
    maps::Arena,
    parse::{Ipv4, Ipv6, Packet},
    select, trust,
};

const PACKET_HOST: u32 = 0;
const SOURCE_MAC: usize = 6;

/// A slot, and the connections that are to take it.
type Request = (u8, Connections);

const KERNEL_S_ROUTE: Request = (BYPASS, Connections::All);

#[classifier]
#[inline(always)]
pub fn lfa_ingress(ctx: TcContext) -> i32 {
    let skb: Skb = Skb::of(&ctx);
    let Some(board) = leased_board() else { return NEXT };
    let verdict: Option<i32> = match skb.ether_type() {
        ETHER_TYPE_V4 => receive::<Ipv4>(skb, board),
        ETHER_TYPE_V6 => receive::<Ipv6>(skb, board),
        _ => {
            taps::isis(skb, board);
            None
        }
    };
    verdict.unwrap_or(NEXT)
}

#[inline(always)]
fn receive<P: Packet>(skb: Skb, board: &Board) -> Option<i32> {
    let scratch: IpScratch = IpScratch::new();
    let packet: P = skb.packet(&scratch)?;
    taps::ospf(skb, board, packet);
    (skb.get(|skb| &skb.pkt_type) == PACKET_HOST).then_some(())?;
    if let Some(is_own) = taps::bfd_heard(skb, board, packet) {
        return is_own.then_some(DROP);
    }
    let (request, priority): (u32, u32) =
        (steer(skb, board, packet)?, skb.get(|skb| &skb.priority));
    // Without its mark, a connection that was opened on a drain's backup would go to the primary and be
    // reset. Its sender repeats a packet that is dropped.
    let is_by_connection: bool = request & CONNECTION_BITS != Connections::All as u32;
    if is_by_connection
        && packet.protocol() == TCP
        && Steering(board.steering.get()).has(Steering::DRAINS)
        && trust::awaits_chains(P::FAMILY as u32) != 0
    {
        return Some(DROP);
    }
    if priority <= OWN_PRIORITY {
        // SAFETY: the context is the one that the kernel passed in.
        unsafe { (*skb.0).priority = priority | request };
    }
    None
}

/// The priority that asks for the packet's mark.
#[inline(always)]
fn steer<P: Packet>(skb: Skb, board: &Board, packet: P) -> Option<u32> {
    let steering: Steering = Steering(board.steering.get());
    let (slot, connections): Request = match repair(skb, board, packet, steering) {
        Some(request) => request,
        None if P::FAMILY == Family::V4 && steering.has(Steering::SOURCES) => {
            let paths: PathList = select::path_list(P::FAMILY, packet.source()).ok()?;
            (way_back(skb, board, paths)?, Connections::All)
        }
        None => return None,
    };
    (slot != 0 && steering.class() != 0)
        .then(|| kernel_path::request(steering.class(), slot, connections))
}

#[inline(always)]
fn slot_of(board: &Board, id: NextHopId) -> u8 {
    board.next_hop(id).load().mark
}

#[inline(always)]
fn is_last_resort(board: &Board, id: NextHopId) -> bool {
    let slot: &NextHopSlot = board.next_hop(id);
    board.is_last_resort(slot.link(), slot.peer())
}

/// None while the kernel's own choice is right.
#[inline(always)]
fn repair<P: Packet>(skb: Skb, board: &Board, packet: P, steering: Steering) -> Option<Request> {
    let paths: PathList = select::path_list(P::FAMILY, packet.destination()).ok()?;
    let is_whole: bool = legs::all_work(paths);
    let is_translated: bool = steering.has(Steering::nat(P::FAMILY));
    let trust: Trust = trust::in_tables(board);
    if trust != Trust::Current {
        let destination: (u32, u64) = (P::FAMILY as u32, packet.destination().high);
        if !consult::upholds(legs::ask(skb, P::FAMILY), paths, !is_whole, trust, destination) {
            return Some(KERNEL_S_ROUTE);
        }
    }
    // The kernel's route for a topology file's prefix has the same legs, but another hash.
    let is_steered: bool = !is_whole || paths.has(PathList::OVERRIDES | PathList::OWN_HASH);
    let may_be_pinned: bool = is_translated && steering.has(Steering::PINS);
    if !is_steered && !may_be_pinned {
        return None;
    }
    let index: u32 = if paths.count() > 1 { legs::choose(skb, P::FAMILY, paths) } else { 0 };
    let leg: Leg = (index != NO_LEG).then(|| paths.leg(&Arena, index))?;
    let (primary, backup): (NextHop, NextHop) =
        (board.next_hop(leg.primary).load(), board.next_hop(leg.backup).load());
    // A reverse-path filter that follows marks knows its own lookup by the slot's port. So a packet
    // that has come by that port cannot take the slot.
    let is_filtered: bool = P::FAMILY == Family::V4 && steering.has(Steering::SOURCES);
    let takes_primary: bool = !(is_filtered && skb.is_on(&primary));
    let takes_backup: bool = !(is_filtered && skb.is_on(&backup));
    if works(leg.primary) {
        let has_route: bool = paths.count() == 1 && steering.has(Steering::BY_PREFIX);
        if is_steered && !(may_be_pinned && has_route) {
            return takes_primary.then_some((primary.mark, Connections::All));
        }
        let is_apart: bool = (primary.ifindex, primary.vlan) != (backup.ifindex, backup.vlan);
        return (is_apart && takes_backup && is_last_resort(board, leg.backup))
            .then_some((backup.mark, Connections::ItsOwn));
    }
    // A link that is not Ethernet has no addresses to tell its neighbours apart.
    let is_handed_back: bool = skb.is_on(&backup)
        && !backup.has(NextHop::STEERS)
        && (backup.source.0 == 0 || skb.mac(SOURCE_MAC) == Some(backup.destination));
    if is_handed_back {
        loops::withdraw(leg, P::ETHER_TYPE, destination_words(packet));
        return Some(KERNEL_S_ROUTE);
    }
    let could_return: bool = could_work(leg.primary);
    if could_return
        && steering.has(Steering::stays(P::FAMILY))
        && Answer(board.answer(leg.primary).get()).admits(legs::ask(skb, P::FAMILY))
    {
        return Some(KERNEL_S_ROUTE);
    }
    // The same order as XDP's. Unmarked, the packet would take a repair's route by the dead backup.
    let has_backup: bool = works(leg.backup);
    if !has_backup && could_return && primary.mark != 0 && takes_primary {
        return Some((primary.mark, Connections::All));
    } else if !has_backup && (could_return || !is_last_resort(board, leg.backup)) {
        return (paths.count() == 1 || could_return).then_some(KERNEL_S_ROUTE);
    }
    let waits: bool = is_translated && (could_return || has_just_failed(board, leg.primary));
    let connections: Connections = if waits { Connections::ItsOwnAndNew } else { Connections::All };
    takes_backup.then_some((backup.mark, connections))
}

/// Whether a primary failed so lately that its translated connections are to wait for it.
#[inline(always)]
fn has_just_failed(board: &Board, id: NextHopId) -> bool {
    // SAFETY: the helper has no arguments.
    let (now, failed_at): (u64, &Word) =
        (unsafe { bpf_ktime_get_coarse_ns() }, board.failed_at(id));
    if failed_at.get() == 0 {
        failed_at.set(now);
    }
    now.saturating_sub(failed_at.get()) < board.nat_wait.get()
}

/// The backup on this port that carries the traffic to a source now.
#[inline(always)]
fn way_back(skb: Skb, board: &Board, paths: PathList) -> Option<u8> {
    for index in (0..MAX_LEGS as u32).take_while(|&index| index < paths.count()) {
        let leg: Leg = paths.leg(&Arena, index);
        if !works(leg.primary) && skb.is_on(&select::live(board, leg.backup)?.load()) {
            return Some(slot_of(board, leg.backup));
        }
    }
    None
}
