//! GML: keys, each with a number, a string or a list in brackets.

use super::{item::Item, sketch::Sketch};
use crate::{
    error::{Error, Result},
    topology::{
        limits::MAX_NESTING,
        source::{Cause, Source},
    },
};

enum Token<'a> {
    Open,
    Close,
    Word(&'a str),
    Quoted(&'a str),
}

struct Lexer<'a> {
    source: &'a Source,
    rest: &'a str,
    /// Where the latest token began.
    offset: usize,
}

impl<'a> Lexer<'a> {
    fn error(&self, cause: impl Cause) -> Error {
        self.source.error_at(self.offset, cause)
    }

    fn token(&mut self) -> Result<Option<Token<'a>>> {
        self.rest = self.rest.trim_start();
        while self.rest.starts_with('#') {
            self.rest = self.rest.split_once('\n').map_or("", |(_, rest)| rest.trim_start());
        }
        let Some(first) = self.rest.chars().next() else { return Ok(None) };
        self.offset = self.source.text.len() - self.rest.len();
        let (token, length): (Token<'a>, usize) = match first {
            '[' => (Token::Open, 1),
            ']' => (Token::Close, 1),
            '"' => match self.rest[1..].split_once('"') {
                Some((text, _)) => (Token::Quoted(text), text.len() + 2),
                None => return Err(self.error("this string has no closing quote")),
            },
            _ => {
                let ends = |c: char| c.is_whitespace() || "[]\"".contains(c);
                let length: usize = self.rest.find(ends).unwrap_or(self.rest.len());
                (Token::Word(&self.rest[..length]), length)
            }
        };
        self.rest = &self.rest[length..];
        Ok(Some(token))
    }
}

pub fn read(source: &Source) -> Result<Sketch> {
    let mut lexer: Lexer<'_> = Lexer { source, rest: &source.text, offset: 0 };
    let mut sketch: Sketch = Sketch::default();
    sketch.directed = Some(false);
    let mut lists: Vec<(String, Item)> = Vec::new();
    let mut graphs: usize = 0;
    while let Some(token) = lexer.token()? {
        let key: &str = match token {
            Token::Word(key) => key,
            Token::Close => {
                let (name, item) =
                    lists.pop().ok_or_else(|| lexer.error("this `]` closes nothing"))?;
                match (name.as_str(), lists.len()) {
                    ("node", 1) => {
                        let id = item.get("id").filter(|_| item.get("isgroup") == Some("1"));
                        sketch.boxes.extend(id.map(str::to_owned));
                        sketch.add_node(source, item)?
                    }
                    ("graphics", 2) if lists[1].0 == "node" => {
                        lists[1].1.set_drawn_at(item.get("x"), item.get("y"))
                    }
                    // Where yEd keeps an edge's label.
                    ("labelgraphics", 2) if lists[1].0 == "edge" => {
                        lists[1].1.set_default("label", item.get("text").unwrap_or_default())
                    }
                    ("edge", 1) => sketch.add_edge(source, item)?,
                    ("graph", 0) => sketch.directed = Some(item.get("directed") == Some("1")),
                    _ => {}
                }
                continue;
            }
            _ => return Err(lexer.error("expected a key, such as `node` or `label`")),
        };
        let line: usize = source.line_of(lexer.offset);
        let value: String = match lexer.token()? {
            Some(Token::Word(text)) => text.to_owned(),
            Some(Token::Quoted(text)) => html_escape::decode_html_entities(text).into_owned(),
            Some(Token::Open) if lists.len() == MAX_NESTING => {
                return Err(lexer.error(format!("nested deeper than the limit of {MAX_NESTING}")));
            }
            Some(Token::Open) => {
                graphs += usize::from(key.eq_ignore_ascii_case("graph"));
                if graphs > 1 {
                    return Err(lexer.error("a second graph; keep one in a file"));
                }
                lists.push((key.to_ascii_lowercase(), Item::new(line)));
                continue;
            }
            _ => return Err(source.error_on(line, format!("`{key:.40}` has no value"))),
        };
        if let Some((_, item)) = lists.last_mut() {
            item.set(key, &value);
        }
    }
    match lists.last() {
        Some((name, item)) => Err(source.error_on(
            item.line,
            format!("this `{name}` has no closing `]`; is the file cut short?"),
        )),
        None => Ok(sketch),
    }
}
