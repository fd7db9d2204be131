//! One router in one area: its adjacencies, and what fails together with each.

use std::{cell::OnceCell, collections::BTreeMap};

use smallvec::SmallVec;

use crate::{
    net::Family,
    plan::{
        Backup, Hop, Planner, Protection, Segment, Unprotected,
        hazard::Hazard,
        paths::{Arc, Cut, Distance, Forest, Graph, Tree, VIRTUAL},
        planes::{Plane, PlaneId},
        targets::Target,
        tunnels::Tunnels,
    },
    topology::{AreaId, End, Link, LinkId, Metric, Policy, RouterId, Topology},
};

/// One shared-risk group of a link, and the ways to cross it that do not pass the root.
pub struct Risk {
    pub srlg: u32,
    pub cuts: Vec<Cut>,
}

pub struct Adjacency<'a> {
    pub hop: Hop,
    pub metric: Distance,
    /// The router at its far end: the neighbour, unless this starts a virtual link.
    pub far: RouterId,
    /// The distances from there.
    pub tree: &'a Tree,
    /// Why no backup may start here (RFC 5286 section 3.5).
    pub bar: Option<Unprotected>,
    /// The pseudonode of a LAN.
    pub lan: Option<Cut>,
    /// The root's other links that leave by the same physical port.
    pub siblings: SmallVec<[LinkId; 2]>,
    /// The root's links that the operator has excluded as backups for this one.
    pub excluded: Vec<LinkId>,
    risks: OnceCell<Vec<Risk>>,
}

impl Adjacency<'_> {
    /// Whether the loss of its port takes a link of the root's along.
    pub fn takes_along(&self, link: LinkId) -> bool {
        link == self.hop.link || self.siblings.contains(&link)
    }

    /// What a tunnel may go round, the most first.
    pub fn tiers(&self) -> impl Iterator<Item = Protection> + use<> {
        let kinds = [Some(Protection::LINK), self.lan.map(|_| Protection::PORT)];
        kinds.into_iter().flatten().flat_map(|tier| [tier.and_node(), tier])
    }

    pub fn is_virtual(&self) -> bool {
        self.bar == Some(Unprotected::Hazard(Hazard::VirtualLinks))
    }
}

pub struct Site<'a> {
    planner: &'a Planner<'a>,
    pub plane: PlaneId,
    pub forest: &'a Forest<'a>,
    pub root: RouterId,
    /// In the order of their names, which settles ties whatever the order of the input.
    pub adjacencies: Vec<Adjacency<'a>>,
    /// The ways across uncertain routers and links.
    pub doubts: Vec<Cut>,
}

