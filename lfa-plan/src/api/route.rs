//! What a plan is made of, with routers and links in place of their ids.

use std::fmt;

use ipnet::IpNet;

use super::topology::{Link, Router, Topology};
use crate::{method::Method, metric::Distance, plan as model};

/// How the root reaches one destination.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route<'t> {
    /// Where it leads.
    pub destination: Destination<'t>,
    /// What its shortest paths cost.
    pub metric: Distance,
    /// The next hop of each equal-cost path.
    pub primaries: Vec<Primary<'t>>,
}

/// Where a route leads. It displays as in a plan's JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Destination<'t> {
    /// A router.
    Router(Router<'t>),
    /// A router by way of the IPv6 topology, in a network that has a separate one (RFC 5120).
    RouterV6(Router<'t>),
    /// A prefix that the IGP carries.
    Prefix(IpNet),
}

/// A next hop that traffic takes while nothing has failed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Primary<'t> {
    /// The next hop.
    pub hop: Hop<'t>,
    /// Where its traffic goes when it fails, or why it has nowhere to go.
    pub backup: Result<Backup<'t>, Unprotected>,
}

/// A way out of the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Hop<'t> {
    /// One of the root's links.
    pub link: Link<'t>,
    /// The next router, on that link.
    pub neighbor: Router<'t>,
}

/// A loop-free way round a primary's failure.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup<'t> {
    /// Its first hop.
    pub hop: Hop<'t>,
    /// What steers the packet after that hop, in order. The destination is left out.
    pub segments: Vec<Segment<'t>>,
    /// [`Method::Lfa`] whenever there is no segment, whichever method was asked for.
    pub method: Method,
    /// The failures that it avoids.
    pub protects: Protection,
    /// Whether the neighbour is closer to the destination than the root is.
    pub downstream: bool,
    /// What the whole repair path costs.
    pub metric: Distance,
}

/// One instruction in a repair's tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Segment<'t> {
    /// By the shortest paths to a router.
    Node(Router<'t>),
    /// Over one link, whatever its metric.
    Adjacency {
        /// The link.
        link: Link<'t>,
        /// The router that sends onto it.
        from: Router<'t>,
        /// The router that receives.
        to: Router<'t>,
    },
}

/// What a backup avoids, on every equal-cost branch. One for a LAN that avoids neither the link
/// nor the router covers the loss of the root's own port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Protection {
    /// The primary's link.
    pub link: bool,
    /// The primary's next router.
    pub node: bool,
    /// Every link that shares a risk with the primary's. False if that link is in no such group.
    pub srlg: bool,
}

/// Why a primary has no backup. It displays as the reason in a plan's JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.reason())]
pub struct Unprotected(model::Unprotected);

impl<'t> Route<'t> {
    pub(super) fn new(topology: &'t Topology, route: &model::Route) -> Self {
        let primaries = route.primaries.iter().map(|primary| Primary {
            hop: Hop::new(topology, primary.hop),
            backup: match &primary.backup {
                Ok(backup) => Ok(Backup::new(topology, backup)),
                Err(reason) => Err(Unprotected(*reason)),
            },
        });
        Self {
            destination: Destination::new(topology, route.destination),
            metric: route.metric,
            primaries: primaries.collect(),
        }
    }
}

impl<'t> Destination<'t> {
    fn new(topology: &'t Topology, destination: model::Destination) -> Self {
        match destination {
            model::Destination::Router(id) => Self::Router(Router::new(topology, id)),
            model::Destination::RouterV6(id) => Self::RouterV6(Router::new(topology, id)),
            model::Destination::Prefix(at) => Self::Prefix(topology.model.prefixes[at].network),
        }
    }
}

impl fmt::Display for Destination<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Router(router) => f.pad(router.name()),
            Self::RouterV6(router) => f.pad(&format!("{router} (IPv6)")),
            Self::Prefix(prefix) => f.pad(&prefix.to_string()),
        }
    }
}

impl<'t> Hop<'t> {
    fn new(topology: &'t Topology, hop: model::Hop) -> Self {
        Self { link: Link::new(topology, hop.link), neighbor: Router::new(topology, hop.neighbor) }
    }
}

impl<'t> Backup<'t> {
    fn new(topology: &'t Topology, backup: &model::Backup) -> Self {
        let model::Protection { link, node, srlg, .. } = backup.protects;
        Self {
            hop: Hop::new(topology, backup.hop),
            segments: backup.segments.iter().map(|&each| Segment::new(topology, each)).collect(),
            method: backup.method,
            protects: Protection { link, node, srlg },
            downstream: backup.downstream,
            metric: backup.metric,
        }
    }
}

impl<'t> Segment<'t> {
    fn new(topology: &'t Topology, segment: model::Segment) -> Self {
        match segment {
            model::Segment::Node(router) => Self::Node(Router::new(topology, router)),
            model::Segment::Adjacency { link, from, to } => Self::Adjacency {
                link: Link::new(topology, link),
                from: Router::new(topology, from),
                to: Router::new(topology, to),
            },
        }
    }

    /// The router at which it ends.
    pub fn end(self) -> Router<'t> {
        match self {
            Self::Node(to) | Self::Adjacency { to, .. } => to,
        }
    }
}
