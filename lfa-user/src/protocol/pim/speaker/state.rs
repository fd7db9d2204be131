//! What the speaker remembers of one tree.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use lfa_common::multicast::Role;

use super::registration::{Native, Registration};
use crate::protocol::pim::{
    asserts::Asserts,
    message::{Attribute, Claim, Entry},
    upstream::{Flow, Way},
};

/// How long the stream may take to come by a new way before the old one is pruned all the same.
/// It covers one lost Join.
const MAKE_BEFORE_BREAK: Duration = Duration::from_secs(65);
/// How often XDP is asked whether the stream has come by a new way.
const CHECK: Duration = Duration::from_millis(500);
/// How long a source that has fallen silent keeps its tree.
const KEEPALIVE: Duration = Duration::from_secs(210);

pub struct Joined {
    pub until: Instant,
    pub attributes: Vec<Attribute>,
    pub is_pruned: bool,
}

#[derive(Default)]
pub struct Tree {
    /// By neighbour and port, which is the order in which conflicts are decided.
    pub joins: BTreeMap<(IpAddr, u32), Joined>,
    /// As [`Demand::members`].
    pub members: BTreeSet<u32>,
    /// The receivers of a bidirectional tree that get only the sources which their hosts have named.
    /// They are not in its flow.
    pub selective: BTreeSet<u32>,
    pub asserts: Asserts,
    /// For each port that it would forward to, what it would assert there.
    pub claims: BTreeMap<u32, Claim>,
    pub flow: Flow,
    /// The Joins that stand, by port and neighbour.
    pub sent: BTreeMap<(u32, IpAddr), Entry>,
    /// They are to be sent again.
    pub repeat: bool,
    /// A shared tree has nothing here.
    pub source: Source,
    /// When the way that is being left goes at the latest.
    leaving: Option<Instant>,
    pub timer: Option<Instant>,
}

impl Tree {
    /// Whether some neighbour on a port has joined it.
    pub fn is_joined_on(&self, port: u32) -> bool {
        self.joins.keys().any(|(_, other)| *other == port)
    }

    /// Returns how many Joins went with it.
    pub fn forget_port(&mut self, port: u32) -> usize {
        self.asserts.forget(port);
        self.sent.retain(|(other, _), _| *other != port);
        self.joins.extract_if(.., |(_, other), _| *other == port).count()
    }

    /// Keeps the way that the receivers are on until XDP has moved them to a new one.
    pub fn make_before_break(&mut self, flow: &mut Flow, active: Option<u32>, now: Instant) {
        let left: Option<&Way> =
            active.filter(|&port| flow.way(port).is_none()).and_then(|port| self.flow.way(port));
        let until: Instant = self.leaving.take().unwrap_or(now + MAKE_BEFORE_BREAK);
        if let Some(way) = left.filter(|_| now < until && !flow.receivers.is_empty()) {
            flow.ways.push(Way { role: Role::Passive, feeds: Default::default(), ..way.clone() });
            self.leaving = Some(until);
        }
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let is_moving: bool = self.leaving.is_some() || self.source.is_switching();
        let own: [Option<Instant>; 3] =
            [self.asserts.deadline(), is_moving.then_some(now + CHECK), self.source.deadline(now)];
        self.joins.values().map(|joined| joined.until).chain(own.into_iter().flatten()).min()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// Only the shared tree brings its stream, or a neighbour's vectors.
    #[default]
    Unjoined,
    Switching,
    /// The RFC's SPT bit.
    Switched,
}

#[derive(Default)]
pub struct Source {
    pub stage: Stage,
    /// While it sends: when to look at its count of packets, and that count.
    pub keepalive: Option<(Instant, u64)>,
    /// The ports that have pruned it off the shared tree, from when and until when.
    pub pruned: BTreeMap<u32, (Instant, Instant)>,
    /// The shared tree's Joins that prune it, by port and neighbour.
    pub pruned_upstream: BTreeSet<(u32, IpAddr)>,
    /// The ports that want it as part of the shared tree.
    pub inherited: BTreeSet<u32>,
    pub registration: Option<Registration>,
    pub native: Option<Native>,
}

impl Source {
    pub fn keep_alive(&mut self, accepted: u64, now: Instant) {
        self.keepalive = Some((now + KEEPALIVE, accepted));
    }

    pub fn is_alive(&self) -> bool {
        self.keepalive.is_some()
    }

    pub fn is_switching(&self) -> bool {
        self.stage == Stage::Switching
    }

    pub fn is_on_shared_tree(&self) -> bool {
        self.stage != Stage::Switched && !self.inherited.is_empty()
    }

    pub fn expire(&mut self, accepted: u64, now: Instant) {
        self.pruned.retain(|_, (_, until)| now < *until);
        if self.keepalive.take_if(|(due, _)| now >= *due).is_some_and(|(_, old)| old != accepted) {
            self.keep_alive(accepted, now);
        }
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let prunes =
            self.pruned.values().map(|&(from, until)| if now < from { from } else { until });
        (prunes.chain(self.keepalive.map(|(due, _)| due)))
            .chain(self.registration.and_then(Registration::deadline))
            .min()
    }

    /// The shared tree as this source has it, with its standby ports among the receivers.
    /// `listeners` are the ports whose hosts want this source.
    pub fn inherit(&self, shared: &Tree, listeners: &BTreeSet<u32>, now: Instant) -> Flow {
        let is_wanted = |port: &u32| {
            listeners.contains(port)
                || shared.is_joined_on(*port)
                    && self.pruned.get(port).is_none_or(|(from, _)| now < *from)
        };
        let mut flow: Flow = shared.flow.clone();
        flow.receivers.extend(flow.standby.keys().chain(&shared.selective));
        flow.standby.retain(|port, _| is_wanted(port));
        flow.receivers.retain(is_wanted);
        flow.ways.iter_mut().for_each(|way| way.feeds.retain(is_wanted));
        flow
    }
}
