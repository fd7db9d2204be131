//! A node or an edge of a graph file, with its attributes.

use crate::error::{Error, Result};

/// A name without its letter case, spaces and punctuation.
pub fn fold(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

#[derive(Clone)]
pub struct Attribute {
    /// As the file spells it.
    pub name: String,
    pub folded: String,
    pub value: String,
}

#[derive(Clone, Default)]
pub struct Item {
    pub line: usize,
    pub attributes: Vec<Attribute>,
}

impl Item {
    pub fn new(line: usize) -> Self {
        Self { line, attributes: Vec::new() }
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.set(name, value);
        self
    }

    /// The first value of a name counts, and a blank one is none.
    pub fn set(&mut self, name: &str, value: &str) {
        if !value.trim().is_empty() {
            let (folded, value): (String, String) = (fold(name), value.trim().to_owned());
            self.attributes.push(Attribute { name: name.to_owned(), folded, value });
        }
    }

    /// Unless it has a value.
    pub fn set_default(&mut self, name: &str, value: &str) {
        if self.get(&fold(name)).is_none() {
            self.set(name, value);
        }
    }

    pub fn all<'a>(&'a self, folded: &str) -> impl Iterator<Item = &'a str> {
        self.attributes.iter().filter(move |it| it.folded == folded).map(|it| it.value.as_str())
    }

    pub fn get(&self, folded: &str) -> Option<&str> {
        self.all(folded).next()
    }

    pub fn require(&self, name: &str) -> Result<&str> {
        self.get(name)
            .ok_or_else(|| Error::malformed(format!("the `{name}` is missing here; add it")))
    }

    /// Where a node is: east and north.
    pub fn position(&self) -> Option<[f64; 2]> {
        const PAIRS: [[&str; 2]; 4] =
            [["longitude", "latitude"], ["lon", "lat"], ["lng", "lat"], ["x", "y"]];
        let named =
            PAIRS.iter().find_map(|[east, north]| Some([self.get(east)?, self.get(north)?]));
        let joined = || {
            let text: &str = self.get("pos")?.trim_matches(['[', ']', '(', ')', '!']);
            text.split_once(',').map(<[&str; 2]>::from)
        };
        named.or_else(joined).and_then(position)
    }

    /// Takes the place that a drawing gives, which counts down from the top.
    pub fn set_drawn_at(&mut self, x: Option<&str>, y: Option<&str>) {
        if let Some([x, y]) = x.zip(y).and_then(|pair| position(pair.into())) {
            self.set_default("pos", &format!("{x},{}", -y));
        }
    }
}

pub fn position(texts: [&str; 2]) -> Option<[f64; 2]> {
    let [east, north] =
        texts.map(|text| text.trim().parse::<f64>().ok().filter(|it| it.is_finite()));
    Some([east?, north?])
}
