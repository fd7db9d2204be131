//! Source address checks. XDP forwards only what the kernel would surely accept; in any doubt,
//! the kernel decides.

use lfa_common::{
    board::{Board, Port},
    paths::{MAX_LEGS, PathList},
    trie::{self, Entry, Family, Key, Kind, Words},
    verdict::Verdict,
};

use crate::{link::Frame, maps::Arena, select};

#[inline(always)]
pub fn check_v4(board: &Board, frame: Frame<'_>, source: u32) -> Result<(), Verdict> {
    let filtered: bool = frame.port.has(Port::RPF);
    if !filtered && !board.is_suspect(source) {
        return Ok(());
    }
    let entry: Entry =
        trie::lookup(&Arena, Family::V4, Key { high: u64::from(source) << 32, low: 0 });
    let accepted: bool =
        if filtered { has_reverse_path(board, frame, entry) } else { entry != Entry::LOCAL };
    if accepted { Ok(()) } else { Err(Verdict::Source) }
}

/// RFC 3704 sections 2.2 (strict) and 2.4 (loose).
#[inline(always)]
fn has_reverse_path(board: &Board, frame: Frame<'_>, entry: Entry) -> bool {
    let leads_back =
        |ifindex: u32| -> bool { ifindex == frame.ifindex || !frame.port.has(Port::RPF_STRICT) };
    let Kind::Paths(address) = entry.kind() else {
        return entry.kernel_interface().is_some_and(leads_back);
    };
    let paths: PathList = PathList(Arena.word(address));
    for index in 0..MAX_LEGS as u32 {
        if index >= paths.count() {
            break;
        }
        let primary = select::live(board, paths.leg(&Arena, index).primary);
        if primary.is_some_and(|slot| slot.load().vlan == 0 && leads_back(slot.load().ifindex)) {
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
