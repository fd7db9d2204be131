//! Whether a tree's secondary delivers what its primary does.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use lfa_common::multicast::{MISSES, Role, TreeSlot, WaySlot};

use crate::{fib::bpf::Clock, protocol::tree::TreeId};

/// A copy that is later than this is missing, unless `--silence` is longer.
const GRACE: Duration = Duration::from_millis(100);
/// A secondary may miss one packet in so many, since the counts are not read at one moment.
const TOLERANCE: u64 = 10;

#[derive(Clone, Copy)]
struct Sample {
    /// The primary's and the secondary's port, and the packets that each had had.
    counts: [(u32, u64); 2],
    is_lossy: bool,
}

pub struct Lags {
    clock: Clock,
    samples: HashMap<TreeId, Sample>,
}

fn pair(slot: &TreeSlot) -> Option<[&WaySlot; 2]> {
    let with = |role: Role| {
        slot.ways.iter().find(|way| way.ifindex() != 0 && way.role.get() == role as u64)
    };
    Some([with(Role::Primary)?, with(Role::Secondary)?])
}

impl Sample {
    /// A verdict stands until the primary has had enough packets for another.
    fn renewed(self, counts: [(u32, u64); 2]) -> Self {
        let since = |at: usize| {
            counts[at]
                .1
                .checked_sub(self.counts[at].1)
                .filter(|_| counts[at].0 == self.counts[at].0)
        };
        match since(0).zip(since(1)) {
            Some((..=MISSES, _)) => self,
            Some((primary, secondary)) => {
                Self { counts, is_lossy: secondary + 1 + primary / TOLERANCE < primary }
            }
            None => Self { counts, is_lossy: false },
        }
    }
}

impl Lags {
    pub fn new() -> Self {
        Self { clock: Clock::new(), samples: HashMap::new() }
    }

    /// Compares what each tree's two ways have had since the last time.
    pub fn sample<'a>(&mut self, trees: impl Iterator<Item = (TreeId, &'a TreeSlot)>) {
        let sample = |(id, slot): (TreeId, &TreeSlot)| {
            let counts: [(u32, u64); 2] = pair(slot)?.map(|way| (way.ifindex(), way.packets.get()));
            let first: Sample = Sample { counts, is_lossy: false };
            Some((id, self.samples.get(&id).map_or(first, |old| old.renewed(counts))))
        };
        self.samples = trees.filter_map(sample).collect();
    }

    /// Whether the secondary has missed the primary's latest packets, or many before those.
    pub fn is_lagging(&self, id: TreeId, slot: &TreeSlot, now: Instant) -> bool {
        let Some([primary, secondary]) = pair(slot) else { return false };
        let grace: Duration = GRACE.max(Duration::from_nanos(slot.silence.get()));
        let [latest, own]: [Instant; 2] =
            [primary, secondary].map(|way| self.clock.instant(way.heard.get()));
        let is_overdue: bool =
            now > latest + grace || slot.accepted.get() > secondary.mark.get() + MISSES;
        latest > own + grace && is_overdue || self.samples.get(&id).is_some_and(|it| it.is_lossy)
    }
}
