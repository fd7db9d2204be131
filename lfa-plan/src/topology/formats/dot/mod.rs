//! Graphviz's DOT. Subgraphs only scope defaults and group an edge's ends.

mod lexer;

use std::collections::{BTreeMap, HashMap};

use itertools::Itertools;

use self::lexer::{Lexer, Token};
use super::{item::Item, sketch::Sketch};
use crate::{
    error::{Error, Result, TopologyError},
    topology::{
        limits::{MAX_LINKS, MAX_NESTING, MAX_ROUTERS},
        source::Source,
    },
};

/// Of one node or edge. Defaults could give each a file's worth.
const MOST_ATTRIBUTES: usize = 64;

/// The last value of a name counts.
type Attributes = BTreeMap<String, String>;

#[derive(Clone, Default)]
struct Defaults {
    node: Attributes,
    edge: Attributes,
}

struct Node {
    id: String,
    line: usize,
    attributes: Attributes,
}

struct Edge {
    ends: [usize; 2],
    line: usize,
    attributes: Attributes,
}

struct Parser<'a> {
    source: &'a Source,
    lexer: Lexer<'a>,
    nodes: Vec<Node>,
    by_id: HashMap<String, usize>,
    edges: Vec<Edge>,
}

pub fn read(source: &Source) -> Result<Sketch> {
    let lexer: Lexer<'_> = Lexer::new(source)?;
    let mut parser: Parser<'_> =
        Parser { source, lexer, nodes: Vec::new(), by_id: HashMap::new(), edges: Vec::new() };
    let is_strict: bool = parser.keyword("strict")?;
    let is_directed: bool = parser.keyword("digraph")?;
    if !is_directed && !parser.keyword("graph")? {
        return Err(parser.expected("`graph` or `digraph`"));
    }
    parser.block(&Defaults::default(), 0)?;
    if parser.lexer.token != Token::End {
        return Err(parser.lexer.error("there is more after the graph; keep one in a file"));
    }
    if is_strict {
        parser.merge_repeats(is_directed);
    }
    parser.finish(is_directed)
}

fn item(line: usize, own: &[(&str, &str)], attributes: &Attributes) -> Item {
    let mut item: Item = Item::new(line);
    own.iter().for_each(|(name, value)| item.set(name, value));
    // `id` and `target` mean other things to Graphviz, and `\N` stands for the node's name.
    let others = attributes
        .iter()
        .filter(|(name, value)| own.iter().all(|(other, _)| other != name) && *value != "\\N");
    others.for_each(|(name, value)| item.set(name, value));
    item
}

