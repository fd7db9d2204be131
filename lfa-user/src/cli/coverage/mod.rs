//! `lfa coverage`.

mod report;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use tracing::warn;

use self::report::{Report, SinglePoints, SuggestionReport, TwoFailures, ranked};
use super::{
    choices,
    output::{Format, Length, as_text_cell, percent, save, save_csv, with_progress},
    planning::{LoaderArguments, PlanArguments, WhatIf},
    survey::Survey,
};
use crate::{
    draw::{self, PageRoutes, Picture},
    error::bad_input,
    plan::{
        Destination, Method, Planner, Scheme,
        analysis::{
            coverage::{Coverage, Tally},
            survey::link_pairs,
        },
        given::{Finding, Given},
        walk::Tables,
    },
    topology::Topology,
};

#[derive(Args)]
pub struct Arguments {
    /// The topology file
    file: PathBuf,
    /// How backups are found
    #[arg(long, value_parser = choices::method(), default_value = Method::default().name())]
    repair: Method,
    #[command(flatten)]
    plans: PlanArguments,
    /// With 2, also walk packets under the failure of each two links
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=2))]
    failures: u8,
    /// The most pairs of links to fail; of more, a random sample is taken
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    samples: u32,
    /// For that sample
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Exit with status 1 if less than this share of the repairable routes is protected
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    fail_under: Option<f64>,
    /// Suggest up to this many changes that raise plain LFA coverage
    #[arg(long, value_name = "N", default_value_t = 3)]
    suggest: u8,
    /// Write a page on which to explore primaries and repairs
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the network, coloured by protection
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// The same for Graphviz
    #[arg(long, value_name = "FILE")]
    dot: Option<PathBuf>,
    /// Write a row for each adjacency
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    #[command(flatten)]
    length: Length,
    #[command(flatten)]
    what_if: WhatIf,
    #[command(flatten)]
    loader: LoaderArguments,
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let value: Option<f64> = text.trim_end_matches('%').parse().ok();
    value.filter(|value| (0.0..=100.0).contains(value)).ok_or("give a number from 0 to 100")
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let mut topology: Topology = arguments.loader.loader().load(&arguments.file)?;
    topology.remove(&arguments.what_if.failure(&topology)?);
    if topology.links.is_empty() {
        return Err(bad_input!("without those, no link is left"));
    }
    if arguments.html.is_some() || arguments.svg.is_some() {
        draw::check_size(&topology)?;
    }
    let (planner, routers): (Planner<'_>, usize) =
        (Planner::new(&topology), topology.routers.len());
    let mut given: Given = arguments.plans.read(&topology)?;
    let findings: Vec<Finding> =
        with_progress("Checking", routers, |step| given.assess(&planner, arguments.repair, step))?;
    if let Some(first) = findings.first() {
        warn!(
            "{}. Backups count for what they really protect; `lfa verify` lists every such finding",
            first.describe(&topology)
        );
    }
    let scheme: Scheme<'_> = given.scheme(arguments.repair);
    let mut schemes: Vec<Scheme<'_>> = Method::ALL.map(Scheme::from).into();
    schemes.extend(scheme.given.map(|_| scheme));
    let names: Vec<&str> = schemes.iter().map(|scheme| scheme.name()).collect();
    let shown: usize = scheme.given.map_or(arguments.repair as usize, |_| Method::ALL.len());

    let page: Option<PageRoutes> =
        arguments.html.as_ref().map(|_| PageRoutes::new(schemes.len(), routers));
    let coverage: Coverage = with_progress("Planning", routers, |step| {
        planner.coverage(
            &schemes,
            &|at, plan, repairable| page.iter().for_each(|page| page.add(at, plan, repairable)),
            step,
        )
    })?;
    let picture: Picture<'_> = Picture::new(&topology, &coverage, &names, shown);
    let report: Report = Report {
        routers,
        links: topology.links.len(),
        repair: arguments.repair,
        scheme: names[shown],
        tally: coverage.total(shown),
        methods: names.iter().zip(0..).map(|(&name, at)| (name, coverage.total(at))).collect(),
        by_router: ranked(coverage.by_router(shown), |id| topology.name(id)),
        by_link: ranked(coverage.by_link(shown), |id| &topology.link(id).name),
        single_points: SinglePoints {
            links: picture.weak.links.iter().map(|&id| topology.link(id).name.clone()).collect(),
            routers: picture.weak.routers.iter().map(|&id| topology.name(id).to_owned()).collect(),
        },
        suggestions: report::suggestions(&topology, arguments.suggest.into())?,
        two_failures: (arguments.failures == 2)
            .then(|| two_failures(arguments, &topology, &planner, scheme))
            .transpose()?,
    };
    if let Some((path, routes)) = arguments.html.as_ref().zip(page) {
        let name = arguments.file.file_name().unwrap_or_default().to_string_lossy();
        let suggestions: Vec<[String; 3]> =
            report.suggestions.iter().map(SuggestionReport::row).collect();
        save(path, &picture.html(&name, &routes, &suggestions))?;
    }
    arguments.svg.iter().try_for_each(|path| save(path, &picture.svg()))?;
    arguments.dot.iter().try_for_each(|path| save(path, &picture.dot()))?;
    arguments.csv.iter().try_for_each(|path| save_csv(path, rows(&topology, &coverage, &names)))?;
    format.print(&report, |report| report::render(report, arguments.length))?;
    arguments.fail_under.map_or(Ok(()), |floor| check_floor(&report, floor))
}

