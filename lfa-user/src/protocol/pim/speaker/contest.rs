//! Leaves each link with one forwarder for a tree: by Asserts, or by a handover.

use std::{cmp::Reverse, net::IpAddr, time::Instant};

use lfa_common::multicast::Role;

use super::{Speaker, state::Tree};
use crate::{
    net,
    protocol::{
        datagram::Fault,
        pim::{
            asserts::{CANCEL, RP_BIT},
            message::{Assert, Claim},
            upstream::{Flow, Surroundings, Way},
        },
        tree::TreeId,
    },
};

/// Whether a secondary's only receiver on its own LAN is its upstream router, whose secondary is in
/// turn this router. If both gave way, each would withdraw the Join that had made the other do so.
fn is_mutual_secondary(way: &Way, flow: &Flow, tree: &Tree) -> bool {
    let port: u32 = way.hop.ifindex;
    let primary: Option<&Way> = flow.ways.iter().find(|way| way.role == Role::Primary);
    // Without vectors of its own, the upstream router's shortest path does not lead back here.
    let is_loop_free: bool = (way.hop.attributes.iter())
        .all(|attribute| primary.is_some_and(|it| it.hop.attributes.contains(attribute)));
    way.role == Role::Secondary
        && is_loop_free
        && !tree.members.contains(&port)
        && !tree.source.inherited.contains(&port)
        && tree.joins.keys().all(|&(from, other)| other != port || Some(from) == way.joined)
}

impl Speaker {
    /// A LAN carries one copy of a stream. Where this router is to send that copy, it gives up a
    /// secondary, a neighbour's vectors or an old way that would come in by the same LAN.
    fn keep_lans_served(&self, id: TreeId, tree: &Tree, flow: &mut Flow) {
        let is_served_lan = |ifindex: u32| {
            flow.receivers.contains(&ifindex)
                && !flow.standby.contains_key(&ifindex)
                && self.ports.get(&(ifindex, id.family())).is_some_and(|port| port.is_lan())
        };
        let given_up: Vec<u32> = (flow.ways.iter())
            .filter(|way| way.role != Role::Primary && !way.is_borrowed)
            .filter(|way| is_served_lan(way.hop.ifindex) && !is_mutual_secondary(way, flow, tree))
            .map(|way| way.hop.ifindex)
            .collect();
        for way in flow.ways.extract_if(.., |way| given_up.contains(&way.hop.ifindex)) {
            if way.role == Role::Secondary {
                flow.reason =
                    Some("the alternate is on a LAN that this router sends the stream to");
            }
        }
    }

