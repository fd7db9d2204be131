//! `lfa coverage`.

use std::{cmp::Reverse, collections::BTreeMap, path::PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use itertools::Itertools;
use serde::Serialize;

use super::{
    choices,
    output::{Format, as_text_cell, counted, percent, save, table, with_progress},
    planning::LoaderArguments,
};
use crate::{
    draw::{self, Picture},
    plan::{
        Method, Planner,
        analysis::{
            coverage::{Coverage, Tally},
            suggest::{Adviser, Change, Suggestion},
        },
    },
    topology::Topology,
};

/// How many of the worst routers and links the text shows.
const WORST: usize = 5;

#[derive(Args)]
pub struct Arguments {
    /// The topology file
    file: PathBuf,
    /// How backups are found
    #[arg(long, value_parser = choices::method(), default_value = Method::default().name())]
    repair: Method,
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
    loader: LoaderArguments,
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let value: Option<f64> = text.trim_end_matches('%').parse().ok();
    value.filter(|value| (0.0..=100.0).contains(value)).ok_or("give a number from 0 to 100")
}

#[derive(Serialize)]
struct Named {
    name: String,
    #[serde(flatten)]
    tally: Tally,
}

#[derive(Serialize)]
#[serde(tag = "change", rename_all = "snake_case")]
enum ChangeReport {
    Metric { link: String, metric: u32 },
    NewLink { ends: [String; 2], metric: u32 },
}

#[derive(Serialize)]
struct SuggestionReport {
    #[serde(flatten)]
    change: ChangeReport,
    protected: usize,
    total: usize,
}

#[derive(Serialize)]
struct Report {
    routers: usize,
    links: usize,
    repair: Method,
    #[serde(flatten)]
    tally: Tally,
    methods: BTreeMap<&'static str, Tally>,
    /// The worst first.
    by_router: Vec<Named>,
    by_link: Vec<Named>,
    suggestions: Vec<SuggestionReport>,
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let (topology, method): (Topology, Method) =
        (arguments.loader.loader().load(&arguments.file)?, arguments.repair);
    if arguments.html.is_some() || arguments.svg.is_some() {
        draw::check_size(&topology)?;
    }
    let planner: Planner<'_> = Planner::new(&topology);
    let coverage: Coverage =
        with_progress("Planning", topology.routers.len(), |step| planner.coverage(step))?;
    write_files(arguments, &topology, &planner, &coverage)?;
    let report: Report = Report {
        routers: topology.routers.len(),
        links: topology.links.len(),
        repair: method,
        tally: coverage.total(method),
        methods: Method::ALL.map(|method| (method.name(), coverage.total(method))).into(),
        by_router: ranked(coverage.by_router(method), |id| topology.name(id)),
        by_link: ranked(coverage.by_link(method), |id| &topology.link(id).name),
        suggestions: suggestions(&topology, arguments.suggest.into())?,
    };
    format.print(&report, render)?;
    let (floor, Tally { repairable, open, .. }) =
        (arguments.fail_under.unwrap_or(0.0), report.tally);
    ensure!(
        report.tally.percent() >= floor,
        "{} of the repairable routes are protected, which is below {floor}%",
        percent(repairable - open, repairable)
    );
    Ok(())
}

fn ranked<'a, K>(tallies: BTreeMap<K, Tally>, name: impl Fn(K) -> &'a str) -> Vec<Named> {
    let named = tallies.into_iter().map(|(key, tally)| Named { name: name(key).to_owned(), tally });
    named.sorted_by_key(|named| Reverse(named.tally.open)).collect()
}

fn suggestions(topology: &Topology, wanted: usize) -> Result<Vec<SuggestionReport>> {
    if wanted == 0 {
        return Ok(Vec::new());
    }
    let adviser: Adviser = Adviser::new(topology, wanted)?;
    let found: Vec<Suggestion> =
        with_progress("Trying changes", adviser.candidates.len(), |step| adviser.verify(step));
    let report = |Suggestion { change, protected, total }| SuggestionReport {
        change: match change {
            Change::Metric(link, metric) => {
                ChangeReport::Metric { link: topology.link(link).name.clone(), metric: metric.0 }
            }
            Change::NewLink(ends, metric, _) => ChangeReport::NewLink {
                ends: ends.map(|end| topology.name(end).to_owned()),
                metric: metric.0,
            },
        },
        protected,
        total,
    };
    Ok(found.into_iter().map(report).collect())
}

