//! Whether the routers along a repair can carry its tunnel.

use std::collections::HashSet;

use super::{Outcome, Site};
use crate::{
    net::Family,
    plan::{
        Backup, Destination, Segment, Unprotected,
        paths::{Node, Tree},
        targets::Target,
        tunnels::Tunnels,
    },
    topology::{
        LinkId, RouterId,
        sids::{Encapsulation, PrefixSid},
    },
};

impl Site<'_> {
    /// Whether a node segment can name this router.
    pub fn can_end_tunnel(&self, router: RouterId) -> bool {
        self.is_addressable(router)
            && self.tunnels().is_none_or(|tunnels| tunnels.can_reach(router, self.family()))
    }

    /// Whether an adjacency segment can name this step.
    pub fn can_cross(&self, link: LinkId, from: RouterId, to: RouterId) -> bool {
        self.tunnels().is_none_or(|tunnels| tunnels.can_cross(link, from, to, self.family()))
    }

    /// Whether a tunnel can end with this segment.
    pub fn can_release(&self, last: Segment) -> bool {
        self.tunnels().is_none_or(|tunnels| {
            self.families().iter().all(|&family| tunnels.can_release(last, family))
        })
    }

    /// The backup, if it can be sent.
    pub fn carried(&self, backup: Backup) -> Outcome {
        let Some(tunnels) = self.tunnels() else { return Ok(backup) };
        let can_send = |&family: &Family| {
            let mut at: RouterId = backup.hop.neighbor;
            let is_switched =
                |segment: &Segment| match (std::mem::replace(&mut at, segment.end()), *segment) {
                    (from, Segment::Node(to)) if tunnels.encapsulation == Encapsulation::Mpls => {
                        let sid: Option<PrefixSid> =
                            tunnels.sid_of(Destination::Router(to), family);
                        sid.is_some_and(|sid| self.is_switched(tunnels, from, [to], sid))
                    }
                    _ => true,
                };
            backup.segments.iter().all(is_switched)
                && tunnels
                    .on_backup(self.root, &backup, Destination::Router(backup.end()), family)
                    .is_ok()
        };
        if self.families().iter().all(can_send) { Ok(backup) } else { Err(Unprotected::NoTunnel) }
    }

    /// Whether the destination's own label gets there from the end of a backup's segments.
    pub fn is_switched_onward(
        &self,
        tunnels: &Tunnels<'_>,
        backup: &Backup,
        destination: Destination,
        target: &Target,
    ) -> bool {
        let mut sids =
            self.families().iter().filter_map(|&family| tunnels.sid_of(destination, family));
        target.delivered_by(backup.end()).is_some()
            || sids.all(|sid| {
                let tree: &Tree = self.forest.through(backup.end());
                let nearest = target
                    .exits
                    .iter()
                    .filter(|exit| tree.at(exit.router) + exit.cost == target.distance(tree));
                self.is_switched(tunnels, backup.end(), nearest.map(|exit| exit.router), sid)
            })
    }

    /// Whether every router before the ends, on every shortest path to them, switches a label.
    fn is_switched(
        &self,
        tunnels: &Tunnels<'_>,
        from: RouterId,
        ends: impl IntoIterator<Item = RouterId>,
        sid: PrefixSid,
    ) -> bool {
        let tree: &Tree = self.forest.through(from);
        let mut stack: Vec<Node> = ends.into_iter().map(Node::from).collect();
        let mut seen: HashSet<Node> = HashSet::new();
        while let Some(node) = stack.pop() {
            let parents = self.graph().back.of(node).iter().filter(|arc| {
                !self.graph().is_overloaded(arc.to)
                    && tree.at(arc.to) + arc.metric.into() == tree.at(node)
            });
            stack.extend(parents.map(|arc| arc.to).filter(|&parent| seen.insert(parent)));
        }
        seen.into_iter()
            .filter_map(|node| self.graph().router(node))
            .all(|router| tunnels.switches(router, sid))
    }
}
