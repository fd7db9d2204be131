//! File formats. Those of graph tools fill a [`sketch::Sketch`], which has the rules that they share.

mod containerlab;
mod detect;
mod dot;
mod edge_list;
mod gml;
mod graphml;
mod item;
mod metrics;
mod native;
mod node_link;
mod oversights;
mod repetita;
mod sketch;
mod sndlib;
mod word_list;
mod xml;
mod yaml;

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
    /// None goes by the file's extension, or else by its content.
    pub format: Option<FileFormat>,
    /// The edge attribute or column with the metric.
    pub metric_attribute: Option<String>,
    /// What that attribute is multiplied by, before it is rounded.
    pub metric_scale: Option<f64>,
    /// The metric of edges without that attribute.
    pub default_metric: Option<u32>,
    /// The edge attribute or column with the OSPF area, or the IS-IS level if it is so named.
    pub area_attribute: Option<String>,
    /// What an edge stands for, if not what the file says.
    pub edges: Option<Edges>,
    /// The code page of a file that is not Unicode.
    pub encoding: Option<&'static Encoding>,
    pub other: Option<OtherReader>,
}

/// The reader of a format that this crate lacks. It gives None for a file that is not its own.
pub type OtherReader = fn(&Source) -> Option<Result<Topology>>;

const UNKNOWN: &str = "this is in no format that lfa knows. It reads TOML, edge lists, GML, GraphML, DOT, node-link JSON, \
    REPETITA, Rocketfuel, SNDlib, containerlab and FRR's databases; if it is one of those, give --format";

pub fn load(path: &Path, options: &ReadOptions) -> Result<Topology> {
    read(&Source::read(path, options.encoding)?, options)
}

pub fn parse(text: &str, format: FileFormat) -> Result<Topology> {
    let text: &str = text.strip_prefix('\u{feff}').unwrap_or(text);
    let options: ReadOptions = ReadOptions { format: Some(format), ..ReadOptions::default() };
    read(&Source::new(Path::new("<text>"), text.to_owned()), &options)
}

fn read_as(format: FileFormat, source: &Source, options: &ReadOptions) -> Result<Topology> {
    let sketch: sketch::Sketch = match format {
        FileFormat::Toml => return native::read(source),
        FileFormat::Graph => return repetita::read(source),
        FileFormat::Gml => gml::read(source)?,
        FileFormat::Graphml => graphml::read(source)?,
        FileFormat::Json => node_link::read(source)?,
        FileFormat::Csv => edge_list::read(source)?,
        FileFormat::Edgelist => word_list::read(source)?,
        FileFormat::Rocketfuel => word_list::read_rocketfuel(source)?,
        FileFormat::Dot => dot::read(source)?,
        FileFormat::Sndlib => sndlib::read(source)?,
        FileFormat::Containerlab => containerlab::read(source)?,
    };
    sketch.build(source, options)
}

fn read(source: &Source, options: &ReadOptions) -> Result<Topology> {
    let format: Option<FileFormat> = options.format.or_else(|| detect::format(source));
    let other =
        options.other.filter(|_| options.format.is_none() && format != Some(FileFormat::Toml));
    let topology: Topology = match other.and_then(|read| read(source)) {
        Some(outcome) => outcome?,
        None => read_as(format.ok_or_else(|| source.error(UNKNOWN))?, source, options)?,
    };
    oversights::warn_of_like_names(source, &topology);
    if topology.links.is_empty() {
        return Err(source.error(TopologyError::NoLinks));
    }
    Ok(topology)
}

pub fn parse_toml(text: &str) -> Result<Topology> {
    native::read(&Source::new(Path::new("topology.toml"), text.to_owned()))
}
