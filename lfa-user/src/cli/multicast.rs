//! Multicast: the options of `lfa run`, and its trees as text.

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use clap::{Args, value_parser};
use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::multicast::MAX_RANGES;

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
    protocol::{
        pim::{Policy, Rendezvous},
        tree::TreeId,
    },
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
    /// The same for bidirectional trees
    #[arg(long = "bidir-rp", value_name = "ADDRESS[,GROUPS]", value_parser = parse_rp)]
    bidirectional: Vec<(IpNet, IpAddr)>,
    /// Keep receivers on the shared tree, and never move them to a source's own
    #[arg(long)]
    shared_tree_only: bool,
    /// The source for receivers of these groups that name none, as IGMPv2 and MLDv1 hosts; may be repeated
    #[arg(long = "ssm-map", value_name = "SOURCE,GROUPS", value_parser = parse_mapping)]
    mappings: Vec<(IpNet, IpAddr)>,
    /// An interface with hosts only, where PIM is neither sent nor heard; may be repeated
    #[arg(long, value_name = "IF")]
    passive: Vec<String>,
    /// One end of a veth, on which this machine's own programs and tunnels join and send
    #[arg(long, value_name = "IF")]
    local_device: Option<String>,
    /// Join each stream once, which saves bandwidth and protects nothing
    #[arg(long)]
    no_secondary: bool,
    /// The highest is a link's designated router
    #[arg(long, value_name = "N", default_value_t = 1)]
    dr_priority: u32,
    /// The time between PIM's Hellos
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_wait)]
    hello_interval: Duration,
    /// How long neighbours keep this router after a Hello, in whole seconds [default: 3.5 intervals]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    hello_holdtime: Option<Duration>,
    /// The lowest wins an Assert or an election [default: by the route's protocol]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..0x7fff_ffff))]
    assert_preference: Option<u32>,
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

fn parse_mapping(text: &str) -> Result<(IpNet, IpAddr), String> {
    text.contains(',').then(|| parse_rp(text)).ok_or("write it like 192.0.2.1,232.1.0.0/16")?
}

impl MulticastArguments {
    fn policy(&self) -> Result<Policy> {
        let rendezvous = [(&self.rendezvous, false), (&self.bidirectional, true)]
            .into_iter()
            .flat_map(|(all, is_bidirectional)| {
                all.iter().map(move |&(groups, address)| Rendezvous {
                    groups,
                    address,
                    is_bidirectional,
                })
            });
        let rendezvous: Vec<Rendezvous> = rendezvous.collect();
        let clash: Option<&(IpNet, IpAddr)> =
            self.bidirectional.iter().find(|(groups, address)| {
                let is_other = |rp: &Rendezvous| !rp.is_bidirectional || rp.address != *address;
                rendezvous.iter().any(|rp| rp.groups == *groups && is_other(rp))
            });
        let period: Duration = self.hello_interval;
        let holdtime: f64 = self.hello_holdtime.unwrap_or(period.mul_f64(3.5)).as_secs_f64().ceil();
        if let Some((groups, _)) = clash {
            return Err(bad_input!(
                "{groups} has a --bidir-rp and another RP; give each its own groups"
            ));
        } else if rendezvous.len() > MAX_RANGES {
            return Err(bad_input!(
                "--rp and --bidir-rp take {MAX_RANGES} ranges of groups at most"
            ));
        } else if period < Duration::from_millis(100) {
            return Err(bad_input!("--hello-interval is at least 100ms"));
        } else if holdtime <= period.as_secs_f64() || holdtime >= u16::MAX.into() {
            return Err(bad_input!(
                "--hello-holdtime must be longer than --hello-interval, and at most 65534s"
            ));
        }
        Ok(Policy {
            rendezvous,
            mappings: self.mappings.iter().copied().unique().collect(),
            priority: self.dr_priority,
            hello_period: period,
            holdtime: holdtime as u16,
            is_single: self.no_secondary,
            stays_shared: self.shared_tree_only,
        })
    }

