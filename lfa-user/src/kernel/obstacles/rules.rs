//! Policy routing rules beyond the kernel's own three.

use super::{Kind, Obstacle, Scope};
use crate::{
    kernel::{
        interfaces::Interfaces,
        rules::{Rule, main_priority},
    },
    net::Family,
};

pub fn find(all: &[Rule], interfaces: &Interfaces) -> Vec<Obstacle> {
    let mut found: Vec<Obstacle> = Vec::new();
    for family in Family::BOTH {
        let rules = || all.iter().filter(move |rule| rule.family == family);
        let mut add = |scope: Scope, kind: Kind, cause: String| {
            found.push(Obstacle { family: Some(family), scope, kind, cause })
        };
        if main_priority(all, family).is_none() {
            let cause: &str = "no policy rule sends all packets to the main table";
            rules().take(1).for_each(|_| add(Scope::All, Kind::Setting, cause.to_owned()));
            continue;
        }
        // Rules after the main table's are reached only by packets that XDP has no route for.
        let is_plain = |rule: &Rule, table: u8| rule.looks_up(table) && rule.is_unconditional();
        for rule in rules().take_while(|rule| !is_plain(rule, libc::RT_TABLE_MAIN)) {
            if rule.is_lfas || is_plain(rule, libc::RT_TABLE_LOCAL) || !may_match(rule, interfaces)
            {
                continue;
            }
            let ingress: Option<String> = rule.ingress.clone().filter(|_| !rule.is_inverted);
            let needs_mark: bool =
                !rule.is_inverted && rule.mark.is_some_and(|(value, mask)| value & mask != 0);
            add(
                ingress.map_or(Scope::All, Scope::Ingress),
                if needs_mark { Kind::Marked } else { Kind::Setting },
                format!("policy rule {} comes before the main table", rule.priority),
            );
        }
    }
    found
}

/// Whether a packet that is forwarded outside a VRF can match. None is from or to this router.
pub fn may_match(rule: &Rule, interfaces: &Interfaces) -> bool {
    let is_own = |host| interfaces.values().any(|interface| interface.addresses.contains(&host));
    rule.is_inverted
        || !(rule.needs_more_than_a_packet
            || rule.ingress.as_deref() == Some("lo")
            || rule.host.is_some_and(is_own))
}
