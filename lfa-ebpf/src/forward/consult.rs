//! Asks the kernel's own routing table about a packet, by `bpf_fib_lookup`.
//!
//! It is asked which leg of a multipath route a flow takes, and, while `lfa`'s tables may be out of
//! date, whether they still hold. XDP and tc ask in the same way, and so agree.

use core::ffi::c_void;

use aya_ebpf::{
    bindings::{
        BPF_FIB_LKUP_RET_BLACKHOLE, BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_NO_NEIGH,
        BPF_FIB_LKUP_RET_NOT_FWDED, BPF_FIB_LKUP_RET_PROHIBIT, BPF_FIB_LKUP_RET_SUCCESS,
        BPF_FIB_LKUP_RET_UNREACHABLE, BPF_FIB_LKUP_RET_UNSUPP_LWT, BPF_FIB_LOOKUP_DIRECT,
    },
    helpers::bpf_fib_lookup,
    macros::map,
    maps::PerCpuArray,
};
use lfa_common::{
    answer::Answer,
    board::{Board, Mac},
    freshness::Trust,
    hash_policy::HashPolicy,
    kernel_path::Steering,
    paths::{Leg, MAX_LEGS, PathList},
    trie::Family,
};

use crate::{
    flow::{self, Bytes, Header, Transport},
    maps::{self, Arena},
};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;
/// From [`leg_of`].
pub const NO_LEG: u32 = u32::MAX;

/// `struct bpf_fib_lookup`, which the kernel reads the question from and writes the answer to.
#[repr(C, align(8))]
struct Lookup {
    family: u8,
    protocol: u8,
    ports: [u16; 2],
    length: u16,
    ifindex: u32,
    /// IPv4's type of service in its first byte, or IPv6's traffic class and flow label.
    class: u32,
    source: [u32; 4],
    destination: [u32; 4],
    vlan: u32,
    source_mac: [u16; 3],
    destination_mac: [u16; 3],
}

/// It is not on the stack, of which a chain of calls may have only 512 bytes.
#[map]
static LOOKUP: PerCpuArray<Lookup> = PerCpuArray::with_max_entries(1, 0);

/// What is asked, besides the packet.
pub struct Question {
    pub ctx: *mut c_void,
    /// The interface that the packet arrived on.
    pub ifindex: u32,
    /// The answer also covers the MAC address that XDP is about to send to, unless this is zero.
    pub gateway: Mac,
    /// The answer also covers the policy rules. Otherwise only the router's main table is asked.
    pub follows_rules: bool,
    /// The answer also covers the route's MTU.
    pub checks_length: bool,
    /// The packet has come with a transport hash, or may have.
    pub may_have_hash: bool,
}

/// Whether the kernel would hash the packet itself as it hashes the question.
#[inline(always)]
fn hashes_alike(policy: HashPolicy, transport: Transport, label: u32, may_have_hash: bool) -> bool {
    !(policy.has(HashPolicy::DIFFERS)
        || policy.has(HashPolicy::PACKET_HASH) && may_have_hash
        || policy.has(HashPolicy::INNER) && transport.is_tunnel()
        || policy.has(HashPolicy::SWAPS_LABEL) && label != 0)
}

