//! From a failure until the mirror follows the kernel again: holds, the local delay and new plans.

use std::{collections::BTreeSet, time::Instant};

use ipnet::IpNet;
use tracing::info;

use super::{
    GRACE, Mirror, delay::End, follower::News, igp_state::IgpState, knowledge, protection::Class,
};
use crate::daemon::{chassis::Chassis, needs::LinkName};

impl Mirror {
    pub(super) fn link_failed(&mut self, chassis: &Chassis, link: &LinkName, now: Instant) {
        // A link that nothing uses changes no route, and must not end another's delay.
        let is_used: bool = self
            .lists
            .iter()
            .flat_map(|list| &list.legs)
            .flat_map(|leg| leg.gateways())
            .any(|gateway| gateway.link == *link);
        if !is_used {
            return;
        }
        let end: Option<End> = self.delay.link_failed(now);
        self.end_delay(chassis, end, now);
        self.lists.hold(chassis, link, now + self.input.hold_down);
        if let Some(igp) = &mut self.igp {
            igp.link_failed(link, &self.protection);
        }
        self.judge_database(chassis, now);
    }

    fn judge_database(&mut self, chassis: &Chassis, now: Instant) {
        if self.delay.deadline().is_some() || self.lists.deadline().is_some() {
            let change = IgpState::change_since_failure(self.igp.as_ref(), &self.protection);
            let end: Option<End> = self.delay.database_shows(change, now);
            self.end_delay(chassis, end, now);
        }
    }

    /// BGP may take long over a full table, so its routes have the whole hold-down if all is calm.
    fn end_delay(&mut self, chassis: &Chassis, end: Option<End>, now: Instant) {
        let Some(end) = end else { return };
        self.lists.needs_changed = true;
        self.lists.shorten(now + GRACE, |class| {
            end == End::Disturbed || matches!(class, Class::Planned(..))
        });
        let held: Vec<IpNet> = self.lists.held_prefixes(chassis);
        if !held.is_empty() {
            info!(
                "repaired routes follow the kernel again: {}",
                if end == End::Elapsed { "the delay is over" } else { "more has changed" }
            );
        }
        self.changes.prefixes.extend(held);
    }

    pub(super) fn take_news(&mut self, chassis: &mut Chassis, news: News, now: Instant) {
        let Some(igp) = &mut self.igp else { return };
        if news.bgp.as_ref().is_some_and(|bgp| *bgp != self.protection.bgp) {
            self.changes.prefixes.extend(self.rib.networks());
        }
        let replaced = igp.take(news, &mut self.protection, now);
        self.follow_plans(chassis, &replaced, now);
    }

    /// `touched` are the plans that came or went.
    fn follow_plans(
        &mut self,
        chassis: &Chassis,
        touched: &[std::sync::Arc<knowledge::Knowledge>],
        now: Instant,
    ) {
        if !touched.is_empty() {
            self.changes.prefixes.extend(touched.iter().flat_map(|known| known.prefixes.keys()));
            (self.is_outdated, self.lists.needs_changed) = (true, true);
            self.judge_database(chassis, now);
        }
    }

    pub(super) fn expiries(&self) -> impl Iterator<Item = (&LinkName, Instant)> {
        self.failures
            .iter()
            .filter_map(|(link, (_, since))| Some((link, (*since)? + self.input.hold_down)))
    }

    pub(super) fn follow_timers(&mut self, chassis: &Chassis, now: Instant) {
        let end: Option<End> = self.delay.advance(now);
        self.end_delay(chassis, end, now);
        if self.lists.deadline().is_some_and(|until| now >= until) {
            self.changes.prefixes.extend(self.lists.held_prefixes(chassis));
        }
        while let Some((_, network)) = self.lingering.pop_front_if(|(until, _)| now >= *until) {
            self.changes.prefixes.push(network);
        }
        let expired: BTreeSet<LinkName> =
            self.expiries().filter(|(_, at)| now >= *at).map(|(link, _)| link.clone()).collect();
        self.is_outdated |=
            std::mem::replace(&mut self.protection.expired, expired) != self.protection.expired;
        if let Some(igp) = &mut self.igp {
            let dropped = igp.drop_stale(&mut self.protection, now);
            self.is_outdated |= igp.follow_returning_links(chassis, &mut self.protection, now);
            self.follow_plans(chassis, &dropped, now);
        }
    }
}
