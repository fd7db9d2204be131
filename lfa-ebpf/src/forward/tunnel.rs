//! Puts an IP packet into its next hop's tunnel.

use aya_ebpf::{bindings::xdp_md, programs::XdpContext};
use lfa_common::{
    board::{Board, NextHop},
    paths::NextHopId,
    trie::Family,
    tunnel::TunnelSlot,
    verdict::Verdict,
};

use crate::{
    egress,
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6},
    link::Frame,
    maps,
    mpls::{self, ETHER_TYPE_MPLS},
    parse::{Ipv4, Ipv6, Packet},
    select::Chosen,
    srv6::{self, Inner},
};

const SENT: u32 = Verdict::Primary as u32;

#[inline(always)]
pub fn enter(frame: Frame<'_>, chosen: &Chosen) -> Result<Verdict, Verdict> {
    match enter_tunnel(frame.ctx.ctx, frame.tag, chosen.id.0.into()) {
        SENT => Ok(chosen.verdict),
        other => Err(Verdict::returned(other)),
    }
}

/// The bytes that a next hop's tunnel adds.
#[inline(always)]
pub fn overhead(hop: &NextHop) -> usize {
    if hop.has(NextHop::SRV6) { srv6::overhead(hop) } else { mpls::overhead(hop) }
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn enter_tunnel(ctx: *mut xdp_md, tag: usize, id: u32) -> u32 {
    let Some(board) = maps::board() else { return Verdict::LeaseExpired as u32 };
    let ctx: XdpContext = XdpContext::new(ctx);
    let (frame, id): (Frame<'_>, NextHopId) = (Frame::resume(&ctx, tag, 0), NextHopId(id as u16));
    let outcome: Result<(), Verdict> = match frame.ether_type() {
        Some(ETHER_TYPE_V4) => encapsulate::<Ipv4>(frame, board, id),
        _ => encapsulate::<Ipv6>(frame, board, id),
    };
    outcome.map_or_else(|verdict| verdict as u32, |()| SENT)
}

#[inline(always)]
fn encapsulate<P: Packet>(frame: Frame<'_>, board: &Board, id: NextHopId) -> Result<(), Verdict> {
    let packet: P = P::of(frame).ok_or(Verdict::Malformed)?;
    let (hop, tunnel): (&NextHop, &TunnelSlot) = (&board.next_hop(id).load(), board.tunnel(id));
    let is_srv6: bool = hop.has(NextHop::SRV6);
    let added: usize = overhead(hop);
    if packet.length() + added > usize::from(hop.mtu) {
        if packet.may_fragment() {
            return Err(Verdict::TooBig);
        }
        egress::refuse(frame, 0, usize::from(hop.mtu).saturating_sub(added));
        return Err(Verdict::TunnelTooBig);
    }
    packet.decrement_ttl();
    if is_srv6 {
        let inner: Inner = Inner::of(packet, packet.flow_hash(frame, board.hash_seed.get()));
        srv6::encapsulate(
            egress::reframe(frame, hop, 0, added, ETHER_TYPE_V6)?,
            hop,
            tunnel,
            &inner,
        )?;
    } else {
        let fields: u32 = mpls::fields(packet.traffic_class(), packet.ttl());
        mpls::push(
            egress::reframe(frame, hop, 0, added, ETHER_TYPE_MPLS)?,
            hop,
            tunnel,
            fields,
            P::FAMILY == Family::V6,
        )?;
    }
    Ok(())
}
