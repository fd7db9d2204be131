//! The routing daemon's BGP: each prefix's paths from a session of `lfa`'s own, and what the
//! control socket tells. Either can be had without the other.

mod connection;
mod listener;
pub mod table;

use std::{
    collections::BTreeSet,
    convert::Infallible,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use humantime::format_duration;
use serde::{Deserialize, Serialize};

use self::listener::{Progress, SessionNews, Settings, Taken};
pub use self::{
    connection::{Connection, Ends},
    listener::AWAITING_FIRST_PEER,
};
use crate::{
    igp::{BgpReader, Daemon, Kind},
    model::{BgpPeers, Update},
    thread::{Helper, Inbox},
};

/// The least time between two reads of the control socket, and how many times as long as a read it
/// is at least.
const POLL: Duration = Duration::from_secs(1);
const REST: u32 = 20;
/// How long a new process waits for a daemon that refuses the session, as it may just after its
/// predecessor's ended, and for one that is sending its table.
const PATIENCE: [Duration; 2] = [Duration::from_secs(4), Duration::from_secs(20)];

#[derive(Clone, Debug, Default)]
pub struct BgpInput {
    pub session: Option<Ends>,
    pub max_paths: usize,
    /// As far as the operator has named the daemon.
    pub kind: Option<Kind>,
    pub socket: Option<PathBuf>,
    /// The routers of which the operator says that they have BGP's routes.
    pub speakers: BTreeSet<String>,
    /// How long backups outlive their source.
    pub stale_after: Duration,
}

impl BgpInput {
    fn has_daemon(&self) -> bool {
        self.kind.is_some() || self.session.is_some()
    }

    /// Looks anew each time, since it may start after `lfa`.
    pub fn daemon(&self) -> Option<Daemon> {
        match self.kind {
            Some(kind) => Some(Daemon::new(kind, self.socket.clone())),
            None => self.session.and_then(|_| Daemon::find(self.socket.clone())),
        }
    }

    /// The same for a VRF. Where the operator has named no daemon, it is one in its usual place.
    pub fn any_daemon(&self, vrf: Option<String>) -> Option<Daemon> {
        Some(Daemon { vrf, ..self.daemon().or_else(|| Daemon::find(self.socket.clone()))? })
    }
}

pub enum BgpNews {
    Session(SessionNews),
    /// None from a daemon that runs no BGP.
    Socket(Result<Option<BgpPeers>>),
}

/// A part of the JSON of `lfa status`.
#[derive(Debug, Serialize, Deserialize)]
pub struct BgpStatus {
    pub address: String,
    /// `down`, `loading` or `established`.
    pub state: String,
    /// The backups from BGP's paths are out of date, or gone.
    pub stale: bool,
    /// Why it is down.
    pub reason: Option<String>,
    pub prefixes: usize,
    pub paths: usize,
    pub next_hops: usize,
    /// The UPDATEs that were treated as withdrawals.
    pub malformed: u64,
    /// The control socket tells what the daemon announces, which covering routes are checked against.
    pub knows_announcements: bool,
}

/// What one of the two has said, for as long as it counts.
#[derive(Default)]
struct Freshness<T> {
    latest: Option<T>,
    error: Option<String>,
    /// When `latest` is dropped.
    stale_until: Option<Instant>,
}

impl<T> Freshness<T> {
    fn fail(&mut self, error: String, until: Instant) {
        self.error = Some(error);
        self.stale_until = self.latest.as_ref().and(self.stale_until.or(Some(until)));
    }

    /// Returns whether it has just been dropped.
    fn expire(&mut self, now: Instant) -> bool {
        self.stale_until.take_if(|until| now >= *until).and_then(|_| self.latest.take()).is_some()
    }

    fn fresh(latest: Option<T>) -> Self {
        Self { latest, error: None, stale_until: None }
    }
}

pub struct Bgp {
    pub input: BgpInput,
    listener: Option<Helper<Taken>>,
    _poller: Option<Helper<Infallible>>,
    started: Instant,
    session: Freshness<Progress>,
    is_loading: bool,
    socket: Freshness<BgpPeers>,
    has_asked: bool,
    /// As the RIB has them.
    peers: BgpPeers,
}

fn poll(input: &BgpInput, inbox: &Inbox<Infallible>, report: impl Fn(BgpNews)) {
    let mut reader: BgpReader = BgpReader::new(input.session.is_some());
    while inbox.take().is_some() {
        let began: Instant = Instant::now();
        let outcome: Result<Option<BgpPeers>> =
            input.daemon().map_or(Ok(None), |daemon| reader.read(&daemon));
        let took: Duration = if outcome.is_ok() { began.elapsed() } else { Duration::ZERO };
        report(BgpNews::Socket(outcome));
        inbox.wait([], Some(POLL.max(took * REST)));
    }
}

impl Bgp {
    pub fn start(
        input: BgpInput,
        report: impl Fn(BgpNews) + Send + Sync + 'static,
    ) -> Result<Self> {
        let report = Arc::new(report);
        let listen = |ends: Ends| {
            let (report, input) = (report.clone(), input.clone());
            let settings: Settings =
                Settings { ends, max_paths: input.max_paths, stale_after: input.stale_after };
            Helper::start("lfa-bgp", move |inbox| {
                listener::run(
                    &settings,
                    || input.daemon(),
                    &inbox,
                    |news| report(BgpNews::Session(news)),
                )
            })
        };
        let ask = || {
            let (report, input) = (report.clone(), input.clone());
            Helper::start("lfa-bgp-peers", move |inbox| poll(&input, &inbox, &*report))
        };
        Ok(Self {
            has_asked: !input.has_daemon(),
            listener: input.session.map(listen).transpose()?,
            _poller: input.has_daemon().then(ask).transpose()?,
            input,
            started: Instant::now(),
            session: Freshness::default(),
            is_loading: false,
            socket: Freshness::default(),
            peers: BgpPeers::default(),
        })
    }

    /// Whether a new process has waited long enough for what BGP has to say.
    pub fn has_tried(&self) -> bool {
        let is_coming: bool = self.input.session.is_some() && self.session.latest.is_none();
        let patience: Duration = PATIENCE[usize::from(self.is_loading || !self.has_asked)];
        self.has_asked && !is_coming || self.started.elapsed() > patience
    }

    pub fn is_loading(&self) -> bool {
        self.is_loading
    }

    pub fn take(&mut self, news: BgpNews, updates: &mut Vec<Update>, now: Instant) {
        match news {
            BgpNews::Socket(outcome) => {
                self.has_asked = true;
                match outcome {
                    Ok(peers) => self.socket = Freshness::fresh(peers),
                    Err(error) => {
                        self.socket.fail(format!("{error:#}"), now + self.input.stale_after)
                    }
                }
            }
            BgpNews::Session(news) => {
                self.is_loading = matches!(news, SessionNews::Established);
                let (update, progress): (Update, Progress) = match news {
                    SessionNews::Established => return,
                    SessionNews::Down(why, until) => return self.session.fail(why, until),
                    SessionNews::Table(table, progress) => {
                        (Update::AllPaths(Some(table)), progress)
                    }
                    SessionNews::Changes(changes, progress) => (Update::Paths(changes), progress),
                };
                updates.push(update);
                self.listener.iter().for_each(|listener| listener.send(Taken));
                self.session = Freshness::fresh(Some(progress));
            }
        }
        self.report_peers(updates);
    }

    /// Drops what has been stale for too long.
    pub fn advance(&mut self, updates: &mut Vec<Update>, now: Instant) {
        // A new session that is sending its table replaces the stale paths when it has ended that.
        let has_lost_paths: bool = !self.is_loading && self.session.expire(now);
        updates.extend(has_lost_paths.then_some(Update::AllPaths(None)));
        if self.socket.expire(now) | has_lost_paths {
            self.report_peers(updates);
        }
    }

    fn report_peers(&mut self, updates: &mut Vec<Update>) {
        let mut peers: BgpPeers = self.socket.latest.clone().unwrap_or_default();
        peers.declared.clone_from(&self.input.speakers);
        if let Some(Progress { peers: seen, .. }) = &self.session.latest {
            peers.next_hops.extend(&seen.next_hops);
            peers.speakers.iter_mut().zip(&seen.speakers).for_each(|(all, more)| all.extend(more));
            // A control socket that does not answer is no sign that nothing is announced.
            if self.socket.latest.is_none() && self.socket.error.is_some() {
                peers.announced.fill(seen.next_hops.iter().map(|&peer| (peer, None)).collect());
            }
        }
        if peers != self.peers {
            self.peers = peers.clone();
            updates.push(Update::Peers(peers));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let session: Option<Instant> = self.session.stale_until.filter(|_| !self.is_loading);
        session.into_iter().chain(self.socket.stale_until).min()
    }

    /// None without a session.
    pub fn status(&self) -> Option<BgpStatus> {
        let Freshness { latest, error, .. } = &self.session;
        let progress: Progress = latest.clone().unwrap_or_default();
        let state: &str = match (latest, error) {
            _ if self.is_loading => "loading",
            (Some(_), None) => "established",
            _ => "down",
        };
        Some(BgpStatus {
            address: self.input.session?.daemon.to_string(),
            state: state.to_owned(),
            stale: state != "established",
            reason: error.clone().filter(|_| !self.is_loading),
            prefixes: progress.prefixes,
            paths: progress.paths,
            next_hops: progress.peers.next_hops.len(),
            malformed: progress.malformed.map_or(0, |(count, _)| count),
            knows_announcements: self.socket.latest.is_some(),
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let patience = format_duration(self.input.stale_after);
        let stale = |what: &str, until: Option<Instant>, proviso: &str| {
            until.map(|_| format!("the backups from BGP's {what} are stale, and are dropped after {patience} of that{proviso}"))
        };
        let down =
            self.input.session.zip(self.session.error.as_ref()).filter(|_| !self.is_loading).map(
                |(ends, why)| {
                    format!(
                        "the BGP session with {} is down: {why}; see `lfa check --bgp {}`",
                        ends.daemon,
                        ends.daemon.ip()
                    )
                },
            );
        // A daemon that never had BGP is the IGP's concern.
        let unread = self
            .socket
            .error
            .as_ref()
            .filter(|_| self.socket.latest.is_some() || self.input.session.is_some());
        let progress: Option<&Progress> = self.session.latest.as_ref();
        let malformed = progress.and_then(|progress| progress.malformed).map(|(_, fault)| {
            format!("the daemon sent a malformed BGP UPDATE, since {fault}; the backups by its paths were stale, and are dropped")
        });
        let best_only = progress.into_iter().flat_map(|progress| &progress.best_only).map(|family| {
            format!("the daemon sends only its best {family} paths, so it gives no backups; add the ADD-PATH line that `lfa check --bgp` prints")
        });
        let all: [Option<String>; 5] = [
            stale("paths", self.session.stale_until, ", or after a longer graceful restart time"),
            down,
            stale("next hops", self.socket.stale_until, ""),
            unread.map(|why| format!("cannot ask the daemon about its BGP: {why}")),
            malformed,
        ];
        all.into_iter().flatten().chain(best_only).collect()
    }
}
