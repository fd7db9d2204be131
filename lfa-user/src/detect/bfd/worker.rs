//! The thread that keeps BFD's timers and writes the silence words.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    os::fd::AsFd,
    sync::mpsc,
    time::{Duration, Instant},
};

use anyhow::Result;
use lfa_common::board::PeerSlot;

use super::{
    Address, BfdStatus, Spec,
    endpoint::{Context, Endpoint},
    inheritance::Inherited,
    record,
    restarts::Restarts,
    silence::Silences,
    tap::{Tap, Tapped},
};
use crate::{
    fib::bpf::{Clock, Program, Ring},
    protocol::bfd::{Packet, Timing},
    thread::{self, Inbox},
};

/// A thread of this priority is this late only if the whole machine stood still. Packets may then
/// be waiting in front of XDP, and get as long again to arrive.
const STALL: Duration = Duration::from_millis(2);

pub enum Task {
    /// Have these endpoints and no others. A new one resumes what it inherits.
    Follow(Vec<(Spec, Option<Inherited>)>),
    /// The predecessor's program is gone, and had heard these packets.
    TakeOver(HashMap<Address, Packet>),
    /// The IGP helps these neighbours through a graceful restart, and no others.
    Restarting(HashSet<PeerSlot>),
    /// End every session, and the thread.
    Leave,
}

pub struct Order {
    pub task: Task,
    /// Dropped once the silence words and the reports show the outcome.
    pub done: mpsc::Sender<()>,
}

/// A slot, and the new status of its session.
pub type Report = (u16, Option<BfdStatus>);

pub struct Worker {
    context: Context,
    heard: Ring,
    pub tap: Tap,
    /// A predecessor's program gets the neighbours' packets, so their silence means nothing.
    is_deaf: bool,
    /// By slot, each with the status that was last reported.
    endpoints: BTreeMap<u16, (Endpoint, Option<BfdStatus>)>,
    slots: HashMap<Address, u16>,
    silences: Silences,
    restarts: Restarts,
    reports: mpsc::Sender<Report>,
}

impl Worker {
    pub fn new(
        program: &mut Program,
        timing: Option<Timing>,
        restarts: Restarts,
        reports: mpsc::Sender<Report>,
    ) -> Result<Self> {
        Ok(Self {
            context: Context { sessions: program.sessions()?, clock: Clock::new(), timing },
            heard: program.take_ring("HEARD")?,
            tap: Tap::open(program.take_ring("SENT")?)?,
            is_deaf: program.attachments.is_inheriting(),
            endpoints: BTreeMap::new(),
            slots: HashMap::new(),
            silences: Silences::new(program.board()),
            restarts,
            reports,
        })
    }

    pub fn run(mut self, inbox: &Inbox<Order>, on_news: impl Fn()) {
        thread::become_punctual();
        let (mut deadline, mut patient_until): (Option<Instant>, Instant) = (None, Instant::now());
        loop {
            let [_, by_socket, by_ring]: [bool; 3] = inbox.wait(
                [self.heard.as_fd(), self.tap.socket.as_fd(), self.tap.ring.as_fd()],
                deadline.map(|due| due.saturating_duration_since(Instant::now())),
            );
            let now: Instant = Instant::now();
            let Some(orders) = inbox.take() else { return };
            let waiting: Option<Vec<mpsc::Sender<()>>> =
                orders.into_iter().map(|order| self.obey(order, now)).collect();
            let Some(waiting) = waiting else { return };
            self.read_packets(by_socket || by_ring, now);
            if deadline.is_some_and(|due| now > due + STALL && due > patient_until) {
                patient_until = now + STALL;
            }
            if now >= patient_until && !self.is_deaf {
                self.endpoints.values_mut().for_each(|(endpoint, _)| endpoint.expire(now));
            }
            let endpoints = self.endpoints.values_mut().map(|(endpoint, _)| endpoint);
            let has_flipped: bool =
                self.silences.judge(&self.restarts.failed_peers(endpoints, now));
            deadline = self.transmit(now).map(|due| due.max(patient_until));
            if self.report() || has_flipped {
                on_news();
            }
            drop(waiting);
        }
    }

    /// None when it is time to stop. The silence words then stay as they are.
    fn obey(&mut self, Order { task, done }: Order, now: Instant) -> Option<mpsc::Sender<()>> {
        match task {
            Task::Follow(specs) => self.follow(specs, now),
            Task::TakeOver(unread) if std::mem::take(&mut self.is_deaf) => {
                for (endpoint, _) in self.endpoints.values_mut() {
                    endpoint.take_over(unread.get(&endpoint.spec.address).copied(), now);
                }
            }
            Task::TakeOver(_) => {}
            Task::Restarting(peers) => self.restarts.helped = peers,
            Task::Leave => {
                for (endpoint, _) in self.endpoints.values() {
                    endpoint.say_farewell();
                    record::erase(endpoint.slot());
                }
                return None;
            }
        }
        Some(done)
    }

    fn follow(&mut self, specs: Vec<(Spec, Option<Inherited>)>, now: Instant) {
        self.slots = specs.iter().map(|(spec, _)| (spec.address, spec.slot)).collect();
        self.silences.set_peers(&specs.iter().map(|(spec, _)| spec.peer).collect());
        let gone = self.endpoints.extract_if(.., |slot, (endpoint, _)| {
            self.slots.get(&endpoint.spec.address) != Some(slot)
        });
        for (slot, (endpoint, _)) in gone {
            // Before the take-over the session is the predecessor's, should this start fail.
            if !self.is_deaf {
                endpoint.say_farewell();
            }
            record::erase(endpoint.slot());
            self.reports.send((slot, None)).ok();
        }
        for (spec, inherited) in specs {
            let (endpoint, _) = self.endpoints.entry(spec.slot).or_insert_with(|| {
                let mut endpoint: Endpoint = Endpoint::new(spec, self.context.clone(), now);
                inherited.into_iter().for_each(|inherited| endpoint.resume(inherited, now));
                (endpoint, None)
            });
            endpoint.spec = spec;
        }
    }

    fn read_packets(&mut self, tapped: bool, now: Instant) {
        if tapped {
            self.tap.drain(|ifindex, ip, packet| {
                if let Some(slot) = self.slots.get(&Address { ifindex, ip })
                    && let Some((endpoint, _)) = self.endpoints.get_mut(slot)
                {
                    match packet {
                        Tapped::Sent(packet) => endpoint.sent(packet, now),
                        Tapped::Heard(words) => endpoint.receive(words, now),
                    }
                }
            });
        }
        while let Some(heard) = self.heard.next_heard() {
            if let Some((endpoint, _)) = self.endpoints.get_mut(&(heard.slot as u16)) {
                endpoint.receive(heard.packet, now);
            }
        }
    }

    /// Sends what is due, and returns when there is next something to do.
    fn transmit(&mut self, now: Instant) -> Option<Instant> {
        let deadlines = self.endpoints.values_mut().flat_map(|(endpoint, _)| {
            [endpoint.transmit(now), endpoint.expiry().filter(|_| !self.is_deaf)]
        });
        deadlines.flatten().chain(self.restarts.deadline(now)).min()
    }

    /// Returns whether there was news.
    fn report(&mut self) -> bool {
        let mut has_news: bool = false;
        for (&slot, (endpoint, known)) in &mut self.endpoints {
            if endpoint.publish() && std::mem::replace(known, endpoint.status()) != *known {
                has_news |= self.reports.send((slot, known.clone())).is_ok();
            }
        }
        has_news
    }
}
