//! SRv6: H.Encaps.Red, End, End.X and End.DT46 (RFC 8986), on the header of RFC 8754, with the
//! flavours PSP, USD and NEXT-CSID (RFC 9800).

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use lfa_common::{
    board::{Board, NextHop, Port},
    index::{END, Kind, PSP, UNWRAP, USD},
    paths::PathList,
    trie::Words,
    tunnel::{MAX_DEPTH, TunnelSlot},
    verdict::Verdict,
};

use crate::{
    flow::ICMPV6,
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    ip::{fold, v6},
    link::{Frame, Headers},
    maps::{self, Arena},
    parse::Packet,
};

const OUTER: usize = v6::END - ETHERNET;
const SID: usize = 16;
const HOP_LIMIT: u8 = 64;
pub const IPV4_IN_IP: u8 = 4;
pub const IPV6_IN_IP: u8 = 41;
const ROUTING: u8 = 43;
const SEGMENT_ROUTING: u8 = 4;
const ECHO_REQUEST: u8 = 128;

/// The fixed part of the routing header, and its fields.
const SRH: usize = 8;
const NEXT_HEADER: usize = v6::END;
const LENGTH: usize = v6::END + 1;
const KIND: usize = v6::END + 2;
const SEGMENTS_LEFT: usize = v6::END + 3;
const LAST_ENTRY: usize = v6::END + 4;
/// How many of its own SIDs in a row a router handles.
const MAX_LOCAL: usize = 3;

/// What a packet's own SIDs left to do: one of the constants, or the address of paths to send it by.
/// As an enum it would have unset bytes, which the verifier does not let the program copy.
#[derive(Clone, Copy, PartialEq)]
pub struct Then(u32);

impl Then {
    /// It had none.
    pub const UNTOUCHED: Self = Self(0);
    pub const ROUTE: Self = Self(1);
    /// It has a new destination, which may be another of this router's SIDs.
    const AGAIN: Self = Self(2);
    /// Added to the number of a verdict, where one number is either.
    const REFUSED: u32 = 1 << 31;

    /// After an End or End.X has put the next SID in the destination.
    #[inline(always)]
    fn onward(action: u32) -> Self {
        if action == END { Self::AGAIN } else { Self(action) }
    }

    #[inline(always)]
    pub fn paths(self) -> Option<PathList> {
        (self.0 > Self::ROUTE.0).then(|| PathList(Arena.word(self.0)))
    }
}

/// Whether its destination starts as this router's SIDs do.
#[inline(always)]
pub fn may_be_local(packet: View<{ v6::END }>, board: &Board) -> bool {
    packet.get::<u64>(v6::DESTINATION) & board.sid_mask.get() == board.sid_prefix.get()
}

