//! Decides what XDP may forward on one port without bypassing anything. Pure.

use std::collections::{BTreeMap, BTreeSet};

use lfa_common::{
    board::{Mac, NextHop, Port},
    hash_policy::HashPolicy,
};
use netlink_packet_route::link::InfoKind;

use super::{attachments::Mode, placement::Placement};
use crate::{
    kernel::{
        interfaces::Interface,
        nic::Tags,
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
    pub placement: &'a Placement<'a>,
    /// Of the program on each interface that has it.
    pub modes: BTreeMap<u32, Mode>,
    /// The interfaces that are being given the program, of which nothing is said meanwhile.
    pub changing: BTreeSet<u32>,
    /// The ports that have dropped native XDP's frames, and how.
    pub condemned: BTreeMap<u32, &'a str>,
    /// The families that have routes. Nothing is said about the others.
    pub families: BTreeSet<Family>,
    /// The routes are the kernel's, so flows are spread by the kernel's hash policy.
    pub follows_kernel: bool,
    /// Streams leave by the edge ports too.
    pub multicast: bool,
    /// What is left to the kernel, and why.
    pub reasons: BTreeSet<String>,
}

impl<'a> Guards<'a> {
    fn system(&self) -> &'a System {
        self.placement.system
    }

    pub fn any_native(&self) -> bool {
        self.modes.values().any(|&mode| mode == Mode::Native)
    }

    pub fn clear(&mut self, interface: &Interface, role: Role) -> Clearance {
        let (name, settings): (&str, Settings) =
            (&interface.name, self.system().settings(interface.index));
        let sends: bool = match role {
            Role::Found => false,
            Role::Edge => self.multicast,
            Role::Egress | Role::Link | Role::Core => true,
        };
        let (port, _): (&Interface, Option<u16>) = interface.port(&self.system().interfaces);
        if let Some(cause) = self.placement.exemption(interface) {
            self.reasons.insert(format!("all traffic on {name}: {cause}"));
            return Clearance::default();
        }
        let mut clearance: Clearance = Clearance::default();
        let takes: u16 = if sends { self.takes(port) } else { 0 };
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
                clearance.ingress |=
                    flag | if role >= Role::Edge { Port::replicating(flag) } else { 0 };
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
        if !self.follows_kernel {
            clearance.ingress |= Port::OWN_ROUTES;
        }
        if role == Role::Core {
            clearance.ingress |= Port::CORE;
        }
        let mut receivers = interface.receivers(&self.system().interfaces).into_iter();
        if self.placement.is_guest(interface) {
            self.reasons.insert(format!(
                "all traffic from {name}: {} has VLANs in several VRFs",
                port.name
            ));
        } else if self.system().trunks.contains(&interface.index)
            && receivers.any(|receiver| receiver.kind == Some(InfoKind::Veth))
        {
            self.reasons.insert(format!("untagged traffic from {name}: it is a veth with VLANs, whose peer may hide tags from XDP"));
            clearance.ingress &= !Port::GATES | Port::CORE;
        }
        if port.stacking.bond.is_none() {
            let own: Port = Port { flags: clearance.ingress, mac: Mac::default() };
            clearance.ingress = own.through(Port::member(0, self.receiver(port))).flags;
        }
        clearance
    }

    /// The [`Port`] flags of an interface that receives from the wire, with the gates that it
    /// leaves open. A frame whose tag was taken off looks to XDP like one that had none.
    pub fn receiver(&mut self, host: &Interface) -> u32 {
        use InfoKind::{Bridge, IpVlan, IpVtap, MacSec, MacVlan, MacVtap, Other, Veth, Vlan};
        let Some(&mode) = self.modes.get(&host.index) else { return 0 };
        let is_stacked: bool = match &host.kind {
            Some(Other(kind)) => ["team", "dsa", "openvswitch"].contains(&kind.as_str()),
            kind => {
                matches!(kind, Some(Bridge | IpVlan | IpVtap | MacSec | MacVlan | MacVtap | Vlan))
            }
        };
        let name: &str = &host.name;
        let hider: Option<String> = match self.system().nics.get(&host.index).map(|nic| nic.tags) {
            Some(Tags::Stripped) => Some(format!(
                "its driver takes VLAN tags off before XDP runs; run `ethtool -K {name} rxvlan off`"
            )),
            Some(Tags::AlwaysStripped) => {
                Some("its driver always takes VLAN tags off before XDP runs".to_owned())
            }
            _ => is_stacked
                .then(|| "the kernel takes VLAN tags off before XDP runs there".to_owned()),
        };
        let gates: u32 = match &hider {
            _ if host.stacking.is_standby => 0,
            Some(_) => Port::GATES & !Port::FORWARD,
            None => Port::GATES,
        };
        let hider = hider.filter(|_| !self.changing.contains(&host.index));
        self.reasons.extend(hider.map(|why| format!("all traffic from {name}: {why}")));
        gates
            | match (mode, &host.kind) {
                (Mode::Generic, _) => 0,
                (Mode::Native, Some(Veth)) => {
                    Port::NATIVE | Port::OFFLOADED_CHECKSUMS | Port::HIDDEN_TAGS
                }
                (Mode::Native, _) => Port::NATIVE,
            }
    }

    fn hash_policy(&mut self, family: Family) -> HashPolicy {
        if !self.follows_kernel {
            return HashPolicy::OWN;
        }
        let policy: HashPolicy = self.system().hash_policies[family as usize];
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

    fn must_respect(&self, obstacle: &Obstacle, interface: &Interface) -> bool {
        match obstacle.kind {
            Kind::Setting => true,
            // A packet keeps its mark on the way from another interface of this namespace.
            Kind::Marked => {
                interface.kind == Some(InfoKind::Veth) && interface.parent.is_some()
                    || interface.kind == Some(InfoKind::Vxlan)
                    || self.placement.coverage.bypass_firewall
                        && self.system().obstacles.iter().any(|other| other.kind >= Kind::Filter)
            }
            _ => !self.placement.coverage.bypass_firewall,
        }
    }

    fn is_open(
        &mut self,
        family: Family,
        interface: &Interface,
        side: fn(String) -> Scope,
    ) -> bool {
        let (system, mut open): (&System, bool) = (self.system(), true);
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

    fn takes(&mut self, port: &Interface) -> u16 {
        let mode = |host: &Interface| self.modes.get(&host.index).copied();
        let sends: Result<bool, String> = match self.condemned.get(&port.index) {
            Some(how) => Err(format!("{how}; mend that, and run `lfa reload`")),
            None => self.placement.sends(port, &mode),
        };
        let receivers: Vec<&Interface> = port.receivers(&self.system().interfaces);
        let is_changing: bool = receivers.iter().any(|host| self.changing.contains(&host.index));
        match sends {
            Ok(true) => NextHop::TAKES_NATIVE | NextHop::TAKES_FRAGMENTS,
            Ok(false) => NextHop::TAKES_NATIVE,
            Err(why) => {
                if self.any_native() && port.carrier && !is_changing {
                    self.reasons.insert(format!("all traffic to {}: {why}", port.name));
                }
                0
            }
        }
    }
}
