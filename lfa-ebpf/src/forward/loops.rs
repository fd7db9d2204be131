//! Finds the alternate that hands a packet straight back, as in RFC 5286 figure 2.

use aya_ebpf::programs::XdpContext;
use lfa_common::{
    board::{Mac, NextHop},
    paths::{HandedBack, Leg},
};

use crate::{
    frame::{ETHER_TYPE, ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    ip::{v4, v6},
    link::{TAG, VLAN_ID},
    maps,
    mpls::LABEL,
};

/// Whether the frame, with a tag of this length and from this port or bond, comes from a next hop
/// that would route it by the same header again. A tunnel that steers may rightly lead back through
/// the sender.
#[inline(always)]
pub fn comes_from(ctx: &XdpContext, tag: usize, parent: u32, hop: &NextHop) -> bool {
    let Some(ethernet) = View::<{ ETHERNET + TAG }>::of(ctx) else { return false };
    let vlan: u16 = if tag == 0 { 0 } else { u16::from_be(ethernet.get(ETHERNET)) & VLAN_ID };
    Mac(u64::from_le(ethernet.get(4)) >> 16) == hop.destination
        && parent == hop.ifindex
        && vlan == hop.vlan
        && !hop.has(NextHop::STEERS)
}

/// Asks the controller to withdraw the repair that the frame would take.
#[inline(always)]
pub fn report(ctx: &XdpContext, tag: usize, leg: Leg) -> Option<()> {
    let start: View<{ ETHERNET + LABEL }> = View::at(ctx, tag)?;
    let ether_type: u16 = start.get(ETHER_TYPE);
    let destination: [u32; 4] = maps::unzeroed(match ether_type {
        ETHER_TYPE_V4 => [View::<{ v4::END }>::at(ctx, tag)?.get(v4::DESTINATION), 0, 0, 0],
        ETHER_TYPE_V6 => v6::address(View::at(ctx, tag)?, v6::DESTINATION),
        _ => [start.get(ETHERNET), 0, 0, 0],
    });
    withdraw(leg, ether_type, destination)
}

/// The same for a packet of this type and destination.
#[inline(always)]
pub fn withdraw(leg: Leg, ether_type: u16, destination: [u32; 4]) -> Option<()> {
    let record: HandedBack =
        HandedBack { leg: leg.pack(), ether_type: u16::from_be(ether_type).into(), destination };
    // If the ring is full, a later packet tells.
    maps::HANDED_BACK.output::<HandedBack>(record, 0).ok()
}
