//! What the operator has put on the kernel's forwarding path, and XDP would bypass.
//!
//! No rule is interpreted. Whatever could touch a forwarded packet counts.

mod bpf;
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

use self::netfilter_links::NetfilterLinks;
use super::{
    interfaces::{Interface, Interfaces},
    netlink::{self, Netlink},
};
use crate::net::Family;

/// The packets that meet an obstacle, by interface name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    All,
    Ingress(String),
    Egress(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    /// None for both.
    pub family: Option<Family>,
    pub scope: Scope,
    /// `--bypass-firewall` waives it.
    pub firewall: bool,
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
}

impl Obstacles {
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

    pub fn find(&mut self, route: &mut Netlink, interfaces: &Interfaces) -> Result<Obstacles> {
        let mut found: Vec<Obstacle> =
            rules::find(route).context("cannot read the policy rules")?;
        found.extend(qdiscs::find(route, interfaces).context("cannot read the qdiscs")?);
        if let Some(socket) = &mut self.netfilter {
            found.extend(
                nftables::find(socket, interfaces).context("cannot read the nftables chains")?,
            );
        }
        if let Some(socket) = &mut self.xfrm {
            found.extend(ipsec::find(socket).context("cannot read the IPsec policies")?);
        }
        self.links.update().context("cannot list the BPF links")?;
        let tcx: HashMap<u32, Vec<Obstacle>> = interfaces
            .values()
            .map(|interface| tcx::find(interface).map(|found| (interface.index, found)))
            .try_collect()
            .context("cannot list the tcx programs")?;
        let in_proc: Vec<Obstacle> = find_in_proc();
        found.extend(self.links.obstacles().chain(tcx.values().flatten().chain(&in_proc).cloned()));
        let by_scope = found.into_iter().into_group_map_by(|obstacle| obstacle.scope.clone());
        Ok(Obstacles { by_scope, in_proc, tcx, links: self.links.clone() })
    }
}
