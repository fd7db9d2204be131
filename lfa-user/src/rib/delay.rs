//! The local delay after a link fails (RFC 8333 section 5.4). Time is an argument.
//!
//! It runs from when the database first shows the failure, because only then do the neighbours
//! begin to converge. Any other change ends it at once.

use std::time::{Duration, Instant};

use crate::topology::change::Change;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Idle,
    /// The database does not show the failure yet.
    Awaiting {
        until: Instant,
    },
    Running {
        until: Instant,
    },
}

/// How a delay ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Elapsed,
    /// More has changed than the one link, so the repairs were not planned for this.
    Disturbed,
}

pub struct Delay {
    length: Duration,
    hold_down: Duration,
    state: State,
}

impl Delay {
    pub fn new(length: Duration, hold_down: Duration) -> Self {
        Self { length, hold_down, state: State::Idle }
    }

    /// Whether repaired traffic should wait although the kernel has a new route.
    pub fn holds(&self) -> bool {
        self.state != State::Idle && !self.length.is_zero()
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Idle => None,
            State::Awaiting { until } | State::Running { until } => Some(until),
        }
    }

    pub fn link_failed(&mut self, now: Instant) -> Option<End> {
        let is_first: bool = self.state == State::Idle;
        self.state =
            if is_first { State::Awaiting { until: now + self.hold_down } } else { State::Idle };
        (!is_first).then_some(End::Disturbed)
    }

    /// `change` is that of the database since just before the failure.
    pub fn database_shows(&mut self, change: Change, now: Instant) -> Option<End> {
        self.state = match (self.state, change) {
            (State::Awaiting { until }, Change::OnlyTheLink) => {
                State::Running { until: until.min(now + self.length) }
            }
            (State::Awaiting { .. }, Change::NotYet)
            | (_, Change::OnlyTheLink)
            | (State::Idle, Change::NotYet) => self.state,
            // That includes the link's return.
            (_, Change::NotYet | Change::Other) => {
                self.state = State::Idle;
                return Some(End::Disturbed);
            }
        };
        None
    }

    pub fn advance(&mut self, now: Instant) -> Option<End> {
        self.deadline().filter(|&until| now >= until)?;
        self.state = State::Idle;
        Some(End::Elapsed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn failed() -> (Delay, Instant) {
        let (mut delay, start) = (Delay::new(2 * SECOND, 10 * SECOND), Instant::now());
        assert!(!delay.holds());
        assert_eq!(delay.link_failed(start), None);
        (delay, start)
    }

    #[test]
    fn it_runs_from_when_the_database_shows_the_failure() {
        let (mut delay, start) = failed();
        assert_eq!(delay.database_shows(Change::NotYet, start), None);
        assert_eq!(delay.advance(start + 3 * SECOND), None);
        for at in [3, 4] {
            assert_eq!(delay.database_shows(Change::OnlyTheLink, start + at * SECOND), None);
        }
        assert!(
            delay.advance(start + 5 * SECOND - Duration::from_nanos(1)).is_none() && delay.holds()
        );
        assert_eq!(delay.advance(start + 5 * SECOND), Some(End::Elapsed));
        assert!(!delay.holds());
    }

    #[test]
    fn the_hold_down_bounds_it_however_late_the_database_is() {
        let (mut delay, start) = failed();
        assert_eq!(delay.deadline(), Some(start + 10 * SECOND));
        delay.database_shows(Change::OnlyTheLink, start + 9 * SECOND);
        assert_eq!(delay.advance(start + 10 * SECOND), Some(End::Elapsed));
    }

    #[test]
    fn another_change_a_second_failure_or_the_link_s_return_ends_it_at_once() {
        let endings: [fn(&mut Delay, Instant) -> Option<End>; 3] = [
            |delay, now| delay.database_shows(Change::Other, now),
            |delay, now| delay.database_shows(Change::NotYet, now),
            Delay::link_failed,
        ];
        for end in endings {
            let (mut delay, start) = failed();
            delay.database_shows(Change::OnlyTheLink, start);
            assert_eq!(end(&mut delay, start), Some(End::Disturbed));
            assert!(!delay.holds());
        }
    }
}
