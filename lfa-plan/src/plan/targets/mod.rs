//! From a destination to the question that the repair methods answer: in one area's graph, reach
//! any of these exits.
//!
//! With one area the exits are the originators. With more, [`claims`] lists every advertisement,
//! [`choice`] picks among them as a router does, and [`hazards`] finds where other routers would
//! pick in a way that the one area's graph does not show.

mod choice;
mod claim;
mod claims;
mod hazards;

use std::{collections::HashMap, net::IpAddr};

use ipnet::IpNet;
use smallvec::SmallVec;

use self::{choice::Choice, claim::Claim, hazards::Standing};
use super::{
    Destination,
    hazard::Hazard,
    paths::{Distance, Forest, Tree},
    planes::{PlaneId, Planes},
};
use crate::{
    net::{self, Family},
    topology::{Metric, Origin, Prefix, RouterId, Topology},
};

/// Where traffic leaves an area's graph.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exit {
    pub router: RouterId,
    pub cost: Distance,
    /// It takes whatever reaches it, however high its cost (RFC 8518 section 3).
    pub delivers: bool,
    /// RFC 8518 section 4.2.1 lets an alternate use it.
    pub allowed: bool,
    /// It is a border router, which sends the traffic on in another area.
    pub relays: bool,
}

impl Exit {
    fn new(router: RouterId, cost: Metric) -> Self {
        Self { router, cost: cost.into(), delivers: true, allowed: true, relays: false }
    }
}

#[derive(Clone, Debug)]
pub struct Target {
    pub plane: PlaneId,
    pub exits: SmallVec<[Exit; 1]>,
    pub hazard: Option<Hazard>,
}

impl Target {
    pub fn router(plane: PlaneId, router: RouterId) -> Self {
        Self { plane, exits: SmallVec::from_buf([Exit::new(router, Metric(0))]), hazard: None }
    }

    /// RFC 8518 section 2: the least, over all exits, of distance plus cost.
    pub fn distance(&self, tree: &Tree) -> Distance {
        let total = |exit: &Exit| -> Distance { tree.at(exit.router) + exit.cost };
        self.exits.iter().map(total).fold(Distance::UNREACHABLE, Ord::min)
    }

    /// What a router that delivers the traffic itself advertises.
    pub fn delivered_by(&self, router: RouterId) -> Option<Distance> {
        let own = self.exits.iter().filter(|exit| exit.delivers && exit.router == router);
        own.map(|exit| exit.cost).min()
    }
}

/// What is worked out once for a topology.
pub struct Index {
    /// The internal prefix that each forwarding address falls in.
    forwarding: HashMap<IpAddr, usize>,
    standing: Standing,
}

impl Index {
    pub fn new(topology: &Topology, planes: &Planes) -> Self {
        let externals = topology.prefixes.iter().flat_map(|prefix| &prefix.externals);
        let mut addresses = externals.filter_map(|external| external.forwarding_address).peekable();
        let needed: usize = if addresses.peek().is_some() { usize::MAX } else { 0 };
        let internal: HashMap<IpNet, usize> = (topology.prefixes.iter().take(needed).zip(0..))
            .filter(|(prefix, _)| !prefix.origins.is_empty())
            .map(|(prefix, index)| (prefix.network, index))
            .collect();
        let resolve = |address: IpAddr| -> Option<(IpAddr, usize)> {
            Some((address, *net::covering(address).find_map(|network| internal.get(&network))?))
        };
        Self {
            forwarding: addresses.filter_map(resolve).collect(),
            standing: Standing::new(topology, planes),
        }
    }
}

pub struct Resolver<'a> {
    pub topology: &'a Topology,
    pub planes: &'a Planes,
    pub index: &'a Index,
    pub forests: &'a [Forest<'a>],
}

impl Resolver<'_> {
    /// None for what is the root's own, or is advertised nowhere in its reach.
    pub fn target(&self, root: RouterId, destination: Destination) -> Option<Target> {
        let (router, family): (RouterId, Family) = match destination {
            Destination::Prefix(index) => return self.prefix(root, &self.topology.prefixes[index]),
            Destination::Router(router) => (router, Family::V4),
            Destination::RouterV6(router) => (router, Family::V6),
        };
        if router == root {
            return None;
        }
        if self.planes.is_flat() {
            return Some(Target::router(self.only_plane(family), router));
        }
        self.among(root, &self.router_claims(router, family), None)
    }

    /// No route beats one that costs nothing.
    fn exit(&self, origin: &Origin) -> Exit {
        let competes: bool = self.topology.hierarchy.originators_compete
            && !origin.inter_area
            && origin.cost > Metric(0);
        Exit { delivers: !competes, ..Exit::new(origin.router, origin.cost) }
    }

    fn only_plane(&self, family: Family) -> PlaneId {
        self.planes.id(self.planes.all[0].area, family)
    }

    fn prefix(&self, root: RouterId, prefix: &Prefix) -> Option<Target> {
        let is_own = |origin: &Origin| origin.router == root && !origin.inter_area;
        if prefix.origins.iter().any(is_own) {
            return None;
        }
        let is_plain: bool = prefix.externals.is_empty()
            && prefix.network.prefix_len() > 0
            && prefix.origins.iter().all(|origin| !origin.inter_area);
        if self.planes.is_flat() && is_plain {
            return Some(Target {
                plane: self.only_plane(net::family(prefix.network.addr())),
                exits: prefix.origins.iter().map(|origin| self.exit(origin)).collect(),
                hazard: None,
            });
        }
        self.among(root, &self.prefix_claims(prefix), Some(prefix))
    }

    fn among(&self, root: RouterId, claims: &[Claim], prefix: Option<&Prefix>) -> Option<Target> {
        let choice: Choice = self.choose(root, claims, None).filter(|choice| !choice.is_own)?;
        let hazard: Option<Hazard> = self.hazard(claims, &choice, prefix);
        // Without a hazard, the area's other routers see these exits or more, and none better.
        let seen: Choice = match hazard {
            None => self.choose(root, claims, Some(choice.plane))?,
            Some(_) => choice,
        };
        Some(Target { plane: seen.plane, exits: self.exits(root, claims, &seen), hazard })
    }
}
