//! Multicast trees, and the choice between the copies of a stream (RFC 7431).
//!
//! Copies arrive on different CPUs, and nothing here takes a lock. A race costs at most one packet
//! at a switch. Merging, which must be exact, uses an atomic exchange.

use crate::{
    board::{LinkSlot, NextHopSlot, PeerSlot},
    word::Word,
};

pub const MAX_TREES: usize = 1 << 14;
/// Different sets of outgoing ports.
pub const MAX_OUTPUTS: usize = 1 << 12;
pub const MAX_PORTS: usize = 64;
/// A primary, a secondary, one that a neighbour's vectors ask for, and one that is being left.
pub const MAX_WAYS: usize = 4;
/// Trees whose copies are merged.
pub const MAX_WINDOWS: usize = 1 << 10;
/// By how many packets one copy may lag behind another.
pub const WINDOW: u32 = 1 << 12;
/// And by how long, in units of about a millisecond.
const MAX_LAG: u64 = 1 << 11;
/// The longest packet that the controller replicates for XDP.
pub const MAX_RELAYED: usize = 9216;
/// A stream with gaps longer than the silence time switches once the active way has missed this
/// many. Fewer would take the copies of one packet, on either side of a pause, for a failure.
const MISSES: u64 = 3;

/// A source, or zeros for any, and a group, in the order of the wire.
pub type Key = [u32; 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u64)]
pub enum Role {
    /// It is never switched to.
    Passive,
    Secondary,
    Primary,
}

/// A port on which the stream is expected.
#[derive(Default)]
#[repr(C)]
pub struct WaySlot {
    /// The ifindex, zero in a free slot, and the words that say whether the neighbour is alive.
    port: Word,
    pub role: Word,
    /// Where its packets go while another way is active, and while it is. Zero is nowhere.
    pub outputs: [Word; 2],
    pub packets: Word,
    heard: Word,
    /// Since when it has delivered without a break.
    since: Word,
    /// The tree's `accepted` at its latest packet.
    mark: Word,
    /// Nonzero once it was left because it failed.
    has_failed: Word,
}

impl WaySlot {
    #[inline(always)]
    pub fn ifindex(&self) -> u32 {
        self.port.get() as u32
    }

    #[inline(always)]
    pub fn liveness(&self) -> (LinkSlot, PeerSlot) {
        let port: u64 = self.port.get();
        (LinkSlot((port >> 32) as u16), PeerSlot((port >> 48) as u16))
    }

    pub fn set_port(&self, ifindex: u32, link: LinkSlot, peer: PeerSlot) {
        if ifindex != self.ifindex() {
            [&self.packets, &self.heard, &self.has_failed].iter().for_each(|word| word.set(0));
        }
        self.port.set(u64::from(ifindex) | u64::from(link.0) << 32 | u64::from(peer.0) << 48);
    }
}

#[derive(Default)]
#[repr(C, align(64))]
pub struct TreeSlot {
    pub ways: [WaySlot; MAX_WAYS],
    /// The way whose packets the receivers get.
    pub active: Word,
    pub accepted: Word,
    pub switches: Word,
    /// In ns.
    pub silence: Word,
    pub restore_after: Word,
    /// Nonzero if copies are merged.
    pub window: Word,
    /// When a packet on a wrong port may next be reported.
    pub next_report: Word,
    /// Since when only another way has delivered, or zero.
    doubt: Word,
    /// The pauses of the stream in that time.
    pauses: Word,
    /// What tells the latest accepted packet from its neighbours.
    latest: Word,
}

/// One copy of a packet.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub way: usize,
    pub now: u64,
    /// The same in all its copies.
    pub signature: u64,
    pub is_live: bool,
    pub active_is_live: bool,
}

impl TreeSlot {
    #[inline(always)]
    pub fn way(&self, index: usize) -> &WaySlot {
        &self.ways[index % MAX_WAYS]
    }

