//! How the kernel spreads flows over a multipath route's legs.

use lfa_common::hash_policy::HashPolicy;

use super::{bpf, rules::Rule, sysctl};
use crate::net::Family;

/// As `fib_multipath_hash` and `rt6_multipath_hash` have it. The kernel does not announce a change of
/// the setting.
pub fn hash_policy(family: Family, rules: &[Rule]) -> HashPolicy {
    let directory: &str = ["ipv4", "ipv6"][family as usize];
    // IPv6 hashes what its flow dissector found for the rules, if any of them needs it.
    let is_dissected: bool =
        family == Family::V6 && rules.iter().any(|rule| rule.family == family && rule.dissects());
    let policy: HashPolicy = HashPolicy(
        match sysctl::read(&format!("{directory}/fib_multipath_hash_policy")).unwrap_or(0) {
            0 if is_dissected => {
                HashPolicy::QUOTES | HashPolicy::DISSECTS | HashPolicy::SWAPS_LABEL
            }
            0 => HashPolicy::QUOTES,
            1 => HashPolicy::DISSECTS | HashPolicy::PACKET_HASH,
            2 if family == Family::V4 => HashPolicy::INNER,
            2 => HashPolicy::DISSECTS | HashPolicy::INNER | HashPolicy::SWAPS_LABEL,
            _ => HashPolicy::DIFFERS,
        },
    );
    if policy.has(HashPolicy::DISSECTS | HashPolicy::INNER) && bpf::has_flow_dissector() {
        return HashPolicy(HashPolicy::DIFFERS);
    }
    policy
}