#[inline(always)]
pub fn receive(frame: Frame<'_>, board: &Board) -> Result<Then, Verdict> {
    let mut then: Then = Then::UNTOUCHED;
    for _ in 0..MAX_LOCAL {
        if !frame.view().is_some_and(|packet| may_be_local(packet, board)) {
            return Ok(then);
        }
        let next: Then = Then(visit_sid(frame.ctx.ctx, frame.tag, frame.port.flags));
        if next == Then::UNTOUCHED {
            return Ok(then);
        } else if next.0 >= Then::REFUSED {
            return Err(Verdict::returned(next.0 - Then::REFUSED));
        } else if next != Then::AGAIN {
            return Ok(next);
        }
        then = Then::ROUTE;
    }
    Err(Verdict::BadTunnelHeader)
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn visit_sid(ctx: *mut xdp_md, tag: usize, port_flags: u32) -> u32 {
    let Some(board) = maps::board() else { return Then::UNTOUCHED.0 };
    match visit(Frame::resume(&XdpContext::new(ctx), tag, port_flags), board) {
        Ok(then) => then.0,
        Err(verdict) => Then::REFUSED + verdict as u32,
    }
}

/// Does what the destination says, if that is one of this router's SIDs.
#[inline(always)]
fn visit(frame: Frame<'_>, board: &Board) -> Result<Then, Verdict> {
    let packet: View<{ v6::END }> = frame.view().ok_or(Verdict::BadTunnelHeader)?;
    let Some(value) = maps::find(Kind::Sid.key(0, v6::address(packet, v6::DESTINATION))) else {
        let shapes: u64 = board.csids.get();
        return match shift(frame, packet, shapes as u16)? {
            Then::UNTOUCHED => shift(frame, packet, (shapes >> 16) as u16),
            then => Ok(then),
        };
    };
    let (action, has_header): (u32, bool) =
        (value & !(PSP | USD), packet.get::<u8>(v6::NEXT_HEADER) == ROUTING);
    if !has_header && answer_ping(frame).is_some() {
        return Ok(Then::ROUTE);
    } else if !frame.port.has(Port::CORE) {
        return Err(Verdict::TunnelFromEdge);
    }
    if has_header && routing_header(frame)?.get::<u8>(SEGMENTS_LEFT) != 0 {
        if action == UNWRAP {
            return Err(Verdict::BadTunnelHeader);
        }
        if advance(frame)? == 0 && value & PSP != 0 {
            remove_routing_header(frame)?;
        }
        return Ok(Then::onward(action));
    }
    if has_header {
        remove_routing_header(frame)?;
        if answer_ping(frame).is_some() {
            return Ok(Then::ROUTE);
        }
    }
    if action != UNWRAP && value & USD == 0 {
        return Err(Verdict::BadTunnelHeader);
    }
    decapsulate(frame).map(|()| if action > END { Then(action) } else { Then::ROUTE })
}

/// RFC 9800 section 4.1: if the destination starts with a compressed SID of this shape, what follows
/// moves up to the block.
#[inline(always)]
fn shift(frame: Frame<'_>, packet: View<{ v6::END }>, shape: u16) -> Result<Then, Verdict> {
    let [block, bits]: [u32; 2] = shape.to_le_bytes().map(u32::from);
    if block == 0 {
        return Ok(Then::UNTOUCHED);
    }
    let [high, low]: [u64; 2] = [0, 8].map(|at| u64::from_be(packet.get(v6::DESTINATION + at)));
    let sid: u64 = high & u64::MAX.wrapping_shl(64 - bits);
    let address: [u32; 4] = [((sid >> 32) as u32).to_be(), (sid as u32).to_be(), 0, 0];
    let Some(value) = maps::find(Kind::Sid.key(bits, address)) else { return Ok(Then::UNTOUCHED) };
    if !frame.port.has(Port::CORE) {
        return Err(Verdict::TunnelFromEdge);
    }
    let (length, rest): (u32, u64) = (bits - block, u64::MAX.wrapping_shr(block));
    let moved: u64 = high.wrapping_shl(length) | low.wrapping_shr(64 - length);
    packet.set::<u64>(v6::DESTINATION, (high & !rest | moved & rest).to_be());
    packet.set::<u64>(v6::DESTINATION + 8, low.wrapping_shl(length).to_be());
    Ok(Then::onward(value & !(PSP | USD)))
}

/// Turns an echo request into its reply, which is yet to be forwarded (RFC 9259 section 2.2).
#[inline(always)]
fn answer_ping(frame: Frame<'_>) -> Option<()> {
    let packet: View<{ v6::END + 4 }> = frame.view()?;
    let is_request: bool = packet.get::<u8>(v6::NEXT_HEADER) == ICMPV6
        && packet.get::<u8>(v6::END) == ECHO_REQUEST
        // Neither multicast nor link-local, nor unspecified.
        && (1..0xfe).contains(&packet.get::<u8>(v6::SOURCE));
    is_request.then_some(())?;
    for at in [0, 8] {
        let source: u64 = packet.get(v6::SOURCE + at);
        packet.set::<u64>(v6::SOURCE + at, packet.get(v6::DESTINATION + at));
        packet.set::<u64>(v6::DESTINATION + at, source);
    }
    packet.set::<u8>(v6::HOP_LIMIT, HOP_LIMIT + 1);
    packet.set::<u8>(v6::END, ECHO_REQUEST + 1);
    let sum: u64 = u64::from(!packet.get::<u16>(v6::END + 2)) + u64::from(0x0100_u16.to_be());
    packet.set::<u16>(v6::END + 2, !fold(sum));
    Some(())
}

#[inline(always)]
fn routing_header(frame: Frame<'_>) -> Result<View<{ v6::END + SRH }>, Verdict> {
    let packet: View<{ v6::END + SRH }> = frame.view().ok_or(Verdict::BadTunnelHeader)?;
    let claimed: usize = u16::from_be(packet.get(v6::PAYLOAD_LENGTH)).into();
    let is_whole: bool = packet.get::<u8>(v6::NEXT_HEADER) == ROUTING
        && packet.get::<u8>(KIND) == SEGMENT_ROUTING
        && SRH + 8 * usize::from(packet.get::<u8>(LENGTH)) <= claimed
        && OUTER + claimed <= frame.length();
    if is_whole { Ok(packet) } else { Err(Verdict::BadTunnelHeader) }
}

/// RFC 8986 section 4.1. The hop limit falls when the packet is forwarded. Returns how many segments
/// are left.
#[inline(always)]
fn advance(frame: Frame<'_>) -> Result<u8, Verdict> {
    let packet: View<{ v6::END + SRH }> = routing_header(frame)?;
    let (left, entries): (u8, usize) =
        (packet.get(SEGMENTS_LEFT), usize::from(packet.get::<u8>(LAST_ENTRY)) + 1);
    if left == 0
        || usize::from(left) > entries
        || entries > usize::from(packet.get::<u8>(LENGTH) / 2)
    {
        return Err(Verdict::BadTunnelHeader);
    }
    // The mask changes nothing, and shows the verifier the bound.
    let offset: usize = core::hint::black_box(usize::from(left - 1) * SID) & 0x7ff;
    let next: View<{ v6::END + SRH + SID }> =
        frame.view_at(offset).ok_or(Verdict::BadTunnelHeader)?;
    packet.set::<u8>(SEGMENTS_LEFT, left - 1);
    packet.set::<u64>(v6::DESTINATION, next.get(v6::END + SRH));
    packet.set::<u64>(v6::DESTINATION + 8, next.get(v6::END + SRH + 8));
    Ok(left - 1)
}

/// RFC 8986 section 4.16.1.
#[inline(always)]
fn remove_routing_header(frame: Frame<'_>) -> Result<(), Verdict> {
    let old: View<{ v6::END + SRH }> = routing_header(frame)?;
    let length: u16 = SRH as u16 + 8 * u16::from(old.get::<u8>(LENGTH));
    let payload: u16 = u16::from_be(old.get(v6::PAYLOAD_LENGTH)) - length;
    old.set::<u16>(v6::PAYLOAD_LENGTH, payload.to_be());
    old.set::<u8>(v6::NEXT_HEADER, old.get(NEXT_HEADER));
    let word = |at: usize| -> u64 { old.get(ETHERNET + 8 * at) };
    let header: [u64; OUTER / 8] = [word(0), word(1), word(2), word(3), word(4)];
    frame.unwrap(length.into(), ETHER_TYPE_V6)?;
    let new: View<{ v6::END }> = frame.view().ok_or(Verdict::BadTunnelHeader)?;
    for (at, word) in header.into_iter().enumerate() {
        new.set::<u64>(ETHERNET + 8 * at, word);
    }
    Ok(())
}

/// RFC 8986 section 4.8, once no routing header is left.
#[inline(always)]
fn decapsulate(frame: Frame<'_>) -> Result<(), Verdict> {
    // Or the compiler merges the packet's bounds from several paths as 32-bit numbers, which the
    // verifier no longer takes for pointers.
    core::hint::black_box(());
    let outer: View<{ v6::END }> = frame.view().ok_or(Verdict::BadTunnelHeader)?;
    match outer.get(v6::NEXT_HEADER) {
        IPV4_IN_IP if OUTER + 20 <= frame.length() => frame.unwrap(OUTER, ETHER_TYPE_V4),
        IPV6_IN_IP if 2 * OUTER <= frame.length() => frame.unwrap(OUTER, ETHER_TYPE_V6),
        _ => Err(Verdict::BadTunnelHeader),
    }
}

/// With one SID there is no routing header.
#[inline(always)]
pub fn overhead(hop: &NextHop) -> usize {
    let listed: usize = usize::from(hop.depth.wrapping_sub(1) & 7);
    if listed == 0 { OUTER } else { OUTER + SRH + listed * SID }
}

/// What the outer header takes from the packet inside.
pub struct Inner {
    protocol: u8,
    traffic_class: u8,
    length: usize,
    flow_hash: u32,
}

impl Inner {
    #[inline(always)]
    pub fn of<P: Packet>(packet: P, flow_hash: u32) -> Self {
        let (traffic_class, length): (u8, usize) = (packet.traffic_class(), packet.length());
        Self { protocol: P::PROTOCOL, traffic_class, length, flow_hash }
    }
}

/// Writes the headers into the room that was made. The first SID is in the destination alone.
#[inline(always)]
pub fn encapsulate(
    frame: impl Headers,
    hop: &NextHop,
    tunnel: &TunnelSlot,
    inner: &Inner,
) -> Result<(), Verdict> {
    let packet: View<{ v6::END + SRH }> = frame.view().ok_or(Verdict::BadTunnelHeader)?;
    let listed: u8 = hop.depth.wrapping_sub(1);
    // A flow label of zero would mean none.
    let first: u32 =
        6 << 28 | u32::from(inner.traffic_class) << 20 | (inner.flow_hash & 0xf_ffff).max(1);
    packet.set::<u32>(v6::VERSION, first.to_be());
    packet.set::<u16>(v6::PAYLOAD_LENGTH, ((inner.length + overhead(hop) - OUTER) as u16).to_be());
    packet.set::<u8>(v6::NEXT_HEADER, if listed == 0 { inner.protocol } else { ROUTING });
    packet.set::<u8>(v6::HOP_LIMIT, HOP_LIMIT);
    packet.set::<u64>(v6::SOURCE, tunnel.0[0].get());
    packet.set::<u64>(v6::SOURCE + 8, tunnel.0[1].get());
    packet.set::<u64>(v6::DESTINATION, tunnel.0[2].get());
    packet.set::<u64>(v6::DESTINATION + 8, tunnel.0[3].get());
    if listed == 0 {
        return Ok(());
    }
    // One address twice stands for a header with no segment left, which Linux needs to end a tunnel.
    let word = |at: usize| -> u64 { tunnel.0[at].get() };
    let is_repeated: bool = listed == 1 && word(2) == word(4) && word(3) == word(5);
    packet.set::<u64>(
        NEXT_HEADER,
        u64::from_ne_bytes([
            inner.protocol,
            listed.wrapping_mul(2),
            SEGMENT_ROUTING,
            listed - u8::from(is_repeated),
            listed - 1,
            0,
            0,
            0,
        ]),
    );
    for at in 0..MAX_DEPTH - 1 {
        if at >= usize::from(listed) {
            break;
        }
        let entry: View<{ v6::END + SRH + SID }> =
            frame.view_at(at * SID).ok_or(Verdict::BadTunnelHeader)?;
        entry.set::<u64>(v6::END + SRH, tunnel.0[4 + 2 * at].get());
        entry.set::<u64>(v6::END + SRH + 8, tunnel.0[5 + 2 * at].get());
    }
    Ok(())
}