    /// Notes a copy, switches to its way if that is due, and says whether receivers get it.
    #[inline(always)]
    pub fn accepts(&self, copy: Arrival) -> bool {
        let (way, active): (&WaySlot, usize) = (self.way(copy.way), self.active.get() as usize);
        let has_paused: bool = copy.now.saturating_sub(way.heard.get()) > self.silence.get();
        if has_paused && (way.heard.get() == 0 || self.accepted.get() > way.mark.get() + MISSES) {
            way.since.set(copy.now);
        }
        way.heard.set(copy.now);
        way.mark.set(self.accepted.get());
        way.packets.set(way.packets.get() + 1);
        if copy.way != active {
            if way.role.get() == Role::Passive as u64 {
                return false;
            } else if (copy.is_live && !copy.active_is_live) || self.is_silent(copy.now, has_paused)
            {
                self.way(active).has_failed.set(1);
                self.switches.set(self.switches.get() + 1);
            } else if !self.is_restored(way, copy) {
                return false;
            }
            self.active.set(copy.way as u64);
        }
        self.doubt.set(0);
        if copy.way != active && copy.signature == self.latest.get() {
            return false;
        }
        self.latest.set(copy.signature);
        self.accepted.set(self.accepted.get() + 1);
        true
    }

    /// Whether the active way has been silent for long enough while another delivers.
    #[inline(always)]
    fn is_silent(&self, now: u64, has_paused: bool) -> bool {
        let is_first: bool = self.doubt.get() == 0;
        if is_first || has_paused {
            self.doubt.set(now);
            self.pauses.set(if is_first { 0 } else { self.pauses.get() + 1 });
        }
        now.saturating_sub(self.doubt.get()) >= self.silence.get() || self.pauses.get() >= MISSES
    }

    #[inline(always)]
    fn is_restored(&self, way: &WaySlot, copy: Arrival) -> bool {
        way.role.get() == Role::Primary as u64
            && copy.is_live
            && (way.has_failed.get() == 0 || copy.now >= way.since.get() + self.restore_after.get())
    }
}

/// Whether this is the first copy of a packet. `entry` is the word of its sequence number, which
/// holds the signature, the time and the ways that have delivered it.
///
/// Nothing compares sequence numbers, so a wrap or a new sender is no special case. A way that
/// delivers the same packet again has it from a sender that has started over.
#[inline(always)]
pub fn is_first_copy(entry: &Word, copy: Arrival) -> bool {
    const TIME: u64 = 0xff_ffff;
    let (bit, time): (u64, u64) = (1 << (copy.way % MAX_WAYS), copy.now >> 20 & TIME);
    for _ in 0..MAX_WAYS {
        let old: u64 = entry.get();
        // Another CPU's clock reading may be a little later than ours.
        let age: u64 = (time + MAX_LAG).wrapping_sub(old >> 4) & TIME;
        let is_first: bool =
            (old ^ copy.signature) >> 28 != 0 || old & bit != 0 || age > 2 * MAX_LAG;
        let new: u64 = if is_first { copy.signature >> 28 << 28 | time << 4 } else { old };
        if entry.exchange(old, new | bit) {
            return is_first;
        }
    }
    false
}

/// A set of outgoing ports.
#[repr(C)]
pub struct OutputSlot {
    /// The port, or what all of them have in common.
    pub hop: NextHopSlot,
    /// Their ifindexes, and then zeros.
    pub ports: [Word; MAX_PORTS],
}

/// The head of a packet that XDP has accepted and cannot replicate.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Relayed {
    pub output: u32,
    /// Nonzero if its UDP checksum is unfinished.
    pub is_unfinished: u32,
}

/// A packet of a tree on a port where it is not expected.
#[repr(C)]
pub struct Stray {
    pub key: Key,
    pub ifindex: u32,
    pub is_ipv6: u32,
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec::Vec;

    use super::*;

