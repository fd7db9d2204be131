//! The thread that keeps the session with the daemon, and ranks the paths that it brings.
//!
//! A new session's paths are reported only once they have all come, so that they replace the old
//! ones in one step. Later changes gather here while the router is busy, so that they do not keep
//! its other events waiting.

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use ipnet::IpNet;

use super::{
    connection::{Connection, Ends},
    table::Table,
};
use crate::{
    model::{BgpPaths, BgpPeers, PrefixMap},
    net::Family,
    protocol::bgp::{Error, Open, Update},
    thread::Inbox,
};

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
    Down(String),
}

/// The router has got to the latest report of paths.
pub struct Taken;

pub fn run(ends: Ends, max_paths: usize, inbox: &Inbox<Taken>, report: impl Fn(SessionNews)) {
    loop {
        let listen =
            |connection: Connection| Listener::new(max_paths).listen(connection, inbox, &report);
        let Err(error) = ends.connect().and_then(listen) else { return };
        let is_full: bool = matches!(error.downcast_ref(), Some(Error::TooManyPaths(_)));
        report(SessionNews::Down(format!("{error:#}")));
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
    fn new(max_paths: usize) -> Self {
        let now: Instant = Instant::now();
        Self {
            max_paths,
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
        mut self,
        mut connection: Connection,
        inbox: &Inbox<Taken>,
        report: &impl Fn(SessionNews),
    ) -> Result<()> {
        let mut peer: Option<Open> = None;
        loop {
            let due = peer
                .iter()
                .filter_map(|peer| self.due(peer))
                .chain(connection.session.deadline())
                .min();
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
            if peer.is_none() && connection.session.is_established {
                (peer, self.latest) = (connection.session.peer.clone(), now);
                report(SessionNews::Established);
            }
            if let Some(peer) =
                peer.as_ref().filter(|peer| self.due(peer).is_some_and(|due| now >= due))
            {
                report(self.news(peer));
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
    fn due(&self, peer: &Open) -> Option<Instant> {
        let has_ended: bool =
            peer.families.iter().zip(self.ended).all(|(&has, ended)| ended || !has);
        match (self.loading_since, &self.changed) {
            (Some(since), _) if has_ended => Some(since),
            (Some(since), _) => {
                Some((self.latest + QUIET[usize::from(peer.marks_end)]).min(since + LOADING))
            }
            _ if !self.may_report => None,
            (None, changed) => changed.as_ref().map(|(since, _)| *since + BATCH_TIME),
        }
    }

    fn news(&mut self, peer: &Open) -> SessionNews {
        let progress: Progress = Progress {
            prefixes: self.table.prefixes(),
            paths: self.table.paths,
            malformed: self.malformed,
            best_only: peer.best_only().collect(),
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
