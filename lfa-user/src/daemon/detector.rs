//! The thread that notices a loss of carrier and writes the liveness word.
//!
//! Netlink takes a millisecond to tell, and up to a second when the kernel batches its events.
//! Where the kernel allows a hook, that clears the word itself and this thread only reports it.
//! Elsewhere, while traffic flows, it reads each live port's `carrier_down_count`, which takes no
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

/// Polling ends after one whole window without a transit packet.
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
        board.traffic_seen.set(period.is_none().into());
        let worker: Worker = Worker { board, doorbell, netlink, failures, watched: Vec::new() };
        Helper::start("lfa-detector", move |inbox| worker.run(&inbox, period)).map(Self)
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
    watched: Vec<(Watch, Option<File>)>,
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
    fn run(mut self, inbox: &Inbox<Command>, period: Option<Duration>) {
        thread::become_punctual();
        let board: SharedBoard = self.board.clone();
        // The end of the current window, while traffic flows.
        let mut window: Option<Instant> = None;
        let mut heard: bool = false;
        loop {
            let [rung, notified]: [bool; 2] =
                inbox.wait([self.doorbell.as_fd(), self.netlink.as_fd()], window.and(period));
            heard |= rung && self.doorbell.answer() && period.is_some();
            if rung || window.is_some() {
                self.fail_where(|watch, counter| {
                    board.liveness(watch.slot).get() == 0 || has_moved(watch, counter)
                });
            }
            let Some(commands) = inbox.take() else { return };
            // Before commands, so that an old notification cannot end a new watch.
            if notified || !commands.is_empty() {
                self.read_notifications();
            }
            commands.into_iter().for_each(|command| self.obey(command));
            let now: Instant = Instant::now();
            if window.map_or(heard, |end| now >= end) {
                window = heard.then(|| now + TRAFFIC_WINDOW);
                heard = false;
                self.board.traffic_seen.set(0);
            }
        }
    }

    fn fail_where(&mut self, failed: impl Fn(Watch, Option<&File>) -> bool) {
        // Ports can fail together, so every word is written before anyone is told.
        let ended: Vec<(Watch, Option<File>)> = (self.watched)
            .extract_if(.., |(watch, counter)| failed(*watch, counter.as_ref()))
            .inspect(|(watch, _)| self.board.liveness(watch.slot).set(0))
            .collect();
        for (watch, _) in ended {
            // The receiver goes first at shutdown.
            self.failures.send(watch).ok();
        }
    }

    /// An overflow loses nothing: the same events make the control loop survey every link.
    fn read_notifications(&mut self) {
        let mut down: Vec<u32> = Vec::new();
        self.netlink.drain(|message| down.extend(interfaces::reported_down(message))).ok();
        self.fail_where(|watch, _| down.contains(&watch.ifindex) || down.contains(&watch.port));
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Raise(watch, counter) if has_moved(watch, counter.as_ref()) => {
                self.board.liveness(watch.slot).set(0);
                self.failures.send(watch).ok();
            }
            Command::Raise(watch, counter) => {
                self.board.carriers[usize::from(watch.slot.0)].set(watch.port.into());
                self.board.liveness(watch.slot).set(1);
                self.watched.push((watch, counter));
            }
            Command::Lower(slot) => {
                self.board.liveness(slot).set(0);
                self.watched.retain(|(watch, _)| watch.slot != slot);
            }
        }
    }
}
