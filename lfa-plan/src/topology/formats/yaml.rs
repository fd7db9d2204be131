//! A YAML document as a tree whose parts know their lines. An alias shares what it names, so none can
//! blow the tree up.

use std::{collections::HashMap, rc::Rc};

use saphyr_parser::{Event, Parser};

use crate::{
    error::Result,
    topology::{limits::MAX_NESTING, source::Source},
};

#[derive(Default)]
pub struct Value {
    pub line: usize,
    /// A scalar's.
    pub text: String,
    /// A list's items, or a mapping's keys and values in turn.
    pub parts: Vec<Rc<Value>>,
    is_mapping: bool,
    /// The most levels under it, aliases included.
    depth: usize,
}

impl Value {
    fn own_entries(&self) -> impl Iterator<Item = (&Self, &Self)> {
        let pairs = self.parts.as_chunks::<2>().0.iter().filter(|_| self.is_mapping);
        pairs.map(|[key, value]| (&**key, &**value))
    }

    /// A mapping's own, and then those of the mappings that `<<` names.
    pub fn entries(&self) -> impl Iterator<Item = (&Self, &Self)> {
        let merged = self.own_entries().find(|(key, _)| key.text == "<<").into_iter();
        let merged = merged.flat_map(|(_, other)| {
            let listed = other.parts.iter().filter(|_| !other.is_mapping).map(|part| &**part);
            std::iter::once(other).chain(listed).take(MAX_NESTING).flat_map(Self::own_entries)
        });
        self.own_entries().chain(merged).filter(|(key, _)| key.text != "<<")
    }

    pub fn get(&self, name: &str) -> Option<&Self> {
        self.entries().find(|(key, _)| key.text == name).map(|(_, value)| value)
    }

    pub fn text_of(&self, name: &str) -> Option<&str> {
        self.get(name).map(|value| value.text.as_str())
    }
}

/// The first document.
pub fn read(source: &Source) -> Result<Rc<Value>> {
    let mut open: Vec<(usize, Value)> = Vec::new();
    let mut anchors: HashMap<usize, Rc<Value>> = HashMap::new();
    for next in Parser::new_from_str(&source.text) {
        let (event, span) =
            next.map_err(|error| source.error_on(error.marker().line(), error.info()))?;
        let blank: Value = Value { line: span.start.line(), ..Value::default() };
        let too_deep = || {
            source.error_on(
                span.start.line(),
                format!("nested deeper than the limit of {MAX_NESTING}"),
            )
        };
        let (anchor, value): (usize, Rc<Value>) = match event {
            Event::SequenceStart(..) | Event::MappingStart(..) if open.len() == MAX_NESTING => {
                return Err(too_deep());
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                open.push((
                    anchor,
                    Value { is_mapping: matches!(event, Event::MappingStart(..)), ..blank },
                ));
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd if let Some((anchor, value)) = open.pop() => {
                (anchor, Rc::new(value))
            }
            Event::Scalar(text, _, anchor, _) => {
                (anchor, Rc::new(Value { text: text.into_owned(), ..blank }))
            }
            Event::Alias(anchor) => {
                (anchor, anchors.get(&anchor).cloned().unwrap_or_else(|| Rc::new(blank)))
            }
            _ => continue,
        };
        anchors.insert(anchor, value.clone());
        let Some((_, outer)) = open.last_mut() else { return Ok(value) };
        outer.depth = outer.depth.max(value.depth + 1);
        if outer.depth > MAX_NESTING {
            return Err(too_deep());
        }
        outer.parts.push(value);
    }
    Ok(Rc::default())
}
