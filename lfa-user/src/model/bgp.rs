//! What is known of the daemon's BGP.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use ipnet::IpNet;
use smallvec::SmallVec;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BgpPath {
    pub next_hop: IpAddr,
    /// The lower is the better. Within one tier, each router prefers the nearest exit.
    pub tier: u16,
    /// It was learnt from a router of this network.
    pub is_internal: bool,
    pub neighbor_as: u32,
}

/// A prefix's paths, one for each next hop: by tier, and then external before internal.
pub type BgpPaths = SmallVec<[BgpPath; 2]>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BgpPeers {
    /// Those that some path has.
    pub next_hops: BTreeSet<IpAddr>,
    /// For each family, addresses of this network's routers that are known to run BGP.
    pub speakers: [BTreeSet<IpAddr>; 2],
    /// The routers of which the operator says so, by name or address. `*` is all.
    pub declared: BTreeSet<String>,
    /// For each family, what the daemon announces to each external peer, or None if that may be
    /// anything.
    pub announced: [BTreeMap<IpAddr, Option<Arc<BTreeSet<IpNet>>>>; 2],
}

/// Which of the daemon's routes in the kernel it learnt by BGP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum BgpRoutes {
    /// Those that the kernel has marked so.
    #[default]
    Marked,
    /// BIRD marks all its routes alike. Besides its IGP's, all are BGP's but these.
    AllBut(BTreeSet<IpNet>),
}
