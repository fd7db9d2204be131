//! Next hops, and the legs that pair a primary with its backup.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use crate::{net::Family, plan::tunnels::Tunnel};

/// A neighbour's address on one link.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Gateway {
    pub link: Arc<str>,
    /// [`Gateway::UNNAMED`] where a route names only the interface.
    pub address: IpAddr,
}

impl Gateway {
    /// The far end of a link that is not Ethernet, in either family.
    pub const UNNAMED: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    pub gateway: Gateway,
    /// The traffic's family, which need not be that of the gateway's address.
    pub family: Family,
    pub tunnel: Option<Arc<Tunnel>>,
}

impl NextHop {
    /// Whether the packet goes the right way without its tunnel, as it must in the kernel.
    pub fn is_plain(&self) -> bool {
        self.tunnel.as_ref().is_none_or(|tunnel| !tunnel.steers)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backup {
    pub next_hop: NextHop,
    /// It avoids the primary's router too.
    pub protects_node: bool,
    /// It rests on the IGP's distances, which hold only until the network has converged.
    pub is_alternate: bool,
    /// It is from a given plan, and packets that take it loop or are lost.
    pub is_unsafe: bool,
}

impl Backup {
    /// One that does not depend on the IGP.
    pub fn direct(next_hop: NextHop, protects_node: bool) -> Self {
        Self { next_hop, protects_node, is_alternate: false, is_unsafe: false }
    }
}

/// One equal-cost share of a route's traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    pub primary: NextHop,
    /// Or the reason that there is none.
    pub backup: Result<Backup, &'static str>,
}

/// A primary's gateway, and that of its backup.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Repair {
    pub primary: Gateway,
    pub backup: Gateway,
}

impl Leg {
    pub fn repair(&self) -> Option<Repair> {
        let backup: Gateway = self.backup_hop()?.gateway.clone();
        Some(Repair { primary: self.primary.gateway.clone(), backup })
    }

    pub fn backup_hop(&self) -> Option<&NextHop> {
        self.backup.as_ref().ok().map(|backup| &backup.next_hop)
    }

    pub fn next_hops(&self) -> impl Iterator<Item = &NextHop> {
        std::iter::once(&self.primary).chain(self.backup_hop())
    }
}