/// An ICMP error is asked about as a packet of the flow that it answers, which the kernel hashes
/// alike. That takes the same route only if the error goes to the quoted packet's source.
#[inline(always)]
pub fn ask<H: Header>(packet: impl Bytes, board: &Board, question: Question) -> Option<Answer> {
    let policy: HashPolicy = board.hash_policy(H::FAMILY);
    let (at, transport): (usize, Transport) = flow::hashed_header::<H>(packet, policy)?;
    let (source, destination): (usize, usize) = H::ADDRESSES;
    let (label, first): (u32, u32) = (H::label(packet, at)?, packet.number(0)?);
    let mut is_exact: bool = hashes_alike(policy, transport, label, question.may_have_hash);
    let memory: *mut Lookup = LOOKUP.get_ptr_mut(0)?;
    // SAFETY: the entry is this processor's own, and is made of integers. Single stores keep `memset` away.
    let lookup: &mut Lookup = unsafe {
        for word in 0..size_of::<Lookup>() / 8 {
            memory.cast::<u64>().add(word).write_volatile(0);
        }
        &mut *memory
    };
    let (from, towards): (usize, usize) =
        if at == 0 { (source, destination) } else { (at + destination, at + source) };
    let mut difference: u32 = 0;
    for word in 0..(destination - source) / 4 {
        lookup.source[word] = packet.word(from + 4 * word)?;
        lookup.destination[word] = packet.word(destination + 4 * word)?;
        difference |= lookup.destination[word] ^ packet.word(towards + 4 * word)?;
    }
    is_exact &= difference == 0;
    let [a, b, c, d]: [u8; 4] = transport.ports(packet, policy).unwrap_or(0).to_ne_bytes();
    lookup.ports = [u16::from_ne_bytes([a, b]), u16::from_ne_bytes([c, d])];
    (lookup.protocol, lookup.ifindex) = (transport.protocol, question.ifindex);
    let length: u32;
    (lookup.family, lookup.class, length) = match H::FAMILY {
        Family::V4 => (AF_INET, u32::from_ne_bytes([(first >> 16) as u8, 0, 0, 0]), first),
        Family::V6 => {
            (AF_INET6, (first & 0x0ff0_0000).to_be() | label, (packet.number(4)? >> 16) + 40)
        }
    };
    lookup.length = if question.checks_length { length as u16 } else { 0 };
    let flags: u32 = if question.follows_rules { 0 } else { BPF_FIB_LOOKUP_DIRECT };
    let size: i32 = size_of::<Lookup>() as i32;
    // SAFETY: the context is the one that the kernel passed in, and the size is the struct's.
    let status = unsafe { bpf_fib_lookup(question.ctx, (&raw mut *lookup).cast(), size, flags) };
    let [low, middle, high]: [u16; 3] = lookup.destination_mac;
    let half = |half: u16| u64::from(u16::from_le(half));
    let mac: Mac = Mac(half(low) | half(middle) << 16 | half(high) << 32);
    Some(match status as u32 {
        BPF_FIB_LKUP_RET_NOT_FWDED => Answer::NO_ROUTE,
        BPF_FIB_LKUP_RET_BLACKHOLE | BPF_FIB_LKUP_RET_UNREACHABLE | BPF_FIB_LKUP_RET_PROHIBIT => {
            Answer::DISCARD
        }
        BPF_FIB_LKUP_RET_UNSUPP_LWT => Answer::ENCAPSULATED,
        BPF_FIB_LKUP_RET_FRAG_NEEDED if question.checks_length => Answer::TOO_BIG,
        _ if question.gateway.0 != 0 && mac != question.gateway => Answer::OTHERWISE,
        // With no length in the question, the kernel has found the gateway before it says too large.
        BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH | BPF_FIB_LKUP_RET_FRAG_NEEDED => {
            let answer: Answer = Answer::gateway(lookup.ifindex, lookup.destination);
            if is_exact { answer } else { answer.guessed() }
        }
        _ => Answer::OTHERWISE,
    })
}

/// The index of the leg whose primary is the kernel's answer, or with `or_backup` whose backup is.
/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn leg_of(paths: u64, answer: u64, or_backup: u32) -> u32 {
    let (Some(board), paths) = (maps::board(), PathList(paths)) else { return NO_LEG };
    for index in (0..MAX_LEGS as u32).take_while(|&index| index < paths.count()) {
        let Leg { primary, backup }: Leg = paths.leg(&Arena, index);
        if Answer(board.answer(primary).get()).admits(Answer(answer))
            || or_backup != 0
                && backup.0 != 0
                && Answer(board.answer(backup).get()).admits(Answer(answer))
        {
            return index;
        }
    }
    NO_LEG
}

/// Whether a route that covers the destination gives this answer, and the repair is to be kept over it.
/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn is_from_cover(family: u32, destination: u64, answer: u64) -> u32 {
    let Some(board) = maps::board() else { return 0 };
    let is_strict: bool =
        Steering(board.steering.get()).has(Steering::strict(Family::BOTH[family as usize & 1]));
    if is_strict && Answer(answer).is_gateway() {
        return 0;
    }
    for cover in &board.covers[family as usize & 1] {
        if destination & cover.mask.get() == cover.start.get()
            && Answer(cover.answer.get()).admits(Answer(answer))
        {
            return 1;
        }
    }
    0
}

/// Whether a packet may go by a path list that may be out of date.
///
/// With every leg working, the kernel must have the same route. In a repair it may have lost the route
/// along with the link, so there only an answer that nothing older explains ends the repair.
/// The last argument has the number of a [`Family`], and the first 64 bits of the address.
#[inline(always)]
pub fn upholds(
    answer: Answer,
    paths: PathList,
    is_repair: bool,
    trust: Trust,
    (family, destination): (u32, u64),
) -> bool {
    if !is_repair && !paths.has(PathList::OVERRIDES) {
        return leg_of(paths.0, answer.0, 0) != NO_LEG;
    }
    matches!(answer, Answer::NO_ROUTE | Answer::ENCAPSULATED)
        || answer.is_gateway() && paths.has(PathList::INSISTS) && trust == Trust::Behind
        || leg_of(paths.0, answer.0, 1) != NO_LEG
        || is_from_cover(family, destination, answer.0) != 0
}
