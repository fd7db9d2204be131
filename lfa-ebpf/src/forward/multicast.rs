//! Multicast: check the incoming port, choose among the copies, and replicate.

use core::hint::black_box;

use aya_ebpf::{
    Global,
    bindings::{BPF_F_BROADCAST, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    btf_maps::{ArrayOfMaps, DevMap},
    helpers::{bpf_ktime_get_ns, bpf_redirect, bpf_xdp_load_bytes},
    macros::{btf_map, map},
    maps::{Array, HashMap, PerCpuArray, RingBuf},
};
use lfa_common::{
    board::{Board, DOORBELL_BYTES, LinkSlot, NextHop, PeerSlot, Port},
    multicast::{
        self, Arrival, Key, MAX_OUTPUTS, MAX_PORTS, MAX_RELAYED, MAX_WAYS, OutputSlot, Relayed,
        Role, Stray, TreeSlot, WINDOW, WaySlot,
    },
    trie::Family,
    verdict::Verdict,
    word::Word,
};

use crate::{
    carrier, egress, flow,
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    link::{Frame, Headers},
    maps,
    parse::{Ipv4, Ipv6, Packet},
};

/// Zero has the verifier remove all this. The controller sizes the maps when it is not.
#[unsafe(no_mangle)]
static MULTICAST: Global<u8> = Global::new(0);

#[map]
static TREE_INDEX: HashMap<Key, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static TREES: Array<TreeSlot> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static OUTPUTS: Array<OutputSlot> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static WINDOWS: Array<Word> = Array::with_max_entries(1, 0);
/// The ports of each output that has several.
#[btf_map]
static FANOUTS: ArrayOfMaps<DevMap<MAX_PORTS>, MAX_OUTPUTS> = ArrayOfMaps::new();
#[map]
static STRAYS: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);
#[map]
static RELAY: RingBuf = RingBuf::with_byte_size(DOORBELL_BYTES, 0);
#[map]
static SCRATCH: PerCpuArray<Record> = PerCpuArray::with_max_entries(1, 0);

#[repr(C)]
struct Record(Relayed, [u8; MAX_RELAYED]);

const REPORT_GAP_NS: u64 = 100_000_000;
const UDP_HEADER: usize = 8;
const RTP_HEADER: usize = 12;

#[inline(always)]
pub fn receive(frame: Frame<'_>, board: &Board) -> Result<Verdict, Verdict> {
    match frame.ether_type() {
        _ if MULTICAST.load() == 0 => Err(Verdict::NotIp),
        Some(ETHER_TYPE_V4) => forward::<Ipv4>(frame, board),
        Some(ETHER_TYPE_V6) => forward::<Ipv6>(frame, board),
        _ => Err(Verdict::NotIp),
    }
}

#[inline(always)]
fn forward<P: Packet>(frame: Frame<'_>, board: &Board) -> Result<Verdict, Verdict> {
    let packet: P = P::of(frame).ok_or(Verdict::Malformed)?;
    let key: Key = maps::unzeroed(packet.source_and_group());
    let [_, _, _, _, a, b, c, d]: Key = key;
    let found = TREE_INDEX
        .get_ptr(key)
        .or_else(|| TREE_INDEX.get_ptr(maps::unzeroed([0, 0, 0, 0, a, b, c, d])));
    // SAFETY: the pointer is to a value that outlives this run of the program.
    let tree: &TreeSlot =
        found.and_then(|slot| TREES.get(unsafe { *slot })).ok_or(Verdict::NoTree)?;
    if !frame.port.has(Port::replicating(P::FORWARD)) {
        return Err(Verdict::Guarded);
    }
    packet.check_header()?;
    if packet.length() > frame.length() {
        return Err(Verdict::Malformed);
    }
    // SAFETY: the helper has no arguments.
    let now: u64 = unsafe { bpf_ktime_get_ns() };
    let Some(way) = (0..MAX_WAYS).find(|&way| tree.way(way).ifindex() == frame.ifindex) else {
        if now >= tree.next_report.get() {
            tree.next_report.set(now + REPORT_GAP_NS);
            let is_ipv6: u32 = (P::FAMILY == Family::V6).into();
            STRAYS.output::<Stray>(Stray { key, ifindex: frame.ifindex, is_ipv6 }, 0).ok();
        }
        return Err(Verdict::WrongPort);
    };
    let id: u32 = choose(frame, board, tree, packet, black_box(way), now);
    let output: &OutputSlot = OUTPUTS.get(id).filter(|_| id != 0).ok_or(Verdict::Standby)?;
    let is_unfinished: bool =
        frame.port.has(Port::OFFLOADED_CHECKSUMS) && packet.checksum_is_unfinished(frame);
    packet.decrement_ttl();
    let hop: NextHop = NextHop { destination: packet.group_mac(), ..output.hop.load() };
    if is_unfinished
        || packet.length() > usize::from(hop.mtu)
        || packet.length() > frame.linear_length()
        || egress::check(frame, &hop, packet.length()).is_err()
    {
        let head: Relayed = Relayed { output: id, is_unfinished: is_unfinished.into() };
        return Err(relay(frame, head, packet.length()).unwrap_or(Verdict::RelayFull));
    }
    egress::reframe(frame, &hop, 0, 0, P::ETHER_TYPE)?;
    if hop.ifindex != 0 {
        // SAFETY: the helper takes any ifindex, and without flags it cannot fail.
        unsafe { bpf_redirect(hop.ifindex, 0) };
    } else {
        FANOUTS.get(id).ok_or(Verdict::Standby)?.redirect(0, BPF_F_BROADCAST.into()).ok();
    }
    Ok(Verdict::Multicast)
}

