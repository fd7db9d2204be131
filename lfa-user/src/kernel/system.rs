//! A snapshot of everything in the kernel that decides what XDP may do.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use anyhow::{Context, Result};
use lfa_common::hash_policy::HashPolicy;
use netlink_packet_route::link::InfoKind;

use crate::{
    error::{bad_input, suggest},
    kernel::{
        captures::{self, Capture},
        driver::{Drivers, Takes},
        filters::{FilterReader, Filters},
        interfaces::{self, Interface, Interfaces, Vrf},
        multipath,
        netlink::Netlink,
        nic::{self, Nic},
        routes,
        rules::{self, Rule},
        sysctl,
        underlay::Underlays,
    },
    net::Family,
};

#[derive(Default)]
pub struct System {
    /// The one that the router serves. None for the default one.
    pub vrf: Option<Vrf>,
    /// Those of every VRF.
    pub interfaces: Arc<Interfaces>,
    underlays: Underlays,
    pub settings: HashMap<u32, Settings>,
    /// The Ethernet interfaces that are of no virtual kind.
    pub nics: HashMap<u32, Nic>,
    /// One more than the highest number that a processor has.
    pub processors: u32,
    pub captures: BTreeSet<Capture>,
    /// The kernel's, for each family.
    pub hash_policies: [HashPolicy; 2],
    pub filters: Filters,
    pub rules: Vec<Rule>,
    /// IPv4's local table is searched before the main one, and not as one with it.
    pub splits_local: bool,
    /// `net.ipv4.ip_forward_use_pmtu` is set.
    pub forwards_by_path_mtu: bool,
    /// The interfaces that have ipvlan interfaces on them.
    pub ipvlan_parents: HashSet<u32>,
    /// br_netfilter passes what arrives on a bridge through the IP hooks.
    bridges_filter: bool,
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

    /// Whether it routes in the router's own VRF.
    pub fn is_home(&self, interface: &Interface) -> bool {
        interface.vrf == self.vrf.as_ref().map(|vrf| vrf.index)
    }

    /// The interfaces whose filters XDP bypasses when it forwards on this one: itself, a VLAN's
    /// parent, a bond's members, and its VRF's device.
    pub fn layers<'a>(&'a self, interface: &'a Interface) -> impl Iterator<Item = &'a Interface> {
        let (port, tag): (&Interface, Option<u16>) = interface.port(&self.interfaces);
        let members = port.members(&self.interfaces).filter(|_| port.stacking.bond.is_some());
        let vrf: Option<&Interface> = interface.vrf.and_then(|index| self.interfaces.get(&index));
        tag.map(|_| interface).into_iter().chain([port]).chain(members).chain(vrf)
    }

    pub fn settings(&self, ifindex: u32) -> Settings {
        self.settings.get(&ifindex).copied().unwrap_or_default()
    }

    /// The bridges and their VLANs, if their packets are past prerouting when they arrive.
    pub fn filtered_bridges(&self) -> impl Iterator<Item = &Interface> {
        let is_bridged =
            |it: &&Interface| it.port(&self.interfaces).0.kind == Some(InfoKind::Bridge);
        let all = self.bridges_filter.then(|| self.forwarding()).into_iter().flatten();
        all.filter(is_bridged)
    }

