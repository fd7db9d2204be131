//! bgpd.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    path::Path,
    time::Duration,
};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use serde::{Deserialize, de::IgnoredAny};

use super::{Vty, json, running_config};
use crate::{
    igp::{
        session::Ask,
        speaker::{Peering, Restart, Scans, Speaker},
    },
    net::Family,
};

/// How long after bgpd's first session `lfa` still waits for the first one of the other family.
const OTHER_FAMILY_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default, Deserialize)]
#[serde(default)]
struct Summary {
    #[serde(rename = "as")]
    asn: serde_json::Value,
    peers: BTreeMap<String, Peer>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Peer {
    remote_as: serde_json::Value,
    state: String,
    pfx_rcd: usize,
    pfx_snt: usize,
    connections_established: usize,
    peer_uptime_msec: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Advertised {
    advertised_routes: BTreeMap<String, IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Neighbor {
    /// Only for a peer that is known by its interface.
    bgp_neighbor_addr: String,
    bgp_state: String,
    graceful_restart_info: GracefulRestartInfo,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct GracefulRestartInfo {
    remote_gr_mode: String,
    timers: BTreeMap<String, IgnoredAny>,
}

pub fn runs(directory: &Path) -> bool {
    directory.join("bgpd.vty").exists()
}

pub fn connect(directory: &Path) -> Result<Option<Vty>> {
    runs(directory).then(|| Vty::connect(directory, "bgpd")).transpose()
}

fn table(family: Family) -> &'static str {
    ["ipv4 unicast", "ipv6 unicast"][family as usize]
}

/// Each next hop has a line such as ` 10.9.0.4 valid [IGP metric 20], #paths 3, peer 10.9.0.4`. One
/// without paths is only a peer's address.
pub(in crate::igp) fn next_hops(text: &str) -> Result<BTreeSet<IpAddr>> {
    ensure!(
        text.trim().is_empty() || text.contains("nexthop cache"),
        "the answer to `show bgp nexthop` is not understood"
    );
    let next_hop = |line: &str| {
        let paths: &str = line.split_once("#paths ")?.1.split([',', ' ']).next()?;
        let address: IpAddr = line.split_whitespace().next()?.parse().ok()?;
        (paths != "0").then(|| address.to_canonical())
    };
    Ok(text.lines().filter_map(next_hop).collect())
}

fn summary(vty: &mut Vty, family: Family) -> Result<Summary> {
    json(vty, &format!("show bgp {} summary json", table(family)))
}

/// Whether bgpd has just started, and would take a session from `own` for that of its first peer.
///
/// It runs `update-delay` and `max-med on-startup` from its first session. And it ends a graceful
/// restart, and removes the routes that it has kept, as soon as all the sessions that are up in a
/// family have sent their End-of-RIB.
pub fn awaits_first_peer(vty: &mut Vty, own: IpAddr) -> Result<bool> {
    let (mut has_lonely_family, mut oldest): (bool, Duration) = Default::default();
    for family in Family::BOTH {
        let mut peers: BTreeMap<String, Peer> = summary(vty, family)?.peers;
        peers.remove(&own.to_string());
        let met = peers.values().filter(|peer| peer.connections_established > 0);
        let age: Option<Duration> =
            met.map(|peer| Duration::from_millis(peer.peer_uptime_msec)).max();
        has_lonely_family |= age.is_none() && !peers.is_empty();
        oldest = oldest.max(age.unwrap_or_default());
    }
    if !has_lonely_family || oldest >= OTHER_FAMILY_PATIENCE {
        return Ok(false);
    }
    let is_sensitive = |line: &str| {
        line.ends_with(" graceful-restart")
            || line.contains("update-delay ")
            || line.contains("max-med on-startup ")
    };
    Ok(running_config(vty)?.lines().any(is_sensitive))
}

/// Whether bgpd's `update-delay` waits for a session with this address.
pub fn waits_for(vty: &mut Vty, address: IpAddr) -> Result<bool> {
    let config: String = running_config(vty)?;
    Ok(config.contains("update-delay ") && config.contains(&format!(" neighbor {address} ")))
}

impl Speaker for Vty {
    fn asn(&mut self) -> Option<String> {
        let mut all =
            Family::BOTH.into_iter().filter_map(|family| Some(summary(self, family).ok()?.asn));
        all.find(|asn| !asn.is_null())
            .map(|asn| asn.as_str().map_or(asn.to_string(), str::to_owned))
    }

    fn peerings(&mut self) -> Result<Vec<Peering>> {
        let mut all: Vec<Peering> = Vec::new();
        for family in Family::BOTH {
            let Summary { asn, peers } = summary(self, family)?;
            let established = peers.into_iter().filter(|(_, peer)| peer.state == "Established");
            all.extend(established.map(|(name, peer)| Peering {
                address: name.parse().ok(),
                name,
                family,
                is_internal: peer.remote_as == asn,
                is_recursive: true,
                received: peer.pfx_rcd,
                sent: peer.pfx_snt,
                activity: String::new(),
            }));
        }
        Ok(all)
    }

    fn next_hops(&mut self, peerings: &[Peering], _: &mut Scans) -> Result<BTreeSet<IpAddr>> {
        // Without `router bgp`, the command is refused.
        if peerings.is_empty() {
            Ok(BTreeSet::new())
        } else {
            next_hops(&self.ask("show bgp nexthop")?)
        }
    }

    fn announced(&mut self, Peering { name, family, .. }: &Peering) -> Result<BTreeSet<IpNet>> {
        let command: String =
            format!("show bgp {} neighbors {name} advertised-routes json", table(*family));
        let Advertised { advertised_routes } = json(self, &command)?;
        Ok(advertised_routes.keys().filter_map(|key| key.parse().ok()).collect())
    }

    fn restarts(&mut self, vrf: Option<&str>) -> Result<Vec<(IpAddr, Restart)>> {
        let scope: String = vrf.map(|vrf| format!("vrf {vrf} ")).unwrap_or_default();
        let all: BTreeMap<String, serde_json::Value> =
            json(self, &format!("show bgp {scope}neighbors json"))?;
        let restart = |(name, value): (String, serde_json::Value)| {
            let neighbor: Neighbor = serde_json::from_value(value).ok()?;
            let GracefulRestartInfo { remote_gr_mode, timers } = neighbor.graceful_restart_info;
            let restart: Restart = match (&*neighbor.bgp_state, &*remote_gr_mode) {
                ("Established", "Restart") => Restart::Able,
                ("Established", _) => Restart::Unable,
                _ if timers.contains_key("restartTimerRemaining") => Restart::Underway,
                _ => return None,
            };
            Some((name.parse().or_else(|_| neighbor.bgp_neighbor_addr.parse()).ok()?, restart))
        };
        Ok(all.into_iter().filter_map(restart).collect())
    }
}
