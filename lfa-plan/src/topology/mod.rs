//! The network model, and the readers that fill it from files.

mod areas;
mod builder;
pub mod change;
mod failure;
mod formats;
pub mod limits;
mod loader;
mod policy;
pub mod sids;
mod source;

use std::collections::HashMap;

use ipnet::IpNet;

pub use self::{
    areas::{AreaId, Areas, External, Hierarchy, StubKind, VirtualLink},
    builder::Builder,
    failure::{Element, ElementKind, Failure},
    formats::{Edges, ReadOptions, load, parse, parse_toml, to_toml, to_toml_without_routes},
    loader::Loader,
    policy::{Policy, PolicyOptions, TieBreaker},
    source::{Cause, Source},
};
use crate::{
    error::{Error, Result, suggest},
    net::Family,
};
pub use crate::{file_format::FileFormat, igp::Igp, metric::Metric};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterId(pub u32);

impl RouterId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u32);

impl LinkId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Router {
    pub name: String,
    /// It carries no transit traffic.
    pub overload: bool,
    /// The same in the IPv6 topology, where that differs.
    pub ipv6_overload: Option<bool>,
    /// IS-IS's ATT bit, where it is not simply set by every router in both levels.
    pub attached: Option<bool>,
    /// It is also in an OSPF area that the topology lacks.
    pub border: bool,
    /// Some of its links may be cheaper than they are given, so no backup may pass it.
    pub uncertain: bool,
    /// The ways to it as an ASBR that border routers advertise, in a partial topology.
    pub asbr_summaries: Vec<Origin>,
    /// Where a map shows it: how far east, and how far north.
    pub position: Option<[f64; 2]>,
}

impl Router {
    pub fn is_overloaded(&self, family: Family) -> bool {
        self.ipv6_overload.filter(|_| family == Family::V6).unwrap_or(self.overload)
    }
}

/// One router's side of a link.
#[derive(Clone, Debug, PartialEq)]
pub struct End {
    pub router: RouterId,
    /// The cost of sending onto the link.
    pub metric: Metric,
    /// The same in the IPv6 topology, where that differs.
    pub ipv6_metric: Option<Metric>,
    /// No backup may start toward this router on the link (RFC 5286 section 3.5.1).
    pub excluded: bool,
    /// The same for one family, which this router does not take on the link.
    pub lacks: Option<Family>,
    /// The names of this router's links that may not back this one up.
    pub excluded_backups: Vec<String>,
    pub addresses: Vec<IpNet>,
    /// The name of its interface, where its addresses do not tell.
    pub interface: Option<String>,
    /// The physical ports that it leaves by, as far as they are known.
    pub ports: Vec<u32>,
}

impl End {
    pub fn new(router: RouterId, metric: Metric) -> Self {
        Self {
            router,
            metric,
            ipv6_metric: None,
            excluded: false,
            lacks: None,
            excluded_backups: Vec::new(),
            addresses: Vec::new(),
            interface: None,
            ports: Vec::new(),
        }
    }

    /// Whether two links of one router fail together: a local SRLG (RFC 5286 section 1.1).
    pub fn shares_port(&self, other: &Self) -> bool {
        self.interface.is_some() && self.interface == other.interface
            || self.ports.iter().any(|port| other.ports.contains(port))
    }

    pub fn metric_in(&self, family: Family) -> Metric {
        self.ipv6_metric.filter(|_| family == Family::V6).unwrap_or(self.metric)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub name: String,
    /// A broadcast link, which the IGP models with a pseudonode. Any other has two ends.
    pub lan: bool,
    pub ends: Vec<End>,
    pub srlgs: Vec<u32>,
    pub areas: Areas,
    /// It is in this family's topology alone (RFC 5120).
    pub only: Option<Family>,
    /// Its ends may not take this family on it, so no backup of the family may cross it.
    pub uncertain: Option<Family>,
    /// Where its file declares it, for errors that show only later.
    pub line: Option<usize>,
}

impl Link {
    pub fn is_in(&self, area: AreaId, family: Family) -> bool {
        self.areas.ids().contains(&area) && self.only.is_none_or(|only| only == family)
    }