    /// The interfaces that route what arrives on them, in the router's own VRF.
    pub fn forwarding(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.values().filter(|interface| {
            interface.name != "lo"
                && self.is_home(interface)
                && !interface.is_member()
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
    /// The port's own IPv6 `forwarding` is off. The kernel may forward from it all the same, but then does
    /// not tell a program which leg of a route a packet takes.
    pub hides_legs_v6: bool,
    pub rp_filter: u32,
    /// The reverse-path filter looks routes up with the packet's mark.
    pub src_valid_mark: bool,
    /// Addresses of 127.0.0.0/8 are routed.
    pub route_localnet: bool,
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
            hides_legs_v6: value("ipv6", interface, "forwarding") == 0,
            rp_filter: value("ipv4", "all", "rp_filter").max(value("ipv4", interface, "rp_filter")),
            src_valid_mark: Self::read_src_valid_mark(interface),
            route_localnet: ["all", interface]
                .iter()
                .any(|name| value("ipv4", name, "route_localnet") != 0),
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

fn forwards_by_path_mtu() -> bool {
    sysctl::read("ipv4/ip_forward_use_pmtu") > Some(0)
}

fn bridges_filter() -> bool {
    let is_on = |tool: &str| sysctl::read(&format!("bridge/bridge-nf-call-{tool}")) > Some(0);
    is_on("iptables") || is_on("ip6tables")
}

fn stacks(netlink: &mut Netlink) -> Result<(Interfaces, Underlays)> {
    let mut interfaces: Interfaces =
        interfaces::dump(netlink).context("cannot list the interfaces")?;
    let underlays: Underlays = Underlays::find(netlink, &mut interfaces);
    Ok((interfaces, underlays))
}

/// The interfaces as a survey would have them.
pub fn interfaces() -> Result<Interfaces> {
    stacks(&mut Netlink::route()?).map(|(interfaces, _)| interfaces)
}

pub struct Surveyor {
    vrf: Option<Vrf>,
    netlink: Netlink,
    filters: FilterReader,
    drivers: Option<Drivers>,
}

impl Surveyor {
    pub fn open(vrf: Option<Vrf>) -> Result<Self> {
        Ok(Self {
            vrf,
            netlink: Netlink::route()?,
            filters: FilterReader::open()?,
            drivers: Drivers::open()?,
        })
    }

    /// A socket on which any message about a driver calls for a new survey.
    pub fn listen(&self) -> Result<Option<Netlink>> {
        Ok(self.drivers.as_ref().map(Drivers::listen).transpose()?)
    }

    /// nftables has announced a change, which an earlier survey may have seen only in part.
    pub fn forget_firewall(&mut self) {
        self.filters.forget_ruleset();
    }

    /// Whether something has changed since a survey that the kernel does not announce.
    pub fn is_outdated(&mut self, system: &System) -> bool {
        let ports = || system.interfaces.values().filter(|port| port.admin_up && port.name != "lo");
        self.filters.is_outdated(&system.filters, ports())
            || Family::BOTH.map(|family| multipath::hash_policy(family, &system.rules))
                != system.hash_policies
            || captures::find() != system.captures
            || bridges_filter() != system.bridges_filter
            || forwards_by_path_mtu() != system.forwards_by_path_mtu
            || system.underlays.is_outdated(&mut self.netlink, &system.interfaces)
            || ports().any(|port| {
                let Settings { mtu_v6, rp_filter, src_valid_mark, .. } =
                    system.settings(port.index);
                Settings::read_mtu_v6(&port.name) != mtu_v6
                    || rp_filter != 0 && Settings::read_src_valid_mark(&port.name) != src_valid_mark
            })
    }

    pub fn survey(&mut self) -> Result<System> {
        let (interfaces, underlays): (Interfaces, Underlays) = stacks(&mut self.netlink)?;
        let of_kind = |kind: InfoKind| {
            interfaces.values().filter(move |interface| interface.kind.as_ref() == Some(&kind))
        };
        let nics = interfaces.values().filter(|port| port.kind.is_none() && port.mac.is_some());
        let rules: Vec<Rule> =
            rules::dump(&mut self.netlink).context("cannot read the policy rules")?;
        Ok(System {
            vrf: self.vrf.clone(),
            underlays,
            bridges_filter: bridges_filter(),
            nics: nics.map(|port| (port.index, Nic::read(&self.netlink, &port.name))).collect(),
            processors: nic::processors(),
            captures: captures::find(),
            hash_policies: Family::BOTH.map(|family| multipath::hash_policy(family, &rules)),
            filters: self.filters.read(&mut self.netlink, &interfaces)?,
            splits_local: routes::splits_local(&mut self.netlink),
            forwards_by_path_mtu: forwards_by_path_mtu(),
            rules,
            ipvlan_parents: of_kind(InfoKind::IpVlan).filter_map(|ipvlan| ipvlan.parent).collect(),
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
