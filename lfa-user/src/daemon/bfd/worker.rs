//! The thread that keeps BFD's timers and writes the silence words.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    os::fd::AsFd,
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use anyhow::Result;
use lfa_common::{board::PeerSlot, session::SessionSlot};

use super::{Spec, endpoint::Endpoint, tap::Tap};
use crate::{
    daemon::{
        Options,
        chassis::Chores,
        hold_down::HoldDown,
        status::BfdStatus,
        thread::{self, Inbox},
    },
    dataplane::{Clock, Program, Ring, SharedBoard},
    protocol::bfd::{Health, Timing},
};

/// A thread of this priority is this late only if the whole machine stood still. Packets may then
/// be waiting in front of XDP, and get as long again to arrive.
const STALL: Duration = Duration::from_millis(2);

pub struct Worker {
    board: SharedBoard,
    heard: Ring,
    tap: Tap,
    /// None if it only watches.
    timing: Option<Timing>,
    restore_after: Duration,
    /// By slot, each with the status that was last reported.
    endpoints: BTreeMap<u16, (Endpoint, Option<BfdStatus>)>,
    peers: HashMap<PeerSlot, HoldDown>,
    reports: mpsc::Sender<(u16, Option<BfdStatus>)>,
    chores: Arc<Chores>,
}

fn slot(board: &SharedBoard, spec: Spec) -> &SessionSlot {
    &board.sessions[usize::from(spec.slot)]
}

impl Worker {
    pub fn new(
        program: &mut Program,
        options: &Options,
        reports: mpsc::Sender<(u16, Option<BfdStatus>)>,
        chores: Arc<Chores>,
    ) -> Result<Self> {
        Ok(Self {
            board: program.board(),
            heard: program.take_ring("HEARD")?,
            tap: Tap::open()?,
            timing: options.bfd,
            restore_after: options.restore_after,
            endpoints: BTreeMap::new(),
            peers: HashMap::new(),
            reports,
            chores,
        })
    }

    pub fn run(mut self, inbox: &Inbox<Vec<Spec>>) {
        thread::become_punctual();
        let clock: Clock = Clock::new();
        let (mut deadline, mut patient_until): (Option<Instant>, Instant) = (None, Instant::now());
        loop {
            let [_, tapped]: [bool; 2] = inbox.wait(
                [self.heard.as_fd(), self.tap.as_fd()],
                deadline.map(|due| due.saturating_duration_since(Instant::now())),
            );
            let now: Instant = Instant::now();
            let Some(orders) = inbox.take() else { return };
            orders.into_iter().for_each(|specs| self.adopt(&specs, now));
            self.read_packets(tapped, now);
            if deadline.is_some_and(|due| now > due + STALL && due > patient_until) {
                patient_until = now + STALL;
            }
            for (endpoint, _) in self.endpoints.values_mut().filter(|_| now >= patient_until) {
                let slot: &SessionSlot = slot(&self.board, endpoint.spec);
                endpoint.expire(slot, clock.instant(slot.heard.get()), now);
            }
            let has_flipped: bool = self.judge_peers(now);
            let endpoints = self.endpoints.values_mut().filter_map(|(endpoint, _)| {
                endpoint.advance(slot(&self.board, endpoint.spec), self.timing, now)
            });
            deadline = endpoints
                .chain(self.peers.values().filter_map(HoldDown::deadline))
                .min()
                .map(|due| due.max(patient_until));
            if self.report() || has_flipped {
                self.chores.survey.notify_one();
            }
        }
    }

    fn adopt(&mut self, specs: &[Spec], now: Instant) {
        let mut old: BTreeMap<u16, (Endpoint, Option<BfdStatus>)> =
            std::mem::take(&mut self.endpoints);
        for &spec in specs {
            let kept =
                old.remove(&spec.slot).filter(|(endpoint, _)| endpoint.spec.key() == spec.key());
            let (mut endpoint, _) =
                kept.unwrap_or_else(|| (Endpoint::new(spec, slot(&self.board, spec), now), None));
            endpoint.spec = spec;
            self.reports.send((spec.slot, None)).ok();
            self.endpoints.insert(spec.slot, (endpoint, None));
            self.peers.entry(spec.peer).or_insert_with(|| HoldDown::new(self.restore_after, true));
        }
        for (peer, _) in
            self.peers.extract_if(|peer, _| specs.iter().all(|spec| spec.peer != *peer))
        {
            self.board.silence(peer).set(0);
        }
    }

    fn read_packets(&mut self, tapped: bool, now: Instant) {
        if tapped {
            self.tap.drain(|ifindex, address, packet| {
                let found = self.endpoints.values_mut().find(|(endpoint, _)| {
                    (endpoint.spec.ifindex, endpoint.spec.address) == (ifindex, address)
                });
                found.into_iter().for_each(|(endpoint, _)| {
                    endpoint.sent(slot(&self.board, endpoint.spec), packet, now)
                });
            });
        }
        while let Some(heard) = self.heard.next_heard() {
            if let Some((endpoint, _)) = self.endpoints.get_mut(&(heard.slot as u16)) {
                endpoint.receive(slot(&self.board, endpoint.spec), heard.packet, now);
            }
        }
    }

    /// A neighbour is silent if any session with it has failed. Returns whether a word changed.
    fn judge_peers(&mut self, now: Instant) -> bool {
        let failed: HashSet<PeerSlot> = self
            .endpoints
            .values()
            .filter(|(endpoint, _)| endpoint.health() == Health::Failed)
            .map(|(endpoint, _)| endpoint.spec.peer)
            .collect();
        let mut has_flipped: bool = false;
        for (&peer, hold_down) in &mut self.peers {
            if failed.contains(&peer) {
                hold_down.lost_carrier(now)
            } else {
                hold_down.has_carrier(now)
            }
            let silence: u64 = (!hold_down.is_live()).into();
            if self.board.silence(peer).get() != silence {
                self.board.silence(peer).set(silence);
                has_flipped = true;
            }
        }
        has_flipped
    }

    /// Returns whether there was news.
    fn report(&mut self) -> bool {
        let mut has_news: bool = false;
        for (&slot, (endpoint, known)) in &mut self.endpoints {
            if std::mem::replace(known, endpoint.status()) != *known {
                has_news |= self.reports.send((slot, known.clone())).is_ok();
            }
        }
        has_news
    }
}
