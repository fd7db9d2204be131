//! The files that a lab writes, and the conditions that it ran under.

use std::{env, fmt, fs::File, path::PathBuf, thread};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use itertools::Itertools;
use serde::Serialize;

use crate::{
    cli::output::{as_text_cell, save, save_csv},
    lab::{Options, charts, measurement::Series},
};

#[derive(Args)]
#[command(next_help_heading = "Records")]
pub struct Records {
    /// Write a row for each cut
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write a row for each probe
    #[arg(long, value_name = "FILE")]
    pub probes_csv: Option<PathBuf>,
    /// Capture every frame on the links between routers
    #[arg(long, value_name = "FILE")]
    pub pcap: Option<PathBuf>,
    /// Draw the distribution of the outages, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Draw the loss of every run on one time line, as SVG
    #[arg(long, value_name = "FILE", conflicts_with = "sweep")]
    timeline: Option<PathBuf>,
}

/// What it takes to repeat a result.
#[derive(Serialize)]
pub struct Conditions {
    version: &'static str,
    kernel: String,
    cores: usize,
    options: Vec<String>,
    seed: u64,
    size: usize,
    xdp_mode: String,
}

impl Conditions {
    pub fn now(options: &Options) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION"),
            kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
            cores: thread::available_parallelism().map_or(1, usize::from),
            options: env::args_os()
                .skip(1)
                .map(|word| word.to_string_lossy().into_owned())
                .collect(),
            seed: options.seed,
            size: options.size,
            xdp_mode: options
                .xdp_mode
                .to_possible_value()
                .iter()
                .map(|mode| mode.get_name())
                .collect(),
        }
    }
}

impl fmt::Display for Conditions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { version, kernel, cores, seed, size, xdp_mode, .. } = self;
        write!(
            f,
            "lfa {version} on Linux {kernel} with {cores} cores, XDP mode {xdp_mode}, {size}-byte probes, seed {seed}."
        )
    }
}

fn header(names: &str) -> Vec<String> {
    names.split(' ').map(str::to_owned).collect()
}

fn microseconds(nanoseconds: impl Into<i64>) -> String {
    format!("{:.3}", nanoseconds.into() as f64 / 1e3)
}

fn cut_rows(all: &[Series<'_>], conditions: &Conditions) -> Vec<Vec<String>> {
    let mut rows: Vec<Vec<String>> = vec![header(
        "run failure cut from to sent lost duplicated reordered outage_us recovered lag_us latency_median_us latency_p99_us latency_max_us kernel seed options",
    )];
    for Series { run, failure, from, to, measurement } in all {
        for (cut, number) in measurement.cuts.iter().zip(1_u32..) {
            let mut row: Vec<String> =
                [run, *failure, &number.to_string(), from, to].map(as_text_cell).into();
            row.extend(
                [cut.sent, cut.lost, cut.duplicated, cut.reordered].map(|count| count.to_string()),
            );
            row.extend([
                cut.outage_us.to_string(),
                cut.recovered.to_string(),
                cut.lag_us.to_string(),
            ]);
            row.extend(cut.latency_us.map_or_else(Default::default, |it| {
                [it.median, it.p99, it.max].map(|us| us.to_string())
            }));
            row.extend([
                conditions.kernel.clone(),
                conditions.seed.to_string(),
                as_text_cell(&conditions.options.join(" ")),
            ]);
            rows.push(row);
        }
    }
    rows
}

fn probe_rows<'a>(all: &'a [Series<'a>]) -> impl Iterator<Item = Vec<String>> {
    let cuts = all.iter().flat_map(|series| {
        series.measurement.cuts.iter().zip(1_u32..).map(move |cut| (series, cut))
    });
    let rows = cuts.flat_map(|(series, (cut, number))| {
        cut.probes.iter().enumerate().map(move |(at, probe)| {
            vec![
                series.run.clone(),
                as_text_cell(series.failure),
                number.to_string(),
                at.to_string(),
                microseconds(probe.sent_ns),
                probe.copies.to_string(),
                if probe.copies > 0 { microseconds(probe.latency_ns) } else { String::new() },
                probe.is_reordered.to_string(),
            ]
        })
    });
    std::iter::once(header("run failure cut probe sent_us copies latency_us reordered")).chain(rows)
}

impl Records {
    /// So that a long run does not end with nowhere to write.
    pub fn check(&self) -> Result<()> {
        [&self.csv, &self.probes_csv, &self.pcap, &self.plot, &self.timeline]
            .into_iter()
            .flatten()
            .try_for_each(|path| {
                let opened = File::options().append(true).create(true).open(path);
                opened.map(drop).with_context(|| format!("cannot write {}", path.display()))
            })
    }

    pub fn write(&self, all: &[Series<'_>], conditions: &Conditions) -> Result<()> {
        let caption: String = format!("{conditions} lfa {}", conditions.options.iter().format(" "));
        self.csv.iter().try_for_each(|path| save_csv(path, cut_rows(all, conditions)))?;
        self.probes_csv.iter().try_for_each(|path| save_csv(path, probe_rows(all)))?;
        self.plot.iter().try_for_each(|path| save(path, &charts::distribution(all, &caption)))?;
        self.timeline.iter().try_for_each(|path| save(path, &charts::timeline(all)))
    }
}
