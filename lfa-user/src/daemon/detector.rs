//! The thread that notices a loss of carrier and writes the liveness word.
//!
//! Netlink takes a millisecond to tell, and up to a second when the kernel batches its events. So
//! while traffic flows, this thread reads each live port's `carrier_down_count`, which takes no
//! lock. It is the only writer of the liveness words: a link is raised through it too, and only if
//! the count has not moved since the caller looked.

use std::{
    fs::File,
    os::{fd::OwnedFd, unix::fs::FileExt},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use lfa_common::board::LinkSlot;
use rustix::{
    event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll},
    io::Errno,
};
use tokio::sync::mpsc::UnboundedSender;
use tracing::debug;

use crate::{
    dataplane::{Doorbell, SharedBoard},
    kernel::{interfaces, netlink::Netlink},
};

/// Polling ends after one whole window without a transit packet.
const TRAFFIC_WINDOW: Duration = Duration::from_millis(50);
/// Below threaded interrupts, above every ordinary thread.
const PRIORITY: i32 = 10;

/// One period in which a link is live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watch {
    pub slot: LinkSlot,
    pub ifindex: u32,
    pub carrier_losses: u32,
}

enum Command {
    Raise(Watch, Option<File>),
    Lower(LinkSlot),
    Stop,
}

pub struct Detector {
    commands: mpsc::Sender<Command>,
    wake: Arc<OwnedFd>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Detector {
    /// Polls every `period`, if there is one, and reports each watch that ends in a failure.
    pub fn start(
        board: SharedBoard,
        doorbell: Doorbell,
        period: Option<Duration>,
        failures: UnboundedSender<Watch>,
    ) -> Result<Self> {
        let (commands, inbox): (mpsc::Sender<Command>, mpsc::Receiver<Command>) = mpsc::channel();
        let wake: Arc<OwnedFd> = Arc::new(eventfd(0, EventfdFlags::CLOEXEC)?);
        let netlink: Netlink = Netlink::listen(None, &[libc::RTNLGRP_LINK])
            .context("cannot listen for link events")?;
        board.traffic_seen.set(period.is_none().into());
        let worker: Worker = Worker {
            board,
            doorbell,
            netlink,
            inbox,
            wake: wake.clone(),
            failures,
            watched: Vec::new(),
        };
        let thread = thread::Builder::new()
            .name("lfa-detector".to_owned())
            .spawn(move || worker.run(period))?;
        Ok(Self { commands, wake, thread: Some(thread) })
    }

    /// Sends traffic over a link until it fails. `counter` is its `carrier_down_count`.
    pub fn raise(&self, watch: Watch, counter: Option<File>) {
        self.send(Command::Raise(watch, counter));
    }

    pub fn lower(&self, slot: LinkSlot) {
        self.send(Command::Lower(slot));
    }

    fn send(&self, command: Command) {
        self.commands.send(command).expect("the detector runs until it is stopped");
        rustix::io::write(&self.wake, &1_u64.to_ne_bytes()).expect("an eventfd takes a write");
    }
}

impl Drop for Detector {
    fn drop(&mut self) {
        self.send(Command::Stop);
        self.thread.take().map(thread::JoinHandle::join);
    }
}

struct Worker {
    board: SharedBoard,
    doorbell: Doorbell,
    netlink: Netlink,
    inbox: mpsc::Receiver<Command>,
    wake: Arc<OwnedFd>,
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
    fn run(mut self, period: Option<Duration>) {
        become_punctual();
        // The end of the current window, while traffic flows.
        let mut window: Option<Instant> = None;
        let mut heard: bool = false;
        loop {
            let [rung, notified, commanded]: [bool; 3] = self.wait(window.and(period));
            if rung || window.is_some() {
                self.fail_where(has_moved);
            }
            // Before commands, so that an old notification cannot end a new watch.
            if notified || commanded {
                self.read_notifications();
            }
            if commanded && !self.obey() {
                return;
            }
            heard |= rung && self.doorbell.answer();
            let now: Instant = Instant::now();
            if window.map_or(heard, |end| now >= end) {
                window = heard.then(|| now + TRAFFIC_WINDOW);
                heard = false;
                self.board.traffic_seen.set(0);
            }
        }
    }

    fn wait(&self, timeout: Option<Duration>) -> [bool; 3] {
        let mut fds: [PollFd<'_>; 3] = [
            PollFd::new(&self.doorbell, PollFlags::IN),
            PollFd::new(&self.netlink, PollFlags::IN),
            PollFd::new(&self.wake, PollFlags::IN),
        ];
        let timeout: Option<Timespec> = timeout.and_then(|timeout| timeout.try_into().ok());
        match poll(&mut fds, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => fds.map(|fd| !fd.revents().is_empty()),
            Err(error) => panic!("the detector cannot wait: {error}"),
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
        self.fail_where(|watch, _| down.contains(&watch.ifindex));
    }

    /// False when it is time to stop.
    fn obey(&mut self) -> bool {
        rustix::io::read(&self.wake, &mut [0_u8; 8]).expect("a readable eventfd can be read");
        while let Ok(command) = self.inbox.try_recv() {
            match command {
                Command::Raise(watch, counter) if has_moved(watch, counter.as_ref()) => {
                    self.failures.send(watch).ok();
                }
                Command::Raise(watch, counter) => {
                    self.board.liveness(watch.slot).set(1);
                    self.watched.push((watch, counter));
                }
                Command::Lower(slot) => {
                    self.board.liveness(slot).set(0);
                    self.watched.retain(|(watch, _)| watch.slot != slot);
                }
                Command::Stop => return false,
            }
        }
        true
    }
}

/// Asks to be woken on time. The thread sleeps in every round, so it cannot starve others.
fn become_punctual() {
    rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN)).ok();
    let parameters: libc::sched_param = libc::sched_param { sched_priority: PRIORITY };
    // SAFETY: the pointer is to a live `sched_param`.
    if unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters) } != 0 {
        debug!("the detector runs at normal priority: {}", std::io::Error::last_os_error());
    }
}