    pub fn options(self) -> Result<Option<MulticastOptions>> {
        let policy: Policy = self.policy()?;
        let dependent: [(&str, bool); 7] = [
            ("--join", !self.joins.is_empty()),
            ("--rp", !self.rendezvous.is_empty()),
            ("--bidir-rp", !self.bidirectional.is_empty()),
            ("--ssm-map", !self.mappings.is_empty()),
            ("--passive", !self.passive.is_empty()),
            ("--local-device", self.local_device.is_some()),
            ("--rtp-merge", self.choosing.rtp_merge),
        ];
        if let Some((option, _)) =
            dependent.iter().find(|(_, is_given)| *is_given && !self.multicast)
        {
            return Err(bad_input!("{option} needs --multicast"));
        }
        for &(tree, _) in &self.joins {
            if tree.source.is_none() && policy.rendezvous(tree.group).is_none() {
                return Err(bad_input!(
                    "--join {tree} needs a source, or an --rp for a group outside the source-specific range"
                ));
            } else if tree.source.is_some() && policy.is_bidirectional(tree.group) {
                return Err(bad_input!(
                    "--join {tree} is for a bidirectional group, so its source must be `*`"
                ));
            }
        }
        Ok(self.multicast.then_some(MulticastOptions {
            joins: self.joins,
            policy,
            passive: self.passive,
            local: self.local_device,
            preference: self.assert_preference,
            silence: self.choosing.silence,
            merges: self.choosing.rtp_merge,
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
            (tree.outgoing.iter().cloned())
                .chain(tree.standby.iter().map(|port| format!("({port} on standby)")))
                .join(" "),
        ]
    });
    table(["TREE", "PRIMARY (PACKETS)", "SECONDARY (PACKETS)", "ACTIVE", "SWITCHES", "OUT"], rows)
}

pub fn render_status(status: &MulticastStatus) -> String {
    let ports = status.interfaces.iter().map(|port| {
        [
            port.interface.clone(),
            port.address.to_string(),
            if port.passive { "passive".to_owned() } else { port.designated_router.to_string() },
            (port.neighbors.iter())
                .map(|it| format!("{it}{}", if port.bfd.contains(it) { " (BFD)" } else { "" }))
                .join(" "),
        ]
    });
    let mut parts: Vec<String> =
        vec![table(["PIM ON", "ADDRESS", "DESIGNATED ROUTER", "NEIGHBORS"], ports)];
    let forwarders: Vec<[String; 3]> = (status.interfaces.iter())
        .flat_map(|port| {
            let all = port.designated_forwarders.iter();
            all.map(|(rp, router)| [port.interface.clone(), rp.to_string(), router.to_string()])
        })
        .collect();
    parts.extend(
        (!forwarders.is_empty())
            .then(|| table(["BIDIR ON", "RP", "DESIGNATED FORWARDER"], forwarders)),
    );
    parts.extend(
        (!status.trees.is_empty())
            .then(|| render_trees(&status.trees[..status.trees.len().min(SHOWN)])),
    );
    parts.extend(
        (status.trees.len() > SHOWN)
            .then(|| format!("`lfa routes` shows all {} trees.", status.trees.len())),
    );
    let unserved = status.unserved.iter().take(SHOWN).map(|join| {
        format!(
            "  {} on {}: {}",
            TreeId { group: join.group, source: join.source },
            join.interface,
            join.reason
        )
    });
    let mut unserved =
        std::iter::once(format!("Joins that are not served: {}", status.unserved.len()))
            .chain(unserved);
    parts.extend((!status.unserved.is_empty()).then(|| unserved.join("\n")));
    let mut dropped =
        status.dropped.iter().map(|(fault, count)| format!("{} {count}", fault.name()));
    parts.extend(
        (!status.dropped.is_empty()).then(|| format!("Dropped messages: {}", dropped.join(", "))),
    );
    parts.join("\n\n")
}
