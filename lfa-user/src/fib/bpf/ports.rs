//! The interfaces that run the program, and their entries on the board.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use lfa_common::{
    board::{Board, Mac, NextHop, PORT_PROBES, Port, PortSlot},
    index::{Key, Kind},
};
use netlink_packet_route::link::InfoKind;

use super::{
    attachments::Mode,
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum ModeChoice {
    /// Native where the driver has it, else generic
    #[default]
    Auto,
    Native,
    Generic,
}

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
    choice: ModeChoice,
    bypass_firewall: bool,
    follows_kernel: bool,
    multicast: bool,
    states: BTreeMap<u32, PortState>,
    /// The interfaces that are to run the program. For a VLAN, that is its parent.
    pub attached: BTreeSet<u32>,
    /// Why a port is in generic mode though nobody asked for that.
    fallbacks: BTreeMap<u32, String>,
    /// What is left to the kernel, and why.
    pub reasons: BTreeSet<String>,
    pub ingress: [Ingress; 2],
    /// Some port runs the program natively, so frames need their egress driver's help.
    pub any_native: bool,
    /// The interfaces that forward without the program, since nobody asked for it there.
    pub uncovered: Vec<String>,
    /// Some port lacks the program or its entry, and another try may mend that.
    pub is_incomplete: bool,
}

impl Ports {
    pub fn new(
        choice: ModeChoice,
        bypass_firewall: bool,
        follows_kernel: bool,
        multicast: bool,
    ) -> Self {
        Self { choice, bypass_firewall, follows_kernel, multicast, ..Self::default() }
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
        if program.attachments.mode(index).is_some() || interface.mac.is_none() {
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
        let cause: String = match self.choice {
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

    /// Makes the interfaces in `roles` the ports. With a `suspension`, the kernel forwards
    /// everything for that reason.
    pub fn sync(
        &mut self,
        program: &mut Program,
        system: &System,
        roles: &BTreeMap<u32, Role>,
        families: &BTreeSet<Family>,
        suspension: Option<&str>,
    ) {
        let interfaces = || {
            roles
                .iter()
                .filter_map(|(ifindex, role)| Some((system.interfaces.get(ifindex)?, *role)))
        };
        let covered = || {
            interfaces().filter(|(_, role)| *role != Role::Egress).map(|(interface, _)| interface)
        };
        self.attached =
            covered().map(|interface| interface.port(&system.interfaces).0.index).collect();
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
        for interface in covered() {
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
            bypass_firewall: self.bypass_firewall,
            follows_kernel: self.follows_kernel,
            multicast: self.multicast,
            any_native: self.any_native,
            reasons: suspension.map(|why| format!("all traffic: {why}")).into_iter().collect(),
        };
        self.ingress = Default::default();
        for (interface, role) in interfaces() {
            let (ifindex, name): (u32, String) = (interface.index, interface.name.clone());
            let (parent, tag): (&Interface, Option<u16>) = interface.port(&system.interfaces);
            let (settings, mode): (Settings, Option<Mode>) =
                (system.settings(ifindex), program.attachments.mode(parent.index));
            let mut clearance: Clearance = guards.clear(interface, settings, mode, role);
            if suspension.is_some() {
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
            let kinds =
                [(settings.forward_v4, Port::FORWARD_V4), (settings.forward_v6, Port::FORWARD_V6)];
            for ((forwards, flag), ingress) in kinds.into_iter().zip(&mut self.ingress) {
                if forwards && role != Role::Egress && interface.carrier {
                    let is_open: bool =
                        mode.is_some() && written.is_ok() && clearance.ingress & flag != 0;
                    // XDP cannot follow a reverse path that leads by a gateway on a VLAN.
                    let is_filtered: bool =
                        flag == Port::FORWARD_V4 && vlan.is_some() && settings.rp_filter != 0;
                    if is_open && !is_filtered {
                        &mut ingress.by_xdp
                    } else {
                        &mut ingress.by_kernel
                    }
                    .push(ifindex);
                }
            }
            self.states.insert(ifindex, port);
        }
        self.is_incomplete = !failures.is_empty();
        self.reasons = &guards.reasons | &failures;
        self.uncovered = uncovered(system, roles, families);
    }
}

/// An interface with no address of its own, and no route out of it, is taken to be unused.
fn uncovered(
    system: &System,
    roles: &BTreeMap<u32, Role>,
    families: &BTreeSet<Family>,
) -> Vec<String> {
    let is_uncovered = |interface: &&Interface| {
        let Settings { forward_v4, forward_v6, .. } = system.settings(interface.index);
        let is_in_use: bool = match roles.get(&interface.index) {
            Some(role) => *role == Role::Egress,
            None => interface.addresses.iter().any(|&address| !net::is_link_local(address)),
        };
        is_in_use
            && interface.carrier
            && interface.name != "lo"
            && families.iter().any(|&family| [forward_v4, forward_v6][family as usize])
    };
    system
        .interfaces
        .values()
        .filter(is_uncovered)
        .map(|interface| interface.name.clone())
        .collect()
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
