//! BFD on the adjacencies (RFC 5881): which sessions there may be, and what they have found.
//!
//! XDP notes when each neighbour was last heard. The [`worker`] thread keeps the timers and
//! writes a neighbour's silence word, so the control loop has no part in a failover.

mod endpoint;
mod tap;
mod worker;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    net::IpAddr,
    sync::{Arc, mpsc},
};

use anyhow::Result;
use lfa_common::{
    board::{MAX_PEERS, PeerSlot},
    index::{Key, Kind},
    session::MAX_SESSIONS,
};

use self::worker::Worker;
use super::{
    Options,
    chassis::Chores,
    links::{LinkState, Links},
    needs::{Adjacency, LinkName},
    slots::Slots,
    status::BfdStatus,
    thread::Helper,
};
use crate::{
    dataplane::{Program, SharedBoard, address_words},
    net,
};

/// A neighbour's address that a session may be with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Spec {
    slot: u16,
    peer: PeerSlot,
    ifindex: u32,
    address: IpAddr,
    /// It is the neighbour's first of its family, so a session of our own goes to it.
    is_first: bool,
}

impl Spec {
    fn key(&self) -> Key {
        Kind::Session.key(self.ifindex, address_words(self.address))
    }
}

pub struct Bfd {
    worker: Helper<Vec<Spec>>,
    board: SharedBoard,
    news: mpsc::Receiver<(u16, Option<BfdStatus>)>,
    statuses: HashMap<u16, BfdStatus>,
    specs: BTreeMap<(LinkName, IpAddr), Spec>,
    peers: HashMap<(LinkName, String), PeerSlot>,
    peer_slots: Slots,
    session_slots: Slots,
}

impl Bfd {
    pub fn start(program: &mut Program, options: &Options, chores: Arc<Chores>) -> Result<Self> {
        let (reports, news) = mpsc::channel();
        let worker: Worker = Worker::new(program, options, reports, chores)?;
        Ok(Self {
            worker: Helper::start("lfa-bfd", move |inbox| worker.run(&inbox))?,
            board: program.board(),
            news,
            statuses: HashMap::new(),
            specs: BTreeMap::new(),
            peers: HashMap::new(),
            peer_slots: Slots::new(MAX_PEERS),
            session_slots: Slots::new(MAX_SESSIONS),
        })
    }

    /// Follows the adjacencies. Those beyond the tables' size get no session.
    pub fn sync(
        &mut self,
        adjacencies: &[Adjacency],
        links: &Links,
        program: &mut Program,
    ) -> Result<()> {
        for (slot, status) in self.news.try_iter() {
            self.statuses.remove(&slot);
            self.statuses.extend(status.map(|status| (slot, status)));
        }
        let mut specs: BTreeMap<(LinkName, IpAddr), Spec> = BTreeMap::new();
        let mut peers: HashMap<(LinkName, String), PeerSlot> = HashMap::new();
        for Adjacency { link, neighbor, addresses } in adjacencies {
            let name: (LinkName, String) = (link.clone(), neighbor.clone());
            let Some(ifindex) = links.get(link).and_then(LinkState::ifindex) else { continue };
            let Some(peer) =
                self.peers.remove(&name).or_else(|| self.peer_slots.take().map(PeerSlot))
            else {
                continue;
            };
            peers.insert(name, peer);
            let mut families: HashSet<net::Family> = HashSet::new();
            for &address in addresses {
                let key: (LinkName, IpAddr) = (link.clone(), address);
                let kept: Option<u16> =
                    self.specs.get(&key).filter(|old| old.ifindex == ifindex).map(|old| old.slot);
                if !specs.contains_key(&key)
                    && let Some(slot) = kept.or_else(|| self.session_slots.take())
                {
                    specs.insert(
                        key,
                        Spec {
                            slot,
                            peer,
                            ifindex,
                            address,
                            is_first: families.insert(net::family(address)),
                        },
                    );
                }
            }
        }
        std::mem::replace(&mut self.peers, peers)
            .into_values()
            .for_each(|peer| self.peer_slots.give_back(peer.0));
        if specs == self.specs {
            return Ok(());
        }
        for (key, old) in std::mem::replace(&mut self.specs, specs) {
            if self.specs.get(&key).is_none_or(|new| new.slot != old.slot) {
                program.unindex(old.key());
                self.session_slots.give_back(old.slot);
            }
        }
        self.worker.send(self.specs.values().copied().collect());
        self.specs.values().try_for_each(|spec| program.index(spec.key(), spec.slot.into()))
    }

    pub fn peer(&self, link: &LinkName, address: IpAddr) -> PeerSlot {
        self.specs.get(&(link.clone(), address)).map(|spec| spec.peer).unwrap_or_default()
    }

    /// The neighbours' addresses that XDP sends nothing to.
    pub fn silent(&self) -> BTreeSet<(LinkName, IpAddr)> {
        self.specs
            .iter()
            .filter(|(_, spec)| self.board.silence(spec.peer).get() != 0)
            .map(|(key, _)| key.clone())
            .collect()
    }

    pub fn status(&self, adjacency: &Adjacency) -> Vec<BfdStatus> {
        let specs = adjacency
            .addresses
            .iter()
            .filter_map(|&address| self.specs.get(&(adjacency.link.clone(), address)));
        specs.filter_map(|spec| self.statuses.get(&spec.slot).cloned()).collect()
    }
}
