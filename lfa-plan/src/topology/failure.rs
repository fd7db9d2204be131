//! What can fail, and the network without it.

use std::collections::BTreeSet;

use itertools::Itertools;
use smallvec::SmallVec;

use super::{LinkId, RouterId, Topology};
use crate::error::{Error, Result, suggest};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Element {
    /// A link, or all of a LAN.
    Link(LinkId),
    Router(RouterId),
    /// Every link in a shared-risk group.
    Srlg(u32),
    /// One router's side of a link.
    Port(LinkId, RouterId),
}

impl Element {
    /// A link's name, `router:NAME` or `srlg:NUMBER`.
    pub fn find(topology: &Topology, name: &str) -> Result<Self> {
        topology.find_link(name).map(Self::Link).or_else(|error| match name.split_once(':') {
            Some(("router", router)) => topology.find_router(router).map(Self::Router),
            Some(("srlg", group)) => Self::srlg(topology, group),
            _ => Err(error),
        })
    }

    pub fn srlg(topology: &Topology, number: &str) -> Result<Self> {
        let groups: BTreeSet<u32> = topology.srlgs();
        number.parse().ok().filter(|group| groups.contains(group)).map(Self::Srlg).ok_or_else(
            || {
                let known: Vec<String> = groups.iter().map(u32::to_string).collect();
                let hint: String = suggest(number, known.iter().map(String::as_str));
                Error::malformed(format!("no link is in the shared-risk group {number}; {hint}"))
            },
        )
    }

    pub fn name(self, topology: &Topology) -> String {
        match self {
            Self::Link(link) | Self::Port(link, _) => topology.link(link).name.clone(),
            Self::Router(router) => topology.name(router).to_owned(),
            Self::Srlg(group) => format!("SRLG {group}"),
        }
    }

    /// Its name, with what kind of thing it is.
    pub fn describe(self, topology: &Topology) -> String {
        let name: String = self.name(topology);
        match self {
            Self::Link(_) => format!("link {name}"),
            Self::Router(_) => format!("router {name}"),
            Self::Srlg(_) => name,
            Self::Port(_, router) => format!("{}'s port on {name}", topology.name(router)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ElementKind {
    Link,
    Router,
    Srlg,
}

impl ElementKind {
    pub const ALL: [Self; 3] = [Self::Link, Self::Router, Self::Srlg];

    pub fn name(self) -> &'static str {
        ["link", "router", "srlg"][self as usize]
    }

    /// Each element of this kind, failing alone.
    pub fn failures(self, topology: &Topology) -> Vec<Failure> {
        match self {
            Self::Link => topology.link_ids().map(Element::Link).map_into().collect(),
            Self::Router => topology.router_ids().map(Element::Router).map_into().collect(),
            Self::Srlg => topology.srlgs().into_iter().map(Element::Srlg).map_into().collect(),
        }
    }
}

/// Everything that is down at one time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Failure(pub SmallVec<[Element; 2]>);

impl From<Element> for Failure {
    fn from(element: Element) -> Self {
        Self::from_iter([element])
    }
}

impl FromIterator<Element> for Failure {
    fn from_iter<T: IntoIterator<Item = Element>>(elements: T) -> Self {
        Self(elements.into_iter().collect())
    }
}

impl Failure {
    pub fn has_router(&self, router: RouterId) -> bool {
        self.0.contains(&Element::Router(router))
    }

    /// Whether a router's side of a link is gone.
    pub fn takes(&self, topology: &Topology, link: LinkId, router: RouterId) -> bool {
        self.0.iter().any(|&element| match element {
            Element::Link(failed) => failed == link,
            Element::Router(failed) => failed == router,
            Element::Srlg(group) => topology.link(link).srlgs.contains(&group),
            Element::Port(failed, owner) => (failed, owner) == (link, router),
        })
    }

    /// Whether it stops what two routers send each other on a link.
    pub fn parts(&self, topology: &Topology, link: LinkId, ends: [RouterId; 2]) -> bool {
        ends.into_iter().any(|router| self.takes(topology, link, router))
    }

    /// The links that lose a side.
    pub fn links<'a>(&'a self, topology: &'a Topology) -> impl Iterator<Item = LinkId> + 'a {
        topology.link_ids().filter(|&link| {
            topology.link(link).ends.iter().any(|end| self.takes(topology, link, end.router))
        })
    }

    /// The working routers on those links.
    pub fn witnesses(&self, topology: &Topology) -> BTreeSet<RouterId> {
        let ends = self.links(topology).flat_map(|link| &topology.link(link).ends);
        ends.map(|end| end.router).filter(|&router| !self.has_router(router)).collect()
    }

    pub fn name(&self, topology: &Topology) -> String {
        self.0.iter().map(|element| element.name(topology)).join(" and ")
    }

    pub fn describe(&self, topology: &Topology) -> String {
        self.0.iter().map(|element| element.describe(topology)).join(" and ")
    }
}

/// Keeps the marked items, and returns each one's new place.
fn compact<T>(items: &mut Vec<T>, stays: impl Fn(usize, &T) -> bool) -> Vec<Option<u32>> {
    let mut next = 0..;
    let places: Vec<Option<u32>> = (items.iter().enumerate())
        .map(|(at, item)| stays(at, item).then(|| next.next()).flatten())
        .collect();
    let mut marks = places.iter();
    items.retain(|_| marks.next().is_some_and(Option::is_some));
    places
}

impl Topology {
    pub fn srlgs(&self) -> BTreeSet<u32> {
        self.links.iter().flat_map(|link| &link.srlgs).copied().collect()
    }

    /// Takes out what has failed, and all that it advertised. The rest gets new ids.
    pub fn remove(&mut self, failure: &Failure) {
        let touched: Vec<LinkId> = failure.links(self).collect();
        for link in touched {
            let mut ends = std::mem::take(&mut self.links[link.index()].ends);
            ends.retain(|end| !failure.takes(self, link, end.router));
            self.links[link.index()].ends = ends;
        }
        let links: Vec<Option<u32>> = compact(&mut self.links, |_, link| link.ends.len() > 1);
        let routers: Vec<Option<u32>> =
            compact(&mut self.routers, |at, _| !failure.has_router(RouterId(at as u32)));
        let moved = |router: RouterId| routers[router.index()].map(RouterId);
        let keep = |router: &mut RouterId| moved(*router).map(|new| *router = new).is_some();

        self.by_name.retain(|_, router| keep(router));
        self.links.iter_mut().for_each(|link| link.ends.retain_mut(|end| keep(&mut end.router)));
        for router in &mut self.routers {
            router.asbr_summaries.retain_mut(|origin| keep(&mut origin.router));
        }
        self.prefixes.retain_mut(|prefix| {
            let was_implied: bool = prefix.origins.is_empty() && prefix.externals.is_empty();
            prefix.origins.retain_mut(|origin| keep(&mut origin.router));
            prefix.externals.retain_mut(|external| keep(&mut external.asbr));
            was_implied || !prefix.origins.is_empty() || !prefix.externals.is_empty()
        });
        self.routes.retain_mut(|route| keep(&mut route.via));
        self.hierarchy.virtual_links.retain_mut(|link| link.ends.iter_mut().all(keep));
        self.sids.routers = (std::mem::take(&mut self.sids.routers).into_iter())
            .filter_map(|(router, sids)| Some((moved(router)?, sids)))
            .collect();
        self.sids.adjacencies = (std::mem::take(&mut self.sids.adjacencies).into_iter())
            .filter_map(|((link, from, to), sids)| {
                Some(((LinkId(links[link.index()]?), moved(from)?, moved(to)?), sids))
            })
            .collect();
    }
}
