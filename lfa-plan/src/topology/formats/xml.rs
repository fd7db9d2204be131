//! XML as a stream of finished elements. No entity of a DTD is expanded.

use std::borrow::Cow;

use quick_xml::{
    Reader, escape,
    events::{BytesStart, Event},
};

use super::item::Item;
use crate::{
    error::{Error, Result},
    topology::{limits::MAX_NESTING, source::Source},
};

pub struct Element {
    pub name: String,
    /// Its attributes, and what its children have added.
    pub item: Item,
    /// Still escaped.
    text: String,
}

impl Element {
    fn open(start: &BytesStart<'_>, line: usize, depth: usize) -> Result<Self> {
        if depth >= MAX_NESTING {
            return Err(Error::malformed(format!("nested deeper than the limit of {MAX_NESTING}")));
        }
        let mut item: Item = Item::new(line);
        for attribute in start.attributes() {
            let attribute = attribute.map_err(Error::malformed)?;
            item.set(attribute.key.as_ref(), &unescape(&attribute.value)?);
        }
        Ok(Self { name: start.local_name().as_ref().to_owned(), item, text: String::new() })
    }

    pub fn text(&self) -> Result<Cow<'_, str>> {
        unescape(&self.text)
    }
}

fn unescape(text: &str) -> Result<Cow<'_, str>> {
    escape::unescape(text).map_err(Error::malformed)
}

/// The name of the outermost element.
pub fn root(source: &Source) -> Option<String> {
    let mut reader: Reader<&[u8]> = Reader::from_str(&source.text);
    loop {
        match reader.read_event().ok()? {
            Event::Start(start) => return Some(start.local_name().as_ref().to_owned()),
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// Gives `finish` each element as it ends, with those that it is in.
pub fn read(
    source: &Source,
    mut finish: impl FnMut(Element, &mut [Element]) -> Result<()>,
) -> Result<()> {
    let mut reader: Reader<&[u8]> = Reader::from_str(&source.text);
    reader.config_mut().expand_empty_elements = true;
    let mut open: Vec<Element> = Vec::new();
    loop {
        let line: usize = source.line_of(reader.buffer_position() as usize);
        let event: Event<'_> = reader.read_event().map_err(|error| {
            source.error_at(reader.error_position() as usize, error.to_string())
        })?;
        match (event, open.last_mut()) {
            (Event::Start(start), _) => {
                let element = Element::open(&start, line, open.len());
                open.push(element.map_err(|cause| source.error_on(line, cause))?);
            }
            (Event::End(_), _) => {
                let element: Element =
                    open.pop().ok_or_else(|| source.error_on(line, "this tag closes nothing"))?;
                let line: usize = element.item.line;
                finish(element, &mut open).map_err(|cause| match cause {
                    placed @ Error::InFile { .. } => placed,
                    cause => source.error_on(line, cause),
                })?;
            }
            (Event::Text(text), Some(element)) => element.text += &text,
            (Event::CData(text), Some(element)) => element.text += &text.replace('&', "&amp;"),
            (Event::GeneralRef(name), Some(element)) => element.text += &format!("&{};", &*name),
            (Event::Eof, Some(Element { name, item, .. })) => {
                let cause: String = format!("this <{name}> never ends; is the file cut short?");
                return Err(source.error_on(item.line, cause));
            }
            (Event::Eof, None) => return Ok(()),
            _ => {}
        }
    }
}
