//! The two source lists of each group that is in EXCLUDE mode (RFC 3376 section 6.2).

use std::{collections::BTreeSet, net::IpAddr, time::Instant};

use lfa_common::multicast::MAX_TREES;

use super::timetable::Timetable;
use crate::protocol::{datagram::Fault, tree::TreeId};

#[derive(Default)]
pub struct Exclusions {
    /// The RFC's list X: sources that are forwarded until their timers end, and then blocked.
    pub pending: Timetable,
    /// The RFC's list Y: sources that no receiver wants.
    blocked: BTreeSet<TreeId>,
    /// The groups with a receiver of an older version, which gets every source (section 7.3.2).
    pub older_hosts: Timetable,
    /// The sources that may have been blocked or freed.
    pub changed: Vec<TreeId>,
}

impl Exclusions {
    pub fn blocks(&self, tree: TreeId) -> bool {
        self.blocked.contains(&tree) && !self.older_hosts.has(TreeId::shared(tree.group))
    }

    /// List Y of one group.
    pub fn of_group(&self, group: IpAddr) -> impl Iterator<Item = TreeId> {
        let later = self.blocked.range(TreeId::shared(group)..).copied();
        later.take_while(move |tree| tree.group == group)
    }

    /// A receiver excludes a source. Unless it is listed already, it is blocked from `start` on, or at once.
    pub fn add(&mut self, tree: TreeId, start: Option<Instant>) -> Result<(), Fault> {
        if self.pending.has(tree) || self.blocked.contains(&tree) {
            return Ok(());
        } else if self.pending.len() + self.blocked.len() >= MAX_TREES {
            return Err(Fault::OverLimit);
        }
        match start {
            Some(start) => self.pending.hold(tree, start),
            None => self.block(tree),
        }
        Ok(())
    }

    fn block(&mut self, tree: TreeId) {
        self.blocked.insert(tree);
        self.changed.push(tree);
    }

    /// A receiver wants a source, so that is on neither list any more.
    pub fn free(&mut self, tree: TreeId) {
        self.pending.remove(tree);
        if self.blocked.remove(&tree) {
            self.changed.push(tree);
        }
    }

    /// A receiver wants every source of a group but these.
    pub fn free_all_but(&mut self, group: IpAddr, kept: &BTreeSet<TreeId>) {
        let listed = self.pending.of_group(group).chain(self.of_group(group));
        for tree in listed.filter(|tree| !kept.contains(tree)).collect::<Vec<TreeId>>() {
            self.free(tree);
        }
    }

    /// A group has left EXCLUDE mode.
    pub fn forget(&mut self, group: IpAddr) {
        self.free_all_but(group, &BTreeSet::new());
        self.older_hosts.remove(TreeId::shared(group));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.pending.deadline().into_iter().chain(self.older_hosts.deadline()).min()
    }

    /// Blocks the sources that nobody has asked for in time. `queries` is as in [`Timetable::advance`].
    pub fn advance(&mut self, queries: &mut BTreeSet<TreeId>, now: Instant) {
        for tree in self.pending.advance(queries, now) {
            self.block(tree);
        }
        for shared in self.older_hosts.advance(queries, now) {
            let blocked: Vec<TreeId> = self.of_group(shared.group).collect();
            self.changed.extend(blocked);
        }
    }
}
