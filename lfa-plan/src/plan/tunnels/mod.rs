//! From segments to the labels or SIDs that a packet carries.

mod local;
mod srv6;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv6Addr},
};

use ipnet::IpNet;
use lfa_common::tunnel::MAX_SEGMENTS;
use serde::{Deserialize, Serialize};

pub use self::local::{Action, Local, Switched};
use super::{Backup, Destination, Method, Segment};
use crate::{
    error::{Error, Result},
    net::{self, Family},
    topology::{
        LinkId, RouterId, Topology,
        sids::{
            AdjacencySids, EXPLICIT_NULL, Encapsulation, IMPLICIT_NULL, Php, PrefixSid, RouterSids,
        },
    },
};

/// How backups are to be found and sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Repair {
    pub method: Method,
    /// What tunnels are made of, so that only routers that can carry them are used.
    pub encapsulation: Option<Encapsulation>,
}

impl Repair {
    /// For a router that is to forward. Without a choice, it is what the router takes part in.
    pub fn settled(self, topology: &Topology, root: RouterId) -> Result<Self> {
        match (self.method, topology.encapsulation(root, self.encapsulation)) {
            (Method::TiLfa, Some(Encapsulation::Ldp)) => Err(Error::TiLfaOverLdp),
            (Method::RemoteLfa | Method::TiLfa, None) => Err(Error::NoTunnels {
                method: self.method.name(),
                router: topology.name(root).to_owned(),
            }),
            (_, encapsulation) => Ok(Self { encapsulation, ..self }),
        }
    }

    /// The same, or else plain alternates, with a warning.
    pub fn settled_or_plain(
        self,
        topology: &Topology,
        root: RouterId,
    ) -> Result<(Self, Option<String>)> {
        self.settled(topology, root).map(|repair| (repair, None)).or_else(|error| {
            let plain: Self = Self { method: Method::Lfa, ..self }.settled(topology, root)?;
            Ok((plain, Some(format!("unicast has only plain alternates: {error}"))))
        })
    }
}

/// What goes in front of a packet.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Header {
    /// From the top.
    Labels { labels: Vec<u32> },
    /// In the order that they are visited. One alone, given twice, has a routing header all the same.
    Sids { source: Ipv6Addr, sids: Vec<Ipv6Addr> },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tunnel {
    pub header: Header,
    /// Without it the packet would go another way, and might loop.
    pub steers: bool,
}

impl Tunnel {
    pub fn of_labels(labels: Vec<u32>, steers: bool) -> Option<Self> {
        (!labels.is_empty()).then_some(Self { header: Header::Labels { labels }, steers })
    }
}

/// Some label or SID is not advertised.
#[derive(Debug, PartialEq, Eq)]
pub struct Missing;

pub struct Tunnels<'a> {
    topology: &'a Topology,
    pub encapsulation: Encapsulation,
    addresses: Vec<Vec<IpAddr>>,
    /// IPv6 has a topology of its own, so neither family can follow the other's SIDs.
    apart: bool,
}

impl<'a> Tunnels<'a> {
    pub fn new(topology: &'a Topology, encapsulation: Encapsulation) -> Self {
        Self {
            topology,
            encapsulation,
            addresses: topology.addresses(),
            apart: topology.is_multi_topology(),
        }
    }

