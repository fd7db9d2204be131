//! The interfaces that the router forwards on, and their entries on the board.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use itertools::Itertools;
use lfa_common::{
    board::{Board, Mac, NextHop, PORT_PROBES, Port, PortSlot},
    index::{Key, Kind},
};
use netlink_packet_route::link::InfoKind;

use super::{
    attachments::Mode,
    coverage::{Coverage, ModeChoice},
    drops::Drops,
    guards::{Clearance, Guards},
    hosts::{Hosts, Work},
    placement::{Placement, is_in_use},
    program::Program,
};
use crate::{
    kernel::{interfaces::Interface, system::System},
    model::Role,
    net::Family,
};

pub struct PortState {
    pub role: Role,
    pub name: String,
    /// On a bond, generic unless every member is native.
    pub mode: Option<Mode>,
    ifindex: u32,
    mac: Mac,
    /// The parent and the tag of a VLAN.
    vlan: Option<(u32, u16)>,
    clearance: Clearance,
}

impl PortState {
    fn new(interface: &Interface, role: Role, guards: &mut Guards<'_>) -> Self {
        let all = &guards.placement.system.interfaces;
        let (parent, tag): (&Interface, Option<u16>) = interface.port(all);
        let hosts: Vec<&Interface> = guards.placement.hosts(interface);
        let modes = hosts.iter().filter_map(|host| guards.modes.get(&host.index).copied());
        Self {
            role,
            name: interface.name.clone(),
            mode: modes.find_or_first(|&mode| mode == Mode::Generic),
            ifindex: interface.index,
            mac: interface.mac.map(Mac::new).unwrap_or_default(),
            vlan: tag.map(|tag| (parent.index, tag)),
            clearance: guards.clear(interface, role),
        }
    }

    /// The families of which XDP sees every packet that arrives here, and may forward it.
    fn forwarded(
        &self,
        interface: &Interface,
        system: &System,
        members: &BTreeMap<u32, Port>,
    ) -> impl Iterator<Item = Family> + use<> {
        let mut flags: u32 = if self.mode.is_some() { self.clearance.ingress } else { 0 };
        for receiver in interface.receivers(&system.interfaces) {
            if receiver.is_member() && !receiver.stacking.is_standby {
                flags &= members.get(&receiver.index).map_or(0, |member| member.flags);
            }
            // A veth's peer may hide the tag.
            if self.vlan.is_some() && receiver.kind == Some(InfoKind::Veth) {
                flags = 0;
            }
        }
        // XDP cannot follow a reverse path that leads by a gateway on a VLAN.
        if self.vlan.is_some() && system.settings(self.ifindex).rp_filter != 0 {
            flags &= !Port::FORWARD_V4;
        }
        let all = Family::BOTH.into_iter().zip([Port::FORWARD_V4, Port::FORWARD_V6]);
        all.filter(move |(_, flag)| flags & flag != 0).map(|(family, _)| family)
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

/// The ports that a family's traffic arrives on and is forwarded from.
#[derive(Default)]
pub struct Ingress {
    pub by_xdp: Vec<u32>,
    pub by_kernel: Vec<u32>,
}

/// What the router wants of its ports.
pub struct Demands<'a> {
    pub named: BTreeMap<u32, Role>,
    /// The families that have routes.
    pub families: &'a BTreeSet<Family>,
    /// Why the kernel is to forward everything.
    pub suspension: Option<&'a str>,
}

#[derive(Default)]
pub struct Ports {
    coverage: Coverage,
    follows_kernel: bool,
    multicast: bool,
    states: BTreeMap<u32, PortState>,
    /// The members of bonds that have entries.
    members: BTreeSet<u32>,
    pub hosts: Hosts,
    pub drops: Drops,
    /// What the kernel forwards would not be repaired.
    pub lacks_kernel_repair: bool,
    /// The interfaces that routes lead out of.
    senders: Vec<u32>,
    /// The ports that nobody named, and whose drivers refused the program.
    refusing: BTreeSet<u32>,
    /// What is left to the kernel, and why.
    pub reasons: BTreeSet<String>,
    pub ingress: [Ingress; 2],
    /// Some port runs the program natively, so frames need their egress driver's help.
    pub any_native: bool,
    /// The interfaces that forward and were left out.
    pub uncovered: Vec<String>,
    /// Some port lacks the program or its entry, and another try may mend that.
    pub is_incomplete: bool,
}

impl Ports {
    pub fn new(coverage: Coverage, follows_kernel: bool, multicast: bool) -> Self {
        Self { coverage, follows_kernel, multicast, ..Self::default() }
    }

    pub fn is_excluded(&self, name: &str) -> bool {
        self.coverage.excludes(name)
    }

