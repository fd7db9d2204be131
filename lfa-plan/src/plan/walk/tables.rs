//! Every router's routes to some destinations.

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::{
    error::{Result, TopologyError},
    net::Family,
    plan::{Destination, Distance, Hop, Plan, Planner, Primary, Progress, Scheme, Segments},
    topology::{Prefix, RouterId, Topology, limits::MAX_WALKED_ROUTES},
};

/// A primary, and where its traffic goes once it is down.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Way {
    pub primary: Hop,
    pub backup: Option<(Hop, Segments)>,
}

type Ways = SmallVec<[Way; 1]>;

/// One router's. Most routes share their ways with many others.
struct Table {
    adjacencies: Vec<Hop>,
    /// The first is empty.
    lists: Vec<Ways>,
    /// For each destination, an index into those.
    routes: Vec<u32>,
}

impl Table {
    fn new(plan: Plan, columns: &HashMap<Destination, usize>) -> Self {
        let way = |Primary { hop, backup }: Primary| Way {
            primary: hop,
            backup: backup.ok().map(|backup| (backup.hop, backup.segments)),
        };
        let mut known: HashMap<Ways, u32> = HashMap::default();
        let (mut lists, mut routes): (Vec<Ways>, Vec<u32>) =
            (vec![Ways::new()], vec![0; columns.len()]);
        for route in plan.routes {
            let ways: Ways = route.primaries.into_iter().map(way).collect();
            routes[columns[&route.destination]] = *known.entry(ways).or_insert_with_key(|ways| {
                lists.push(ways.clone());
                lists.len() as u32 - 1
            });
        }
        Self { adjacencies: plan.adjacencies, lists, routes }
    }
}

pub struct Tables<'a> {
    pub topology: &'a Topology,
    pub destinations: Vec<Destination>,
    columns: HashMap<Destination, usize>,
    routers: Vec<Table>,
    is_multi_topology: bool,
}

impl<'a> Planner<'a> {
    /// The destinations are distinct, and include the end of every tunnel. Makes a step of progress
    /// for each router.
    pub fn tables(
        &self,
        destinations: Vec<Destination>,
        scheme: Scheme<'_>,
        progress: Progress<'_>,
    ) -> Result<Tables<'a>> {
        if self.topology.routers.len() * destinations.len() > MAX_WALKED_ROUTES {
            let what: &str = "routes, over all routers, to walk packets through";
            return Err(TopologyError::TooMany { what, limit: MAX_WALKED_ROUTES }.into());
        }
        let columns: HashMap<Destination, usize> = destinations.iter().copied().zip(0..).collect();
        let routers: Vec<Table> = self.for_each_root(progress, |draft| {
            Table::new(draft.plan_by(destinations.iter().copied(), scheme), &columns)
        })?;
        let is_multi_topology: bool = self.planes.is_multi_topology();
        Ok(Tables { topology: self.topology, destinations, columns, routers, is_multi_topology })
    }
}

impl Tables<'_> {
    pub fn adjacencies(&self, router: RouterId) -> &[Hop] {
        &self.routers[router.index()].adjacencies
    }

    pub fn ways(&self, router: RouterId, destination: Destination) -> &[Way] {
        let table: &Table = &self.routers[router.index()];
        self.columns.get(&destination).map_or(&[], |&at| &table.lists[table.routes[at] as usize])
    }

    /// The route that a destination's traffic takes to the end of a node segment.
    pub(super) fn waypoint(&self, router: RouterId, destination: Destination) -> Destination {
        if self.is_multi_topology && destination.family(self.topology) == Family::V6 {
            Destination::RouterV6(router)
        } else {
            Destination::Router(router)
        }
    }

    /// The routers that advertise a destination as their own, each with its cost.
    pub fn owners(&self, destination: Destination) -> SmallVec<[(RouterId, Distance); 1]> {
        let Prefix { origins, externals, .. }: &Prefix = match destination {
            Destination::Prefix(index) => &self.topology.prefixes[index],
            Destination::Router(router) | Destination::RouterV6(router) => {
                return SmallVec::from_buf([(router, Distance(0))]);
            }
        };
        let own =
            origins.iter().filter(|origin| !origin.inter_area || self.topology.hierarchy.partial);
        own.map(|origin| (origin.router, origin.cost.into()))
            .chain(externals.iter().map(|external| (external.asbr, Distance(0))))
            .collect()
    }

    /// What the rest of the way costs, if a router without a route takes the traffic all the same:
    /// as its owner, or as a border that other routers' primaries lead to.
    pub(super) fn delivery(&self, router: RouterId, destination: Destination) -> Option<Distance> {
        let own = self.owners(destination).into_iter().filter(|(owner, _)| *owner == router);
        own.map(|(_, cost)| cost).min().or_else(|| {
            let mut ways = self.topology.router_ids().flat_map(|from| self.ways(from, destination));
            ways.any(|way| way.primary.neighbor == router).then_some(Distance(0))
        })
    }
}
