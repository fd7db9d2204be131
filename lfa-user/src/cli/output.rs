//! Standard output.

use std::io::{self, BufWriter, ErrorKind, Write};

use anyhow::{Context, Result};
use comfy_table::{Table, presets};
use itertools::Itertools;
use serde::Serialize;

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

/// `1 link`, `2 links`.
pub fn counted(count: usize, one: &str, several: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { several })
}

pub fn percent(part: usize, whole: usize) -> String {
    // Rounded down, so that 100% means all.
    let tenths: usize = (part * 1000).checked_div(whole).unwrap_or(1000);
    format!("{}.{}%", tenths / 10, tenths % 10)
}
