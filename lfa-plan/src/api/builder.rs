//! Topologies made in code.

use std::fmt;

use ipnet::IpNet;

use super::topology::Topology;
use crate::{
    error::{Error, TopologyError},
    igp::Igp,
    metric::Metric,
    topology::{Builder, End, Link, Origin, RouterId},
};

/// Makes a [`Topology`] of one area or level. For more, [parse](Topology::parse) TOML.
///
/// A router exists once a link names it. Each step checks what it adds and gives the builder
/// back, so a step that was refused cannot leave half of itself in a topology.
///
/// ```
/// use lfa_plan::{Igp, NewLink, TopologyBuilder};
///
/// let topology = TopologyBuilder::new(Igp::Ospf)
///     .link("A", "B", 10)?
///     .add_link(NewLink::between(("B", 10), ("C", 50)).named("radio").in_srlg(7))?
///     .add_link(NewLink::lan([("A", 5), ("C", 5), ("D", 5)]))?
///     .prefix("192.0.2.0/24".parse()?, "D", 0)?
///     .build()?;
/// assert_eq!(topology.link("radio")?.srlgs(), [7]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct TopologyBuilder {
    builder: Builder,
}

/// A link for [`TopologyBuilder::add_link`]. Each end is a router's name, and that router's cost
/// of sending onto the link.
#[derive(Clone, Debug)]
#[must_use]
pub struct NewLink {
    name: Option<String>,
    is_lan: bool,
    ends: Vec<(String, u32)>,
    srlgs: Vec<u32>,
}

impl NewLink {
    /// A point-to-point link.
    pub fn between(a: (&str, u32), b: (&str, u32)) -> Self {
        Self { is_lan: false, ..Self::lan([a, b]) }
    }

    /// A broadcast link, of two routers or more.
    pub fn lan<'a>(ends: impl IntoIterator<Item = (&'a str, u32)>) -> Self {
        let ends = ends.into_iter().map(|(router, metric)| (router.to_owned(), metric));
        Self { name: None, is_lan: true, ends: ends.collect(), srlgs: Vec::new() }
    }

    /// Gives it a name in place of one like `A-B` or `lan`.
    pub fn named(self, name: &str) -> Self {
        Self { name: Some(name.to_owned()), ..self }
    }

    /// Adds it to a shared-risk link group.
    pub fn in_srlg(mut self, srlg: u32) -> Self {
        if !self.srlgs.contains(&srlg) {
            self.srlgs.push(srlg);
        }
        self
    }
}

impl TopologyBuilder {
    /// An empty network. The protocol sets the range of its metrics.
    pub fn new(igp: Igp) -> Self {
        Self { builder: Builder::new(igp) }
    }

    /// Adds a point-to-point link with one metric both ways.
    ///
    /// # Errors
    ///
    /// As for [`add_link`](Self::add_link).
    pub fn link(self, a: &str, b: &str, metric: u32) -> Result<Self, Error> {
        self.add_link(NewLink::between((a, metric), (b, metric)))
    }

    /// Adds any link or LAN.
    ///
    /// # Errors
    ///
    /// [`Error::Topology`], as for a metric outside 1 to [`Igp::max_metric`], a blank name, or a
    /// router that is on the link twice.
    pub fn add_link(mut self, new: NewLink) -> Result<Self, Error> {
        if new.ends.len() < 2 {
            return Err(TopologyError::TooFewEnds.into());
        }
        // The model takes an empty name for none.
        if new.name.as_deref() == Some("") {
            return Err(TopologyError::BlankName { kind: "link" }.into());
        }
        let mut ends: Vec<End> = Vec::new();
        for (router, metric) in new.ends {
            let metric: Metric = self.builder.link_metric(metric.into())?;
            ends.push(End::new(self.builder.router(&router)?, metric));
        }
        self.builder.link(Link {
            name: new.name.unwrap_or_default(),
            lan: new.is_lan,
            ends,
            srlgs: new.srlgs,
            ..Link::default()
        })?;
        Ok(self)
    }

    /// Has a router originate a prefix, at a cost. Several routers may originate one.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownRouter`] if no link has named the router yet. [`Error::Topology`] for bits
    /// set past the prefix's length, a cost out of range, or a repeat.
    pub fn prefix(mut self, prefix: IpNet, router: &str, cost: u32) -> Result<Self, Error> {
        if prefix != prefix.trunc() {
            return Err(TopologyError::HostBits { prefix }.into());
        }
        let router: RouterId = self.builder.topology().find_router(router)?;
        self.builder.origin(prefix, Origin::new(router, self.builder.prefix_cost(cost.into())?))?;
        Ok(self)
    }

    /// Has a router refuse transit traffic.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownRouter`] if no link has named the router yet.
    pub fn overload(mut self, router: &str) -> Result<Self, Error> {
        let router: RouterId = self.builder.topology().find_router(router)?;
        self.builder.router_mut(router).overload = true;
        Ok(self)
    }

    /// The finished network.
    ///
    /// # Errors
    ///
    /// [`Error::Topology`] if it has no links.
    pub fn build(self) -> Result<Topology, Error> {
        if self.builder.topology().links.is_empty() {
            return Err(TopologyError::NoLinks.into());
        }
        Ok(Topology::new(self.builder.finish()))
    }
}

impl fmt::Debug for TopologyBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TopologyBuilder").field(self.builder.topology()).finish()
    }
}
