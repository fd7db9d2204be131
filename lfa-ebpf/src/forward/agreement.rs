//! Keeps XDP's choices the kernel's: the leg of a multipath route, and the route itself while the
//! tables may be out of date.

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use lfa_common::{
    answer::Answer,
    board::{Board, Mac, NextHop},
    freshness::Trust,
    hash_policy::HashPolicy,
    kernel_path::Steering,
    paths::{NextHopId, PathList},
    trie::Family,
    verdict::Verdict,
};

use crate::{
    consult::{self, NO_LEG, Question},
    device,
    flow::{InFrame, V4, V6},
    link::Frame,
    maps,
    parse::Packet,
    select::Chosen,
    skb, trust,
};

/// Beside a family, in the argument of [`ask_in_xdp`].
const MAY_HAVE_HASH: u32 = 2;
const FOLLOWS_RULES: u32 = 4;

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn ask_in_xdp(
    ctx: *mut xdp_md,
    tag: usize,
    ifindex: u32,
    kind: u32,
    mac: u64,
) -> u64 {
    let Some(board) = maps::board() else { return Answer::OTHERWISE.0 };
    let packet: InFrame<'_> = InFrame { ctx: &XdpContext::new(ctx), tag };
    let may_have_hash: bool = kind & MAY_HAVE_HASH != 0;
    let question: Question = Question {
        ctx: ctx.cast(),
        ifindex,
        gateway: Mac(mac),
        follows_rules: mac != 0 || kind & FOLLOWS_RULES != 0,
        checks_length: true,
        may_have_hash,
    };
    let answer: Option<Answer> = if kind & 1 == Family::V4 as u32 {
        consult::ask::<V4>(packet, board, question)
    } else {
        consult::ask::<V6>(packet, board, question)
    };
    answer.unwrap_or(Answer::OTHERWISE).0
}

/// The leg that the kernel gives a packet, [`NO_LEG`] if its route is not this list's any more, or
/// `NO_LEG - 1` if only the kernel can tell. Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn kernel_s_leg(
    ctx: *mut xdp_md,
    tag: usize,
    port: u64,
    family: u32,
    paths: u64,
) -> u32 {
    let Some(board) = maps::board() else { return UNKNOWN_LEG };
    let (ifindex, flags): (u32, u32) = (port as u32, (port >> 32) as u32);
    let policy: HashPolicy = board.hash_policy(Family::BOTH[family as usize & 1]);
    let may_have_hash: bool = policy.has(HashPolicy::PACKET_HASH) && skb::may_have_hash(ctx, flags);
    let kind: u32 = (family & 1) | (u32::from(may_have_hash) * MAY_HAVE_HASH);
    let answer: Answer = Answer(ask_in_xdp(ctx, tag, ifindex, kind, 0));
    if answer.is_guess() || matches!(answer, Answer::TOO_BIG | Answer::OTHERWISE) {
        UNKNOWN_LEG
    } else {
        consult::leg_of(paths, answer.0, 0)
    }
}

const UNKNOWN_LEG: u32 = NO_LEG - 1;

/// The index of a packet's leg in a list that has several. It is the one that the kernel would take,
/// unless the route is `lfa`'s own. Where the kernel has none of the list's, it is one by `lfa`'s own
/// hash, and the second result is true.
#[inline(always)]
pub fn leg<P: Packet>(
    frame: Frame<'_>,
    board: &Board,
    packet: P,
    paths: PathList,
) -> Result<(u32, bool), Verdict> {
    let is_kernel_s: bool = paths.has(PathList::KERNEL_CHOOSES);
    if is_kernel_s {
        let port: u64 = u64::from(frame.port.flags) << 32 | u64::from(frame.ifindex);
        match kernel_s_leg(frame.ctx.ctx, frame.tag, port, P::FAMILY as u32, paths.0) {
            UNKNOWN_LEG => return Err(Verdict::Multipath),
            NO_LEG => {}
            index => return Ok((index, false)),
        }
    }
    Ok((paths.leg_by_hash(packet.flow_hash(frame, board.hash_seed.get())), is_kernel_s))
}

