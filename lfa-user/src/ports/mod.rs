//! What each port gets, and why. Pure.
//!
//! [`plan`] takes a snapshot of the system, the options, what the router wants of its ports and
//! what is attached now. `lfa run` carries the [`Plan`] out, and `lfa check` prints it.
//!
//! | Module | Decides |
//! |---|---|
//! | `placement` | Which interfaces can run the program for a port, and in which mode |
//! | `attachments` | What must be done on each of those, and whether that resets it |
//! | `guards` | What XDP may forward from a port and to it |
//! | `firewall`, `priority` | The operator's filters and VLAN priorities, for `guards` |

mod attachments;
mod firewall;
mod guards;
mod options;
mod placement;
mod priority;
mod state;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use lfa_common::board::{Mac, NextHop, Port};
use netlink_packet_route::link::InfoKind;

pub use self::{
    attachments::{Action, Attachment, Outcome, Work},
    firewall::bypass_warnings,
    options::{Coverage, Demands, ModeChoice, roles},
    placement::{Remark, monitor_warning},
    state::{Attached, Mode, State, Trials, assume_done},
};
use self::{
    guards::{Clearance, Guards},
    placement::{Placement, is_in_use},
};
use crate::{
    kernel::{interfaces::Interface, system::System},
    model::Role,
    net::Family,
};

#[derive(Default)]
pub struct Plan {
    /// One for each interface that could run the program, in the order in which to attach.
    pub attachments: Vec<Attachment>,
    /// The interfaces that get an entry on the board.
    pub ports: BTreeMap<u32, PortPlan>,
    /// The entries of bonds' members.
    pub members: BTreeMap<u32, Port>,
    /// What is left to the kernel, and why.
    pub reasons: BTreeSet<String>,
    /// For each family.
    pub ingress: [Ingress; 2],
    /// Some port runs the program natively, so frames need their egress driver's help.
    pub any_native: bool,
    /// The interfaces that forward, and that `--exclude-interface` leaves out.
    pub uncovered: Vec<String>,
    /// The ports whose traffic the kernel forwards because a capture is open.
    pub captured: BTreeSet<String>,
}

/// The ports that a family's traffic arrives on, by what forwards it.
#[derive(Default)]
pub struct Ingress {
    pub by_xdp: Vec<u32>,
    pub by_kernel: Vec<u32>,
}

pub struct PortPlan {
    pub role: Role,
    pub name: String,
    /// None without the program. On a bond, generic unless every member is native.
    pub mode: Option<Mode>,
    /// The parent and the tag of a VLAN.
    pub vlan: Option<(u32, u16)>,
    ifindex: u32,
    mac: Mac,
    clearance: Clearance,
}

/// The attachments say what is left to do. All the rest holds for what is attached now, so it is
/// safe to write at once.
pub fn plan(system: &System, coverage: &Coverage, demands: &Demands, state: &State) -> Plan {
    let placement: Placement<'_> = Placement::new(system, coverage, demands, state);
    let attachments: Vec<Attachment> = attachments::plan(&placement);
    let mut roles: BTreeMap<u32, Role> = demands.roles.clone();
    for adopted in attachments.iter().filter_map(|attachment| attachment.adopts) {
        roles.entry(adopted).or_insert(Role::Found);
    }
    let mut guards: Guards<'_> = Guards::new(&placement, &attachments);
    let mut plan: Plan = Plan { any_native: guards.any_native(), ..Plan::default() };
    for attachment in &attachments {
        let host: &Interface = &system.interfaces[&attachment.ifindex];
        if let Some(bond) = host.controller.filter(|_| host.is_member()) {
            plan.members.insert(host.index, Port::member(bond, guards.receiver(host)));
        }
    }
    for (ifindex, role) in roles {
        if let Some(interface) = system.interfaces.get(&ifindex) {
            plan.ports.insert(ifindex, PortPlan::new(interface, role, &mut guards));
        }
    }
    (plan.reasons, plan.captured) = (guards.reasons, guards.captured);
    plan.reasons.extend(attachments.iter().filter_map(Attachment::reason));
    plan.attachments = attachments;
    plan.sort_ingress(system, coverage);
    plan
}

