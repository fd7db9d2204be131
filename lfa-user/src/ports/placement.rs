//! Which interfaces can run the program for a port, in which mode, and at what cost.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;
use netlink_packet_route::link::InfoKind;

use super::{
    options::{Coverage, Demands, ModeChoice},
    state::{Mode, State},
};
use crate::{
    kernel::{
        driver::Takes,
        interfaces::{Interface, Interfaces},
        nic::{Change, Nic, Offloads},
        system::System,
    },
    model::Role,
    net,
};

const HIDDEN_CHECKSUMS: &str = "its driver does not tell native XDP that a checksum is unfinished";

/// What the operator should know of the mode that `--xdp-mode auto` has chosen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Remark {
    /// It is generic, because native mode is not possible for this reason.
    Fallback(String),
    /// It is generic, because native mode would switch off its veth peer's segmentation offload.
    SparesPeer,
    /// It is native although that switches the peer's segmentation offload off. XDP cannot cut up
    /// a large packet, and the kernel does not know this router's labels, SIDs or trees.
    PeerMustSegment,
    /// Only a try can tell whether its driver has native XDP.
    Uncertain,
}

/// Whether the program can know that a frame's bytes are all there is to it. A sender on the same
/// machine may leave a checksum unfinished, or keep a VLAN tag beside the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sight {
    /// Every frame is as it would be on a wire.
    Complete,
    /// Each frame's socket buffer tells.
    Inspected,
    /// Nothing tells, for this reason.
    Blind(&'static str),
}

pub struct Placement<'a> {
    pub system: &'a System,
    pub coverage: &'a Coverage,
    pub demands: &'a Demands,
    pub state: &'a State,
    /// The VRF whose router has the program on each port that has VLANs.
    owners: HashMap<u32, Option<u32>>,
    /// The interfaces that receive packets which only XDP can forward.
    essential: HashSet<u32>,
    /// Why no port is to be native.
    veto: Option<String>,
}

/// An interface with no address of its own is taken to be unused, unless a route leads out of it.
pub fn is_in_use(interface: &Interface) -> bool {
    interface.addresses.iter().any(|&address| !net::is_link_local(address))
}

/// For an interface on a bond that would go on sending by a member that has failed.
pub fn monitor_warning(interface: &Interface, all: &Interfaces) -> Option<String> {
    let Interface { name, stacking, members, .. } = interface.lowest(all);
    (!stacking.bond?.is_monitored && members.len() > 1).then(|| {
        format!("{name} does not notice the failure of one member; run `ip link set {name} type bond miimon 100`")
    })
}

impl<'a> Placement<'a> {
    pub fn new(
        system: &'a System,
        coverage: &'a Coverage,
        demands: &'a Demands,
        state: &'a State,
    ) -> Self {
        let all = &system.interfaces;
        let users = all.values().filter(|user| user.vlan.is_some() || is_in_use(user));
        let users = users.map(|user| (user.port(all).0.index, user.vrf)).into_group_map();
        let owner = |(port, vrfs): (u32, Vec<Option<u32>>)| {
            (port, vrfs.into_iter().all_equal_value().unwrap_or(all[&port].vrf))
        };
        let is_essential = |role: Role| {
            demands.multicast && role >= Role::Edge
                || demands.has_segments && !demands.follows_kernel && role == Role::Core
        };
        let essential = (demands.roles.iter())
            .filter_map(|(ifindex, &role)| all.get(ifindex).filter(|_| is_essential(role)))
            .flat_map(|interface| interface.receivers(all));
        let mut placement: Self = Self {
            system,
            coverage,
            demands,
            state,
            owners: users.into_iter().map(owner).collect(),
            essential: essential.map(|host| host.index).collect(),
            veto: None,
        };
        if demands.lacks_kernel_repair {
            placement.veto = placement.unable_sender().map(|Interface { name, .. }| {
                format!("{name} cannot send for native XDP, and before Linux 6.6 the kernel's path has no repair for a large table")
            });
        }
        placement
    }

