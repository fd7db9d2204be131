//! Tells packets how far the tables can be trusted. See [`lfa_common::freshness`].
//!
//! A real-time thread does it, so that a control loop that is merely busy changes nothing for packets
//! while it has no news to read. A stopped or dead process says nothing, and its word runs out.

use std::{
    os::fd::{AsFd, OwnedFd},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Result;
use lfa_common::freshness::Freshness;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{mapping::SharedBoard, ring};
use crate::{
    kernel::{
        changes::{Change, Changes},
        filters::{Filters, Fingerprint},
    },
    net::Family,
    thread::{self, Helper, Inbox},
};

/// How often the thread speaks, and how long its word holds. With a tick of the packets' coarse clock,
/// that is under 0.1 s.
const PERIOD: Duration = Duration::from_millis(30);
const VALIDITY: Duration = Duration::from_millis(85);

fn valid_until() -> u64 {
    (ring::now() + VALIDITY).as_nanos() as u64
}

/// The control loop's side.
pub struct Sentinel {
    board: SharedBoard,
    /// The control loop has news of routes that the tables lack, or has lost some.
    has_news: Arc<AtomicBool>,
    /// With `--bypass-firewall`, packets do not look at the firewall.
    bypasses: bool,
    _thread: Helper<()>,
}

struct Watch {
    board: SharedBoard,
    has_news: Arc<AtomicBool>,
    changes: Changes,
    /// The control loop's socket for routes, neighbours and links. It is only looked at.
    backlog: OwnedFd,
    /// The least change that keeps packets from XDP.
    least: Change,
}

impl Sentinel {
    /// `changes` and `backlog` have been listening since before the first survey. `report` is called
    /// after each change, with the count for [`Sentinel::surveyed`], and must lead to a survey.
    pub fn start(
        board: SharedBoard,
        changes: Changes,
        backlog: OwnedFd,
        bypasses: bool,
        report: impl Fn(Change, u64) + Send + 'static,
    ) -> Result<Self> {
        let has_news: Arc<AtomicBool> = Arc::new(AtomicBool::new(true));
        let least: Change = if bypasses { Change::Setting } else { Change::Filter };
        let watch: Watch =
            Watch { board: board.clone(), has_news: has_news.clone(), changes, backlog, least };
        let thread: Helper<()> =
            Helper::start("lfa-sentinel", move |inbox| watch.run(&inbox, report))?;
        Ok(Self { board, has_news, bypasses, _thread: thread })
    }

    /// Whether the tables reflect every change that has been announced.
    pub fn has_caught_up(&self) -> bool {
        self.board.freshness.changes.get() == self.board.freshness.changes_read.get()
    }

    /// The ports' entries now follow a survey that began after so many changes. `has_chains` says that
    /// the operator has chains on the forward path.
    pub fn surveyed(&self, changes: u64, filters: &Filters, has_chains: bool) {
        let fingerprint: Option<Fingerprint> = filters.fingerprint;
        let freshness: &Freshness = &self.board.freshness;
        self.board.exceptions_address.set(fingerprint.map_or(0, |known| known.exceptions_address));
        if let Some(known) = fingerprint.filter(|_| !self.bypasses) {
            for family in Family::BOTH.map(|family| family as usize) {
                let hooks: u64 = known.hooks[family];
                freshness.firewall[family].set(hooks.wrapping_add(known.generation));
                // No sum of aligned addresses is odd.
                freshness.bare_hooks[family].set(if has_chains { 1 } else { hooks });
                if filters.nftables.has_own_table {
                    freshness.marking_hooks[family].set(hooks);
                    freshness.unmarked_since.set(0);
                }
            }
            freshness.generation_address.set(known.generation_address);
            freshness.hooks_address.set(known.hooks_address);
        }
        freshness.changes_read.set(changes);
    }

    /// To be called before the control loop reads its socket.
    pub fn begin_reading(&self) {
        self.has_news.store(true, Ordering::SeqCst);
    }

    /// The tables now have all that was announced until `lag` ago.
    pub fn finish_reading(&self, lag: Duration) {
        let until: u64 = valid_until().saturating_sub(lag.as_nanos() as u64);
        self.board.freshness.routes_until.set(until.max(self.board.freshness.routes_until.get()));
        self.has_news.store(false, Ordering::SeqCst);
    }
}

impl Watch {
    fn run(mut self, inbox: &Inbox<()>, report: impl Fn(Change, u64)) {
        thread::become_punctual();
        let mut timeout: Duration = Duration::ZERO;
        loop {
            let readable = inbox.wait_for_any(self.changes.descriptors(), Some(timeout));
            if inbox.take().is_none() {
                return;
            }
            let sockets = (0..readable.len()).filter(|&socket| readable[socket]);
            let change: Option<Change> = sockets.map(|socket| self.changes.read(socket)).max();
            let (freshness, until): (&Freshness, u64) = (&self.board.freshness, valid_until());
            if change >= Some(self.least) {
                freshness.changes.set(freshness.changes.get() + 1);
                freshness.current_tick.set(0);
            }
            freshness.attended_until.set(until);
            // In this order, since the control loop raises its flag before it empties the socket.
            if !self.has_backlog() && !self.has_news.load(Ordering::SeqCst) {
                freshness.routes_until.set(until);
            }
            if let Some(change) = change {
                report(change, freshness.changes.get());
                // A flood of notifications must not starve the other threads.
                std::thread::sleep(Duration::from_micros(200));
            }
            timeout = PERIOD;
        }
    }

    fn has_backlog(&self) -> bool {
        let mut socket: [PollFd<'_>; 1] =
            [PollFd::from_borrowed_fd(self.backlog.as_fd(), PollFlags::IN)];
        poll(&mut socket, Some(&Timespec::default())) != Ok(0)
    }
}
