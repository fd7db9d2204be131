//! The trees of one router. Messages and timers mark trees, and [`Speaker::advance`] works each
//! marked one out anew, and sends what differs.

mod receive;
mod tree;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use ipnet::IpNet;
use lfa_common::multicast::MAX_TREES;

use self::tree::Tree;
use super::{
    message::{Entry, Hello, JoinPrune},
    port::Port,
    upstream::{Flow, Ports, Surroundings},
};
use crate::{
    net::{self, Family},
    protocol::{
        datagram::{Datagram, Fault, MEMBERSHIP, PIM},
        tree::TreeId,
    },
};

const JOIN_PERIOD: Duration = Duration::from_secs(60);
const JOIN_HOLDTIME: u16 = 210;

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
