//! When the daemon's database is read. Pure: time is an argument.
//!
//! An update on the wire is the cue to read. It can pass before the daemon has acted on it, so
//! reads repeat at growing intervals, down to a slow poll.
//!
//! When a link returns, a neighbour may send traffic to this router before this router's routes use
//! the link, and that traffic loops until they do. A read would keep the daemon from its routes just
//! then, and no repair depends on it. So it waits until the updates have paused.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use crate::model::LinkName;

const FIRST_PAUSE: Duration = Duration::from_millis(2);
pub const SLOW_POLL: Duration = Duration::from_secs(2);
/// A read takes the daemon's time too. After a cue, and in the slow poll, the pause is at least
/// this many times as long as the read.
const REST: [u32; 2] = [3, 50];
/// While a link returns, how long a read waits after the latest cue, and at most after the first.
/// FRR's zebra installs routes 10 ms after it gets them.
const QUIET: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];
/// How long a link counts as returning: at most, and once the database has it.
const RETURN: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(3)];

pub struct Pace {
    /// When the next read is.
    pub due: Instant,
    pause: Duration,
    rested: Instant,
    /// The first cue since the latest read.
    first_cue: Option<Instant>,
}

impl Pace {
    pub fn new(now: Instant) -> Self {
        Self { due: now, pause: FIRST_PAUSE, rested: now, first_cue: None }
    }

    pub fn cue(&mut self, is_link_returning: bool, now: Instant) {
        let first: Instant = *self.first_cue.get_or_insert(now);
        (self.pause, self.due) = if is_link_returning {
            (QUIET[0], self.rested.max((now + QUIET[0]).min(first + QUIET[1])))
        } else {
            (FIRST_PAUSE, self.due.min(self.rested.max(now + FIRST_PAUSE)))
        };
    }

    /// After a read that `took` this much of the daemon's time. The next comes within `limit`, if
    /// the daemon has had its rest by then.
    pub fn note_read(&mut self, took: Duration, limit: Option<Duration>, now: Instant) {
        let pause: Duration =
            if self.pause < SLOW_POLL { self.pause } else { SLOW_POLL.max(took * REST[1]) };
        self.rested = now + took * REST[0];
        self.due = self.rested.max(now + limit.map_or(pause, |limit| limit.min(pause)));
        (self.pause, self.first_cue) = ((self.pause * 4).min(SLOW_POLL), None);
    }
}

/// Which of the IGP's links are returning.
#[derive(Default)]
pub struct Returns {
    down: BTreeSet<LinkName>,
    /// Each with the time until which it counts.
    returning: BTreeMap<LinkName, Instant>,
}

impl Returns {
    /// `down` are the links that are down now. Returns until when some link is returning. A new
    /// failure ends that, since its repair does depend on the database.
    pub fn follow(
        &mut self,
        down: BTreeSet<LinkName>,
        is_in_database: impl Fn(&LinkName) -> bool,
        now: Instant,
    ) -> Option<Instant> {
        self.returning
            .extend(self.down.difference(&down).map(|link| (link.clone(), now + RETURN[0])));
        let has_new_failure: bool = !down.is_subset(&self.down);
        self.down = down;
        self.returning.retain(|link, until| {
            if is_in_database(link) {
                *until = (*until).min(now + RETURN[1]);
            }
            !has_new_failure && now < *until
        });
        self.returning.values().copied().max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_cue_is_read_at_once_but_while_a_link_returns_only_when_the_updates_pause() {
        let start = Instant::now();
        let mut pace = Pace::new(start);
        pace.note_read(Duration::ZERO, None, start);
        for (at, is_link_returning, due) in
            [(1, true, 51), (40, true, 90), (240, true, 251), (241, false, 243)]
        {
            pace.cue(is_link_returning, start + at * MS);
            assert_eq!(pace.due, start + due * MS);
        }
    }

    #[test]
    fn a_link_returns_until_soon_after_the_database_has_it_or_another_fails() {
        let (start, mut returns) = (Instant::now(), Returns::default());
        for (at, down, is_in_database, until) in [
            (0, &["a"][..], true, None),
            (10, &[], false, Some(70)),
            (20, &[], true, Some(23)),
            (23, &[], true, None),
            (30, &["a"], false, None),
            (31, &[], false, Some(91)),
            (32, &["b"], false, None),
        ] {
            let down = down.iter().map(|&name| name.into()).collect();
            let found = returns.follow(down, |_| is_in_database, start + at * 1000 * MS);
            assert_eq!(found, until.map(|until| start + until * 1000 * MS), "at {at}");
        }
    }
}
