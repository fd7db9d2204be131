//! REPETITA's `.graph` files: a table of nodes, then one of edges, each row one direction.

use std::collections::{BTreeMap, VecDeque};

use super::item::position;
use crate::{
    error::{Error, Result},
    topology::{Builder, End, Igp, Link, Metric, RouterId, Topology, source::Source},
};

type Row<'a> = (usize, Vec<&'a str>);

pub fn read(source: &Source) -> Result<Topology> {
    let mut rows = source.lines().map(|(number, line)| (number, line.split_whitespace().collect()));
    let mut builder: Builder = Builder::new(Igp::Isis);
    let mut routers: Vec<RouterId> = Vec::new();
    for (line, fields) in section(source, &mut rows, "NODES", 1)? {
        let router: RouterId =
            builder.distinct_router(fields[0]).map_err(|cause| source.error_on(line, cause))?;
        // Zeros stand for a place that is not known.
        builder.router_mut(router).position = fields[1..]
            .first_chunk()
            .copied()
            .and_then(position)
            .filter(|place| *place != [0.0; 2]);
        routers.push(router);
    }
    let count: usize = routers.len();
    let mut unpaired: BTreeMap<(RouterId, RouterId), VecDeque<(usize, Metric)>> = BTreeMap::new();
    for (line, fields) in section(source, &mut rows, "EDGES", 4)? {
        let mut add = || -> Result<()> {
            let node = |text: &str| -> Result<RouterId> {
                text.parse::<usize>().ok().and_then(|index| routers.get(index).copied()).ok_or_else(
                    || {
                        Error::malformed(format!(
                            "`{text}` is not a node; the {count} nodes count from 0"
                        ))
                    },
                )
            };
            let (from, to): (RouterId, RouterId) = (node(fields[1])?, node(fields[2])?);
            let weight: i64 = fields[3].parse().map_err(|_| {
                Error::malformed(format!("the weight `{}` is not a whole number", fields[3]))
            })?;
            let metric: Metric = builder.link_metric(weight)?;
            match unpaired.get_mut(&(to, from)).and_then(VecDeque::pop_front) {
                Some((_, first)) => builder.link(Link {
                    ends: vec![End::new(to, first), End::new(from, metric)],
                    ..Link::default()
                })?,
                None => unpaired.entry((from, to)).or_default().push_back((line, metric)),
            }
            Ok(())
        };
        add().map_err(|cause| source.error_on(line, cause))?;
    }
    if let Some((line, _)) = rows.next() {
        return Err(source.error_on(line, "more rows than EDGES announced; correct the count"));
    }
    if let Some(&(line, _)) = unpaired.values().flatten().min() {
        return Err(source
            .error_on(line, "this edge has no row for the way back, which an IGP needs; add one"));
    }
    Ok(builder.finish())
}

/// The rows under `KEYWORD count` and its header.
fn section<'a>(
    source: &Source,
    rows: &mut impl Iterator<Item = Row<'a>>,
    keyword: &str,
    columns: usize,
) -> Result<Vec<Row<'a>>> {
    let (line, fields): Row<'a> = rows.next().unwrap_or((source.line_of(usize::MAX), Vec::new()));
    let count: usize = match fields[..] {
        [word, count] if word.eq_ignore_ascii_case(keyword) => count.parse().ok(),
        _ => None,
    }
    .ok_or_else(|| {
        source.error_on(line, format!("expected `{keyword} <count>`; check the counts above"))
    })?;
    let body: Vec<Row<'a>> = rows.take(count.saturating_add(1)).skip(1).collect();
    if body.len() < count {
        return Err(source.error_on(
            line,
            format!("only {} rows follow the header; correct the count", body.len()),
        ));
    }
    match body.iter().find(|(_, fields)| fields.len() < columns) {
        Some(&(line, _)) => {
            Err(source.error_on(line, format!("expected at least {columns} columns")))
        }
        None => Ok(body),
    }
}
