//! `lfa plan`, and the table that `lfa routes` shares with it.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::output::{Format, counted, percent, table};
use crate::{
    plan::{
        Method, Plan, Planner,
        report::{BackupReport, HopReport, PlanReport, PrimaryReport, SegmentReport},
    },
    topology::{Loader, Topology},
};

#[derive(Args)]
pub struct Arguments {
    /// The topology file
    file: PathBuf,
    /// The router to plan for
    #[arg(long, value_name = "ROUTER")]
    root: String,
    /// How backups are found
    #[arg(long, value_enum, default_value_t)]
    repair: Method,
    #[command(flatten)]
    loader: Loader,
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let topology: Topology = arguments.loader.load(&arguments.file)?;
    let plan: Plan =
        Planner::new(&topology).plan(topology.find_router(&arguments.root)?, arguments.repair)?;
    format.print(&PlanReport::new(&topology, &plan), render)
}

/// The link is named only where its name says more than its ends.
pub fn hop(root: &str, HopReport { link, neighbor }: &HopReport) -> String {
    if [format!("{root}-{neighbor}"), format!("{neighbor}-{root}")].contains(link) {
        neighbor.clone()
    } else {
        format!("{neighbor} on {link}")
    }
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
    hop(root, &backup.hop) + &segments.collect::<String>()
}

fn protection(primary: &PrimaryReport) -> String {
    match &primary.backup {
        Some(backup) if backup.downstream => format!("{} (downstream)", backup.protects.join(", ")),
        Some(backup) => backup.protects.join(", "),
        None => format!("nothing: {}", primary.unprotected.as_deref().unwrap_or_default()),
    }
}

pub fn render(report: &PlanReport) -> String {
    let primaries = || {
        report
            .routes
            .iter()
            .flat_map(|route| route.primaries.iter().map(move |primary| (route, primary)))
    };
    let rows = primaries().map(|(route, primary)| {
        [
            route.destination.clone(),
            route.metric.0.to_string(),
            hop(&report.root, &primary.hop),
            primary.backup.as_ref().map_or("-".to_owned(), |found| backup(&report.root, found)),
            protection(primary),
        ]
    });
    let mut text: String =
        table(["DESTINATION", "METRIC", "PRIMARY", "BACKUP", "PROTECTS"], rows) + "\n\n";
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
    let protected: usize = primaries().filter(|(_, primary)| primary.backup.is_some()).count();
    let total: usize = primaries().count();
    text + &format!(
        "{}: {protected} of {} protected ({}).",
        report.root,
        counted(total, "primary", "primaries"),
        percent(protected, total)
    )
}
