//! What each message, and each packet on a wrong port, does to the trees.

use std::{cmp::Reverse, net::IpAddr, time::Instant};

use lfa_common::multicast::MAX_TREES;

use super::{
    Speaker,
    tree::{Joined, Tree},
};
use crate::{
    net::{self, Family},
    protocol::{
        datagram::{self, Datagram, Fault, MEMBERSHIP},
        membership,
        pim::{
            asserts::{CANCEL, RP_BIT},
            message::{Assert, Entry, Hello, Message},
            port,
            upstream::Surroundings,
        },
        tree::TreeId,
    },
};

/// Joins from neighbours, over all trees.
const MAX_JOINS: usize = 16 * MAX_TREES;

impl Speaker {
    /// An IP packet of PIM, IGMP or MLD.
    pub fn receive(&mut self, port: u32, bytes: &[u8], around: &impl Surroundings, now: Instant) {
        if let Err(fault) = self.dispatch(port, bytes, around, now) {
            *self.faults.entry(fault).or_default() += 1;
        }
    }

    fn dispatch(
        &mut self,
        ifindex: u32,
        bytes: &[u8],
        around: &impl Surroundings,
        now: Instant,
    ) -> Result<(), Fault> {
        let datagram: Datagram<'_> = Datagram::parse(bytes).ok_or(Fault::Malformed)?;
        let (from, family): (IpAddr, Family) = (datagram.source, net::family(datagram.source));
        let Some(port) = self.ports.get_mut(&(ifindex, family)) else { return Ok(()) };
        if !datagram.destination.is_multicast() || around.is_own(from) && !net::is_link_local(from)
        {
            return Ok(());
        } else if datagram::checksum(&datagram) != 0 {
            return Err(Fault::BadChecksum);
        } else if family == Family::V6 && !net::is_link_local(from) {
            // A host reports from no address while it checks its own.
            return if from.is_unspecified() { Ok(()) } else { Err(Fault::NotNeighbor) };
        } else if datagram.protocol == MEMBERSHIP[family as usize] {
            return port.querier.receive(
                from,
                membership::Message::parse(datagram.payload, family)?,
                now,
            );
        }
        match Message::parse(datagram.payload, family)? {
            Message::Hello(hello) => self.hello(ifindex, from, hello, now),
            _ if !port.is_neighbor(from) => Err(Fault::NotNeighbor),
            Message::JoinPrune(message) if port.owns(message.upstream) => {
                let until: Instant = port::expiry(message.holdtime, now);
                let outcomes = message
                    .entries
                    .into_iter()
                    .map(|entry| self.join_or_prune(ifindex, from, entry, until, now));
                outcomes.fold(Ok(()), Result::and)
            }
            Message::JoinPrune(message) => {
                let upstream: Option<IpAddr> = port.find(&[message.upstream]);
                let pruned = message.entries.iter().filter(|entry| !entry.is_join);
                pruned.for_each(|entry| self.override_prune(ifindex, upstream, entry));
                Ok(())
            }
            Message::Assert(assert) => self.hear_assert(ifindex, from, assert, around, now),
        }
    }

    fn hello(
        &mut self,
        ifindex: u32,
        from: IpAddr,
        hello: Hello,
        now: Instant,
    ) -> Result<(), Fault> {
        if from.is_unspecified() || from.is_multicast() {
            return Err(Fault::Malformed);
        }
        if self
            .ports
            .get_mut(&(ifindex, net::family(from)))
            .map_or(Ok(false), |port| port.hear(from, hello, now))?
        {
            self.neighbor_changed(ifindex, from);
        }
        Ok(())
    }

    /// It has come, gone or started over, so it has neither our Joins nor its Asserts.
    pub(super) fn neighbor_changed(&mut self, port: u32, neighbor: IpAddr) {
        for tree in self.trees.values_mut() {
            if tree.asserts.winner(port) == Some(neighbor) {
                tree.asserts.forget(port);
            }
            tree.repeat |= tree.sent.contains_key(&(port, neighbor));
        }
        self.reconsider();
    }

    /// Creates and marks it, if there is room.
    fn open(&mut self, id: TreeId) -> Result<&mut Tree, Fault> {
        if self.trees.len() >= MAX_TREES && !self.trees.contains_key(&id) {
            return Err(Fault::OverLimit);
        }
        self.marked.insert(id);
        Ok(self.trees.entry(id).or_default())
    }