impl Plan {
    fn sort_ingress(&mut self, system: &System, coverage: &Coverage) {
        let ports = self.ports.keys().map(|ifindex| &system.interfaces[ifindex]);
        let others = system.forwarding().filter(|it| !self.ports.contains_key(&it.index));
        let all = ports.filter(|it| system.is_home(it)).chain(others.filter(|it| is_in_use(it)));
        for interface in all.filter(|interface| interface.carrier) {
            if coverage.excludes(&interface.name) {
                self.uncovered.push(interface.name.clone());
                continue;
            }
            let port: Option<&PortPlan> = self.ports.get(&interface.index);
            for family in Family::BOTH {
                let Ingress { by_xdp, by_kernel } = &mut self.ingress[family as usize];
                if port.is_some_and(|port| port.forwards_all(family, system, &self.members)) {
                    by_xdp.push(interface.index);
                } else if system.settings(interface.index).forwards(family) {
                    by_kernel.push(interface.index);
                }
            }
        }
    }
}

impl PortPlan {
    fn new(interface: &Interface, role: Role, guards: &mut Guards<'_>) -> Self {
        let (parent, tag) = interface.port(&guards.placement.system.interfaces);
        let hosts: Vec<&Interface> = guards.placement.hosts(interface);
        let modes = hosts.iter().filter_map(|host| guards.modes.get(&host.index).copied());
        Self {
            role,
            name: interface.name.clone(),
            mode: modes.find_or_first(|&mode| mode == Mode::Generic),
            vlan: tag.map(|tag| (parent.index, tag)),
            ifindex: interface.index,
            mac: interface.mac.map(Mac::new).unwrap_or_default(),
            clearance: guards.clear(interface, role),
        }
    }

    /// Whether XDP sees every packet of a family that arrives here, and may forward it.
    fn forwards_all(&self, family: Family, system: &System, members: &BTreeMap<u32, Port>) -> bool {
        let (entry, gate): (Port, u32) = (self.entry(), guards::gate(family));
        let is_hindered = |receiver: &&Interface| {
            let is_closed_member: bool = receiver.is_member()
                && !receiver.stacking.is_standby
                && !members.get(&receiver.index).is_some_and(|member| member.has(gate));
            // A veth's peer may keep the tag beside the frame, which then goes to the kernel.
            is_closed_member || self.vlan.is_some() && receiver.kind == Some(InfoKind::Veth)
        };
        // XDP cannot follow a reverse path that leads by a gateway on a VLAN.
        let has_blind_filter: bool = family == Family::V4
            && self.vlan.is_some()
            && system.settings(self.ifindex).rp_filter != 0;
        let receivers = system.interfaces[&self.ifindex].receivers(&system.interfaces);
        self.mode.is_some()
            && entry.has(gate)
            && !entry.has(Port::captured(gate))
            && !has_blind_filter
            && !receivers.iter().any(is_hindered)
    }

    /// How packets that arrive here are treated.
    pub fn entry(&self) -> Port {
        Port { flags: self.clearance.ingress, mac: self.mac }
    }

    /// The interface that frames are redirected to.
    pub fn device(&self) -> u32 {
        self.vlan.map_or(self.ifindex, |(parent, _)| parent)
    }

    /// The way out by this port, short of a gateway.
    pub fn egress(&self, family: Family) -> NextHop {
        let (flags, mtu): (u16, u16) = self.clearance.egress[family as usize];
        let (ifindex, vlan): (u32, u16) = (self.device(), self.vlan.map_or(0, |(_, tag)| tag));
        NextHop { ifindex, vlan, flags, mtu, source: self.mac, ..NextHop::default() }
    }
}
