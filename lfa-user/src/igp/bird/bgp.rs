//! BIRD's BGP protocols. It has no list of next hops, so they are found one search at a time.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use itertools::Itertools;

use super::Control;
use crate::{
    igp::{
        session::Ask,
        speaker::{Peering, Restart, Scans, Speaker},
    },
    net::Family,
};

/// How much of a search's answer is read before the next one leaves out what it has shown.
const SAMPLE: usize = 1 << 16;
/// BIRD's command line takes about 4,000 bytes.
const MAX_COMMAND: usize = 3900;

pub struct Bird {
    path: PathBuf,
    control: Control,
    protocols: String,
}

pub fn connect(path: &Path) -> Result<Option<Bird>> {
    let mut control: Control = Control::connect(path)?;
    let protocols: String = control.ask("show protocols all")?;
    let has_bgp: bool = protocols.contains("BGP state:");
    Ok(has_bgp.then(|| Bird { path: path.to_owned(), control, protocols }))
}

/// The value of the first line that has this label.
fn field<'a>(lines: &[&'a str], label: &str) -> Option<&'a str> {
    lines.iter().find_map(|line| Some(line.trim().strip_prefix(label)?.trim()))
}

fn neighbor_address(protocol: &[&str]) -> Option<IpAddr> {
    field(protocol, "Neighbor address:")?.split('%').next()?.parse().ok()
}

/// From one protocol's lines of `show protocols all`. None if it has no session and keeps no routes.
fn restart(protocol: &[&str]) -> Option<Restart> {
    if field(protocol, "Neighbor graceful restart active").is_some() {
        return Some(Restart::Underway);
    }
    let at: usize = protocol.iter().position(|line| line.trim() == "Neighbor capabilities")?;
    let (local, neighbor): (&[&str], &[&str]) = protocol.split_at(at);
    // Only the two kinds of graceful restart have such a list.
    let mut lists = neighbor.iter().filter_map(|line| line.trim().strip_prefix("AF supported:"));
    let is_able: bool =
        field(local, "Graceful restart").is_some() && lists.any(|list| !list.is_empty());
    Some(if is_able { Restart::Able } else { Restart::Unable })
}

/// From `show protocols all`, where a protocol's details are indented.
pub(in crate::igp) fn peerings(text: &str) -> Vec<Peering> {
    let lines: Vec<&str> = text.lines().collect();
    let protocols = lines.chunk_by(|_, next| next.starts_with(' '));
    let established = protocols.filter(|lines| field(lines, "BGP state:") == Some("Established"));
    let channels = |protocol: &[&str]| -> Vec<Peering> {
        let session: &str = field(protocol, "Session:").unwrap_or_default();
        let address: Option<IpAddr> = neighbor_address(protocol);
        let peering = |channel: &[&str]| {
            let family: Family = match channel[0].trim() {
                "Channel ipv4" => Family::V4,
                "Channel ipv6" => Family::V6,
                _ => return None,
            };
            let routes: &str =
                field(channel, "Routes:").filter(|_| field(channel, "State:") == Some("UP"))?;
            let count = |what: &str| {
                routes.split(',').find_map(|part| part.trim().strip_suffix(what)?.parse().ok())
            };
            Some(Peering {
                name: protocol[0].split_whitespace().next()?.to_owned(),
                address,
                family,
                is_internal: session.contains("internal"),
                is_recursive: session.contains("internal") || session.contains("multihop"),
                received: count(" imported")?,
                sent: count(" exported")?,
                activity: ["Import updates:", "Import withdraws:"]
                    .iter()
                    .filter_map(|label| field(channel, label))
                    .join(" "),
            })
        };
        protocol
            .chunk_by(|_, next| !next.trim().starts_with("Channel "))
            .filter_map(peering)
            .collect()
    };
    established.flat_map(channels).collect()
}

/// BIRD 2 prints `BGP.next_hop`, and BIRD 3 `bgp_next_hop`.
pub(in crate::igp) fn next_hops(text: &str) -> impl Iterator<Item = IpAddr> {
    let values = text.lines().filter_map(|line| line.split_once("next_hop:"));
    values.filter_map(|(_, value)| value.split_whitespace().next()?.parse().ok())
}

impl Bird {
    /// Adds to `found` until no path of the peer has another next hop.
    fn search(&self, Peering { name, .. }: &Peering, found: &mut BTreeSet<IpAddr>) -> Result<()> {
        loop {
            let others =
                found.iter().map(|address| format!(" && bgp_next_hop != {address}")).join("");
            let command: String =
                format!("show route protocol '{name}' all where source = RTS_BGP{others}");
            ensure!(
                command.len() <= MAX_COMMAND,
                "{name} has too many next hops to search for; give --bgp"
            );
            let (text, is_all): (String, bool) =
                Control::connect(&self.path)?.sample(&command, SAMPLE)?;
            let known: usize = found.len();
            found.extend(next_hops(&text));
            if is_all {
                return Ok(());
            }
            ensure!(found.len() > known, "the answer to `show route` is not understood");
        }
    }
}

impl Speaker for Bird {
    fn asn(&mut self) -> Option<String> {
        field(&self.protocols.lines().collect::<Vec<&str>>(), "Local AS:").map(str::to_owned)
    }

    fn peerings(&mut self) -> Result<Vec<Peering>> {
        Ok(peerings(&self.protocols))
    }

    fn next_hops(&mut self, peerings: &[Peering], known: &mut Scans) -> Result<BTreeSet<IpAddr>> {
        let mut all: BTreeSet<IpAddr> = BTreeSet::new();
        for peering in peerings.iter().filter(|peering| peering.received > 0) {
            if !peering.is_recursive {
                all.extend(peering.address);
                continue;
            }
            let (activity, _, found) = (known.entry((peering.name.clone(), peering.family)))
                .or_insert_with(|| (String::new(), Instant::now(), BTreeSet::new()));
            if *activity != peering.activity || activity.is_empty() {
                self.search(peering, found)?;
                activity.clone_from(&peering.activity);
            }
            all.extend(found.iter().map(IpAddr::to_canonical));
        }
        Ok(all)
    }

    fn announced(&mut self, Peering { name, .. }: &Peering) -> Result<BTreeSet<IpNet>> {
        let text: String = self.control.ask(&format!("show route export '{name}'"))?;
        Ok(text.lines().filter_map(|line| line.split_whitespace().next()?.parse().ok()).collect())
    }

    fn restarts(&mut self, vrf: Option<&str>) -> Result<Vec<(IpAddr, Restart)>> {
        let lines: Vec<&str> = self.protocols.lines().collect();
        let protocols = lines
            .chunk_by(|_, next| next.starts_with(' '))
            .filter(|protocol| field(protocol, "VRF:").filter(|&name| name != "default") == vrf);
        Ok(protocols
            .filter_map(|protocol| neighbor_address(protocol).zip(restart(protocol)))
            .collect())
    }
}
