//! A source's tree beside its group's shared tree (RFC 7761 sections 4.2 and 4.5).
//!
//! XDP has one entry for a source, so that borrows the shared tree's ways until its own deliver.
//! Those that it no longer needs get an (S,G,rpt) Prune.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
    time::Instant,
};

use lfa_common::multicast::Role;

use super::{
    Speaker,
    registration::Registration,
    state::{Source, Stage, Tree},
};
use crate::protocol::{
    datagram::Fault,
    pim::{
        message::Entry,
        upstream::{Demand, Flow, NO_ROUTE, Progress, Rpf, Surroundings, Way},
    },
    tree::TreeId,
};

/// Whether the active copy is known to be that of the source's own tree (RFC 7761 section 4.2.2).
/// `own` has no borrowed way yet.
fn has_arrived(own: &Flow, shared: &Flow, tree: &Tree, progress: Progress) -> bool {
    let way: Option<&Way> = own.way(progress.active).filter(|_| progress.has_delivered);
    way.is_some_and(|way| match shared.way(progress.active) {
        None => way.role != Role::Passive,
        Some(other) => {
            way.role == Role::Primary
                && (other.joined == way.joined || tree.asserts.winner(progress.active).is_some())
        }
    })
}

/// Adds the shared tree's ways that are still needed. Returns the Joins of the others.
fn borrow(flow: &mut Flow, shared: &Flow, stage: Stage) -> BTreeSet<(u32, IpAddr)> {
    let served: BTreeSet<u32> = flow.outgoing();
    // The shared tree's copy must not pass for the source's own, or it could come back as that.
    let withheld: BTreeSet<u32> = &flow.receivers - &shared.outgoing();
    let mut unneeded: BTreeSet<(u32, IpAddr)> = BTreeSet::new();
    for way in &shared.ways {
        let (port, feeds): (u32, BTreeSet<u32>) = (way.hop.ifindex, &way.feeds - &served);
        let serves_receivers: bool =
            !shared.receivers.is_empty() && (way.role != Role::Passive || flow.first == Some(port));
        let is_carrying: bool =
            stage != Stage::Switched && (serves_receivers || !way.feeds.is_empty());
        let own: Option<&Way> = flow.way(port);
        if !is_carrying && feeds.is_empty() {
            let is_primary: bool =
                own.is_some_and(|own| own.role == Role::Primary && own.joined == way.joined);
            unneeded.extend(way.joined.filter(|_| !is_primary).map(|neighbor| (port, neighbor)));
            continue;
        }
        let role: Role = match stage {
            Stage::Unjoined => way.role,
            Stage::Switching => way.role.min(Role::Secondary),
            Stage::Switched => Role::Passive,
        };
        let is_new: bool = own.is_none();
        let added: &mut Way = flow.add(way.hop.clone(), role, way.metric);
        if is_new {
            (added.joined, added.is_borrowed) = (way.joined, true);
        }
        if stage == Stage::Switching && added.role != Role::Primary {
            added.withheld = withheld.clone();
        }
        added.feeds.extend(feeds);
    }
    unneeded
}

impl Speaker {
    /// The port that a source is on, with no router between.
    pub(super) fn attached(&self, source: IpAddr, around: &impl Surroundings) -> Option<u32> {
        match around.rpf(source) {
            Some(rpf) => rpf.primary.addresses.is_empty().then_some(rpf.primary.ifindex),
            None => self.config.local.filter(|_| around.is_own(source)),
        }
    }

    /// Whether a shared tree's hosts are to move to this source's tree, or given the shared tree's
    /// own id, to the trees of its sources.
    pub(super) fn seeks_source(&self, id: TreeId, shared: &Tree) -> bool {
        !self.config.policy.stays_shared && !self.listeners(id, shared).is_empty()
    }

