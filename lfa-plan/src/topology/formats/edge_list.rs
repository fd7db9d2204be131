//! Edge lists in CSV, as spreadsheets save them.

use csv::{Reader, ReaderBuilder, StringRecord, Trim};

use super::{
    item::{Item, fold},
    sketch::Sketch,
};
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

/// The columns of a row that names both ends. `a` and `b` may be routers, though.
pub fn header(cells: &[&str]) -> Option<Vec<String>> {
    let at = |name: &str| cells.iter().position(|cell| fold(cell) == name);
    let [from, to] = END_COLUMNS.iter().find_map(|[from, to]| Some([at(from)?, at(to)?]))?;
    let is_data: bool = cells.iter().any(|cell| cell.parse::<f64>().is_ok())
        || (cells.len() == 2 && fold(cells[from]) == "a");
    let mut columns: Vec<String> = cells.iter().copied().map(str::to_owned).collect();
    (columns[from], columns[to]) = ("source".to_owned(), "target".to_owned());
    (!is_data).then_some(columns)
}

fn with_header(source: &Source, delimiter: u8) -> Option<Layout> {
    let records = reader(source, delimiter).into_records().take(TITLE_ROWS).flatten();
    records.enumerate().find_map(|(row, record)| {
        let columns: Vec<String> = header(&record.iter().collect::<Vec<&str>>())?;
        Some(Layout { delimiter, columns, skipped: row + 1 })
    })
}

/// Without a header, the columns are the two ends and then the metric, which shows that the
/// first row is no header with names of its own. So does a name that the next rows have too.
fn without_header(source: &Source, delimiter: u8) -> Option<Layout> {
    let mut records = reader(source, delimiter).into_records().take(TITLE_ROWS);
    let first: StringRecord = records.next()?.ok()?;
    let columns: Vec<String> = ["source", "target", "metric"].map(String::from).into();
    let shares_name = |row: StringRecord| row.iter().any(|cell| first.iter().any(|it| it == cell));
    let is_data: bool = match first.len() {
        2 => records.flatten().any(shares_name),
        length => length == 3 && first[2].parse::<f64>().is_ok(),
    };
    is_data.then_some(Layout { delimiter, columns, skipped: 0 })
}

fn layout(source: &Source) -> Option<Layout> {
    (DELIMITERS.iter().find_map(|&delimiter| with_header(source, delimiter)))
        .or_else(|| DELIMITERS.iter().find_map(|&delimiter| without_header(source, delimiter)))
}

pub fn has_layout(source: &Source) -> bool {
    layout(source).is_some()
}

pub fn read(source: &Source) -> Result<Sketch> {
    let layout: Layout = layout(source).ok_or_else(|| {
        source.error_on(1, "no header names the two ends; add one such as `source,target,metric`")
    })?;
    let mut sketch: Sketch = Sketch::default();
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
        sketch.add_edge_and_ends(source, edge)?;
    }
    Ok(sketch)
}