/// The output for this copy.
#[inline(always)]
fn choose<P: Packet>(
    frame: Frame<'_>,
    board: &Board,
    tree: &TreeSlot,
    packet: P,
    way: usize,
    now: u64,
) -> u32 {
    let is_live = |way: &WaySlot| -> bool {
        let (link, peer): (LinkSlot, PeerSlot) = way.liveness();
        board.is_live(link, peer)
    };
    let (signature, sequence): (u64, Option<u32>) = identify(frame, packet);
    let (own, active): (&WaySlot, usize) = (tree.way(way), tree.active.get() as usize);
    let copy: Arrival = Arrival {
        way,
        now,
        signature,
        is_live: is_live(own),
        // A copy that has just come by a link needs no other proof of its carrier.
        active_is_live: is_live(tree.way(active))
            && (way == active || link_works(tree.way(active).liveness().0.0.into()) != 0),
    };
    carrier::announce_traffic(board, own.liveness().0);
    let mut is_accepted: bool = tree.accepts(copy);
    let window: u32 = tree.window.get() as u32;
    if let Some(sequence) = sequence
        && window != 0
        && (way == active || own.role.get() != Role::Passive as u64)
        && let Some(entry) = WINDOWS.get((window - 1).wrapping_mul(WINDOW) | (sequence % WINDOW))
    {
        is_accepted = multicast::is_first_copy(entry, copy);
    }
    own.outputs[usize::from(is_accepted)].get() as u32
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn link_works(link: u32) -> u32 {
    maps::board().is_some_and(|board| carrier::take(board, LinkSlot(link as u16))).into()
}

/// What tells a packet from others, and for RTP (RFC 3550) its place in the window.
#[inline(always)]
fn identify<P: Packet>(frame: Frame<'_>, packet: P) -> (u64, Option<u32>) {
    let Some(udp) = frame.view_at::<{ ETHERNET + UDP_HEADER }>(P::HEADER) else { return (0, None) };
    let header: u64 = udp.get(ETHERNET);
    let rtp: Option<View<{ ETHERNET + RTP_HEADER }>> = frame.view_at(P::HEADER + UDP_HEADER);
    let Some(rtp) = rtp.filter(|_| packet.length() >= P::HEADER + UDP_HEADER + RTP_HEADER) else {
        return (flow::mix(header, packet.identification().into()), None);
    };
    // The ports and the sender. The checksum is left out, since one copy's may be unfinished.
    let stream: u64 =
        flow::mix(udp.get::<u32>(ETHERNET).into(), u64::from(rtp.get::<u32>(ETHERNET + 8)) << 32);
    let is_rtp: bool = packet.is_whole_udp() && rtp.get::<u8>(ETHERNET) >> 6 == 2;
    let sequence: u32 = u32::from(u16::from_be(rtp.get(ETHERNET + 2))).wrapping_add(stream as u32);
    let signature: u64 =
        flow::mix(flow::mix(stream, rtp.get(ETHERNET)), packet.identification().into());
    (signature, is_rtp.then_some(sequence))
}

/// Hands the packet to the controller. None if there is no room.
#[inline(always)]
fn relay(frame: Frame<'_>, head: Relayed, length: usize) -> Option<Verdict> {
    // SAFETY: the value is this CPU's own, and XDP programs do not preempt each other.
    let record: &mut Record = unsafe { &mut *SCRATCH.get_ptr_mut(0)? };
    let last: usize = Some(black_box(length.wrapping_sub(1))).filter(|&last| last < MAX_RELAYED)?;
    record.0 = head;
    // SAFETY: the record has room for that many bytes after its head, and any bytes are valid.
    let bytes: &[u8] = unsafe {
        let start: u32 = (ETHERNET + frame.tag) as u32;
        (bpf_xdp_load_bytes(frame.ctx.ctx, start, record.1.as_mut_ptr().cast(), last as u32 + 1)
            == 0)
            .then_some(())?;
        core::slice::from_raw_parts((&raw const *record).cast(), size_of::<Relayed>() + last + 1)
    };
    RELAY.output::<[u8]>(bytes, 0).ok().map(|()| Verdict::Relayed)
}
