//! NetworkX's node-link JSON.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

use super::{item::Item, sketch::Sketch};
use crate::{
    error::Result,
    topology::{limits::MAX_NESTING, source::Source},
};

/// Items stay text at first, which keeps their place in the file.
#[derive(Deserialize)]
struct File<'a> {
    #[serde(default)]
    directed: bool,
    #[serde(borrow)]
    nodes: Vec<&'a RawValue>,
    /// NetworkX 3.6 renamed it.
    #[serde(borrow, alias = "links")]
    edges: Vec<&'a RawValue>,
}

pub fn read(source: &Source) -> Result<Sketch> {
    check_nesting(source)?;
    let file: File<'_> = serde_json::from_str(&source.text)
        .map_err(|error| source.json_error(&source.text, &error))?;
    let mut sketch: Sketch = Sketch::default();
    sketch.directed = Some(file.directed);
    for (position, node) in file.nodes.into_iter().enumerate() {
        let mut node: Item = item(source, node)?;
        // D3 refers to nodes by position.
        node.set_default("id", &position.to_string());
        sketch.add_node(source, node)?;
    }
    for edge in file.edges {
        sketch.add_edge(source, item(source, edge)?)?;
    }
    Ok(sketch)
}

fn check_nesting(source: &Source) -> Result<()> {
    let (mut depth, mut quoted, mut escaped): (usize, bool, bool) = (0, false, false);
    for (offset, byte) in source.text.bytes().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b'[' | b'{' if !quoted => depth += 1,
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_NESTING {
            return Err(
                source.error_at(offset, format!("nested deeper than the limit of {MAX_NESTING}"))
            );
        }
    }
    Ok(())
}

/// Reads an object's fields, repeats too.
struct Fields;

impl<'de> Visitor<'de> for Fields {
    type Value = Vec<(String, Value)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

fn item(source: &Source, raw: &RawValue) -> Result<Item> {
    let mut item: Item = Item::new(source.line_of_part(raw.get()));
    let mut fields: Vec<(String, Value)> = serde_json::Deserializer::from_str(raw.get())
        .deserialize_map(Fields)
        .map_err(|_| source.error_on(item.line, "each node and edge must be an object"))?;
    // Of a repeated key, JSON's readers take the last.
    fields.reverse();
    fields.sort_by(|a, b| a.0.cmp(&b.0));
    for (name, value) in fields {
        match value {
            Value::Null => {}
            Value::String(text) => item.set(&name, &text),
            other => item.set(&name, &other.to_string()),
        }
    }
    Ok(item)
}
