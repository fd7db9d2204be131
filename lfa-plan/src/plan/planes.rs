//! The graphs of a topology: one for each area or level, and again for IPv6 where that is apart.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::paths::{Arc, Distance, Forest, Graph, Node, Tree, VIRTUAL};
use crate::{
    net::Family,
    topology::{AreaId, Igp, Metric, RouterId, Topology},
};

/// An index into [`Planes::all`].
pub type PlaneId = usize;

pub struct Plane {
    pub area: AreaId,
    pub family: Family,
    pub graph: Graph,
}

pub struct Planes {
    /// In the order of their areas, IPv4 first.
    pub all: Vec<Plane>,
    areas: Vec<AreaId>,
    /// Each router's areas, in order.
    members: Vec<SmallVec<[AreaId; 2]>>,
    /// The routers in several areas.
    pub borders: Vec<RouterId>,
    /// IS-IS has the same links in both levels.
    congruent: bool,
}

impl Planes {
    pub fn new(topology: &Topology) -> Self {
        let mut members: Vec<SmallVec<[AreaId; 2]>> = vec![SmallVec::new(); topology.routers.len()];
        let mut areas: BTreeSet<AreaId> = BTreeSet::new();
        let mut join = |router: RouterId, area: AreaId| {
            if let Err(at) = members[router.index()].binary_search(&area) {
                members[router.index()].insert(at, area);
                areas.insert(area);
            }
        };
        for link in &topology.links {
            for &area in link.areas.ids() {
                link.ends.iter().for_each(|end| join(end.router, area));
            }
        }
        let virtual_ends = topology.hierarchy.virtual_links.iter().flat_map(|link| link.ends);
        virtual_ends.for_each(|router| join(router, AreaId::BACKBONE));
        let families: &[Family] =
            if topology.is_multi_topology() { &Family::BOTH } else { &[Family::V4] };
        let plane = |family: Family, area: AreaId| -> Plane {
            let extra: Vec<(Node, Arc)> =
                if area == AreaId::BACKBONE { virtual_arcs(topology, family) } else { Vec::new() };
            Plane { area, family, graph: Graph::new(topology, area, family, extra) }
        };
        Self {
            all: (families.iter())
                .flat_map(|&family| areas.iter().map(move |&area| plane(family, area)))
                .collect(),
            areas: areas.into_iter().collect(),
            borders: topology.router_ids().filter(|id| members[id.index()].len() > 1).collect(),
            members,
            congruent: topology.links.iter().all(|link| link.areas.ids().len() > 1),
        }
    }

    pub fn is_flat(&self) -> bool {
        self.areas.len() == 1
    }

    pub fn is_congruent(&self) -> bool {
        self.congruent
    }

    pub fn is_multi_topology(&self) -> bool {
        self.all.len() > self.areas.len()
    }

    pub fn id(&self, area: AreaId, family: Family) -> PlaneId {
        let apart: bool = family == Family::V6 && self.is_multi_topology();
        self.areas.partition_point(|&other| other < area) + usize::from(apart) * self.areas.len()
    }

    pub fn areas_of(&self, router: RouterId) -> &[AreaId] {
        &self.members[router.index()]
    }

    pub fn is_in(&self, router: RouterId, area: AreaId) -> bool {
        self.areas_of(router).contains(&area)
    }

    /// Where a router advertises its own prefixes: its lowest OSPF area, or each IS-IS level.
    pub fn home(&self, igp: Igp, router: RouterId) -> &[AreaId] {
        let areas: &[AreaId] = self.areas_of(router);
        if igp == Igp::Ospf { &areas[..areas.len().min(1)] } else { areas }
    }

    /// Whether traffic near the root, addressed to a router, follows this area's paths. It does
    /// not if that router's address is in an area that others prefer, so no tunnel may end there.
    pub fn is_addressable(
        &self,
        topology: &Topology,
        area: AreaId,
        root: RouterId,
        router: RouterId,
    ) -> bool {
        match topology.igp {
            Igp::Ospf if topology.router(router).border => area == AreaId::BACKBONE,
            Igp::Ospf => self.home(Igp::Ospf, router) == [area],
            Igp::Isis => {
                area == AreaId::LEVEL_1
                    || self.congruent
                    || !self.is_in(root, AreaId::LEVEL_1)
                    || !self.is_in(router, AreaId::LEVEL_1)
            }
        }
    }

    pub fn forests(&self) -> Vec<Forest<'_>> {
        self.all.iter().map(|plane| Forest::new(&plane.graph)).collect()
    }
}

/// A virtual link costs what the path across its transit area does.
fn virtual_arcs(topology: &Topology, family: Family) -> Vec<(Node, Arc)> {
    let mut arcs: Vec<(Node, Arc)> = Vec::new();
    for link in &topology.hierarchy.virtual_links {
        let Some(area) = link.transit else { continue };
        let transit: Graph = Graph::new(topology, area, family, Vec::new());
        let [a, b]: [Node; 2] = link.ends.map(Node::from);
        for (from, to) in [(a, b), (b, a)] {
            let distance: Distance = Tree::new(&transit, &transit.out, from).at(to);
            if distance <= Igp::Ospf.max_metric().into() {
                arcs.push((from, Arc { to, metric: Metric(distance.0 as u32), link: VIRTUAL }));
            }
        }
    }
    arcs
}
