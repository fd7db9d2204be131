//! The interfaces that run the program, and their entries on the board.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use lfa_common::{
    board::{Board, Mac, NextHop, PORT_PROBES, Port, PortSlot},
    index::{Key, Kind},
};
use netlink_packet_route::link::InfoKind;

use super::{
    attachments::Mode,
    coverage::{Coverage, ModeChoice},
    guards::{Clearance, Guards},
    program::Program,
};
use crate::{
    kernel::{
        interfaces::Interface,
        system::{Settings, System},
    },
    model::Role,
    net::{self, Family},
};

pub struct PortState {
    pub role: Role,
    pub name: String,
    pub mode: Option<Mode>,
    ifindex: u32,
    mac: Mac,
    /// The parent and the tag of a VLAN.
    vlan: Option<(u32, u16)>,
    clearance: Clearance,
}

impl PortState {
    /// The way out by this port, short of a gateway.
    pub fn egress(&self, family: Family) -> NextHop {
        let ((flags, mtu), (ifindex, vlan)) =
            (self.clearance.egress[family as usize], self.vlan.unwrap_or((self.ifindex, 0)));
        NextHop { ifindex, vlan, flags, mtu, source: self.mac, ..NextHop::default() }
    }
}

/// The ports that a family's traffic arrives on and is forwarded from.
#[derive(Default)]
pub struct Ingress {
    pub by_xdp: Vec<u32>,
    pub by_kernel: Vec<u32>,
}

