//! When a link that came back may carry traffic again. Time is an argument.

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
    Holding {
        until: Instant,
    },
    Restored {
        since: Instant,
    },
}

#[derive(Debug)]
pub struct HoldDown {
    restore_after: Duration,
    state: State,
    flaps: u32,
}

impl HoldDown {
    pub fn new(restore_after: Duration, carrier: bool) -> Self {
        Self { restore_after, state: if carrier { State::Steady } else { State::Down }, flaps: 0 }
    }

    pub fn is_live(&self) -> bool {
        matches!(self.state, State::Steady | State::Restored { .. })
    }

    /// Whether it has carrier, trusted or not.
    pub fn is_up(&self) -> bool {
        self.state != State::Down
    }

    /// When [`HoldDown::has_carrier`] should be called again.
    pub fn deadline(&self) -> Option<Instant> {
        if let State::Holding { until } = self.state { Some(until) } else { None }
    }

    pub fn lost_carrier(&mut self, now: Instant) {
        self.flaps = match self.state {
            State::Down => self.flaps,
            State::Steady => 0,
            State::Restored { since } if now >= since + self.restore_after * FORGIVEN_AFTER => 0,
            State::Holding { .. } | State::Restored { .. } => (self.flaps + 1).min(MAX_DOUBLINGS),
        };
        self.state = State::Down;
    }

    pub fn has_carrier(&mut self, now: Instant) {
        if self.state == State::Down {
            self.state = State::Holding { until: now + self.restore_after * (1 << self.flaps) };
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
    fn flap(link: &mut HoldDown, now: Instant) -> Duration {
        link.lost_carrier(now);
        assert!(!link.is_live());
        link.has_carrier(now);
        link.deadline().map_or(Duration::ZERO, |until| until - now)
    }

    #[test]
    fn traffic_returns_when_the_wait_is_over_and_no_sooner() {
        let (mut link, start) = (HoldDown::new(WAIT, true), Instant::now());
        assert!(link.is_live());
        assert_eq!(flap(&mut link, start), WAIT);
        link.has_carrier(start + WAIT - Duration::from_nanos(1));
        assert!(!link.is_live());
        link.has_carrier(start + WAIT);
        assert!(link.is_live());
    }

    #[test]
    fn each_flap_doubles_the_wait_up_to_a_cap_and_calm_resets_it() {
        let (mut link, start) = (HoldDown::new(WAIT, true), Instant::now());
        let waits: Vec<_> = (0..7).map(|_| flap(&mut link, start).as_secs()).collect();
        assert_eq!(waits, [2, 4, 8, 16, 32, 64, 64]);
        let restored = start + WAIT * 32;
        link.has_carrier(restored);
        assert_eq!(flap(&mut link, restored + WAIT * FORGIVEN_AFTER), WAIT);
    }

    #[test]
    fn a_failure_soon_after_the_return_is_a_flap() {
        let (mut link, start) = (HoldDown::new(WAIT, true), Instant::now());
        flap(&mut link, start);
        link.has_carrier(start + WAIT);
        assert_eq!(flap(&mut link, start + WAIT * 2), WAIT * 2);
    }

    #[test]
    fn a_zero_wait_never_damps() {
        let (mut link, start) = (HoldDown::new(Duration::ZERO, true), Instant::now());
        for _ in 0..10 {
            flap(&mut link, start);
            assert!(link.is_live());
        }
    }
}
