//! The packet is the detector: it reads the carrier of the devices behind its link.

use aya_ebpf::maps::DevMap;
use lfa_common::{
    board::{Board, LinkSlot, Liveness},
    device::{self, FLAGS, LAYERS, MAX_MEMBERS, MEMBERS, MORE, Reader},
};

use crate::{
    device::{DEVICES, access, has_carrier},
    maps::{self, TC_DEVICES},
};

/// Aims the packet's redirect at the link's port, and says whether that is all there is to the link
/// and has carrier. [`take`] has the last word on any other link.
#[inline(always)]
pub fn take_plain(board: &Board, link: LinkSlot) -> bool {
    if DEVICES.redirect(device::key(link, 0), 0).is_err() {
        return false;
    } else if access(|all| &all.reader) == Reader::None {
        announce_traffic(board, link);
        return true;
    }
    let address: u64 = board.device(link, 0).get();
    address & FLAGS == 0 && has_carrier(address)
}

/// Aims the redirect at the link's port, and says whether the link works. If not, it is down from
/// now on, until the controller raises it.
#[inline(always)]
pub fn take(board: &Board, link: LinkSlot) -> bool {
    let is_there: bool = DEVICES.redirect(device::key(link, 0), 0).is_ok();
    settle(board, link, is_there && all_have_carrier(board, link, &DEVICES, has_member))
}

/// The same for a tc program, which aims nothing.
#[inline(always)]
pub fn probe(board: &Board, link: LinkSlot) -> bool {
    settle(board, link, has_carrier_for_tc(board, link))
}

/// Whether a link that is down is seen to have carrier again. Only the controller raises it.
#[inline(always)]
pub fn has_returned(board: &Board, link: LinkSlot) -> bool {
    access(|all| &all.reader) != Reader::None
        && board.liveness(link).get() == Liveness::Down as u64
        && has_carrier_for_tc(board, link)
}

#[inline(always)]
fn has_carrier_for_tc(board: &Board, link: LinkSlot) -> bool {
    TC_DEVICES.get_ifindex(device::key(link, 0)).is_some()
        && all_have_carrier(board, link, &TC_DEVICES, has_member_for_tc)
}

#[inline(always)]
fn settle(board: &Board, link: LinkSlot, works: bool) -> bool {
    if works {
        announce_traffic(board, link);
    } else {
        board.liveness(link).set(Liveness::Down as u64);
        maps::ring_doorbell();
    }
    works
}

#[inline(always)]
fn all_have_carrier(
    board: &Board,
    link: LinkSlot,
    devices: &DevMap,
    has_member: extern "C" fn(u32) -> u32,
) -> bool {
    if access(|all| &all.reader) == Reader::None {
        return true;
    }
    for layer in 0..LAYERS {
        let address: u64 = board.device(link, layer).get();
        let is_there: bool = layer == 0 || devices.get_ifindex(device::key(link, layer)).is_some();
        if !is_there || !has_carrier(address & !FLAGS) {
            return false;
        } else if address & MORE == 0 {
            return address & MEMBERS == 0 || has_member(link.0.into()) != 0;
        }
    }
    true
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn has_member(link: u32) -> u32 {
    any_member_has_carrier(LinkSlot(link as u16), &DEVICES).into()
}

#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn has_member_for_tc(link: u32) -> u32 {
    any_member_has_carrier(LinkSlot(link as u16), &TC_DEVICES).into()
}

/// A bond keeps its own carrier until its monitor has looked, and a bridge until the kernel's batch.
#[inline(always)]
fn any_member_has_carrier(link: LinkSlot, devices: &DevMap) -> bool {
    let can_read: bool = access(|all| &all.reader) != Reader::None;
    let Some(board) = maps::board().filter(|_| can_read) else { return false };
    for place in LAYERS..LAYERS + MAX_MEMBERS {
        let address: u64 = board.device(link, place).get();
        if devices.get_ifindex(device::key(link, place)).is_some() && has_carrier(address & !FLAGS)
        {
            return true;
        } else if address & MORE == 0 {
            break;
        }
    }
    false
}

/// Tells a detector that polls that traffic relies on a link, once for each time that it asks.
#[inline(always)]
pub fn announce_traffic(board: &Board, link: LinkSlot) {
    if access(|all| &all.reader) == Reader::None && board.traffic_seen(link).get() == 0 {
        board.traffic_seen(link).set(1);
        maps::ring_doorbell();
    }
}
