//! What the general graph formats have in common: nodes and edges with attributes, and the rules
//! that make a topology of them.

use std::collections::{BTreeSet, HashMap, VecDeque};

use itertools::Itertools;
use tracing::warn;

use super::{Edges, ReadOptions};
use crate::{
    error::{Error, Result, TopologyError, suggest},
    topology::{
        Builder, End, Igp, Link, Metric, RouterId, Topology,
        limits::{MAX_LINKS, MAX_ROUTERS},
        source::Source,
    },
};

const METRIC_NAMES: [&str; 5] = ["metric", "igpmetric", "cost", "igpcost", "weight"];

/// A name without its letter case, spaces and punctuation.
pub fn fold(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A node or an edge.
#[derive(Default)]
pub struct Item {
    pub line: usize,
    attributes: Vec<(String, String)>,
}

impl Item {
    pub fn new(line: usize) -> Self {
        Self { line, attributes: Vec::new() }
    }

    /// The first value of a name counts, and a blank one is none.
    pub fn set(&mut self, name: &str, value: &str) {
        if !value.trim().is_empty() {
            self.attributes.push((fold(name), value.trim().to_owned()));
        }
    }

    pub fn get(&self, folded: &str) -> Option<&str> {
        self.attributes.iter().find(|(name, _)| name == folded).map(|(_, value)| value.as_str())
    }

    fn require(&self, name: &str) -> Result<&str> {
        self.get(name)
            .ok_or_else(|| Error::malformed(format!("the `{name}` is missing here; add it")))
    }
}

/// Nodes have an `id` and perhaps a `label`. Edges have a `source` and a `target`.
#[derive(Default)]
pub struct Sketch {
    nodes: Vec<Item>,
    edges: Vec<Item>,
    /// None where the format cannot say.
    pub directed: Option<bool>,
}

impl Sketch {
    pub fn add_node(&mut self, source: &Source, node: Item) -> Result<()> {
        if self.nodes.len() == MAX_ROUTERS {
            let cause = TopologyError::TooMany { what: "routers", limit: MAX_ROUTERS };
            return Err(source.error_on(node.line, cause));
        }
        self.nodes.push(node);
        Ok(())
    }

    pub fn add_edge(&mut self, source: &Source, edge: Item) -> Result<()> {
        // Two edges may be one link.
        if self.edges.len() == 2 * MAX_LINKS {
            let cause = TopologyError::TooMany { what: "links", limit: MAX_LINKS };
            return Err(source.error_on(edge.line, cause));
        }
        self.edges.push(edge);
        Ok(())
    }

    pub fn build(&self, source: &Source, options: &ReadOptions) -> Result<Topology> {
        let mut builder: Builder = Builder::new(Igp::Isis);
        let mut routers: HashMap<&str, RouterId> = HashMap::new();
        for node in &self.nodes {
            let mut add = || -> Result<()> {
                let id: &str = node.require("id")?;
                let label: &str = node.get("label").or(node.get("name")).unwrap_or(id);
                let label: String = label.split(char::is_control).map(str::trim).join(" ");
                if routers.insert(id, builder.distinct_router(&label)?).is_some() {
                    let detail: String =
                        format!("another node has the id `{id}`; give each its own");
                    return Err(Error::Malformed { detail });
                }
                Ok(())
            };
            add().map_err(|cause| source.error_on(node.line, cause))?;
        }
        let metrics: Metrics<'_> = Metrics { name: self.metric_name(source, options)?, options };
        let mut links: Vec<Link> = Vec::new();
        for edge in &self.edges {
            let link: Link = link(edge, &routers, &metrics, &builder)
                .map_err(|cause| source.error_on(edge.line, cause))?;
            if link.ends[0].router == link.ends[1].router {
                warn!(
                    "{}:{}: left out an edge from a node to itself",
                    source.path.display(),
                    edge.line
                );
            } else {
                links.push(link);
            }
        }
        // In an order of their own, since two forms of one network may list them differently.
        let order = |link: &Link| link.ends.iter().map(|end| end.router).minmax().into_option();
        for link in self.pair(links, source, options).into_iter().sorted_by_key(order) {
            let line: usize = link.line.unwrap_or(1);
            builder.link(link).map_err(|cause| source.error_on(line, cause))?;
        }
        Ok(builder.finish())
    }

    fn metric_name(&self, source: &Source, options: &ReadOptions) -> Result<Option<String>> {
        let present: BTreeSet<&str> = (self.edges.iter().flat_map(|edge| &edge.attributes))
            .map(|(name, _)| name.as_str())
            .collect();
        let Some(wanted) = &options.metric_attribute else {
            return Ok(METRIC_NAMES
                .into_iter()
                .find(|name| present.contains(name))
                .map(Into::into));
        };
        if !present.contains(fold(wanted).as_str()) {
            let hint: String = suggest(wanted, present.into_iter());
            return Err(source.error(Error::UnknownAttribute { name: wanted.clone(), hint }));
        }
        Ok(Some(fold(wanted)))
    }

    /// Joins the two directions of each link, if that is what the edges are.
    fn pair(&self, edges: Vec<Link>, source: &Source, options: &ReadOptions) -> Vec<Link> {
        let directed: Option<bool> =
            options.edges.map(|edges| edges == Edges::Directions).or(self.directed);
        if directed == Some(false) {
            return edges;
        }
        let mut links: Vec<Link> = Vec::new();
        let mut unpaired: HashMap<[RouterId; 2], VecDeque<usize>> = HashMap::new();
        for edge in &edges {
            let [from, to]: [RouterId; 2] = [0, 1].map(|side| edge.ends[side].router);
            if let Some(first) = unpaired.get_mut(&[to, from]).and_then(VecDeque::pop_front) {
                links[first].ends[1].metric = edge.ends[0].metric;
                links[first].srlgs =
                    links[first].srlgs.iter().chain(&edge.srlgs).copied().unique().collect();
            } else {
                unpaired.entry([from, to]).or_default().push_back(links.len());
                links.push(edge.clone());
            }
        }
        let (path, lone) = (source.path.display(), unpaired.values().flatten().count());
        match (directed, lone) {
            (Some(_), 0) => {}
            (Some(_), _) => warn!("{path}: {lone} edges have no way back, and count both ways"),
            (None, _) if lone == edges.len() => {}
            (None, 0) => warn!(
                "{path}: each row has its mirror, so rows are read as directions; for parallel links give --edges links"
            ),
            (None, _) => {
                warn!(
                    "{path}: some rows mirror others, and are read as parallel links; for one-way metrics give --edges directions"
                );
                return edges;
            }
        }
        links
    }
}

struct Metrics<'a> {
    /// The attribute, if any edge has one.
    name: Option<String>,
    options: &'a ReadOptions,
}

