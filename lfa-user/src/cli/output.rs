//! Standard output.

use std::{
    fs,
    io::{self, BufWriter, ErrorKind, Write},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result};
use clap::Args;
use comfy_table::{Table, presets};
use indicatif::{ProgressBar, ProgressStyle};
use itertools::Itertools;
use serde::Serialize;

use crate::plan::{Progress, report::HopReport};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    /// Prints a result, as JSON or as `text` renders it.
    pub fn print<T: Serialize>(self, result: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        write(|out| {
            match self {
                Self::Text => out.write_all(text(result).trim_end().as_bytes())?,
                Self::Json => serde_json::to_writer_pretty(&mut *out, result)?,
            }
            writeln!(out)
        })
    }

    /// Prints a topology file, or with `--json` its tables.
    pub fn print_toml(self, text: String) -> Result<()> {
        let tables: toml::Table =
            if self == Self::Json { text.parse()? } else { toml::Table::new() };
        self.print(&tables, |_| text)
    }
}

pub fn save(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

/// Writes rows as CSV. The first is the header.
pub fn save_csv<R: IntoIterator<Item = String>>(
    path: &Path,
    rows: impl IntoIterator<Item = R>,
) -> Result<()> {
    let write = || -> csv::Result<()> {
        let mut writer: csv::Writer<fs::File> = csv::Writer::from_path(path)?;
        rows.into_iter().try_for_each(|row| writer.write_record(row))?;
        Ok(writer.flush()?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Shows a bar on a terminal, once the work has taken long enough to be worth one.
pub fn with_progress<T>(
    what: &'static str,
    steps: usize,
    work: impl FnOnce(Progress<'_>) -> T,
) -> T {
    const QUIET: Duration = Duration::from_millis(500);
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}, {eta} left");
    let bar: ProgressBar =
        ProgressBar::hidden().with_message(what).with_style(style.expect("a literal template"));
    bar.set_length(steps as u64);
    let shown: std::sync::Once = std::sync::Once::new();
    let outcome: T = work(&|| {
        if bar.elapsed() > QUIET {
            shown.call_once(|| bar.set_draw_target(indicatif::ProgressDrawTarget::stderr()));
        }
        bar.inc(1);
    });
    bar.finish_and_clear();
    outcome
}

/// Keeps a spreadsheet from running a name as a formula.
pub fn as_text_cell(name: &str) -> String {
    if name.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{name}")
    } else {
        name.to_owned()
    }
}

/// A reader that has seen enough, as `head` does, is no error.
fn write(content: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match content(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Aligned columns without borders, so that a row is a line for `grep` too.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table: Table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.lines().map(|line| line.trim_end().to_owned()).join("\n")
}

/// How much of a long table is shown.
#[derive(Args, Clone, Copy)]
pub struct Length {
    /// Show every row of a long table, and not only the worst
    #[arg(long, help_heading = "Output")]
    all: bool,
}

impl Length {
    /// The most rows of a table that is not long.
    pub const SHORT: usize = 50;

    /// The first `most` of some lines, and a line that counts the rest.
    pub fn cut<T>(self, most: usize, rows: impl IntoIterator<Item = T>) -> (Vec<T>, String) {
        let mut rows = rows.into_iter();
        let shown: Vec<T> = rows.by_ref().take(if self.all { usize::MAX } else { most }).collect();
        match rows.count() {
            0 => (shown, String::new()),
            more => (shown, format!("\nand {more} more, which --all shows")),
        }
    }

    /// `rows` come worst first.
    pub fn table<const N: usize>(
        self,
        most: usize,
        header: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> String {
        let (rows, rest): (Vec<[String; N]>, String) = self.cut(most, rows);
        table(header, rows) + &rest
    }
}

/// `1 link`, `2 links`.
pub fn counted(count: usize, one: &str, several: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { several })
}

pub fn percent(part: usize, whole: usize) -> String {
    // Rounded down, so that 100% means all.
    let tenths: Option<usize> = (part * 1000).checked_div(whole);
    tenths.map_or("-".to_owned(), |tenths| format!("{}.{}%", tenths / 10, tenths % 10))
}

/// The link is named only where its name says more than its ends.
pub fn hop(root: &str, HopReport { link, neighbor }: &HopReport) -> String {
    if [format!("{root}-{neighbor}"), format!("{neighbor}-{root}")].contains(link) {
        neighbor.clone()
    } else {
        format!("{neighbor} on {link}")
    }
}
