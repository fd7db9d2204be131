//! Notes the BFD packets of known neighbours (RFC 5881), so that no thread must see each in time.
//!
//! While the controller sends nothing, as during a restart, a neighbour's packet is turned into
//! the session's own and sent back. Forwarding goes on, so the neighbour must see no failure.

use aya_ebpf::{bindings::xdp_md, helpers::bpf_ktime_get_ns, programs::XdpContext};
use lfa_common::{
    board::Port,
    index::Kind,
    session::{Control, FINAL, Heard, MAX_SESSIONS, POLL, SessionSlot},
    verdict::Verdict,
};

use crate::{
    flow::UDP,
    frame::{ETHER_TYPE, ETHER_TYPE_V4, ETHERNET, View},
    ip::{fold, v4, v6},
    link::{Frame, Headers},
    maps,
};

pub const PORT: u16 = 3784_u16.to_be();
/// Offsets in a [`Datagram`].
const SOURCE_PORT: usize = ETHERNET;
const DESTINATION_PORT: usize = ETHERNET + 2;
const LENGTH: usize = ETHERNET + 4;
const CHECKSUM: usize = ETHERNET + 6;
const PAYLOAD: usize = ETHERNET + 8;
const YOUR_DISCRIMINATOR: usize = PAYLOAD + 8;
const UDP_LENGTH: u16 = 8 + size_of::<Control>() as u16;
/// Nothing from beyond the link arrives with this.
pub const ONE_HOP: u8 = 255;
/// The start of an answer's IP header: network control, and in IPv4 the length and no fragments.
const V4_START: [u8; 8] = [0x45, 0xc0, 0, 20 + UDP_LENGTH as u8, 0, 0, 0x40, 0];
const V6_START: [u8; 8] = [0x6c, 0, 0, 0, 0, UDP_LENGTH as u8, UDP, ONE_HOP];

/// A UDP header and a control packet, as if they came straight after the link header.
type Datagram = View<{ PAYLOAD + size_of::<Control>() }>;