    /// Whether a port that nobody named gets XDP. Only a veth is known to take it without a reset,
    /// and generic XDP would slow down the rest of a port's traffic.
    fn may_adopt(&self, program: &Program, system: &System, interface: &Interface) -> bool {
        let is_free: bool =
            interface.xdp_program.is_none() && !self.refusing.contains(&interface.index);
        self.coverage.adopts
            && interface.kind == Some(InfoKind::Veth)
            && system.drivers.is_some()
            && is_in_use(interface)
            && (is_free || program.attachments.mode(interface.index).is_some())
    }

    pub fn get(&self, ifindex: u32) -> Option<&PortState> {
        self.states.get(&ifindex)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &PortState)> {
        self.states.iter().map(|(ifindex, port)| (*ifindex, port))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.hosts.fallbacks.values().cloned()
    }

    fn placement<'a>(&self, system: &'a System, coverage: &'a Coverage) -> Placement<'a> {
        let mut placement: Placement<'a> = Placement::new(system, coverage);
        if self.lacks_kernel_repair {
            placement
                .keep_in_xdp(self.senders.iter().filter_map(|index| system.interfaces.get(index)));
        }
        placement
    }

    /// Fails if the program is known not to go on these interfaces. Nothing is changed.
    pub fn vet(&self, program: &Program, system: &System, interfaces: &[&Interface]) -> Result<()> {
        let placement: Placement<'_> = Placement::new(system, &self.coverage);
        let mut hosts = interfaces.iter().flat_map(|interface| placement.hosts(interface));
        hosts.try_for_each(|host| Work::of(host, &placement, &program.attachments).map(drop))
    }

    /// Gives a host that waits its turn.
    pub fn reset(&mut self, program: &mut Program, system: &System, host: &Interface) {
        let coverage: Coverage = self.coverage.clone();
        let placement: Placement<'_> = self.placement(system, &coverage);
        self.hosts.reset(program, &placement, host);
    }

    /// The hosts on which a predecessor's program can be replaced with no reset.
    pub fn calm_replacements(&self, program: &Program) -> Vec<u32> {
        let is_calm = |ifindex: &u32| {
            program.attachments.replacement(*ifindex).is_some()
                && !self.hosts.waiting.contains(ifindex)
        };
        self.hosts.wanted.iter().copied().filter(is_calm).collect()
    }

    /// Makes the named interfaces the ports, and those others that can be.
    pub fn sync(&mut self, program: &mut Program, system: &System, demands: Demands<'_>) {
        let Demands { named: mut roles, families, suspension } = demands;
        let coverage: Coverage = self.coverage.clone();
        let suspension: Option<&str> =
            suspension.or(coverage.kernel_path.then_some("--kernel-path is given"));
        let sends = |(index, role): (&u32, &Role)| (*role != Role::Edge).then_some(*index);
        self.senders = roles.iter().filter_map(sends).collect();
        let placement: Placement<'_> = self.placement(system, &coverage);
        let mut adopted: BTreeSet<u32> = BTreeSet::new();
        for interface in system.forwarding() {
            if roles.get(&interface.index) < Some(&Role::Edge)
                && self.adopt(program, &placement, interface)
            {
                adopted.insert(interface.index);
                roles.entry(interface.index).or_insert(Role::Found);
            }
        }
        let interfaces: Vec<(&Interface, Role)> = (roles.iter())
            .filter_map(|(ifindex, role)| Some((system.interfaces.get(ifindex)?, *role)))
            .collect();
        let covered = interfaces
            .iter()
            .filter(|(it, role)| *role >= Role::Edge || adopted.contains(&it.index));
        let hosts: Vec<&Interface> = covered.flat_map(|(it, _)| placement.hosts(it)).collect();
        let [refusals, mut failures] = self.hosts.sync(program, &placement, hosts.clone());

        let runs = |host: &&Interface| {
            let is_stale: bool =
                program.has_taken_over() && program.attachments.replacement(host.index).is_some();
            Some((host.index, program.attachments.mode(host.index).filter(|_| !is_stale)?))
        };
        let mut guards: Guards<'_> = Guards {
            placement: &placement,
            modes: hosts.iter().filter_map(runs).collect(),
            changing: self.hosts.waiting.iter().chain(&self.hosts.unsurveyed).copied().collect(),
            condemned: self.drops.condemned(),
            families: families.clone(),
            follows_kernel: self.follows_kernel,
            multicast: self.multicast,
            reasons: suspension.map(|why| format!("all traffic: {why}")).into_iter().collect(),
        };
        let board = program.board();
        let members: BTreeMap<u32, Port> = (hosts.iter().filter(|host| host.is_member()))
            .filter_map(|host| {
                Some((host.index, Port::member(host.controller?, guards.receiver(host))))
            })
            .collect();
        for (ifindex, old) in self.states.extract_if(.., |ifindex, _| !roles.contains_key(ifindex))
        {
            old.vlan.into_iter().for_each(|vlan| program.unindex(vlan_key(vlan)));
            erase(&board, ifindex);
        }
        let former = std::mem::replace(&mut self.members, members.keys().copied().collect());
        former.difference(&self.members).for_each(|&ifindex| erase(&board, ifindex));

