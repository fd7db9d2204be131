//! containerlab's topology files. A bridge is a LAN, and a link's `labels` and `vars` are its attributes.

use std::rc::Rc;

use itertools::Itertools;

use super::{
    item::Item,
    oversights::some,
    sketch::Sketch,
    yaml::{self, Value},
};
use crate::{error::Result, topology::source::Source};

const BRIDGES: [&str; 2] = ["bridge", "ovs-bridge"];
/// In place of a node's name, these lead out of the lab.
const OUTSIDE: [&str; 3] = ["host", "mgmt-net", "macvlan"];
/// Of one link's labels, and of its variables. Aliases could give each link a file's worth.
const MOST_ATTRIBUTES: usize = 64;

/// `node:interface`, or a mapping with `node`.
fn node_of(endpoint: &Value) -> &str {
    let brief: &str = endpoint.text.split(':').next().unwrap_or_default();
    endpoint.text_of("node").unwrap_or(brief)
}

pub fn read(source: &Source) -> Result<Sketch> {
    let document: Rc<Value> = yaml::read(source)?;
    let topology: &Value = (document.get("topology"))
        .ok_or_else(|| source.error("it has no `topology`, so it is not a containerlab file"))?;
    let mut sketch: Sketch = Sketch::default();
    sketch.directed = Some(false);
    for (name, node) in topology.get("nodes").into_iter().flat_map(Value::entries) {
        let group = node.text_of("group").and_then(|group| topology.get("groups")?.get(group));
        let mut layers = [Some(node), group, topology.get("defaults")].into_iter().flatten();
        if layers.find_map(|layer| layer.text_of("kind")).is_some_and(|it| BRIDGES.contains(&it)) {
            sketch.switches.insert(name.text.clone());
            continue;
        }
        let label = |name: &str| node.get("labels")?.text_of(name);
        let mut item: Item = Item::new(name.line).with("id", &name.text);
        item.set_drawn_at(label("graph-posX"), label("graph-posY"));
        sketch.add_node(source, item)?;
    }
    let (mut outside, mut has_attributes): (Vec<&str>, bool) = (Vec::new(), false);
    for link in topology.get("links").into_iter().flat_map(|links| &links.parts) {
        let ends = link
            .get("endpoints")
            .and_then(|ends| ends.parts.iter().map(|it| node_of(it)).collect_array());
        match (ends, link.get("endpoint")) {
            (Some([from, to]), _) if OUTSIDE.contains(&from) => outside.push(to),
            (Some([from, to]), _) if OUTSIDE.contains(&to) => outside.push(from),
            (Some([from, to]), _) => {
                let mut edge: Item = Item::new(link.line).with("source", from).with("target", to);
                let tables = ["labels", "vars"].into_iter().filter_map(|name| link.get(name));
                for (key, value) in tables.flat_map(|table| table.entries().take(MOST_ATTRIBUTES)) {
                    let listed = value.parts.iter().take(MOST_ATTRIBUTES).map(|part| &part.text);
                    listed
                        .chain([&value.text])
                        .for_each(|text| edge.set(&key.text, &format!("{text:.255}")));
                    has_attributes = true;
                }
                sketch.add_edge(source, edge)?;
            }
            (None, Some(only)) => outside.push(node_of(only)),
            (None, None) => {
                let cause: &str = "a link needs two `endpoints`, as in [\"r1:eth1\", \"r2:eth1\"]";
                return Err(source.error_on(link.line, cause));
            }
        }
    }
    if !outside.is_empty() {
        source.warn(format!(
            "left out the links that leave the lab from {}",
            some(outside.iter().unique())
        ));
    }
    if !has_attributes {
        source.warn("the nodes' configurations are not read, so all links cost the same; give each a `metric` in its `labels` or `vars`");
    }
    Ok(sketch)
}
