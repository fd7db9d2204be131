//! Edge lists whose columns are parted by white space, as NetworkX, igraph and Rocketfuel write them.

use super::{edge_list, item::Item, sketch::Sketch};
use crate::{error::Result, topology::source::Source};

/// Adds the entries of a Python dictionary, as in `{'weight': 3, 'srlg': [1, 2]}`.
fn add_dictionary(edge: &mut Item, text: &str) -> Option<()> {
    let mut rest: &str = text.strip_prefix('{')?.strip_suffix('}')?.trim();
    while !rest.is_empty() {
        let (name, after): (&str, &str) = rest.split_once(':')?;
        let after: &str = after.trim_start();
        let closer: Option<char> = match after.chars().next()? {
            '[' => Some(']'),
            '(' => Some(')'),
            quote @ ('\'' | '"') => Some(quote),
            _ => None,
        };
        let value: &str;
        (value, rest) = match closer {
            Some(closer) => after[1..].split_once(closer)?,
            None => after.split_once(',').unwrap_or((after, "")),
        };
        edge.set(name.trim().trim_matches(['\'', '"']), value);
        rest = rest.trim_start_matches([',', ' ']);
    }
    Some(())
}

pub fn read(source: &Source) -> Result<Sketch> {
    let mut sketch: Sketch = Sketch::default();
    let mut columns: Option<Vec<String>> = None;
    for (number, line) in source.lines() {
        let is_comment: bool = line.starts_with(['#', '%']);
        let (row, dictionary): (&str, &str) = line.split_at(line.find('{').unwrap_or(line.len()));
        let words = row.trim_start_matches(['#', '%']).split_whitespace();
        let words: Vec<&str> = words.take_while(|word| !word.starts_with('#')).collect();
        if columns.is_none() {
            // A comment may be a header too, unless it is a sentence.
            columns = edge_list::header(&words)
                .filter(|it| !is_comment || it[..2] == ["source", "target"]);
            if columns.is_some() {
                continue;
            }
        }
        if is_comment {
            continue;
        } else if words.len() < 2 {
            return Err(source.error_on(number, "a row needs two routers, as in `A B 10`"));
        }
        let columns: &[String] =
            columns.get_or_insert_with(|| ["source", "target", "metric"].map(String::from).into());
        let mut edge: Item = Item::new(number);
        for (at, word) in words.iter().enumerate() {
            edge.set(
                &columns.get(at).cloned().unwrap_or_else(|| format!("column{}", at + 1)),
                word,
            );
        }
        if !dictionary.is_empty() {
            add_dictionary(&mut edge, dictionary).ok_or_else(|| {
                source.error_on(
                    number,
                    "these attributes are not understood; write them like {'weight': 3}",
                )
            })?;
        }
        sketch.add_edge_and_ends(source, edge)?;
    }
    Ok(sketch)
}

/// Each row is one direction. Weights have fractions, and are scaled as REPETITA scales them.
pub fn read_rocketfuel(source: &Source) -> Result<Sketch> {
    let mut sketch: Sketch = read(source)?;
    (sketch.directed, sketch.scale) = (Some(true), Some(100.0));
    Ok(sketch)
}
