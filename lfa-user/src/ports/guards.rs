//! Decides what XDP may forward on one port without bypassing anything.

use std::collections::{BTreeMap, BTreeSet};

use lfa_common::{
    board::{Mac, NextHop, Port},
    hash_policy::HashPolicy,
};
use netlink_packet_route::link::InfoKind;

use super::{
    attachments::Attachment,
    firewall,
    placement::{Placement, Sight},
    priority,
    state::Mode,
};
use crate::{
    kernel::{
        interfaces::Interface,
        nic::Tags,
        system::{Settings, System},
    },
    model::Role,
    net::Family,
    policy::Side,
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
    changing: BTreeSet<u32>,
    /// The priorities that packets can get from the VLANs that they arrive on.
    priorities: BTreeSet<u32>,
    /// Nothing is to be forwarded from any port.
    is_suspended: bool,
    /// What is left to the kernel, and why.
    pub reasons: BTreeSet<String>,
    /// The ports whose traffic is left to the kernel for a capture.
    pub captured: BTreeSet<String>,
}

/// The [`Port`] flag that lets a family in.
pub fn gate(family: Family) -> u32 {
    [Port::FORWARD_V4, Port::FORWARD_V6][family as usize]
}

impl<'a> Guards<'a> {
    pub fn new(placement: &'a Placement<'a>, attachments: &[Attachment]) -> Self {
        let Placement { system, coverage, demands, state, .. } = placement;
        let running = attachments.iter().filter_map(|attachment| {
            let attached = attachment.work().and(state.attached.get(&attachment.ifindex))?;
            (!(attached.is_stale && state.has_taken_over))
                .then_some((attachment.ifindex, attached.mode))
        });
        let waiting = attachments.iter().filter(|it| it.work().is_some_and(|work| work.waits));
        let suspension: Option<&str> = demands
            .suspension
            .as_deref()
            .or(coverage.kernel_path.then_some("--kernel-path is given"));
        Self {
            placement,
            modes: running.collect(),
            changing: waiting.map(|it| it.ifindex).chain(state.trials.unsurveyed.clone()).collect(),
            priorities: priority::of_ingress_maps(&system.interfaces),
            is_suspended: suspension.is_some(),
            reasons: suspension.map(|why| format!("all traffic: {why}")).into_iter().collect(),
            captured: BTreeSet::new(),
        }
    }

