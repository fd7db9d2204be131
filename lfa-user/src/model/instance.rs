//! One protocol instance's plan, in terms of links and addresses. A topology file is one too.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::Ipv6Addr,
    sync::Arc,
    time::Duration,
};

use ipnet::IpNet;

use super::{
    link::{Adjacency, Link, LinkName},
    next_hop::{Backup, Gateway, Leg, NextHop},
    rpf::RpfPlan,
};
use crate::{
    net::Family,
    plan::{
        Destination, Hop,
        report::PlanReport,
        tunnels::{Action, Local, Repair, Tunnel},
    },
    topology::{
        Igp, RouterId, Topology,
        change::{self, Change},
    },
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Alternate {
    pub adjacency: Arc<Adjacency>,
    pub tunnel: Option<Arc<Tunnel>>,
    pub protects_node: bool,
    pub is_unsafe: bool,
}

/// A primary and its backup, for one family's traffic.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Choice {
    pub primary: Arc<Adjacency>,
    /// LDP labels traffic on primaries too.
    pub tunnel: Option<Arc<Tunnel>>,
    pub backup: Result<Alternate, &'static str>,
}

impl Choice {
    /// The backup for traffic of `family`, by the alternate's [next hop](Adjacency::next_hop) for `via`.
    pub fn backup(&self, family: Family, via: Family) -> Result<Backup, &'static str> {
        let Alternate { adjacency, tunnel, protects_node, is_unsafe } = self.backup.clone()?;
        let gateway =
            adjacency.next_hop(via).ok_or("the alternate has no address of this family")?;
        Ok(Backup {
            next_hop: NextHop { gateway, family, tunnel },
            protects_node,
            is_alternate: true,
            is_unsafe,
        })
    }

    /// None if the primary has no [next hop](Adjacency::next_hop) for this family.
    pub fn leg(&self, family: Family) -> Option<Leg> {
        let (gateway, tunnel) = (self.primary.next_hop(family)?, self.tunnel.clone());
        Some(Leg {
            primary: NextHop { gateway, family, tunnel },
            backup: self.backup(family, family),
        })
    }
}

pub struct PlannedRoute {
    pub destination: Destination,
    /// None for the route to a router.
    pub network: Option<IpNet>,
    /// For each family. They are empty for one whose traffic does not follow this route.
    pub choices: [Arc<[Choice]>; 2],
}

/// Who installed a route, which decides where its backup may come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Igp(Igp),
    Bgp,
    /// BIRD marks all its routes alike.
    Bird,
    Other,
}

/// An SRv6 repair that ends at a router's address. No database tells whether that takes it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Trial {
    pub gateway: Gateway,
    pub source: Ipv6Addr,
    /// As the header has them, the address last.
    pub sids: Vec<Ipv6Addr>,
    /// The others, uncompressed.
    pub steps: Vec<Ipv6Addr>,
    /// The name of the router at its end.
    pub end: String,
}

pub struct Instance {
    /// How the kernel marks this instance's routes. None for a topology file.
    pub installer: Option<Protocol>,
    pub topology: Topology,
    pub root: RouterId,
    pub repair: Repair,
    /// The local name of each of the root's links, by its name in the topology.
    pub link_names: HashMap<String, LinkName>,
    /// Those links, and other interfaces that the protocol runs on.
    pub links: BTreeMap<LinkName, Link>,
    pub adjacencies: Vec<Arc<Adjacency>>,
    pub hops: HashMap<Hop, Arc<Adjacency>>,
    /// In the order of the report's routes.
    pub routes: Vec<PlannedRoute>,
    pub report: PlanReport,
    /// An index into `routes` for each prefix, and for each router and family.
    pub prefixes: HashMap<IpNet, usize>,
    pub routers: [HashMap<String, usize>; 2],
    /// This router's own labels and SIDs.
    pub locals: BTreeMap<Local, Action<Leg>>,
    pub rpf: Option<RpfPlan>,
    pub trials: BTreeSet<Trial>,
    pub planning: Duration,
    pub warnings: Vec<String>,
}

impl Instance {
    /// How a later plan's network differs from this one's, given that a link has failed.
    pub fn change(&self, later: &Self, failed: &LinkName) -> Change {
        change::since(&self.topology, self.root, &later.topology, |link| {
            self.link_names.get(&link.name) == Some(failed)
        })
    }
}
