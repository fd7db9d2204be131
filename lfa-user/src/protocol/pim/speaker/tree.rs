//! One tree's state, and how it follows from who wants it.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use lfa_common::multicast::{MAX_TREES, Role};

use super::Speaker;
use crate::protocol::{
    datagram::Fault,
    pim::{
        asserts::{Asserts, Claim, RP_BIT},
        message::{Attribute, Entry},
        upstream::{Demand, Flow, Surroundings, Way},
    },
    tree::TreeId,
};

/// How long the stream may take to come by a new way before the old one is pruned all the same.
/// It covers one lost Join.
const MAKE_BEFORE_BREAK: Duration = Duration::from_secs(65);
const CHECK: Duration = Duration::from_millis(500);
/// How long an RP keeps the tree of a source on its own links that has fallen silent.
const KEEPALIVE: Duration = Duration::from_secs(210);

pub struct Joined {
    pub until: Instant,
    pub attributes: Vec<Attribute>,
    pub is_pruned: bool,
}

#[derive(Default)]
pub struct Tree {
    /// By neighbour and port, which is the order in which conflicts are decided.
    pub joins: BTreeMap<(IpAddr, u32), Joined>,
    pub asserts: Asserts,
    /// For each port that it would forward to, what it would assert there.
    pub claims: BTreeMap<u32, Claim>,
    pub flow: Flow,
    /// The Joins that stand, by port and neighbour.
    pub sent: BTreeMap<(u32, IpAddr), Entry>,
    /// They are to be sent again.
    pub repeat: bool,
    /// When the way that is being left goes at the latest.
    leaving: Option<Instant>,
    /// For a source on the RP's own link: when to look at its count of packets, and that count.
    source: Option<(Instant, u64)>,
    timer: Option<Instant>,
}

impl Tree {
    /// Returns how many Joins went with it.
    pub fn forget_port(&mut self, port: u32) -> usize {
        self.asserts.forget(port);
        self.sent.retain(|(other, _), _| *other != port);
        self.joins.extract_if(.., |(_, other), _| *other == port).count()
    }

    pub fn hear_source(&mut self, now: Instant) {
        self.source.get_or_insert((now + KEEPALIVE, 0));
    }

    /// Keeps the way that the receivers are on until XDP has moved them to a new one.
    fn make_before_break(&mut self, flow: &mut Flow, active: Option<u32>, now: Instant) {
        let left: Option<&Way> =
            active.filter(|&port| flow.way(port).is_none()).and_then(|port| self.flow.way(port));
        let until: Instant = self.leaving.take().unwrap_or(now + MAKE_BEFORE_BREAK);
        if let Some(way) = left.filter(|_| now < until && !flow.receivers.is_empty()) {
            flow.ways.push(Way { role: Role::Passive, feeds: Default::default(), ..way.clone() });
            self.leaving = Some(until);
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let own = [
            self.asserts.deadline(),
            self.leaving.map(|_| now + CHECK),
            self.source.map(|(due, _)| due),
        ];
        self.joins.values().map(|joined| joined.until).chain(own.into_iter().flatten()).min()
    }
}

impl Speaker {
    /// Adds those who ask for exactly this tree. Vectors count only if they lead to its root.
    fn add_demand(
        &self,
        id: TreeId,
        tree: Option<&Tree>,
        follows: bool,
        demand: &mut Demand,
        around: &impl Surroundings,
    ) {
        let is_responsible = |ifindex: u32, port: &super::Port| {
            port.designated() == port.address
                || tree.is_some_and(|tree| tree.asserts.has_won(ifindex))
        };
        let members = self
            .ports
            .iter()
            .filter(|((ifindex, _), port)| port.querier.has(id) && is_responsible(*ifindex, port));
        let statics = self.config.statics.range((id, 0)..=(id, u32::MAX)).map(|(_, port)| *port);
        for port in members.map(|((ifindex, _), _)| *ifindex).chain(statics) {
            demand.plain.insert(port);
            demand.is_leaf = true;
        }
        for (&(_, port), joined) in tree.iter().flat_map(|tree| &tree.joins).rev() {
            let mut attributes: Vec<Attribute> =
                if follows { joined.attributes.clone() } else { Vec::new() };
            let mut is_leading: bool = true;
            attributes.retain(|attribute| {
                is_leading &= attribute.vector().is_none_or(|address| around.is_own(address));
                !is_leading || attribute.vector().is_none()
            });
            if is_leading {
                demand.plain.insert(port);
                demand.is_leaf |= self.config.edges.contains(&port);
                demand.attributes = attributes;
            } else {
                demand.steered.push((port, attributes));
            }
        }
    }