    /// A port that routes lead out of, and that could not send native XDP's frames.
    fn unable_sender(&self) -> Option<&'a Interface> {
        let all: &Interfaces = &self.system.interfaces;
        let would_be = |host: &Interface| self.mode(host).ok().map(|(mode, _)| mode);
        let senders = self.demands.roles.iter().filter(|(_, role)| **role != Role::Edge);
        senders.filter_map(|(ifindex, _)| all.get(ifindex)).find(|sender| {
            self.exemption(sender).is_none() && self.sends(sender.port(all).0, &would_be).is_err()
        })
    }

    /// Why XDP forwards nothing from an interface or to it.
    pub fn exemption(&self, interface: &Interface) -> Option<&'static str> {
        let (port, _): (&Interface, Option<u16>) = interface.port(&self.system.interfaces);
        let has_ipvlans = |layer: &Interface| self.system.ipvlan_parents.contains(&layer.index);
        let rules: [(bool, &str); 6] = [
            (interface.mac.is_none(), "it is not Ethernet"),
            (interface.is_member() || port.is_member(), "it belongs to a bridge or a bond"),
            (!self.system.is_home(interface), "it is in another VRF"),
            (port.kind == Some(InfoKind::Bridge) && !self.coverage.needs_xdp, "it is on a bridge"),
            (
                port.stacking.bond.is_some_and(|bond| !bond.suits_xdp),
                "its bond's mode or hash policy is one that XDP cannot send by",
            ),
            (
                has_ipvlans(interface) || has_ipvlans(port),
                "it has ipvlan interfaces, whose packets XDP cannot tell from its own",
            ),
        ];
        rules.into_iter().find(|(holds, _)| *holds).map(|(_, why)| why)
    }

    /// Whether its port has VLANs in several VRFs, and the program of another one's router.
    pub fn is_guest(&self, interface: &Interface) -> bool {
        let (port, _): (&Interface, Option<u16>) = interface.port(&self.system.interfaces);
        self.owners.get(&port.index).is_some_and(|owner| *owner != interface.vrf)
    }

    /// The interfaces that run the program for this one. On a bond itself, the program would reset
    /// all members at once in native mode, and see no tags in generic mode.
    pub fn hosts(&self, interface: &'a Interface) -> Vec<&'a Interface> {
        let all = &self.system.interfaces;
        let is_excluded = |it: &Interface| self.coverage.excludes(&it.name);
        let is_open: bool = self.exemption(interface).is_none()
            && !self.is_guest(interface)
            && !is_excluded(interface)
            && !is_excluded(interface.port(all).0);
        interface.receivers(all).into_iter().filter(|host| is_open && !is_excluded(host)).collect()
    }

    fn takes(&self, port: &Interface) -> Option<Takes> {
        Some(self.system.drivers.as_ref()?.get(&port.index).copied().unwrap_or_default())
    }

    pub fn nic(&self, port: &Interface) -> Option<&'a Nic> {
        self.system.nics.get(&port.index)
    }

    /// Whether only a try can tell if its driver has native XDP.
    pub fn is_uncertain(&self, host: &Interface) -> bool {
        self.system.drivers.is_none() && self.nic(host).is_some_and(|nic| !nic.is_known)
    }

    /// Why it cannot have native XDP.
    fn hindrance(&self, host: &Interface, insists: bool) -> Option<String> {
        let (takes, nic): (Option<Takes>, Option<&Nic>) = (self.takes(host), self.nic(host));
        let runs: bool = match (takes, nic) {
            (Some(takes), _) => takes.runs,
            (None, Some(nic)) => nic.traits.native_mtu > 0,
            (None, None) => matches!(host.kind, Some(InfoKind::Veth | InfoKind::Tun)),
        };
        let is_limited = |nic: &&Nic| {
            (nic.is_known || !insists) && !takes.is_some_and(|takes| takes.runs_fragments)
        };
        match nic.filter(is_limited).map(|nic| nic.traits.native_mtu) {
            _ if !runs => Some("its driver has no native XDP that redirects".to_owned()),
            _ if self.hides_checksums(host) => Some(HIDDEN_CHECKSUMS.to_owned()),
            Some(limit @ 1..) if host.mtu > limit => Some(format!(
                "its MTU is {}, and its driver has native XDP only up to {limit}",
                host.mtu
            )),
            _ if host.kind == Some(InfoKind::Veth) && takes.is_none() && !insists => Some(
                "before Linux 6.3 nothing tells whether a veth's peer accepts redirected frames; if all have GRO on, use --xdp-mode native".to_owned(),
            ),
            _ => None,
        }
    }

    fn hides_checksums(&self, host: &Interface) -> bool {
        host.stacking.has_offload_header
            || self.nic(host).is_some_and(|nic| nic.traits.hides_checksums)
    }

    /// The error says why the mode that `--xdp-mode` forces is not possible.
    pub fn mode(&self, host: &Interface) -> Result<(Mode, Option<Remark>), String> {
        let Interface { index, name, mtu, .. } = host;
        match self.coverage.mode {
            ModeChoice::Generic => return Ok((Mode::Generic, None)),
            ModeChoice::Native => {
                return self.hindrance(host, true).map_or(Ok((Mode::Native, None)), |why| {
                    Err(format!(
                        "cannot attach native XDP to {name} (MTU {mtu}): {why}; use --xdp-mode auto"
                    ))
                });
            }
            ModeChoice::Auto => {}
        }
        let refusal: Option<&String> = self.state.trials.native_refusals.get(index);
        let peer_segments: bool = self.state.peers.get(index).is_some_and(|peer| peer.segments);
        Ok(match self.hindrance(host, false).or_else(|| refusal.or(self.veto.as_ref()).cloned()) {
            Some(why) => (Mode::Generic, Some(Remark::Fallback(why))),
            None if peer_segments && self.essential.contains(index) => {
                (Mode::Native, Some(Remark::PeerMustSegment))
            }
            None if peer_segments => (Mode::Generic, Some(Remark::SparesPeer)),
            None if self.is_uncertain(host) => (Mode::Native, Some(Remark::Uncertain)),
            None => (Mode::Native, None),
        })
    }

    /// What XDP in either mode would cost a neighbour, where the router can do without XDP.
    pub fn cost(&self, host: &Interface) -> Option<String> {
        let is_optional: bool = self.coverage.mode == ModeChoice::Auto
            && !self.essential.contains(&host.index)
            && !self.demands.lacks_kernel_repair;
        let is_costly = |nic: &Nic| nic.traits.is_paravirtual && nic.merges;
        (is_optional && self.nic(host).is_some_and(is_costly)).then(|| {
            format!(
                "XDP would make its hypervisor cut up every large packet; if that is acceptable, run `ethtool -K {} rx-gro-hw off`",
                host.name
            )
        })
    }

    pub fn sight(&self, host: &Interface, mode: Mode) -> Sight {
        let is_card = |nic: &Nic| nic.is_known && !nic.traits.is_paravirtual;
        let is_plain = |peer: &Offloads| !peer.checksums && !peer.tags;
        match mode {
            Mode::Native if self.hides_checksums(host) => Sight::Blind(HIDDEN_CHECKSUMS),
            Mode::Native if host.kind != Some(InfoKind::Veth) => Sight::Complete,
            Mode::Generic if self.nic(host).is_some_and(is_card) => Sight::Complete,
            _ if !self.state.reads_memory => Sight::Blind(
                "XDP may not read the kernel's memory, so it cannot see unfinished checksums and VLAN tags there; use a kernel with BTF and without lockdown=confidentiality",
            ),
            Mode::Generic => Sight::Inspected,
            // A veth hands native XDP its socket buffer since the release that added `drivers`.
            Mode::Native if self.system.drivers.is_some() => Sight::Inspected,
            Mode::Native if self.state.peers.get(&host.index).is_some_and(is_plain) => {
                Sight::Complete
            }
            Mode::Native => Sight::Blind(
                "before Linux 6.3, native XDP cannot see a veth peer's unfinished checksums and VLAN tags; run `ethtool -K PEER tx off txvlan off tx-vlan-stag-hw-insert off`",
            ),
        }
    }

    /// Whether a change takes its link down, with the program in this mode.
    pub fn resets(&self, host: &Interface, mode: Mode, change: Change) -> bool {
        host.admin_up
            && (mode == Mode::Native || change == Change::Stripping)
            && self.nic(host).is_some_and(|nic| nic.traits.resets.contains(&change))
    }

    /// Whether a port sends the frames that native XDP redirects to it, and with `true` those in
    /// several buffers too. Otherwise why not. `mode` gives that of the program on a host.
    pub fn sends(
        &self,
        port: &Interface,
        mode: &dyn Fn(&Interface) -> Option<Mode>,
    ) -> Result<bool, String> {
        const UNABLE: &str = "its driver cannot send frames for native XDP; use --xdp-mode generic";
        let (takes, nic): (Option<Takes>, Option<&Nic>) = (self.takes(port), self.nic(port));
        if port.stacking.bond.is_some() {
            // Such a kernel would crash on a later member that cannot send them.
            takes.ok_or(
                "before Linux 6.3 a bond cannot safely send for native XDP; use --xdp-mode generic",
            )?;
            let of_member = |member: &Interface| {
                self.sends(member, mode)
                    .map_err(|why| format!("it has the member {}, and {why}", member.name))
            };
            let all: Vec<bool> =
                port.members(&self.system.interfaces).map(of_member).try_collect()?;
            return takes
                .filter(|takes| takes.frames)
                .map(|_| !all.contains(&false))
                .ok_or(UNABLE.into());
        }
        // A driver that runs the program can nearly always send for it too.
        let guess = || mode(port) == Some(Mode::Native) && nic.is_none_or(|nic| nic.traits.sends);
        let (processors, queues) = (self.system.processors, nic.and_then(|nic| nic.queues));
        if let Some(queues) = queues.filter(|&queues| queues < processors) {
            Err(format!(
                "it has {queues} queues for {processors} processors, and would drop what the others redirect; run `ethtool -L {} combined {processors}`",
                port.name
            ))
        } else if takes.map_or_else(guess, |takes| takes.frames) {
            Ok(takes.is_some_and(|takes| takes.fragments)
                && !nic.is_some_and(|nic| nic.traits.truncates))
        } else if port.kind == Some(InfoKind::Veth) {
            Err("its veth peer has neither GRO nor an XDP program, and would drop redirected frames; run `ethtool -K PEER gro on` while the peer is up".to_owned())
        } else {
            Err(UNABLE.to_owned())
        }
    }
}
