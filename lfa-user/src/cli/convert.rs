//! `lfa convert`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::output::{Format, save};
use crate::topology::{self, ReadOptions, Topology};

#[derive(Args)]
pub struct Arguments {
    /// REPETITA's .graph, GML, GraphML, node-link JSON or a CSV edge list
    file: PathBuf,
    /// Write here, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    read: ReadOptions,
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let topology: Topology = topology::load(&arguments.file, &arguments.read)?;
    let text: String = topology::to_toml(&topology);
    match &arguments.output {
        Some(path) => save(path, &text),
        None => format.print_toml(text),
    }
}
