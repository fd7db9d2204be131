//! Policy routing rules.

use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, Parseable};
use netlink_packet_route::{
    route::RouteProtocol,
    rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage},
};
use rustix::io::Errno;

use super::{
    PROTOCOL,
    interfaces::Vrf,
    netlink::{self, Netlink},
    routes::{TableId, address_family},
};
use crate::net::Family;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Lookup,
    /// On to the first rule of this priority.
    Goto(u32),
    /// Any that ends the search without a route.
    Refuse,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub family: Family,
    pub priority: u32,
    pub action: Action,
    /// A rule of any action can name one, which is how `lfa` knows its own.
    pub table: u32,
    /// Some `lfa` made it.
    pub is_lfas: bool,
    pub is_inverted: bool,
    /// A value and its mask.
    pub mark: Option<(u32, u32)>,
    pub ingress: Option<String>,
    /// No interface has the name in `ingress`, not even as an alternative name.
    pub is_detached: bool,
    /// The interface that a socket is bound to.
    pub egress: Option<String>,
    /// Of a rule for one source, and of one for one destination.
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    /// The transport protocol.
    pub protocol: Option<u8>,
    pub has_ports: bool,
    /// It is for the sockets of some users other than root.
    pub is_for_users: bool,
    /// It is for the packets of any VRF, and leads to that one's table.
    pub is_for_vrfs: bool,
    pub has_other_conditions: bool,
}

impl Rule {
    /// One of `lfa`'s, for every packet.
    pub fn new(family: Family, priority: u32, action: Action, table: u32) -> Self {
        Self {
            family,
            priority,
            action,
            table,
            is_lfas: true,
            is_inverted: false,
            mark: None,
            ingress: None,
            is_detached: false,
            egress: None,
            source: None,
            destination: None,
            protocol: None,
            has_ports: false,
            is_for_users: false,
            is_for_vrfs: false,
            has_other_conditions: false,
        }
    }

    pub fn looks_up(&self, table: TableId) -> bool {
        self.action == Action::Lookup && self.table == table.0
    }

    /// Whether it leads some packets to a VRF's table, or else to the main one.
    pub fn leads_home(&self, vrf: Option<&Vrf>) -> bool {
        self.looks_up(Vrf::table_of(vrf))
            || vrf.is_some() && self.is_for_vrfs && self.action == Action::Lookup
    }

    /// Whether it does so for all of that one's packets.
    pub fn is_home(&self, vrf: Option<&Vrf>) -> bool {
        let rest: Self = Self { is_for_vrfs: self.is_for_vrfs && vrf.is_none(), ..self.clone() };
        self.leads_home(vrf) && rest.is_unconditional()
    }

    pub fn is_unconditional(&self) -> bool {
        let Self { family, priority, action, table, is_lfas, .. } = *self;
        *self == Self { is_lfas, ..Self::new(family, priority, action, table) }
    }

    /// Whether it has the kernel find every packet's transport header before it routes the packet.
    pub fn dissects(&self) -> bool {
        self.protocol.is_some() || self.has_ports
    }

