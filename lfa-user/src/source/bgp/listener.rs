//! The thread that keeps the session with the daemon, and ranks the paths that it brings.
//!
//! A new session's paths are reported only once they have all come, so that they replace the old
//! ones in one step. Later changes gather here while the router is busy, so that they do not keep
//! its other events waiting.
//!
//! The paths of a lost session stay as stale ones (RFC 4724 section 4.2). A daemon that has
//! restarted may end its table before any peer is back, so such an empty table does not replace them.

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ipnet::IpNet;

use super::{
    connection::{Connection, Ends},
    table::Table,
};
use crate::{
    igp::Daemon,
    model::{BgpPaths, BgpPeers, PrefixMap},
    net::Family,
    protocol::bgp::{Error, Open, Update},
    thread::Inbox,
};

pub const AWAITING_FIRST_PEER: &str = "lfa waits for the daemon's first peer, since an earlier session would cut the daemon's graceful restart, update-delay or max-med period short";

const RETRY: Duration = Duration::from_secs(1);
/// The same after the daemon has sent more than the limit, which is likely to happen again.
const RETRY_WHEN_FULL: Duration = Duration::from_secs(60);
/// How long changes wait for others.
const BATCH_TIME: Duration = Duration::from_millis(20);
/// The silence that ends a table, from a daemon that does not mark its end and from one that should.
const QUIET: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(15)];
/// The longest that a table may take, from a daemon that is never silent.
const LOADING: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub prefixes: usize,
    pub paths: usize,
    /// The UPDATEs that were treated as withdrawals, and the fault of the latest.
    pub malformed: Option<(u64, &'static str)>,
    /// The families of which the daemon sends only its best path.
    pub best_only: Vec<Family>,
    pub peers: BgpPeers,
}

pub enum SessionNews {
    Established,
    Table(PrefixMap<Arc<BgpPaths>>, Progress),
    Changes(Vec<(IpNet, Option<Arc<BgpPaths>>)>, Progress),
    /// With the reason, and the time at which the paths that were reported are dropped.
    Down(String, Instant),
}

/// The router has got to the latest report of paths.
pub struct Taken;

pub struct Settings {
    pub ends: Ends,
    pub max_paths: usize,
    /// How long paths outlive their session, unless the daemon's restart time is longer.
    pub stale_after: Duration,
}

pub fn run(
    settings: &Settings,
    daemon: impl Fn() -> Option<Daemon>,
    inbox: &Inbox<Taken>,
    report: impl Fn(SessionNews),
) {
    let mut stale_until: Instant = Instant::now();
    loop {
        let mut listener: Listener = Listener::new(settings.max_paths, stale_until);
        let mut attempt = || -> Result<()> {
            ensure!(
                !daemon().is_some_and(|daemon| daemon.awaits_first_peer(settings.ends.source)),
                AWAITING_FIRST_PEER
            );
            listener.listen(settings.ends.connect()?, inbox, &report)
        };
        let Err(error) = attempt() else { return };
        let cause: Option<&Error> = error.downcast_ref();
        if listener.loading_since.is_none() {
            // A session that ends with a NOTIFICATION is no graceful restart (RFC 4724 section 4).
            let restart_time =
                listener.peer.filter(|_| cause.is_none()).and_then(|peer| peer.restart_time());
            stale_until =
                Instant::now() + settings.stale_after.max(restart_time.unwrap_or_default());
        }
        let is_full: bool = matches!(cause, Some(Error::TooManyPaths(_)));
        report(SessionNews::Down(format!("{error:#}"), stale_until));
        let retry: Instant = Instant::now() + if is_full { RETRY_WHEN_FULL } else { RETRY };
        while let Some(pause) = retry.checked_duration_since(Instant::now()) {
            inbox.wait([], Some(pause));
            if inbox.take().is_none() {
                return;
            }
        }
    }
}

