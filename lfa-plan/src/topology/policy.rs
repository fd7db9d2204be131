//! The operator's choices among backups.

use serde::{Deserialize, Serialize};

/// One step in choosing among loop-free alternates (RFC 5286 section 3.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum TieBreaker {
    /// It stays off the primary's LAN
    LanDisjoint,
    /// It avoids the next-hop router
    Node,
    /// It avoids more of the primary's shared-risk groups
    Srlg,
    /// Its neighbour is closer to the destination than the root is
    Downstream,
    /// It is one of the other equal-cost primaries
    Primary,
    /// It is not
    NonPrimary,
    /// Its path is the cheaper
    #[serde(alias = "lowest-metric")]
    Metric,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    pub tie_breakers: Vec<TieBreaker>,
    pub downstream_only: bool,
    /// RFC 5286 section 3.8: one alternate for all routes by a next hop.
    pub per_next_hop: bool,
    /// RFC 8518 section 5.1.
    pub allow_max_reverse_metric: bool,
    /// TI-LFA goes round the primary's shared-risk groups where it can.
    pub srlg_protection: bool,
}

impl Default for Policy {
    fn default() -> Self {
        use TieBreaker::{LanDisjoint, Metric, Node, Srlg};
        Self {
            tie_breakers: vec![LanDisjoint, Node, Srlg, Metric],
            downstream_only: false,
            per_next_hop: false,
            allow_max_reverse_metric: false,
            srlg_protection: false,
        }
    }
}

/// The same on the command line, where they add to the file's.
#[derive(Clone, Debug, Default)]
pub struct PolicyOptions {
    /// An empty list leaves the file's.
    pub tie_breakers: Vec<TieBreaker>,
    pub downstream_only: bool,
    pub per_next_hop: bool,
    pub allow_max_reverse_metric: bool,
    pub srlg_protection: bool,
}

impl PolicyOptions {
    pub fn apply(&self, policy: &mut Policy) {
        if !self.tie_breakers.is_empty() {
            policy.tie_breakers.clone_from(&self.tie_breakers);
        }
        policy.downstream_only |= self.downstream_only;
        policy.per_next_hop |= self.per_next_hop;
        policy.allow_max_reverse_metric |= self.allow_max_reverse_metric;
        policy.srlg_protection |= self.srlg_protection;
    }
}
