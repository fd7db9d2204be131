//! From a failure until the RIB follows its sources again: holds, the hold-down and the local
//! delay (RFC 5286 section 4.1, RFC 8333).

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use tracing::info;

use super::{
    delay::{Delay, End},
    hold::{Basis, Hold, Review},
    lists::PathLists,
    protection::Protection,
};
use crate::{
    adjacency::{Adjacencies, Changes},
    model::{Instance, Leg, LinkName, ListId, NextHop},
    topology::change::Change,
};

/// How long the daemon gets to install a route, once nothing else is being waited for.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub struct Timers {
    /// How long protected traffic stays on its repair while the neighbours converge.
    pub microloop_delay: Duration,
    /// The longest that an alternate outlives its link. None with a topology file, whose routes do not
    /// converge by themselves. There the delay begins when a reload drops a link.
    pub hold_down: Option<Duration>,
    /// The longest that any other repair waits for the daemon to replace its routes.
    pub repair_limit: Duration,
}

pub struct Convergence {
    timers: Timers,
    delay: Delay,
    /// The latest failed link, and the plans from before it failed.
    failure: Option<(LinkName, BTreeMap<String, Arc<Instance>>)>,
    /// The links without carrier whose alternates still serve, and until when.
    expiries: BTreeMap<LinkName, Instant>,
    last_serial: u64,
}

impl Convergence {
    pub fn new(timers: Timers) -> Self {
        let limit: Duration = timers.hold_down.unwrap_or(timers.microloop_delay);
        Self {
            timers,
            delay: Delay::new(timers.microloop_delay, limit),
            failure: None,
            expiries: BTreeMap::new(),
            last_serial: 0,
        }
    }

    /// The link whose local delay is running, and the plans from before it failed.
    pub fn delayed(&self) -> Option<&(LinkName, BTreeMap<String, Arc<Instance>>)> {
        self.failure.as_ref().filter(|_| self.delay.holds())
    }

    pub fn deadline(&self, lists: &PathLists) -> Option<Instant> {
        let holds = lists.held.iter().filter_map(|&id| Some(lists.get(id)?.hold.as_ref()?.until));
        holds.chain(self.delay.deadline()).chain(self.expiries.values().copied()).min()
    }

    /// Holds the lists that repair a failure. Returns whether the expired links have changed.
    pub fn follow_links(
        &mut self,
        changes: &Changes,
        adjacencies: &Adjacencies,
        protection: &mut Protection,
        lists: &mut PathLists,
        now: Instant,
    ) -> bool {
        let Some(hold_down) = self.timers.hold_down else { return false };
        // A link that nothing uses changes no route, and must not end another's delay.
        let mut failed: BTreeSet<&LinkName> =
            changes.failures.iter().map(|failure| &failure.link).collect();
        if !failed.is_empty() {
            failed = lists
                .next_hops()
                .filter_map(|hop| failed.get(&hop.gateway.link).copied())
                .collect();
        }
        let repairs = |leg: &Leg| {
            failed.contains(&leg.primary.gateway.link)
                && !adjacencies.state(&leg.primary.gateway).is_trusted()
                && leg
                    .backup_hop()
                    .is_some_and(|backup| !adjacencies.state(&backup.gateway).is_down())
        };
        if let Some(first) = failed.first() {
            self.begin(first, protection, lists, now);
            if failed.len() > 1 {
                end_delay(self.delay.database_shows(Change::Other, now), lists, now);
            }
            self.hold(protection, lists, repairs, now, hold_down);
            self.judge(protection, lists, now);
        }
        let mut has_changed: bool = false;
        for name in &changes.links {
            if adjacencies.link(name).is_none_or(|link| !link.own_state().is_down()) {
                self.expiries.remove(name);
                has_changed |= protection.expired.remove(name);
            } else if !protection.expired.contains(name) {
                self.expiries.entry(name.clone()).or_insert(now + hold_down);
            }
        }
        for (name, _) in self.expiries.extract_if(.., |_, until| now >= *until) {
            has_changed |= protection.expired.insert(name);
        }
        has_changed
    }