    const MS: u64 = 1_000_000;

    fn tree() -> TreeSlot {
        let tree = TreeSlot::default();
        tree.way(0).role.set(Role::Primary as u64);
        tree.way(1).role.set(Role::Secondary as u64);
        tree.silence.set(5 * MS);
        tree.restore_after.set(100 * MS);
        tree
    }

    fn copy(way: usize, now: u64, number: u64) -> Arrival {
        let signature = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Arrival { way, now: 1000 * MS + now, signature, is_live: true, active_is_live: true }
    }

    /// Sends a packet every `gap` on the ways that `ways` names, and returns the numbers lost.
    fn lost(
        tree: &TreeSlot,
        gap: u64,
        count: u64,
        ways: impl Fn(u64) -> &'static [usize],
    ) -> Vec<u64> {
        let is_lost = |&number: &u64| {
            let accepted = ways(number)
                .iter()
                .filter(|&&way| tree.accepts(copy(way, number * gap, number)))
                .count();
            assert!(accepted <= 1, "{number} is repeated");
            accepted == 0 && !ways(number).is_empty()
        };
        (0..count).filter(is_lost).collect()
    }

    #[test]
    fn a_silent_primary_costs_the_silence_time_and_returns_after_the_wait_without_a_repeat() {
        for (count, active) in [(150, 1), (151, 0)] {
            let tree = tree();
            let ways = |number| if (20..50).contains(&number) { &[1][..] } else { &[1, 0] };
            assert_eq!(lost(&tree, MS, count, ways), [20, 21, 22, 23, 24]);
            assert_eq!((tree.active.get(), tree.switches.get()), (active, 1));
        }
    }

    #[test]
    fn a_primary_that_breaks_again_waits_again() {
        let tree = tree();
        lost(
            &tree,
            MS,
            200,
            |number| if number % 80 >= 20 && number % 80 < 40 { &[1] } else { &[0, 1] },
        );
        assert_eq!((tree.active.get(), tree.switches.get()), (1, 1));
    }

    #[test]
    fn a_source_that_pauses_causes_no_switch_whichever_copy_comes_first() {
        let tree = tree();
        let ways = |number| match number % 40 {
            0 => &[1, 0][..],
            1..10 => &[0, 1],
            _ => &[],
        };
        assert_eq!((lost(&tree, MS, 400, ways).len(), tree.switches.get()), (0, 0));
    }

    #[test]
    fn a_slow_stream_switches_after_a_few_packets() {
        assert_eq!(
            lost(&tree(), 50 * MS, 20, |number| if number < 10 { &[0, 1] } else { &[1] }),
            [10, 11]
        );
    }

    #[test]
    fn a_dead_link_switches_at_once_but_never_to_a_passive_way() {
        let tree = tree();
        assert!(!tree.accepts(Arrival { active_is_live: false, ..copy(2, 0, 0) }));
        assert!(tree.accepts(Arrival { active_is_live: false, ..copy(1, 0, 0) }));
    }

    #[test]
    fn merging_is_exact_across_a_wrap_a_lag_losses_and_a_sender_that_starts_over() {
        let window: Vec<Word> = (0..WINDOW).map(|_| Word::default()).collect();
        let mut now = 0;
        for (count, lag) in [(70_000, u64::from(WINDOW) - 1), (100, 3), (100, 3)] {
            let mut copies = std::vec![0; count as usize];
            for step in 0..count + lag {
                now += 10_000;
                for (way, number) in [(0, step), (1, step.wrapping_sub(lag))] {
                    let is_lost = count > 100 && number % 7 == way as u64;
                    if number < count && !is_lost {
                        let entry = &window[(number as u16 as u32 % WINDOW) as usize];
                        copies[number as usize] +=
                            u32::from(is_first_copy(entry, copy(way, now, number)));
                    }
                }
            }
            assert!(copies.iter().all(|&copies| copies == 1));
        }
    }
}