    fn join_or_prune(
        &mut self,
        port: u32,
        from: IpAddr,
        entry: Entry,
        until: Instant,
        now: Instant,
    ) -> Result<(), Fault> {
        let id: TreeId = entry.tree;
        if entry.is_rpt
            || !id.is_routable()
            || (id.source.is_none()
                && entry.is_join
                && self.config.rp(id.group) != Some(entry.root))
        {
            return Err(Fault::Unsupported);
        }
        if entry.is_join {
            let is_full: bool = self.joins >= MAX_JOINS;
            let tree: &mut Tree = self.open(id)?;
            if is_full && !tree.joins.contains_key(&(from, port)) {
                return Err(Fault::OverLimit);
            }
            tree.asserts.winner(port).into_iter().for_each(|_| tree.asserts.forget(port));
            let joined: Joined = Joined { until, attributes: entry.attributes, is_pruned: false };
            self.joins += usize::from(tree.joins.insert((from, port), joined).is_none());
        } else if let Some(tree) = self.trees.get_mut(&id) {
            // Other routers there may have held their Joins back, so all must speak up.
            let until: Instant = now + self.ports[&(port, id.family())].prune_delay();
            for (_, joined) in tree.joins.iter_mut().filter(|((_, other), _)| *other == port) {
                (joined.until, joined.is_pruned) = (joined.until.min(until), true);
            }
            self.marked.insert(id);
        }
        Ok(())
    }

    /// Another router on the LAN has pruned what this one may still want.
    fn override_prune(&mut self, port: u32, upstream: Option<IpAddr>, entry: &Entry) {
        let shared: Option<TreeId> = entry.is_rpt.then(|| TreeId::shared(entry.tree.group));
        for id in shared.into_iter().chain([entry.tree]) {
            if let Some((tree, upstream)) = self.trees.get_mut(&id).zip(upstream)
                && tree.sent.contains_key(&(port, upstream))
            {
                tree.repeat = true;
                self.marked.insert(id);
            }
        }
    }

    pub(super) fn send_assert(&mut self, port: u32, id: TreeId, metric: u64) {
        let source: IpAddr = id.source.unwrap_or(net::address(id.family(), 0));
        self.send(port, id.family(), &Assert { group: id.group, source, metric }.to_bytes());
    }

    fn hear_assert(
        &mut self,
        port: u32,
        from: IpAddr,
        assert: Assert,
        around: &impl Surroundings,
        now: Instant,
    ) -> Result<(), Fault> {
        let (shared, own): (TreeId, TreeId) = (
            TreeId::shared(assert.group),
            TreeId { group: assert.group, source: Some(assert.source) },
        );
        let is_shared: bool = assert.metric & RP_BIT != 0;
        if !is_shared
            && own.is_routable()
            && self.trees.contains_key(&shared)
            && !self.trees.contains_key(&own)
        {
            // The shared tree may lose the port for this source alone.
            self.open(own)?.asserts.hear(port, (assert.metric, Reverse(from)), None, now);
            self.update(own, around, now);
        }
        let is_lost_source: bool = assert.metric == CANCEL
            && self.trees.get(&own).is_some_and(|tree| tree.asserts.winner(port).is_some());
        let has_source: bool = self
            .trees
            .get(&own)
            .is_some_and(|tree| tree.claims.get(&port).is_some_and(|claim| claim.0 & RP_BIT == 0));
        let id: TreeId = if !is_shared || has_source || is_lost_source { own } else { shared };
        let Some(tree) = self.trees.get_mut(&id) else { return Ok(()) };
        let claim = tree.claims.get(&port).copied();
        self.marked.insert(id);
        if tree.asserts.hear(port, (assert.metric, Reverse(from)), claim, now) {
            claim.into_iter().for_each(|(metric, _)| self.send_assert(port, id, metric));
        }
        Ok(())
    }

    /// A packet of a tree has come in on a port where none is expected.
    pub fn stray(
        &mut self,
        port: u32,
        source: IpAddr,
        group: IpAddr,
        around: &impl Surroundings,
        now: Instant,
    ) {
        let own: TreeId = TreeId { group, source: Some(source) };
        let id: TreeId = if self.trees.contains_key(&own) { own } else { TreeId::shared(group) };
        let is_attached = || {
            around
                .rpf(source)
                .is_some_and(|rpf| rpf.primary.ifindex == port && rpf.primary.addresses.is_empty())
        };
        if own.is_routable()
            && self.config.rp(group).is_some_and(|rp| around.is_own(rp))
            && is_attached()
        {
            self.open(own).into_iter().for_each(|tree| tree.hear_source(now));
        } else if let Some(tree) = self.trees.get_mut(&id)
            && let Some(&(metric, _)) = tree.claims.get(&port)
            && tree.asserts.claim(port, now)
        {
            self.marked.insert(id);
            self.send_assert(port, id, metric);
        }
    }
}