    /// For a plan that is about to replace another. A file that drops a link tells of its failure.
    pub fn foresee(
        &mut self,
        old: &Instance,
        new: &Instance,
        protection: &Protection,
        lists: &mut PathLists,
        now: Instant,
    ) {
        let dropped: Option<&LinkName> =
            old.links.keys().find(|name| !new.links.contains_key(*name));
        if let Some(link) = dropped.filter(|link| {
            self.timers.hold_down.is_none() && old.change(new, link) == Change::OnlyTheLink
        }) {
            self.begin(link, protection, lists, now);
            let is_on_link = |hop: &NextHop| hop.gateway.link == *link;
            let repairs = |leg: &Leg| {
                is_on_link(&leg.primary)
                    && leg.backup_hop().is_some_and(|backup| !is_on_link(backup))
            };
            self.hold(protection, lists, repairs, now, self.timers.microloop_delay);
        }
    }

    fn begin(
        &mut self,
        link: &LinkName,
        protection: &Protection,
        lists: &mut PathLists,
        now: Instant,
    ) {
        let end: Option<End> = self.delay.link_failed(now);
        self.failure = Some((link.clone(), protection.instances.clone()));
        end_delay(end, lists, now);
    }

    /// `brief` is how long an alternate may serve.
    fn hold(
        &mut self,
        protection: &Protection,
        lists: &mut PathLists,
        repairs: impl Fn(&Leg) -> bool,
        began: Instant,
        brief: Duration,
    ) {
        // The IGP's new way, which stands in for a dead route, is repaired like any other primary.
        let is_free = |hold: Option<&Hold>| hold.is_none_or(|hold| hold.basis == Basis::Converged);
        let repairing = (lists.iter())
            .filter(|(_, list)| is_free(list.hold.as_ref()) && list.legs.iter().any(&repairs));
        let holds = repairing.map(|(id, list)| {
            let basis: Basis =
                Basis::of(&list.recipe, list.legs.iter().filter(|leg| repairs(leg)), protection);
            let hold: Hold = Hold {
                serial: self.next_serial(),
                began,
                until: began + if basis.is_brief() { brief } else { self.timers.repair_limit },
                basis,
                has_paths: list.recipe.learnt().is_some_and(|learnt| learnt.paths.is_some()),
                is_retracted: false,
            };
            (id, hold)
        });
        for (id, hold) in holds.collect::<Vec<(ListId, Hold)>>() {
            lists.set_hold(id, Some(hold));
        }
    }

    /// Compares the plans with those from before the failure. With no plan, the failure is all
    /// that there is to know.
    pub fn judge(&mut self, protection: &Protection, lists: &mut PathLists, now: Instant) {
        if self.delay.deadline().is_none() && lists.held.is_empty() {
            self.failure = None;
        }
        let Some((link, before)) = &self.failure else { return };
        let changes = before.iter().map(|(name, old)| {
            protection.instances.get(name).map_or(Change::Other, |new| old.change(new, link))
        });
        end_delay(
            self.delay.database_shows(changes.max().unwrap_or(Change::OnlyTheLink), now),
            lists,
            now,
        );
    }

    pub fn advance(&mut self, lists: &mut PathLists, now: Instant) {
        end_delay(self.delay.advance(now), lists, now);
    }

    pub fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub fn repair_limit(&self) -> Duration {
        self.timers.repair_limit
    }

    pub fn review<'a>(
        &self,
        protection: &'a Protection,
        adjacencies: &'a Adjacencies,
        now: Instant,
    ) -> Review<'a> {
        let Timers { hold_down, repair_limit, .. } = self.timers;
        let limits: [Duration; 2] = [hold_down.unwrap_or(repair_limit), repair_limit];
        Review { protection, adjacencies, is_delayed: self.delay.holds(), limits, now }
    }
}

/// An alternate for a BGP route has the whole hold-down if all is calm.
fn end_delay(end: Option<End>, lists: &mut PathLists, now: Instant) {
    let Some(end) = end.filter(|_| !lists.held.is_empty()) else { return };
    let is_ended =
        |hold: &Hold| hold.basis == Basis::Plan || hold.basis.is_brief() && end == End::Disturbed;
    let holds = lists.held.iter().filter_map(|&id| Some((id, lists.get(id)?.hold.clone()?)));
    let ended: Vec<(ListId, Hold)> = holds.filter(|(_, hold)| is_ended(hold)).collect();
    if !ended.is_empty() {
        info!(
            "repaired routes follow their sources again: {}",
            if end == End::Elapsed { "the delay is over" } else { "more has changed" }
        );
    }
    for (id, hold) in ended {
        lists.set_hold(id, Some(Hold { until: hold.until.min(now + GRACE), ..hold }));
    }
}
