//! The thread that raises links, and reports those that lose carrier.
//!
//! Netlink takes a millisecond to tell of that, and up to a second when the kernel batches its
//! events. Where the kernel lets packets read carrier, the first to find it gone clears the liveness
//! word and wakes this thread. Elsewhere, the thread reads the `carrier_down_count` of each port that
//! traffic relies on, which takes no lock.

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    os::{fd::AsFd, unix::fs::FileExt},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use itertools::Itertools;
use lfa_common::{
    board::{LinkSlot, Liveness},
    device::{LAYERS, MAX_MEMBERS},
};
use tracing::{debug, info, warn};

use crate::{
    adjacency::{LinkState, Port},
    fib::bpf::{Devices, Ring, SharedBoard},
    kernel::{
        interfaces::{self, Interfaces},
        mounts::PrivateMount,
        netlink::{Message, Netlink},
    },
    model::LinkName,
    thread::{self, Helper, Inbox},
};

/// The polling of a port ends after one whole window without a packet for it.
const TRAFFIC_WINDOW: Duration = Duration::from_millis(50);

/// One period in which a link has carrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watch {
    slot: LinkSlot,
    /// The interface that the link sends on, its own, and the lowest. They are often the same.
    layers: [u32; LAYERS],
    /// As [`Port::members`].
    members: [u32; MAX_MEMBERS],
    /// How often the lowest had lost carrier before.
    carrier_losses: u32,
}

enum Command {
    /// With the port's `carrier_down_count`.
    Raise(Watch, Option<File>, Liveness),
    /// From one liveness to another, unless the link has failed since.
    Change(LinkSlot, Liveness, Liveness),
    Lower(LinkSlot),
}

pub struct Carrier {
    worker: Helper<Command>,
    /// None when polling is off or impossible.
    sysfs: Option<PrivateMount>,
    raised: HashMap<LinkName, (Watch, Liveness)>,
}

impl Carrier {
    /// Polls every `period`, if there is one, and reports the watches that end in a failure.
    pub fn start(
        board: SharedBoard,
        doorbell: Ring,
        devices: Devices,
        sysfs: Option<PrivateMount>,
        period: Option<Duration>,
        report: impl Fn(Vec<Watch>) + Send + 'static,
    ) -> Result<Self> {
        let netlink: Netlink = Netlink::listen(None, &[libc::RTNLGRP_LINK])
            .context("cannot listen for link events")?;
        let worker: Worker = Worker {
            board,
            doorbell,
            devices,
            netlink,
            report: Box::new(report),
            period,
            watched: Vec::new(),
        };
        Ok(Self {
            worker: Helper::start("lfa-detector", move |inbox| worker.run(&inbox))?,
            sysfs,
            raised: HashMap::new(),
        })
    }

    /// Brings a link's liveness word in line with its state.
    pub fn follow(
        &mut self,
        name: &LinkName,
        link: &LinkState,
        slot: LinkSlot,
        interfaces: &Interfaces,
    ) {
        let Some(&Port {
            ifindex,
            egress_ifindex,
            carrier_ifindex: port,
            carrier_losses,
            members,
            ..
        }) = link.port.as_ref().ok().filter(|_| !link.own_state().is_down())
        else {
            return self.lower(name);
        };
        let watch: Watch =
            Watch { slot, layers: [egress_ifindex, ifindex, port], members, carrier_losses };
        let liveness: Liveness =
            if link.own_state().is_trusted() { Liveness::Up } else { Liveness::Damped };
        match self.raised.get(name) {
            Some(&known) if known == (watch, liveness) => {}
            Some(&(known, old)) if known == watch => {
                self.worker.send(Command::Change(slot, old, liveness))
            }
            _ => {
                self.lower(name);
                let counter: Option<File> = self
                    .sysfs
                    .as_ref()
                    .zip(interfaces.get(&port))
                    .and_then(|(sysfs, port)| open_counter(sysfs, &port.name));
                self.worker.send(Command::Raise(watch, counter, liveness));
            }
        }
        if self.raised.insert(name.clone(), (watch, liveness)) != Some((watch, liveness))
            && liveness == Liveness::Up
        {
            info!("link {name} carries traffic");
        }
    }

    pub fn lower(&mut self, name: &str) {
        self.raised
            .remove(name)
            .into_iter()
            .for_each(|(watch, _)| self.worker.send(Command::Lower(watch.slot)));
    }