        let mut open: BTreeSet<(u32, Family)> = BTreeSet::new();
        for (interface, role) in interfaces {
            let mut port: PortState = PortState::new(interface, role, &mut guards);
            if suspension.is_some() || coverage.excludes(&port.name) {
                port.clearance.ingress &= !Port::GATES | Port::CORE;
            }
            let old: Option<&PortState> =
                self.states.get(&port.ifindex).filter(|_| !self.is_incomplete);
            match write(program, &port, old) {
                Ok(()) => open.extend(
                    port.forwarded(interface, system, &members)
                        .map(|family| (port.ifindex, family)),
                ),
                Err(error) => {
                    failures.extend([format!("all traffic from {}: {error:#}", port.name)])
                }
            }
            self.states.insert(port.ifindex, port);
        }
        let errors =
            members.into_iter().filter_map(|(index, port)| store(&board, index, port).err());
        failures.extend(errors.map(|error| format!("all traffic from a bond's member: {error}")));
        (self.any_native, self.is_incomplete) = (guards.any_native(), !failures.is_empty());
        self.reasons = guards.reasons.into_iter().chain(failures).chain(refusals).collect();
        self.sort_ingress(system, &open);
    }

    /// Tries the program on a port that nobody named. The kernel's path serves one that refuses.
    fn adopt(
        &mut self,
        program: &mut Program,
        placement: &Placement<'_>,
        interface: &Interface,
    ) -> bool {
        let mode: Mode =
            if self.coverage.mode == ModeChoice::Generic { Mode::Generic } else { Mode::Native };
        if !self.may_adopt(program, placement.system, interface)
            || placement.hosts(interface).is_empty()
        {
            return false;
        }
        let index: u32 = interface.index;
        let runs: bool =
            program.attachments.mode(index).is_some() || program.attach(index, mode).is_ok();
        self.refusing.extend((!runs).then_some(index));
        runs
    }

    /// `open` are the ports that XDP forwards each family from.
    fn sort_ingress(&mut self, system: &System, open: &BTreeSet<(u32, Family)>) {
        self.refusing.retain(|ifindex| system.interfaces.contains_key(ifindex));
        (self.ingress, self.uncovered) = Default::default();
        let is_port = |interface: &Interface| self.states.contains_key(&interface.index);
        let others =
            system.forwarding().filter(|interface| !is_port(interface) && is_in_use(interface));
        let ports = self.states.keys().filter_map(|ifindex| system.interfaces.get(ifindex));
        let ports = ports.filter(|port| system.is_home(port));
        for &Interface { index, ref name, .. } in ports.chain(others).filter(|port| port.carrier) {
            if self.coverage.excludes(name) {
                self.uncovered.push(name.clone());
                continue;
            }
            for family in
                Family::BOTH.into_iter().filter(|&family| system.settings(index).forwards(family))
            {
                let Ingress { by_xdp, by_kernel } = &mut self.ingress[family as usize];
                if open.contains(&(index, family)) { by_xdp } else { by_kernel }.push(index);
            }
        }
    }
}

/// `old` is what is known to have been written for it.
fn write(program: &mut Program, port: &PortState, old: Option<&PortState>) -> Result<()> {
    let ifindex: u32 = port.ifindex;
    if let Some(vlan) = port.vlan.filter(|_| old.is_none_or(|old| old.vlan != port.vlan)) {
        program.index(vlan_key(vlan), ifindex)?;
    }
    store(&program.board(), ifindex, Port { flags: port.clearance.ingress, mac: port.mac })
}

fn store(board: &Board, ifindex: u32, port: Port) -> Result<()> {
    let find = |owner: u32| slots(board, ifindex).find(|slot| slot.ifindex() == owner);
    (find(ifindex).or_else(|| find(0)).map(|slot| slot.store(ifindex, port)))
        .with_context(|| format!("the port table has no slot for ifindex {ifindex}"))
}

fn erase(board: &Board, ifindex: u32) {
    slots(board, ifindex).filter(|slot| slot.ifindex() == ifindex).for_each(PortSlot::clear);
}

fn slots(board: &Board, ifindex: u32) -> impl Iterator<Item = &PortSlot> {
    (0..PORT_PROBES).map(move |probe| board.port_slot(ifindex, probe))
}

fn vlan_key((parent, tag): (u32, u16)) -> Key {
    Kind::Vlan.key(parent, [tag.into(), 0, 0, 0])
}
