//! The receivers on one port, in one family (RFC 3376 section 6).
//!
//! It departs from the RFC's tables in two ways. A source that a receiver has asked for by name keeps
//! that entry when another receiver asks for all sources, since its group may have no shared tree.
//! And when a receiver leaves, the sources that the remaining ones exclude are asked about at once.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    time::{Duration, Instant},
};

use lfa_common::multicast::MAX_TREES;

use super::{
    exclusions::Exclusions,
    message::{Change, Message, Query, Record, Timers},
    timetable::{LAST_MEMBER_INTERVAL, Timer, Timetable},
};
use crate::{
    net,
    protocol::{datagram::Fault, tree::TreeId},
};

pub struct Querier {
    address: IpAddr,
    next_query: Instant,
    /// How many general queries are still to come at the pace of a start.
    startup: u8,
    /// A router with a lower address has been heard, and `next_query` is when it counts as gone.
    is_silenced: bool,
    /// That router's, for as long as it queries.
    adopted: Timers,
    /// What receivers have asked for. A group with an entry for any source is in EXCLUDE mode.
    members: Timetable,
    exclusions: Exclusions,
    /// The members that have come or gone.
    changed: Vec<TreeId>,
}

impl Querier {
    pub fn new(address: IpAddr, now: Instant) -> Self {
        let (members, exclusions, changed) = Default::default();
        Self {
            address,
            next_query: now,
            startup: Timers::DEFAULT.robustness,
            adopted: Timers::DEFAULT,
            is_silenced: false,
            members,
            exclusions,
            changed,
        }
    }

    pub fn has(&self, tree: TreeId) -> bool {
        self.members.has(tree)
    }

    /// Whether receivers want a group, and all of them exclude this source of it.
    pub fn excludes(&self, tree: TreeId) -> bool {
        self.exclusions.blocks(tree) && !self.has(tree)
    }

    /// What receivers want of one group.
    pub fn of_group(&self, group: IpAddr) -> impl Iterator<Item = TreeId> {
        self.members.of_group(group)
    }

    /// The sources of a group that receivers ask for by name or exclude.
    pub fn named_sources(&self, group: IpAddr) -> impl Iterator<Item = TreeId> {
        let wanted = self.of_group(group).filter(|tree| tree.source.is_some());
        wanted.chain(self.exclusions.of_group(group))
    }

    pub fn trees(&self) -> impl Iterator<Item = TreeId> {
        self.members.trees()
    }

    /// The trees that may have gained or lost their receivers since the last call.
    pub fn take_changed(&mut self) -> Vec<TreeId> {
        self.changed.drain(..).chain(self.exclusions.changed.drain(..)).collect()
    }

    pub fn deadline(&self) -> Instant {
        let timers = self.members.deadline().into_iter().chain(self.exclusions.deadline());
        timers.fold(self.next_query, Instant::min)
    }

    /// When the queries that start now have all gone unanswered.
    fn end_of_queries(&self, response: Duration, now: Instant) -> Instant {
        now + response * self.adopted.robustness.into()
    }

    /// The port loses a group or a source soon, unless a receiver speaks up.
    fn shorten(&mut self, tree: TreeId, response: Duration, now: Instant) {
        let timer = Timer {
            until: self.end_of_queries(response, now),
            query: (!self.is_silenced).then_some(now),
        };
        self.members.shorten(tree, timer);
        self.exclusions.pending.shorten(tree, timer);
    }

    /// The RFC's "Send Q". A router that is not the querier waits to hear that query.
    fn ask_about(&mut self, trees: &BTreeSet<TreeId>, now: Instant) {
        if !self.is_silenced {
            for &tree in trees {
                self.shorten(tree, LAST_MEMBER_INTERVAL, now);
            }
        }
    }

    pub fn receive(&mut self, from: IpAddr, message: Message, now: Instant) -> Result<(), Fault> {
        match message {
            // A switch that queries in a router's place has no address.
            Message::Query(query) if from < self.address && !from.is_unspecified() => {
                // A query for one group has the time to answer that one.
                let is_general: bool = query.group.is_unspecified();
                let response: Duration =
                    if is_general { query.timers.response } else { self.adopted.response };
                self.adopted = Timers { response, ..query.timers };
                (self.is_silenced, self.startup) = (true, 0);
                self.next_query = now + self.rounds() + response / 2;
                let group = query.sources.is_empty().then_some(None);
                let sources = query
                    .sources
                    .iter()
                    .copied()
                    .map(Some)
                    .chain(group)
                    .filter(|_| !query.suppress);
                sources.for_each(|source| {
                    self.shorten(TreeId { group: query.group, source }, query.timers.response, now)
                });
                Ok(())
            }
            Message::Query(_) => Ok(()),
            // One bad record does not spoil the others.
            Message::Report(records) => {
                records.iter().map(|record| self.record(record, now)).fold(Ok(()), Result::and)
            }
        }
    }