    /// Works a tree out anew.
    pub(super) fn update(&mut self, id: TreeId, around: &impl Surroundings, now: Instant) {
        let is_full: bool = self.trees.len() >= MAX_TREES && !self.trees.contains_key(&id);
        let mut tree: Tree = self.trees.remove(&id).unwrap_or_default();
        if let Some(due) = tree.timer.take() {
            self.timers.remove(&(due, id));
        }
        let progress: Option<(u32, u64)> = around.progress(id);
        self.expire(id, &mut tree, progress.map_or(0, |(_, packets)| packets), now);

        let (mut demand, shared): (Demand, TreeId) = (Demand::default(), TreeId::shared(id.group));
        self.add_demand(id, Some(&tree), true, &mut demand, around);
        let is_wanted: bool =
            !demand.plain.is_empty() || !demand.steered.is_empty() || tree.source.is_some();
        let parent: Option<&Tree> = self.trees.get(&shared);
        if parent.is_some() {
            self.add_demand(shared, parent, !is_wanted, &mut demand, around);
        }
        demand.is_leaf &= !self.config.is_single;
        // Unless it is wanted itself, a source's tree is the shared one without the ports it lost.
        let is_kept: bool = is_wanted || (parent.is_some() && !tree.asserts.is_empty());
        let root: Option<IpAddr> = id
            .source
            .filter(|_| is_wanted)
            .or_else(|| self.config.rp(id.group))
            .filter(|_| is_kept);
        if is_full && root.is_some() {
            self.is_overfull = true;
            *self.faults.entry(Fault::OverLimit).or_default() += 1;
            return;
        }
        let mut flow: Flow =
            root.map(|root| Flow::new(root, &demand, &self.ports, around)).unwrap_or_default();
        if root.is_some() {
            tree.make_before_break(&mut flow, progress.map(|(port, _)| port), now);
        }
        self.contest(id, &mut tree, &mut flow, root != id.source, parent.is_some(), now);
        self.signal(id, &mut tree, &flow, root.filter(|_| is_wanted));
        if flow != tree.flow || root.is_none() {
            self.changed.insert(id);
        }
        if id == shared {
            let sources = self
                .trees
                .range(id..)
                .map(|(id, _)| *id)
                .take_while(|other| other.group == id.group);
            self.marked.extend(sources);
        }
        if root.is_none() {
            self.joins -= tree.joins.len();
            return;
        }
        (tree.flow, tree.timer) = (flow, tree.deadline(now));
        self.timers.extend(tree.timer.map(|due| (due, id)));
        self.trees.insert(id, tree);
    }

    fn expire(&mut self, id: TreeId, tree: &mut Tree, packets: u64, now: Instant) {
        let ended: Vec<((IpAddr, u32), Joined)> =
            tree.joins.extract_if(.., |_, joined| now >= joined.until).collect();
        self.joins -= ended.len();
        for ((_, ifindex), _) in ended.iter().filter(|(_, joined)| joined.is_pruned) {
            // An echo, for a router whose override was lost.
            if let Some(port) =
                self.ports.get(&(*ifindex, id.family())).filter(|port| port.is_lan())
                && let Some(root) = id.source.or_else(|| self.config.rp(id.group))
                && tree.joins.keys().all(|(_, other)| other != ifindex)
            {
                let echo: Entry =
                    Entry { tree: id, root, is_join: false, is_rpt: false, attributes: Vec::new() };
                self.pending.entry((*ifindex, port.address)).or_default().insert(id, echo);
            }
        }
        if let Some((_, before)) = tree.source.take_if(|(due, _)| now >= *due) {
            tree.source = (packets != before).then_some((now + KEEPALIVE, packets));
        }
    }

