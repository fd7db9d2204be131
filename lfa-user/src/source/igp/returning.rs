//! Ordered convergence when a link comes back, from the draft that became RFC 8333. Time is an
//! argument.
//!
//! While the link is down, the daemon is set to advertise it at the maximum metric, so its return
//! moves no other router's traffic. This router's own tables move first, and then the metric is
//! put back.

use std::time::{Duration, Instant};

/// What is known of a link now.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    pub has_carrier: bool,
    pub in_database: bool,
    /// XDP uses it.
    pub is_live: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// It has had no adjacency yet.
    #[default]
    Unused,
    Normal,
    Raised,
    /// The local tables use it, and the metric is still raised.
    Leading {
        until: Instant,
    },
    /// The metric is back, and the kernel's routes are catching up.
    Settling {
        until: Instant,
    },
}

impl Stage {
    pub fn next(self, facts: Facts, now: Instant, lead: Duration, settle: Duration) -> Self {
        let is_back: bool = facts.in_database && facts.is_live;
        match self {
            Self::Unused if facts.in_database => Self::Normal,
            Self::Normal | Self::Settling { .. } if !facts.has_carrier && !facts.in_database => {
                Self::Raised
            }
            Self::Raised if is_back => Self::Leading { until: now + lead },
            Self::Leading { .. } if !is_back => Self::Raised,
            Self::Leading { until } if now >= until => Self::Settling { until: now + settle },
            Self::Settling { until } if now >= until || !is_back => Self::Normal,
            _ => self,
        }
    }

    pub fn is_raised(self) -> bool {
        matches!(self, Self::Raised | Self::Leading { .. })
    }

    /// While it has one, the plan's routes over the link go before the kernel's.
    pub fn deadline(self) -> Option<Instant> {
        if let Self::Leading { until } | Self::Settling { until } = self {
            Some(until)
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_local_tables_lead_once_the_link_is_back_and_then_the_metric_returns() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut stage = Stage::default();
        // The time, then carrier, database and liveness, then raised and leading.
        for (at, [has_carrier, in_database, is_live], expected) in [
            (0, [false, false, false], (false, false)),
            (1, [true, true, true], (false, false)),
            (2, [false, true, false], (false, false)),
            (3, [false, false, false], (true, false)),
            (4, [true, true, false], (true, false)),
            (5, [true, true, true], (true, true)),
            (6, [false, true, false], (true, false)),
            (7, [true, true, true], (true, true)),
            (8, [true, true, true], (true, true)),
            (9, [true, true, true], (false, true)),
            (14, [true, true, true], (false, false)),
        ] {
            stage = stage.next(
                Facts { has_carrier, in_database, is_live },
                start + at * second,
                2 * second,
                5 * second,
            );
            assert_eq!((stage.is_raised(), stage.deadline().is_some()), expected, "at {at}");
        }
    }
}
