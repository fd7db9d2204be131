//! File formats, told apart by their extension.

mod edge_list;
mod gml;
mod graphml;
mod native;
mod node_link;
mod repetita;
mod sketch;

use std::path::Path;

use anyhow::Result;
use clap::{Args, ValueEnum};
use encoding_rs::Encoding;

pub use self::native::{to_toml, to_toml_without_routes};
use super::{Topology, source::Source};
use crate::error::bad_input;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum FileFormat {
    /// lfa's own
    Toml,
    /// REPETITA
    Graph,
    Gml,
    #[value(alias = "xml")]
    Graphml,
    /// NetworkX's node-link data
    Json,
    /// An edge list
    #[value(alias = "tsv")]
    Csv,
}

/// What one edge of a graph file stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Edges {
    /// A link, both ways
    Links,
    /// One direction of a link
    Directions,
}

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Reading the file")]
pub struct ReadOptions {
    /// The file's format, if its extension does not tell
    #[arg(long, value_enum)]
    pub format: Option<FileFormat>,
    /// The edge attribute or column with the metric [default: metric, cost or weight]
    #[arg(long, value_name = "NAME", visible_alias = "metric")]
    pub metric_attribute: Option<String>,
    /// Multiply that attribute by this, and round it
    #[arg(long, value_name = "FACTOR")]
    pub metric_scale: Option<f64>,
    /// The metric of edges without that attribute
    #[arg(long, value_name = "N")]
    pub default_metric: Option<u32>,
    /// What an edge stands for, if not what the file says
    #[arg(long, value_enum)]
    pub edges: Option<Edges>,
    /// The code page of a file that is not Unicode, such as windows-1251
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,
}

fn parse_encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("give a name such as windows-1250, iso-8859-2 or shift_jis")
}

pub fn load(path: &Path, options: &ReadOptions) -> Result<Topology> {
    read(&Source::read(path, options.encoding)?, options)
}

fn read(source: &Source, options: &ReadOptions) -> Result<Topology> {
    let by_extension = || FileFormat::from_str(source.path.extension()?.to_str()?, true).ok();
    let topology: Topology = match options.format.or_else(by_extension) {
        Some(FileFormat::Toml) | None => native::read(source)?,
        Some(FileFormat::Graph) => repetita::read(source)?,
        Some(FileFormat::Gml) => gml::read(source)?.build(source, options)?,
        Some(FileFormat::Graphml) => graphml::read(source)?.build(source, options)?,
        Some(FileFormat::Json) => node_link::read(source)?.build(source, options)?,
        Some(FileFormat::Csv) => edge_list::read(source)?.build(source, options)?,
    };
    if topology.links.is_empty() {
        return Err(bad_input!("{}: there are no links in it; add some", source.path.display()));
    }
    Ok(topology)
}

pub fn parse_toml(text: &str) -> Result<Topology> {
    native::read(&Source::new(Path::new("topology.toml"), text.to_owned()))
}