    /// None if there is to be no such tree. `demand` is that for this tree alone.
    pub(super) fn source_flow(
        &self,
        id: TreeId,
        source: IpAddr,
        tree: &mut Tree,
        mut demand: Demand,
        around: &impl Surroundings,
        now: Instant,
    ) -> Option<Flow> {
        let parent: Option<&Tree> = self.trees.get(&TreeId::shared(id.group));
        let listeners: BTreeSet<u32> = parent.map(|it| self.listeners(id, it)).unwrap_or_default();
        let shared: Flow =
            parent.map(|it| tree.source.inherit(it, &listeners, now)).unwrap_or_default();
        let (attached, rp): (Option<u32>, Option<IpAddr>) =
            (self.attached(source, around), self.config.policy.sparse_rp(id.group));
        let is_rp: bool = rp.is_some_and(|rp| around.is_own(rp));
        let is_first_hop: bool = rp.is_some() && attached.is_some();
        tree.source.keepalive.take_if(|_| parent.is_none() && !is_rp && !is_first_hop);
        let is_excepted: bool = parent.is_some_and(|parent| {
            !tree.asserts.is_empty()
                || !tree.source.pruned.is_empty()
                || listeners != parent.members
        });
        if demand.is_empty() && !tree.source.is_alive() && !is_excepted {
            return None;
        }

        let is_joined: bool = !demand.plain.is_empty()
            || tree.source.is_alive() && (is_first_hop || !shared.receivers.is_empty());
        demand.standby.retain(|port, _| {
            !shared.receivers.contains(port) || shared.standby.contains_key(port)
        });
        demand
            .standby
            .extend(shared.standby.iter().filter(|(port, _)| !demand.plain.contains(port)));
        demand.plain.extend(&shared.receivers);
        // An RP is the last router that can protect the way from the source.
        let is_end: bool = shared.is_leaf || is_rp && !self.config.policy.is_single;
        demand.is_leaf |= is_end && !shared.receivers.is_empty();
        let rpf: Option<Result<Arc<Rpf>, &str>> = is_joined.then(|| match attached {
            Some(port) => Ok(Arc::new(Rpf::attached(port))),
            None if around.is_own(source) => Err("this router is the root of the tree"),
            None => demand.rpf(source, around).ok_or(NO_ROUTE),
        });
        let mut flow: Flow = Flow::new(id.family(), rpf, &demand, &self.ports, around);

        let progress: Progress = around.progress(id).unwrap_or_default();
        let stage: Stage = if !is_joined {
            Stage::Unjoined
        } else if tree.source.stage == Stage::Switched
            || attached.is_some()
            || shared.ways.is_empty()
            || shared.outgoing().is_empty()
            || has_arrived(&flow, &shared, tree, progress)
        {
            Stage::Switched
        } else {
            Stage::Switching
        };
        if stage != Stage::Switched && parent.is_some() {
            flow.first = around.progress(TreeId::shared(id.group)).map(|it| it.active);
            flow.obstacle = None;
        }
        if stage == Stage::Unjoined {
            flow.reason = shared.reason.filter(|_| !shared.receivers.is_empty());
        }
        let state: &mut Source = &mut tree.source;
        // Its Joins may end, and the shared tree's receivers are not to wait for that one again.
        if stage == Stage::Switched && !shared.receivers.is_empty() && !state.is_alive() {
            state.keep_alive(progress.accepted, now);
        }
        state.pruned_upstream = borrow(&mut flow, &shared, stage);
        (state.stage, state.inherited) = (stage, shared.receivers);
        state.native.take_if(|_| !is_joined);
        let registers_with: Option<IpAddr> =
            rp.filter(|_| !is_rp && state.is_alive()).filter(|_| {
                attached
                    .and_then(|port| self.ports.get(&(port, id.family())))
                    .is_some_and(|port| port.is_designated())
            });
        state.registration = registers_with.map(|rp| Registration::resume(state.registration, rp));
        flow.is_watched = if is_first_hop {
            !state.is_alive() || state.registration.is_some_and(Registration::is_sending)
        } else if is_rp {
            is_joined && state.native.is_none()
        } else {
            !state.is_alive() && parent.is_some_and(|parent| self.seeks_source(id, parent))
        };
        Some(flow)
    }

    /// An (S,G,rpt) Prune that holds `until`, or else a Join (RFC 7761 section 4.5.3).
    pub(super) fn prune_source(
        &mut self,
        port: u32,
        id: TreeId,
        until: Option<Instant>,
        now: Instant,
    ) -> Result<(), Fault> {
        let from: Instant = now + self.ports[&(port, id.family())].prune_delay();
        let pruned: &mut BTreeMap<u32, (Instant, Instant)> = &mut self.open(id)?.source.pruned;
        match until {
            Some(until) => pruned.entry(port).or_insert((from, until)).1 = until,
            None => drop(pruned.remove(&port)),
        }
        Ok(())
    }

    /// A shared tree's Join takes back the Prunes that its message does not repeat.
    pub(super) fn restore_sources(
        &mut self,
        port: u32,
        group: IpAddr,
        repeated: &BTreeSet<TreeId>,
    ) {
        let all =
            self.trees.range_mut(TreeId::shared(group)..).take_while(|(id, _)| id.group == group);
        for (id, tree) in all.filter(|(id, _)| !repeated.contains(id)) {
            self.marked.extend(tree.source.pruned.remove(&port).map(|_| id));
        }
    }

    /// Has the shared tree's Join go to these neighbours again, with the Prunes that now stand.
    pub(super) fn signal_prunes(&mut self, group: IpAddr, neighbors: BTreeSet<(u32, IpAddr)>) {
        let id: TreeId = TreeId::shared(group);
        for key in neighbors {
            if let Some(join) = self.trees.get(&id).and_then(|shared| shared.sent.get(&key)) {
                self.pending.entry(key).or_default().insert(id, join.clone());
            }
        }
    }

    /// An entry for a neighbour, and after a shared tree's Join the Prunes of its sources.
    pub(super) fn with_prunes(&self, entry: Entry, neighbor: (u32, IpAddr)) -> Vec<Entry> {
        let is_shared_join: bool = entry.is_join && entry.tree.source.is_none();
        let sources = self.sources(entry.tree.group).take_while(|_| is_shared_join);
        let pruned = sources.filter(|(_, tree)| tree.source.pruned_upstream.contains(&neighbor));
        let prunes = pruned
            .filter_map(|(id, _)| Some(Entry { is_rpt: true, ..Entry::prune(id, id.source?) }));
        std::iter::once(entry).chain(prunes).collect()
    }
}
