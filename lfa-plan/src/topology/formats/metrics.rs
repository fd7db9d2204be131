//! Which attribute of a graph file's edges is the metric, and what its values mean.

use std::collections::BTreeSet;

use super::{
    ReadOptions,
    item::{Item, fold},
};
use crate::{
    error::{Error, Result, suggest},
    topology::{Metric, source::Source},
};

const NAMES: [&str; 15] = [
    "metric",
    "igpmetric",
    "cost",
    "igpcost",
    "weight",
    "igpweight",
    "ospfcost",
    "ospfmetric",
    "ospfweight",
    "isismetric",
    "isiscost",
    "linkmetric",
    "linkcost",
    "linkweight",
    "routingcost",
];

/// An attribute that an option names, folded.
pub fn named(wanted: &str, edges: &[Item], source: &Source) -> Result<String> {
    let folded: String = fold(wanted);
    if edges.iter().any(|edge| edge.get(&folded).is_some()) {
        return Ok(folded);
    }
    let all = edges.iter().flat_map(|edge| &edge.attributes);
    let present: BTreeSet<&str> = all.map(|attribute| attribute.name.as_str()).collect();
    let hint: String = suggest(wanted, present.into_iter());
    Err(source.error(Error::UnknownAttribute { name: wanted.to_owned(), hint }))
}

pub struct Metrics {
    /// The attribute, if any edge has one.
    pub name: Option<String>,
    scale: Option<f64>,
    default: Option<u32>,
}

impl Metrics {
    /// `scale` is the format's own.
    pub fn find(
        edges: &[Item],
        scale: Option<f64>,
        source: &Source,
        options: &ReadOptions,
    ) -> Result<Self> {
        let all = edges.iter().flat_map(|edge| &edge.attributes);
        let present: BTreeSet<&str> = all.map(|attribute| attribute.folded.as_str()).collect();
        let mut name: Option<String> = match &options.metric_attribute {
            Some(wanted) => Some(named(wanted, edges, source)?),
            None => NAMES.into_iter().find(|name| present.contains(name)).map(str::to_owned),
        };
        let is_metric =
            |text: &str| text.parse().is_ok_and(|value: u32| (1..1 << 24).contains(&value));
        if name.is_none()
            && options.default_metric.is_none()
            && present.contains("label")
            && edges.iter().all(|edge| edge.get("label").is_some_and(is_metric))
        {
            source.warn("read the edges' labels as their metrics; if they are not, give --default-metric or --metric-attribute");
            name = Some("label".to_owned());
        }
        Ok(Self { name, scale: options.metric_scale.or(scale), default: options.default_metric })
    }

    /// That of every link, if no attribute gives one.
    pub fn fallback(&self) -> u32 {
        self.default.unwrap_or(Metric::DEFAULT.0)
    }

    pub fn of(&self, edge: &Item) -> Result<i64> {
        match (&self.name, self.default) {
            (Some(name), _) if let Some(text) = edge.get(name) => self.parse(text),
            (Some(name), None) => Err(Error::malformed(format!(
                "this edge has no `{name}`, though others do; add it, or give --default-metric"
            ))),
            _ => Ok(self.fallback().into()),
        }
    }

    pub fn parse(&self, text: &str) -> Result<i64> {
        let grouped: bool = text.split_once(['.', ',']).is_some_and(|(whole, rest)| {
            rest.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0')
        });
        // With a scale, the operator has said that there are fractions.
        if grouped && (self.scale.is_none() || text.contains(',')) {
            return Err(Error::malformed(format!(
                "the metric `{text}` may have decimals or thousands; write it without a separator, or give --metric-scale for decimals after a point"
            )));
        }
        let value: f64 = (text.replace(',', ".").parse::<f64>().ok())
            .filter(|value| value.is_finite())
            .ok_or_else(|| Error::malformed(format!("the metric `{text:.40}` is not a number")))?;
        match self.scale {
            Some(scale) if value >= 0.0 => Ok(((value * scale).round() as i64).max(1)),
            _ if value.fract() == 0.0 || value < 0.0 => Ok(value.floor() as i64),
            _ => Err(Error::malformed(format!(
                "the metric {text} is not a whole number; give --metric-scale to multiply and round"
            ))),
        }
    }
}