    /// The time of as many general queries as may be lost.
    fn rounds(&self) -> Duration {
        self.adopted.interval * self.adopted.robustness.into()
    }

    /// When what a receiver reports now has to have been reported again.
    fn end_of_membership(&self, now: Instant) -> Instant {
        now + self.rounds() + self.adopted.response
    }

    /// Section 6.4.
    fn record(&mut self, record: &Record, now: Instant) -> Result<(), Fault> {
        let shared: TreeId = TreeId::shared(record.group);
        if !shared.is_routable() {
            return Ok(());
        }
        let named: BTreeSet<TreeId> = (record.sources.iter())
            .map(|&source| TreeId { source: Some(source), ..shared })
            .filter(|tree| tree.is_routable())
            .collect();
        let until: Instant = self.end_of_membership(now);
        match record.change {
            Change::Allow => self.include(&named, until),
            Change::Only => {
                let pending = self.exclusions.pending.of_group(record.group);
                let known: BTreeSet<TreeId> = self.of_group(record.group).chain(pending).collect();
                self.ask_about(&(&known - &named), now);
                self.include(&named, until)
            }
            Change::Block => {
                let is_excluding: bool = self.has(shared);
                let outcome: Result<(), Fault> = (named.iter().filter(|_| is_excluding))
                    .try_for_each(|&tree| self.exclusions.add(tree, Some(until)));
                self.ask_about(&named, now);
                outcome
            }
            Change::AllBut | Change::StillAllBut => {
                let soon: Instant = self.end_of_queries(LAST_MEMBER_INTERVAL, now);
                let follows_leave: bool = self.members.until(shared).is_some_and(|end| end <= soon);
                let outcome: Result<(), Fault> = self.exclude(shared, &named, until);
                if record.change == Change::AllBut || follows_leave {
                    self.ask_about(&named, now);
                }
                outcome
            }
            Change::All => {
                self.exclude(shared, &named, until)?;
                self.exclusions.older_hosts.hold(shared, until);
                Ok(())
            }
        }
    }

    fn hold(&mut self, tree: TreeId, until: Instant) -> Result<(), Fault> {
        if !self.has(tree) {
            if self.members.len() >= MAX_TREES {
                return Err(Fault::OverLimit);
            }
            self.changed.push(tree);
        }
        self.members.hold(tree, until);
        Ok(())
    }

    /// A receiver wants these sources.
    fn include(&mut self, sources: &BTreeSet<TreeId>, until: Instant) -> Result<(), Fault> {
        let include_one = |&tree: &TreeId| {
            self.exclusions.free(tree);
            self.hold(tree, until)?;
            if self.has(TreeId::shared(tree.group)) {
                self.exclusions.add(tree, Some(until))?;
            }
            Ok(())
        };
        sources.iter().map(include_one).fold(Ok(()), Result::and)
    }

    /// A receiver wants all of a group's sources but these.
    fn exclude(
        &mut self,
        shared: TreeId,
        sources: &BTreeSet<TreeId>,
        until: Instant,
    ) -> Result<(), Fault> {
        let was_excluding: bool = self.has(shared);
        self.hold(shared, until)?;
        self.exclusions.free_all_but(shared.group, sources);
        sources.iter().try_for_each(|&tree| {
            // In INCLUDE mode, every source that another receiver wants is known by name.
            let start = if was_excluding { Some(until) } else { self.members.until(tree) };
            self.exclusions.add(tree, start)
        })
    }

    /// Forgets the receivers that are gone. Returns the queries to send, each with its destination.
    pub fn advance(&mut self, now: Instant) -> Vec<(IpAddr, Vec<u8>)> {
        let mut queries: Vec<(IpAddr, Vec<u8>)> = Vec::new();
        let mut ask = |group: IpAddr, source: Option<IpAddr>, response: Duration| {
            let timers: Timers = Timers { response, ..Timers::DEFAULT };
            let query: Query =
                Query { group, sources: source.into_iter().collect(), suppress: false, timers };
            queries.push((query.destination(), query.to_bytes()));
        };
        if now >= self.next_query {
            self.adopted = Timers::DEFAULT;
            let response: Duration =
                if self.startup > 0 { LAST_MEMBER_INTERVAL } else { self.adopted.response };
            ask(net::address(net::family(self.address), 0), None, response);
            (self.is_silenced, self.startup) = (false, self.startup.saturating_sub(1));
            self.next_query =
                now + if self.startup > 0 { LAST_MEMBER_INTERVAL } else { self.adopted.interval };
        }
        let mut due: BTreeSet<TreeId> = BTreeSet::new();
        for tree in self.members.advance(&mut due, now) {
            self.changed.push(tree);
            if tree.source.is_none() {
                self.exclusions.forget(tree.group);
            }
        }
        self.exclusions.advance(&mut due, now);
        for tree in due {
            ask(tree.group, tree.source, LAST_MEMBER_INTERVAL);
        }
        queries
    }
}