fn write_files(
    arguments: &Arguments,
    topology: &Topology,
    planner: &Planner<'_>,
    coverage: &Coverage,
) -> Result<()> {
    let picture: Picture<'_> = Picture::new(topology, coverage, arguments.repair);
    if let Some(path) = &arguments.html {
        let routers: usize = topology.routers.len();
        let routes: Vec<String> = with_progress("Drawing", routers, |step| {
            planner.every_plan(arguments.repair, step, |plan| draw::routes_for_page(plan, routers))
        })?;
        save(
            path,
            &picture
                .html(&arguments.file.file_name().unwrap_or_default().to_string_lossy(), &routes),
        )?;
    }
    arguments.svg.iter().try_for_each(|path| save(path, &picture.svg()))?;
    arguments.dot.iter().try_for_each(|path| save(path, &picture.dot()))?;
    arguments.csv.iter().try_for_each(|path| save(path, &csv(topology, coverage)?))
}

fn csv(topology: &Topology, coverage: &Coverage) -> Result<String> {
    let mut writer: csv::Writer<Vec<u8>> = csv::Writer::from_writer(Vec::new());
    let header = ["router", "link", "neighbor", "total", "repairable"].into_iter();
    writer.write_record(header.chain(Method::ALL.map(Method::name)))?;
    for row in &coverage.rows {
        let names: [&str; 3] = [
            topology.name(row.router),
            &topology.link(row.hop.link).name,
            topology.name(row.hop.neighbor),
        ];
        let counts = [row.tallies[0].total, row.tallies[0].repairable]
            .into_iter()
            .chain(row.tallies.map(|tally| tally.protected));
        writer.write_record(
            names.map(as_text_cell).into_iter().chain(counts.map(|count| count.to_string())),
        )?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

fn worst(kind: &str, method: Method, all: &[Named]) -> Option<String> {
    let rows = all.iter().take_while(|named| named.tally.open > 0).take(WORST).map(
        |Named { name, tally }| {
            [
                name.clone(),
                tally.open.to_string(),
                tally.repairable.to_string(),
                percent(tally.repairable - tally.open, tally.repairable),
            ]
        },
    );
    (all.first()?.tally.open > 0).then(|| {
        format!(
            "The worst {kind}s with {}:\n{}",
            method.name(),
            table([&kind.to_uppercase(), "OPEN", "REPAIRABLE", "PROTECTED"], rows)
        )
    })
}

fn render(report: &Report) -> String {
    let summary: String = format!(
        "{} and {}. Of {} between routers, {} can be repaired.",
        counted(report.routers, "router", "routers"),
        counted(report.links, "link", "links"),
        counted(report.tally.total, "primary", "primaries"),
        report.tally.repairable
    );
    let methods = Method::ALL.map(|method| {
        let Tally { total, repairable, protected, node_protected, open } =
            report.methods[method.name()];
        [
            method.name().to_owned(),
            protected.to_string(),
            percent(protected, total),
            percent(repairable - open, repairable),
            node_protected.to_string(),
        ]
    });
    let suggestions =
        report.suggestions.iter().map(|SuggestionReport { change, protected, total }| {
            let change: String = match change {
                ChangeReport::Metric { link, metric } => format!("set {link} to metric {metric}"),
                ChangeReport::NewLink { ends: [a, b], metric } => {
                    format!("join {a} and {b} at metric {metric}")
                }
            };
            [change, format!("{protected} of {total}"), percent(*protected, *total)]
        });
    let parts: [Option<String>; 5] = [
        Some(summary),
        Some(table(["METHOD", "PROTECTED", "OF ALL", "OF REPAIRABLE", "NODE-PROTECTED"], methods)),
        worst("router", report.repair, &report.by_router),
        worst("link", report.repair, &report.by_link),
        (!report.suggestions.is_empty()).then(|| {
            format!(
                "Single changes that raise lfa's coverage most:\n{}",
                table(["CHANGE", "PROTECTED", "OF ALL"], suggestions)
            )
        }),
    ];
    parts.into_iter().flatten().join("\n\n")
}
