//! What the operator's filters, rules and queues keep from XDP.

use std::collections::BTreeSet;

use netlink_packet_route::link::InfoKind;

use super::options::Coverage;
use crate::{
    kernel::{
        interfaces::Interface,
        obstacles::{Kind, Obstacle, Scope},
        system::System,
    },
    net::Family,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ingress,
    Egress,
}

/// The reasons why XDP may not forward a family from an interface, or to it. None if it may.
pub fn objections(
    system: &System,
    coverage: &Coverage,
    interface: &Interface,
    family: Family,
    direction: Direction,
) -> Vec<String> {
    let scopes = system.layers(interface).map(|layer| match direction {
        Direction::Ingress => Scope::Ingress(layer.name.clone()),
        Direction::Egress => Scope::Egress(layer.name.clone()),
    });
    let obstacles = scopes.chain([Scope::All]).flat_map(|scope| system.obstacles.at(&scope));
    obstacles
        .filter(|obstacle| obstacle.family.is_none_or(|other| other == family))
        .filter(|obstacle| must_respect(system, coverage, obstacle, interface))
        .map(|obstacle| describe(system, obstacle, family))
        .collect()
}

fn must_respect(
    system: &System,
    coverage: &Coverage,
    obstacle: &Obstacle,
    interface: &Interface,
) -> bool {
    match obstacle.kind {
        Kind::Setting => true,
        // A packet keeps its mark on the way from another interface of this namespace.
        Kind::Marked => {
            interface.kind == Some(InfoKind::Veth) && interface.parent.is_some()
                || interface.kind == Some(InfoKind::Vxlan)
                || coverage.bypass_firewall
                    && system.obstacles.iter().any(|other| other.kind >= Kind::Filter)
        }
        _ => !coverage.bypass_firewall,
    }
}

fn describe(system: &System, obstacle: &Obstacle, family: Family) -> String {
    let traffic: String = match &obstacle.scope {
        Scope::All => format!("all {family}"),
        Scope::Ingress(name) => format!("{family} from {name}"),
        Scope::Egress(name) => format!("{family} to {name}"),
    };
    let may_bypass: bool = obstacle.kind == Kind::Filter
        && system.obstacles.iter().all(|other| other.kind.harm().is_none());
    let remedy: &str = if may_bypass { "; --bypass-firewall would skip it" } else { "" };
    format!("{traffic}: {}{remedy}", obstacle.cause)
}

/// One for each thing that `--bypass-firewall` does real harm to.
pub fn bypass_warnings(system: &System, coverage: &Coverage) -> BTreeSet<String> {
    let bypassed = system.obstacles.iter().filter(|_| coverage.bypass_firewall);
    let warn = |obstacle: &Obstacle| {
        let harm: &str = obstacle.kind.harm()?;
        Some(format!("--bypass-firewall skips {harm}: {}; drop that option", obstacle.cause))
    };
    bypassed.filter_map(warn).collect()
}
