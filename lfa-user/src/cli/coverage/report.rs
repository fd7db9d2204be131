//! What `lfa coverage` reports.

use std::{cmp::Reverse, collections::BTreeMap};

use anyhow::Result;
use itertools::Itertools;
use serde::Serialize;

use crate::{
    cli::{
        output::{Length, counted, percent, table, with_progress},
        survey::{self, Survey},
    },
    plan::{
        Method,
        analysis::{
            coverage::Tally,
            suggest::{Adviser, Change, Suggestion},
        },
    },
    topology::Topology,
};

/// How many of the worst routers and links the text shows.
const WORST: usize = 5;

#[derive(Serialize)]
pub struct Named {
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
pub struct SuggestionReport {
    #[serde(flatten)]
    change: ChangeReport,
    protected: usize,
    total: usize,
}

impl SuggestionReport {
    pub fn row(&self) -> [String; 3] {
        let change: String = match &self.change {
            ChangeReport::Metric { link, metric } => format!("set {link} to metric {metric}"),
            ChangeReport::NewLink { ends: [a, b], metric } => {
                format!("join {a} and {b} at metric {metric}")
            }
        };
        [
            change,
            format!("{} of {}", self.protected, self.total),
            percent(self.protected, self.total),
        ]
    }
}

/// What cuts some routers off when it fails.
#[derive(Serialize)]
pub struct SinglePoints {
    pub links: Vec<String>,
    pub routers: Vec<String>,
}

#[derive(Serialize)]
pub struct TwoFailures {
    /// All that there are. The survey may be of fewer.
    pub pairs: usize,
    pub seed: u64,
    #[serde(flatten)]
    pub survey: Survey,
}

#[derive(Serialize)]
pub struct Report {
    pub routers: usize,
    pub links: usize,
    pub repair: Method,
    /// The key in `methods` that the other figures are for.
    #[serde(skip)]
    pub scheme: &'static str,
    #[serde(flatten)]
    pub tally: Tally,
    pub methods: BTreeMap<&'static str, Tally>,
    /// The worst first.
    pub by_router: Vec<Named>,
    pub by_link: Vec<Named>,
    pub single_points: SinglePoints,
    pub suggestions: Vec<SuggestionReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub two_failures: Option<TwoFailures>,
}

pub fn ranked<'a, K>(tallies: BTreeMap<K, Tally>, name: impl Fn(K) -> &'a str) -> Vec<Named> {
    let named = tallies.into_iter().map(|(key, tally)| Named { name: name(key).to_owned(), tally });
    named.sorted_by_key(|named| Reverse(named.tally.open)).collect()
}

pub fn suggestions(topology: &Topology, wanted: usize) -> Result<Vec<SuggestionReport>> {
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

fn worst(kind: &str, scheme: &str, all: &[Named], length: Length) -> Option<String> {
    let rows = all.iter().take_while(|named| named.tally.open > 0).map(|Named { name, tally }| {
        [
            name.clone(),
            tally.open.to_string(),
            tally.repairable.to_string(),
            percent(tally.repairable - tally.open, tally.repairable),
        ]
    });
    (all.first()?.tally.open > 0).then(|| {
        format!(
            "The worst {kind}s with {scheme}:\n{}",
            length.table(WORST, [&kind.to_uppercase(), "OPEN", "REPAIRABLE", "PROTECTED"], rows)
        )
    })
}

fn single_points(SinglePoints { links, routers }: &SinglePoints, length: Length) -> Option<String> {
    let line = |(kind, names): (&str, &Vec<String>)| {
        let (shown, rest): (Vec<&String>, String) = length.cut(2 * WORST, names);
        (!shown.is_empty()).then(|| {
            format!(
                "{kind} that are single points of failure: {}{}.",
                shown.iter().format(", "),
                rest.replace('\n', " ")
            )
        })
    };
    let lines: String =
        [("Routers", routers), ("Links", links)].into_iter().filter_map(line).join("\n");
    (!lines.is_empty()).then_some(lines)
}

fn two_failures(
    TwoFailures { pairs, seed, survey }: &TwoFailures,
    scheme: &str,
    length: Length,
) -> String {
    let sample: String = match survey.failures < *pairs {
        true => format!(", in a sample of the {pairs} pairs with seed {seed}"),
        false => String::new(),
    };
    let table: String = survey::render(&[("two links", survey)], length);
    format!("The routes that two failures hit, with {scheme}{sample}:\n{table}")
}

pub fn render(report: &Report, length: Length) -> String {
    let summary: String = format!(
        "{} and {}. Of {} between routers, {} can be repaired.",
        counted(report.routers, "router", "routers"),
        counted(report.links, "link", "links"),
        counted(report.tally.total, "primary", "primaries"),
        report.tally.repairable
    );
    let names = Method::ALL.map(Method::name).into_iter().chain([report.scheme]).unique();
    let methods = names.map(|name| {
        let Tally { total, repairable, protected, node_protected, open } = report.methods[name];
        [
            name.to_owned(),
            protected.to_string(),
            percent(protected, total),
            percent(repairable - open, repairable),
            node_protected.to_string(),
        ]
    });
    let suggestions = report.suggestions.iter().map(SuggestionReport::row);
    let parts: [Option<String>; 7] = [
        Some(summary),
        Some(table(["METHOD", "PROTECTED", "OF ALL", "OF REPAIRABLE", "NODE-PROTECTED"], methods)),
        worst("router", report.scheme, &report.by_router, length),
        worst("link", report.scheme, &report.by_link, length),
        single_points(&report.single_points, length),
        report.two_failures.as_ref().map(|two| two_failures(two, report.scheme, length)),
        (!report.suggestions.is_empty()).then(|| {
            format!(
                "Single changes that raise lfa's coverage most:\n{}",
                table(["CHANGE", "PROTECTED", "OF ALL"], suggestions)
            )
        }),
    ];
    parts.into_iter().flatten().join("\n\n")
}
