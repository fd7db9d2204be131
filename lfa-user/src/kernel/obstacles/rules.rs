//! Policy routing rules beyond the kernel's own three.

use super::{Kind, Obstacle, Scope};
use crate::{
    kernel::{
        interfaces::{Interfaces, Vrf},
        routes::TableId,
        rules::{Rule, home_priority},
    },
    net::Family,
};

pub fn find(all: &[Rule], interfaces: &Interfaces, vrf: Option<&Vrf>) -> Vec<Obstacle> {
    let table: String = Vrf::table_name(vrf);
    let mut found: Vec<Obstacle> = Vec::new();
    for family in Family::BOTH {
        let rules = || all.iter().filter(move |rule| rule.family == family);
        let mut add = |scope: Scope, kind: Kind, cause: String| {
            found.push(Obstacle { family: Some(family), scope, kind, cause })
        };
        if home_priority(all, family, vrf).is_none() {
            let cause: String = format!("no policy rule sends all packets to {table}");
            rules().take(1).for_each(|_| add(Scope::All, Kind::Setting, cause.clone()));
            continue;
        }
        // Rules after the table's own are reached only by packets that XDP has no route for.
        for rule in rules().take_while(|rule| !rule.is_home(vrf)) {
            let is_local: bool = rule.looks_up(TableId::LOCAL) && rule.is_unconditional();
            if rule.is_lfas || is_local || !may_match(rule, interfaces, vrf) {
                continue;
            }
            let ingress: Option<String> = rule.ingress.clone().filter(|_| !rule.is_inverted);
            let needs_mark: bool =
                !rule.is_inverted && rule.mark.is_some_and(|(value, mask)| value & mask != 0);
            add(
                ingress.map_or(Scope::All, Scope::Ingress),
                if needs_mark { Kind::Marked } else { Kind::Setting },
                format!("policy rule {} comes before {table}", rule.priority),
            );
        }
    }
    found
}

/// Whether a packet that is forwarded in a VRF, or else in none, can match. None is from or to this router.
pub fn may_match(rule: &Rule, interfaces: &Interfaces, vrf: Option<&Vrf>) -> bool {
    let is_own = |host| interfaces.values().any(|interface| interface.addresses.contains(&host));
    rule.is_inverted
        || !(rule.needs_more_than_a_packet
            || rule.is_for_vrfs && vrf.is_none()
            || rule.ingress.as_deref() == Some("lo")
            || rule.host.is_some_and(is_own))
}
