//! File formats, told apart by their extension.

mod repetita;
mod toml_read;
mod toml_write;

use std::path::Path;

use anyhow::Result;
pub use toml_write::to_toml;

use super::{Topology, source::Source};
use crate::error::bad_input;

pub fn load(path: &Path) -> Result<Topology> {
    let source: Source = Source::read(path)?;
    let topology: Topology = match path.extension().and_then(|extension| extension.to_str()) {
        Some("graph") => repetita::read(&source)?,
        _ => toml_read::read(&source)?,
    };
    if topology.links.is_empty() {
        return Err(bad_input!(
            "{}: there are no links in it; add a [[link]] or [[lan]]",
            path.display()
        ));
    }
    Ok(topology)
}

pub fn parse_toml(text: &str) -> Result<Topology> {
    toml_read::read(&Source::new(Path::new("topology.toml"), text.to_owned()))
}