    fn system(&self) -> &'a System {
        self.placement.system
    }

    pub fn any_native(&self) -> bool {
        self.modes.values().any(|&mode| mode == Mode::Native)
    }

    pub fn clear(&mut self, interface: &Interface, role: Role) -> Clearance {
        if let Some(cause) = self.placement.exemption(interface) {
            self.reasons.insert(format!("all traffic on {}: {cause}", interface.name));
            return Clearance::default();
        }
        Clearance {
            ingress: self.ingress(interface, role),
            egress: Family::BOTH.map(|family| self.egress(interface, role, family)),
        }
    }

    fn ingress(&mut self, interface: &Interface, role: Role) -> u32 {
        let (name, settings): (&str, Settings) =
            (&interface.name, self.system().settings(interface.index));
        let (port, _): (&Interface, Option<u16>) = interface.port(&self.system().interfaces);
        let mut flags: u32 = 0;
        for family in Family::BOTH {
            if !settings.forwards(family) {
                let sysctl: &str =
                    ["net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"][family as usize];
                self.note(
                    family,
                    format!("{family} from {name}: forwarding is switched off; set {sysctl}=1"),
                );
            }
            if self.is_open(family, interface, Side::Ingress) && settings.forwards(family) {
                flags |= gate(family);
                flags |= if role >= Role::Edge { Port::replicating(gate(family)) } else { 0 };
            }
            if self.is_captured(family, interface, Side::Ingress) {
                flags |= Port::captured(gate(family));
            }
            self.note_hash_policy(family);
        }
        if settings.rp_filter != 0 {
            flags |= Port::RPF | if settings.rp_filter == 1 { Port::RPF_STRICT } else { 0 };
            self.note(Family::V4, format!("IPv4 from {name} whose source XDP cannot clear: the reverse-path filter (rp_filter) is on"));
        }
        if !self.placement.demands.follows_kernel {
            flags |= Port::OWN_ROUTES;
        }
        if role == Role::Core {
            flags |= Port::CORE;
        }
        if self.placement.is_guest(interface) {
            self.reasons.insert(format!(
                "all traffic from {name}: {} has VLANs in several VRFs",
                port.name
            ));
        }
        if self.is_suspended || self.placement.coverage.excludes(name) {
            flags &= !Port::GATES | Port::CORE;
        }
        if port.stacking.bond.is_some() {
            return flags;
        }
        Port { flags, mac: Mac::default() }.through(Port::member(0, self.receiver(port))).flags
    }

    /// The [`NextHop`] flags and the MTU.
    fn egress(&mut self, interface: &Interface, role: Role, family: Family) -> (u16, u16) {
        let system: &System = self.system();
        let mtu: u32 = match family {
            Family::V4 => interface.mtu,
            Family::V6 => system.settings(interface.index).mtu_v6.unwrap_or(0).min(interface.mtu),
        };
        let mtu: u16 = mtu.try_into().unwrap_or(u16::MAX);
        if role == Role::Found || role == Role::Edge && !self.placement.demands.multicast {
            return (0, mtu);
        }
        let (port, _): (&Interface, Option<u16>) = interface.port(&system.interfaces);
        let mut flags: u16 = self.takes(port) | NextHop::priority(interface.priorities.bits(0));
        if port.kind == Some(InfoKind::Veth) {
            flags |= NextHop::TAKES_UNFINISHED;
        }
        if self.is_open(family, interface, Side::Egress) {
            flags |= NextHop::OPEN;
        }
        if self.is_captured(family, interface, Side::Egress) {
            flags |= NextHop::BY_KERNEL;
        }
        if priority::varies(interface, &system.interfaces, family, &self.priorities) {
            flags |= NextHop::BY_KERNEL;
            self.note(
                family,
                format!(
                    "{family} to {}: a VLAN's egress-qos-map gives packets different priorities",
                    interface.name
                ),
            );
        }
        (flags, mtu)
    }

    /// The [`Port`] flags of an interface that receives from the wire, with the gates that it
    /// leaves open. A frame whose tag was taken off looks to XDP like one that had none.
    pub fn receiver(&mut self, host: &Interface) -> u32 {
        use InfoKind::{Bridge, IpVlan, IpVtap, MacSec, MacVlan, MacVtap, Other, Vlan};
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
        let is_inspected: bool = self.placement.sight(host, mode) != Sight::Complete;
        gates
            | if mode == Mode::Native { Port::NATIVE } else { 0 }
            | if is_inspected { Port::INSPECTED } else { 0 }
    }

    fn note_hash_policy(&mut self, family: Family) {
        let policy: HashPolicy = self.system().hash_policies[family as usize];
        let traffic: &str = match policy {
            _ if !self.placement.demands.follows_kernel => return,
            _ if policy.has(HashPolicy::DIFFERS) => "all packets",
            _ if policy.has(HashPolicy::SWAPS_LABEL | HashPolicy::INNER) => {
                "tunnels or labelled flows"
            }
            _ if policy.has(HashPolicy::PACKET_HASH) => "packets with a NIC's or a socket's hash",
            _ => return,
        };
        self.note(family, format!("{family} on multipath routes: under this fib_multipath_hash_policy and these policy rules, only the kernel can choose the leg of {traffic}"));
    }

    fn note(&mut self, family: Family, reason: String) {
        if self.placement.demands.families.contains(&family) {
            self.reasons.insert(reason);
        }
    }

    fn is_open(&mut self, family: Family, interface: &Interface, side: Side) -> bool {
        let Placement { demands, coverage, .. } = self.placement;
        let objections: Vec<String> =
            firewall::objections(&demands.policy, coverage, interface, family, side);
        let is_open: bool = objections.is_empty();
        for reason in objections {
            self.note(family, reason);
        }
        is_open
    }

    /// Whether a packet socket would miss what XDP forwards from an interface, or to it.
    fn is_captured(&mut self, family: Family, interface: &Interface, side: Side) -> bool {
        let (system, is_egress): (&System, bool) = (self.system(), side == Side::Egress);
        let is_captured: bool = (system.layers(interface))
            .any(|layer| system.captures.iter().any(|it| it.sees(layer.index, family, is_egress)));
        if is_captured && !self.is_suspended && !self.modes.is_empty() {
            let (name, way): (&str, &str) =
                (&interface.name, if is_egress { "to" } else { "from" });
            self.note(family, format!("{family} {way} {name}: a capture is open there"));
            self.captured.insert(name.to_owned());
        }
        is_captured
    }

    fn takes(&mut self, port: &Interface) -> u16 {
        let mode = |host: &Interface| self.modes.get(&host.index).copied();
        let sends: Result<bool, String> = match self.placement.state.dropping.get(&port.index) {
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
