//! A topology as the IGP's SPF sees it: routers and pseudonodes, joined by one-way arcs.

use std::collections::HashMap;

use crate::topology::{End, Igp, Link, LinkId, RouterId, Topology};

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

#[derive(Clone, Copy)]
pub struct Arc {
    pub to: Node,
    pub metric: u32,
}

pub struct Graph {
    /// Node `n`'s arcs are `arcs[first[n]..first[n + 1]]`.
    first: Vec<u32>,
    arcs: Vec<Arc>,
    overloaded: Vec<bool>,
    pseudonodes: HashMap<LinkId, Node>,
}

/// IS-IS leaves a direction at the maximum metric out of SPF (RFC 5305 section 3). OSPF still
/// uses it as a last resort.
pub fn carries_traffic(igp: Igp, from: &End) -> bool {
    igp == Igp::Ospf || from.metric < igp.max_metric()
}

impl Graph {
    pub fn new(topology: &Topology) -> Self {
        let mut overloaded: Vec<bool> =
            topology.routers.iter().map(|router| router.overload).collect();
        let mut pseudonodes: HashMap<LinkId, Node> = HashMap::new();
        let mut arcs: Vec<(Node, Arc)> = Vec::new();
        for id in topology.link_ids() {
            let link: &Link = topology.link(id);
            let pseudonode: Node = Node(overloaded.len() as u32);
            if link.lan {
                overloaded.push(false);
                pseudonodes.insert(id, pseudonode);
                arcs.extend(
                    link.ends
                        .iter()
                        .map(|end| (pseudonode, Arc { to: end.router.into(), metric: 0 })),
                );
            }
            for (side, end) in
                link.ends.iter().enumerate().filter(|(_, end)| carries_traffic(topology.igp, end))
            {
                let to: Node =
                    if link.lan { pseudonode } else { link.ends[1 - side].router.into() };
                arcs.push((end.router.into(), Arc { to, metric: end.metric.0 }));
            }
        }
        arcs.sort_by_key(|(from, _)| *from);
        let first: Vec<u32> = (0..=overloaded.len())
            .map(|node| arcs.partition_point(|(from, _)| from.index() < node) as u32)
            .collect();
        Self {
            first,
            arcs: arcs.into_iter().map(|(_, arc)| arc).collect(),
            overloaded,
            pseudonodes,
        }
    }

    pub fn len(&self) -> usize {
        self.overloaded.len()
    }

    pub fn is_overloaded(&self, node: Node) -> bool {
        self.overloaded[node.index()]
    }

    pub fn pseudonode(&self, link: LinkId) -> Option<Node> {
        self.pseudonodes.get(&link).copied()
    }

    /// The arcs by which traffic from elsewhere goes on.
    pub fn transit_arcs(&self, node: Node) -> &[Arc] {
        if self.is_overloaded(node) {
            return &[];
        }
        &self.arcs[self.first[node.index()] as usize..self.first[node.index() + 1] as usize]
    }
}
