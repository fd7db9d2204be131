//! GraphML. It is read as a stream, and no entity of a DTD is expanded.

use std::{borrow::Cow, collections::HashMap};

use quick_xml::{
    Reader, escape,
    events::{BytesStart, Event},
};

use super::sketch::{Item, Sketch};
use crate::{
    error::{Error, Result},
    topology::{limits::MAX_NESTING, source::Source},
};

/// An element that is still open.
struct Element {
    name: String,
    item: Item,
    /// Still escaped.
    text: String,
}

#[derive(Default)]
struct Document {
    sketch: Sketch,
    open: Vec<Element>,
    /// Each key's attribute name.
    names: HashMap<String, String>,
    edge_defaults: Vec<(String, String)>,
}

pub fn read(source: &Source) -> Result<Sketch> {
    let mut reader: Reader<&[u8]> = Reader::from_str(&source.text);
    reader.config_mut().expand_empty_elements = true;
    let mut document: Document = Document::default();
    loop {
        let line: usize = source.line_of(reader.buffer_position() as usize);
        let event: Event<'_> = reader.read_event().map_err(|error| {
            source.error_at(reader.error_position() as usize, error.to_string())
        })?;
        let placed = |cause: Error| source.error_on(line, cause);
        match event {
            Event::Start(start) => document.start(&start, line).map_err(placed)?,
            Event::End(_) => match document.end().map_err(placed)? {
                Some(node) if node.name == "node" => document.sketch.add_node(source, node.item)?,
                Some(edge) => document.sketch.add_edge(source, edge.item)?,
                None => {}
            },
            Event::Text(text) => document.text(&text),
            Event::CData(text) => document.text(&text.replace('&', "&amp;")),
            Event::GeneralRef(name) => document.text(&format!("&{};", &*name)),
            Event::Eof => break,
            _ => {}
        }
    }
    match document.open.last() {
        Some(Element { name, item, .. }) => {
            Err(source
                .error_on(item.line, format!("this <{name}> never ends; is the file cut short?")))
        }
        None => Ok(document.sketch),
    }
}

fn unescape(text: &str) -> Result<Cow<'_, str>> {
    escape::unescape(text).map_err(Error::malformed)
}

impl Document {
    fn start(&mut self, start: &BytesStart<'_>, line: usize) -> Result<()> {
        if self.open.len() >= MAX_NESTING {
            return Err(Error::malformed(format!("nested deeper than the limit of {MAX_NESTING}")));
        }
        let name: String = start.local_name().as_ref().to_owned();
        let mut item: Item = Item::new(line);
        for attribute in start.attributes() {
            let attribute = attribute.map_err(Error::malformed)?;
            item.set(attribute.key.as_ref(), &unescape(&attribute.value)?);
        }
        match name.as_str() {
            "hyperedge" => {
                let detail: &str = "hyperedges are not read; write the LAN as a [[lan]] in TOML";
                return Err(Error::malformed(detail));
            }
            "graph" if self.open.len() <= 1 => {
                if self.sketch.directed.is_some() {
                    return Err(Error::malformed("a second graph; keep one in a file"));
                }
                self.sketch.directed = Some(item.get("edgedefault") == Some("directed"));
            }
            _ => {}
        }
        self.open.push(Element { name, item, text: String::new() });
        Ok(())
    }

    fn text(&mut self, text: &str) {
        if let Some(element) = self.open.last_mut() {
            element.text += text;
        }
    }

    /// Returns a node or an edge that is now complete.
    fn end(&mut self) -> Result<Option<Element>> {
        let mut element: Element =
            self.open.pop().ok_or_else(|| Error::malformed("this tag closes nothing"))?;
        let Element { name, item, text } = &mut element;
        match (name.as_str(), self.open.last_mut()) {
            ("node", _) => return Ok(Some(element)),
            ("edge", _) => {
                self.edge_defaults.iter().for_each(|(name, value)| item.set(name, value));
                return Ok(Some(element));
            }
            ("default", Some(key)) => key.item.set("default", &unescape(text)?),
            ("key", _) => {
                let id: &str =
                    item.get("id").ok_or_else(|| Error::malformed("this key has no id"))?;
                let name: &str = item.get("attrname").unwrap_or(id);
                self.names.insert(id.to_owned(), name.to_owned());
                if let Some(value) = item.get("default").filter(|_| item.get("for") != Some("node"))
                {
                    self.edge_defaults.push((name.to_owned(), value.to_owned()));
                }
            }
            ("data", Some(owner)) => {
                let key: &str =
                    item.get("key").ok_or_else(|| Error::malformed("this data has no key"))?;
                owner.item.set(self.names.get(key).map_or(key, String::as_str), &unescape(text)?);
            }
            // Where yEd keeps a node's name.
            ("NodeLabel", _) => {
                if let Some(node) = self.open.iter_mut().rfind(|element| element.name == "node") {
                    node.item.set("label", &unescape(text)?);
                }
            }
            _ => {}
        }
        Ok(None)
    }
}
