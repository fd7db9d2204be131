//! BFD with the adjacencies and PIM's neighbours (RFC 5881): which sessions there may be, and what they have found.
//!
//! XDP notes when each neighbour was last heard. The [`worker`] thread keeps the timers and
//! writes a neighbour's silence word, so the control loop has no part in a failover.
//!
//! Sessions outlive the process. Each has a [`record`] in a map of the program, from which XDP
//! answers the neighbour until the lease ends. A successor resumes from that [`inheritance`], and
//! sends at once. It hears nothing until its own program is on the ports, so its detection timers
//! start at [`Bfd::take_over`].

mod endpoint;
mod inheritance;
mod legacy;
mod record;
mod restarts;
mod silence;
mod socket;
mod tap;
mod worker;

use std::{
    borrow::Cow,
    collections::{BTreeSet, HashMap, HashSet},
    net::IpAddr,
    sync::{Arc, mpsc},
    time::Instant,
};

use anyhow::Result;
use lfa_common::{
    board::{MAX_PEERS, PeerSlot, Silence},
    index::{Key, Kind},
    session::MAX_SESSIONS,
};
use serde::{Deserialize, Serialize};

use self::{
    inheritance::Inheritance,
    restarts::Restarts,
    worker::{Order, Report, Task, Worker},
};
use crate::{
    adjacency::{Adjacencies, LinkState},
    fib::bpf::{Attachments, Program, SharedBoard, address_words},
    igp::Daemon,
    kernel::packet_socket::PacketSocket,
    model::{Adjacency, LinkName},
    net::{self, Family},
    protocol::bfd::Timing,
    slots::Slots,
    thread::Helper,
};

/// A router on one of the links.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Neighbor {
    /// A session of our own goes to its first address of each family.
    adjacency: Adjacency,
    ifindex: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BfdStatus {
    pub address: IpAddr,
    /// `lfa`, or `daemon` for a session that is only watched.
    pub owner: Cow<'static, str>,
    pub up: bool,
    pub detection_us: Option<u64>,
}

/// The far end of a session. It is the same for a successor, whatever that calls the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Address {
    ifindex: u32,
    ip: IpAddr,
}

impl Address {
    fn key(self) -> Key {
        Kind::Session.key(self.ifindex, address_words(self.ip))
    }
}

/// A neighbour's address that a session may be with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Spec {
    slot: u16,
    peer: PeerSlot,
    address: Address,
    /// It is the neighbour's first of its family, so a session of our own goes to it.
    is_first: bool,
}

/// Dropping it leaves the sessions for a successor. [`Bfd::leave`] ends them.
pub struct Bfd {
    worker: Helper<Order>,
    pub tap: Arc<PacketSocket>,
    board: SharedBoard,
    opens_sessions: bool,
    inheritance: Inheritance,
    has_taken_over: bool,
    news: mpsc::Receiver<Report>,
    statuses: HashMap<u16, BfdStatus>,
    /// Those of the latest [`Bfd::sync`] that succeeded.
    neighbors: Option<Vec<Neighbor>>,
    specs: HashMap<Address, Spec>,
    /// The addresses that XDP's index has.
    indexed: HashSet<Address>,
    addresses: HashMap<(Arc<str>, IpAddr), Address>,
    peers: HashMap<(Arc<str>, String), PeerSlot>,
    /// The neighbours that the worker knows to be restarting.
    restarting: HashSet<PeerSlot>,
    peer_slots: Slots,
    session_slots: Slots,
}

/// Ends the sessions that a dead process left, where no [`Bfd`] will continue them. The neighbours
/// see no failure if this comes before its program is removed or replaced.
pub fn dismiss(attachments: &Attachments) {
    Inheritance::read(attachments).dismiss(|_| false);
}

impl Bfd {
    /// Without `timing`, sessions are only watched. Another thread calls `on_news` when a silence
    /// word or a status has changed. It must not block, and [`Bfd::report`] collects the news.
    /// `daemon` finds the routing daemon, which knows whether a silent neighbour is restarting.
    pub fn start(
        program: &mut Program,
        timing: Option<Timing>,
        daemon: impl Fn() -> Option<Daemon> + Send + 'static,
        on_news: impl Fn() + Send + 'static,
    ) -> Result<Self> {
        let (reports, news): (mpsc::Sender<Report>, mpsc::Receiver<Report>) = mpsc::channel();
        let worker: Worker = Worker::new(program, timing, Restarts::start(daemon)?, reports)?;
        Ok(Self {
            tap: worker.tap.socket.clone(),
            worker: Helper::start("lfa-bfd", move |inbox| worker.run(&inbox, on_news))?,
            board: program.board(),
            opens_sessions: timing.is_some(),
            inheritance: Inheritance::read(&program.attachments),
            has_taken_over: false,
            news,
            statuses: HashMap::new(),
            neighbors: None,
            specs: HashMap::new(),
            indexed: HashSet::new(),
            addresses: HashMap::new(),
            peers: HashMap::new(),
            restarting: HashSet::new(),
            peer_slots: Slots::new(MAX_PEERS),
            session_slots: Slots::new(MAX_SESSIONS),
        })
    }

