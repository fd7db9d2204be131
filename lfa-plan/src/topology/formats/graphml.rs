//! GraphML, with what yEd adds to it.

use std::collections::HashMap;

use super::{
    sketch::Sketch,
    xml::{self, Element},
};
use crate::{
    error::{Error, Result},
    topology::source::Source,
};

#[derive(Default)]
struct Document {
    sketch: Sketch,
    /// Each key's attribute name.
    names: HashMap<String, String>,
    edge_defaults: Vec<(String, String)>,
}

pub fn read(source: &Source) -> Result<Sketch> {
    let mut document: Document = Document::default();
    xml::read(source, |element, open| document.finish(source, element, open))?;
    Ok(document.sketch)
}

fn innermost<'a>(open: &'a mut [Element], name: &str) -> Option<&'a mut Element> {
    open.iter_mut().rfind(|element| element.name == name)
}

impl Document {
    fn finish(
        &mut self,
        source: &Source,
        mut element: Element,
        open: &mut [Element],
    ) -> Result<()> {
        let item = &element.item;
        match element.name.as_str() {
            "hyperedge" => {
                let detail: &str = "hyperedges are not read; write the LAN as a [[lan]] in TOML";
                return Err(Error::malformed(detail));
            }
            "graph" if open.len() <= 1 => {
                let is_directed: bool = item.get("edgedefault") == Some("directed");
                if self.sketch.directed.replace(is_directed).is_some() {
                    return Err(Error::malformed("a second graph; keep one in a file"));
                }
            }
            "graph" if let Some(node) = innermost(open, "node") => {
                self.sketch.boxes.extend(node.item.get("id").map(str::to_owned))
            }
            "node" => self.sketch.add_node(source, element.item)?,
            "edge" => {
                self.edge_defaults.iter().for_each(|(name, it)| element.item.set_default(name, it));
                self.sketch.add_edge(source, element.item)?
            }
            "default" if let Some(key) = open.last_mut() => {
                key.item.set("default", &element.text()?)
            }
            "key" => {
                let id: &str =
                    item.get("id").ok_or_else(|| Error::malformed("this key has no id"))?;
                let name: &str = item.get("attrname").unwrap_or(id);
                self.names.insert(id.to_owned(), name.to_owned());
                if let Some(value) = item.get("default").filter(|_| item.get("for") != Some("node"))
                {
                    self.edge_defaults.push((name.to_owned(), value.to_owned()));
                }
            }
            "data" if let Some(owner) = open.last_mut() => {
                let key: &str =
                    item.get("key").ok_or_else(|| Error::malformed("this data has no key"))?;
                let name: &str = self.names.get(key).map_or(key, String::as_str);
                // The Topology Zoo gives its edges an `id`, and NetworkX its nodes, besides their own.
                match name {
                    "id" => owner.item.set_default(name, &element.text()?),
                    _ => owner.item.set(name, &element.text()?),
                }
            }
            // A box has a label for when it is open, and one for when it is closed.
            "NodeLabel" if let Some(node) = innermost(open, "node") => {
                match node.item.get("yfilesfoldertype") {
                    Some(_) => node.item.set_default("label", &element.text()?),
                    None => node.item.set("label", &element.text()?),
                }
            }
            "EdgeLabel" if let Some(edge) = innermost(open, "edge") => {
                edge.item.set("label", &element.text()?)
            }
            "Geometry" if let Some(node) = innermost(open, "node") => {
                node.item.set_drawn_at(item.get("x"), item.get("y"))
            }
            _ => {}
        }
        Ok(())
    }
}
