//! SRv6: H.Encaps.Red, End, End.X and End.DT46 (RFC 8986), on the header of RFC 8754.

use lfa_common::{
    board::{Board, NextHop, Port},
    index::{END_OR_UNWRAP, Kind, UNWRAP},
    paths::PathList,
    trie::Words,
    tunnel::{MAX_DEPTH, TunnelSlot},
    verdict::Verdict,
};

use crate::{
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    ip::v6,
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
        let Some(packet) = frame.view::<{ v6::END }>() else { return Ok(then) };
        if !may_be_local(packet, board) {
            return Ok(then);
        }
        let Some(action) = maps::find(Kind::Sid.key(0, v6::address(packet, v6::DESTINATION)))
        else {
            return Ok(then);
        };
        if !frame.port.has(Port::CORE) {
            return Err(Verdict::TunnelFromEdge);
        }
        if action == UNWRAP
            || (action == END_OR_UNWRAP
                && !routing_header(frame).is_ok_and(|packet| packet.get::<u8>(SEGMENTS_LEFT) != 0))
        {
            return decapsulate(frame, packet).map(|()| Then::ROUTE);
        }
        advance(frame)?;
        if action > END_OR_UNWRAP {
            return Ok(Then(action));
        }
        then = Then::ROUTE;
    }
    Err(Verdict::BadTunnelHeader)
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

/// RFC 8986 section 4.1. The hop limit falls when the packet is forwarded.
#[inline(always)]
fn advance(frame: Frame<'_>) -> Result<(), Verdict> {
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
    let offset: usize = core::hint::black_box(usize::from(left - 1)) & 0x7f;
    let next: View<{ v6::END + SRH + SID }> =
        frame.view_at(offset * SID).ok_or(Verdict::BadTunnelHeader)?;
    packet.set::<u8>(SEGMENTS_LEFT, left - 1);
    packet.set::<u64>(v6::DESTINATION, next.get(v6::END + SRH));
    packet.set::<u64>(v6::DESTINATION + 8, next.get(v6::END + SRH + 8));
    Ok(())
}

/// RFC 8986 section 4.8.
#[inline(always)]
fn decapsulate(frame: Frame<'_>, outer: View<{ v6::END }>) -> Result<(), Verdict> {
    let (mut inner, mut length): (u8, usize) = (outer.get(v6::NEXT_HEADER), OUTER);
    if inner == ROUTING {
        let packet: View<{ v6::END + SRH }> = routing_header(frame)?;
        if packet.get::<u8>(SEGMENTS_LEFT) != 0 {
            return Err(Verdict::BadTunnelHeader);
        }
        (inner, length) =
            (packet.get(NEXT_HEADER), OUTER + SRH + 8 * usize::from(packet.get::<u8>(LENGTH)));
    }
    match inner {
        IPV4_IN_IP if length + 20 <= frame.length() => frame.unwrap(length, ETHER_TYPE_V4),
        IPV6_IN_IP if length + OUTER <= frame.length() => frame.unwrap(length, ETHER_TYPE_V6),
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
    packet.set::<u64>(
        NEXT_HEADER,
        u64::from_ne_bytes([
            inner.protocol,
            listed.wrapping_mul(2),
            SEGMENT_ROUTING,
            listed,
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