    /// Takes away the ports where another router forwards, and turns Joins to Assert winners.
    pub(super) fn contest(&mut self, id: TreeId, tree: &mut Tree, flow: &mut Flow, now: Instant) {
        self.keep_lans_served(id, tree, flow);
        let port = |ifindex: u32| self.ports.get(&(ifindex, id.family()));
        // Both trees of a ring may cross one link, in opposite directions. A LAN carries one copy.
        let incoming: Vec<u32> = flow.ways.iter().map(|way| way.hop.ifindex).collect();
        let is_open = |ifindex: &u32| {
            port(*ifindex).is_some_and(|port| !(port.is_lan() && incoming.contains(ifindex)))
        };
        flow.standby.retain(|ifindex, _| is_open(ifindex));
        flow.receivers.retain(|ifindex| is_open(ifindex) && !flow.standby.contains_key(ifindex));
        flow.ways.iter_mut().for_each(|way| way.feeds.retain(is_open));
        if flow.ascent.is_some() {
            return;
        }
        let served = flow.ways.iter().rev().flat_map(|way| {
            way.feeds.iter().chain(&flow.receivers).map(|ifindex| (*ifindex, way.metric))
        });
        let kind: u64 =
            if id.source.is_none() || tree.source.is_on_shared_tree() { RP_BIT } else { 0 };
        let claim = |(ifindex, metric): (u32, u64)| {
            Some((ifindex, (metric | kind, Reverse(port(ifindex)?.address))))
        };
        // A router that cannot get the stream must not keep another from forwarding it.
        let served = served.filter(|_| flow.obstacle.is_none());
        tree.claims =
            served.filter(|(ifindex, _)| !incoming.contains(ifindex)).filter_map(claim).collect();
        let due: Vec<(u32, u64)> =
            tree.asserts.advance(|ifindex| tree.claims.get(&ifindex).copied(), now);
        let winner = |ifindex: u32| tree.asserts.winner(ifindex);
        for ifindex in flow.receivers.extract_if(.., |&ifindex| winner(ifindex).is_some()) {
            // A winner that BFD holds dead all the same is none to stand by for.
            let living: Option<IpAddr> =
                winner(ifindex).and_then(|winner| port(ifindex)?.find(&[winner]));
            let is_next = |_: &IpAddr| {
                port(ifindex).is_some_and(|it| it.is_designated() || it.stands_by_for() == living)
            };
            flow.standby.extend(living.filter(is_next).map(|winner| (ifindex, winner)));
        }
        for way in &mut flow.ways {
            way.feeds.retain(|&ifindex| winner(ifindex).is_none());
            // The winner may not know the way to a vector (RFC 5496 section 3.3.3).
            if let Some(winner) = winner(way.hop.ifindex)
                .filter(|&winner| way.joined.is_some_and(|own| own != winner))
            {
                way.joined = Some(winner);
                way.hop.attributes.clear();
            }
        }
        due.into_iter().for_each(|(port, metric)| self.send_assert(port, id, metric));
    }

    fn send_assert(&mut self, port: u32, id: TreeId, metric: u64) {
        let source: IpAddr = id.source.unwrap_or(net::address(id.family(), 0));
        self.send(port, id.family(), &Assert { group: id.group, source, metric }.to_bytes());
    }

    /// Stops forwarding a stream for the hosts on a port, if that was only until the new designated
    /// router did. Returns whether it was.
    fn yield_port(&mut self, ifindex: u32, own: TreeId) -> bool {
        let Some(port) = self.ports.get_mut(&(ifindex, own.family())) else { return false };
        let trees = [own, TreeId::shared(own.group)].into_iter();
        let ended: Vec<TreeId> = trees.filter(|&id| port.end_handover(id)).collect();
        self.marked.extend(&ended);
        !ended.is_empty()
    }

    /// The source's tree if that would assert on a port as such, and otherwise the shared one.
    fn contender(&self, port: u32, own: TreeId) -> TreeId {
        let claim: Option<&Claim> = self.trees.get(&own).and_then(|tree| tree.claims.get(&port));
        if claim.is_some_and(|claim| claim.0 & RP_BIT == 0) {
            own
        } else {
            TreeId::shared(own.group)
        }
    }

    pub(super) fn hear_assert(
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
        if self.config.policy.is_bidirectional(assert.group) {
            return Err(Fault::Unsupported);
        } else if self.yield_port(port, own) {
            return Ok(());
        }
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
        let id: TreeId = if !is_shared || is_lost_source { own } else { self.contender(port, own) };
        let Some(tree) = self.trees.get_mut(&id) else { return Ok(()) };
        let claim: Option<Claim> = tree.claims.get(&port).copied();
        self.marked.insert(id);
        if tree.asserts.hear(port, (assert.metric, Reverse(from)), claim, now) {
            claim.into_iter().for_each(|(metric, _)| self.send_assert(port, id, metric));
        }
        Ok(())
    }

    /// Another router has sent a packet of a stream onto a port.
    pub(super) fn meet_rival(&mut self, port: u32, own: TreeId, now: Instant) {
        let id: TreeId = self.contender(port, own);
        if !self.yield_port(port, own)
            && let Some(tree) = self.trees.get_mut(&id)
            && let Some(&(metric, _)) = tree.claims.get(&port)
            && tree.asserts.provoke(port, now)
        {
            self.marked.insert(id);
            self.send_assert(port, id, metric);
        }
    }
}