    fn sids(&self, router: RouterId) -> Option<&'a RouterSids> {
        self.topology.sids.routers.get(&router)
    }

    fn adjacency(&self, link: LinkId, from: RouterId, to: RouterId) -> Option<&'a AdjacencySids> {
        self.topology.sids.adjacencies.get(&(link, from, to))
    }

    /// That of a family, or else the other's where both go the same way.
    fn either<T>(&self, family: Family, of: impl Fn(Family) -> Option<T>) -> Option<T> {
        of(family).or_else(|| of(Family::BOTH[1 - family as usize]).filter(|_| !self.apart))
    }

    fn node_sid(&self, router: RouterId, family: Family) -> Option<PrefixSid> {
        self.either(family, |family| self.sids(router)?.node[family as usize])
    }

    fn addresses(&self, router: RouterId, family: Family) -> impl Iterator<Item = IpAddr> {
        self.addresses[router.index()]
            .iter()
            .copied()
            .filter(move |&address| net::family(address) == family)
    }

    /// Whether a node segment can name this router.
    pub fn can_reach(&self, router: RouterId, family: Family) -> bool {
        match self.encapsulation {
            Encapsulation::Mpls => self.node_sid(router, family).is_some(),
            Encapsulation::Srv6 => self
                .sids(router)
                .is_some_and(|sids| sids.end.or(sids.decap).or(sids.decap_address).is_some()),
            Encapsulation::Ldp => !self.addresses[router.index()].is_empty(),
        }
    }

    pub fn can_cross(&self, link: LinkId, from: RouterId, to: RouterId, family: Family) -> bool {
        self.adjacency(link, from, to).is_some_and(|sids| match self.encapsulation {
            Encapsulation::Mpls => {
                self.either(family, |family| sids.labels[family as usize]).is_some()
            }
            Encapsulation::Srv6 => sids.end_x.is_some(),
            Encapsulation::Ldp => false,
        })
    }

    /// Whether a router switches the label of this index.
    pub fn switches(&self, router: RouterId, sid: PrefixSid) -> bool {
        self.sids(router).and_then(|sids| sids.label(sid)).is_some()
    }

    pub fn sid_of(&self, destination: Destination, family: Family) -> Option<PrefixSid> {
        match destination {
            Destination::Router(router) | Destination::RouterV6(router) => {
                self.node_sid(router, family)
            }
            Destination::Prefix(index) => {
                self.topology.sids.prefixes.get(&self.topology.prefixes[index].network).copied()
            }
        }
    }

    fn originates(&self, router: RouterId, destination: Destination) -> bool {
        match destination {
            Destination::Router(other) | Destination::RouterV6(other) => router == other,
            Destination::Prefix(index) => self.topology.prefixes[index]
                .origins
                .iter()
                .any(|origin| origin.router == router && !origin.inter_area),
        }
    }

    /// The label that a router expects for a destination, which may be the implicit null.
    fn label(
        &self,
        kind: Encapsulation,
        at: RouterId,
        destination: Destination,
        family: Family,
    ) -> Option<u32> {
        if kind == Encapsulation::Ldp {
            let bound = |network: IpNet| self.sids(at)?.ldp.get(&network).copied();
            return match destination {
                Destination::Prefix(index) => bound(self.topology.prefixes[index].network),
                Destination::Router(router) | Destination::RouterV6(router) => {
                    self.either(family, |family| {
                        self.addresses(router, family).find_map(|address| bound(address.into()))
                    })
                }
            };
        }
        let sid: PrefixSid = self.sid_of(destination, family)?;
        match (self.originates(at, destination), sid.php) {
            (true, Php::Pop) => Some(IMPLICIT_NULL),
            (true, Php::ExplicitNull) => Some(EXPLICIT_NULL[family as usize]),
            _ => self.sids(at)?.label(sid),
        }
    }

    /// The labels of the segments, each from the router that reads it.
    fn steering(&self, backup: &Backup, family: Family) -> Option<Vec<u32>> {
        let starts = std::iter::once(backup.hop.neighbor)
            .chain(backup.segments.iter().map(|segment| segment.end()));
        let labels = backup.segments.iter().zip(starts).map(|(segment, at)| match *segment {
            Segment::Node(to) => self
                .label(self.encapsulation, at, Destination::Router(to), family)
                .filter(|&label| label != IMPLICIT_NULL),
            Segment::Adjacency { link, from, to } => self
                .either(family, |family| self.adjacency(link, from, to)?.labels[family as usize]),
        });
        labels.collect()
    }

    /// The label for the rest of the way, after the segments.
    fn onward(
        &self,
        kind: Encapsulation,
        backup: &Backup,
        destination: Destination,
        family: Family,
    ) -> Option<u32> {
        let label: Option<u32> = self.label(kind, backup.end(), destination, family);
        if kind != Encapsulation::Ldp {
            return label.filter(|_| backup.is_switched);
        }
        // A tunnel to the destination's own router needs no session with it.
        label.or_else(|| self.originates(backup.end(), destination).then_some(IMPLICIT_NULL))
    }

    /// The routers that have given an LDP label for a destination.
    pub fn ldp_peers(&self, destination: Destination) -> BTreeSet<RouterId> {
        let is_bound = |&router: &RouterId| {
            self.label(Encapsulation::Ldp, router, destination, Family::V4).is_some()
        };
        self.topology.sids.routers.keys().copied().filter(is_bound).collect()
    }

    /// What an IP packet needs on its primary: only LDP labels it there.
    pub fn on_primary(
        &self,
        neighbor: RouterId,
        destination: Destination,
        family: Family,
    ) -> Option<Tunnel> {
        let label: u32 = self
            .label(Encapsulation::Ldp, neighbor, destination, family)
            .filter(|_| self.encapsulation == Encapsulation::Ldp)?;
        Tunnel::of_labels(without_null(label).collect(), false)
    }

    /// What an IP packet needs on a backup.
    pub fn on_backup(
        &self,
        root: RouterId,
        backup: &Backup,
        destination: Destination,
        family: Family,
    ) -> Result<Option<Tunnel>, Missing> {
        if backup.segments.is_empty() {
            return Ok(self.on_primary(backup.hop.neighbor, destination, family));
        } else if backup.segments.len() > MAX_SEGMENTS {
            return Err(Missing);
        } else if self.encapsulation == Encapsulation::Srv6 {
            return self
                .segment_list(root, backup, family)
                .map(|header| Some(Tunnel { header, steers: true }))
                .ok_or(Missing);
        }
        let mut labels: Vec<u32> = self.steering(backup, family).ok_or(Missing)?;
        labels.extend(
            self.onward(self.encapsulation, backup, destination, family)
                .into_iter()
                .flat_map(without_null),
        );
        Ok(Tunnel::of_labels(labels, true))
    }

    /// What takes a packet by a backup to the router that has the destination, so that no router
    /// before that looks at its address. None if a label or SID is missing, or none is needed.
    pub fn to_exit(
        &self,
        root: RouterId,
        backup: &Backup,
        destination: Destination,
        exit: RouterId,
        family: Family,
    ) -> Option<Tunnel> {
        if backup.end() == exit {
            return None;
        }
        if self.encapsulation == Encapsulation::Srv6 {
            let segments: Vec<Segment> = [&backup.segments[..], &[Segment::Node(exit)]].concat();
            let whole: Backup = Backup { segments: segments[..].into(), ..backup.clone() };
            return self.on_backup(root, &whole, destination, family).ok()?;
        }
        let last: u32 = self
            .onward(self.encapsulation, backup, destination, family)
            .filter(|&label| label != IMPLICIT_NULL && backup.segments.len() <= MAX_SEGMENTS)?;
        Tunnel::of_labels([self.steering(backup, family)?, vec![last]].concat(), true)
    }
}

fn without_null(label: u32) -> impl Iterator<Item = u32> {
    (label != IMPLICIT_NULL).then_some(label).into_iter()
}
