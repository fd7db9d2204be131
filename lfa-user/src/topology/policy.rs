//! The operator's choices among backups.

use clap::{Args, ValueEnum};
use serde::{Deserialize, Serialize};

/// One step in choosing among loop-free alternates (RFC 5286 section 3.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, ValueEnum)]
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
    #[value(alias = "lowest-metric")]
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
#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Choosing backups")]
pub struct PolicyOptions {
    /// How loop-free alternates rank, first things first [default: lan-disjoint,node,srlg,metric]
    #[arg(long, value_enum, value_name = "LIST", value_delimiter = ',')]
    pub tie_breakers: Vec<TieBreaker>,
    /// Use only alternates that are closer to the destination, which never loop
    #[arg(long)]
    pub downstream_only: bool,
    /// Use one alternate for all routes by a next hop
    #[arg(long)]
    pub per_next_hop: bool,
    /// Allow a backup on a link whose other direction is at the maximum metric
    #[arg(long)]
    pub allow_max_reverse_metric: bool,
    /// Have TI-LFA go round the primary's shared-risk groups where it can
    #[arg(long)]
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
