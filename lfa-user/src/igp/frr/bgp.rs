//! bgpd.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    path::Path,
};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use serde::{Deserialize, de::IgnoredAny};

use super::{Vty, json};
use crate::{
    igp::{
        session::Ask,
        speaker::{Peering, Scans, Speaker},
    },
    net::Family,
};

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
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Advertised {
    advertised_routes: BTreeMap<String, IgnoredAny>,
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
}
