//! File formats, told apart by their extension.

mod edge_list;
mod gml;
mod graphml;
mod native;
mod node_link;
mod repetita;
mod sketch;

use std::path::Path;

use encoding_rs::Encoding;

pub use self::native::{to_toml, to_toml_without_routes};
use super::{Topology, source::Source};
use crate::{
    error::{Result, TopologyError},
    file_format::FileFormat,
};

/// What one edge of a graph file stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edges {
    /// A link, both ways
    Links,
    /// One direction of a link
    Directions,
}

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// None goes by the file's extension.
    pub format: Option<FileFormat>,
    /// The edge attribute or column with the metric.
    pub metric_attribute: Option<String>,
    /// What that attribute is multiplied by, before it is rounded.
    pub metric_scale: Option<f64>,
    /// The metric of edges without that attribute.
    pub default_metric: Option<u32>,
    /// What an edge stands for, if not what the file says.
    pub edges: Option<Edges>,
    /// The code page of a file that is not Unicode.
    pub encoding: Option<&'static Encoding>,
}

pub fn load(path: &Path, options: &ReadOptions) -> Result<Topology> {
    read(&Source::read(path, options.encoding)?, options)
}

pub fn parse(text: &str, format: FileFormat) -> Result<Topology> {
    let text: &str = text.strip_prefix('\u{feff}').unwrap_or(text);
    let options: ReadOptions = ReadOptions { format: Some(format), ..ReadOptions::default() };
    read(&Source::new(Path::new("<text>"), text.to_owned()), &options)
}

fn read(source: &Source, options: &ReadOptions) -> Result<Topology> {
    let topology: Topology = match options.format.or_else(|| FileFormat::of(&source.path)) {
        Some(FileFormat::Toml) | None => native::read(source)?,
        Some(FileFormat::Graph) => repetita::read(source)?,
        Some(FileFormat::Gml) => gml::read(source)?.build(source, options)?,
        Some(FileFormat::Graphml) => graphml::read(source)?.build(source, options)?,
        Some(FileFormat::Json) => node_link::read(source)?.build(source, options)?,
        Some(FileFormat::Csv) => edge_list::read(source)?.build(source, options)?,
    };
    if topology.links.is_empty() {
        return Err(source.error(TopologyError::NoLinks));
    }
    Ok(topology)
}

pub fn parse_toml(text: &str) -> Result<Topology> {
    native::read(&Source::new(Path::new("topology.toml"), text.to_owned()))
}
