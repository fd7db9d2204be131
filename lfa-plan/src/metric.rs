//! The cost of a link, and of a path.

use std::{fmt, ops::Add};

use serde::{Deserialize, Serialize};

/// What one link or advertisement costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Metric(pub u32);

impl Metric {
    /// That of a link whose file gives none.
    pub const DEFAULT: Self = Self(10);
}

/// A sum of metrics. The longest path within the limits stays below 2^41.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Distance(pub u64);

impl Distance {
    /// Longer than any path. It stays so whatever is added to it.
    pub const UNREACHABLE: Self = Self(u64::MAX);

    /// Whether it is the length of a path.
    pub fn is_reachable(self) -> bool {
        self != Self::UNREACHABLE
    }

    /// What is left after a first part of it.
    pub(crate) fn beyond(self, start: Self) -> Self {
        Self(self.0 - start.0)
    }
}

impl Add for Distance {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl From<Metric> for Distance {
    fn from(metric: Metric) -> Self {
        Self(metric.0.into())
    }
}

impl fmt::Display for Distance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_reachable() { self.0.fmt(f) } else { f.write_str("∞") }
    }
}
