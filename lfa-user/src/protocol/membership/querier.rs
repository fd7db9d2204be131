//! The receivers on one port, in one family.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use lfa_common::multicast::MAX_TREES;

use super::message::{Change, Message, Query, Record, Timers};
use crate::{
    net,
    protocol::{datagram::Fault, tree::TreeId},
};

/// Also the time to answer the first queries, so that a restarted router learns fast.
const LAST_MEMBER_INTERVAL: Duration = Duration::from_secs(1);

struct Member {
    until: Instant,
    /// When it is asked whether anyone still wants it.
    query: Option<Instant>,
}

impl Member {
    fn deadline(&self) -> Instant {
        self.query.unwrap_or(self.until)
    }
}

pub struct Querier {
    address: IpAddr,
    next_query: Instant,
    /// How many general queries are still to come at the pace of a start.
    startup: u8,
    /// A router with a lower address has been heard, and `next_query` is when it counts as gone.
    is_silenced: bool,
    /// That router's, for as long as it queries.
    adopted: Timers,
    members: BTreeMap<TreeId, Member>,
    timers: BTreeSet<(Instant, TreeId)>,
    /// The trees that gained or lost their receivers.
    pub changed: Vec<TreeId>,
}

impl Querier {
    pub fn new(address: IpAddr, now: Instant) -> Self {
        let (members, timers, changed) = Default::default();
        Self {
            address,
            next_query: now,
            startup: Timers::DEFAULT.robustness,
            adopted: Timers::DEFAULT,
            is_silenced: false,
            members,
            timers,
            changed,
        }
    }

    pub fn has(&self, tree: TreeId) -> bool {
        self.members.contains_key(&tree)
    }

    /// What receivers want of one group.
    pub fn of_group(&self, group: IpAddr) -> impl Iterator<Item = TreeId> {
        let later = self.members.range(TreeId::shared(group)..).map(|(tree, _)| *tree);
        later.take_while(move |tree| tree.group == group)
    }

    pub fn trees(&self) -> impl Iterator<Item = TreeId> {
        self.members.keys().copied()
    }

    pub fn deadline(&self) -> Instant {
        self.timers.first().map_or(self.next_query, |&(due, _)| due.min(self.next_query))
    }

    fn set(&mut self, tree: TreeId, member: Member) {
        let deadline: Instant = member.deadline();
        match self.members.insert(tree, member) {
            Some(old) => drop(self.timers.remove(&(old.deadline(), tree))),
            None => self.changed.push(tree),
        }
        self.timers.insert((deadline, tree));
    }

