//! Multicast: the options of `lfa run`, and its trees as text.

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use clap::Args;
use ipnet::IpNet;
use itertools::Itertools;

use super::{
    output::{hop, table},
    values::parse_wait,
};
use crate::{
    error::bad_input,
    multicast::{
        MulticastOptions,
        status::{MulticastStatus, TreeStatus, UpstreamStatus},
    },
    net,
    plan::multicast::MulticastReport,
    protocol::tree::TreeId,
};

/// The most trees in the text of `status`.
const SHOWN: usize = 20;

/// How copies are chosen, in `run` and in `lab`.
#[derive(Args, Clone, Copy)]
pub struct Choosing {
    /// Switch a stream to its secondary when only that has delivered for this long
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = parse_silence)]
    pub silence: Duration,
    /// Merge the two copies of RTP streams, so that a failure loses nothing
    #[arg(long)]
    pub rtp_merge: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Multicast")]
pub struct MulticastArguments {
    /// Route multicast with PIM, IGMP and MLD, and protect it with a secondary tree
    #[arg(long)]
    multicast: bool,
    /// Forward a stream to an interface whatever its receivers say; may be repeated
    #[arg(long = "join", value_name = "SOURCE,GROUP,IF", value_parser = parse_join)]
    joins: Vec<(TreeId, String)>,
    /// The rendezvous point of shared trees, for all groups or for some; may be repeated
    #[arg(long = "rp", value_name = "ADDRESS[,GROUPS]", value_parser = parse_rp)]
    rendezvous: Vec<(IpNet, IpAddr)>,
    /// Join each stream once, which saves bandwidth and protects nothing
    #[arg(long)]
    no_secondary: bool,
    /// The highest is a link's designated router
    #[arg(long, value_name = "N", default_value_t = 1)]
    dr_priority: u32,
    #[command(flatten)]
    choosing: Choosing,
}

fn parse_silence(text: &str) -> Result<Duration, String> {
    Some(parse_wait(text)?)
        .filter(|time| !time.is_zero())
        .ok_or_else(|| "it must be longer than zero".to_owned())
}

fn parse_join(text: &str) -> Result<(TreeId, String), String> {
    let parts = text.rsplit_once(',').filter(|(tree, _)| tree.contains(','));
    let (tree, interface) =
        parts.ok_or("write it like 192.0.2.1,232.1.1.1,eth0 or *,239.1.1.1,eth0")?;
    Ok((tree.parse()?, interface.trim().to_owned()))
}

fn parse_rp(text: &str) -> Result<(IpNet, IpAddr), String> {
    let all: &str = if text.contains(':') { "ff00::/8" } else { "224.0.0.0/4" };
    let (address, groups): (&str, &str) = text.split_once(',').unwrap_or((text, all));
    let (address, groups): (IpAddr, IpNet) = (
        address.trim().parse().map_err(|_| format!("`{address}` is not an address"))?,
        net::parse_network(groups.trim())?,
    );
    let fits: bool = groups.addr().is_multicast()
        && !address.is_multicast()
        && net::family(address) == net::family(groups.addr());
    fits.then_some((groups, address))
        .ok_or_else(|| "give a unicast address, and groups of the same family".to_owned())
}

impl MulticastArguments {
    pub fn options(self) -> Result<Option<MulticastOptions>> {
        let Self { multicast, joins, rendezvous, no_secondary, dr_priority: priority, choosing } =
            self;
        if !multicast && (!joins.is_empty() || !rendezvous.is_empty() || choosing.rtp_merge) {
            return Err(bad_input!("--join, --rp and --rtp-merge need --multicast"));
        }
        let is_served = |tree: TreeId| {
            !tree.is_source_specific()
                && rendezvous.iter().any(|(groups, _)| groups.contains(&tree.group))
        };
        if let Some((tree, _)) =
            joins.iter().find(|(tree, _)| tree.source.is_none() && !is_served(*tree))
        {
            return Err(bad_input!(
                "--join {tree} needs a source, or an --rp for a group outside the source-specific range"
            ));
        }
        Ok(multicast.then_some(MulticastOptions {
            joins,
            rendezvous,
            silence: choosing.silence,
            merges: choosing.rtp_merge,
            secondary: !no_secondary,
            priority,
        }))
    }
}

pub fn render_plan(root: &str, report: &MulticastReport) -> String {
    let secondary: String = match &report.secondary {
        Some(secondary) => {
            let vectors = secondary
                .vectors
                .iter()
                .map(|vector| format!(", vector {} (type {})", vector.router, vector.kind));
            hop(root, &secondary.hop) + &vectors.collect::<String>()
        }
        None => format!("none: {}", report.unprotected.as_deref().unwrap_or_default()),
    };
    format!(
        "Multicast from {}\nPrimary upstream    {}\nSecondary upstream  {secondary}",
        report.source,
        hop(root, &report.primary)
    )
}

fn upstream(way: &UpstreamStatus) -> String {
    let name: String = way.neighbor.as_ref().map_or(way.interface.clone(), |neighbor| {
        format!("{neighbor} on {}{}", way.interface, if way.joined { "" } else { ", not joined" })
    });
    let vectors: String =
        way.vectors.iter().map(|vector| format!(" → {}", vector.address)).collect();
    format!("{name}{vectors} ({})", way.packets)
}

pub fn render_trees(trees: &[TreeStatus]) -> String {
    let rows = trees.iter().map(|tree| {
        [
            TreeId { group: tree.group, source: tree.source }.to_string(),
            tree.primary.iter().chain(&tree.others).map(upstream).join("; "),
            tree.secondary.iter().map(upstream).chain(tree.reason.clone()).join("; "),
            if tree.merged { "merged".to_owned() } else { tree.active.clone().unwrap_or_default() },
            tree.switches.to_string(),
            tree.outgoing.join(" "),
        ]
    });
    table(["TREE", "PRIMARY (PACKETS)", "SECONDARY (PACKETS)", "ACTIVE", "SWITCHES", "OUT"], rows)
}

pub fn render_status(status: &MulticastStatus) -> String {
    let ports = status.interfaces.iter().map(|port| {
        [
            port.interface.clone(),
            port.address.to_string(),
            port.designated_router.to_string(),
            port.neighbors.iter().join(" "),
        ]
    });
    let mut parts: Vec<String> =
        vec![table(["PIM ON", "ADDRESS", "DESIGNATED ROUTER", "NEIGHBORS"], ports)];
    parts.extend(
        (!status.trees.is_empty())
            .then(|| render_trees(&status.trees[..status.trees.len().min(SHOWN)])),
    );
    parts.extend(
        (status.trees.len() > SHOWN)
            .then(|| format!("`lfa routes` shows all {} trees.", status.trees.len())),
    );
    let mut dropped =
        status.dropped.iter().map(|(fault, count)| format!("{} {count}", fault.name()));
    parts.extend(
        (!status.dropped.is_empty()).then(|| format!("Dropped messages: {}", dropped.join(", "))),
    );
    parts.join("\n\n")
}
