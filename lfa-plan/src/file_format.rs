//! The formats of topology files, and their extensions.

use std::path::Path;

/// How a topology is written down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileFormat {
    /// `lfa`'s own, which alone has LANs, areas and prefixes: `.toml`.
    Toml,
    /// REPETITA's: `.graph`.
    Graph,
    /// GML: `.gml`.
    Gml,
    /// GraphML: `.graphml` or `.xml`.
    Graphml,
    /// NetworkX's node-link data: `.json`.
    Json,
    /// An edge list: `.csv` or `.tsv`.
    Csv,
}

impl FileFormat {
    pub(crate) fn of(path: &Path) -> Option<Self> {
        Some(match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "toml" => Self::Toml,
            "graph" => Self::Graph,
            "gml" => Self::Gml,
            "graphml" | "xml" => Self::Graphml,
            "json" => Self::Json,
            "csv" | "tsv" => Self::Csv,
            _ => return None,
        })
    }
}
