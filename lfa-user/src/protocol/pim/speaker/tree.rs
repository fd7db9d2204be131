//! How one tree follows from who wants it.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
    time::Instant,
};

use lfa_common::multicast::MAX_TREES;

use super::{
    Speaker,
    state::{Joined, Tree},
};
use crate::protocol::{
    datagram::Fault,
    pim::{
        message::Entry,
        upstream::{Demand, Flow, NO_ROUTE, Progress, Rpf, Surroundings, Way},
    },
    tree::TreeId,
};

impl Speaker {
    /// The trees of a group's sources.
    pub(super) fn sources(&self, group: IpAddr) -> impl Iterator<Item = (TreeId, &Tree)> {
        let later = self.trees.range(TreeId::shared(group)..).map(|(id, tree)| (*id, tree));
        later.take_while(move |(id, _)| id.group == group).filter(|(id, _)| id.source.is_some())
    }

    /// The source, or the RP.
    fn root(&self, id: TreeId) -> Option<IpAddr> {
        id.source.or_else(|| Some(self.config.policy.rendezvous(id.group)?.address))
    }

    /// For a tree whose root is an RP.
    pub(super) fn shared_flow(
        &self,
        rp: IpAddr,
        demand: &Demand,
        around: &impl Surroundings,
    ) -> Flow {
        let rpf: Option<Result<Arc<Rpf>, &str>> = (!demand.plain.is_empty()).then(|| {
            let is_own: bool = around.is_own(rp);
            let why: &str = if is_own { "this router is the root of the tree" } else { NO_ROUTE };
            demand.rpf(rp, around).ok_or(why)
        });
        Flow::new(crate::net::family(rp), rpf, demand, &self.ports, around)
    }

    /// None if there is to be no such tree.
    fn plan(
        &self,
        id: TreeId,
        tree: &mut Tree,
        around: &impl Surroundings,
        now: Instant,
    ) -> Option<Flow> {
        let (root, policy) = (self.root(id)?, &self.config.policy);
        let demand: Demand = self.demand(id, root, tree, around);
        tree.members = demand.members.clone();
        match (id.source, policy.is_bidirectional(id.group)) {
            (Some(_), true) => self.filtered_flow(id, tree, around, now),
            (Some(source), false) => self.source_flow(id, source, tree, demand, around, now),
            // A Join may come just before this router wins its link.
            (None, true) => (!demand.is_empty() || !tree.joins.is_empty())
                .then(|| self.bidirectional_flow(root, &demand, around)),
            (None, false) => (!demand.is_empty()).then(|| Flow {
                is_watched: self.seeks_source(id, tree),
                ..self.shared_flow(root, &demand, around)
            }),
        }
    }

    /// Works a tree out anew.
    pub(super) fn update(&mut self, id: TreeId, around: &impl Surroundings, now: Instant) {
        let is_full: bool = self.trees.len() >= MAX_TREES && !self.trees.contains_key(&id);
        let mut tree: Tree = self.trees.remove(&id).unwrap_or_default();
        if let Some(due) = tree.timer.take() {
            self.timers.remove(&(due, id));
        }
        let progress: Option<Progress> = around.progress(id);
        self.expire(id, &mut tree, now);
        tree.source.expire(progress.unwrap_or_default().accepted, now);
        let pruned: BTreeSet<(u32, IpAddr)> = std::mem::take(&mut tree.source.pruned_upstream);
        let planned: Option<Flow> = self.plan(id, &mut tree, around, now);
        let is_kept: bool = planned.is_some();
        if is_full && is_kept {
            self.is_overfull = true;
            return self.count(Err(Fault::OverLimit));
        }
        let mut flow: Flow = planned.unwrap_or_default();
        tree.make_before_break(&mut flow, progress.map(|progress| progress.active), now);
        self.contest(id, &mut tree, &mut flow, now);
        if id.source.is_none() && flow.ascent.is_some() {
            self.set_selective_aside(id, &mut tree, &mut flow);
        }
        self.signal(id, &mut tree, &flow);
        self.signal_prunes(id.group, &pruned ^ &tree.source.pruned_upstream);
        self.probe(id, &mut tree, now);
        if flow != tree.flow || !is_kept {
            self.changed.insert(id);
        }
        if id.source.is_none() {
            let sources: Vec<TreeId> = self.sources(id.group).map(|(id, _)| id).collect();
            let named = self.ports.values().flat_map(|port| port.querier.named_sources(id.group));
            self.marked.extend(named.chain(sources));
        }
        if !is_kept {
            self.joins -= tree.joins.len();
            return;
        }
        (tree.flow, tree.timer) = (flow, tree.deadline(now));
        self.timers.extend(tree.timer.map(|due| (due, id)));
        self.trees.insert(id, tree);
    }

    fn expire(&mut self, id: TreeId, tree: &mut Tree, now: Instant) {
        let ended: Vec<((IpAddr, u32), Joined)> =
            tree.joins.extract_if(.., |_, joined| now >= joined.until).collect();
        self.joins -= ended.len();
        for ((_, ifindex), _) in ended.iter().filter(|(_, joined)| joined.is_pruned) {
            // An echo, for a router whose override was lost.
            if let Some(port) =
                self.ports.get(&(*ifindex, id.family())).filter(|port| port.is_lan())
                && let Some(root) = self.root(id)
                && !tree.is_joined_on(*ifindex)
            {
                let echoes: &mut BTreeMap<TreeId, Entry> =
                    self.pending.entry((*ifindex, port.address)).or_default();
                echoes.insert(id, Entry::prune(id, root));
            }
        }
    }

    /// Sends the Joins that are new or due, and prunes those that no longer stand.
    fn signal(&mut self, id: TreeId, tree: &mut Tree, flow: &Flow) {
        let root: Option<IpAddr> = self.root(id);
        let join = |way: &Way| {
            Some((
                (way.hop.ifindex, way.joined?),
                Entry::join(id, root?, way.hop.attributes.clone()),
            ))
        };
        let own = flow.ways.iter().filter(|way| !way.is_borrowed);
        let mut old: BTreeMap<(u32, IpAddr), Entry> =
            std::mem::replace(&mut tree.sent, own.filter_map(join).collect());
        let repeat: bool = std::mem::take(&mut tree.repeat);
        for (key, entry) in &tree.sent {
            if old.remove(key).as_ref() != Some(entry) || repeat {
                self.pending.entry(*key).or_default().insert(id, entry.clone());
            }
        }
        for (key, entry) in old {
            self.pending.entry(key).or_default().insert(id, Entry::prune(id, entry.root));
        }
    }
}
