//! Who wants a tree: hosts, the operator, and neighbours with or without vectors.

use std::{collections::BTreeSet, net::IpAddr};

use super::{Speaker, state::Tree};
use crate::protocol::{
    pim::{
        config::Policy,
        message::Attribute,
        port::Port,
        upstream::{Demand, Surroundings},
    },
    tree::TreeId,
};

/// Without the vectors at the front that name this router.
fn strip(attributes: &[Attribute], around: &impl Surroundings) -> Vec<Attribute> {
    let mut is_leading: bool = true;
    let stays = |attribute: &&Attribute| {
        is_leading &= attribute.vector().is_none_or(|address| around.is_own(address));
        !is_leading || attribute.vector().is_none()
    };
    attributes.iter().filter(stays).cloned().collect()
}

/// Whether a last vector only stands for the root, as its BGP next hop (RFC 5496 section 3.1).
/// Such a Join is on the shortest path, so no secondary's vectors may divert it.
fn stands_for(vector: IpAddr, root: IpAddr, around: &impl Surroundings) -> bool {
    around.rpf(root).map_or(!around.is_own(root), |rpf| rpf.next_hop == Some(vector))
}

impl Speaker {
    pub(super) fn demand(
        &self,
        id: TreeId,
        root: IpAddr,
        tree: &Tree,
        around: &impl Surroundings,
    ) -> Demand {
        let mut demand: Demand = Demand::default();
        self.add_members(id, root, tree, &mut demand, around);
        self.add_joins(id, root, tree, &mut demand, around);
        demand.is_leaf &= !self.config.policy.is_single;
        demand
    }

    /// The ports of a shared tree whose hosts want one of its sources: `pim_include(*,G)` without
    /// `pim_exclude(S,G)` in RFC 7761. Given the shared tree's own id, those that want any source.
    pub(super) fn listeners(&self, id: TreeId, shared: &Tree) -> BTreeSet<u32> {
        let any_source: TreeId = TreeId::shared(id.group);
        let listens = |&ifindex: &u32| {
            self.config.statics.contains(&(any_source, ifindex))
                || self.ports.get(&(ifindex, id.family())).is_some_and(
                    |Port { querier, .. }| {
                        querier.has(id) || querier.has(any_source) && !querier.excludes(id)
                    },
                )
        };
        shared.members.iter().copied().filter(listens).collect()
    }

    /// Whether it is this router's part to forward a tree to a port. Only a bidirectional one
    /// leaves that to an election.
    fn may_forward(&self, id: TreeId, root: IpAddr, port: u32) -> bool {
        !self.config.policy.is_bidirectional(id.group) || self.is_forwarder(root, port)
    }

    fn add_members(
        &self,
        id: TreeId,
        root: IpAddr,
        tree: &Tree,
        demand: &mut Demand,
        around: &impl Surroundings,
    ) {
        let policy: &Policy = &self.config.policy;
        let statics = self.config.statics.range((id, 0)..=(id, u32::MAX)).map(|(_, port)| *port);
        demand.members.extend(statics);
        for (&(ifindex, _), port) in
            self.ports.iter().filter(|(_, it)| policy.is_wanted(id, &it.querier))
        {
            let is_upstream = || around.rpf(root).is_some_and(|rpf| rpf.primary.ifindex == ifindex);
            if policy.is_bidirectional(id.group)
                || port.is_designated()
                || port.hands_over(id)
                || tree.asserts.has_won(ifindex)
            {
                demand.members.insert(ifindex);
            } else if let Some(designated) = port.stands_by_for().filter(|_| !is_upstream())
                && demand.members.insert(ifindex)
            {
                demand.standby.insert(ifindex, designated);
            }
        }
        demand.members.retain(|&port| self.may_forward(id, root, port));
        (demand.plain, demand.is_leaf) = (demand.members.clone(), !demand.members.is_empty());
    }

    fn add_joins(
        &self,
        id: TreeId,
        root: IpAddr,
        tree: &Tree,
        demand: &mut Demand,
        around: &impl Surroundings,
    ) {
        for (&(_, port), joined) in tree.joins.iter().rev() {
            if !self.may_forward(id, root, port) {
                // A secondary may cross such a link, if nobody else there would get its copies.
                let is_private =
                    |it: &Port| !it.is_lan() && it.querier.of_group(id.group).count() == 0;
                if joined.attributes.iter().all(|attribute| attribute.vector().is_none())
                    || !self.ports.get(&(port, id.family())).is_some_and(is_private)
                {
                    continue;
                }
                demand.marked.insert(port);
            }
            let mut attributes: Vec<Attribute> = strip(&joined.attributes, around);
            let vectors: Vec<&Attribute> =
                attributes.iter().filter(|it| it.vector().is_some()).collect();
            match vectors[..] {
                [] => {}
                [&Attribute::Loose(last)] if stands_for(last, root, around) => {
                    demand.next_hop = Some(last)
                }
                _ => {
                    demand.steered.push((port, attributes));
                    continue;
                }
            }
            attributes.retain(|attribute| attribute.vector().is_none());
            demand.plain.insert(port);
            demand.standby.remove(&port);
            demand.is_leaf |= self.config.edges.contains(&port);
            demand.attributes = attributes;
        }
    }
}
