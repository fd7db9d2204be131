//! What the operator has put on the kernel's forwarding path, and XDP would bypass.
//!
//! Whatever could touch a forwarded packet counts, unless it is known that it cannot.

mod ipsec;
mod iptables;
mod ipvs;
mod netfilter_links;
mod nftables;
mod qdiscs;
mod rules;
mod tcx;

use std::collections::HashMap;

use anyhow::{Context, Result};
use itertools::Itertools;
use rustix::{
    io::Errno,
    net::netlink::{NETFILTER, XFRM},
};

pub use self::rules::may_match;
use self::{netfilter_links::NetfilterLinks, nftables::Ruleset};
use super::{
    interfaces::{Interface, Interfaces, Vrf},
    netlink::{self, Netlink},
    rules::Rule,
};
use crate::net::Family;

/// The packets that meet an obstacle, by interface name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    All,
    Ingress(String),
    Egress(String),
}

/// From [`Kind::Filter`] on, `--bypass-firewall` waives it, with ever worse results.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Setting,
    /// It concerns only marked packets, and whatever marks them is an obstacle itself.
    Marked,
    Filter,
    Shaper,
    Stateful,
    Nat,
}

impl Kind {
    /// What comes of bypassing it, where that is more than a filter that sees less.
    pub fn harm(self) -> Option<&'static str> {
        match self {
            Self::Setting | Self::Marked | Self::Filter => None,
            Self::Shaper => Some("a shaper, so XDP's traffic ignores its rate"),
            Self::Stateful => {
                Some("a stateful firewall, which then tracks none of XDP's connections")
            }
            Self::Nat => Some("NAT, so XDP's traffic leaves untranslated"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MarkUse {
    pub value: u32,
    /// Of a match that decides a packet's route. None where the value is set.
    pub mask: Option<u32>,
    pub place: String,
}

/// What the operator has set up that a repair on the kernel's path must fit in with.
#[derive(Default)]
pub struct Meddling {
    /// All but those of policy rules.
    pub marks: Vec<MarkUse>,
    /// What rewrites destinations without connection tracking.
    pub rewriter: Option<String>,
    /// The firewall has a reverse-path filter.
    pub checks_sources: bool,
    pub has_ipsec: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    /// None for both.
    pub family: Option<Family>,
    pub scope: Scope,
    pub kind: Kind,
    pub cause: String,
}

/// All that a survey found.
#[derive(Default)]
pub struct Obstacles {
    by_scope: HashMap<Scope, Vec<Obstacle>>,
    /// Those again that the kernel does not announce, for a poll to compare with.
    in_proc: Vec<Obstacle>,
    tcx: HashMap<u32, Vec<Obstacle>>,
    links: NetfilterLinks,
    pub meddling: Meddling,
}

impl Obstacles {
    pub fn iter(&self) -> impl Iterator<Item = &Obstacle> {
        self.by_scope.values().flatten()
    }

    /// Those of exactly this scope.
    pub fn at(&self, scope: &Scope) -> &[Obstacle] {
        self.by_scope.get(scope).map_or(&[], Vec::as_slice)
    }

    /// Whether one that the kernel does not announce has come or gone, for these interfaces.
    pub fn is_outdated<'a>(&self, mut interfaces: impl Iterator<Item = &'a Interface>) -> bool {
        find_in_proc() != self.in_proc
            || self.links.is_outdated()
            || interfaces.any(|interface| {
                tcx::find(interface).ok().as_ref() != self.tcx.get(&interface.index)
            })
    }
}

fn find_in_proc() -> Vec<Obstacle> {
    iptables::find().into_iter().chain(ipvs::find()).collect()
}

/// Reads obstacles. A socket is None where the kernel lacks the subsystem.
pub struct Scout {
    netfilter: Option<Netlink>,
    xfrm: Option<Netlink>,
    ruleset: Ruleset,
    links: NetfilterLinks,
}

fn if_supported(socket: netlink::Result<Netlink>) -> netlink::Result<Option<Netlink>> {
    match socket {
        Err(error) if error.errno == Errno::PROTONOSUPPORT => Ok(None),
        other => other.map(Some),
    }
}

impl Scout {
    pub fn open() -> netlink::Result<Self> {
        Ok(Self {
            netfilter: if_supported(Netlink::open(Some(NETFILTER)))?,
            xfrm: if_supported(Netlink::open(Some(XFRM)))?,
            ruleset: Ruleset::default(),
            links: NetfilterLinks::default(),
        })
    }

    /// Sockets that hear of changes outside rtnetlink.
    pub fn listen() -> netlink::Result<Vec<Netlink>> {
        let sockets: [Option<Netlink>; 2] = [
            if_supported(Netlink::listen(Some(NETFILTER), &[libc::NFNLGRP_NFTABLES as u32]))?,
            if_supported(Netlink::listen(Some(XFRM), &ipsec::GROUPS))?,
        ];
        Ok(sockets.into_iter().flatten().collect())
    }

    pub fn find(
        &mut self,
        route: &mut Netlink,
        interfaces: &Interfaces,
        policy: &[Rule],
        vrf: Option<&Vrf>,
    ) -> Result<Obstacles> {
        let mut meddling: Meddling = Meddling::default();
        let mut found: Vec<Obstacle> = rules::find(policy, interfaces, vrf);
        found.extend(qdiscs::find(route, interfaces).context("cannot read the qdiscs")?);
        if let Some(socket) = &mut self.netfilter {
            found.extend(
                self.ruleset
                    .find(socket, interfaces, &mut meddling)
                    .context("cannot read the nftables chains")?,
            );
        }
        if let Some(socket) = &mut self.xfrm {
            found.extend(
                ipsec::find(socket, &mut meddling).context("cannot read the IPsec policies")?,
            );
        }
        self.links.update().context("cannot list the BPF links")?;
        let tcx: HashMap<u32, Vec<Obstacle>> = interfaces
            .values()
            .map(|interface| tcx::find(interface).map(|found| (interface.index, found)))
            .try_collect()
            .context("cannot list the tcx programs")?;
        let in_proc: Vec<Obstacle> = find_in_proc();
        meddling.checks_sources |= iptables::may_check_sources();
        found.extend(self.links.obstacles().chain(tcx.values().flatten().chain(&in_proc).cloned()));
        let by_scope = found.into_iter().into_group_map_by(|obstacle| obstacle.scope.clone());
        Ok(Obstacles { by_scope, in_proc, tcx, links: self.links.clone(), meddling })
    }
}