/// Whether XDP may send a packet as it has chosen, although the tables may not be current.
#[inline(always)]
pub fn confirm<P: Packet>(
    frame: Frame<'_>,
    packet: P,
    paths: PathList,
    chosen: &Chosen,
) -> Result<(), Verdict> {
    let place: u64 = (frame.tag as u64) << 32 | u64::from(frame.ifindex);
    let choice: u32 =
        (P::FAMILY as u32) << 24 | (chosen.verdict as u32) << 16 | u32::from(chosen.id.0);
    let is_upheld: bool =
        may_send(frame.ctx.ctx, place, choice, paths.0, packet.destination().high) != 0;
    if is_upheld { Ok(()) } else { Err(Verdict::Stale) }
}

/// Without a controller, a filter or a queue may have come that only the kernel knows of. So the kernel
/// then gets all that it can forward rightly, which includes a repair that the tc program can steer.
///
/// [`confirm`] packs the arguments. It is exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn may_send(
    ctx: *mut xdp_md,
    place: u64,
    choice: u32,
    paths: u64,
    destination: u64,
) -> u32 {
    let (Some(board), paths) = (maps::board(), PathList(paths)) else { return 0 };
    let trust: Trust = trust::in_tables(board);
    if trust == Trust::Current {
        return 1;
    }
    let (hop, steering): (NextHop, Steering) =
        (board.next_hop(NextHopId(choice as u16)).load(), Steering(board.steering.get()));
    let (family, is_repair): (u32, bool) =
        (choice >> 24, choice >> 16 & 0xff == Verdict::Backup as u32);
    let is_routine: bool = !is_repair && !paths.has(PathList::OVERRIDES);
    let needs_xdp: bool =
        steering.has(Steering::BYPASSES) || !is_routine && (hop.mark == 0 || steering.class() == 0);
    if trust > Trust::Unattended || trust == Trust::Unattended && !needs_xdp {
        return 0;
    }
    let mac: u64 = if is_routine && paths.count() == 1 { hop.destination.0 } else { 0 };
    // A repair's own rule would hide a new route, and the main table alone a new rule, so both are asked.
    let questions: u32 = if trust == Trust::Unattended && mac == 0 { 2 } else { 1 };
    let mut has_route: bool = false;
    for question in 0..questions {
        let kind: u32 = (family & 1) | (question * FOLLOWS_RULES);
        let answer: Answer =
            Answer(ask_in_xdp(ctx, (place >> 32) as usize, place as u32, kind, mac));
        // In IPv6, a rule that refuses the packet gives this answer.
        let is_refused: bool = has_route && answer == Answer::NO_ROUTE;
        if is_refused || !consult::upholds(answer, paths, is_repair, trust, (family, destination)) {
            return 0;
        }
        has_route = answer.is_gateway();
    }
    1
}

/// Whether the kernel would refuse an IPv6 packet as too large for a path MTU that it has learnt.
#[inline(always)]
pub fn exceeds_path_mtu<P: Packet>(
    frame: Frame<'_>,
    board: &Board,
    packet: P,
    hop: &NextHop,
) -> bool {
    const MIN_MTU: usize = 1280;
    if P::FAMILY == Family::V4 || packet.length() <= MIN_MTU {
        return false;
    }
    let address: u64 = board.exceptions_address.get();
    let [a, b, c, d, ..]: [u8; 8] =
        if address == 0 { 0 } else { device::word(address, 0) }.to_ne_bytes();
    u32::from_ne_bytes([a, b, c, d]) != 0
        && ask_in_xdp(frame.ctx.ctx, frame.tag, frame.ifindex, P::FAMILY as u32, hop.destination.0)
            == Answer::TOO_BIG.0
}