impl<'a> Site<'a> {
    pub fn new(
        planner: &'a Planner<'a>,
        forests: &'a [Forest<'a>],
        plane: PlaneId,
        root: RouterId,
    ) -> Self {
        let forest: &'a Forest<'a> = &forests[plane];
        let links = planner.uncertain_links.iter().filter(|&&link| {
            planner.topology.link(link).uncertain == Some(planner.planes.all[plane].family)
        });
        let crossings = links.flat_map(|&link| forest.graph.cuts(planner.topology, link));
        let doubts: Vec<Cut> =
            planner.uncertain_routers.iter().copied().map(Cut::node).chain(crossings).collect();
        let mut site: Self = Self { planner, plane, forest, root, adjacencies: Vec::new(), doubts };
        // First, because the neighbours' trees are quicker to make from it.
        forest.through(root);
        for arc in forest.graph.hops(root.into()) {
            let far: RouterId = RouterId(arc.to.0);
            let hops: Vec<Hop> = match arc.link {
                VIRTUAL => site.hops_across_transit(forests, far, arc.metric),
                link => vec![Hop { link, neighbor: far }],
            };
            for hop in hops {
                site.adjacencies.push(Adjacency {
                    hop,
                    metric: arc.metric.into(),
                    far,
                    tree: forest.through(far),
                    bar: site.bar(&arc),
                    lan: forest.graph.pseudonode(arc.link).map(Cut::node),
                    siblings: SmallVec::new(),
                    excluded: site.excluded_for(hop.link),
                    risks: OnceCell::new(),
                });
            }
        }
        let topology: &Topology = planner.topology;
        site.adjacencies.sort_by_key(|Adjacency { hop, .. }| {
            (topology.name(hop.neighbor), &topology.link(hop.link).name)
        });
        site.find_siblings();
        site
    }

    fn excluded_for(&self, link: LinkId) -> Vec<LinkId> {
        let topology: &Topology = self.topology();
        let names =
            topology.link(link).end(self.root).into_iter().flat_map(|end| &end.excluded_backups);
        names.filter_map(|name| topology.find_link(name).ok()).collect()
    }

    fn find_siblings(&mut self) {
        let (topology, root): (&Topology, RouterId) = (self.topology(), self.root);
        let placed = |way: &Adjacency<'_>| -> Option<(LinkId, &End)> {
            let end: &End = topology.link(way.hop.link).end(root)?;
            end.shares_port(end).then_some((way.hop.link, end))
        };
        let ends: BTreeMap<LinkId, &End> = self.adjacencies.iter().filter_map(placed).collect();
        for way in &mut self.adjacencies {
            let Some(own) = ends.get(&way.hop.link) else { continue };
            let others =
                ends.iter().filter(|(link, end)| **link != way.hop.link && end.shares_port(own));
            way.siblings = others.map(|(link, _)| *link).collect();
        }
    }

    pub fn topology(&self) -> &'a Topology {
        self.planner.topology
    }

    pub fn policy(&self) -> &'a Policy {
        &self.topology().policy
    }

    pub fn graph(&self) -> &'a Graph {
        self.forest.graph
    }

    fn plane(&self) -> &'a Plane {
        &self.planner.planes.all[self.plane]
    }

    /// The real next hops of a virtual link.
    fn hops_across_transit(
        &self,
        forests: &[Forest<'_>],
        far: RouterId,
        metric: Metric,
    ) -> Vec<Hop> {
        let links = self.topology().hierarchy.virtual_links.iter();
        let areas = links.filter(|link| link.ends.contains(&self.root) && link.ends.contains(&far));
        let mut hops: Vec<Hop> = Vec::new();
        for area in areas.filter_map(|link| link.transit) {
            let transit: &Forest<'_> = &forests[self.planner.planes.id(area, self.plane().family)];
            let shortest =
                |arc: &Arc| transit.through(arc.to).at(far) + arc.metric.into() == metric.into();
            let arcs = transit.graph.hops(self.root.into()).filter(shortest);
            hops.extend(arcs.map(|arc| Hop { link: arc.link, neighbor: RouterId(arc.to.0) }));
        }
        hops
    }

    fn bar(&self, arc: &Arc) -> Option<Unprotected> {
        if arc.link == VIRTUAL {
            return Some(Unprotected::Hazard(Hazard::VirtualLinks));
        }
        let (link, max): (&Link, Metric) =
            (self.topology().link(arc.link), self.topology().igp.max_metric());
        let is_max = |end: &End| end.metric_in(self.plane().family) == max;
        let far: Option<&End> = link.end(RouterId(arc.to.0));
        let reverse_is_max: bool = far.is_some_and(is_max);
        if far.is_some_and(|end| end.excluded) {
            Some(Unprotected::Excluded)
        } else if far.is_some_and(|end| end.lacks == Some(self.family())) {
            Some(Unprotected::LacksFamily)
        } else if arc.metric == max || (reverse_is_max && !self.policy().allow_max_reverse_metric) {
            Some(Unprotected::CostedOut)
        } else {
            self.graph().is_overloaded(arc.to).then_some(Unprotected::Overloaded)
        }
    }

    /// A tunnel's path cannot be proved where the area has virtual links.
    pub fn allows_tunnels(&self) -> bool {
        self.plane().area != AreaId::BACKBONE || self.topology().hierarchy.virtual_links.is_empty()
    }

    pub fn tunnels(&self) -> Option<&'a Tunnels<'a>> {
        self.planner.tunnels.as_ref()
    }

    pub fn family(&self) -> Family {
        self.plane().family
    }

    /// Those whose traffic follows this plane.
    pub fn families(&self) -> &'a [Family] {
        if self.planner.planes.is_multi_topology() {
            std::slice::from_ref(&self.plane().family)
        } else {
            &Family::BOTH
        }
    }

    /// Whether traffic to a router's own address follows this area's paths.
    pub fn is_addressable(&self, router: RouterId) -> bool {
        self.planner.planes.is_addressable(self.topology(), self.plane().area, self.root, router)
    }

    /// A metric of zero is given as one, so each uncertain router may make a path cheaper by that.
    pub fn slack(&self) -> Distance {
        Distance(self.planner.uncertain_routers.len() as u64)
    }

    pub fn links_in(&self, srlg: u32) -> &'a [LinkId] {
        &self.planner.srlgs[&srlg]
    }

    pub fn risks<'s>(&self, primary: &'s Adjacency<'_>) -> &'s [Risk] {
        primary.risks.get_or_init(|| {
            let root = self.root.into();
            let risk = |&srlg: &u32| -> Risk {
                let cuts = self
                    .links_in(srlg)
                    .iter()
                    .flat_map(|&link| self.graph().cuts(self.topology(), link));
                Risk {
                    srlg,
                    cuts: cuts.filter(|cut| cut.entry != root && cut.exit != root).collect(),
                }
            };
            self.topology().link(primary.hop.link).srlgs.iter().map(risk).collect()
        })
    }

    /// Whether a tunnelled repair avoids all of the primary's shared-risk groups, and it has some.
    /// `reached` has the cost so far at the neighbour and at the end of each segment.
    pub fn avoids_risks(
        &self,
        primary: &Adjacency<'_>,
        backup: &Backup,
        reached: &[Distance],
        target: &Target,
    ) -> bool {
        let avoids = |risk: &Risk| -> bool {
            let is_member = |link: LinkId| self.topology().link(link).srlgs.contains(&risk.srlg);
            let clear = |from: RouterId, length: Distance, onward: &dyn Fn(&Tree) -> Distance| {
                risk.cuts.iter().all(|cut| {
                    length
                        < self.forest.toward(cut.entry).at(from)
                            + cut.length
                            + onward(self.forest.through(cut.exit))
                })
            };
            let mut at: RouterId = backup.hop.neighbor;
            for (segment, costs) in backup.segments.iter().zip(reached.windows(2)) {
                let holds: bool = match *segment {
                    Segment::Node(to) => clear(at, costs[1].beyond(costs[0]), &|tree| tree.at(to)),
                    Segment::Adjacency { link, .. } => !is_member(link),
                };
                if !holds {
                    return false;
                }
                at = segment.end();
            }
            let rest: Distance = backup.metric.beyond(reached[reached.len() - 1]);
            !is_member(backup.hop.link)
                && (target.delivered_by(at).is_some()
                    || clear(at, rest, &|tree| target.distance(tree)))
        };
        !self.risks(primary).is_empty() && self.risks(primary).iter().all(avoids)
    }
}
