//! What the operator has put on the kernel's forwarding path, and XDP would bypass.
//!
//! No rule is interpreted. Whatever could touch a forwarded packet counts.

mod ipsec;
pub mod iptables;
mod nftables;
mod qdiscs;
mod rules;

use anyhow::{Context, Result};
use rustix::{
    io::Errno,
    net::netlink::{NETFILTER, XFRM},
};

use super::{
    interfaces::Interfaces,
    netlink::{self, Netlink},
};
use crate::net::Family;

/// The packets that meet an obstacle, by interface name.
#[derive(Clone, Debug, PartialEq, Eq)]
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

/// Reads obstacles. A socket is None where the kernel lacks the subsystem.
pub struct Scout {
    netfilter: Option<Netlink>,
    xfrm: Option<Netlink>,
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
        })
    }

    /// Sockets that hear of changes outside rtnetlink. Legacy iptables announces nothing.
    pub fn listen() -> netlink::Result<Vec<Netlink>> {
        let sockets: [Option<Netlink>; 2] = [
            if_supported(Netlink::listen(Some(NETFILTER), &[libc::NFNLGRP_NFTABLES as u32]))?,
            if_supported(Netlink::listen(Some(XFRM), &ipsec::GROUPS))?,
        ];
        Ok(sockets.into_iter().flatten().collect())
    }

    /// All but those of legacy iptables.
    pub fn find(&mut self, route: &mut Netlink, interfaces: &Interfaces) -> Result<Vec<Obstacle>> {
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
        Ok(found)
    }
}