impl Parser<'_> {
    fn expected(&self, what: &str) -> Error {
        match self.lexer.token {
            Token::End => self.lexer.error(format!("expected {what}; is the file cut short?")),
            _ => self.lexer.error(format!("expected {what}")),
        }
    }

    /// Passes the next token, if it is this one.
    fn mark(&mut self, mark: char) -> Result<bool> {
        Ok(self.lexer.token == Token::Mark(mark) && self.lexer.advance().map(|_| true)?)
    }

    fn keyword(&mut self, keyword: &str) -> Result<bool> {
        let is_next: bool =
            matches!(&self.lexer.token, Token::Word(it) if it.eq_ignore_ascii_case(keyword));
        Ok(is_next && self.lexer.advance().map(|_| true)?)
    }

    fn name(&mut self) -> Result<String> {
        let mut name: String = String::new();
        loop {
            let (Token::Word(part) | Token::Quoted(part)) = &self.lexer.token else {
                return Err(self.expected("a name; one with signs in it needs quotes"));
            };
            name += part;
            self.lexer.advance()?;
            if !self.mark('+')? {
                return Ok(name);
            }
        }
    }

    /// Adds those in any brackets that come next.
    fn attributes(&mut self, attributes: &mut Attributes) -> Result<()> {
        while self.mark('[')? {
            let mut own: Attributes = Attributes::new();
            while !self.mark(']')? {
                let name: String = format!("{:.255}", self.name()?);
                if !self.mark('=')? {
                    return Err(self.expected("`=` and a value"));
                }
                let (line, value): (usize, String) =
                    (self.lexer.line, format!("{:.300}", self.name()?));
                if own.insert(name.clone(), value.clone()).is_some_and(|old| old != value) {
                    self.source.warn_on(
                        line,
                        format!("`{name}` is given twice, and only `{value}` counts; keep one"),
                    );
                }
                self.mark(',').and_then(|_| self.mark(';'))?;
            }
            attributes.append(&mut own);
        }
        if attributes.len() > MOST_ATTRIBUTES {
            return Err(self
                .lexer
                .error(format!("more than the limit of {MOST_ATTRIBUTES} attributes")));
        }
        Ok(())
    }

    /// Perhaps a name, and statements in braces. Returns the nodes that they mention.
    fn block(&mut self, outer: &Defaults, depth: usize) -> Result<Vec<usize>> {
        if matches!(self.lexer.token, Token::Word(_) | Token::Quoted(_)) {
            self.name()?;
        }
        if depth == MAX_NESTING {
            return Err(self.lexer.error(format!("nested deeper than the limit of {MAX_NESTING}")));
        } else if !self.mark('{')? {
            return Err(self.expected("`{`"));
        }
        let (mut defaults, mut members): (Defaults, Vec<usize>) = (outer.clone(), Vec::new());
        while !self.mark('}')? {
            if self.keyword("node")? {
                self.attributes(&mut defaults.node)?;
            } else if self.keyword("edge")? {
                self.attributes(&mut defaults.edge)?;
            } else if self.keyword("graph")? {
                self.attributes(&mut Attributes::new())?;
            } else if self.lexer.token == Token::End {
                return Err(self.expected("`}`"));
            } else if !self.mark(';')? {
                members.extend(self.statement(&defaults, depth)?);
            }
        }
        Ok(members.into_iter().unique().collect())
    }

    /// A subgraph, or nodes. A setting of the graph, such as `rankdir = LR`, has none.
    fn operand(&mut self, defaults: &Defaults, depth: usize) -> Result<Vec<usize>> {
        if self.keyword("subgraph")? || self.lexer.token == Token::Mark('{') {
            return self.block(defaults, depth + 1);
        }
        let mut nodes: Vec<usize> = Vec::new();
        while nodes.is_empty() || self.mark(',')? {
            let (line, id): (usize, String) = (self.lexer.line, self.name()?);
            if self.mark('=')? {
                return self.name().map(|_| nodes);
            }
            // A port, and a compass point.
            while self.mark(':')? {
                self.name()?;
            }
            let index: usize = *self.by_id.entry(id.clone()).or_insert(self.nodes.len());
            if index == MAX_ROUTERS {
                return Err(self
                    .lexer
                    .error(TopologyError::TooMany { what: "routers", limit: MAX_ROUTERS }));
            } else if index == self.nodes.len() {
                self.nodes.push(Node { id, line, attributes: defaults.node.clone() });
            }
            nodes.push(index);
        }
        Ok(nodes)
    }

    fn statement(&mut self, defaults: &Defaults, depth: usize) -> Result<Vec<usize>> {
        let line: usize = self.lexer.line;
        let mut operands: Vec<Vec<usize>> = vec![self.operand(defaults, depth)?];
        while self.lexer.token == Token::Edge {
            self.lexer.advance()?;
            operands.push(self.operand(defaults, depth)?);
        }
        let mut attributes: Attributes =
            if operands.len() > 1 { defaults.edge.clone() } else { Attributes::new() };
        self.attributes(&mut attributes)?;
        if let [nodes] = &operands[..] {
            nodes.iter().for_each(|&node| self.nodes[node].attributes.extend(attributes.clone()));
        }
        for [from, to] in operands.array_windows() {
            if self.edges.len() + from.len() * to.len() > 2 * MAX_LINKS {
                return Err(self
                    .lexer
                    .error(TopologyError::TooMany { what: "links", limit: MAX_LINKS }));
            }
            let pairs = from.iter().cartesian_product(to);
            self.edges.extend(pairs.map(|(&a, &b)| Edge {
                ends: [a, b],
                line,
                attributes: attributes.clone(),
            }));
        }
        Ok(operands.concat())
    }

    /// In a strict graph, a repeated edge is the same edge.
    fn merge_repeats(&mut self, is_directed: bool) {
        let mut places: HashMap<[usize; 2], usize> = HashMap::new();
        for mut edge in std::mem::take(&mut self.edges) {
            let [a, b]: [usize; 2] = edge.ends;
            let key: [usize; 2] = if is_directed { [a, b] } else { [a.min(b), a.max(b)] };
            let place: usize = *places.entry(key).or_insert(self.edges.len());
            match self.edges.get_mut(place) {
                Some(first) => first.attributes.append(&mut edge.attributes),
                None => self.edges.push(edge),
            }
        }
    }

    fn finish(self, is_directed: bool) -> Result<Sketch> {
        let mut sketch: Sketch = Sketch::default();
        sketch.directed = Some(is_directed);
        for Node { id, line, attributes } in &self.nodes {
            sketch.add_node(self.source, item(*line, &[("id", id)], attributes))?;
        }
        for Edge { ends, line, attributes } in &self.edges {
            let value = |name: &str| attributes.get(name).map_or("", String::as_str);
            let [a, b]: [&str; 2] = ends.map(|end| self.nodes[end].id.as_str());
            let is_both_ways: bool = is_directed && ["both", "none"].contains(&value("dir"));
            if value("style").contains("invis") {
                self.source.warn_on(*line, "left out an invisible edge");
                continue;
            }
            for [from, to] in std::iter::once([a, b]).chain(is_both_ways.then_some([b, a])) {
                sketch.add_edge(
                    self.source,
                    item(*line, &[("source", from), ("target", to)], attributes),
                )?;
            }
        }
        Ok(sketch)
    }
}
