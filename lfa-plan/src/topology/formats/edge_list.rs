//! Edge lists in CSV, as spreadsheets save them.

use std::collections::HashSet;

use csv::{Reader, ReaderBuilder, StringRecord, Trim};

use super::sketch::{Item, Sketch, fold};
use crate::{error::Result, topology::source::Source};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How far down the header may be.
const TITLE_ROWS: usize = 50;
const END_COLUMNS: [[&str; 2]; 8] = [
    ["source", "target"],
    ["source", "destination"],
    ["from", "to"],
    ["src", "dst"],
    ["src", "dest"],
    ["a", "b"],
    ["node1", "node2"],
    ["router1", "router2"],
];

struct Layout {
    delimiter: u8,
    columns: Vec<String>,
    /// The records up to and including the header.
    skipped: usize,
}

fn reader(source: &Source, delimiter: u8) -> Reader<&[u8]> {
    (ReaderBuilder::new().has_headers(false).flexible(true).trim(Trim::All).delimiter(delimiter))
        .from_reader(source.text.as_bytes())
}

/// The header is the first row that names both ends. `a` and `b` may be routers, though.
fn with_header(source: &Source, delimiter: u8) -> Option<Layout> {
    let records = reader(source, delimiter).into_records().take(TITLE_ROWS).flatten();
    records.enumerate().find_map(|(row, record)| {
        let mut columns: Vec<String> = record.iter().map(fold).collect();
        let at = |name: &str| columns.iter().position(|column| column == name);
        let [from, to] = END_COLUMNS.iter().find_map(|[from, to]| Some([at(from)?, at(to)?]))?;
        let is_data: bool = record.iter().any(|cell| cell.parse::<f64>().is_ok())
            || (record.len() == 2 && columns[from] == "a");
        (columns[from], columns[to]) = ("source".to_owned(), "target".to_owned());
        (!is_data).then_some(Layout { delimiter, columns, skipped: row + 1 })
    })
}

/// Without a header, the columns are the two ends and then the metric, which shows that the
/// first row is no header with names of its own.
fn without_header(source: &Source, delimiter: u8) -> Option<Layout> {
    let first: StringRecord = reader(source, delimiter).into_records().next()?.ok()?;
    let columns: Vec<String> = ["source", "target", "metric"].map(String::from).into();
    (first.len() == 3 && first[2].parse::<f64>().is_ok()).then_some(Layout {
        delimiter,
        columns,
        skipped: 0,
    })
}

pub fn read(source: &Source) -> Result<Sketch> {
    let layout: Layout = (DELIMITERS.iter().find_map(|&delimiter| with_header(source, delimiter)))
        .or_else(|| DELIMITERS.iter().find_map(|&delimiter| without_header(source, delimiter)))
        .ok_or_else(|| {
            source
                .error_on(1, "no header names the two ends; add one such as `source,target,metric`")
        })?;
    let mut sketch: Sketch = Sketch::default();
    let mut routers: HashSet<String> = HashSet::new();
    for record in reader(source, layout.delimiter).into_records().skip(layout.skipped) {
        let record: StringRecord = record.map_err(|error| source.error_on(1, error.to_string()))?;
        if record.iter().all(str::is_empty) {
            continue;
        }
        // A record's position is before any blank lines above it.
        let after: usize = record.position().map_or(0, |position| position.byte() as usize);
        let start: usize = source.text.len() - source.text[after..].trim_start_matches('\n').len();
        let mut edge: Item = Item::new(source.line_of(start));
        if record.iter().skip(layout.columns.len()).any(|cell| !cell.is_empty()) {
            return Err(source.error_on(
                edge.line,
                "more cells than columns; put quotes round a cell that holds the separator",
            ));
        }
        layout.columns.iter().zip(&record).for_each(|(name, cell)| edge.set(name, cell));
        for name in ["source", "target"].into_iter().filter_map(|end| edge.get(end)) {
            if routers.insert(name.to_owned()) {
                let mut node: Item = Item::new(edge.line);
                node.set("id", name);
                sketch.add_node(source, node)?;
            }
        }
        sketch.add_edge(source, edge)?;
    }
    Ok(sketch)
}
