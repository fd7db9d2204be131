//! What the speaker learns from the packets that XDP reports, and those that it forwards itself.

use std::{collections::BTreeSet, net::IpAddr, time::Instant};

use lfa_common::multicast::MAX_TREES;

use super::{
    Speaker,
    registration::Native,
    state::{Source, Tree},
};
use crate::protocol::{datagram::Fault, pim::upstream::Surroundings, stream::Packet, tree::TreeId};

/// Any host can send to new groups, and must not take the room of the trees that are asked for.
const MAX_FOR_SENDERS: usize = MAX_TREES / 4 * 3;

impl Speaker {
    /// An IP packet of a stream, which its tree has accepted, or which has come on a port where none
    /// is expected.
    pub fn observe(
        &mut self,
        port: u32,
        bytes: &[u8],
        is_accepted: bool,
        around: &impl Surroundings,
        now: Instant,
    ) {
        if let Some(packet) = Packet::parse(bytes)
            && self.ports.contains_key(&(port, packet.tree.family()))
        {
            let outcome: Result<(), Fault> = self.learn(port, packet, is_accepted, around, now);
            self.count(outcome);
        }
    }

    fn learn(
        &mut self,
        port: u32,
        packet: Packet<'_>,
        is_accepted: bool,
        around: &impl Surroundings,
        now: Instant,
    ) -> Result<(), Fault> {
        let id: TreeId = packet.tree;
        let shared: Option<&Tree> = self.trees.get(&TreeId::shared(id.group));
        let rp: Option<IpAddr> = self.config.policy.sparse_rp(id.group);
        let source: Option<IpAddr> = id.source.filter(|_| rp.is_some());
        let is_rp: bool = rp.is_some_and(|rp| around.is_own(rp));
        let is_first_hop: bool = source.and_then(|it| self.attached(it, around)) == Some(port);
        // After a restart, an RP's Join still stands upstream, and the first hop sends no Registers.
        let is_forgotten: bool = is_rp
            && shared.is_some()
            && !self.trees.contains_key(&id)
            && source.and_then(|it| around.rpf(it)).is_some_and(|rpf| rpf.primary.ifindex == port);
        let is_sought: bool =
            is_accepted && shared.is_some_and(|shared| self.seeks_source(id, shared));
        if is_first_hop || is_forgotten || is_sought {
            self.hear_source(id, around, now)?;
        } else if !is_accepted {
            self.meet_rival(port, id, now);
            return Ok(());
        }
        let Some(tree) = self.trees.get_mut(&id) else { return Ok(()) };
        if is_rp {
            tree.source.native.get_or_insert_with(|| Native::new(now)).note(packet);
            self.marked.insert(id);
        }
        if !is_accepted && let Some(way) = tree.flow.way(port) {
            let mut ports: BTreeSet<u32> = &tree.flow.receivers | &way.feeds;
            ports.remove(&port);
            self.forward(packet, &ports);
        }
        if is_first_hop { self.register(port, packet, now) } else { Ok(()) }
    }

    /// A source sends. Its tree is up to date afterwards.
    pub(super) fn hear_source(
        &mut self,
        id: TreeId,
        around: &impl Surroundings,
        now: Instant,
    ) -> Result<(), Fault> {
        if self.trees.len() >= MAX_FOR_SENDERS && !self.trees.contains_key(&id) {
            return Err(Fault::OverLimit);
        }
        let source: &mut Source = &mut self.trees.entry(id).or_default().source;
        let was_alive: bool = source.is_alive();
        source.keep_alive(around.progress(id).unwrap_or_default().accepted, now);
        if !was_alive {
            self.update(id, around, now);
        }
        Ok(())
    }

    pub(super) fn forward(&mut self, packet: Packet<'_>, ports: &BTreeSet<u32>) {
        let copies = ports.iter().filter_map(|&port| Some((port, packet.forwarded()?)));
        self.forwarded.extend(copies);
    }
}
