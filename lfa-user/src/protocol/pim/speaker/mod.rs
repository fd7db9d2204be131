//! The trees of one router. Messages and timers mark trees, and [`Speaker::advance`] works each
//! marked one out anew, and sends what differs.

mod bidirectional;
mod contest;
mod demand;
mod packets;
mod receive;
mod register;
mod registration;
mod source;
mod state;
mod tree;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use lfa_common::multicast::MAX_TREES;

use self::{bidirectional::Standing, register::Pace, state::Tree};
use super::{
    config::Config,
    message::{Entry, Hello, JoinPrune, Routed},
    port::{Port, Site},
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

/// The ports that are up, in each family.
pub type Sites = BTreeMap<(u32, Family), Site>;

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
    /// The Joins that no tree can serve, by port: why, and until when each holds.
    refused: BTreeMap<(TreeId, u32), (&'static str, Instant)>,
    /// By the RP of bidirectional trees.
    standings: BTreeMap<IpAddr, Standing>,
    registers: Pace,
    random: fastrand::Rng,
    /// What is to go to each neighbour, by port.
    pending: BTreeMap<(u32, IpAddr), BTreeMap<TreeId, Entry>>,
    pub faults: BTreeMap<Fault, u64>,
    /// IP packets to send, each with its port.
    pub outbox: Vec<(u32, Vec<u8>)>,
    pub routed: Vec<Routed>,
    /// Packets of streams to send in XDP's place, each with its port.
    pub forwarded: Vec<(u32, Vec<u8>)>,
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
            refused: BTreeMap::new(),
            standings: BTreeMap::new(),
            registers: Pace::new(now),
            random: fastrand::Rng::with_seed(seed),
            pending: BTreeMap::new(),
            faults: BTreeMap::new(),
            outbox: Vec::new(),
            routed: Vec::new(),
            forwarded: Vec::new(),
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
        let asked = self.ports.values().flat_map(|port| port.querier.trees());
        self.marked.extend(asked.flat_map(|asked| self.config.policy.serving(asked)));
    }

    pub fn configure(&mut self, config: Config, sites: &Sites, now: Instant) {
        let mut old: Ports = std::mem::take(&mut self.ports);
        for (&key, site) in sites {
            let Some(address) = Port::source(site) else { continue };
            let is_same = |_: &_, kept: &mut Port| {
                (kept.address, kept.is_passive()) == (address, site.is_passive)
            };
            let kept: Option<Port> =
                old.extract_if(key..=key, is_same).next().map(|(_, port)| port);
            let mut port: Port =
                kept.unwrap_or_else(|| Port::new(address, self.random.u32(..), now));
            port.configure(site, &config, now);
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

    /// What BFD says of a neighbour.
    pub fn set_silent(&mut self, ifindex: u32, neighbor: IpAddr, is_silent: bool, now: Instant) {
        let port: Option<&mut Port> = self.ports.get_mut(&(ifindex, net::family(neighbor)));
        if port.is_some_and(|port| port.set_silent(neighbor, is_silent, now)) {
            self.neighbor_changed(ifindex, neighbor);
        }
    }

    fn count(&mut self, outcome: Result<(), Fault>) {
        outcome.err().into_iter().for_each(|fault| *self.faults.entry(fault).or_default() += 1);
    }

    fn send(&mut self, port: u32, family: Family, message: &[u8]) {
        let destination: IpAddr = match family {
            Family::V4 => [224, 0, 0, 13].into(),
            Family::V6 => [0xff02, 0, 0, 0, 0, 0, 0, 0xd_u16].into(),
        };
        let speaking: Option<&Port> = self.ports.get(&(port, family)).filter(|it| !it.is_passive());
        if let Some(&Port { address: source, .. }) = speaking {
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
        self.elect(around, now);
        if now >= self.next_refresh {
            self.refused.retain(|_, (_, until)| now < *until);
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
            let entries =
                entries.into_values().flat_map(|entry| self.with_prunes(entry, (port, upstream)));
            let message: JoinPrune =
                JoinPrune { upstream, holdtime: JOIN_HOLDTIME, entries: entries.collect() };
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
        let asked = port.querier.take_changed().into_iter();
        self.marked.extend(asked.flat_map(|asked| self.config.policy.serving(asked)));
        let gone: Vec<IpAddr> = port.expire(now);
        self.marked.extend(port.follow_designation(&self.config.policy, now));
        if let Some(is_early) = port.take_hello(now) {
            let hello: Vec<u8> = port.hello.to_bytes();
            self.send(ifindex, family, &hello);
            self.send_reminders(ifindex, family);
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
        self.config.is_uninformed = true;
        self.standings.clear();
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