    pub fn end(&self, router: RouterId) -> Option<&End> {
        self.ends.iter().find(|end| end.router == router)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Origin {
    pub router: RouterId,
    pub cost: Metric,
    /// None for the router's own: its lowest OSPF area, or each of its IS-IS levels.
    pub area: Option<AreaId>,
    /// An OSPF summary, or a prefix leaked down into IS-IS level 1.
    pub inter_area: bool,
}

impl Origin {
    pub fn new(router: RouterId, cost: Metric) -> Self {
        Self { router, cost, area: None, inter_area: false }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Prefix {
    pub network: IpNet,
    pub origins: Vec<Origin>,
    pub externals: Vec<External>,
}

impl Prefix {
    pub fn new(network: IpNet, origins: Vec<Origin>) -> Self {
        Self { network, origins, externals: Vec::new() }
    }

    /// The router that alone originates it. Those that pass it on between areas do not count.
    pub fn owner(&self) -> Option<RouterId> {
        let mut routers =
            self.origins.iter().filter(|origin| !origin.inter_area).map(|origin| origin.router);
        routers.next().filter(|&first| routers.all(|other| other == first))
    }
}

/// A route learnt by BGP. It goes the way of its exit router (RFC 5286 section 6.4).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ExitRoute {
    pub network: IpNet,
    pub via: RouterId,
}

/// A network, checked by the [`Builder`] that made it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    pub igp: Igp,
    pub hierarchy: Hierarchy,
    pub policy: Policy,
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    pub prefixes: Vec<Prefix>,
    /// Sorted by network.
    pub routes: Vec<ExitRoute>,
    pub sids: sids::Sids,
    by_name: HashMap<String, RouterId>,
}

impl Topology {
    pub fn router(&self, id: RouterId) -> &Router {
        &self.routers[id.index()]
    }

    pub fn name(&self, id: RouterId) -> &str {
        &self.router(id).name
    }

    pub fn link(&self, id: LinkId) -> &Link {
        &self.links[id.index()]
    }

    pub fn router_ids(&self) -> impl ExactSizeIterator<Item = RouterId> + use<> {
        (0..self.routers.len() as u32).map(RouterId)
    }

    pub fn link_ids(&self) -> impl ExactSizeIterator<Item = LinkId> + use<> {
        (0..self.links.len() as u32).map(LinkId)
    }

    /// Whether IPv6 has a topology of its own.
    pub fn is_multi_topology(&self) -> bool {
        let differs = |link: &Link| -> bool {
            link.only.or(link.uncertain).is_some()
                || link.ends.iter().any(|end| end.ipv6_metric.is_some() || end.lacks.is_some())
        };
        self.links.iter().any(differs)
            || self.routers.iter().any(|router| router.ipv6_overload.is_some())
    }

    pub fn find_router(&self, name: &str) -> Result<RouterId> {
        self.by_name.get(name).copied().ok_or_else(|| {
            let names = self.routers.iter().map(|router| router.name.as_str());
            Error::UnknownRouter { name: name.to_owned(), hint: suggest(name, names) }
        })
    }

    /// The link of that name, or else the first that joins the routers in `A-B`, in either order.
    pub fn find_link(&self, name: &str) -> Result<LinkId> {
        let joins = |link: &Link| -> bool {
            name.match_indices('-').any(|(at, _)| {
                let on_link = |name: &str| self.by_name.get(name).and_then(|&id| link.end(id));
                name[..at] != name[at + 1..]
                    && on_link(&name[..at]).and(on_link(&name[at + 1..])).is_some()
            })
        };
        self.link_ids()
            .find(|&id| self.link(id).name == name)
            .or_else(|| self.link_ids().find(|&id| joins(self.link(id))))
            .ok_or_else(|| {
                let names = self.links.iter().map(|link| link.name.as_str());
                Error::UnknownLink { name: name.to_owned(), hint: suggest(name, names) }
            })
    }
}
