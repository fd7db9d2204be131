//! What a source of routes needs from the machine: links, neighbours and gateways.

use std::{
    collections::{BTreeSet, HashSet},
    net::IpAddr,
    sync::Arc,
};

use super::locals::LocalTable;
use crate::{net::Family, plan::tunnels::Tunnel};

/// Links keep their identity across changes by name.
pub type LinkName = Arc<str>;

/// How a link's interface is found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Seat {
    /// By the root's addresses on it. `place` is the file and line that declare them.
    Addressed { addresses: Vec<IpAddr>, place: String },
    /// The link has the interface's name, and leads to a router of the IGP.
    Adjacent,
    /// The same without such a router, so labels and SIDs are refused on it.
    Named,
    /// The same, but routes only lead out of it, so the program is not attached.
    Egress,
}

/// One of the root's links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocalLink {
    pub name: LinkName,
    pub seat: Seat,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Adjacency {
    pub link: LinkName,
    pub neighbor: String,
    pub addresses: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Gateway {
    pub link: LinkName,
    pub address: IpAddr,
    /// Of the traffic, which need not be that of the address.
    pub family: Family,
    pub tunnel: Option<Arc<Tunnel>>,
}

impl Gateway {
    pub fn new(link: LinkName, address: IpAddr, family: Family) -> Self {
        Self { link, address, family, tunnel: None }
    }

    pub fn through(self, tunnel: Option<Arc<Tunnel>>) -> Self {
        Self { tunnel, ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Leg {
    pub primary: Gateway,
    pub backup: Option<Gateway>,
}

impl Leg {
    pub fn gateways(&self) -> impl Iterator<Item = &Gateway> {
        std::iter::once(&self.primary).chain(&self.backup)
    }

    /// Whether its traffic has somewhere else to go when this link fails.
    pub fn repairs(&self, link: &str) -> bool {
        *self.primary.link == *link
            && self.backup.as_ref().is_some_and(|backup| *backup.link != *link)
    }
}

/// Whether new primaries were all known to be loop-free before a failure, as primaries or backups
/// of the old legs. Traffic may then move to them at once (RFC 5286 section 4.1 a).
pub fn were_loop_free<'a>(old: &[Leg], mut new: impl Iterator<Item = &'a Gateway>) -> bool {
    new.all(|gateway| old.iter().flat_map(Leg::gateways).any(|known| known == gateway))
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    pub links: Vec<LocalLink>,
    pub adjacencies: Vec<Adjacency>,
    pub gateways: HashSet<Gateway>,
    pub locals: LocalTable,
    /// Those that have routes.
    pub families: BTreeSet<Family>,
}
