//! Flap damping: when a link or a BFD neighbour that came back is trusted again.

use std::time::{Duration, Instant};

/// Each flap doubles the wait, this many times at most.
const MAX_DOUBLINGS: u32 = 5;
/// A link is forgiven once it has carried traffic for this many times the basic wait.
const FORGIVEN_AFTER: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// It has not failed since the start.
    Steady,
    Down,
    Waiting {
        until: Instant,
    },
    Restored {
        since: Instant,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damping {
    restore_after: Duration,
    state: State,
    flaps: u32,
}

impl Damping {
    pub fn new(restore_after: Duration, is_up: bool) -> Self {
        Self { restore_after, state: if is_up { State::Steady } else { State::Down }, flaps: 0 }
    }

    /// As a predecessor left it: down, after this many flaps.
    pub fn resumed(restore_after: Duration, flaps: u32) -> Self {
        Self { restore_after, state: State::Down, flaps: flaps.min(MAX_DOUBLINGS) }
    }

    /// For a successor. None if it is trusted.
    pub fn flaps(&self) -> Option<u32> {
        (!self.is_trusted()).then_some(self.flaps)
    }

    pub fn is_trusted(&self) -> bool {
        matches!(self.state, State::Steady | State::Restored { .. })
    }

    /// Whether it works, trusted or not.
    pub fn is_up(&self) -> bool {
        self.state != State::Down
    }

    /// When [`Damping::recover`] should be called again.
    pub fn deadline(&self) -> Option<Instant> {
        if let State::Waiting { until } = self.state { Some(until) } else { None }
    }

    pub fn fail(&mut self, now: Instant) {
        self.flaps = match self.state {
            State::Down => self.flaps,
            State::Steady => 0,
            State::Restored { since } if now >= since + self.restore_after * FORGIVEN_AFTER => 0,
            State::Waiting { .. } | State::Restored { .. } => (self.flaps + 1).min(MAX_DOUBLINGS),
        };
        self.state = State::Down;
    }

    pub fn recover(&mut self, now: Instant) {
        if self.state == State::Down {
            self.state = State::Waiting { until: now + self.restore_after * (1 << self.flaps) };
        }
        if self.deadline().is_some_and(|until| now >= until) {
            self.state = State::Restored { since: now };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAIT: Duration = Duration::from_secs(2);

    /// Fails the link at `now`, brings it back, and returns how long it is held.
    fn flap(link: &mut Damping, now: Instant) -> Duration {
        link.fail(now);
        assert!(!link.is_trusted());
        link.recover(now);
        link.deadline().map_or(Duration::ZERO, |until| until - now)
    }

    #[test]
    fn traffic_returns_when_the_wait_is_over_and_no_sooner() {
        let (mut link, start) = (Damping::new(WAIT, true), Instant::now());
        assert!(link.is_trusted());
        assert_eq!(flap(&mut link, start), WAIT);
        link.recover(start + WAIT - Duration::from_nanos(1));
        assert!(!link.is_trusted());
        link.recover(start + WAIT);
        assert!(link.is_trusted());
    }

    #[test]
    fn each_flap_doubles_the_wait_up_to_a_cap_and_calm_resets_it() {
        let (mut link, start) = (Damping::new(WAIT, true), Instant::now());
        let waits: Vec<_> = (0..7).map(|_| flap(&mut link, start).as_secs()).collect();
        assert_eq!(waits, [2, 4, 8, 16, 32, 64, 64]);
        let restored = start + WAIT * 32;
        link.recover(restored);
        assert_eq!(flap(&mut link, restored + WAIT * FORGIVEN_AFTER), WAIT);
    }

    #[test]
    fn a_failure_soon_after_the_return_is_a_flap() {
        let (mut link, start) = (Damping::new(WAIT, true), Instant::now());
        flap(&mut link, start);
        link.recover(start + WAIT);
        assert_eq!(flap(&mut link, start + WAIT * 2), WAIT * 2);
    }

    #[test]
    fn a_zero_wait_never_damps() {
        let (mut link, start) = (Damping::new(Duration::ZERO, true), Instant::now());
        for _ in 0..10 {
            flap(&mut link, start);
            assert!(link.is_trusted());
        }
    }
}
