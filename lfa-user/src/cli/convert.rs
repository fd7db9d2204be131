//! `lfa convert`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::{
    choices,
    output::{Format, save},
    planning::ReadArguments,
};
use crate::{
    generate,
    topology::{self, Topology, sids::Encapsulation},
};

#[derive(Args)]
pub struct Arguments {
    /// A topology in any format that --format lists, or a saved FRR database
    file: PathBuf,
    /// Write here, and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Give every router and adjacency labels or SIDs of this kind, in place of any that it has
    #[arg(long, value_parser = choices::encapsulation(), value_name = "ENCAPSULATION")]
    assign_sids: Option<Encapsulation>,
    #[command(flatten)]
    read: ReadArguments,
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let mut topology: Topology = topology::load(&arguments.file, &arguments.read.options())?;
    arguments.assign_sids.into_iter().for_each(|kind| generate::sids::assign(&mut topology, kind));
    let text: String = topology::to_toml(&topology);
    match &arguments.output {
        Some(path) => save(path, &text),
        None => format.print_toml(text),
    }
}