    /// The tree goes soon, unless a receiver speaks up.
    fn doubt(&mut self, tree: TreeId, response: Duration, now: Instant) {
        let until: Instant = now + response * self.adopted.robustness.into();
        if self.members.get(&tree).is_some_and(|member| member.until > until) {
            self.set(tree, Member { until, query: (!self.is_silenced).then_some(now) });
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
                    self.doubt(TreeId { group: query.group, source }, query.timers.response, now)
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

    fn record(&mut self, record: &Record, now: Instant) -> Result<(), Fault> {
        let shared: TreeId = TreeId::shared(record.group);
        let named: BTreeSet<TreeId> = record
            .sources
            .iter()
            .map(|&source| TreeId { source: Some(source), ..shared })
            .collect();
        let (wanted, doubted): (BTreeSet<TreeId>, BTreeSet<TreeId>) = match record.change {
            Change::Allow => (named, BTreeSet::new()),
            Change::All => ([shared].into(), BTreeSet::new()),
            Change::Block => (BTreeSet::new(), named),
            Change::Only => {
                let all = self.of_group(record.group);
                let others: BTreeSet<TreeId> = all.filter(|tree| !named.contains(tree)).collect();
                (named, others)
            }
        };
        if !self.is_silenced {
            doubted.into_iter().for_each(|tree| self.doubt(tree, LAST_MEMBER_INTERVAL, now));
        }
        for tree in wanted.into_iter().filter(|tree| tree.is_routable()) {
            if self.members.len() >= MAX_TREES && !self.has(tree) {
                return Err(Fault::OverLimit);
            }
            let until: Instant = now + self.rounds() + self.adopted.response;
            self.set(tree, Member { until, query: None });
        }
        Ok(())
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
        while let Some(&(due, tree)) = self.timers.first().filter(|(due, _)| now >= *due) {
            let Member { until, query } = self.members[&tree];
            if query.is_some() {
                ask(tree.group, tree.source, LAST_MEMBER_INTERVAL);
                self.set(
                    tree,
                    Member {
                        until,
                        query: Some(due + LAST_MEMBER_INTERVAL).filter(|&next| next < until),
                    },
                );
            } else {
                self.timers.pop_first();
                self.members.remove(&tree);
                self.changed.push(tree);
            }
        }
        queries
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::Family;

    const SECOND: Duration = Duration::from_secs(1);
    const MEMBERSHIP: Duration = Duration::from_secs(260);
    const OTHER_QUERIER: Duration = Duration::from_secs(255);

    fn report(querier: &mut Querier, kind: u8, sources: &[u8], now: Instant) {
        let mut bytes =
            vec![0x22, 0, 0, 0, 0, 0, 0, 1, kind, 0, 0, sources.len() as u8, 239, 1, 1, 1];
        bytes.extend(sources.iter().flat_map(|&last| [192, 0, 2, last]));
        querier
            .receive([10, 0, 0, 9].into(), Message::parse(&bytes, Family::V4).unwrap(), now)
            .unwrap();
    }

    fn trees(querier: &Querier) -> Vec<String> {
        querier.trees().map(|tree| tree.to_string().replace(",239.1.1.1", "")).collect()
    }

    fn started() -> (Querier, Instant) {
        let start = Instant::now();
        let mut querier = Querier::new([10, 0, 0, 5].into(), start);
        assert_eq!([0, 1, 2].map(|at| querier.advance(start + SECOND * at).len()), [1, 1, 0]);
        (querier, start + SECOND * 2)
    }

    #[test]
    fn a_leave_is_asked_about_twice_and_another_receiver_can_answer() {
        let (mut querier, now) = started();
        report(&mut querier, 5, &[1, 2, 3], now);
        report(&mut querier, 4, &[], now);
        report(&mut querier, 3, &[1], now);
        assert_eq!(querier.advance(now).len(), 3);
        report(&mut querier, 1, &[2], now);
        assert_eq!(querier.advance(now + SECOND).len(), 2);
        assert_eq!(trees(&querier).len(), 4);
        querier.advance(now + SECOND * 2);
        assert_eq!(trees(&querier), ["192.0.2.1", "192.0.2.2"]);
        querier.advance(now + MEMBERSHIP);
        assert!(trees(&querier).is_empty());
    }

    #[test]
    fn a_lower_address_takes_over_the_queries_until_it_falls_silent() {
        let (mut querier, now) = started();
        report(&mut querier, 5, &[1], now);
        let query = Query {
            group: [239, 1, 1, 1].into(),
            sources: vec![[192, 0, 2, 1].into()],
            suppress: false,
            timers: Timers { response: SECOND, ..Timers::DEFAULT },
        };
        let parsed = Message::parse(&query.to_bytes(), Family::V4).unwrap();
        querier.receive([10, 0, 0, 4].into(), parsed, now).unwrap();
        assert!(
            querier.advance(now + OTHER_QUERIER - SECOND).is_empty() && trees(&querier).is_empty()
        );
        assert_eq!(querier.advance(now + OTHER_QUERIER).len(), 1);
    }

    #[test]
    fn a_router_that_is_not_the_querier_keeps_receivers_for_as_long_as_the_querier_does() {
        // Three times 608 s, with 20.8 s to answer; and three times 10 s, with 2 s.
        for (response, interval, seconds) in [(0x8a, 0xa3, 1844), (20, 10, 31)] {
            let (mut querier, now) = started();
            let query = [0x11, response, 0, 0, 0, 0, 0, 0, 3, interval, 0, 0];
            let parsed = Message::parse(&query, Family::V4).unwrap();
            querier.receive([10, 0, 0, 4].into(), parsed, now).unwrap();
            report(&mut querier, 5, &[1], now);
            let silent_for = Duration::from_secs(if interval == 10 { 30 } else { 1834 });
            assert!(querier.advance(now + silent_for).is_empty());
            assert_eq!(querier.advance(now + SECOND * seconds).len(), 1);
            assert_eq!(trees(&querier).len(), 1);
            querier.advance(now + SECOND * (seconds + 1));
            assert!(trees(&querier).is_empty());
        }
    }
}