/// For a packet to this machine. Returns its verdict.
#[inline(always)]
pub fn note(frame: Frame<'_>) -> Verdict {
    let [kind, place]: [u64; 2] = frame.pack();
    Verdict::returned(note_bfd(frame.ctx.ctx, kind, place))
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn note_bfd(ctx: *mut xdp_md, kind: u64, place: u64) -> u32 {
    receive(Frame::unpack(&XdpContext::new(ctx), [kind, place])).unwrap_or(Verdict::Local) as u32
}

/// None for a packet that the kernel is to have.
#[inline(always)]
fn receive(frame: Frame<'_>) -> Option<Verdict> {
    let (source, udp): ([u32; 4], Datagram) = if frame.ether_type()? == ETHER_TYPE_V4 {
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
    (udp.get::<u16>(DESTINATION_PORT) == PORT).then_some(())?;
    let packet: Control = [udp.get(PAYLOAD), udp.get(PAYLOAD + 8), udp.get(PAYLOAD + 16)];
    let yours: u32 = udp.get(YOUR_DISCRIMINATOR);
    let (session, now): (&SessionSlot, u64) = hear(frame.ifindex, source, packet)?;
    (session.port.get() != 0).then_some(())?;
    let cue: u64 = session.cue.get();
    if cue == 0
        || packet[0] & cue != cue
        || yours != my_discriminator(session)
        || now < session.quiet_until.get()
    {
        return (!frame.port.has(Port::captured(Port::FORWARD))).then_some(Verdict::Bfd);
    }
    // The gap also ends an exchange between two routers that both answer in this way.
    session.quiet_until.set(now + session.gap.get());
    Some(answer(frame.ctx.ctx, frame.tag, session))
}

/// Notes a packet from an address on an interface. Returns its session, and the time.
#[inline(always)]
pub fn hear(
    ifindex: u32,
    source: [u32; 4],
    packet: Control,
) -> Option<(&'static SessionSlot, u64)> {
    let slot: u32 = maps::find(Kind::Session.key(ifindex, source))?;
    let session: &SessionSlot = &maps::sessions()?[slot as usize % MAX_SESSIONS];
    // SAFETY: the helper has no arguments.
    let now: u64 = unsafe { bpf_ktime_get_ns() };
    let [a, b, c]: Control = session.steady.get();
    if packet[0] != 0 && (packet[0] ^ a) | (packet[1] ^ b) | (packet[2] ^ c) == 0 {
        session.heard.set(now);
    } else {
        session.latest.set(packet);
        // A full ring loses a packet, which BFD allows for.
        maps::HEARD.output::<Heard>(Heard { slot: slot.into(), packet }, 0).ok();
    }
    Some((session, now))
}

#[inline(always)]
fn my_discriminator(session: &SessionSlot) -> u32 {
    (u64::from_be(session.local.get()[0]) as u32).to_be()
}

#[cold]
#[inline(never)]
fn answer(ctx: *mut xdp_md, tag: usize, session: &SessionSlot) -> Verdict {
    turn_round(&XdpContext::new(ctx), tag, session).map_or(Verdict::Bfd, |()| Verdict::BfdAnswered)
}

/// Makes the frame the session's own packet to its sender. A VLAN tag stays as it is.
#[inline(always)]
fn turn_round(ctx: &XdpContext, tag: usize, session: &SessionSlot) -> Option<()> {
    let ethernet: View<ETHERNET> = View::of(ctx)?;
    swap::<u32, _>(ethernet, 0, 6);
    swap::<u16, _>(ethernet, 4, 10);
    if View::<ETHERNET>::at(ctx, tag)?.get::<u16>(ETHER_TYPE) == ETHER_TYPE_V4 {
        let ip: View<{ v4::END }> = View::at(ctx, tag)?;
        let addresses: u64 = swap_address(ip, v4::SOURCE, v4::DESTINATION);
        let start: u64 = u64::from_ne_bytes(V4_START);
        ip.set::<u64>(v4::VERSION, start);
        let sum: u64 = halves(start) + u64::from(ip.get::<u16>(v4::TTL)) + addresses;
        ip.set::<u16>(v4::CHECKSUM, !fold(sum));
        fill(View::at(ctx, tag + v4::END - ETHERNET)?, session, addresses);
    } else {
        let ip: View<{ v6::END }> = View::at(ctx, tag)?;
        let addresses: u64 = swap_address(ip, v6::SOURCE, v6::DESTINATION)
            + swap_address(ip, v6::SOURCE + 4, v6::DESTINATION + 4)
            + swap_address(ip, v6::SOURCE + 8, v6::DESTINATION + 8)
            + swap_address(ip, v6::SOURCE + 12, v6::DESTINATION + 12);
        ip.set::<u64>(v6::VERSION, u64::from_ne_bytes(V6_START));
        fill(View::at(ctx, tag + v6::END - ETHERNET)?, session, addresses);
    }
    Some(())
}

/// Writes the UDP header and the control packet. `addresses` is the sum of both IP addresses.
#[inline(always)]
fn fill(udp: Datagram, session: &SessionSlot, addresses: u64) {
    let [first, second, third]: Control = session.local.get();
    let first: u64 = if session.cue.get() & POLL == 0 { first } else { first | FINAL };
    let port: u16 = (session.port.get() as u16).to_be();
    udp.set::<u16>(SOURCE_PORT, port);
    udp.set::<u16>(LENGTH, UDP_LENGTH.to_be());
    udp.set::<u64>(PAYLOAD, first);
    udp.set::<u64>(PAYLOAD + 8, second);
    udp.set::<u64>(PAYLOAD + 16, third);
    // The length is in the pseudo-header too.
    let headers: u64 = u64::from((u16::from(UDP) + 2 * UDP_LENGTH).to_be())
        + u64::from(port)
        + u64::from(PORT)
        + addresses;
    let sum: u16 = !fold(headers + halves(first) + halves(second) + halves(third));
    udp.set::<u16>(CHECKSUM, if sum == 0 { 0xffff } else { sum });
}

#[inline(always)]
fn halves(word: u64) -> u64 {
    (word >> 32) + u64::from(word as u32)
}

#[inline(always)]
fn swap<T: Copy, const N: usize>(view: View<N>, left: usize, right: usize) -> [T; 2] {
    let [a, b]: [T; 2] = [view.get(left), view.get(right)];
    view.set(left, b);
    view.set(right, a);
    [a, b]
}

/// Swaps 32 bits of the source and the destination, and returns their sum.
#[inline(always)]
fn swap_address<const N: usize>(ip: View<N>, source: usize, destination: usize) -> u64 {
    let [a, b]: [u32; 2] = swap(ip, source, destination);
    u64::from(a) + u64::from(b)
}
