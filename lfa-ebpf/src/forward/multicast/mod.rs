//! Multicast: check the incoming port, choose among the copies, and replicate.

mod bidirectional;
mod controller;

use core::hint::black_box;

use aya_ebpf::{
    Global,
    bindings::{BPF_F_BROADCAST, BPF_F_EXCLUDE_INGRESS, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    btf_maps::{ArrayOfMaps, DevMap},
    helpers::{bpf_ktime_get_ns, bpf_redirect},
    macros::{btf_map, map},
    maps::{Array, HashMap, LpmTrie, lpm_trie},
};
use lfa_common::{
    board::{Board, LinkSlot, NextHop, PeerSlot, Port, Silence},
    device::Reader,
    multicast::{
        self, Arrival, Handed, Key, MAX_OUTPUTS, MAX_PORTS, MAX_RANGES, MAX_WAYS, OutputSlot, Role,
        TreeSlot, WINDOW, WaySlot,
    },
    verdict::Verdict,
    word::Word,
};

use crate::{
    carrier,
    device::{self, START, access},
    egress, flow,
    frame::{ETHER_TYPE_V4, ETHER_TYPE_V6, ETHERNET, View},
    link::{Frame, Headers},
    maps,
    parse::{Ipv4, Ipv6, Packet},
    trust,
};

/// Zero has the verifier remove all this. The controller sizes the maps when it is not.
#[unsafe(no_mangle)]
static MULTICAST: Global<u8> = Global::new(0);

#[map]
static TREE_INDEX: HashMap<Key, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static RANGES: LpmTrie<[u32; 4], u32> =
    LpmTrie::with_max_entries(MAX_RANGES as u32, BPF_F_NO_PREALLOC);
#[map]
static TREES: Array<TreeSlot> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static OUTPUTS: Array<OutputSlot> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static WINDOWS: Array<Word> = Array::with_max_entries(1, 0);
/// The ports of each output that has several.
#[btf_map]
static FANOUTS: ArrayOfMaps<DevMap<MAX_PORTS>, MAX_OUTPUTS> = ArrayOfMaps::new();

const IGMP: u8 = 2;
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

/// The slot of a packet's tree: that of its source, of its group, or of its group's range.
#[inline(always)]
fn find<P: Packet>(key: &Key) -> Option<u32> {
    let [.., a, b, c, d]: Key = *key;
    match TREE_INDEX
        .get_ptr(key)
        .or_else(|| TREE_INDEX.get_ptr(maps::unzeroed([0, 0, 0, 0, a, b, c, d])))
    {
        // SAFETY: the pointer is to a value that outlives this run of the program.
        Some(slot) => Some(unsafe { *slot }),
        None if multicast::is_any_source(P::FAMILY, u32::from_be(a)) => {
            RANGES.get(lpm_trie::Key::new(128, maps::unzeroed([a, b, c, d]))).copied()
        }
        None => None,
    }
}

#[inline(always)]
fn forward<P: Packet>(frame: Frame<'_>, board: &Board) -> Result<Verdict, Verdict> {
    let packet: P = P::of(frame).ok_or(Verdict::Malformed)?;
    let key: Key = maps::unzeroed(packet.source_and_group());
    let slot: u32 = find::<P>(&key).ok_or(Verdict::NoTree)?;
    let tree: &TreeSlot = TREES.get(slot).ok_or(Verdict::NoTree)?;
    if !frame.port.has(Port::replicating(P::FORWARD)) {
        return Err(Verdict::Guarded);
    } else if !trust::knows_forward_path(P::FAMILY) {
        return Err(Verdict::Stale);
    }
    // The kernel would not forward a packet with options, so the relay checks and sends it.
    let has_options: bool = match packet.check_header() {
        Ok(()) => false,
        Err(Verdict::Options) if packet.ttl() > 1 && packet.protocol() != IGMP => true,
        Err(verdict) => return Err(verdict),
    };
    if packet.length() > frame.length() {
        return Err(Verdict::Malformed);
    }
    // SAFETY: the helper has no arguments.
    let now: u64 = unsafe { bpf_ktime_get_ns() };
    let is_unfinished: bool = frame.port.has(Port::UNFINISHED);
    let flags: u64 = black_box(u64::from(is_unfinished) * Handed::UNFINISHED);
    let is_bidirectional: bool = tree.has(TreeSlot::BIDIRECTIONAL);
    let id: u32 = if is_bidirectional && bidirectional::sets_out(frame, tree, &key, now) {
        tree.upstream[1].get() as u32
    } else {
        let Some(way) = (0..MAX_WAYS).find(|&way| tree.way(way).ifindex() == frame.ifindex) else {
            if !is_bidirectional && controller::is_sampled(&key, now) {
                hand_over(frame, packet, 0, flags);
            }
            return Err(Verdict::WrongPort);
        };
        let way: usize = black_box(way);
        if is_bidirectional && bidirectional::is_echo(tree, way, &key, now) {
            return Err(Verdict::Standby);
        }
        let own: &WaySlot = tree.way(way);
        let (signature, sequence): (u64, Option<u32>) = identify(frame, packet);
        if accepts_copy(slot, way, now, signature, sequence.map_or(u64::MAX, u64::from)) != 0 {
            if tree.has(TreeSlot::WATCHED) && controller::is_watched(tree, &key, now) {
                hand_over(frame, packet, 0, flags | Handed::ACCEPTED);
            }
            let forwarder: &Word = board.silence(PeerSlot(tree.forwarder.get() as u16));
            let stands_in: bool = forwarder.get() == Silence::Failed as u64;
            if stands_in { own.outputs[2].get() as u32 } else { own.outputs[1].get() as u32 }
        } else {
            own.outputs[0].get() as u32
        }
    };
    // The kernel gets the frame itself for a program on the router, and the relay sends the copies.
    let local_members: u32 = tree.local_members.get() as u32;
    let is_for_kernel: bool =
        local_members != 0 && bidirectional::has_port(local_members, frame.ifindex) != 0;
    let unwanted: Verdict =
        if is_for_kernel || tree.has(TreeSlot::IDLE) { Verdict::NoTree } else { Verdict::Standby };
    let output: &OutputSlot = OUTPUTS.get(id).filter(|_| id != 0).ok_or(unwanted)?;
    // One output serves all the ports where a bidirectional tree's packets set out.
    if output.ports[0].get() as u32 == frame.ifindex && output.ports[1].get() == 0 {
        return Err(Verdict::NoTree);
    }
    if is_for_kernel {
        hand_over(frame, packet, id, flags | Handed::RELAYED);
        return Err(Verdict::NoTree);
    }
    let hop: NextHop = NextHop { destination: packet.group_mac(), ..output.hop.load() };
    if flags != 0
        || has_options
        || packet.length() > usize::from(hop.mtu)
        || packet.length() > frame.linear_length()
        || egress::check(frame, &hop, packet.length()).is_err()
        || hop.ifindex == 0 && !frame.port.has(Port::NATIVE) && may_have_port_down(id) != 0
    {
        let is_taken: bool = hand_over(frame, packet, id, flags | Handed::RELAYED);
        return Err(if is_taken { Verdict::Relayed } else { Verdict::RelayFull });
    }
    packet.decrement_ttl();
    egress::reframe(frame, &hop, 0, 0, P::ETHER_TYPE)?;
    if hop.ifindex != 0 {
        // SAFETY: the helper takes any ifindex, and without flags it cannot fail.
        unsafe { bpf_redirect(hop.ifindex, 0) };
    } else {
        // By its tag, a frame may have come from one VLAN of a device and go to another.
        let is_back: bool = is_bidirectional && bidirectional::has_port(id, frame.ifindex) != 0;
        let manner: u32 = BPF_F_BROADCAST | if is_back { BPF_F_EXCLUDE_INGRESS } else { 0 };
        FANOUTS.get(id).ok_or(Verdict::Standby)?.redirect(0, manner.into()).ok();
    }
    Ok(Verdict::Multicast)
}

/// Whether there was room for the controller's copy.
#[inline(always)]
fn hand_over<P: Packet>(frame: Frame<'_>, packet: P, output: u32, flags: u64) -> bool {
    let head: Handed = Handed::new(frame.ifindex, output, flags);
    controller::hand_over(frame.ctx.ctx, frame.tag, packet.length(), head.0) != 0
}

/// Whether the receivers of the tree in a slot get this copy. A `sequence` that does not fit 32 bits is
/// none. Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn accepts_copy(
    slot: u32,
    way: usize,
    now: u64,
    signature: u64,
    sequence: u64,
) -> u32 {
    let Some((tree, board)) = TREES.get(slot).zip(maps::board()) else { return 0 };
    let is_live = |way: &WaySlot| -> bool {
        let (link, peer): (LinkSlot, PeerSlot) = way.liveness();
        board.is_live(link, peer)
    };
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
    if let Ok(sequence) = u32::try_from(sequence)
        && window != 0
        && (way == active || own.role.get() != Role::Passive as u64)
        && let Some(entry) = WINDOWS.get((window - 1).wrapping_mul(WINDOW) | (sequence % WINDOW))
    {
        is_accepted = multicast::is_first_copy(entry, copy);
    }
    is_accepted.into()
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn link_works(link: u32) -> u32 {
    maps::board().is_some_and(|board| carrier::take(board, LinkSlot(link as u16))).into()
}

/// In generic mode, the kernel ends a broadcast at the first port that has been set down, and the
/// ports after it get nothing. Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn may_have_port_down(id: u32) -> u32 {
    if access(|all| &all.memory) == Reader::None {
        return 1;
    }
    let Some((output, fanout)) = OUTPUTS.get(id).zip(FANOUTS.get(id)) else { return 0 };
    for place in (0..MAX_PORTS).take_while(|&place| output.ports[place].get() != 0) {
        if let Some(port) = device::address_in(fanout, place as u32)
            && device::word(port, access(|all| &all.state)) & START == 0
        {
            return 1;
        }
    }
    0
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
