//! The fields by which the kernel spreads flows over a multipath route's legs.

use lfa_common::hash_policy::HashPolicy;

use super::sysctl;
use crate::net::Family;

const ADDRESSES: u8 = HashPolicy::SOURCE | HashPolicy::DESTINATION;
const PORTS: u8 = HashPolicy::SOURCE_PORT | HashPolicy::DESTINATION_PORT;
/// In `fib_multipath_hash_fields`. The higher bits name the fields inside a tunnel.
const OUTER_FIELDS: u32 = 0x3f;

/// The kernel does not announce a change.
pub fn hash_policy(family: Family) -> HashPolicy {
    let (directory, layer_3): (&str, u8) = match family {
        Family::V4 => ("ipv4", ADDRESSES),
        Family::V6 => ("ipv6", ADDRESSES | HashPolicy::PROTOCOL | HashPolicy::FLOW_LABEL),
    };
    let read = |name: &str| sysctl::read(&format!("{directory}/fib_multipath_hash_{name}"));
    HashPolicy(match read("policy").unwrap_or(0) {
        0 => layer_3,
        1 => ADDRESSES | HashPolicy::PROTOCOL | PORTS | HashPolicy::DISSECTS,
        2 => layer_3 | HashPolicy::DISSECTS | HashPolicy::INNER,
        _ => {
            let fields: u32 = read("fields").unwrap_or(0);
            let inner: u8 = if fields > OUTER_FIELDS { HashPolicy::INNER } else { 0 };
            (fields & OUTER_FIELDS) as u8 | HashPolicy::DISSECTS | inner
        }
    })
}
