//! A snapshot of everything in the kernel that decides what XDP may do.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use anyhow::{Context, Result};
use itertools::Itertools;
use lfa_common::hash_policy::HashPolicy;
use netlink_packet_route::link::InfoKind;

use crate::{
    error::{bad_input, suggest},
    kernel::{
        driver::{Drivers, Takes},
        ethtool,
        interfaces::{self, Interface, Interfaces},
        multipath,
        netlink::Netlink,
        obstacles::{Obstacles, Scout},
        rules::{self, Rule},
        sysctl,
    },
    net::Family,
};

#[derive(Default)]
pub struct System {
    pub interfaces: Arc<Interfaces>,
    settings: HashMap<u32, Settings>,
    /// For each interface that has VLANs, whether its driver takes their tags off.
    pub strips_tags: HashMap<u32, bool>,
    /// The kernel's, for each family.
    pub hash_policies: [HashPolicy; 2],
    pub obstacles: Obstacles,
    pub rules: Vec<Rule>,
    /// The interfaces that have ipvlan interfaces on them.
    pub ipvlan_parents: HashSet<u32>,
    /// Of each bond.
    members: HashMap<u32, Vec<u32>>,
    /// None on a kernel that does not tell.
    pub drivers: Option<HashMap<u32, Takes>>,
}

impl System {
    /// The one that `--interface` names.
    pub fn interface(&self, name: &str) -> Result<&Interface> {
        self.interfaces.values().find(|interface| interface.name == name).ok_or_else(|| {
            let names = self.interfaces.values().map(|interface| interface.name.as_str());
            bad_input!("--interface {name}: there is no such interface; {}", suggest(name, names))
        })
    }

    /// The interfaces whose filters XDP bypasses when it forwards on this one: itself, a VLAN's
    /// parent, and a bond's members.
    pub fn layers<'a>(&'a self, interface: &'a Interface) -> impl Iterator<Item = &'a Interface> {
        let (port, tag): (&Interface, Option<u16>) = interface.port(&self.interfaces);
        let members = self.members.get(&port.index).into_iter().flatten();
        tag.map(|_| interface)
            .into_iter()
            .chain([port])
            .chain(members.filter_map(|index| self.interfaces.get(index)))
    }

    pub fn settings(&self, ifindex: u32) -> Settings {
        self.settings.get(&ifindex).copied().unwrap_or_default()
    }

    /// Whether something has changed for these ports that the kernel does not announce.
    pub fn is_outdated(&self, ports: &[u32]) -> bool {
        let ports = || ports.iter().filter_map(|ifindex| self.interfaces.get(ifindex));
        self.obstacles.is_outdated(ports().flat_map(|port| self.layers(port)))
            || Family::BOTH.map(multipath::hash_policy) != self.hash_policies
            || ports().any(|port| {
                let Settings { mtu_v6, rp_filter, src_valid_mark, .. } = self.settings(port.index);
                Settings::read_mtu_v6(&port.name) != mtu_v6
                    || rp_filter != 0 && Settings::read_src_valid_mark(&port.name) != src_valid_mark
            })
    }

    /// The interfaces that route what arrives on them, outside any VRF.
    pub fn forwarding(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.values().filter(|interface| {
            interface.name != "lo"
                && interface.controller.is_none()
                && interface.kind != Some(InfoKind::Vrf)
                && Family::BOTH
                    .iter()
                    .any(|&family| self.settings(interface.index).forwards(family))
        })
    }
}

/// One interface's sysctls, as they take effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub forward_v4: bool,
    pub forward_v6: bool,
    pub rp_filter: u32,
    /// The reverse-path filter looks routes up with the packet's mark.
    pub src_valid_mark: bool,
    pub mtu_v6: Option<u32>,
}

impl Settings {
    fn read(interface: &str) -> Self {
        let value = |family: &str, name: &str, setting: &str| -> u32 {
            sysctl::read(&format!("{family}/conf/{name}/{setting}")).unwrap_or(0)
        };
        let mtu_v6: Option<u32> = Self::read_mtu_v6(interface);
        Self {
            forward_v4: value("ipv4", interface, "forwarding") != 0,
            forward_v6: mtu_v6.is_some()
                && value("ipv6", interface, "disable_ipv6") == 0
                && (value("ipv6", "all", "forwarding") != 0
                    || value("ipv6", interface, "force_forwarding") != 0),
            rp_filter: value("ipv4", "all", "rp_filter").max(value("ipv4", interface, "rp_filter")),
            src_valid_mark: Self::read_src_valid_mark(interface),
            mtu_v6,
        }
    }

    pub fn forwards(self, family: Family) -> bool {
        [self.forward_v4, self.forward_v6][family as usize]
    }

    /// The kernel announces no change of this setting or the next.
    fn read_src_valid_mark(interface: &str) -> bool {
        let is_set =
            |name: &str| sysctl::read(&format!("ipv4/conf/{name}/src_valid_mark")) > Some(0);
        is_set("all") || is_set(interface)
    }

    fn read_mtu_v6(interface: &str) -> Option<u32> {
        sysctl::read(&format!("ipv6/conf/{interface}/mtu"))
    }
}

pub struct Surveyor {
    netlink: Netlink,
    scout: Scout,
    drivers: Option<Drivers>,
}

impl Surveyor {
    pub fn open() -> Result<Self> {
        Ok(Self { netlink: Netlink::route()?, scout: Scout::open()?, drivers: Drivers::open()? })
    }

    /// Sockets outside rtnetlink on which any message calls for a new survey.
    pub fn listen(&self) -> Result<Vec<Netlink>> {
        let mut sockets: Vec<Netlink> = Scout::listen()?;
        sockets.extend(self.drivers.as_ref().map(Drivers::listen).transpose()?);
        Ok(sockets)
    }

    pub fn survey(&mut self) -> Result<System> {
        let interfaces: Interfaces =
            interfaces::dump(&mut self.netlink).context("cannot list the interfaces")?;
        let of_kind = |kind: InfoKind| {
            interfaces.values().filter(move |interface| interface.kind.as_ref() == Some(&kind))
        };
        let parents = of_kind(InfoKind::Vlan).filter_map(|vlan| interfaces.get(&vlan.parent?));
        let rules: Vec<Rule> =
            rules::dump(&mut self.netlink).context("cannot read the policy rules")?;
        Ok(System {
            strips_tags: parents
                .map(|parent| (parent.index, ethtool::strips_tags(&self.netlink, &parent.name)))
                .collect(),
            hash_policies: Family::BOTH.map(multipath::hash_policy),
            obstacles: self.scout.find(&mut self.netlink, &interfaces, &rules)?,
            rules,
            ipvlan_parents: of_kind(InfoKind::IpVlan).filter_map(|ipvlan| ipvlan.parent).collect(),
            members: interfaces
                .values()
                .filter_map(|member| Some((member.controller?, member.index)))
                .filter(|(bond, _)| {
                    interfaces.get(bond).is_some_and(|bond| bond.kind == Some(InfoKind::Bond))
                })
                .into_group_map(),
            drivers: self
                .drivers
                .as_mut()
                .map(Drivers::dump)
                .transpose()
                .context("cannot read the drivers' XDP features")?,
            settings: interfaces
                .values()
                .map(|interface| (interface.index, Settings::read(&interface.name)))
                .collect(),
            interfaces: Arc::new(interfaces),
        })
    }
}
