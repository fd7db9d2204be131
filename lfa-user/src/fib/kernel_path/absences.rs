//! The primaries that are out of use, and how long translated connections wait for each. Pure.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use itertools::Itertools;

use super::{routes::Sources, steering::Absent};
use crate::{
    adjacency::{LinkState, State},
    kernel::interfaces::Interface,
    model::Gateway,
    net::Family,
};

#[derive(Default)]
pub struct Absences {
    /// How long a translated TCP connection waits for its failed primary.
    nat_wait: Duration,
    /// Each with the time of its failure, unless it works and is only drained or damped.
    primaries: HashMap<(Gateway, Family), Option<Instant>>,
    /// Some traffic has been on a backup, in this process or perhaps in a predecessor.
    pub has_moved: bool,
}

impl Absences {
    pub fn new(nat_wait: Duration, has_predecessor: bool) -> Self {
        Self { nat_wait, primaries: HashMap::new(), has_moved: has_predecessor }
    }

    pub fn update(&mut self, sources: Sources<'_>, now: Instant) {
        let legs = sources.rib.lists().flat_map(|(_, list)| &list.legs);
        let old = std::mem::take(&mut self.primaries);
        for hop in legs.filter(|leg| leg.backup.is_ok()).map(|leg| &leg.primary) {
            let state: State = sources.state(hop);
            if !state.is_trusted() {
                let key: (Gateway, Family) = (hop.gateway.clone(), hop.family);
                let since: Instant = old.get(&key).copied().flatten().unwrap_or(now);
                self.primaries.insert(key, state.is_down().then_some(since));
            }
        }
        self.has_moved |= !self.primaries.is_empty();
    }

    /// When the next wait of translated TCP connections ends.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let ends = self.primaries.values().flatten().map(|since| *since + self.nat_wait);
        ends.filter(|end| *end > now).min()
    }

    pub fn is_draining(&self, sources: Sources<'_>) -> bool {
        self.primaries
            .keys()
            .any(|(gateway, _)| sources.adjacencies.state(gateway) == State::Drained)
    }

    /// The ifindex of each primary's port that has lost carrier.
    pub fn without_carrier(&self, sources: Sources<'_>) -> impl Iterator<Item = u32> {
        let links = self
            .primaries
            .keys()
            .filter_map(move |(gateway, _)| sources.adjacencies.link(&gateway.link));
        links.filter(|link| link.own_state().is_down()).filter_map(LinkState::ifindex)
    }

    pub fn of_family<'a>(&self, sources: Sources<'a>, family: Family, now: Instant) -> Absent<'a> {
        let all = || self.primaries.iter().filter(|((_, other), _)| *other == family);
        let ports = |selects: &dyn Fn(Option<Instant>) -> bool| -> Vec<&'a Interface> {
            let selected = all().filter(|(_, since)| selects(**since));
            let ports = selected
                .filter_map(|((gateway, _), _)| sources.adjacencies.link(&gateway.link)?.ifindex());
            ports
                .sorted()
                .dedup()
                .filter_map(|ifindex| sources.system.interfaces.get(&ifindex))
                .collect()
        };
        let is_translated: bool = sources.effects.translates_sources[family as usize];
        Absent {
            awaited: ports(&|since| {
                is_translated && since.is_none_or(|since| now < since + self.nat_wait)
            }),
            resting: ports(&|since| since.is_none()),
            has_failure: all().any(|(_, since)| since.is_some()),
            is_draining: self.is_draining(sources),
        }
    }
}
