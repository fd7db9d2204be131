//! `lfa microloops`.

use std::{cmp::Reverse, path::PathBuf};

use anyhow::Result;
use clap::Args;
use itertools::Itertools;
use serde::Serialize;

use super::{
    output::{Format, Length, counted, percent, with_progress},
    planning::ReadArguments,
};
use crate::{
    plan::{Planner, analysis::microloops::Loops},
    topology::{self, Topology},
};

#[derive(Args)]
pub struct Arguments {
    /// The topology file
    file: PathBuf,
    #[command(flatten)]
    length: Length,
    #[command(flatten)]
    read: ReadArguments,
}

#[derive(Serialize)]
struct LinkLoops {
    link: String,
    #[serde(flatten)]
    loops: Loops,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    loops: Loops,
    /// The worst first.
    by_link: Vec<LinkLoops>,
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let topology: Topology = topology::load(&arguments.file, &arguments.read.options())?;
    let each: Vec<Loops> = with_progress("Failing links", topology.routers.len(), |step| {
        Planner::new(&topology).microloops(step)
    });
    let mut sum: Loops = Loops::default();
    each.iter().for_each(|&loops| sum += loops);
    let named = topology
        .links
        .iter()
        .zip(each)
        .map(|(link, loops)| LinkLoops { link: link.name.clone(), loops });
    format.print(
        &Report {
            loops: sum,
            by_link: named.sorted_by_key(|link| Reverse(link.loops.total)).collect(),
        },
        |report| render(report, arguments.length),
    )
}

fn render(report: &Report, length: Length) -> String {
    let Loops { total, local } = report.loops;
    if total == 0 {
        return "No link's failure can cause a micro-loop.".to_owned();
    }
    let rows = report.by_link.iter().filter(|link| link.loops.total > 0).map(
        |LinkLoops { link, loops }| {
            [
                link.clone(),
                loops.total.to_string(),
                loops.local.to_string(),
                (loops.total - loops.local).to_string(),
            ]
        },
    );
    format!(
        "{}\n\n{} in all. The local delay removes {local} ({}).",
        length.table(Length::SHORT, ["FAILED LINK", "MICRO-LOOPS", "LOCAL", "REMOTE"], rows),
        counted(total, "micro-loop", "micro-loops"),
        percent(local, total)
    )
}