struct Listener {
    max_paths: usize,
    /// When the paths of an earlier session are dropped.
    stale_until: Instant,
    /// The daemon's OPEN, once the session is established.
    peer: Option<Open>,
    table: Table,
    malformed: Option<(u64, &'static str)>,
    /// For each family, whether the daemon has marked the end of its table.
    ended: [bool; 2],
    /// When the session came up, until its table has been reported.
    loading_since: Option<Instant>,
    /// When the latest UPDATE came.
    latest: Instant,
    /// The prefixes that have changed since that report, and since when.
    changed: Option<(Instant, Vec<IpNet>)>,
    may_report: bool,
}

impl Listener {
    fn new(max_paths: usize, stale_until: Instant) -> Self {
        let now: Instant = Instant::now();
        Self {
            max_paths,
            stale_until,
            peer: None,
            table: Table::default(),
            malformed: None,
            ended: [false; 2],
            loading_since: Some(now),
            latest: now,
            changed: None,
            may_report: true,
        }
    }

    /// Returns without an error when it is time to stop.
    fn listen(
        &mut self,
        mut connection: Connection,
        inbox: &Inbox<Taken>,
        report: &impl Fn(SessionNews),
    ) -> Result<()> {
        loop {
            let due = self.due().into_iter().chain(connection.session.deadline()).min();
            let [is_readable] = inbox.wait(
                [connection.as_fd()],
                due.map(|due| due.saturating_duration_since(Instant::now())),
            );
            let Some(taken) = inbox.take() else {
                connection.end(&Error::Shutdown);
                return Ok(());
            };
            self.may_report |= !taken.is_empty();
            let now: Instant = Instant::now();
            connection.exchange(is_readable, |update| self.take(&update, now))?;
            if self.peer.is_none() && connection.session.is_established {
                (self.peer, self.latest) = (connection.session.peer.clone(), now);
                report(SessionNews::Established);
            }
            if self.due().is_some_and(|due| now >= due) {
                report(self.news());
            }
        }
    }

    fn take(&mut self, update: &Update, now: Instant) -> Result<(), Error> {
        self.table.apply(update);
        self.latest = now;
        update.end_of_rib.into_iter().for_each(|family| self.ended[family as usize] = true);
        let count: u64 = self.malformed.map_or(0, |(count, _)| count);
        self.malformed = update.fault.map(|fault| (count + 1, fault)).or(self.malformed);
        if self.loading_since.is_none() {
            let all =
                update.announced.iter().flat_map(|(_, prefixes)| prefixes).chain(&update.withdrawn);
            self.changed.get_or_insert((now, Vec::new())).1.extend(all.map(|(network, _)| network));
        }
        if self.table.paths > self.max_paths {
            Err(Error::TooManyPaths(self.max_paths))
        } else {
            Ok(())
        }
    }

    /// When there is something to report.
    fn due(&self) -> Option<Instant> {
        let peer: &Open = self.peer.as_ref()?;
        let marks_end: bool = peer.graceful_restart.is_some();
        // Without the capability, a daemon does not tell whether it has restarted.
        let may_be_recovering: bool = peer.graceful_restart.is_none_or(|it| it.is_restarting);
        let has_ended: bool =
            peer.families.iter().zip(self.ended).all(|(&has, ended)| ended || !has);
        match (self.loading_since, &self.changed) {
            (Some(since), _) => {
                let quiet: Instant = self.latest + QUIET[usize::from(marks_end)];
                let complete: Instant = if has_ended { since } else { quiet.min(since + LOADING) };
                let is_premature: bool = may_be_recovering && !self.table.has_learnt_paths();
                Some(if is_premature { complete.max(self.stale_until) } else { complete })
            }
            _ if !self.may_report => None,
            (None, changed) => changed.as_ref().map(|(since, _)| *since + BATCH_TIME),
        }
    }

    fn news(&mut self) -> SessionNews {
        let progress: Progress = Progress {
            prefixes: self.table.prefixes(),
            paths: self.table.paths,
            malformed: self.malformed,
            best_only: self.peer.iter().flat_map(Open::best_only).collect(),
            peers: self.table.peers(),
        };
        (self.loading_since, self.may_report) = (None, false);
        let Some((_, mut prefixes)) = self.changed.take() else {
            return SessionNews::Table(self.table.all_ranked(), progress);
        };
        self.table.collect_garbage();
        prefixes.sort_unstable();
        prefixes.dedup();
        let changes = prefixes.into_iter().map(|network| (network, self.table.ranked(network)));
        SessionNews::Changes(changes.collect(), progress)
    }
}
