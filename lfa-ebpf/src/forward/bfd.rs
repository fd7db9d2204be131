//! Notes the BFD packets of known neighbours (RFC 5881), so that no thread must see each in time.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use lfa_common::{
    board::Board,
    index::Kind,
    session::{Control, Heard, MAX_SESSIONS, SessionSlot},
    verdict::Verdict,
};

use crate::{
    flow::UDP,
    frame::{ETHER_TYPE_V4, ETHERNET, View},
    ip::{v4, v6},
    link::Frame,
    maps,
};

const PORT: u16 = 3784_u16.to_be();
const UDP_HEADER: usize = ETHERNET + 8;
/// Nothing from beyond the link arrives with this.
const ONE_HOP: u8 = 255;

/// For a packet to this machine. Returns its verdict.
#[inline(always)]
pub fn note(frame: Frame<'_>, board: &Board) -> Verdict {
    if consumes(frame, board) == Some(true) { Verdict::Bfd } else { Verdict::Local }
}

#[inline(always)]
fn consumes(frame: Frame<'_>, board: &Board) -> Option<bool> {
    let (source, udp): ([u32; 4], View<{ UDP_HEADER + size_of::<Control>() }>) =
        if frame.ether_type()? == ETHER_TYPE_V4 {
            let ip: View<{ v4::END }> = frame.view()?;
            (ip.get::<u8>(v4::VERSION) == 0x45
                && ip.get::<u8>(v4::PROTOCOL) == UDP
                && ip.get::<u8>(v4::TTL) == ONE_HOP)
                .then_some(())?;
            ([ip.get(v4::SOURCE), 0, 0, 0], frame.view_at(v4::END - ETHERNET)?)
        } else {
            let ip: View<{ v6::END }> = frame.view()?;
            (ip.get::<u8>(v6::NEXT_HEADER) == UDP && ip.get::<u8>(v6::HOP_LIMIT) == ONE_HOP)
                .then_some(())?;
            (v6::address(ip, v6::SOURCE), frame.view_at(v6::END - ETHERNET)?)
        };
    (udp.get::<u16>(ETHERNET + 2) == PORT).then_some(())?;
    let packet: Control = [udp.get(UDP_HEADER), udp.get(UDP_HEADER + 8), udp.get(UDP_HEADER + 16)];
    let slot: u32 = maps::find(Kind::Session.key(frame.ifindex, source))?;
    let session: &SessionSlot = &board.sessions[slot as usize % MAX_SESSIONS];
    let [a, b, c] = &session.steady;
    if packet[0] != 0 && (packet[0] ^ a.get()) | (packet[1] ^ b.get()) | (packet[2] ^ c.get()) == 0
    {
        // SAFETY: the helper has no arguments.
        session.heard.set(unsafe { bpf_ktime_get_ns() });
    } else {
        // A full ring loses a packet, which BFD allows for.
        maps::HEARD.output::<Heard>(Heard { slot: slot.into(), packet }, 0).ok();
    }
    Some(session.consume.get() != 0)
}
