//! The trees of one router. Messages and timers mark trees, and [`Speaker::advance`] works each
//! marked one out anew, and sends what differs.

mod tree;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use ipnet::IpNet;
use lfa_common::multicast::MAX_TREES;

use self::tree::{Joined, Tree};
use super::{
    asserts::{CANCEL, RP_BIT},
    message::{Assert, Entry, Hello, JoinPrune, Message},
    port::{self, Port},
    upstream::{Flow, Ports, Surroundings},
};
use crate::{
    net::{self, Family},
    protocol::{
        datagram::{self, Datagram, Fault, MEMBERSHIP, PIM},
        membership,
        tree::TreeId,
    },
};

const JOIN_PERIOD: Duration = Duration::from_secs(60);
const JOIN_HOLDTIME: u16 = 210;
/// Joins from neighbours, over all trees.
const MAX_JOINS: usize = 16 * MAX_TREES;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// Each RP, with its groups.
    pub rendezvous: Vec<(IpNet, IpAddr)>,
    /// Trees that a port gets whatever its receivers say.
    pub statics: BTreeSet<(TreeId, u32)>,
    /// The ports that are not links of the network.
    pub edges: BTreeSet<u32>,
    pub priority: u32,
    /// No tree gets a secondary.
    pub is_single: bool,
}

impl Config {
    fn rp(&self, group: IpAddr) -> Option<IpAddr> {
        let serving = self.rendezvous.iter().filter(|(groups, _)| groups.contains(&group));
        serving
            .max_by_key(|(groups, _)| groups.prefix_len())
            .map(|(_, rp)| *rp)
            .filter(|_| !TreeId::shared(group).is_source_specific())
    }
}

pub struct Speaker {
    config: Config,
    ports: Ports,
    trees: BTreeMap<TreeId, Tree>,
    marked: BTreeSet<TreeId>,
    timers: BTreeSet<(Instant, TreeId)>,
    next_refresh: Instant,
    joins: usize,
    /// Trees that receivers want and that there was no room for.
    is_overfull: bool,
    random: fastrand::Rng,
    /// What is to go to each neighbour, by port.
    pending: BTreeMap<(u32, IpAddr), BTreeMap<TreeId, Entry>>,
    pub faults: BTreeMap<Fault, u64>,
    /// IP packets to send, each with its port.
    pub outbox: Vec<(u32, Vec<u8>)>,
    /// The trees whose [`Flow`] has changed.
    pub changed: BTreeSet<TreeId>,
}

impl Speaker {
    pub fn new(seed: u64, now: Instant) -> Self {
        Self {
            config: Config::default(),
            ports: Ports::new(),
            trees: BTreeMap::new(),
            marked: BTreeSet::new(),
            timers: BTreeSet::new(),
            next_refresh: now + JOIN_PERIOD,
            joins: 0,
            is_overfull: false,
            random: fastrand::Rng::with_seed(seed),
            pending: BTreeMap::new(),
            faults: BTreeMap::new(),
            outbox: Vec::new(),
            changed: BTreeSet::new(),
        }
    }

    pub fn ports(&self) -> &Ports {
        &self.ports
    }

    pub fn flow(&self, tree: TreeId) -> Option<&Flow> {
        self.trees.get(&tree).map(|tree| &tree.flow)
    }

    pub fn flows(&self) -> impl Iterator<Item = (TreeId, &Flow)> {
        self.trees.iter().map(|(id, tree)| (*id, &tree.flow))
    }

    /// For when unicast routes or the ports have changed.
    pub fn reconsider(&mut self) {
        self.marked
            .extend(self.trees.keys().chain(self.config.statics.iter().map(|(tree, _)| tree)));
        self.marked.extend(self.ports.values().flat_map(|port| port.querier.trees()));
    }

    /// `ports` are those that are up, each with its addresses in one family.
    pub fn configure(
        &mut self,
        config: Config,
        ports: &BTreeMap<(u32, Family), Vec<IpAddr>>,
        now: Instant,
    ) {
        let mut old: Ports = std::mem::take(&mut self.ports);
        for (&key, addresses) in ports {
            let Some(mut port) = Port::new(addresses, config.priority, self.random.u32(..), now)
            else {
                continue;
            };
            if old.get(&key).is_some_and(|kept| kept.address == port.address) {
                let fresh: Port =
                    std::mem::replace(&mut port, old.remove(&key).expect("it is there"));
                port.renumber(fresh, now);
            }
            self.ports.insert(key, port);
        }
        for (id, tree) in &mut self.trees {
            old.keys()
                .filter(|(_, family)| *family == id.family())
                .for_each(|&(port, _)| self.joins -= tree.forget_port(port));
        }
        self.config = config;
        self.reconsider();
    }