#[derive(Default)]
pub struct Ports {
    coverage: Coverage,
    follows_kernel: bool,
    multicast: bool,
    states: BTreeMap<u32, PortState>,
    /// The interfaces that are to run the program. For a VLAN, that is its parent.
    pub attached: BTreeSet<u32>,
    /// Why a port is in generic mode though nobody asked for that.
    fallbacks: BTreeMap<u32, String>,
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
            && !self.is_excluded(&interface.name)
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
        self.fallbacks.values().cloned()
    }

    /// Attaches the program, unless it is there already. It passes everything until [`Ports::sync`].
    pub fn attach(
        &mut self,
        program: &mut Program,
        system: &System,
        interface: &Interface,
    ) -> Result<()> {
        let (interface, _): (&Interface, Option<u16>) = interface.port(&system.interfaces);
        let (index, name): (u32, &str) = (interface.index, &interface.name);
        if program.attachments.mode(index).is_some()
            || interface.mac.is_none()
            || self.is_excluded(name)
        {
            return Ok(());
        }
        if let Some(id) = interface.xdp_program {
            bail!(
                "{name} already has an XDP program (id {id}); stop whatever loaded it, or remove it with `ip link set dev {name} xdp off`"
            );
        }
        let mut attach = |mode: Mode| {
            program.attach(index, mode).with_context(|| {
                format!("cannot attach {mode} XDP to {name} (MTU {})", interface.mtu)
            })
        };
        let cause: String = match self.coverage.mode {
            ModeChoice::Native => return attach(Mode::Native),
            ModeChoice::Generic => return attach(Mode::Generic),
            ModeChoice::Auto if interface.kind == Some(InfoKind::Veth) && system.drivers.is_none() => {
                "before Linux 6.3 nothing tells whether a veth's peer accepts redirected frames; if all have GRO on, use --xdp-mode native".to_owned()
            }
            ModeChoice::Auto => match attach(Mode::Native) {
                Ok(()) => return Ok(()),
                Err(error) => format!("its driver refused native mode at MTU {}: {}", interface.mtu, error.root_cause()),
            },
        };
        attach(Mode::Generic)?;
        self.fallbacks.insert(index, format!("{name} uses generic XDP, which is slower: {cause}"));
        Ok(())
    }

    /// Makes the `named` interfaces the ports, and those others that can be. With a `suspension`,
    /// the kernel forwards everything for that reason.
    pub fn sync(
        &mut self,
        program: &mut Program,
        system: &System,
        named: &BTreeMap<u32, Role>,
        families: &BTreeSet<Family>,
        suspension: Option<&str>,
    ) {
        let suspension: Option<&str> =
            suspension.or(self.coverage.kernel_path.then_some("--kernel-path is given"));
        let mut roles: BTreeMap<u32, Role> = named.clone();
        let mut adopted: BTreeSet<u32> = BTreeSet::new();
        for interface in
            system.forwarding().filter(|port| named.get(&port.index) < Some(&Role::Edge))
        {
            if self.adopt(program, system, interface) {
                adopted.insert(interface.index);
                roles.entry(interface.index).or_insert(Role::Found);
            }
        }
        let interfaces = || {
            roles
                .iter()
                .filter_map(|(ifindex, role)| Some((system.interfaces.get(ifindex)?, *role)))
        };
        let is_covered = |(interface, role): &(&Interface, Role)| {
            (*role >= Role::Edge || adopted.contains(&interface.index))
                && !self.is_excluded(&interface.name)
        };
        let covered: Vec<&Interface> =
            interfaces().filter(is_covered).map(|(interface, _)| interface).collect();
        self.attached =
            covered.iter().map(|interface| interface.port(&system.interfaces).0.index).collect();
        let mut failures: BTreeSet<String> = BTreeSet::new();
        if let Err(error) =
            program.attachments.retain(|ifindex| self.attached.contains(&ifindex), false)
        {
            failures.insert(format!(
                "all traffic from a former port, which keeps the program: {error:#}"
            ));
        }
        self.fallbacks.retain(|ifindex, _| self.attached.contains(ifindex));
        let board = program.board();
        for (ifindex, old) in self.states.extract_if(.., |ifindex, _| !roles.contains_key(ifindex))
        {
            old.vlan.into_iter().for_each(|vlan| program.unindex(vlan_key(vlan)));
            slots(&board, ifindex)
                .filter(|slot| slot.ifindex() == ifindex)
                .for_each(PortSlot::clear);
        }
        for interface in covered {
            if let Err(error) = self.attach(program, system, interface) {
                failures.insert(format!("all traffic from {}: {error:#}", interface.name));
            }
        }
        self.any_native = self
            .attached
            .iter()
            .any(|&ifindex| program.attachments.mode(ifindex) == Some(Mode::Native));
        let mut guards: Guards<'_> = Guards {
            system,
            families: families.clone(),
            bypass_firewall: self.coverage.bypass_firewall,
            follows_kernel: self.follows_kernel,
            multicast: self.multicast,
            any_native: self.any_native,
            reasons: suspension.map(|why| format!("all traffic: {why}")).into_iter().collect(),
        };
        let mut open: BTreeSet<(u32, Family)> = BTreeSet::new();
        for (interface, role) in interfaces() {
            let (ifindex, name): (u32, String) = (interface.index, interface.name.clone());
            let (parent, tag): (&Interface, Option<u16>) = interface.port(&system.interfaces);
            let (settings, mode): (Settings, Option<Mode>) =
                (system.settings(ifindex), program.attachments.mode(parent.index));
            let mut clearance: Clearance = guards.clear(interface, settings, mode, role);
            if suspension.is_some() || self.is_excluded(&name) {
                clearance.ingress &= !(Port::FORWARD_V4 | Port::FORWARD_V6);
            }
            let (mac, vlan) = (
                interface.mac.map(Mac::new).unwrap_or_default(),
                tag.map(|tag| (parent.index, tag)),
            );
            let port: PortState = PortState { role, name, mode, ifindex, mac, vlan, clearance };
            let written: Result<()> =
                write(program, &port, self.states.get(&ifindex).filter(|_| !self.is_incomplete));
            failures.extend(
                written
                    .as_ref()
                    .err()
                    .map(|error| format!("all traffic from {}: {error:#}", port.name)),
            );
            // XDP cannot follow a reverse path that leads by a gateway on a VLAN.
            let is_filtered: bool = vlan.is_some() && settings.rp_filter != 0;
            let flags: u32 = if mode.is_some() && written.is_ok() { clearance.ingress } else { 0 };
            open.extend(
                (flags & Port::FORWARD_V4 != 0 && !is_filtered).then_some((ifindex, Family::V4)),
            );
            open.extend((flags & Port::FORWARD_V6 != 0).then_some((ifindex, Family::V6)));
            self.states.insert(ifindex, port);
        }
        self.is_incomplete = !failures.is_empty();
        self.reasons = &guards.reasons | &failures;
        self.sort_ingress(system, &open);
    }

    /// Tries the program on a port that nobody named. The kernel's path serves one that refuses.
    fn adopt(&mut self, program: &mut Program, system: &System, interface: &Interface) -> bool {
        let mode: Mode =
            if self.coverage.mode == ModeChoice::Generic { Mode::Generic } else { Mode::Native };
        if !self.may_adopt(program, system, interface) {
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

/// An interface with no address of its own is taken to be unused, unless a route leads out of it.
fn is_in_use(interface: &Interface) -> bool {
    interface.addresses.iter().any(|&address| !net::is_link_local(address))
}

/// `old` is what is known to have been written for it.
fn write(program: &mut Program, port: &PortState, old: Option<&PortState>) -> Result<()> {
    let (board, ifindex) = (program.board(), port.ifindex);
    if let Some(vlan) = port.vlan.filter(|_| old.is_none_or(|old| old.vlan != port.vlan)) {
        program.index(vlan_key(vlan), ifindex)?;
    }
    let slot = [ifindex, 0]
        .into_iter()
        .find_map(|owner| slots(&board, ifindex).find(|slot| slot.ifindex() == owner));
    slot.with_context(|| format!("the port table has no slot for ifindex {ifindex}"))?
        .store(ifindex, Port { flags: port.clearance.ingress, mac: port.mac });
    Ok(())
}

fn slots(board: &Board, ifindex: u32) -> impl Iterator<Item = &PortSlot> {
    (0..PORT_PROBES).map(move |probe| board.port_slot(ifindex, probe))
}

fn vlan_key((parent, tag): (u32, u16)) -> Key {
    Kind::Vlan.key(parent, [tag.into(), 0, 0, 0])
}
