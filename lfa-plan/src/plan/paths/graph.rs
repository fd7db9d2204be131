//! One area of one topology as SPF sees it: routers and pseudonodes, joined by one-way arcs.

use std::collections::HashMap;

use smallvec::SmallVec;

use super::Distance;
use crate::{
    net::Family,
    topology::{AreaId, Igp, Link, LinkId, Metric, RouterId, Topology},
};

/// The link of an arc that stands for an OSPF virtual link.
pub const VIRTUAL: LinkId = LinkId(u32::MAX);

/// A router, under its own number, or a LAN's pseudonode after them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(pub u32);

impl Node {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl From<RouterId> for Node {
    fn from(router: RouterId) -> Self {
        Self(router.0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Arc {
    pub to: Node,
    pub metric: Metric,
    pub link: LinkId,
}

/// Each node's arcs, in one direction.
#[derive(PartialEq, Eq)]
pub struct Arcs {
    /// Node `n`'s arcs are `arcs[first[n]..first[n + 1]]`.
    first: Vec<u32>,
    arcs: Vec<Arc>,
}

impl Arcs {
    fn new(nodes: usize, all: impl Iterator<Item = (Node, Arc)> + Clone) -> Self {
        let mut first: Vec<u32> = vec![0; nodes + 2];
        all.clone().for_each(|(from, _)| first[from.index() + 2] += 1);
        (1..first.len()).for_each(|node| first[node] += first[node - 1]);
        let blank: Arc = Arc { to: Node(0), metric: Metric(0), link: VIRTUAL };
        let mut arcs: Vec<Arc> = vec![blank; first[nodes + 1] as usize];
        for (from, arc) in all {
            arcs[first[from.index() + 1] as usize] = arc;
            first[from.index() + 1] += 1;
        }
        Self { first, arcs }
    }

    pub fn of(&self, node: Node) -> &[Arc] {
        &self.arcs[self.first[node.index()] as usize..self.first[node.index() + 1] as usize]
    }
}

/// Something that a path may pass: a node, or one direction of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cut {
    pub entry: Node,
    pub length: Distance,
    pub exit: Node,
}

impl Cut {
    pub fn node(node: impl Into<Node>) -> Self {
        let node: Node = node.into();
        Self { entry: node, length: Distance(0), exit: node }
    }
}

/// IS-IS leaves a direction at the maximum metric out of SPF (RFC 5305 section 3). OSPF still
/// uses it as a last resort.
fn carries_traffic(igp: Igp, metric: Metric) -> bool {
    igp == Igp::Ospf || metric < igp.max_metric()
}

#[derive(PartialEq, Eq)]
pub struct Graph {
    pub out: Arcs,
    /// Each arc from its head, with its tail as `to`.
    pub back: Arcs,
    overloaded: Vec<bool>,
    pseudonodes: HashMap<LinkId, Node>,
    routers: usize,
}

impl Graph {
    /// `arcs` are those of virtual links.
    pub fn new(
        topology: &Topology,
        area: AreaId,
        family: Family,
        mut arcs: Vec<(Node, Arc)>,
    ) -> Self {
        let mut overloaded: Vec<bool> =
            topology.routers.iter().map(|router| router.is_overloaded(family)).collect();
        let mut pseudonodes: HashMap<LinkId, Node> = HashMap::new();
        arcs.reserve(2 * topology.links.len());
        for id in topology.link_ids().filter(|&id| topology.link(id).is_in(area, family)) {
            let link: &Link = topology.link(id);
            let pseudonode: Node = Node(overloaded.len() as u32);
            if link.lan {
                overloaded.push(false);
                pseudonodes.insert(id, pseudonode);
            }
            for (side, end) in link.ends.iter().enumerate() {
                let (router, metric): (Node, Metric) = (end.router.into(), end.metric_in(family));
                let to: Node =
                    if link.lan { pseudonode } else { link.ends[1 - side].router.into() };
                if carries_traffic(topology.igp, metric) {
                    arcs.push((router, Arc { to, metric, link: id }));
                }
                if link.lan {
                    arcs.push((pseudonode, Arc { to: router, metric: Metric(0), link: id }));
                }
            }
        }
        let turned = arcs.iter().map(|&(from, arc)| (arc.to, Arc { to: from, ..arc }));
        Self {
            out: Arcs::new(overloaded.len(), arcs.iter().copied()),
            back: Arcs::new(overloaded.len(), turned),
            overloaded,
            pseudonodes,
            routers: topology.routers.len(),
        }
    }

    pub fn len(&self) -> usize {
        self.overloaded.len()
    }

    /// None for a pseudonode.
    pub fn router(&self, node: Node) -> Option<RouterId> {
        (node.index() < self.routers).then_some(RouterId(node.0))
    }

    pub fn is_overloaded(&self, node: impl Into<Node>) -> bool {
        self.overloaded[node.into().index()]
    }

    pub fn pseudonode(&self, link: LinkId) -> Option<Node> {
        self.pseudonodes.get(&link).copied()
    }

    /// The ways in which transit traffic can cross a link.
    pub fn cuts(&self, topology: &Topology, link: LinkId) -> SmallVec<[Cut; 2]> {
        if topology.link(link).lan {
            return self.pseudonode(link).map(Cut::node).into_iter().collect();
        }
        let ends = topology.link(link).ends.iter().map(|end| Node::from(end.router));
        ends.filter(|&entry| !self.is_overloaded(entry))
            .filter_map(|entry| {
                let arc: &Arc = self.out.of(entry).iter().find(|arc| arc.link == link)?;
                Some(Cut { entry, length: arc.metric.into(), exit: arc.to })
            })
            .collect()
    }

    /// A router's arcs to other routers, across any pseudonode.
    pub fn hops(&self, router: Node) -> impl Iterator<Item = Arc> {
        self.out.of(router).iter().flat_map(move |arc| {
            let beyond: &[Arc] = if self.router(arc.to).is_some() {
                std::slice::from_ref(arc)
            } else {
                self.out.of(arc.to)
            };
            beyond.iter().filter(move |far| far.to != router).map(|far| Arc { to: far.to, ..*arc })
        })
    }
}