    /// Follows the neighbours. Those beyond the tables' size get no session. When it returns, one
    /// that a predecessor had down is silent. `others` are PIM's, each with its interface and its
    /// addresses, and may be adjacencies too.
    pub fn sync(
        &mut self,
        adjacencies: &Adjacencies,
        others: &[(u32, Vec<IpAddr>)],
        program: &mut Program,
    ) -> Result<()> {
        let neighbor = |adjacency: &Adjacency| {
            Some(Neighbor {
                ifindex: adjacencies.link(&adjacency.link)?.ifindex()?,
                adjacency: adjacency.clone(),
            })
        };
        let mut neighbors: Vec<Neighbor> = adjacencies.iter().filter_map(neighbor).collect();
        for &(ifindex, ref addresses) in others {
            let is_it = |known: &Neighbor| {
                known.ifindex == ifindex
                    && known.adjacency.addresses.iter().any(|it| addresses.contains(it))
            };
            if let Some(&first) = addresses.first().filter(|_| !neighbors.iter().any(is_it)) {
                // No link has this name, so no adjacency hears of its session.
                let (link, neighbor): (LinkName, String) =
                    ("".into(), format!("{first}%{ifindex}"));
                neighbors.push(Neighbor {
                    adjacency: Adjacency { link, neighbor, addresses: vec![first] },
                    ifindex,
                });
            }
        }
        if self.neighbors.as_ref() != Some(&neighbors) {
            self.neighbors = None;
            self.follow(&neighbors, program)?;
            self.neighbors = Some(neighbors);
        }
        Ok(())
    }

    /// The IGP helps the neighbours with these names through a graceful restart, so the end of their
    /// sessions is no failure (RFC 5882 section 4.3.2.1).
    pub fn set_restarting(&mut self, names: &BTreeSet<String>) {
        let peers = self.peers.iter().filter(|((_, name), _)| names.contains(name));
        let peers: HashSet<PeerSlot> = peers.map(|(_, &peer)| peer).collect();
        if std::mem::replace(&mut self.restarting, peers) != self.restarting {
            self.order(Task::Restarting(self.restarting.clone()));
        }
    }

    /// Tells the adjacencies what the worker has found.
    pub fn report(&mut self, adjacencies: &mut Adjacencies, now: Instant) {
        for (slot, status) in self.news.try_iter() {
            self.statuses.remove(&slot);
            self.statuses.extend(status.map(|status| (slot, status)));
        }
        for Neighbor { adjacency: Adjacency { link, addresses, .. }, .. } in
            self.neighbors.iter().flatten()
        {
            let Some((&first, state)) = addresses.first().zip(adjacencies.link(link)) else {
                continue;
            };
            let word: u64 = self.board.silence(self.peer(link, first)).get();
            let has_failed: bool = word == Silence::Failed as u64;
            // It may have failed and recovered since the last look.
            if has_failed || word == Silence::Damped as u64 && state.bfd_state(first).is_trusted() {
                adjacencies.set_bfd(link, addresses, true, now);
            }
            if !has_failed
                && adjacencies.link(link).is_some_and(|state| state.bfd_state(first).is_down())
            {
                adjacencies.set_bfd(link, addresses, false, now);
            }
            adjacencies.link(link).into_iter().for_each(|state| self.damp_one(link, state, first));
        }
    }

    /// Brings the words of a link's neighbours in line with their damping. A failure stays.
    pub fn damp(&self, name: &LinkName, link: &LinkState) {
        link.adjacencies
            .iter()
            .filter_map(|adjacency| adjacency.addresses.first())
            .for_each(|&first| self.damp_one(name, link, first));
    }

    fn damp_one(&self, name: &LinkName, link: &LinkState, address: IpAddr) {
        let [heard, damped] = [Silence::Heard, Silence::Damped].map(|silence| silence as u64);
        let (old, new): (u64, u64) =
            if link.bfd_state(address).is_trusted() { (damped, heard) } else { (heard, damped) };
        self.spec(name, address).map(|spec| self.board.silence(spec.peer).exchange(old, new));
    }

