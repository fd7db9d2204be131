//! `lfa plan`, and the table that `lfa routes` shares with it.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use itertools::Itertools;

use super::{
    multicast,
    output::{Format, Length, counted, hop, percent, table},
    planning::{LoaderArguments, RepairArguments, WhatIf},
};
use crate::{
    error::bad_input,
    plan::{
        Plan, Planner,
        multicast::MulticastReport,
        report::{BackupReport, HopReport, PlanReport, PrimaryReport, SegmentReport},
        tunnels::{Header, Repair},
    },
    topology::{Failure, RouterId, Topology},
};

#[derive(Args)]
pub struct Arguments {
    /// The topology file
    file: PathBuf,
    /// The router to plan for
    #[arg(long, value_name = "ROUTER")]
    root: String,
    #[command(flatten)]
    repair: RepairArguments,
    /// Show the upstream hops of a multicast tree from this router or address
    #[arg(long, value_name = "SOURCE")]
    multicast_source: Option<String>,
    #[command(flatten)]
    length: Length,
    #[command(flatten)]
    what_if: WhatIf,
    #[command(flatten)]
    loader: LoaderArguments,
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let mut topology: Topology = arguments.loader.loader().load(&arguments.file)?;
    let gone: Failure = arguments.what_if.failure(&topology)?;
    if gone.has_router(topology.find_router(&arguments.root)?) {
        return Err(bad_input!("--root and --without-router name the same router"));
    }
    topology.remove(&gone);
    let root: RouterId = topology.find_router(&arguments.root)?;
    let repair: Repair = arguments.repair.repair();
    let Repair { method, encapsulation } = match repair.encapsulation {
        Some(_) => repair.settled(&topology, root)?,
        // One router's database is planned as that router would.
        None if topology.hierarchy.partial => repair.settled(&topology, root).unwrap_or(repair),
        None => repair,
    };
    let planner: Planner<'_> = Planner::carrying(&topology, encapsulation);
    let plan: Plan = planner.plan(root, method)?;
    let mut report: PlanReport =
        PlanReport::with_tunnels(&topology, &plan, planner.tunnels.as_ref());
    if let Some(source) = &arguments.multicast_source {
        // Vectors need no labels or SIDs.
        report.multicast = Some(MulticastReport::new(
            &topology,
            &Planner::new(&topology).plan(root, method)?,
            source,
        )?);
    }
    format.print(&report, |report| {
        report.multicast.as_ref().map_or_else(
            || render(report, Some(arguments.length)),
            |multicast| multicast::render_plan(&report.root, multicast),
        )
    })
}

pub fn backup(root: &str, backup: &BackupReport) -> String {
    let segments = backup.segments.iter().map(|segment| match segment {
        SegmentReport::Node { node } => format!(", node {node}"),
        SegmentReport::Adjacency { link, from, to } => {
            format!(
                ", adjacency {from}→{}",
                hop(from, &HopReport { link: link.clone(), neighbor: to.clone() })
            )
        }
    });
    let tunnel = backup.tunnel.iter().map(|header| match header {
        Header::Labels { labels } => format!(" [{}]", labels.iter().format(" ")),
        Header::Sids { sids, .. } => format!(" [{}]", sids.iter().format(" ")),
    });
    hop(root, &backup.hop) + &segments.chain(tunnel).collect::<String>()
}

fn protection(primary: &PrimaryReport) -> String {
    match &primary.backup {
        Some(backup) if backup.downstream => format!("{} (downstream)", backup.summary()),
        Some(backup) => backup.summary(),
        None => format!("nothing: {}", primary.unprotected.as_deref().unwrap_or_default()),
    }
}

/// The worse a primary is protected, the lower.
fn rank(primary: &PrimaryReport) -> Option<usize> {
    primary.backup.as_ref().filter(|backup| !backup.is_unsafe()).map(|backup| backup.protects.len())
}

/// Without a `length`, every row is shown in its own place.
pub fn render(report: &PlanReport, length: Option<Length>) -> String {
    let primaries = || {
        report
            .routes
            .iter()
            .flat_map(|route| route.primaries.iter().map(move |primary| (route, primary)))
    };
    let total: usize = primaries().count();
    let (shown, rest): (Vec<_>, String) = match length.filter(|_| total > Length::SHORT) {
        Some(length) => length.cut(Length::SHORT, primaries().sorted_by_key(|(_, it)| rank(it))),
        None => (primaries().collect(), String::new()),
    };
    let rows = shown.into_iter().map(|(route, primary)| {
        [
            route.destination.clone(),
            route.metric.0.to_string(),
            hop(&report.root, &primary.hop),
            primary.backup.as_ref().map_or("-".to_owned(), |found| backup(&report.root, found)),
            protection(primary),
        ]
    });
    let mut text: String =
        table(["DESTINATION", "METRIC", "PRIMARY", "BACKUP", "PROTECTS"], rows) + &rest + "\n\n";
    if !report.unreachable.is_empty() {
        let (names, rest): (Vec<&String>, String) = length.map_or_else(
            || (report.unreachable.iter().collect(), String::new()),
            |length| length.cut(Length::SHORT, &report.unreachable),
        );
        text += &format!("Unreachable: {}{rest}.\n", names.iter().format(", "));
    }
    for route in &report.routes {
        text.extend(
            route
                .kernel
                .iter()
                .map(|why| format!("{} is left to the kernel: {why}.\n", route.destination)),
        );
    }
    for exit in &report.exits {
        text += &format!(
            "{} the way of {}.\n",
            counted(exit.prefixes, "route goes", "routes go"),
            exit.via
        );
    }
    let protected: usize = primaries().filter(|(_, primary)| rank(primary).is_some()).count();
    text + &format!(
        "{}: {protected} of {} protected ({}).",
        report.root,
        counted(total, "primary", "primaries"),
        percent(protected, total)
    )
}
