//! What the operator's filters, rules and queues keep from XDP.

use std::collections::BTreeSet;

use super::options::Coverage;
use crate::{
    kernel::interfaces::Interface,
    net::Family,
    policy::{Kind, Obstacle, Policy, Scope, Side},
};

/// The reasons why XDP may not forward a family from an interface, or to it. Empty if it may.
pub fn objections(
    policy: &Policy,
    coverage: &Coverage,
    interface: &Interface,
    family: Family,
    side: Side,
) -> Vec<String> {
    (policy.obstacles_at(interface, side, family))
        .filter(|obstacle| obstacle.kind == Kind::Setting || !coverage.bypass_firewall)
        .map(|obstacle| describe(policy, obstacle))
        .collect()
}

fn describe(policy: &Policy, Obstacle { family, scope, kind, cause }: &Obstacle) -> String {
    let traffic: String = match scope {
        Scope::All => format!("all {family}"),
        Scope::Ingress(name) => format!("{family} from {name}"),
        Scope::Egress(name) => format!("{family} to {name}"),
    };
    let may_bypass: bool =
        *kind == Kind::Filter && policy.obstacles().all(|other| other.kind.harm().is_none());
    let remedy: &str = if may_bypass { "; --bypass-firewall would skip it" } else { "" };
    format!("{traffic}: {cause}{remedy}")
}

/// One for each thing that `--bypass-firewall` does real harm to.
pub fn bypass_warnings(policy: &Policy, coverage: &Coverage) -> BTreeSet<String> {
    let bypassed = policy.obstacles().filter(|_| coverage.bypass_firewall);
    let warn = |obstacle: &Obstacle| {
        let harm: &str = obstacle.kind.harm()?;
        Some(format!("--bypass-firewall skips {harm}: {}; drop that option", obstacle.cause))
    };
    bypassed.filter_map(warn).collect()
}
