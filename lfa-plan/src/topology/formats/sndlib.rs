//! SNDlib's networks, in its native format or in XML. Demands and capacity modules are left out.

use super::{item::Item, sketch::Sketch, xml};
use crate::{error::Result, topology::source::Source};

/// A link's numbers, in the native format's order.
const FIGURES: [&str; 4] = ["capacity", "capacityCost", "routingCost", "setupCost"];

/// SNDlib gives zero for a figure that an instance lacks.
fn add_figure(link: &mut Item, name: &str, value: &str) {
    if value.trim().parse() != Ok(0.0) {
        link.set(name, value);
    }
}

pub fn read(source: &Source) -> Result<Sketch> {
    let mut sketch: Sketch = Sketch::default();
    sketch.directed = Some(false);
    if source.text.trim_start().starts_with('<') {
        read_xml(source, &mut sketch)?
    } else {
        read_native(source, &mut sketch)?
    }
    Ok(sketch)
}

fn read_xml(source: &Source, sketch: &mut Sketch) -> Result<()> {
    xml::read(source, |element, open| {
        let names: Vec<&str> = open.iter().skip(1).map(|outer| outer.name.as_str()).collect();
        match (&names[..], element.name.as_str()) {
            ([_, "nodes"], "node") => return sketch.add_node(source, element.item),
            ([_, "links"], "link") => return sketch.add_edge(source, element.item),
            ([_, "nodes", "node", "coordinates"], name)
            | ([_, "links", "link"], name @ ("source" | "target")) => {
                open[3].item.set(name, &element.text()?)
            }
            ([_, "links", "link"], name)
            | ([_, "links", "link", "preInstalledModule"], name @ "capacity") => {
                add_figure(&mut open[3].item, name, &element.text()?)
            }
            _ => {}
        }
        Ok(())
    })
}

fn read_native(source: &Source, sketch: &mut Sketch) -> Result<()> {
    let mut section: Option<(usize, String)> = None;
    for (number, line) in source.lines().filter(|(_, line)| !line.starts_with('?')) {
        let spaced: String =
            line.split('#').next().unwrap_or_default().replace('(', " ( ").replace(')', " ) ");
        let words: Vec<&str> = spaced.split_whitespace().collect();
        let item: Item = Item::new(number);
        match (section.as_ref().map(|(_, name)| name.as_str()), &words[..]) {
            (_, []) => {}
            (Some("NODES" | "LINKS"), [")"]) => section = None,
            (Some("NODES"), [id] | [id, "(", ")"]) => {
                sketch.add_node(source, item.with("id", id))?
            }
            (Some("NODES"), [id, "(", x, y, ")"]) => {
                sketch.add_node(source, item.with("id", id).with("x", x).with("y", y))?
            }
            (Some("NODES"), _) => {
                return Err(source.error_on(number, "expected a node, as in `Ulm ( 9.99 48.40 )`"));
            }
            (Some(_), [_, "(", from, to, ")", figures @ ..]) => {
                let mut link: Item = item.with("source", from).with("target", to);
                let figures = figures.iter().take_while(|word| **word != "(");
                FIGURES.iter().zip(figures).for_each(|(name, it)| add_figure(&mut link, name, it));
                sketch.add_edge(source, link)?
            }
            (Some(_), _) => {
                return Err(
                    source.error_on(number, "expected a link, as in `L1 ( Ulm Bonn ) 0 0 0 0 ( )`")
                );
            }
            (None, [name @ ("NODES" | "LINKS"), "("]) => {
                section = Some((number, (*name).to_owned()))
            }
            (None, _) => {}
        }
    }
    section.map_or(Ok(()), |(line, name)| {
        Err(source.error_on(line, format!("{name} has no closing `)`; is the file cut short?")))
    })
}
