//! The formats of topology files.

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
    /// An edge list whose columns are parted by white space: `.edgelist`, `.edges` or `.ncol`.
    Edgelist,
    /// Rocketfuel's `weights.intra`.
    Rocketfuel,
    /// Graphviz's: `.dot` or `.gv`.
    Dot,
    /// SNDlib's, native or XML.
    Sndlib,
    /// A containerlab topology: `.yml` or `.yaml`.
    Containerlab,
}
