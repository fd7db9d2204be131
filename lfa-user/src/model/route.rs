//! What a source tells the RIB, and what the RIB decides for a prefix.

use std::{
    collections::{BTreeSet, HashMap},
    num::NonZeroU32,
    sync::Arc,
};

use ipnet::IpNet;

use super::{
    bgp::{BgpPaths, BgpPeers, BgpRoutes},
    configured::Configured,
    instance::{Instance, Protocol},
    link::LinkName,
    next_hop::{Gateway, Repair},
    prefix_map::PrefixMap,
};
use crate::plan::tunnels::{Local, Tunnel};

/// The sources that have routes, each with a table of its own in the RIB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A topology file. These routes are `lfa`'s own, so it installs them in the kernel too.
    File,
    Kernel,
}

/// A next-hop group. Its members can change without a word about its routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GroupId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub gateway: Gateway,
    pub tunnel: Option<Arc<Tunnel>>,
    pub weight: u16,
}

/// Where a route leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// No path list is needed.
    Fixed(Forwarding),
    Group(GroupId),
    /// By the plan's primaries for the route's prefix.
    Planned,
    /// By the plan's primaries for this router (RFC 5286 section 6.4).
    Exit(Arc<str>),
}

/// How a kernel route ranks against one of `lfa`'s own for the same prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Precedence {
    Yields,
    /// At least some packets follow it.
    Outranks,
    /// `lfa`'s route would override it or collide with it, and so stays out of the kernel.
    Displaces,
}

/// Many prefixes share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub target: Target,
    pub protocol: Protocol,
    pub metric: u32,
    pub precedence: Precedence,
}

/// What a path list can be for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Destination {
    Prefix(IpNet),
    Local(Local),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub ifindex: u32,
    /// The interfaces at the bottom of its stack.
    pub physical: Vec<u32>,
}

impl Port {
    /// Whether one cut can take both.
    pub fn shares_fate(&self, other: &Self) -> bool {
        self.physical.iter().any(|port| other.physical.contains(port))
    }
}

pub enum Update {
    /// Routes that are set or withdrawn, in order and with no prefix twice.
    Routes(Origin, Vec<(IpNet, Option<Arc<Route>>)>),
    /// These prefixes lose their routes in this step because someone removed them, and not because
    /// the kernel did so along with a link.
    Retracted(Vec<IpNet>),
    /// All the routes of a source.
    Table(Origin, PrefixMap<Arc<Route>>),
    /// None for a group that is gone. One that only the kernel can follow has no members.
    Group(GroupId, Option<Vec<Member>>),
    /// The plan of a protocol instance, by its name.
    Instance(String, Option<Arc<Instance>>),
    Bgp(BgpRoutes),
    /// BGP's paths for these prefixes, in order and with no prefix twice.
    Paths(Vec<(IpNet, Option<Arc<BgpPaths>>)>),
    /// Those for all prefixes, or None if they are not known.
    AllPaths(Option<PrefixMap<Arc<BgpPaths>>>),
    Peers(BgpPeers),
    Backups(Configured),
    /// Every interface, by its name.
    Ports(HashMap<LinkName, Port>),
    /// Returning links, which the plan's routes take before the kernel's do.
    Leading(BTreeSet<LinkName>),
    /// The alternate has handed back a packet for this destination.
    Looping(Destination, Repair),
}

/// A path list: the legs that all prefixes which go the same way share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ListId(pub NonZeroU32);

/// What becomes of a prefix's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Forwarding {
    Paths(ListId),
    /// The kernel decides, between this list of `lfa`'s own and a route that outranks it.
    Outranked(ListId),
    /// They are for this machine, or are never forwarded.
    Local,
    /// The kernel sends them out of this interface.
    Interface(u32),
    /// The kernel forwards them in a way that XDP cannot copy, so they are unprotected.
    Kernel,
    /// The kernel discards them, or has a route that is not `lfa`'s to protect.
    Ignored,
}

impl Forwarding {
    pub fn list(self) -> Option<ListId> {
        if let Self::Paths(id) | Self::Outranked(id) = self { Some(id) } else { None }
    }
}
