//! What a plan is made of.

use std::{ops::Deref, sync::Arc};

use smallvec::SmallVec;

use super::hazard::Hazard;
use crate::{
    method::Method,
    metric::Distance,
    net::{self, Family},
    topology::{LinkId, RouterId, Topology},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Destination {
    Router(RouterId),
    /// The same in the IPv6 topology, where there is one.
    RouterV6(RouterId),
    /// An index into the topology's prefixes.
    Prefix(usize),
}

impl Destination {
    /// What the routes of one family that leave by a router follow.
    pub fn exit(topology: &Topology, router: RouterId, family: Family) -> Self {
        if family == Family::V6 && topology.is_multi_topology() {
            Self::RouterV6(router)
        } else {
            Self::Router(router)
        }
    }

    /// That of the topology which its traffic follows.
    pub fn family(self, topology: &Topology) -> Family {
        match self {
            Self::Router(_) => Family::V4,
            Self::RouterV6(_) => Family::V6,
            Self::Prefix(index) => net::family(topology.prefixes[index].network.addr()),
        }
    }
}

/// A way out of the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub link: LinkId,
    pub neighbor: RouterId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    /// By the shortest paths to a router.
    Node(RouterId),
    /// Over one link.
    Adjacency { link: LinkId, from: RouterId, to: RouterId },
}

impl Segment {
    pub fn end(self) -> RouterId {
        match self {
            Self::Node(to) | Self::Adjacency { to, .. } => to,
        }
    }
}

/// A list that the backups through one tunnel share. An empty one costs no count of references.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Segments(Option<Arc<[Segment]>>);

impl From<&[Segment]> for Segments {
    fn from(segments: &[Segment]) -> Self {
        Self((!segments.is_empty()).then(|| segments.into()))
    }
}

impl Deref for Segments {
    type Target = [Segment];

    fn deref(&self) -> &[Segment] {
        self.0.as_deref().unwrap_or_default()
    }
}

/// What a backup avoids, on every equal-cost branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Protection {
    pub link: bool,
    pub node: bool,
    /// The primary's link is in shared-risk groups, and it avoids them all.
    pub srlg: bool,
    /// It does not start on the primary's port. On a LAN it may cross the link all the same.
    pub port: bool,
}

impl Protection {
    pub const LINK: Self = Self { link: true, node: false, srlg: false, port: true };
    pub const PORT: Self = Self { link: false, ..Self::LINK };

    pub fn and_node(self) -> Self {
        Self { node: true, ..self }
    }

    pub fn is_only_port(self) -> bool {
        self.port && !self.link
    }

    /// How much of a link's loss it covers. The greater is the more.
    pub fn reach(self) -> (bool, bool) {
        (self.link, self.port)
    }
}

/// Who chose a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Provenance {
    Planned,
    /// Another program.
    Given,
    /// The same, and packets that take it loop or are lost.
    Unsafe,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Backup {
    pub hop: Hop,
    /// `Lfa` whenever there is no segment.
    pub method: Method,
    pub protects: Protection,
    /// The neighbour is closer to the destination than the root is.
    pub downstream: bool,
    /// What the whole repair path costs.
    pub metric: Distance,
    pub segments: Segments,
    /// The routers after the segments all switch the destination's label.
    pub is_switched: bool,
    pub provenance: Provenance,
}

impl Backup {
    /// The router from which the packet goes its own way.
    pub fn end(&self) -> RouterId {
        self.segments.last().map_or(self.hop.neighbor, |segment| segment.end())
    }
}

/// Why a primary has no backup. Later variants got further, and so say more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unprotected {
    NoOtherNeighbor,
    Disconnected,
    Loops,
    NoPqNode,
    SharesFate,
    NoSharedAlternate,
    OtherKindOfAsbr,
    NotDownstream,
    Overloaded,
    CostedOut,
    Excluded,
    LacksFamily,
    OnlyBarredLinks,
    NoSegments,
    NoTunnel,
    NoSession,
    Uncertain,
    NotGiven,
    Hazard(Hazard),
}

impl Unprotected {
    pub fn reason(self) -> &'static str {
        match self {
            Self::NoOtherNeighbor => "the root has no other adjacency",
            Self::Disconnected => "there is no other path",
            Self::Loops => "no other neighbour has a path that avoids the root",
            Self::NoPqNode => {
                "there is no loop-free neighbour, and no PQ node that a tunnel can reach"
            }
            Self::SharesFate => "every loop-free neighbour depends on the same LAN and router",
            Self::NoSharedAlternate => {
                "the next hop itself has no alternate to share (RFC 5286 section 3.8)"
            }
            Self::OtherKindOfAsbr => {
                "the loop-free neighbours use another kind of external route (RFC 8518 section 4.2.1)"
            }
            Self::NotDownstream => "no loop-free neighbour is downstream",
            Self::Overloaded => "the only loop-free neighbours are overloaded",
            Self::CostedOut => "the only loop-free neighbours are costed out",
            Self::Excluded => "the only loop-free neighbours are on excluded links",
            Self::LacksFamily => {
                "the only loop-free neighbours do not take this family on their links"
            }
            Self::NoSession => {
                "no PQ node has given a label for it; LDP needs a targeted session to one"
            }
            Self::Uncertain => {
                "its repair may pass a router whose links are not all known, or a link that may lack this family"
            }
            Self::OnlyBarredLinks => {
                "every other path starts on a link that is excluded or costed out"
            }
            Self::NoSegments => "no list of segments holds traffic to the path after the failure",
            Self::NoTunnel => {
                "its repair needs a label or SID that is not advertised, or more than 6 segments"
            }
            Self::NotGiven => "the plan that was given has none",
            Self::Hazard(hazard) => hazard.reason(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Primary {
    pub hop: Hop,
    pub backup: Result<Backup, Unprotected>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub destination: Destination,
    pub metric: Distance,
    pub primaries: SmallVec<[Primary; 1]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub root: RouterId,
    pub adjacencies: Vec<Hop>,
    /// Every reachable router and prefix that is not the root's own.
    pub routes: Vec<Route>,
}

impl Plan {
    pub fn route(&self, destination: Destination) -> Option<&Route> {
        self.routes.iter().find(|route| route.destination == destination)
    }
}