    /// The links whose present watches these are.
    pub fn links_of(&self, ended: &[Watch]) -> Vec<LinkName> {
        self.raised
            .iter()
            .filter(|(_, (watch, _))| ended.contains(watch))
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// Whether the thread has raised every link that it was told to.
    pub fn has_caught_up(&self, board: &SharedBoard) -> bool {
        self.raised
            .values()
            .all(|(watch, _)| board.liveness(watch.slot).get() != Liveness::Down as u64)
    }
}

fn open_counter(sysfs: &PrivateMount, interface: &str) -> Option<File> {
    File::open(sysfs.path(&format!("class/net/{interface}/carrier_down_count")))
        .inspect_err(|error| {
            warn!("cannot poll {interface}, so only netlink reports its failure: {error}")
        })
        .ok()
}

struct Worker {
    board: SharedBoard,
    doorbell: Ring,
    devices: Devices,
    netlink: Netlink,
    report: Box<dyn Fn(Vec<Watch>) + Send>,
    period: Option<Duration>,
    watched: Vec<Watched>,
}

struct Watched {
    watch: Watch,
    counter: Option<File>,
    /// It had traffic in the last window.
    was_busy: bool,
}

/// A counter that cannot be read belongs to an interface that is gone.
fn has_moved(watch: Watch, counter: Option<&File>) -> bool {
    counter.is_some_and(|file| {
        let mut text: [u8; 16] = [0; 16];
        let count: Option<u32> = file
            .read_at(&mut text, 0)
            .ok()
            .and_then(|length| str::from_utf8(&text[..length]).ok()?.trim_end().parse().ok());
        count != Some(watch.carrier_losses)
    })
}

impl Worker {
    fn run(mut self, inbox: &Inbox<Command>) {
        thread::become_punctual();
        let board: SharedBoard = self.board.clone();
        // The end of the current window, while traffic flows.
        let mut window: Option<Instant> = None;
        loop {
            let [rung, notified]: [bool; 2] =
                inbox.wait([self.doorbell.as_fd(), self.netlink.as_fd()], window.and(self.period));
            if rung && self.doorbell.answer() && self.period.is_some() {
                window.get_or_insert_with(|| Instant::now() + TRAFFIC_WINDOW);
            }
            if rung || window.is_some() {
                self.fail_where(|Watched { watch, counter, was_busy }| {
                    let is_busy: bool = *was_busy || board.traffic_seen(watch.slot).get() != 0;
                    board.liveness(watch.slot).get() == Liveness::Down as u64
                        || (is_busy && has_moved(*watch, counter.as_ref()))
                });
            }
            let Some(commands) = inbox.take() else { return };
            // Before commands, so that an old notification cannot end a new watch.
            if notified || !commands.is_empty() {
                self.read_notifications();
            }
            commands.into_iter().for_each(|command| self.obey(command));
            if window.is_some_and(|end| Instant::now() >= end) {
                for Watched { watch, was_busy, .. } in &mut self.watched {
                    *was_busy = board.traffic_seen(watch.slot).exchange(1, 0);
                }
                window = self
                    .watched
                    .iter()
                    .any(|watched| watched.was_busy)
                    .then(|| Instant::now() + TRAFFIC_WINDOW);
            }
        }
    }

    fn fail_where(&mut self, failed: impl Fn(&Watched) -> bool) {
        // Ports can fail together, so every word is written before anyone is told.
        let ended: Vec<Watched> = (self.watched)
            .extract_if(.., |watched| failed(watched))
            .inspect(|watched| self.board.liveness(watched.watch.slot).set(Liveness::Down as u64))
            .collect();
        if !ended.is_empty() {
            (self.report)(ended.iter().map(|watched| watched.watch).collect());
        }
    }

    /// An overflow loses nothing: the same events make the control loop survey every link.
    fn read_notifications(&mut self) {
        let mut down: HashSet<u32> = HashSet::new();
        let note = |message: Message<'_>| {
            if let Some((ifindex, false)) = interfaces::reported_carrier(message) {
                down.insert(ifindex);
            }
        };
        self.netlink.drain(note).ok();
        self.fail_where(|Watched { watch, .. }| {
            watch.layers.iter().any(|ifindex| down.contains(ifindex))
        });
    }

    /// Returns false for a link that has failed again since the caller looked.
    fn prepare(&mut self, watch: Watch) -> bool {
        let layers: Vec<u32> = watch.layers.into_iter().unique().collect();
        let members: Vec<u32> = watch.members.into_iter().filter(|&member| member != 0).collect();
        let outcome: Result<()> = self.devices.set(&self.board, watch.slot, &layers, &members);
        outcome.inspect_err(|error| debug!("cannot raise a link: {error:#}")).is_ok()
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Raise(watch, counter, liveness) => {
                if !self.prepare(watch) || has_moved(watch, counter.as_ref()) {
                    return (self.report)(vec![watch]);
                }
                self.board.traffic_seen(watch.slot).set(self.period.is_none().into());
                self.board.liveness(watch.slot).set(liveness as u64);
                self.watched.push(Watched { watch, counter, was_busy: false });
            }
            Command::Change(slot, old, new) => {
                self.board.liveness(slot).exchange(old as u64, new as u64);
            }
            Command::Lower(slot) => {
                self.board.liveness(slot).set(Liveness::Down as u64);
                self.watched.retain(|watched| watched.watch.slot != slot);
            }
        }
    }
}
