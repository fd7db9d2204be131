//! The links and the router that a TI-LFA repair must go round.

use smallvec::SmallVec;

use super::{Adjacency, Site};
use crate::{
    plan::{
        Protection,
        paths::{Cut, Node},
    },
    topology::{LinkId, RouterId},
};

/// What is taken to have failed.
pub struct Failure {
    root: Node,
    /// In order.
    links: SmallVec<[LinkId; 2]>,
    router: Option<RouterId>,
    /// The root's links that no repair may start on. A LAN among them goes on for the other routers.
    closed: SmallVec<[LinkId; 2]>,
    /// Every way to cross it. The root is one, since no repair may come back.
    pub cuts: Vec<Cut>,
}

impl Failure {
    pub fn new(site: &Site<'_>, primary: &Adjacency<'_>, protects: Protection) -> Self {
        let mut links: SmallVec<[LinkId; 2]> =
            protects.link.then_some(primary.hop.link).into_iter().collect();
        let mut cuts: Vec<Cut> = site.avoided(primary, protects);
        for risk in site.risks(primary).iter().filter(|_| protects.srlg) {
            links.extend_from_slice(site.links_in(risk.srlg));
            cuts.extend(&risk.cuts);
        }
        links.sort_unstable();
        let mut closed: SmallVec<[LinkId; 2]> = primary.siblings.clone();
        closed.extend(protects.port.then_some(primary.hop.link));
        let router: Option<RouterId> = protects.node.then_some(primary.far);
        Self { root: site.root.into(), links, router, closed, cuts }
    }

    /// The same, and the operator's exclusions for the primary hold.
    pub fn within_policy(mut self, primary: &Adjacency<'_>) -> Self {
        self.closed.extend_from_slice(&primary.excluded);
        self
    }

    /// Whether the root can still send by one of its adjacencies.
    pub fn may_start(&self, way: &Adjacency<'_>) -> bool {
        self.is_open(way.far.into(), way.hop.link) && !self.closed.contains(&way.hop.link)
    }

    /// Whether a node can still be entered by a link.
    pub fn is_open(&self, node: Node, link: LinkId) -> bool {
        node != self.root
            && self.router.map(Node::from) != Some(node)
            && self.links.binary_search(&link).is_err()
    }
}
