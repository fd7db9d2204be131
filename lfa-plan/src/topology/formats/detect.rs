//! Which format a file is in.

use std::collections::HashSet;

use super::{edge_list, xml};
use crate::{file_format::FileFormat, topology::source::Source};

/// How many lines are looked at.
const SAMPLE: usize = 200;

fn lines(source: &Source) -> impl Iterator<Item = &str> {
    let is_comment = |line: &str| ["#", "%", "//"].iter().any(|mark| line.starts_with(mark));
    let after_block =
        source.text.trim_start().strip_prefix("/*").and_then(|it| it.split_once("*/"));
    let text: &str = after_block.map_or(&source.text, |(_, rest)| rest);
    text.lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .filter(move |line| !is_comment(line))
        .take(SAMPLE)
}

/// It starts with a table or a key, or has nothing in it.
fn is_toml(source: &Source) -> bool {
    let is_key = |key: &str| key.chars().all(|c| c.is_ascii_alphanumeric() || "_-.\"'".contains(c));
    lines(source).next().is_none_or(|first| {
        first.starts_with('[') || first.split_once('=').is_some_and(|(key, _)| is_key(key.trim()))
    })
}

/// Each row has two names and perhaps more, and the rows have names in common, as prose hardly does.
fn is_word_list(source: &Source) -> bool {
    let rows: Vec<Vec<&str>> =
        lines(source).map(|line| line.split_whitespace().collect()).collect();
    let is_value = |word: &&str| word.parse::<f64>().is_ok() || word.starts_with(['{', '#']);
    let names: HashSet<&str> = rows.iter().flat_map(|row| row.iter().take(2)).copied().collect();
    rows.iter().skip(1).all(|row| row.len() > 1 && row.get(2).is_none_or(is_value))
        && (names.len() < 2 * rows.len() || rows.iter().all(|row| row.get(2).is_some_and(is_value)))
}

fn by_content(source: &Source) -> Option<FileFormat> {
    let first: &str = lines(source).next()?;
    let word: String = first.split(|c: char| !c.is_alphabetic()).next()?.to_lowercase();
    let bracket: Option<char> = lines(source).flat_map(str::chars).find(|&c| c == '[' || c == '{');
    Some(match (word.as_str(), bracket) {
        _ if first.starts_with("?SNDlib") => FileFormat::Sndlib,
        _ if first.starts_with('<') => by_root(source)?,
        _ if first.starts_with('{') && source.text.contains("\"nodes\"") => FileFormat::Json,
        ("graph" | "creator" | "version", Some('[')) => FileFormat::Gml,
        ("graph" | "digraph" | "strict", Some('{')) => FileFormat::Dot,
        ("nodes", _) if source.text.contains("\nEDGES ") => FileFormat::Graph,
        _ if source.text.lines().any(|line| line.starts_with("topology:")) => {
            FileFormat::Containerlab
        }
        _ if is_word_list(source) && source.text.contains(",+") => FileFormat::Rocketfuel,
        _ if edge_list::has_layout(source) => FileFormat::Csv,
        _ if is_word_list(source) => FileFormat::Edgelist,
        _ => return None,
    })
}

fn by_root(source: &Source) -> Option<FileFormat> {
    match xml::root(source)?.as_str() {
        "graphml" => Some(FileFormat::Graphml),
        "network" => Some(FileFormat::Sndlib),
        _ => None,
    }
}

/// By its extension, or else by its content.
pub fn format(source: &Source) -> Option<FileFormat> {
    let extension: String =
        source.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    Some(match extension.as_str() {
        "toml" => FileFormat::Toml,
        "graph" => FileFormat::Graph,
        "gml" => FileFormat::Gml,
        "graphml" => FileFormat::Graphml,
        "xml" => by_root(source).unwrap_or(FileFormat::Graphml),
        "json" => FileFormat::Json,
        "csv" | "tsv" => FileFormat::Csv,
        // A TOML file may have any other name.
        _ if is_toml(source) => FileFormat::Toml,
        "edgelist" | "edges" | "ncol" => FileFormat::Edgelist,
        "intra" => FileFormat::Rocketfuel,
        "dot" | "gv" => FileFormat::Dot,
        "yml" | "yaml" => FileFormat::Containerlab,
        _ => return by_content(source),
    })
}