impl Metrics<'_> {
    fn of(&self, edge: &Item) -> Result<i64> {
        match (&self.name, self.options.default_metric) {
            (Some(name), _) if let Some(text) = edge.get(name) => self.parse(text),
            (_, Some(default)) => Ok(default.into()),
            (None, None) => Ok(Metric::DEFAULT.0.into()),
            (Some(name), None) => Err(Error::malformed(format!(
                "this edge has no `{name}`, though others do; add it, or give --default-metric"
            ))),
        }
    }

    fn parse(&self, text: &str) -> Result<i64> {
        let grouped: bool = text.split_once(['.', ',']).is_some_and(|(whole, rest)| {
            rest.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0')
        });
        // With a scale, the operator has said that there are fractions.
        if grouped && (self.options.metric_scale.is_none() || text.contains(',')) {
            return Err(Error::malformed(format!(
                "the metric `{text}` may have decimals or thousands; write it without a separator, or give --metric-scale for decimals after a point"
            )));
        }
        let value: f64 = (text.replace(',', ".").parse::<f64>().ok())
            .filter(|value| value.is_finite())
            .ok_or_else(|| Error::malformed(format!("the metric `{text:.40}` is not a number")))?;
        match self.options.metric_scale {
            Some(scale) if value >= 0.0 => Ok(((value * scale).round() as i64).max(1)),
            _ if value.fract() == 0.0 || value < 0.0 => Ok(value.floor() as i64),
            _ => Err(Error::malformed(format!(
                "the metric {text} is not a whole number; give --metric-scale to multiply and round"
            ))),
        }
    }
}

fn link(
    edge: &Item,
    routers: &HashMap<&str, RouterId>,
    metrics: &Metrics<'_>,
    builder: &Builder,
) -> Result<Link> {
    let end = |name: &str, metric: i64| -> Result<End> {
        let id: &str = edge.require(name)?;
        let router: &RouterId = routers
            .get(id)
            .ok_or_else(|| Error::malformed(format!("no node has the id `{id}`")))?;
        Ok(End::new(*router, builder.link_metric(metric)?))
    };
    edge.require("source").and(edge.require("target"))?;
    let there: i64 = metrics.of(edge)?;
    let back: i64 = edge.get("reversemetric").map_or(Ok(there), |text| metrics.parse(text))?;
    let srlgs = (edge.get("srlg").unwrap_or_default().split([' ', ',', ';', '|', '[', ']']))
        .filter(|text| !text.is_empty())
        .map(|text| {
            text.parse::<u32>()
                .map_err(|_| Error::malformed(format!("the SRLG `{text}` is not a number")))
        });
    Ok(Link {
        ends: vec![end("source", there)?, end("target", back)?],
        srlgs: srlgs.try_collect()?,
        line: Some(edge.line),
        ..Link::default()
    })
}
