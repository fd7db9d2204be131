//! Routers and links, as handles that borrow their topology.

use std::{
    fmt,
    hash::{Hash, Hasher},
    ptr,
};

use super::Topology;
use crate::{
    metric::Metric,
    topology::{LinkId, RouterId},
};

/// A router of a [`Topology`]. It displays as its name.
#[derive(Clone, Copy)]
pub struct Router<'t> {
    topology: &'t Topology,
    id: RouterId,
}

/// A point-to-point link or a LAN of a [`Topology`]. It displays as its name.
#[derive(Clone, Copy)]
pub struct Link<'t> {
    topology: &'t Topology,
    id: LinkId,
}

/// One way out of a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Adjacency<'t> {
    /// The link that it crosses.
    pub link: Link<'t>,
    /// The router that it leads to.
    pub neighbor: Router<'t>,
    /// What it costs in this direction.
    pub metric: Metric,
}

impl<'t> Router<'t> {
    pub(in crate::api) fn new(topology: &'t Topology, id: RouterId) -> Self {
        Self { topology, id }
    }

    /// Its name, which no other router has.
    pub fn name(self) -> &'t str {
        self.topology.model.name(self.id)
    }

    /// Its place among [`Topology::routers`], from 0, for tables of your own.
    pub fn index(self) -> usize {
        self.id.index()
    }

    /// Whether it refuses transit traffic.
    pub fn is_overloaded(self) -> bool {
        self.topology.model.router(self.id).overload
    }

    /// Its ways out: one for each other router on each of its links.
    ///
    /// ```
    /// use lfa_plan::{Igp, Metric, TopologyBuilder};
    ///
    /// let topology =
    ///     TopologyBuilder::new(Igp::Ospf).link("A", "B", 20)?.link("A", "C", 5)?.build()?;
    /// let nearest = topology.router("A")?.adjacencies().min_by_key(|way| way.metric).unwrap();
    /// assert_eq!((nearest.neighbor.name(), nearest.metric), ("C", Metric(5)));
    /// # Ok::<(), lfa_plan::Error>(())
    /// ```
    pub fn adjacencies(self) -> impl Iterator<Item = Adjacency<'t>> {
        self.topology.links_of[self.index()].iter().flat_map(move |&id| {
            let link: Link<'t> = Link::new(self.topology, id);
            let own = link.ends().filter(move |&(router, _)| router == self);
            own.flat_map(move |(_, metric)| {
                let others = link.ends().filter(move |&(router, _)| router != self);
                others.map(move |(neighbor, _)| Adjacency { link, neighbor, metric })
            })
        })
    }
}

impl<'t> Link<'t> {
    pub(in crate::api) fn new(topology: &'t Topology, id: LinkId) -> Self {
        Self { topology, id }
    }

    /// Its name, which no other link has. One that was given none is named like `A-B`.
    pub fn name(self) -> &'t str {
        &self.topology.model.link(self.id).name
    }

    /// Its place among [`Topology::links`], from 0, for tables of your own.
    pub fn index(self) -> usize {
        self.id.index()
    }

    /// Whether it is a broadcast link. Any other has exactly two ends.
    pub fn is_lan(self) -> bool {
        self.topology.model.link(self.id).lan
    }

    /// The routers on it, each with its cost of sending onto the link.
    pub fn ends(self) -> impl ExactSizeIterator<Item = (Router<'t>, Metric)> {
        let ends = self.topology.model.link(self.id).ends.iter();
        ends.map(move |end| (Router::new(self.topology, end.router), end.metric))
    }

    /// The shared-risk link groups that it is in.
    pub fn srlgs(self) -> &'t [u32] {
        &self.topology.model.link(self.id).srlgs
    }
}

/// A handle equals only one for the same element of the same topology, and prints as its name.
macro_rules! handle {
    ($handle:ident) => {
        impl PartialEq for $handle<'_> {
            fn eq(&self, other: &Self) -> bool {
                self.id == other.id && ptr::eq(self.topology, other.topology)
            }
        }

        impl Eq for $handle<'_> {}

        impl Hash for $handle<'_> {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.id.hash(state);
            }
        }

        impl fmt::Debug for $handle<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($handle)).field(&self.name()).finish()
            }
        }

        impl fmt::Display for $handle<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.name())
            }
        }
    };
}

handle!(Router);
handle!(Link);
