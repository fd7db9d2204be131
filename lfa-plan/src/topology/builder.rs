//! Assembles a [`Topology`] and enforces its rules, whatever the source. Errors give the cause;
//! the caller knows the place.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    net::IpAddr,
};

use ipnet::IpNet;

use super::{
    AreaId, ExitRoute, External, Hierarchy, Igp, Link, Metric, Origin, Prefix, Router, RouterId,
    StubKind, Topology,
    limits::{MAX_AREAS, MAX_LINKS, MAX_NAME_BYTES, MAX_PREFIXES, MAX_ROUTERS},
    sids::Sids,
};
use crate::{
    error::TopologyError,
    net::{self, Family},
};

type Result<T> = std::result::Result<T, TopologyError>;

pub struct Builder {
    topology: Topology,
    link_names: HashSet<String>,
    prefix_index: HashMap<IpNet, usize>,
    areas: HashSet<AreaId>,
    members: BTreeSet<(RouterId, AreaId)>,
}

impl Builder {
    pub fn new(igp: Igp) -> Self {
        Self {
            topology: Topology { igp, ..Topology::default() },
            link_names: HashSet::new(),
            prefix_index: HashMap::new(),
            areas: HashSet::new(),
            members: BTreeSet::new(),
        }
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// The router of that name, declared now if it is new.
    pub fn router(&mut self, name: &str) -> Result<RouterId> {
        if let Some(&id) = self.topology.by_name.get(name) {
            return Ok(id);
        }
        check_name("router", name)?;
        let count: usize = self.topology.routers.len();
        check_count("routers", count + 1, MAX_ROUTERS)?;
        self.topology.routers.push(Router { name: name.to_owned(), ..Router::default() });
        self.topology.by_name.insert(name.to_owned(), RouterId(count as u32));
        Ok(RouterId(count as u32))
    }

    /// A new router, for formats in which labels may repeat. A repeat gets a suffix.
    pub fn distinct_router(&mut self, label: &str) -> Result<RouterId> {
        let name: String =
            with_free_suffix(label, 1, |name| self.topology.by_name.contains_key(name)).0;
        self.router(&name)
    }

    pub fn router_mut(&mut self, id: RouterId) -> &mut Router {
        &mut self.topology.routers[id.index()]
    }

    pub fn sids_mut(&mut self) -> &mut Sids {
        &mut self.topology.sids
    }

    pub fn hierarchy_mut(&mut self) -> &mut Hierarchy {
        &mut self.topology.hierarchy
    }

    /// The areas of the router's links so far, in order.
    pub fn areas_of(&self, router: RouterId) -> impl Iterator<Item = AreaId> {
        self.members.range((router, AreaId(0))..=(router, AreaId(u32::MAX))).map(|(_, area)| *area)
    }

    pub fn check_member(&self, router: RouterId, area: AreaId) -> Result<()> {
        if self.members.contains(&(router, area)) {
            return Ok(());
        }
        Err(TopologyError::NotInArea {
            router: self.topology.name(router).to_owned(),
            area: area.name(self.topology.igp),
        })
    }

    /// Whether an OSPF forwarding address has a route: an internal prefix covers it.
    pub fn is_internal(&self, address: IpAddr) -> bool {
        net::covering(address).any(|network| {
            (self.prefix_index.get(&network))
                .is_some_and(|&index| !self.topology.prefixes[index].origins.is_empty())
        })
    }

    pub fn link_metric(&self, value: i64) -> Result<Metric> {
        let igp: Igp = self.topology.igp;
        in_range("metric", value, 1, igp.max_metric(), igp)
    }

    pub fn prefix_cost(&self, value: i64) -> Result<Metric> {
        let igp: Igp = self.topology.igp;
        in_range("cost", value, 0, igp.max_prefix_cost(), igp)
    }

    /// Adds a link. One without a name is named after its ends when the topology is finished.
    pub fn link(&mut self, link: Link) -> Result<()> {
        check_count("links", self.topology.links.len() + 1, MAX_LINKS)?;
        let mut routers: HashSet<RouterId> = HashSet::new();
        if let Some(end) = link.ends.iter().find(|end| !routers.insert(end.router)) {
            let router: String = self.topology.name(end.router).to_owned();
            return Err(TopologyError::RouterTwiceOnLink { router });
        }
        if !link.name.is_empty() {
            check_name("link", &link.name)?;
            if !self.link_names.insert(link.name.clone()) {
                return Err(TopologyError::DuplicateLinkName { name: link.name });
            }
        }
        for &area in link.areas.ids() {
            self.areas.insert(area);
            self.members.extend(link.ends.iter().map(|end| (end.router, area)));
        }
        check_count("areas", self.areas.len(), MAX_AREAS)?;
        self.topology.links.push(link);
        Ok(())
    }

    fn prefix(&mut self, network: IpNet) -> Result<&mut Prefix> {
        let prefixes: &mut Vec<Prefix> = &mut self.topology.prefixes;
        let index: usize = *self.prefix_index.entry(network).or_insert(prefixes.len());
        if index == prefixes.len() {
            check_count("prefixes", index + 1, MAX_PREFIXES)?;
            prefixes.push(Prefix::new(network, Vec::new()));
        }
        Ok(&mut prefixes[index])
    }

    /// Adds an originator, after all links.
    pub fn origin(&mut self, network: IpNet, origin: Origin) -> Result<()> {
        origin.area.map(|area| self.check_member(origin.router, area)).transpose()?;
        let origins: &mut Vec<Origin> = &mut self.prefix(network)?.origins;
        if origins.iter().any(|other| Origin { cost: origin.cost, ..*other } == origin) {
            let router: String = self.topology.name(origin.router).to_owned();
            return Err(TopologyError::DuplicateOrigin { router, prefix: network });
        }
        origins.push(origin);
        Ok(())
    }

    pub fn external(&mut self, network: IpNet, external: External) -> Result<()> {
        external.nssa.map(|area| self.check_member(external.asbr, area)).transpose()?;
        self.prefix(network)?.externals.push(external);
        Ok(())
    }

    /// Lists the default routes that no router originates as a prefix: that of the ATT bit, and a
    /// stub area's. They are in the families that the topology has addresses of.
    fn imply_default_routes(&mut self) {
        let topology: &Topology = &self.topology;
        let implied: bool = match topology.igp {
            Igp::Isis => topology.router_ids().any(|id| {
                topology.router(id).attached.unwrap_or_else(|| self.areas_of(id).count() > 1)
            }),
            Igp::Ospf => topology.hierarchy.stubs.values().any(|&kind| kind == StubKind::Stub),
        };
        if !implied {
            return;
        }
        let ends = topology.links.iter().flat_map(|link| &link.ends);
        let networks = (topology.prefixes.iter().map(|prefix| &prefix.network))
            .chain(topology.routes.iter().map(|route| &route.network))
            .chain(ends.flat_map(|end| &end.addresses));
        let mut families: BTreeSet<Family> =
            networks.map(|network| net::family(network.addr())).collect();
        families.extend(families.is_empty().then_some(Family::V4));
        for network in families.into_iter().map(net::default_route) {
            if !self.prefix_index.contains_key(&network)
                && self.topology.routes.iter().all(|route| route.network != network)
            {
                self.topology.prefixes.push(Prefix::new(network, Vec::new()));
            }
        }
    }

    /// Adds an exit route, after all IGP prefixes. See [`Builder::contested_route`].
    pub fn route(&mut self, route: ExitRoute) -> Result<()> {
        let count: usize = self.topology.prefixes.len() + self.topology.routes.len();
        check_count("prefixes", count + 1, MAX_PREFIXES)?;
        if self.prefix_index.contains_key(&route.network) {
            return Err(TopologyError::RouteIsPrefix { prefix: route.network });
        }
        self.topology.routes.push(route);
        Ok(())
    }

    /// Puts the exit routes in order, and returns two that give one prefix different exits.
    pub fn contested_route(&mut self) -> Option<[ExitRoute; 2]> {
        let routes: &mut Vec<ExitRoute> = &mut self.topology.routes;
        routes.sort_unstable_by_key(|route| (route.network, route.via));
        routes.dedup();
        routes.array_windows::<2>().find(|[a, b]| a.network == b.network).copied()
    }

    pub fn finish(mut self) -> Topology {
        self.imply_default_routes();
        let Topology { routers, links, .. } = &mut self.topology;
        let mut last_suffix: HashMap<String, usize> = HashMap::new();
        for link in links.iter_mut().filter(|link| link.name.is_empty()) {
            let name = |end: usize| -> &str { &routers[link.ends[end].router.index()].name };
            let base: String =
                if link.lan { "lan".to_owned() } else { format!("{}-{}", name(0), name(1)) };
            let suffix: &mut usize = last_suffix.entry(base.clone()).or_insert(1);
            (link.name, *suffix) =
                with_free_suffix(&base, *suffix, |name| self.link_names.contains(name));
            self.link_names.insert(link.name.clone());
        }
        self.topology
    }
}

/// The first of `base`, `base#2`, `base#3` and so on that is free, with its number.
fn with_free_suffix(
    base: &str,
    mut number: usize,
    taken: impl Fn(&str) -> bool,
) -> (String, usize) {
    loop {
        let name: String = if number == 1 { base.to_owned() } else { format!("{base}#{number}") };
        if !taken(&name) {
            return (name, number);
        }
        number += 1;
    }
}

fn check_name(kind: &'static str, name: &str) -> Result<()> {
    // A link's default name is two routers' names and a suffix, and must read back.
    let limit: usize = if kind == "link" { 2 * MAX_NAME_BYTES + 16 } else { MAX_NAME_BYTES };
    if name.trim().is_empty() {
        Err(TopologyError::BlankName { kind })
    } else if name.len() > limit {
        Err(TopologyError::LongName { kind, limit })
    } else if name.contains(char::is_control) {
        Err(TopologyError::ControlCharacter { kind, name: name.to_owned() })
    } else {
        Ok(())
    }
}

fn check_count(what: &'static str, count: usize, limit: usize) -> Result<()> {
    if count <= limit { Ok(()) } else { Err(TopologyError::TooMany { what, limit }) }
}

fn in_range(what: &'static str, value: i64, min: u32, max: Metric, igp: Igp) -> Result<Metric> {
    match u32::try_from(value) {
        Ok(value) if (min..=max.0).contains(&value) => Ok(Metric(value)),
        _ => Err(TopologyError::OutOfRange { what, value, igp, min, max: max.0 }),
    }
}
