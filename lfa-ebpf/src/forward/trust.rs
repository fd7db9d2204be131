//! Whether the tables and the controller's reading of the firewall still hold for this packet.

use aya_ebpf::helpers::{bpf_jiffies64, bpf_ktime_get_coarse_ns};
use lfa_common::{
    board::Board,
    device::Reader,
    freshness::{Freshness, Trust, hooks_sum},
    trie::Family,
};

use crate::{
    device::{self, access},
    maps,
};

#[inline(always)]
fn kernel_word(address: u64) -> u64 {
    device::word(address, 0)
}

/// While the tables are current, the clock is read once in each of the kernel's ticks.
#[inline(always)]
pub fn in_tables(board: &Board) -> Trust {
    // SAFETY: the helpers have no arguments.
    unsafe {
        let tick: u64 = bpf_jiffies64();
        if tick != board.freshness.current_tick.get() {
            let trust: Trust = board.freshness.trust(bpf_ktime_get_coarse_ns());
            if trust != Trust::Current {
                return trust;
            }
            board.freshness.current_tick.set(tick);
        }
    }
    Trust::Current
}

/// Whether the kernel has the firewall that the controller read. The kernel changes these words before
/// the command that changes the firewall returns.
#[inline(always)]
pub fn knows_firewall(freshness: &Freshness, family: Family) -> bool {
    match access(|all| &all.memory) {
        Reader::Kfunc => has_fingerprint(freshness, family, device::loader()),
        Reader::Helper => has_fingerprint(freshness, family, kernel_word),
        Reader::None => true,
    }
}

#[inline(always)]
fn has_fingerprint(
    freshness: &Freshness,
    family: Family,
    read: impl Fn(u64) -> u64 + Copy,
) -> bool {
    let address: u64 = freshness.hooks_address.get();
    address == 0
        || hooks_sum(address, family, read).wrapping_add(read(freshness.generation_address.get()))
            == freshness.firewall[family as usize].get()
}

/// The same for a packet that the kernel would drop if it were handed over. So it also passes after a
/// commit that cannot have added a rule to the forward path.
#[inline(always)]
pub fn knows_forward_path(family: Family) -> bool {
    has_same_forward_path(family as u32) != 0
}

/// Exported, so that the verifier walks what follows it once, and not once for each way to say yes.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn has_same_forward_path(family: u32) -> u32 {
    let Some(Board { freshness, .. }) = maps::board() else { return 0 };
    let family: Family = if family == Family::V4 as u32 { Family::V4 } else { Family::V6 };
    let is_known: bool = knows_firewall(freshness, family)
        || hooks_sum(freshness.hooks_address.get(), family, kernel_word)
            == freshness.bare_hooks[family as usize].get();
    is_known.into()
}

/// Whether a reload of the firewall may have just removed the chains that mark packets. The answer is yes for
/// at most a second, in which a running controller puts them back. Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn awaits_chains(family: u32) -> u32 {
    const PATIENCE_NS: u64 = 1_000_000_000;
    let Some(Board { freshness, .. }) = maps::board() else { return 0 };
    let (address, family): (u64, Family) =
        (freshness.hooks_address.get(), Family::BOTH[family as usize & 1]);
    if address == 0
        || hooks_sum(address, family, kernel_word) == freshness.marking_hooks[family as usize].get()
    {
        return 0;
    }
    // SAFETY: the helper has no arguments.
    let now: u64 = unsafe { bpf_ktime_get_coarse_ns() };
    if freshness.unmarked_since.get() == 0 {
        freshness.unmarked_since.set(now);
    }
    (now.saturating_sub(freshness.unmarked_since.get()) < PATIENCE_NS).into()
}
