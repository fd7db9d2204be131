//! Decides what XDP may forward on one port without bypassing anything. Pure.

use std::collections::BTreeSet;

use lfa_common::{
    board::{NextHop, Port},
    hash_policy::HashPolicy,
};
use netlink_packet_route::link::InfoKind;

use super::attachments::Mode;
use crate::{
    kernel::{
        driver::Takes,
        interfaces::Interface,
        obstacles::{Kind, Obstacle, Scope},
        system::{Settings, System},
    },
    model::Role,
    net::Family,
};

/// What XDP may do on one port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clearance {
    /// [`Port`] flags.
    pub ingress: u32,
    /// [`NextHop`] flags and the MTU, for each family.
    pub egress: [(u16, u16); 2],
}

pub struct Guards<'a> {
    pub system: &'a System,
    /// The families that have routes. Nothing is said about the others.
    pub families: BTreeSet<Family>,
    pub bypass_firewall: bool,
    /// The routes are the kernel's, so flows are spread by the kernel's hash policy.
    pub follows_kernel: bool,
    /// Streams leave by the edge ports too.
    pub multicast: bool,
    /// Some port runs the program natively.
    pub any_native: bool,
    /// What is left to the kernel, and why.
    pub reasons: BTreeSet<String>,
}

impl Guards<'_> {
    pub fn clear(
        &mut self,
        interface: &Interface,
        settings: Settings,
        mode: Option<Mode>,
        role: Role,
    ) -> Clearance {
        let name: &str = &interface.name;
        let sends: bool = match role {
            Role::Found => false,
            Role::Edge => self.multicast,
            Role::Egress | Role::Link | Role::Core => true,
        };
        let (port, _): (&Interface, Option<u16>) = interface.port(&self.system.interfaces);
        if let Some(cause) = self.unsupported(interface).or(self.unsupported(port)) {
            self.reasons.insert(format!("all traffic on {name}: {cause}"));
            return Clearance::default();
        }
        let mut clearance: Clearance = Clearance::default();
        let takes: u16 = if sends { self.takes(port, mode) } else { 0 };
        for (family, flag, forwards, mtu, sysctl) in [
            (
                Family::V4,
                Port::FORWARD_V4,
                settings.forward_v4,
                interface.mtu,
                "net.ipv4.ip_forward",
            ),
            (
                Family::V6,
                Port::FORWARD_V6,
                settings.forward_v6,
                settings.mtu_v6.unwrap_or(0),
                "net.ipv6.conf.all.forwarding",
            ),
        ] {
            if !forwards {
                self.note(
                    family,
                    format!("{family} from {name}: forwarding is switched off; set {sysctl}=1"),
                );
            }
            if self.is_open(family, interface, Scope::Ingress) && forwards {
                clearance.ingress |= flag;
            }
            clearance.ingress |= Port::hashing(family, self.hash_policy(family));
            let open: bool = sends && self.is_open(family, interface, Scope::Egress);
            let mtu: u16 = mtu.min(interface.mtu).try_into().unwrap_or(u16::MAX);
            clearance.egress[family as usize] = (takes | if open { NextHop::OPEN } else { 0 }, mtu);
        }
        if settings.rp_filter != 0 {
            clearance.ingress |=
                Port::RPF | if settings.rp_filter == 1 { Port::RPF_STRICT } else { 0 };
            self.note(Family::V4, format!("IPv4 from {name} whose source XDP cannot clear: the reverse-path filter (rp_filter) is on"));
        }
        if mode == Some(Mode::Native) {
            clearance.ingress |= Port::NATIVE
                | if port.kind == Some(InfoKind::Veth) { Port::OFFLOADED_CHECKSUMS } else { 0 };
        }
        if !self.follows_kernel {
            clearance.ingress |= Port::OWN_ROUTES;
        }
        if role == Role::Core {
            clearance.ingress |= Port::CORE;
        }
        if mode == Some(Mode::Native) && port.kind == Some(InfoKind::Bond) {
            self.reasons.insert(format!("all traffic from {name}: native XDP runs on a bond's members, and cannot tell that their packets are the bond's; use --xdp-mode generic"));
            clearance.ingress &= !(Port::FORWARD_V4 | Port::FORWARD_V6);
        }
        self.mind_tags(interface, port, &mut clearance);
        clearance
    }

    /// A frame whose tag was taken off looks to XDP like one of the parent's own. On a veth, the
    /// peer decides that.
    fn mind_tags(&mut self, interface: &Interface, port: &Interface, clearance: &mut Clearance) {
        let (name, parent): (&str, &str) = (&interface.name, &port.name);
        let is_veth: bool = port.kind == Some(InfoKind::Veth);
        let Some(&strips) = self.system.strips_tags.get(&port.index) else { return };
        if strips && !is_veth {
            self.reasons.insert(format!("all traffic from {name}: the driver takes VLAN tags off before XDP runs; run `ethtool -K {parent} rxvlan off`"));
        } else if is_veth && interface.index == port.index {
            self.reasons.insert(format!("untagged traffic from {name}: it is a veth with VLANs, whose peer may hide tags from XDP"));
        } else {
            return;
        }
        clearance.ingress &= !(Port::FORWARD_V4 | Port::FORWARD_V6);
    }

    fn hash_policy(&mut self, family: Family) -> HashPolicy {
        if !self.follows_kernel {
            return HashPolicy::OWN;
        }
        let policy: HashPolicy = self.system.hash_policies[family as usize];
        if policy.has(HashPolicy::INNER) {
            self.note(family, format!("GRE and IP-in-IP over {family} on multipath routes: fib_multipath_hash_policy names the headers inside them"));
        }
        policy
    }

    fn note(&mut self, family: Family, reason: String) {
        if self.families.contains(&family) {
            self.reasons.insert(reason);
        }
    }

    fn unsupported(&self, interface: &Interface) -> Option<&'static str> {
        if interface.mac.is_none() {
            Some("it is not Ethernet")
        } else if interface.controller.is_some() {
            Some("it belongs to a bridge, bond or VRF")
        } else if self.system.ipvlan_parents.contains(&interface.index) {
            Some("it has ipvlan interfaces, whose packets XDP cannot tell from its own")
        } else {
            None
        }
    }

    fn must_respect(&self, obstacle: &Obstacle, interface: &Interface) -> bool {
        match obstacle.kind {
            Kind::Setting => true,
            // A packet keeps its mark on the way from another interface of this namespace.
            Kind::Marked => {
                interface.kind == Some(InfoKind::Veth) && interface.parent.is_some()
                    || interface.kind == Some(InfoKind::Vxlan)
                    || self.bypass_firewall
                        && self.system.obstacles.iter().any(|other| other.kind >= Kind::Filter)
            }
            _ => !self.bypass_firewall,
        }
    }

    fn is_open(
        &mut self,
        family: Family,
        interface: &Interface,
        side: fn(String) -> Scope,
    ) -> bool {
        let (system, mut open): (&System, bool) = (self.system, true);
        let scopes = system.layers(interface).map(|layer| side(layer.name.clone()));
        for obstacle in scopes.chain([Scope::All]).flat_map(|scope| system.obstacles.at(&scope)) {
            let applies: bool = obstacle.family.is_none_or(|other| other == family);
            if applies && self.must_respect(obstacle, interface) {
                open = false;
                let traffic: String = match &obstacle.scope {
                    Scope::All => format!("all {family}"),
                    Scope::Ingress(name) => format!("{family} from {name}"),
                    Scope::Egress(name) => format!("{family} to {name}"),
                };
                let is_harmless =
                    || system.obstacles.iter().all(|other| other.kind.harm().is_none());
                let remedy: &str = if obstacle.kind == Kind::Filter && is_harmless() {
                    "; --bypass-firewall would skip it"
                } else {
                    ""
                };
                self.note(family, format!("{traffic}: {}{remedy}", obstacle.cause));
            }
        }
        open
    }

    fn takes(&mut self, interface: &Interface, mode: Option<Mode>) -> u16 {
        let takes: Takes = match &self.system.drivers {
            Some(drivers) => drivers.get(&interface.index).copied().unwrap_or_default(),
            // A driver that runs the program can nearly always send for it too.
            None => Takes { frames: mode == Some(Mode::Native), ..Takes::default() },
        };
        if self.any_native && !takes.frames && interface.carrier {
            let cause: &str = if interface.kind == Some(InfoKind::Veth) {
                "its veth peer has neither GRO nor an XDP program, and would drop redirected frames; run `ethtool -K PEER gro on` while the peer is up"
            } else {
                "its driver cannot send frames for native XDP; use --xdp-mode generic"
            };
            self.reasons.insert(format!("all traffic to {}: {cause}", interface.name));
        }
        (if takes.frames { NextHop::TAKES_NATIVE } else { 0 })
            | if takes.fragments { NextHop::TAKES_FRAGMENTS } else { 0 }
    }
}
