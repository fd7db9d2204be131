//! Source address checks. XDP forwards only what the kernel would surely accept; in any doubt,
//! the kernel decides.

use lfa_common::{
    board::{Board, Port},
    paths::{Leg, MAX_LEGS, PathList},
    trie::{self, Entry, Family, Key, Kind, Words},
    verdict::Verdict,
};

use crate::{
    link::Frame,
    maps::{self, Arena},
    select,
};

#[inline(always)]
pub fn check_v4(board: &Board, frame: Frame<'_>, source: u32) -> Result<(), Verdict> {
    let is_accepted: bool = !frame.port.has(Port::RPF) && !board.is_suspect(source)
        || accepts_source(source, frame.ifindex, frame.port.flags) != 0;
    if is_accepted { Ok(()) } else { Err(Verdict::Source) }
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn accepts_source(source: u32, ingress: u32, flags: u32) -> u32 {
    let entry: Entry =
        trie::lookup(&Arena, Family::V4, Key { high: u64::from(source) << 32, low: 0 });
    let only_by: Option<u32> = (flags & Port::RPF_STRICT != 0).then_some(ingress);
    if flags & Port::RPF == 0 {
        (entry != Entry::LOCAL).into()
    } else {
        maps::board().is_some_and(|board| has_reverse_path(board, only_by, entry)).into()
    }
}

/// RFC 3704 sections 2.2 (strict) and 2.4 (loose).
#[inline(always)]
fn has_reverse_path(board: &Board, only_by: Option<u32>, entry: Entry) -> bool {
    let leads_back = |ifindex: u32| -> bool { only_by.is_none_or(|ingress| ifindex == ingress) };
    let Kind::Paths(address) = entry.kind() else {
        return entry.kernel_interface().is_some_and(leads_back);
    };
    let paths: PathList = PathList(Arena.word(address));
    for index in 0..MAX_LEGS as u32 {
        if index >= paths.count() {
            break;
        }
        // Replies come back by the backup for as long as it carries the traffic.
        let leg: Leg = paths.leg(&Arena, index);
        let way = select::live(board, leg.primary).or_else(|| select::live(board, leg.backup));
        if way.is_some_and(|slot| slot.load().vlan == 0 && leads_back(slot.load().ifindex)) {
            return true;
        }
    }
    false
}

/// Unspecified, loopback, mapped, link-local and multicast sources, by their first 16 bits.
#[inline(always)]
pub fn check_v6(first: u16) -> Result<(), Verdict> {
    if first == 0 || first >= 0xfe80 { Err(Verdict::Source) } else { Ok(()) }
}
