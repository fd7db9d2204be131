//! What failures do to the routes that they hit, as `verify` and `coverage` report it.

use std::cmp::Reverse;

use itertools::Itertools;
use serde::Serialize;

use super::output::{Length, percent, table, with_progress};
use crate::{
    plan::{
        analysis::survey::{Effect, Routes, Stretch},
        walk::{Path, Tables},
    },
    topology::{Failure, RouterId, Topology},
};

/// How many of the worst failures the text shows.
const WORST: usize = 5;

#[derive(Serialize)]
pub struct PathReport {
    outcome: &'static str,
    path: Vec<String>,
}

impl PathReport {
    pub fn new(topology: &Topology, path: &Path) -> Self {
        let outcome: &str = if path.fate.looped { "loop" } else { "black hole" };
        Self { outcome, path: path.names(topology) }
    }
}

/// A failure under which routes are lost, with one of them.
#[derive(Serialize)]
struct Loss {
    failure: String,
    #[serde(flatten)]
    routes: Routes,
    destination: String,
    #[serde(flatten)]
    example: PathReport,
}

#[derive(Serialize)]
pub struct Survey {
    pub failures: usize,
    #[serde(flatten)]
    pub routes: Routes,
    pub stretch: Option<Stretch>,
    /// The worst first.
    losses: Vec<Loss>,
}

impl Survey {
    /// Of the routes of those routers that `counts`.
    pub fn new(
        tables: &Tables<'_>,
        failures: &[Failure],
        counts: &(dyn Fn(RouterId) -> bool + Sync),
    ) -> Self {
        let topology: &Topology = tables.topology;
        let effects: Vec<Effect> = with_progress("Walking packets", failures.len(), |step| {
            tables.survey(failures, counts, step)
        });
        let mut sum: Effect = Effect::default();
        effects.iter().for_each(|effect| sum += effect);
        let losses = failures.iter().zip(effects).filter_map(|(failure, effect)| {
            let (destination, path) = effect.example?;
            Some(Loss {
                failure: failure.describe(topology),
                routes: effect.routes,
                destination: destination.name(topology),
                example: PathReport::new(topology, &path),
            })
        });
        Self {
            failures: failures.len(),
            routes: sum.routes,
            stretch: sum.stretch(),
            losses: losses.sorted_by_key(|loss| loss.badness()).collect(),
        }
    }
}

impl Loss {
    fn badness(&self) -> Reverse<(usize, usize)> {
        Reverse((self.routes.looped, self.routes.dropped))
    }
}

/// A row for each survey, by its name, and then the worst failures of all.
pub fn render(surveys: &[(&str, &Survey)], length: Length) -> String {
    let rows = surveys.iter().map(|(name, Survey { failures, routes, stretch, .. })| {
        let [mean, max]: [String; 2] = stretch
            .map_or(["-"; 2].map(str::to_owned), |it| [it.mean, it.max].map(|x| format!("{x:.2}")));
        [
            (*name).to_owned(),
            failures.to_string(),
            format!("{} ({})", routes.delivered, percent(routes.delivered, routes.repairable())),
            routes.looped.to_string(),
            routes.dropped.to_string(),
            routes.cut_off.to_string(),
            mean,
            max,
        ]
    });
    let header =
        ["FAILING", "CASES", "DELIVERED", "LOOPED", "DROPPED", "CUT OFF", "MEAN STRETCH", "WORST"];
    let losses =
        surveys.iter().flat_map(|(_, survey)| &survey.losses).sorted_by_key(|loss| loss.badness());
    let losses = losses.map(|Loss { failure, routes, destination, example }| {
        let example: String =
            format!("{} toward {destination}: {}", example.outcome, example.path.join(" → "));
        [failure.clone(), routes.looped.to_string(), routes.dropped.to_string(), example]
    });
    let worst = (losses.len() > 0)
        .then(|| length.table(WORST, ["FAILURE", "LOOPED", "DROPPED", "SUCH AS"], losses));
    std::iter::once(table(header, rows)).chain(worst).join("\n\n")
}
