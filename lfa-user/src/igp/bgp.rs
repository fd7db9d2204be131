//! What a daemon's control socket tells of its BGP: the next hops in use, the routers that it peers
//! with, and what it announces to the outside.
//!
//! Some questions have the daemon walk its whole table, so their answers are kept for as long as a
//! counter says that they still hold.

use std::{
    collections::{BTreeSet, HashMap},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;

use super::{
    Daemon, Kind, bird, frr,
    speaker::{Peering, Restart, Scans, Speaker},
};
use crate::{
    model::BgpPeers,
    net::Family,
    protocol::bgp::{Open, PORT},
};

/// A peer that gets more prefixes is taken to get all.
const MAX_ANNOUNCED: usize = 20_000;
/// How long one read may go on asking for announcements. The rest wait for the next.
const BUDGET: Duration = Duration::from_millis(200);
/// A counter can stay the same through a change.
const MAX_AGE: Duration = Duration::from_secs(600);

/// How many prefixes a peer was said to get, when they were asked for, and which they were.
type Announcement = (usize, Instant, Arc<BTreeSet<IpNet>>);

pub struct BgpReader {
    /// A session tells the next hops, and makes use of announcements.
    has_session: bool,
    scans: Scans,
    announced: HashMap<(String, Family), Announcement>,
}

impl BgpReader {
    pub fn new(has_session: bool) -> Self {
        Self { has_session, scans: Scans::new(), announced: HashMap::new() }
    }

    /// None if the daemon runs no BGP.
    pub fn read(&mut self, daemon: &Daemon) -> Result<Option<BgpPeers>> {
        let Some(mut speaker) = speaker(daemon)? else { return Ok(None) };
        let (mut peerings, began): (Vec<Peering>, Instant) = (speaker.peerings()?, Instant::now());
        let mut peers: BgpPeers = BgpPeers::default();
        self.scans.retain(|_, (_, since, _)| since.elapsed() < MAX_AGE);
        self.announced.retain(|_, (_, read_at, _)| read_at.elapsed() < 2 * MAX_AGE);
        if !self.has_session {
            peers.next_hops = speaker.next_hops(&peerings, &mut self.scans)?;
        }
        // Transits have the most prefixes, and the covering routes.
        peerings.sort_by_key(|peering| std::cmp::Reverse(peering.received));
        for peering in &peerings {
            let (Some(address), family) = (peering.address, peering.family as usize) else {
                continue;
            };
            if peering.is_internal {
                peers.speakers[family].insert(address);
            } else if self.has_session {
                let may_ask: bool = began.elapsed() < BUDGET;
                peers.announced[family]
                    .insert(address, self.announced(&mut *speaker, peering, may_ask)?);
            }
        }
        Ok(Some(peers))
    }

    fn announced(
        &mut self,
        speaker: &mut dyn Speaker,
        peering: &Peering,
        may_ask: bool,
    ) -> Result<Option<Arc<BTreeSet<IpNet>>>> {
        let key: (String, Family) = (peering.name.clone(), peering.family);
        Ok(match self.announced.get(&key).filter(|(sent, ..)| *sent == peering.sent) {
            _ if peering.sent == 0 => Some(Arc::default()),
            Some((_, read_at, known)) if !may_ask || read_at.elapsed() < MAX_AGE => {
                Some(known.clone())
            }
            _ if !may_ask || peering.sent > MAX_ANNOUNCED => None,
            _ => {
                let prefixes: Arc<BTreeSet<IpNet>> = Arc::new(speaker.announced(peering)?);
                self.announced.insert(key, (peering.sent, Instant::now(), prefixes.clone()));
                Some(prefixes)
            }
        })
    }
}

impl Daemon {
    /// None unless it runs BGP with some peer.
    pub fn asn(&self) -> Option<String> {
        speaker(self).ok()??.asn()
    }

    /// Whether a session from `lfa`'s address `own` would disturb the daemon's start, since no real
    /// peer has come yet. BIRD waits for each of its peers, so it is never disturbed.
    pub fn awaits_first_peer(&self, own: IpAddr) -> bool {
        self.bgpd()
            .is_some_and(|mut vty| frr::bgp::awaits_first_peer(&mut vty, own).unwrap_or(false))
    }

    /// Whether a start of the daemon would wait for a stopped `lfa` at the address `own`. `open` is
    /// what the daemon sends to that address, where that is known.
    pub fn would_wait_for(&self, own: IpAddr, open: Option<&Open>) -> bool {
        match self.bgpd() {
            Some(mut vty) => frr::bgp::waits_for(&mut vty, own).unwrap_or(false),
            None => {
                self.kind == Kind::Bird && open.is_some_and(|open| open.graceful_restart.is_some())
            }
        }
    }

    fn bgpd(&self) -> Option<frr::Vty> {
        (self.kind == Kind::Frr).then(|| frr::bgp::connect(&self.path()))?.ok()?
    }

    /// The BGP peers that are established or restarting. Of several sessions with one address, the
    /// one that is furthest into a restart counts.
    pub fn bgp_restarts(&self) -> Result<HashMap<IpAddr, Restart>> {
        let Some(mut speaker) = speaker(self)? else { return Ok(HashMap::new()) };
        Ok(speaker.restarts(self.vrf.as_deref())?.into_iter().into_grouping_map().max())
    }
}

fn speaker(daemon: &Daemon) -> Result<Option<Box<dyn Speaker>>> {
    Ok(match daemon.kind {
        Kind::Frr => frr::bgp::connect(&daemon.path())?.map(|vty| Box::new(vty) as _),
        Kind::Bird => bird::bgp::connect(&daemon.path())?.map(|bird| Box::new(bird) as _),
    })
}

/// The configuration by which a daemon at `address` sends all its paths to `lfa` at `source`.
///
/// A daemon that starts must not wait for an `lfa` that is stopped. BIRD waits for every protocol
/// that has graceful restart, even as a helper. FRR's `update-delay` waits for every configured
/// neighbour, and one from a listen range exists only while it is connected.
pub fn session_lines(kind: Kind, address: SocketAddr, source: IpAddr, asn: &str) -> String {
    let families = ["ipv4", "ipv6"].into_iter();
    if kind == Kind::Bird {
        let channels: String = families
            .map(|family| format!("  {family} {{ import none; export where source = RTS_BGP; add paths tx; next hop keep; }};\n"))
            .collect();
        let port: String = if address.port() == PORT {
            String::new()
        } else {
            format!(" port {}", address.port())
        };
        return format!(
            "protocol bgp lfa {{\n  local {}{port} as {asn};\n  neighbor {source} as {asn};\n  passive;\n  rr client;\n  graceful restart off;\n{channels}}}",
            address.ip()
        );
    }
    let settings: String = ["activate", "route-reflector-client", "addpath-tx-all-paths"]
        .map(|setting| format!("\n  neighbor lfa {setting}"))
        .concat();
    let sections: String = families
        .map(|family| format!("\n address-family {family} unicast{settings}\n exit-address-family"))
        .collect();
    format!(
        "router bgp {asn}\n neighbor lfa peer-group\n neighbor lfa remote-as internal\n bgp listen range {} peer-group lfa{sections}",
        IpNet::from(source)
    )
}