    /// One that is not understood may do anything to any packet.
    pub fn parse(family: Family, payload: &[u8]) -> Self {
        let mut rule: Self = Self { is_lfas: false, ..Self::new(family, 0, Action::Refuse, 0) };
        let Ok(RuleMessage { header, attributes, .. }) = RuleMessage::parse(payload) else {
            return rule;
        };
        if header.action == RuleAction::ToTable {
            rule.action = Action::Lookup;
        }
        rule.is_inverted = header.flags.contains(RuleFlags::Invert);
        rule.is_detached = header.flags.contains(RuleFlags::IifDetached);
        rule.has_other_conditions = header.tos != 0;
        let is_host = |length: u8| u32::from(length) == family.bits();
        for attribute in attributes {
            match attribute {
                RuleAttribute::Priority(priority) => rule.priority = priority,
                RuleAttribute::Table(table) => rule.table = table,
                RuleAttribute::Goto(priority) => rule.action = Action::Goto(priority),
                RuleAttribute::Protocol(protocol) => rule.is_lfas = u8::from(protocol) == PROTOCOL,
                RuleAttribute::FwMark(value) => rule.mark.get_or_insert_default().0 = value,
                RuleAttribute::FwMask(mask) => rule.mark.get_or_insert_default().1 = mask,
                RuleAttribute::Iifname(name) => rule.ingress = Some(name),
                RuleAttribute::Source(host) if is_host(header.src_len) => rule.source = Some(host),
                RuleAttribute::Destination(host) if is_host(header.dst_len) => {
                    rule.destination = Some(host)
                }
                RuleAttribute::Oifname(name) => rule.egress = Some(name),
                RuleAttribute::IpProtocol(protocol) => rule.protocol = Some(u8::from(protocol)),
                RuleAttribute::SourcePortRange(_) | RuleAttribute::DestinationPortRange(_) => {
                    rule.has_ports = true
                }
                RuleAttribute::L3MDev(true) => rule.is_for_vrfs = true,
                // A forwarded packet counts as root's.
                RuleAttribute::UidRange(users) if users.start > 0 => rule.is_for_users = true,
                RuleAttribute::SuppressPrefixLen(u32::MAX) => {}
                _ => rule.has_other_conditions = true,
            }
        }
        rule
    }

    fn message(&self) -> RuleMessage {
        let mut message: RuleMessage = RuleMessage::default();
        message.header.family = address_family(self.family);
        message.attributes.extend([
            RuleAttribute::Priority(self.priority),
            RuleAttribute::Table(self.table),
            RuleAttribute::Protocol(RouteProtocol::Other(PROTOCOL)),
        ]);
        message.header.action = match self.action {
            Action::Lookup => RuleAction::ToTable,
            Action::Refuse => RuleAction::Unreachable,
            Action::Goto(priority) => {
                message.attributes.push(RuleAttribute::Goto(priority));
                RuleAction::Goto
            }
        };
        message.attributes.extend(self.ingress.clone().map(RuleAttribute::Iifname));
        message.attributes.extend(self.egress.clone().map(RuleAttribute::Oifname));
        message.attributes.extend(self.protocol.map(|it| RuleAttribute::IpProtocol(it.into())));
        if let Some(host) = self.source {
            message.header.src_len = self.family.bits() as u8;
            message.attributes.push(RuleAttribute::Source(host));
        }
        if let Some((value, mask)) = self.mark {
            message.attributes.extend([RuleAttribute::FwMark(value), RuleAttribute::FwMask(mask)]);
        }
        message
    }
}

/// Each family's, in the order in which the kernel tries them.
pub fn dump(netlink: &mut Netlink) -> netlink::Result<Vec<Rule>> {
    let mut all: Vec<Rule> = Vec::new();
    for family in Family::BOTH {
        let mut request: RuleMessage = RuleMessage::default();
        request.header.family = address_family(family);
        let parse = |payload: &[u8]| Some(Rule::parse(family, payload));
        match netlink.dump(libc::RTM_GETRULE, &request, parse) {
            // The kernel was built without policy routing.
            Err(error) if [Errno::OPNOTSUPP, Errno::AFNOSUPPORT].contains(&error.errno) => {}
            rules => all.extend(rules?),
        }
    }
    Ok(all)
}

/// Each new rule comes after those of its priority, and the first of two equal ones is removed. So
/// the new ones are complete before any old one goes.
pub fn replace(netlink: &mut Netlink, old: &[&Rule], new: &[&Rule]) -> netlink::Result<()> {
    let added = new.iter().map(|rule| (libc::RTM_NEWRULE, NLM_F_CREATE, rule.message()));
    netlink.batch(added, &[])?;
    netlink.batch(old.iter().map(|rule| (libc::RTM_DELRULE, 0, rule.message())), &[Errno::NOENT])
}

/// The priority of the rule that sends all of a family's packets to a VRF's table or the main one.
pub fn home_priority(all: &[Rule], family: Family, vrf: Option<&Vrf>) -> Option<u32> {
    all.iter().find(|rule| rule.family == family && rule.is_home(vrf)).map(|rule| rule.priority)
}
