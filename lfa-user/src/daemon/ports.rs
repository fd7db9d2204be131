//! The interfaces that run the program, and their entries on the board.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use lfa_common::{
    board::{Board, Mac, PORT_PROBES, Port, PortSlot},
    index::{Key, Kind},
};
use netlink_packet_route::link::InfoKind;

use super::{
    Options, Source,
    guards::{Clearance, Guards},
    system::{Settings, System},
};
use crate::{
    dataplane::{Mode, Program},
    kernel::interfaces::Interface,
    net::Family,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum ModeChoice {
    /// Native where the driver has it, else generic
    #[default]
    Auto,
    Native,
    Generic,
}

/// What an interface is to the router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Traffic only arrives.
    Edge,
    Link,
    /// A link to another router of the network, on which labels and SIDs are accepted.
    Core,
    /// Routes lead out of it, but nobody asked for the program there.
    Egress,
}

pub struct PortState {
    pub role: Role,
    pub name: String,
    pub mac: Mac,
    pub is_running: bool,
    pub mode: Option<Mode>,
    /// The parent and the tag of a VLAN.
    pub vlan: Option<(u32, u16)>,
    pub clearance: Clearance,
    settings: Settings,
}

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
}

impl Ports {
    pub fn new(options: &Options) -> Self {
        Self {
            choice: options.mode,
            bypass_firewall: options.bypass_firewall,
            follows_kernel: matches!(options.source, Source::Kernel(_)),
            multicast: options.multicast.is_some(),
            states: BTreeMap::new(),
            attached: BTreeSet::new(),
            fallbacks: BTreeMap::new(),
            reasons: BTreeSet::new(),
        }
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

    pub fn is_outdated(&self) -> bool {
        self.states.values().any(|port| Settings::read_mtu_v6(&port.name) != port.settings.mtu_v6)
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
        if program.anchors.mode(index).is_some() || interface.mac.is_none() {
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

    /// Makes `wanted` the ports.
    pub fn sync(
        &mut self,
        program: &mut Program,
        system: &System,
        wanted: &BTreeMap<u32, Role>,
        families: &BTreeSet<Family>,
    ) -> Result<()> {
        let board = program.board();
        let is_attached =
            |ifindex: u32| wanted.get(&ifindex).is_some_and(|&role| role != Role::Egress);
        let interfaces = || wanted.keys().filter_map(|ifindex| system.interfaces.get(ifindex));
        self.attached = interfaces()
            .filter(|interface| is_attached(interface.index))
            .map(|interface| interface.port(&system.interfaces).0.index)
            .collect();
        program.anchors.retain(|ifindex| self.attached.contains(&ifindex), false)?;
        self.fallbacks.retain(|ifindex, _| self.attached.contains(ifindex));
        for (ifindex, old) in self.states.extract_if(.., |ifindex, _| !wanted.contains_key(ifindex))
        {
            old.vlan.into_iter().for_each(|vlan| program.unindex(vlan_key(vlan)));
            slots(&board, ifindex)
                .filter(|slot| slot.ifindex() == ifindex)
                .for_each(PortSlot::clear);
        }
        let mut reasons: BTreeSet<String> = BTreeSet::new();
        for interface in interfaces().filter(|interface| is_attached(interface.index)) {
            if let Err(error) = self.attach(program, system, interface) {
                reasons.insert(format!("all traffic from {}: {error:#}", interface.name));
            }
        }
        let any_native: bool = self
            .attached
            .iter()
            .any(|&ifindex| program.anchors.mode(ifindex) == Some(Mode::Native));
        let mut guards: Guards<'_> = Guards {
            system,
            families: families.clone(),
            bypass_firewall: self.bypass_firewall,
            follows_kernel: self.follows_kernel,
            multicast: self.multicast,
            any_native,
            reasons,
        };
        for interface in interfaces() {
            let (index, name): (u32, String) = (interface.index, interface.name.clone());
            let (port, tag): (&Interface, Option<u16>) = interface.port(&system.interfaces);
            let (settings, mode): (Settings, Option<Mode>) =
                (Settings::read(&name), program.anchors.mode(port.index));
            let clearance: Clearance = guards.clear(interface, settings, mode, wanted[&index]);
            let vlan: Option<(u32, u16)> = tag.map(|tag| (port.index, tag));
            vlan.map(|vlan| program.index(vlan_key(vlan), index)).transpose()?;
            let mac: Mac = interface.mac.map(Mac::new).unwrap_or_default();
            match [index, 0]
                .into_iter()
                .find_map(|owner| slots(&board, index).find(|slot| slot.ifindex() == owner))
            {
                Some(slot) => slot.store(index, Port { flags: clearance.ingress, mac }),
                None => drop(guards.reasons.insert(format!(
                    "all traffic from {name}: the port table has no slot for ifindex {index}"
                ))),
            }
            self.states.insert(
                index,
                PortState {
                    role: wanted[&index],
                    name,
                    mac,
                    is_running: interface.is_running,
                    mode,
                    vlan,
                    clearance,
                    settings,
                },
            );
        }
        self.reasons = guards.reasons;
        Ok(())
    }
}

fn slots(board: &Board, ifindex: u32) -> impl Iterator<Item = &PortSlot> {
    (0..PORT_PROBES).map(move |probe| board.port_slot(ifindex, probe))
}

fn vlan_key((parent, tag): (u32, u16)) -> Key {
    Kind::Vlan.key(parent, [tag.into(), 0, 0, 0])
}