    fn send(&mut self, port: u32, family: Family, message: &[u8]) {
        let destination: IpAddr = match family {
            Family::V4 => [224, 0, 0, 13].into(),
            Family::V6 => [0xff02, 0, 0, 0, 0, 0, 0, 0xd_u16].into(),
        };
        if let Some(&Port { address: source, .. }) = self.ports.get(&(port, family)) {
            self.outbox.push((
                port,
                Datagram { source, destination, protocol: PIM, payload: message }.to_bytes(),
            ));
        }
    }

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
    fn neighbor_changed(&mut self, port: u32, neighbor: IpAddr) {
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

    fn send_assert(&mut self, port: u32, id: TreeId, metric: u64) {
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

    pub fn deadline(&self) -> Instant {
        self.ports
            .values()
            .map(Port::deadline)
            .chain(self.timers.first().map(|(due, _)| *due))
            .fold(self.next_refresh, Instant::min)
    }

    /// Acts on the timers and on everything since the last call.
    pub fn advance(&mut self, around: &impl Surroundings, now: Instant) {
        for key in self.ports.keys().copied().collect::<Vec<(u32, Family)>>() {
            self.advance_port(key, now);
        }
        if now >= self.next_refresh {
            self.next_refresh = now + JOIN_PERIOD;
            self.trees.values_mut().for_each(|tree| tree.repeat = true);
            self.reconsider();
        }
        self.marked
            .extend(self.timers.iter().take_while(|(due, _)| now >= *due).map(|(_, id)| *id));
        while let Some(id) = self.marked.pop_first() {
            self.update(id, around, now);
            if self.marked.is_empty()
                && self.trees.len() < MAX_TREES
                && std::mem::take(&mut self.is_overfull)
            {
                self.reconsider();
            }
        }
        for ((port, upstream), entries) in std::mem::take(&mut self.pending) {
            let message: JoinPrune = JoinPrune {
                upstream,
                holdtime: JOIN_HOLDTIME,
                entries: entries.into_values().collect(),
            };
            message
                .to_messages()
                .iter()
                .for_each(|bytes| self.send(port, net::family(upstream), bytes));
        }
    }

    fn advance_port(&mut self, (ifindex, family): (u32, Family), now: Instant) {
        let Some(port) = self.ports.get_mut(&(ifindex, family)) else { return };
        for (destination, payload) in port.querier.advance(now) {
            let query: Datagram<'_> = Datagram {
                source: port.address,
                destination,
                protocol: MEMBERSHIP[family as usize],
                payload: &payload,
            };
            self.outbox.push((ifindex, query.to_bytes()));
        }
        self.marked.extend(port.querier.changed.drain(..));
        let gone: Vec<IpAddr> = port.expire(now);
        if let Some(is_early) = port.take_hello(now) {
            let hello: Vec<u8> = port.hello.to_bytes();
            self.send(ifindex, family, &hello);
            for (id, tree) in self
                .trees
                .iter_mut()
                .filter(|(_, tree)| is_early && tree.flow.way(ifindex).is_some())
            {
                tree.repeat = true;
                self.marked.insert(*id);
            }
        }
        gone.into_iter().for_each(|neighbor| self.neighbor_changed(ifindex, neighbor));
    }

    /// Prunes every tree, and tells the neighbours that this router is gone.
    pub fn leave(&mut self, around: &impl Surroundings, now: Instant) {
        for (id, tree) in std::mem::take(&mut self.trees) {
            for (key, join) in tree.sent {
                self.pending.entry(key).or_default().insert(id, Entry { is_join: false, ..join });
            }
        }
        (self.marked, self.timers, self.next_refresh) =
            (BTreeSet::new(), BTreeSet::new(), now + JOIN_PERIOD);
        self.advance(around, now);
        for ((ifindex, family), hello) in
            self.ports.iter().map(|(key, port)| (*key, port.hello.clone())).collect::<Vec<_>>()
        {
            self.send(ifindex, family, &Hello { holdtime: 0, ..hello }.to_bytes());
        }
    }
}