    /// Takes away the ports where another router forwards, and turns Joins to Assert winners.
    fn contest(
        &mut self,
        id: TreeId,
        tree: &mut Tree,
        flow: &mut Flow,
        is_shared: bool,
        has_parent: bool,
        now: Instant,
    ) {
        let port = |ifindex: u32| self.ports.get(&(ifindex, id.family()));
        // Both trees of a ring may cross one link, in opposite directions. A LAN carries one copy.
        let incoming: Vec<u32> = flow.ways.iter().map(|way| way.hop.ifindex).collect();
        let is_open = |ifindex: &u32| {
            port(*ifindex).is_some_and(|port| !(port.is_lan() && incoming.contains(ifindex)))
        };
        flow.receivers.retain(is_open);
        flow.ways.iter_mut().for_each(|way| way.feeds.retain(is_open));
        let served = flow.ways.iter().rev().flat_map(|way| {
            way.feeds.iter().chain(&flow.receivers).map(|ifindex| (*ifindex, way.metric))
        });
        let claim = |(ifindex, metric): (u32, u64)| {
            Some((
                ifindex,
                (metric | if is_shared { RP_BIT } else { 0 }, Reverse(port(ifindex)?.address)),
            ))
        };
        tree.claims =
            served.filter(|(ifindex, _)| !incoming.contains(ifindex)).filter_map(claim).collect();
        let due: Vec<(u32, u64)> =
            tree.asserts.advance(|ifindex| tree.claims.get(&ifindex).copied(), now);
        let parent: Option<&Tree> =
            self.trees.get(&TreeId::shared(id.group)).filter(|_| has_parent && is_shared);
        let winner =
            |ifindex: u32| tree.asserts.winner(ifindex).or_else(|| parent?.asserts.winner(ifindex));
        flow.receivers.retain(|&ifindex| winner(ifindex).is_none());
        for way in &mut flow.ways {
            way.feeds.retain(|&ifindex| winner(ifindex).is_none());
            // The winner may not know the way to a vector (RFC 5496 section 3.3.3).
            if let Some(winner) = winner(way.hop.ifindex)
                .filter(|&winner| way.joined.is_some_and(|own| own != winner))
            {
                (way.joined, way.hop.attributes) = (Some(winner), Vec::new());
            }
        }
        due.into_iter().for_each(|(port, metric)| self.send_assert(port, id, metric));
    }

    /// Sends the Joins that are new or due, and prunes those that no longer stand.
    fn signal(&mut self, id: TreeId, tree: &mut Tree, flow: &Flow, root: Option<IpAddr>) {
        let join = |way: &Way| {
            let attributes: Vec<Attribute> = way.hop.attributes.clone();
            Some((
                (way.hop.ifindex, way.joined?),
                Entry { tree: id, root: root?, is_join: true, is_rpt: false, attributes },
            ))
        };
        let mut old: BTreeMap<(u32, IpAddr), Entry> =
            std::mem::replace(&mut tree.sent, flow.ways.iter().filter_map(join).collect());
        let repeat: bool = std::mem::take(&mut tree.repeat);
        for (key, entry) in &tree.sent {
            if old.remove(key).as_ref() != Some(entry) || repeat {
                self.pending.entry(*key).or_default().insert(id, entry.clone());
            }
        }
        for (key, entry) in old {
            self.pending
                .entry(key)
                .or_default()
                .insert(id, Entry { is_join: false, attributes: Vec::new(), ..entry });
        }
    }
}