fn two_failures(
    arguments: &Arguments,
    topology: &Topology,
    planner: &Planner<'_>,
    scheme: Scheme<'_>,
) -> Result<TwoFailures> {
    let routers: Vec<Destination> = topology.router_ids().map(Destination::Router).collect();
    let tables: Tables<'_> =
        with_progress("Planning", routers.len(), |step| planner.tables(routers, scheme, step))?;
    let (pairs, failures) = link_pairs(topology, arguments.samples as usize, arguments.seed);
    Ok(TwoFailures {
        pairs,
        seed: arguments.seed,
        survey: Survey::new(&tables, &failures, &|_| true),
    })
}

fn check_floor(report: &Report, floor: f64) -> Result<()> {
    let Tally { repairable, open, .. } = report.tally;
    let (protected, repairable, when): (usize, usize, &str) = match &report.two_failures {
        Some(two) => {
            (two.survey.routes.delivered, two.survey.routes.repairable(), " under two failures")
        }
        None => (repairable - open, repairable, ""),
    };
    ensure!(
        repairable > 0 || floor == 0.0,
        "no route has a second path{when}, so none is protected, which is below {floor}%"
    );
    ensure!(
        100.0 * protected as f64 / repairable.max(1) as f64 >= floor,
        "{} of the repairable routes are protected{when}, which is below {floor}%",
        percent(protected, repairable)
    );
    Ok(())
}

/// The header, and a row for each adjacency.
fn rows(topology: &Topology, coverage: &Coverage, schemes: &[&str]) -> Vec<Vec<String>> {
    let header = ["router", "link", "neighbor", "total", "repairable"].iter().chain(schemes);
    let rows = coverage.rows.iter().map(|row| {
        let names: [&str; 3] = [
            topology.name(row.router),
            &topology.link(row.hop.link).name,
            topology.name(row.hop.neighbor),
        ];
        let counts = [row.tallies[0].total, row.tallies[0].repairable]
            .into_iter()
            .chain(row.tallies.iter().map(|tally| tally.protected));
        names.map(as_text_cell).into_iter().chain(counts.map(|count| count.to_string())).collect()
    });
    std::iter::once(header.map(|&name| name.to_owned()).collect()).chain(rows).collect()
}
