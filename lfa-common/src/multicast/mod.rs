//! Multicast trees, and the choice between the copies of a stream (RFC 7431).
//!
//! Copies arrive on different CPUs, and nothing here takes a lock. A race costs at most one packet
//! at a switch. Merging, which must be exact, uses an atomic exchange.

use crate::{
    board::{LinkSlot, Mac, NextHopSlot, PeerSlot},
    trie::Family,
    word::Word,
};

pub const MAX_TREES: usize = 1 << 14;
/// Ranges of groups with an RP. Each has a slot, for the groups that have no tree.
pub const MAX_RANGES: usize = 1 << 8;
pub const MAX_SLOTS: usize = MAX_TREES + MAX_RANGES;
/// Different sets of outgoing ports.
pub const MAX_OUTPUTS: usize = 1 << 12;
pub const MAX_PORTS: usize = 64;
/// A primary, a secondary, one that a neighbour's vectors ask for, and one that is being left. A
/// source's tree may have those of the shared tree besides.
pub const MAX_WAYS: usize = 8;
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
pub const MISSES: u64 = 3;
/// A rate limit lets so many ns' worth pass at once.
const BURST: u64 = 1_000_000_000;
/// How the source MAC address starts in a bidirectional tree's copies from the RP. A secondary's may
/// reach a link's designated forwarder, which must not take them for traffic on its way to the RP.
pub const DOWNSTREAM_MARK: u32 = u32::from_le_bytes(*b"nlfa");

/// A source, or zeros for any, and a group, in the order of the wire.
pub type Key = [u32; 8];

/// Whether a group reaches beyond one link and is not source-specific (RFC 4607). `first` is its
/// first 32 bits.
#[inline(always)]
pub fn is_any_source(family: Family, first: u32) -> bool {
    match family {
        Family::V4 => first >> 28 == 0xe && first >> 8 != 0xe0_0000 && first >> 24 != 232,
        Family::V6 => {
            first >> 24 == 0xff && first >> 16 & 15 > 2 && first & 0xfff0_ffff != 0xff30_0000
        }
    }
}

/// The source address of marked copies from the machine with this stamp.
pub fn marked_mac(stamp: u64) -> Mac {
    Mac(stamp >> 48 << 32 | u64::from(DOWNSTREAM_MARK))
}

/// A rate limit of one in each `gap` of ns. `due` is when it would have caught up.
#[inline(always)]
pub fn admits(due: &Word, now: u64, gap: u64) -> bool {
    let next: u64 = due.get().max(now) + gap;
    let is_admitted: bool = next <= now + BURST;
    if is_admitted {
        due.set(next);
    }
    is_admitted
}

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
    /// Where its packets go while another way is active, while it is, and while it is and the tree's
    /// `forwarder` has failed. Zero is nowhere.
    pub outputs: [Word; 3],
    pub packets: Word,
    /// When its latest packet came.
    pub heard: Word,
    /// Since when it has delivered without a break.
    since: Word,
    /// The tree's `accepted` at its latest packet.
    pub mark: Word,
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
            let words: [&Word; 4] = [&self.packets, &self.heard, &self.mark, &self.has_failed];
            words.iter().for_each(|word| word.set(0));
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
    pub flags: Word,
    /// The peer slot of the router that this one stands by for, or zero.
    pub forwarder: Word,
    /// Of a bidirectional tree: the output that lists the ports where packets set out for the RP,
    /// and the output that they take.
    pub upstream: [Word; 2],
    /// The output that lists the ports where a program on the router has joined the group, or zero.
    pub local_members: Word,
    /// The rate limit of a watched source's tree.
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
    /// The controller gets a copy of each packet that is accepted.
    pub const WATCHED: u64 = 1;
    /// It is for any source.
    pub const SHARED: u64 = 1 << 1;
    /// It forwards nothing, so the kernel gets what it accepts.
    pub const IDLE: u64 = 1 << 2;
    pub const BIDIRECTIONAL: u64 = 1 << 3;
    /// Its primary follows vectors, and so may bring back what this router has sent to the RP.
    pub const STEERED: u64 = 1 << 4;

    #[inline(always)]
    pub fn has(&self, flag: u64) -> bool {
        self.flags.get() & flag != 0
    }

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
    /// One for each way whose copies can be merged.
    const TRIES: usize = 4;
    let (bit, time): (u64, u64) = (1 << (copy.way % MAX_WAYS), copy.now >> 20 & TIME);
    for _ in 0..TRIES {
        let old: u64 = entry.get();
        // Another CPU's clock reading may be a little later than ours.
        let age: u64 = (time + MAX_LAG).wrapping_sub(old >> 8) & TIME;
        let is_first: bool =
            (old ^ copy.signature) >> 32 != 0 || old & bit != 0 || age > 2 * MAX_LAG;
        let new: u64 = if is_first { copy.signature >> 32 << 32 | time << 8 } else { old };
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
    /// A word for each port, made by [`OutputSlot::port`], and then zeros.
    pub ports: [Word; MAX_PORTS],
}

impl OutputSlot {
    /// The port's copies come from a [`marked_mac`].
    pub const MARKED: u64 = 1 << 32;
    /// What fits in a port's word, which is more than [`MAX_RELAYED`].
    const MAX_MTU: u64 = (1 << 15) - 1;

    /// The low half is the ifindex.
    pub fn port(ifindex: u32, is_marked: bool, mtu: u16) -> u64 {
        u64::from(ifindex)
            | (u64::from(is_marked) * Self::MARKED)
            | u64::from(mtu).min(Self::MAX_MTU) << 33
    }

    pub fn mtu(port: u64) -> u16 {
        (port >> 33 & Self::MAX_MTU) as u16
    }
}

/// The head of a packet that XDP hands to the controller: where it came in, the output that it is
/// for, and flags.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Handed(pub u64);

impl Handed {
    /// It arrived with an unfinished checksum, which XDP finishes in the copy.
    pub const UNFINISHED: u64 = 1;
    /// XDP has accepted it and cannot replicate it, so the relay is to. Without this it is a report.
    pub const RELAYED: u64 = 1 << 1;
    /// It is reported although its tree has accepted it.
    pub const ACCEPTED: u64 = 1 << 2;

    #[inline(always)]
    pub fn new(ifindex: u32, output: u32, flags: u64) -> Self {
        Self(u64::from(ifindex) << 32 | u64::from(output) << 16 | flags)
    }

    pub fn ifindex(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub fn output(self) -> u16 {
        (self.0 >> 16) as u16
    }

    #[inline(always)]
    pub fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }
}

#[cfg(test)]
mod tests;
