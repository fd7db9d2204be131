//! What each message on a link does to the trees.

use std::{collections::BTreeSet, net::IpAddr, time::Instant};

use lfa_common::multicast::MAX_TREES;

use super::{
    Speaker,
    state::{Joined, Tree},
};
use crate::{
    net::{self, Family},
    protocol::{
        datagram::{self, Datagram, Fault, MEMBERSHIP},
        membership,
        pim::{
            config::Rendezvous,
            message::{Entry, Hello, JoinPrune, Message},
            port,
            upstream::Surroundings,
        },
        tree::TreeId,
    },
};

/// Joins from neighbours, over all trees.
const MAX_JOINS: usize = 16 * MAX_TREES;
/// Of the Joins that no tree can serve, those that are remembered.
const MAX_REFUSED: usize = 1024;
const NO_RP: &str = "it is for any source, and its group has no RP; give --rp";
const NO_SOURCE: &str =
    "it is for any source, and its group is source-specific; give --ssm-map for older hosts";

impl Speaker {
    /// An IP packet of PIM, IGMP or MLD.
    pub fn receive(&mut self, port: u32, bytes: &[u8], around: &impl Surroundings, now: Instant) {
        let outcome: Result<(), Fault> = self.dispatch(port, bytes, around, now);
        self.count(outcome);
    }

    /// What receivers and neighbours ask for and cannot get: the tree, their port, and why.
    pub fn unserved(&self, now: Instant) -> BTreeSet<(TreeId, u32, &'static str)> {
        let asked = (self.ports.iter())
            .flat_map(|(&(ifindex, _), port)| port.querier.trees().map(move |id| (id, ifindex)))
            .filter(|(id, _)| self.config.policy.serving(*id).is_empty())
            .map(|(id, port)| (id, port, if id.is_source_specific() { NO_SOURCE } else { NO_RP }));
        let joined = (self.refused.iter().filter(|(_, (_, until))| now < *until))
            .map(|(&(id, port), (why, _))| (id, port, *why));
        let barred = self.flows().filter_map(|(id, flow)| Some((id, flow, flow.obstacle?)));
        let barred = barred
            .flat_map(|(id, flow, why)| flow.receivers.iter().map(move |&port| (id, port, why)));
        asked.chain(joined).chain(barred).collect()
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
        let is_local: bool = self.config.local == Some(ifindex);
        if !datagram.destination.is_multicast()
            || around.is_own(from) && !net::is_link_local(from) && !is_local
        {
            return Ok(());
        } else if datagram::checksum(&datagram) != 0 {
            return Err(Fault::BadChecksum);
        } else if family == Family::V6 && !net::is_link_local(from) {
            // A host reports from no address while it checks its own.
            return if from.is_unspecified() { Ok(()) } else { Err(Fault::NotNeighbor) };
        } else if datagram.protocol == MEMBERSHIP[family as usize] {
            return match membership::Message::parse(datagram.payload, family)? {
                membership::Message::Query(_)
                    if !port.is_on_link(from) && !from.is_unspecified() =>
                {
                    Err(Fault::OffLink)
                }
                message => port.querier.receive(from, message, now),
            };
        }
        match Message::parse(datagram.payload, family)? {
            _ if port.is_passive() => Err(Fault::NotNeighbor),
            Message::Hello(_) if !port.is_on_link(from) => Err(Fault::OffLink),
            Message::Hello(hello) => self.hello(ifindex, from, hello, now),
            _ if !port.is_known(from) => Err(Fault::NotNeighbor),
            Message::JoinPrune(message) if port.owns(message.upstream) => {
                self.hear_joins(ifindex, from, message, now)
            }
            Message::JoinPrune(message) => {
                let upstream: Option<IpAddr> = port.find(&[message.upstream]);
                let pruned = message.entries.iter().filter(|entry| !entry.is_join);
                pruned.for_each(|entry| self.override_prune(ifindex, upstream, entry));
                Ok(())
            }
            Message::Assert(assert) => self.hear_assert(ifindex, from, assert, around, now),
            Message::Ballot(ballot) => self.hear_ballot(ifindex, from, ballot, now),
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
    pub(super) fn open(&mut self, id: TreeId) -> Result<&mut Tree, Fault> {
        if self.trees.len() >= MAX_TREES && !self.trees.contains_key(&id) {
            return Err(Fault::OverLimit);
        }
        self.marked.insert(id);
        Ok(self.trees.entry(id).or_default())
    }

    /// One bad entry does not spoil the others.
    fn hear_joins(
        &mut self,
        port: u32,
        from: IpAddr,
        message: JoinPrune,
        now: Instant,
    ) -> Result<(), Fault> {
        let until: Instant = port::expiry(message.holdtime, now);
        let pruned = message.entries.iter().filter(|entry| entry.is_rpt && !entry.is_join);
        let pruned: BTreeSet<TreeId> = pruned.map(|entry| entry.tree).collect();
        let hear = |entry: Entry| -> Result<(), Fault> {
            let id: TreeId = entry.tree;
            self.refused.remove(&(id, port));
            if !id.is_routable() {
                return Err(Fault::Unsupported);
            } else if let Some(why) = self.refusal(&entry) {
                let is_noted: bool = entry.is_join && self.refused.len() < MAX_REFUSED;
                self.refused.extend(is_noted.then_some(((id, port), (why, until))));
                return Err(Fault::Unsupported);
            } else if entry.is_rpt {
                return self.prune_source(port, id, (!entry.is_join).then_some(until), now);
            } else if entry.is_join && id.source.is_none() {
                self.restore_sources(port, id.group, &pruned);
            }
            self.join_or_prune(port, from, entry, until, now)
        };
        message.entries.into_iter().map(hear).fold(Ok(()), Result::and)
    }

    /// Why no tree can serve an entry.
    fn refusal(&self, entry: &Entry) -> Option<&'static str> {
        let rp: Option<Rendezvous> = self.config.policy.rendezvous(entry.tree.group);
        let is_bidirectional: bool = rp.is_some_and(|rp| rp.is_bidirectional);
        match (entry.tree.source, rp) {
            _ if entry.is_bidirectional && !is_bidirectional => {
                Some("it is for a bidirectional tree, and its group has no --bidir-rp")
            }
            (Some(_), _) if is_bidirectional => {
                Some("it names a source, and its group is bidirectional")
            }
            (Some(_), None) if entry.is_rpt => Some(NO_RP),
            _ if !entry.is_join => None,
            (None, None) => Some(if entry.tree.is_source_specific() { NO_SOURCE } else { NO_RP }),
            (None, Some(rp)) if rp.address != entry.root => {
                Some("it names another RP than this router's")
            }
            _ => None,
        }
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
}
