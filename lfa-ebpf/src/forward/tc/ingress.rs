//! Chooses the next hop of a packet whose route is being repaired, and asks for its mark.
//!
//! The request travels in the packet's priority. The controller's nftables chain turns it into the
//! mark after the operator's chains, which may set marks or translate the destination.

use aya_ebpf::{macros::classifier, programs::TcContext};
use lfa_common::{
    board::{Board, NextHop, NextHopSlot},
    kernel_path::{self, BYPASS, OWN_PRIORITY, Steering},
    paths::{Leg, MAX_LEGS, NextHopId, PathList},
    trie::Family,
};

use super::{DROP, IpScratch, NEXT, Skb, destination_words, leased_board, taps, works};
use crate::{
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6},
    loops,
    maps::Arena,
    parse::{Ipv4, Ipv6, Packet},
    select,
};

const PACKET_HOST: u32 = 0;
const SOURCE_MAC: usize = 6;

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
    let slot: u8 = match repair(skb, board, packet, steering) {
        Some(slot) => slot,
        None if P::FAMILY == Family::V4 && steering.has(Steering::SOURCES) => {
            way_back(skb, board, select::path_list(P::FAMILY, packet.source()).ok()?)?
        }
        None => return None,
    };
    (slot != 0 && steering.class() != 0).then(|| kernel_path::request(steering.class(), slot))
}

#[inline(always)]
fn slot_of(board: &Board, id: NextHopId) -> u8 {
    board.next_hop(id).load().mark
}

/// None while the kernel's own choice is right. Its hash is secret, so it may choose a failed leg
/// for any flow, and one such leg has all the route's packets steered.
#[inline(always)]
fn repair<P: Packet>(skb: Skb, board: &Board, packet: P, steering: Steering) -> Option<u8> {
    let paths: PathList = select::path_list(P::FAMILY, packet.destination()).ok()?;
    let mut legs = (0..MAX_LEGS as u32).take_while(|&index| index < paths.count());
    if legs.all(
        #[inline(always)]
        |index| works(board, paths.leg(&Arena, index).primary),
    ) {
        let is_held: bool = steering.has(Steering::HELD) && paths.count() == 1;
        return is_held.then(|| slot_of(board, paths.leg(&Arena, 0).primary));
    }
    let index: u64 = (u64::from(skb.flow_hash()) * u64::from(paths.count())) >> 32;
    let leg: Leg = paths.leg(&Arena, index as u32);
    if select::live(board, leg.primary).is_some() {
        return Some(slot_of(board, leg.primary));
    }
    let backup: NextHop = board.next_hop(leg.backup).load();
    // A link that is not Ethernet has no addresses to tell its neighbours apart.
    let is_handed_back: bool = skb.is_on(&backup)
        && !backup.has(NextHop::STEERS)
        && (backup.source.0 == 0 || skb.mac(SOURCE_MAC) == Some(backup.destination));
    if is_handed_back {
        loops::withdraw(leg, P::ETHER_TYPE, destination_words(packet));
        return Some(BYPASS);
    }
    // The same order as XDP's.
    let is_last_resort = |id: NextHopId| {
        let slot: &NextHopSlot = board.next_hop(id);
        board.is_last_resort(slot.link(), slot.peer())
    };
    let id: NextHopId = if !works(board, leg.backup) && is_last_resort(leg.primary) {
        leg.primary
    } else {
        is_last_resort(leg.backup).then_some(leg.backup)?
    };
    Some(slot_of(board, id))
}

/// The backup on this port that carries the traffic to a source now.
#[inline(always)]
fn way_back(skb: Skb, board: &Board, paths: PathList) -> Option<u8> {
    for index in (0..MAX_LEGS as u32).take_while(|&index| index < paths.count()) {
        let leg: Leg = paths.leg(&Arena, index);
        if !works(board, leg.primary) && skb.is_on(&select::live(board, leg.backup)?.load()) {
            return Some(slot_of(board, leg.backup));
        }
    }
    None
}
