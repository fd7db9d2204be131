//! Warnings of what looks meaningful in a file and is not read, or may not be what its writer meant.

use std::collections::{BTreeMap, HashMap, HashSet};

use itertools::Itertools;

use super::{
    item::{Attribute, Item},
    metrics::Metrics,
};
use crate::topology::{RouterId, Topology, source::Source};

/// What an edge's attributes are read for, besides its metric and area.
const READ: [&str; 4] = ["source", "target", "reversemetric", "srlg"];
/// Numbers that only tell edges apart, or say how to draw them.
const IDLE: [&str; 10] =
    ["id", "key", "", "index", "penwidth", "width", "fontsize", "arrowsize", "minlen", "color"];
const COSTS: [&str; 3] = ["cost", "metric", "weight"];
const AREAS: [&str; 2] = ["area", "level"];

/// The first few, and a count of the rest.
pub fn some<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 5;
    let mut names = names.into_iter();
    let first: String =
        names.by_ref().take(SHOWN).map(|it| format!("`{}`", it.as_ref())).join(", ");
    match names.count() {
        0 => first,
        more => format!("{first} and {more} more"),
    }
}

/// The spelling of each attribute that `is_notable` somewhere.
fn notable(items: &[Item], is_notable: impl Fn(&Attribute) -> bool) -> Vec<&str> {
    let all = items.iter().flat_map(|item| &item.attributes).filter(|it| is_notable(it));
    let names: BTreeMap<&str, &str> = all.map(|it| (&*it.folded, &*it.name)).collect();
    names.into_values().collect()
}

fn mentions(attribute: &Attribute, words: &[&str]) -> bool {
    words.iter().any(|word| attribute.folded.contains(word))
}

/// `area` is the attribute that is read for that.
pub fn warn_of_edges(source: &Source, edges: &[Item], metrics: &Metrics, area: Option<&str>) {
    let used: Vec<&str> = READ.into_iter().chain(metrics.name.as_deref()).chain(area).collect();
    let is_unread = |it: &Attribute| !used.contains(&&*it.folded) && !IDLE.contains(&&*it.folded);
    let has_number = |it: &Attribute| {
        it.value.replace(',', ".").parse::<f64>().is_ok()
            || it.folded.ends_with("label") && it.value.contains(|c: char| c.is_ascii_digit())
    };
    let costs: Vec<&str> = notable(edges, |it| {
        is_unread(it)
            && !mentions(it, &AREAS)
            && (mentions(it, &COSTS)
                || has_number(it) && (metrics.name.is_none() || it.folded.starts_with("column")))
    });
    if !costs.is_empty() {
        let instead: String = match &metrics.name {
            Some(name) => format!("the metric is `{name}`"),
            None => format!("every link costs {}", metrics.fallback()),
        };
        source.warn(format!(
            "ignored the edges' {}, and {instead}; --metric-attribute NAME reads another",
            some(costs)
        ));
    }
    if let Some(name) = notable(edges, |it| is_unread(it) && mentions(it, &AREAS)).first() {
        source.warn(format!("ignored the edges' `{name}`; --area-attribute '{name}' reads it"));
    }
    let risks: Vec<&str> = notable(edges, |it| is_unread(it) && mentions(it, &["srlg", "risk"]));
    if !risks.is_empty() {
        source
            .warn(format!("ignored the edges' {}; shared risks are read from `srlg`", some(risks)));
    }
    warn_of_repeats(source, edges, &used.into_iter().filter(|&name| name != "srlg").collect_vec());
}

pub fn warn_of_nodes(source: &Source, nodes: &[Item]) {
    let names: Vec<&str> = notable(nodes, |it| mentions(it, &["area", "level", "overload"]));
    if !names.is_empty() {
        source.warn(format!(
            "ignored the nodes' {}; --area-attribute reads an area or level from the edges, and the rest needs TOML, which `lfa convert` writes",
            some(names)
        ));
    }
    warn_of_repeats(source, nodes, &["id", "label", "name"]);
}

fn warn_of_repeats(source: &Source, items: &[Item], names: &[&str]) {
    for name in names {
        let repeats = |item: &&Item| !item.all(name).all_equal();
        if let Some(item) = items.iter().find(repeats) {
            let values: String = some(item.all(name));
            let kept: &str = item.get(name).unwrap_or_default();
            let count: usize = items.iter().filter(repeats).count();
            source.warn_on(
                item.line,
                format!("`{name}` is given as {values}, and only `{kept}` counts ({count} such in all); keep one"),
            );
        }
    }
}

pub fn warn_of_lone_routers(source: &Source, topology: &Topology) {
    let ends = topology.links.iter().flat_map(|link| &link.ends);
    let linked: HashSet<RouterId> = ends.map(|end| end.router).collect();
    if linked.len() < topology.routers.len() {
        let lone = topology.router_ids().filter(|router| !linked.contains(router));
        source.warn(format!(
            "no edge touches {}, so no route reaches there; remove what is only a caption or a box",
            some(lone.map(|router| topology.name(router)))
        ));
    }
}

pub fn warn_of_like_names(source: &Source, topology: &Topology) {
    let mut first: HashMap<String, RouterId> = HashMap::new();
    let mut pairs = topology.router_ids().filter_map(|router| {
        let earlier: RouterId =
            *first.entry(topology.name(router).to_lowercase()).or_insert(router);
        (earlier != router).then_some([earlier, router])
    });
    let Some(pair) = pairs.next() else { return };
    let [a, b]: [&str; 2] = pair.map(|router| topology.name(router));
    let text: String = format!(
        "`{a}` and `{b}` differ only in case, and are two routers ({} such in all); if they are one, spell them alike",
        1 + pairs.count()
    );
    let links = topology.links.iter().filter(|link| link.end(pair[1]).is_some());
    match links.filter_map(|link| link.line).min() {
        Some(line) => source.warn_on(line, text),
        None => source.warn(text),
    }
}
