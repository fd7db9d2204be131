//! The questions about BGP that each daemon answers in its own way.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    time::Instant,
};

use anyhow::Result;
use ipnet::IpNet;

use crate::net::Family;

/// One family of an established session.
pub struct Peering {
    /// What the daemon calls it.
    pub name: String,
    /// None for a peer that is known by its interface.
    pub address: Option<IpAddr>,
    pub family: Family,
    pub is_internal: bool,
    /// Its paths may have next hops that are not on a link.
    pub is_recursive: bool,
    pub received: usize,
    pub sent: usize,
    /// Changes whenever the peer has sent something.
    pub activity: String,
}

/// Where a BGP peer stands with graceful restart (RFC 4724).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Restart {
    /// The session is established, and the daemon would remove the peer's routes with it.
    Unable,
    /// The session is established, and the daemon would keep the peer's routes through a restart.
    Able,
    /// The session is down, and the daemon keeps the peer's routes.
    Underway,
}

/// A daemon's side of the questions.
pub trait Speaker {
    /// None until it has a peer.
    fn asn(&mut self) -> Option<String>;
    fn peerings(&mut self) -> Result<Vec<Peering>>;
    fn next_hops(&mut self, peerings: &[Peering], known: &mut Scans) -> Result<BTreeSet<IpAddr>>;
    fn announced(&mut self, peering: &Peering) -> Result<BTreeSet<IpNet>>;
    /// The peers that are established or restarting. None is the default VRF.
    fn restarts(&mut self, vrf: Option<&str>) -> Result<Vec<(IpAddr, Restart)>>;
}

/// For each peering, its activity when its next hops were last looked for, when the search for them
/// began, and those that were found.
pub type Scans = HashMap<(String, Family), (String, Instant, BTreeSet<IpAddr>)>;