    fn follow(&mut self, neighbors: &[Neighbor], program: &mut Program) -> Result<()> {
        self.assign_slots(neighbors);
        for address in self.indexed.extract_if(|address| !self.specs.contains_key(address)) {
            program.unindex(address.key());
        }
        let now: Instant = Instant::now();
        let specs =
            self.specs.values().map(|&spec| (spec, self.inheritance.claim(spec.address, now)));
        self.order(Task::Follow(specs.collect()));
        if self.has_taken_over {
            self.inheritance.settle(|address| self.specs.contains_key(&address));
        }
        for (&address, spec) in &self.specs {
            if !self.indexed.contains(&address) {
                program.index(address.key(), spec.slot.into())?;
                self.indexed.insert(address);
            }
        }
        Ok(())
    }

    /// A neighbour or an address that stays keeps its slot.
    fn assign_slots(&mut self, neighbors: &[Neighbor]) {
        let mut old_peers: HashMap<(Arc<str>, String), PeerSlot> = std::mem::take(&mut self.peers);
        let mut old_specs: HashMap<Address, Spec> = std::mem::take(&mut self.specs);
        self.addresses.clear();
        for Neighbor { adjacency: Adjacency { link, neighbor: name, addresses }, ifindex } in
            neighbors
        {
            let name: (Arc<str>, String) = (link.clone(), name.clone());
            let known: Option<PeerSlot> =
                old_peers.remove(&name).or_else(|| self.peers.get(&name).copied());
            let Some(peer) = known.or_else(|| self.peer_slots.take().map(PeerSlot)) else {
                continue;
            };
            self.peers.insert(name, peer);
            let mut families: HashSet<Family> = HashSet::new();
            for &ip in addresses {
                let address: Address = Address { ifindex: *ifindex, ip };
                let kept: Option<u16> = old_specs.remove(&address).map(|old| old.slot);
                if !self.specs.contains_key(&address)
                    && let Some(slot) = kept.or_else(|| self.session_slots.take())
                {
                    let is_first: bool = families.insert(net::family(ip));
                    self.specs.insert(address, Spec { slot, peer, address, is_first });
                }
                self.addresses.insert((link.clone(), ip), address);
            }
        }
        old_peers.into_values().for_each(|peer| self.peer_slots.give_back(peer.0));
        old_specs.into_values().for_each(|spec| self.session_slots.give_back(spec.slot));
    }

    /// Waits for one round of the worker, which never blocks.
    fn order(&self, task: Task) {
        let (done, outcome): (mpsc::Sender<()>, mpsc::Receiver<()>) = mpsc::channel();
        self.worker.send(Order { task, done });
        outcome.recv().ok();
    }

    /// `replace` puts this process's program in place of any predecessor's. Inherited sessions
    /// that no [`Bfd::sync`] has named end before that, while XDP still answers for them.
    pub fn take_over(&mut self, replace: impl FnOnce() -> Result<()>) -> Result<()> {
        self.inheritance.dismiss(|address| {
            self.opens_sessions && self.specs.get(&address).is_some_and(|spec| spec.is_first)
        });
        replace()?;
        self.order(Task::TakeOver(self.inheritance.unread()));
        self.inheritance.settle(|address| self.specs.contains_key(&address));
        self.has_taken_over = true;
        Ok(())
    }

    /// Ends the sessions of our own, and tells the neighbours that this is no failure.
    pub fn leave(self) {
        self.order(Task::Leave);
    }

    fn spec(&self, link: &Arc<str>, address: IpAddr) -> Option<&Spec> {
        self.specs.get(self.addresses.get(&(link.clone(), address))?)
    }

    pub fn peer(&self, link: &Arc<str>, address: IpAddr) -> PeerSlot {
        self.spec(link, address).map(|spec| spec.peer).unwrap_or_default()
    }

    pub fn peer_on(&self, ifindex: u32, ip: IpAddr) -> Option<PeerSlot> {
        self.specs.get(&Address { ifindex, ip }).map(|spec| spec.peer)
    }

    pub fn has_failed(&self, peer: PeerSlot) -> bool {
        self.board.silence(peer).get() == Silence::Failed as u64
    }

    /// Whether some session with it is, as of the latest [`Bfd::report`].
    pub fn is_up(&self, peer: PeerSlot) -> bool {
        let mut specs = self.specs.values().filter(|spec| spec.peer == peer);
        specs.any(|spec| self.statuses.get(&spec.slot).is_some_and(|status| status.up))
    }

    pub fn opens_sessions(&self) -> bool {
        self.opens_sessions
    }

    /// The sessions with a neighbour's addresses, as of the latest [`Bfd::report`].
    pub fn status(&self, link: &Arc<str>, addresses: &[IpAddr]) -> Vec<BfdStatus> {
        let specs = addresses.iter().filter_map(|&address| self.spec(link, address));
        specs.filter_map(|spec| self.statuses.get(&spec.slot).cloned()).collect()
    }
}
