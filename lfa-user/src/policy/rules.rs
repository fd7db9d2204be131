//! Which policy rules a forwarded packet may match, beyond the kernel's own three.

use netlink_packet_route::link::InfoKind;

use super::{Answer, Check, Effects, Kind, Packet, Side};
use crate::{
    kernel::{
        interfaces::{Interface, Vrf},
        routes::TableId,
        rules::{Rule, home_priority},
        system::System,
    },
    net::Family,
};

/// The operator's rules that come before the one for the router's table, and that may take a packet
/// elsewhere. The later ones are reached only by packets that the table has no route for.
pub fn before_home(system: &System, family: Family) -> impl Iterator<Item = &Rule> {
    let all = system.rules.iter().filter(move |rule| rule.family == family);
    all.take_while(|rule| !rule.is_home(system.vrf.as_ref()))
        .filter(|rule| !(rule.is_lfas || rule.looks_up(TableId::LOCAL) && rule.is_unconditional()))
}

pub(super) fn checks<'a>(system: &'a System, effects: &'a Effects) -> Vec<Check<'a>> {
    let table: String = Vrf::table_name(system.vrf.as_ref());
    let mut checks: Vec<Check<'a>> = Vec::new();
    for family in Family::BOTH {
        // A kernel without policy routing has no rules at all.
        if system.rules.iter().any(|rule| rule.family == family)
            && home_priority(&system.rules, family, system.vrf.as_ref()).is_none()
        {
            let cause: String = format!("no policy rule sends all packets to {table}");
            checks.push(Check::of_family(family, Kind::Setting, cause));
            continue;
        }
        for rule in before_home(system, family) {
            let cause: String = format!("policy rule {} comes before {table}", rule.priority);
            checks.push(Check::new(Kind::Setting, cause, move |packet| {
                let marks = || match packet.port(Side::Ingress) {
                    Some(port) if !brings_marks(port) => effects.mark_bits(),
                    _ => u32::MAX,
                };
                Answer::unless_met(may_match(rule, system, packet, marks))
            }));
        }
    }
    checks
}

/// A packet keeps its mark on the way from another interface of this namespace, and VXLAN's group
/// policy sets one.
fn brings_marks(port: &Interface) -> bool {
    port.kind == Some(InfoKind::Veth) && port.parent.is_some() || port.kind == Some(InfoKind::Vxlan)
}

/// Whether the rule may match some packet that the router forwards, with the marks that its firewall sets.
pub fn may_match_any(rule: &Rule, system: &System, effects: &Effects) -> bool {
    may_match(rule, system, &Packet::new(rule.family, None, None), || effects.mark_bits())
}

/// `marks` gives the bits that the packet's mark may have. The packet is not for this router. In IPv4 it
/// is not from one of the router's addresses either, since the kernel and XDP both check that.
fn may_match(rule: &Rule, system: &System, packet: &Packet<'_>, marks: impl Fn() -> u32) -> bool {
    let is_own = |address| {
        let mut all = system.interfaces.values().filter(|interface| system.is_home(interface));
        all.any(|interface| interface.addresses.contains(&address))
    };
    let is_for_others = || {
        rule.egress.is_some()
            || rule.is_for_users
            || rule.is_for_vrfs && system.vrf.is_none()
            || rule.destination.is_some_and(is_own)
            || rule.family == Family::V4 && rule.source.is_some_and(is_own)
            || rule.mark.is_some_and(|(value, mask)| value & mask & !marks() != 0)
            || rule.ingress.as_ref().is_some_and(|name| !may_come_from(name, rule, system, packet))
    };
    rule.family == packet.family && (rule.is_inverted || !is_for_others())
}

fn may_come_from(name: &str, rule: &Rule, system: &System, packet: &Packet<'_>) -> bool {
    // A name that no interface has as its own is an alternative name of any, unless the rule is detached.
    if name == "lo" || system.interface(name).is_err() {
        return name != "lo" && !rule.is_detached;
    }
    // The reverse-path filter looks the source up as if the packet had come by its way out.
    let is_filtered = |port: &Interface| system.settings(port.index).rp_filter != 0;
    let is_reversed =
        || rule.family == Family::V4 && packet.port(Side::Ingress).is_none_or(is_filtered);
    let crosses = |side: Side| packet.may_cross(system, side, |interface| interface.name == name);
    crosses(Side::Ingress) || is_reversed() && crosses(Side::Egress)
}
