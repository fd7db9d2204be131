//! The two link-state protocols, and the metrics that each can advertise.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::metric::Metric;

/// The protocol whose rules a network follows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Igp {
    /// IS-IS, with wide metrics.
    #[default]
    Isis,
    /// OSPF, of either version.
    Ospf,
}

impl Igp {
    /// The highest metric, which costs a link out (RFC 5305 section 3, RFC 6987 section 3).
    pub fn max_metric(self) -> Metric {
        Metric(match self {
            Self::Isis => 0xff_ffff,
            Self::Ospf => 0xffff,
        })
    }

    /// The highest cost at which a prefix is still reachable.
    pub(crate) fn max_prefix_cost(self) -> Metric {
        Metric(match self {
            Self::Isis => 0xfe00_0000,
            Self::Ospf => 0xff_fffe,
        })
    }
}

impl fmt::Display for Igp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Isis => "IS-IS",
            Self::Ospf => "OSPF",
        })
    }
}
