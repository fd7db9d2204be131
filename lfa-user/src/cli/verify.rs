//! `lfa verify`.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use anyhow::{Result, ensure};
use clap::Args;
use itertools::Itertools;
use serde::Serialize;

use super::{
    choices,
    output::{Format, Length, counted, with_progress},
    planning::{LoaderArguments, PlanArguments},
    survey::{self, PathReport, Survey},
};
use crate::{
    plan::{
        Method, Planner,
        analysis::survey::Stretch,
        given::{Finding, Given},
        report::HopReport,
        walk::Tables,
    },
    topology::{ElementKind, RouterId, Topology},
};

/// How many findings the text shows.
const SHOWN: usize = 10;

#[derive(Args)]
#[command(mut_arg("plans", |plans| plans.required(true)))]
pub struct Arguments {
    /// The topology file
    file: PathBuf,
    #[command(flatten)]
    plans: PlanArguments,
    /// How the backups are found that the plans do not give
    #[arg(long, value_parser = choices::method(), default_value = Method::default().name())]
    repair: Method,
    #[command(flatten)]
    length: Length,
    #[command(flatten)]
    loader: LoaderArguments,
}

#[derive(Serialize)]
struct FindingReport {
    root: String,
    destination: String,
    #[serde(flatten)]
    primary: HopReport,
    /// None for a backup that is unsafe.
    claim: Option<&'static str>,
    failure: String,
    #[serde(flatten)]
    path: PathReport,
    message: String,
}

#[derive(Serialize)]
struct Report {
    verified: bool,
    routers: usize,
    backups: usize,
    /// Unsafe backups first.
    findings: Vec<FindingReport>,
    /// Under the failures of links.
    stretch: Option<Stretch>,
    failures: BTreeMap<&'static str, Survey>,
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let topology: Topology = arguments.loader.loader().load(&arguments.file)?;
    let mut given: Given = arguments.plans.read(&topology)?;
    let (planner, routers): (Planner<'_>, usize) =
        (Planner::new(&topology), topology.routers.len());
    let findings: Vec<Finding> =
        with_progress("Checking", routers, |step| given.assess(&planner, arguments.repair, step))?;
    let tables: Tables<'_> = with_progress("Planning", routers, |step| {
        planner.tables(planner.destinations().collect(), given.scheme(arguments.repair), step)
    })?;
    let roots: BTreeSet<RouterId> = given.roots().collect();
    let failures: BTreeMap<&str, Survey> = (ElementKind::ALL)
        .map(|kind| {
            let mut failures = kind.failures(&topology);
            failures.retain(|failure| !failure.witnesses(&topology).is_disjoint(&roots));
            (kind.name(), Survey::new(&tables, &failures, &|router| roots.contains(&router)))
        })
        .into();
    let reported =
        findings.iter().sorted_by_key(|finding| finding.claim).map(|finding| FindingReport {
            root: topology.name(finding.entry.root).to_owned(),
            destination: finding.entry.destination.name(&topology),
            primary: HopReport::new(&topology, finding.entry.primary),
            claim: finding.claim,
            failure: finding.failure.describe(&topology),
            path: PathReport::new(&topology, &finding.path),
            message: finding.describe(&topology),
        });
    let report: Report = Report {
        verified: findings.is_empty(),
        routers: roots.len(),
        backups: given.backups().count(),
        findings: reported.collect(),
        stretch: failures[ElementKind::Link.name()].stretch,
        failures,
    };
    format.print(&report, |report| render(report, arguments.length))?;
    let unsound: usize = findings.iter().filter(|finding| finding.claim.is_none()).count();
    ensure!(
        report.verified,
        "{} unsafe, and {} untrue",
        counted(unsound, "backup is", "backups are"),
        counted(findings.len() - unsound, "claim is", "claims are")
    );
    Ok(())
}

fn render(report: &Report, length: Length) -> String {
    let (lines, rest) = length.cut(SHOWN, report.findings.iter().map(|finding| &finding.message));
    let verdict: String = if report.verified {
        "Each is safe, and gives what it claims.".to_owned()
    } else {
        format!("These do not hold:\n\n{}{rest}", lines.iter().format("\n"))
    };
    let surveys = report.failures.iter().filter(|(_, survey)| survey.failures > 0);
    format!(
        "{} on {}. {verdict}\n\nTheir routes that a single failure hits, while every router uses its backups:\n{}",
        counted(report.backups, "backup", "backups"),
        counted(report.routers, "router", "routers"),
        survey::render(&surveys.map(|(name, survey)| (*name, survey)).collect_vec(), length)
    )
}
