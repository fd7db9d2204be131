//! The thread that notices a loss of carrier and writes the liveness word.
//!
//! Netlink takes a millisecond to tell, and up to a second when the kernel batches its events.
//! Where the kernel allows a hook, that clears the word itself and this thread only reports it.
//! Elsewhere, it reads the `carrier_down_count` of each port that traffic relies on, which takes no
//! lock. A link is raised through it too, and only if the count has not moved since the caller looked.

use std::{
    fs::File,
    os::{fd::AsFd, unix::fs::FileExt},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use lfa_common::board::LinkSlot;
use tokio::sync::mpsc::UnboundedSender;

use super::thread::{self, Helper, Inbox};
use crate::{
    dataplane::{Ring, SharedBoard},
    kernel::{interfaces, netlink::Netlink},
};

/// The polling of a port ends after one whole window without a packet for it.
const TRAFFIC_WINDOW: Duration = Duration::from_millis(50);

/// One period in which a link is live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watch {
    pub slot: LinkSlot,
    pub ifindex: u32,
    /// The interface whose carrier it shares: a VLAN's parent, or else itself.
    pub port: u32,
    /// That one's.
    pub carrier_losses: u32,
}

enum Command {
    Raise(Watch, Option<File>),
    Lower(LinkSlot),
}

pub struct Detector(Helper<Command>);

impl Detector {
    /// Polls every `period`, if there is one, and reports each watch that ends in a failure.
    pub fn start(
        board: SharedBoard,
        doorbell: Ring,
        period: Option<Duration>,
        failures: UnboundedSender<Watch>,
    ) -> Result<Self> {
        let netlink: Netlink = Netlink::listen(None, &[libc::RTNLGRP_LINK])
            .context("cannot listen for link events")?;
        let worker: Worker =
            Worker { board, doorbell, netlink, failures, period, watched: Vec::new() };
        Helper::start("lfa-detector", move |inbox| worker.run(&inbox)).map(Self)
    }

    /// Sends traffic over a link until it fails. `counter` is its port's `carrier_down_count`.
    pub fn raise(&self, watch: Watch, counter: Option<File>) {
        self.0.send(Command::Raise(watch, counter));
    }

    pub fn lower(&self, slot: LinkSlot) {
        self.0.send(Command::Lower(slot));
    }
}

struct Worker {
    board: SharedBoard,
    doorbell: Ring,
    netlink: Netlink,
    failures: UnboundedSender<Watch>,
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
                    board.liveness(watch.slot).get() == 0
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
            .inspect(|watched| self.board.liveness(watched.watch.slot).set(0))
            .collect();
        for Watched { watch, .. } in ended {
            // The receiver goes first at shutdown.
            self.failures.send(watch).ok();
        }
    }

    /// An overflow loses nothing: the same events make the control loop survey every link.
    fn read_notifications(&mut self) {
        let mut down: Vec<u32> = Vec::new();
        self.netlink.drain(|message| down.extend(interfaces::reported_down(message))).ok();
        self.fail_where(|Watched { watch, .. }| {
            down.contains(&watch.ifindex) || down.contains(&watch.port)
        });
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Raise(watch, counter) if has_moved(watch, counter.as_ref()) => {
                self.board.liveness(watch.slot).set(0);
                self.failures.send(watch).ok();
            }
            Command::Raise(watch, counter) => {
                self.board.carriers[usize::from(watch.slot.0)].set(watch.port.into());
                self.board.traffic_seen(watch.slot).set(self.period.is_none().into());
                self.board.liveness(watch.slot).set(1);
                self.watched.push(Watched { watch, counter, was_busy: false });
            }
            Command::Lower(slot) => {
                self.board.liveness(slot).set(0);
                self.watched.retain(|watched| watched.watch.slot != slot);
            }
        }
    }
}
