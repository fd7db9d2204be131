//! Groups and sources that each hold until a time, and the queries that precede their end.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use crate::protocol::tree::TreeId;

/// Also the time to answer the first queries, so that a restarted router learns fast.
pub const LAST_MEMBER_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Timer {
    pub until: Instant,
    /// When the receivers are next asked whether any of them still wants the group or source.
    pub query: Option<Instant>,
}

impl Timer {
    fn deadline(self) -> Instant {
        self.query.unwrap_or(self.until)
    }
}

#[derive(Default)]
pub struct Timetable {
    timers: BTreeMap<TreeId, Timer>,
    deadlines: BTreeSet<(Instant, TreeId)>,
}

impl Timetable {
    pub fn len(&self) -> usize {
        self.timers.len()
    }

    pub fn until(&self, tree: TreeId) -> Option<Instant> {
        self.timers.get(&tree).map(|timer| timer.until)
    }

    pub fn has(&self, tree: TreeId) -> bool {
        self.timers.contains_key(&tree)
    }

    pub fn trees(&self) -> impl Iterator<Item = TreeId> {
        self.timers.keys().copied()
    }

    pub fn of_group(&self, group: IpAddr) -> impl Iterator<Item = TreeId> {
        let later = self.timers.range(TreeId::shared(group)..).map(|(tree, _)| *tree);
        later.take_while(move |tree| tree.group == group)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(due, _)| due)
    }

    pub fn remove(&mut self, tree: TreeId) {
        if let Some(old) = self.timers.remove(&tree) {
            self.deadlines.remove(&(old.deadline(), tree));
        }
    }

    fn set(&mut self, tree: TreeId, timer: Timer) {
        self.remove(tree);
        self.timers.insert(tree, timer);
        self.deadlines.insert((timer.deadline(), tree));
    }

    /// Adds or renews an entry, which ends its queries.
    pub fn hold(&mut self, tree: TreeId, until: Instant) {
        self.set(tree, Timer { until, query: None });
    }

    /// Gives an entry this timer, if the entry exists and would otherwise hold for longer.
    pub fn shorten(&mut self, tree: TreeId, timer: Timer) {
        if self.until(tree).is_some_and(|until| until > timer.until) {
            self.set(tree, timer);
        }
    }

    /// Returns the entries that have ended, and adds to `queries` those that are to be asked about.
    pub fn advance(&mut self, queries: &mut BTreeSet<TreeId>, now: Instant) -> Vec<TreeId> {
        let mut ended: Vec<TreeId> = Vec::new();
        while let Some(&(due, tree)) = self.deadlines.first().filter(|(due, _)| now >= *due) {
            let Timer { until, query } = self.timers[&tree];
            if query.is_some() {
                queries.insert(tree);
                let query = Some(due + LAST_MEMBER_INTERVAL).filter(|&next| next < until);
                self.set(tree, Timer { until, query });
            } else {
                self.remove(tree);
                ended.push(tree);
            }
        }
        ended
    }
}
