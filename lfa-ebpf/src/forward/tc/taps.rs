//! Listens for link-state updates and for the BFD packets that XDP does not see. A packet socket
//! would have the kernel copy every forwarded packet for that.

use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_NET;
use lfa_common::{
    board::Board,
    kernel_path::Steering,
    session::{Control, Sent},
    trie::Family,
};

use super::{Skb, destination_words};
use crate::{
    bfd,
    flow::UDP,
    maps::{IGP_CUE, SENT},
    parse::Packet,
};

const OSPF: u8 = 89;
const LINK_STATE_UPDATE: u8 = 4;
const UDP_HEADER: usize = 8;

#[inline(always)]
fn is_on(board: &Board) -> bool {
    Steering(board.steering.get()).has(Steering::TAPS)
}

#[inline(always)]
fn cue() {
    // A full ring has told already.
    let _: Result<(), i32> = IGP_CUE.output::<u64>(0, 0);
}

#[inline(always)]
pub fn ospf<P: Packet>(skb: Skb, board: &Board, packet: P) {
    if packet.protocol() == OSPF
        && is_on(board)
        && skb.load(BPF_HDR_START_NET, P::HEADER + 1) == Some(LINK_STATE_UPDATE)
    {
        cue();
    }
}

/// For a frame that is not IP. An LSP has OSI's LLC header, IS-IS's first byte, and one of two types.
#[inline(always)]
pub fn isis(skb: Skb, board: &Board) {
    let start = || skb.load::<u64>(BPF_HDR_START_NET, 0).map(u64::to_ne_bytes);
    if is_on(board) && matches!(start(), Some([0xfe, 0xfe, 0x03, 0x83, .., 18 | 20])) {
        cue();
    }
}

#[inline(always)]
fn control<P: Packet>(skb: Skb, board: &Board, packet: P) -> Option<Control> {
    let port = || skb.load(BPF_HDR_START_NET, P::HEADER + 2);
    (packet.protocol() == UDP && is_on(board) && port() == Some(bfd::PORT)).then_some(())?;
    skb.load(BPF_HDR_START_NET, P::HEADER + UDP_HEADER)
}

/// For a packet that has come in. Returns whether it is of a session of `lfa`'s own.
#[inline(always)]
pub fn bfd_heard<P: Packet>(skb: Skb, board: &Board, packet: P) -> Option<bool> {
    let control: Control = control(skb, board, packet).filter(|_| packet.ttl() == bfd::ONE_HOP)?;
    let [a, b, c, d, ..] = packet.source_and_group();
    let (session, _) = bfd::hear(skb.get(|skb| &skb.ifindex), [a, b, c, d], control)?;
    Some(session.port.get() != 0)
}

#[inline(always)]
pub fn bfd_sent<P: Packet>(skb: Skb, board: &Board, packet: P) -> Option<()> {
    let control: Control = control(skb, board, packet)?;
    let record: Sent = Sent {
        ifindex: skb.get(|skb| &skb.ifindex),
        is_ipv6: (P::FAMILY == Family::V6).into(),
        destination: destination_words(packet),
        packet: control,
    };
    SENT.output::<Sent>(record, 0).ok()
}
