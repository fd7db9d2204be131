//! Whether the daemon takes `lfa`'s BGP session, and the lines that make it do so.

use std::{
    net::{IpAddr, Ipv4Addr},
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
    igp::{Daemon, Kind, session_lines},
    kernel::{interfaces::Interfaces, system},
    net,
    protocol::bgp::{Error, Open, PORT},
    source::bgp::{AWAITING_FIRST_PEER, Ends},
};

const SUBJECT: &str = "BGP";
const FRR_ADDRESS: &str = "FRR refuses 127.0.0.1, so there give the router's loopback address.";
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

/// For both daemons, if it is not known which one runs.
fn lines(ends: Ends, daemon: Option<&Daemon>, asn: Option<String>) -> String {
    let asn: String = asn.or_else(|| daemon?.asn()).unwrap_or("YOUR-AS".to_owned());
    let kinds = [Kind::Frr, Kind::Bird]
        .into_iter()
        .filter(|&kind| daemon.is_none_or(|daemon| daemon.kind == kind));
    let of = |kind: Kind| {
        format!("\n\n# {}\n{}", kind.name(), session_lines(kind, ends.daemon, ends.source, &asn))
    };
    kinds.map(of).chain(["\n".to_owned()]).collect()
}

/// Whether the interface that has an address has no global IPv6 one.
fn lacks_ipv6(address: IpAddr) -> bool {
    let is_global =
        |&other: &IpAddr| other.is_ipv6() && !other.is_loopback() && !net::is_link_local(other);
    let all: Interfaces = system::interfaces().unwrap_or_default();
    all.values().any(|it| it.addresses.contains(&address) && !it.addresses.iter().any(is_global))
}

impl Findings {
    pub(super) fn session(&mut self, ends: Ends, daemon: Option<&Daemon>, state: &Path) {
        let address: IpAddr = ends.daemon.ip();
        let is_starting: bool = daemon.is_some_and(|daemon| daemon.awaits_first_peer(ends.source));
        let open: Option<Result<Open>> =
            (!is_starting && !is_held(ends, state)).then(|| greeting(ends));
        let lines: String =
            lines(ends, daemon, open.iter().flatten().next().map(|open| open.asn.to_string()));
        let would_wait: bool = daemon
            .is_some_and(|daemon| daemon.would_wait_for(ends.source, open.iter().flatten().next()));
        let outcome: Result<String, String> = match open {
            None if is_starting => {
                Ok(format!("{AWAITING_FIRST_PEER}; it then connects to {address}"))
            }
            None => Ok(format!("the running router has its session with {address}")),
            Some(Err(error)) => Err(format!("no session with {address}: {error:#}")),
            Some(Ok(open)) => match open.best_only().next() {
                Some(family) => Err(format!("{address} would send only its best {family} paths")),
                None => Ok(format!("{address} would send all its paths")),
            },
        };
        match outcome {
            Ok(finding) => {
                self.add(Level::Ok, SUBJECT, &format!("{finding}, by these lines:{lines}"))
            }
            Err(finding) => self.findings.push(Finding {
                mode: None,
                level: Level::Error,
                subject: SUBJECT.to_owned(),
                finding,
                remedy: Some(format!(
                    "add these lines to the daemon's configuration. {FRR_ADDRESS}{lines}"
                )),
            }),
        }
        if would_wait {
            self.add(Level::Warning, SUBJECT, &format!(
                "while lfa is stopped, a start of the daemon waits for its neighbour {}; replace that neighbour with the lines above",
                ends.source
            ));
        }
        if daemon.is_none_or(|daemon| daemon.kind == Kind::Frr) && lacks_ipv6(address) {
            self.add(Level::Warning, SUBJECT, &format!(
                "FRR 10 ends a session with IPv6 routes unless the interface of {address} has a global IPv6 address; add one, or leave out `address-family ipv6`"
            ));
        }
    }

    /// For a daemon with which no session was asked for.
    pub(super) fn offer_session(&mut self, daemon: &Daemon) {
        let Some(asn) = daemon.asn() else { return };
        let ends: Ends = Ends::new((Ipv4Addr::LOCALHOST, PORT).into(), None);
        let lines: String = lines(ends, Some(daemon), Some(asn));
        let text: String = format!(
            "with --bgp 127.0.0.1 and these lines, each prefix would get a backup of its own. {FRR_ADDRESS}{lines}"
        );
        self.add(Level::Ok, SUBJECT, &text);
    }
}
