//! Whether the daemon takes `lfa`'s BGP session, and the lines that make it do so.

use std::{
    net::IpAddr,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::{Finding, Findings, Level};
use crate::{
    daemon::{
        control::{self, Request},
        status::Status,
    },
    igp::{Kind, session_lines},
    net::Family,
    protocol::bgp::{Error, Open},
    source::bgp::Ends,
};

const SUBJECT: &str = "BGP";
const PATIENCE: Duration = Duration::from_secs(5);

/// What the daemon says when it is connected to.
fn greeting(ends: Ends) -> Result<Open> {
    let (mut connection, began) = (ends.connect()?, Instant::now());
    while !connection.session.is_established {
        ensure!(began.elapsed() < PATIENCE, "the daemon does not answer");
        connection.exchange(true, |_| Ok(()))?;
    }
    connection.end(&Error::Shutdown);
    Ok(connection.session.peer.expect("an established session has had an OPEN"))
}

/// The daemon has room for one session, which a running router may hold.
fn is_held(ends: Ends, state: &Path) -> bool {
    let status: Option<Status> = control::try_ask(state, Request::Status).ok().flatten();
    status
        .and_then(|status| status.bgp)
        .is_some_and(|bgp| bgp.address == ends.daemon.to_string() && bgp.state != "down")
}

impl Findings {
    /// Without a kind, the lines are given for both daemons.
    pub(super) fn session(&mut self, ends: Ends, kind: Option<Kind>, state: &Path) {
        let address: IpAddr = ends.daemon.ip();
        let (level, finding, asn): (Level, String, Option<u32>) = match (!is_held(ends, state))
            .then(|| greeting(ends))
        {
            None => (Level::Ok, format!("the running router has its session with {address}"), None),
            Some(Err(error)) => {
                (Level::Error, format!("no session with {address}: {error:#}"), None)
            }
            Some(Ok(open)) => {
                let lacks_ids = |family: &Family| {
                    open.families[*family as usize] && !open.sends_path_ids[*family as usize]
                };
                match Family::BOTH.into_iter().find(lacks_ids) {
                    Some(family) => (
                        Level::Error,
                        format!("{address} would send only its best {family} paths"),
                        Some(open.asn),
                    ),
                    None => (
                        Level::Ok,
                        format!("{address} in AS {} would send all its paths", open.asn),
                        Some(open.asn),
                    ),
                }
            }
        };
        let asn: String = asn.map_or("YOUR-AS".to_owned(), |asn| asn.to_string());
        let kinds =
            [Kind::Frr, Kind::Bird].into_iter().filter(|&one| kind.is_none_or(|kind| kind == one));
        let lines: String = kinds
            .map(|kind| {
                format!(
                    "\n\n# {}\n{}",
                    kind.name(),
                    session_lines(kind, ends.daemon, ends.source, &asn)
                )
            })
            .collect();
        let (finding, remedy): (String, Option<String>) = match level {
            Level::Ok => (format!("{finding}. It does so by these lines:{lines}\n"), None),
            _ => (
                finding,
                Some(format!(
                    "add these lines to the daemon's configuration. FRR needs its own loopback address in --bgp, and not 127.0.0.1.{lines}\n"
                )),
            ),
        };
        self.findings.push(Finding { level, subject: SUBJECT.to_owned(), finding, remedy });
    }
}
