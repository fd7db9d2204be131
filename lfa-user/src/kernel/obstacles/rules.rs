//! Policy routing rules beyond the kernel's own three.

use netlink_packet_core::Parseable;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};
use rustix::io::Errno;

use super::{Obstacle, Scope};
use crate::{
    kernel::{
        netlink::{self, Netlink},
        routes::address_family,
    },
    net::Family,
};

enum Rule {
    /// It sends every packet to this table.
    Lookup(u8, u32),
    Selective(Scope, u32),
}

pub fn find(netlink: &mut Netlink) -> netlink::Result<Vec<Obstacle>> {
    let mut found: Vec<Obstacle> = Vec::new();
    for family in Family::BOTH {
        let mut request: RuleMessage = RuleMessage::default();
        request.header.family = address_family(family);
        let rules: Vec<Rule> = match netlink.dump(libc::RTM_GETRULE, &request, classify) {
            // The kernel was built without policy routing.
            Err(error) if [Errno::OPNOTSUPP, Errno::AFNOSUPPORT].contains(&error.errno) => continue,
            other => other?,
        };
        let mut add = |scope: Scope, cause: String| {
            found.push(Obstacle { family: Some(family), scope, firewall: false, cause })
        };
        // Rules after the main table's are reached only by packets that XDP has no route for.
        let main: Option<usize> =
            rules.iter().position(|rule| matches!(rule, Rule::Lookup(libc::RT_TABLE_MAIN, _)));
        if main.is_none() {
            add(Scope::All, "no policy rule sends all packets to the main table".to_owned());
        }
        for rule in rules.into_iter().take(main.unwrap_or(0)) {
            let (scope, priority): (Scope, u32) = match rule {
                Rule::Lookup(libc::RT_TABLE_LOCAL, _) => continue,
                Rule::Lookup(_, priority) => (Scope::All, priority),
                Rule::Selective(scope, priority) => (scope, priority),
            };
            add(scope, format!("policy rule {priority} comes before the main table"));
        }
    }
    Ok(found)
}

/// None for a rule that no packet forwarded outside a VRF can match.
fn classify(payload: &[u8]) -> Option<Rule> {
    let Ok(RuleMessage { header, attributes, .. }) = RuleMessage::parse(payload) else {
        return Some(Rule::Selective(Scope::All, 0));
    };
    let inverted: bool = header.flags.contains(RuleFlags::Invert);
    let mut plain: bool = header.action == RuleAction::ToTable && header.tos == 0 && !inverted;
    let mut scope: Scope = Scope::All;
    let mut priority: u32 = 0;
    for attribute in attributes {
        match attribute {
            RuleAttribute::Priority(value) => priority = value,
            RuleAttribute::Table(_)
            | RuleAttribute::Protocol(_)
            | RuleAttribute::SuppressPrefixLen(u32::MAX) => {}
            RuleAttribute::L3MDev(true) if !inverted => return None,
            RuleAttribute::Iifname(name) if name == "lo" && !inverted => return None,
            RuleAttribute::Iifname(name) if !inverted => {
                (scope, plain) = (Scope::Ingress(name), false)
            }
            _ => plain = false,
        }
    }
    Some(if plain {
        Rule::Lookup(header.table, priority)
    } else {
        Rule::Selective(scope, priority)
    })
}
