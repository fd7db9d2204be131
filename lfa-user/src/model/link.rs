//! The router's own links, and its neighbours on them.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    net::IpAddr,
    sync::Arc,
};

use super::next_hop::{Gateway, NextHop};
use crate::net::{self, Family};

/// A link's name in the topology file, or else that of its interface.
pub type LinkName = Arc<str>;

/// What an interface is to the router, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// It forwards, and nobody named it.
    Found,
    /// The same, and routes lead out of it.
    Egress,
    /// Traffic only arrives.
    Edge,
    Link,
    /// A link to another router of the network, on which labels and SIDs are accepted.
    Core,
}

/// How the interface of a topology file's link is found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    /// Its name, if the file has that. Otherwise the addresses tell.
    pub interface: Option<String>,
    /// The root's addresses on the link.
    pub addresses: Vec<IpAddr>,
    /// The file and line that declare them.
    pub place: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub role: Role,
    /// None for a link that has its interface's name.
    pub site: Option<Site>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Adjacency {
    pub link: LinkName,
    pub neighbor: String,
    pub addresses: Vec<IpAddr>,
}

impl Adjacency {
    pub fn owns(&self, gateway: &Gateway) -> bool {
        self.link == gateway.link && self.addresses.contains(&gateway.address)
    }

    pub fn gateways(&self) -> impl Iterator<Item = Gateway> {
        self.addresses.iter().map(|&address| Gateway { link: self.link.clone(), address })
    }

    /// The neighbour's first address of a family.
    pub fn gateway(&self, family: Family) -> Option<Gateway> {
        self.gateways().find(|gateway| net::family(gateway.address) == family)
    }

    /// The same, or for IPv4 on a link that has only link-local addresses, one of those (RFC 8950).
    pub fn next_hop(&self, family: Family) -> Option<Gateway> {
        let is_unnumbered: bool = self.addresses.iter().all(|&address| net::is_link_local(address));
        self.gateway(family).or_else(|| self.gateway(Family::V6).filter(|_| is_unnumbered))
    }
}

/// What the RIB's routes need from the machine.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    pub links: BTreeMap<LinkName, Link>,
    /// One neighbour may be listed by several protocols.
    pub adjacencies: Vec<Arc<Adjacency>>,
    pub next_hops: HashSet<NextHop>,
    /// The gateways to keep resolved: those in use, and those that may be next.
    pub gateways: BTreeSet<Gateway>,
    /// The families that have routes.
    pub families: BTreeSet<Family>,
}
