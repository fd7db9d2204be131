//! Where the program goes, in which mode, and what that does to a port. Pure.
//!
//! `lfa run` does only what this foresees, so that `lfa check` can tell it beforehand.

use std::collections::HashMap;

use anyhow::{Result, bail};
use itertools::Itertools;
use netlink_packet_route::link::InfoKind;

use super::{
    attachments::Mode,
    coverage::{Coverage, ModeChoice},
};
use crate::{
    kernel::{
        driver::Takes,
        interfaces::{Interface, Interfaces},
        nic::{Change, Nic, Tags},
        system::System,
    },
    net,
};

pub struct Placement<'a> {
    pub system: &'a System,
    pub coverage: &'a Coverage,
    /// The VRF whose router has the program on each port that has VLANs.
    owners: HashMap<u32, Option<u32>>,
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
    pub fn new(system: &'a System, coverage: &'a Coverage) -> Self {
        let all = &system.interfaces;
        let users = all.values().filter(|user| user.vlan.is_some() || is_in_use(user));
        let users = users.map(|user| (user.port(all).0.index, user.vrf)).into_group_map();
        let owner = |(port, vrfs): (u32, Vec<Option<u32>>)| {
            (port, vrfs.into_iter().all_equal_value().unwrap_or(all[&port].vrf))
        };
        Self { system, coverage, owners: users.into_iter().map(owner).collect(), veto: None }
    }

    /// For a router whose kernel's path would not be repaired: unless all these ports can send
    /// native XDP's frames, none is native.
    pub fn keep_in_xdp<'b>(&mut self, senders: impl Iterator<Item = &'b Interface>) {
        let is_unable = |sender: &&Interface| {
            let would_be = |host: &Interface| self.mode(host).ok().map(|(mode, _)| mode);
            self.exemption(sender).is_none()
                && self.sends(sender.port(&self.system.interfaces).0, &would_be).is_err()
        };
        let unable: Option<&Interface> = senders.into_iter().find(is_unable);
        self.veto = unable.map(|Interface { name, .. }| {
            format!("{name} cannot send for native XDP, and before Linux 6.6 the kernel's path has no repair for a large table")
        });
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

    fn nic(&self, port: &Interface) -> Option<&'a Nic> {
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

    /// With the reason for a generic mode that nobody asked for.
    pub fn mode(&self, host: &Interface) -> Result<(Mode, Option<String>)> {
        let insists: bool = self.coverage.mode == ModeChoice::Native;
        Ok(match (self.coverage.mode, self.hindrance(host, insists)) {
            (ModeChoice::Generic, _) => (Mode::Generic, None),
            (ModeChoice::Native, None) => (Mode::Native, None),
            (ModeChoice::Native, Some(why)) => bail!(
                "cannot attach native XDP to {} (MTU {}): {why}; use --xdp-mode auto",
                host.name,
                host.mtu
            ),
            (ModeChoice::Auto, why) => match why.or_else(|| self.veto.clone()) {
                None => (Mode::Native, None),
                why => (Mode::Generic, why),
            },
        })
    }

    pub fn strips_tags(&self, host: &Interface) -> bool {
        self.nic(host).is_some_and(|nic| nic.tags == Tags::Stripped)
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    const FRAGMENTS: Takes =
        Takes { runs: true, runs_fragments: true, frames: true, fragments: true };

    fn card(driver: &str, mtu: u32, queues: Option<u32>, takes: Option<Takes>) -> System {
        let port =
            Interface { index: 2, mtu, mac: Some([2; 6]), admin_up: true, ..Interface::default() };
        let mut system = System::default();
        (system.interfaces, system.processors) = (Arc::new([(2, port)].into()), 8);
        system.nics.insert(2, Nic { queues, ..Nic::new(driver.to_owned()) });
        system.drivers = takes.map(|takes| [(2, takes)].into());
        system
    }

    #[test]
    fn the_mode_follows_the_driver_and_the_mtu() {
        let plain = Takes { runs: true, ..Takes::default() };
        for (driver, mtu, takes, expected) in [
            ("igc", 1500, Some(plain), Mode::Native),
            ("igc", 1504, Some(plain), Mode::Generic),
            ("ice", 9000, Some(FRAGMENTS), Mode::Native),
            ("ice", 9000, None, Mode::Generic),
            ("ixgbevf", 1500, None, Mode::Generic),
            ("ixgbevf", 1500, Some(Takes::default()), Mode::Generic),
            ("unheard-of", 1500, Some(plain), Mode::Native),
            ("unheard-of", 2000, Some(plain), Mode::Generic),
        ] {
            let (system, coverage) = (card(driver, mtu, None, takes), Coverage::default());
            let (mode, why) =
                Placement::new(&system, &coverage).mode(&system.interfaces[&2]).unwrap();
            assert_eq!(
                (mode, why.is_some()),
                (expected, expected == Mode::Generic),
                "{driver} {mtu}"
            );
        }
    }

    #[test]
    fn no_frame_goes_to_a_driver_that_is_known_to_lose_it() {
        for (driver, queues, takes, expected) in [
            ("mlx5_core", Some(8), Some(FRAGMENTS), Ok(true)),
            ("mlx5_core", Some(7), Some(FRAGMENTS), Err("7 queues for 8 processors")),
            ("bnxt_en", None, Some(FRAGMENTS), Ok(false)),
            ("mlx4_en", None, None, Err("cannot send")),
            ("igb", None, None, Ok(false)),
        ] {
            let (system, coverage) = (card(driver, 1500, queues, takes), Coverage::default());
            let placement = Placement::new(&system, &coverage);
            match (placement.sends(&system.interfaces[&2], &|_| Some(Mode::Native)), expected) {
                (Err(why), Err(part)) => assert!(why.contains(part), "{why}"),
                (found, _) => assert_eq!(found.ok(), expected.ok(), "{driver}"),
            }
        }
    }
}
