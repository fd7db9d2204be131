//! Puts what the kernel sends by a tunnelled backup into its tunnel. The router's own packets also
//! read their link's carrier here, and leave their destination for the controller.

use aya_ebpf::{
    bindings::{
        BPF_F_ADJ_ROOM_ENCAP_L3_IPV6, BPF_F_ADJ_ROOM_FIXED_GSO,
        bpf_adj_room_mode::BPF_ADJ_ROOM_MAC, bpf_hdr_start_off::BPF_HDR_START_NET,
    },
    helpers::{bpf_skb_adjust_room, bpf_skb_change_head, bpf_skb_store_bytes},
    macros::classifier,
    programs::TcContext,
};
use lfa_common::{
    board::{Board, NextHop},
    kernel_path::{OwnDestination, Steering},
    paths::{Leg, MAX_LEGS, NextHopId, PathList},
    trie::Family,
    tunnel::TunnelSlot,
};

use super::{
    BPF_HDR_START_MAC, DROP, IpScratch, NEXT, Scratch, Skb, destination_words, leased_board, taps,
    works,
};
use crate::{
    flow::{ESP, TCP},
    frame::{ETHER_TYPE, ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    link::Headers,
    maps::{Arena, OWN_DESTINATIONS},
    mpls::{self, ETHER_TYPE_MPLS},
    parse::{Ipv4, Ipv6, Packet},
    select,
    srv6::{self, Inner},
    tunnel,
};

/// Room for a link header and the longest SRv6 header.
const WORDS: usize = 22;

#[classifier]
#[inline(always)]
pub fn lfa_egress(ctx: TcContext) -> i32 {
    let skb: Skb = Skb::of(&ctx);
    let Some(board) = leased_board() else { return NEXT };
    if !is_own(skb) && !Steering(board.steering.get()).has(Steering::FORWARDED) {
        return NEXT;
    }
    let verdict: Option<i32> = match skb.ether_type() {
        ETHER_TYPE_V4 => send::<Ipv4>(skb, board),
        ETHER_TYPE_V6 => send::<Ipv6>(skb, board),
        _ => {
            taps::isis(skb, board);
            None
        }
    };
    verdict.unwrap_or(NEXT)
}

#[inline(always)]
fn is_own(skb: Skb) -> bool {
    skb.get(|skb| &skb.ingress_ifindex) == 0
}

#[inline(always)]
fn send<P: Packet>(skb: Skb, board: &Board) -> Option<i32> {
    let scratch: IpScratch = IpScratch::new();
    let packet: P = skb.packet(&scratch)?;
    if is_own(skb) {
        taps::ospf(skb, board, packet);
        taps::bfd_sent(skb, board, packet);
    }
    let paths: PathList = select::path_list(P::FAMILY, packet.destination()).ok()?;
    if is_own(skb) || packet.protocol() == ESP {
        let [a, b, c, d]: [u32; 4] = destination_words(packet);
        let key: OwnDestination = [a, b, c, d, P::FAMILY as u32];
        if OWN_DESTINATIONS.get_ptr(key).is_none() {
            OWN_DESTINATIONS.insert(key, 0, 0).ok();
        }
    }
    let id: NextHopId = tunnelled_backup(skb, board, paths)?;
    let hop: NextHop = board.next_hop(id).load();
    // The routes of a repair leave room, so a larger packet has come by some other route.
    let fits: bool = segment_length(skb, packet)? + tunnel::overhead(&hop) <= usize::from(hop.mtu);
    let is_bare: bool = skb.load(BPF_HDR_START_MAC, ETHER_TYPE) == Some(P::ETHER_TYPE);
    // The kernel refuses SRv6's header for an unfinished packet of the router's own tunnels. That one leaves
    // bare, as it does without `lfa` once the daemon has converged. If it comes back, it is in transit.
    let on_refusal: i32 = if is_own(skb) { NEXT } else { DROP };
    (fits && is_bare)
        .then(|| wrap(skb, packet, &hop, board.tunnel(id)).map_or(on_refusal, |()| NEXT))
}

/// The one that the frame is addressed to, if its primary has failed.
#[inline(always)]
fn tunnelled_backup(skb: Skb, board: &Board, paths: PathList) -> Option<NextHopId> {
    for index in (0..MAX_LEGS as u32).take_while(|&index| index < paths.count()) {
        let leg: Leg = paths.leg(&Arena, index);
        if !works(leg.primary) {
            let hop: NextHop = board.next_hop(leg.backup).load();
            if hop.has(NextHop::STEERS) && skb.is_on(&hop) && skb.mac(0)? == hop.destination {
                return Some(leg.backup);
            }
        }
    }
    None
}

/// The longest packet on the wire, since the kernel may cut this one into segments later.
#[inline(always)]
fn segment_length<P: Packet>(skb: Skb, packet: P) -> Option<usize> {
    const DATA_OFFSET: usize = 12;
    const UDP_HEADER: usize = 8;
    let transport = || -> Option<usize> {
        if packet.protocol() != TCP {
            return Some(UDP_HEADER);
        }
        Some(usize::from(skb.load::<u8>(BPF_HDR_START_NET, P::HEADER + DATA_OFFSET)? >> 4) * 4)
    };
    match skb.get(|skb| &skb.gso_size) as usize {
        0 => Some(packet.length()),
        payload => Some(P::HEADER + transport()? + payload),
    }
}

#[inline(always)]
fn wrap<P: Packet>(skb: Skb, packet: P, hop: &NextHop, tunnel: &TunnelSlot) -> Option<()> {
    let (headers, added): (Scratch<WORDS>, usize) = (Scratch::new(), tunnel::overhead(hop));
    for word in 0..WORDS {
        // SAFETY: the word is inside the scratch. Single stores keep `memset` away.
        unsafe { headers.0.get().cast::<u64>().add(word).write_volatile(0) };
    }
    skb.copy(BPF_HDR_START_MAC, 0, headers.start(), ETHER_TYPE)?;
    let ethernet: View<ETHERNET> = (&headers).view()?;
    let status = if hop.has(NextHop::SRV6) {
        ethernet.set::<u16>(ETHER_TYPE, ETHER_TYPE_V6);
        srv6::encapsulate(&headers, hop, tunnel, &Inner::of(packet, skb.flow_hash())).ok()?;
        let flags: u32 = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
        // SAFETY: the context is the one that the kernel passed in.
        unsafe { bpf_skb_adjust_room(skb.0, added as i32, BPF_ADJ_ROOM_MAC, flags.into()) }
    } else {
        ethernet.set::<u16>(ETHER_TYPE, ETHER_TYPE_MPLS);
        let fields: u32 = mpls::fields(packet.traffic_class(), packet.ttl());
        mpls::push(&headers, hop, tunnel, fields, P::FAMILY == Family::V6).ok()?;
        // SAFETY: as above. To the kernel the labels are part of the link header, which it copies
        // to each segment.
        unsafe { bpf_skb_change_head(skb.0, added as u32, 0) }
    };
    let length: u32 = (ETHERNET + added) as u32;
    // SAFETY: the scratch has that many bytes.
    let store = || unsafe { bpf_skb_store_bytes(skb.0, 0, headers.start() as _, length, 0) };
    (status == 0 && store() == 0).then_some(())
}
