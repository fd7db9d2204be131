//! One HTML page that needs nothing else: the drawing, and every router's routes to explore.

use html_escape::encode_text;
use itertools::Itertools;
use serde_json::{Value, json};

use super::Picture;
use crate::plan::{Destination, Hop, Method, Plan, Primary, Segment};

/// One router's routes as JSON. Most destinations share their primaries with others, so each
/// list of those is written once.
pub fn routes_for_page(plan: Plan, routers: usize) -> String {
    let hop = |hop: Hop| json!([hop.link.0, hop.neighbor.0]);
    let segment = |segment: &Segment| match *segment {
        Segment::Node(router) => json!({ "to": router.0 }),
        Segment::Adjacency { link, to, .. } => json!({ "to": to.0, "link": link.0 }),
    };
    let primary = |primary: &Primary| match &primary.backup {
        Ok(backup) => json!({
            "hop": hop(primary.hop),
            "backup": hop(backup.hop),
            "protects": backup.protects.names(),
            "segments": backup.segments.iter().map(segment).collect_vec(),
        }),
        Err(why) => json!({ "hop": hop(primary.hop), "why": why.reason() }),
    };
    let (mut lists, mut choices): (Vec<Value>, Vec<usize>) = (vec![json!([])], vec![0; routers]);
    for route in &plan.routes {
        let list: Value = route.primaries.iter().map(primary).collect();
        let known: Option<usize> = lists.iter().position(|other| *other == list);
        if let Destination::Router(router) = route.destination {
            choices[router.index()] = known.unwrap_or(lists.len());
        }
        lists.extend(known.is_none().then_some(list));
    }
    json!({ "lists": lists, "choices": choices }).to_string()
}

impl Picture<'_> {
    /// `routes` are [`routes_for_page`] for each router.
    pub fn html(&self, name: &str, routes: &[String]) -> String {
        let rows = Method::ALL.map(|method| {
            let tally = self.coverage.total(method);
            format!(
                "<tr{}><td>{}<td>{}<td>{:.1}%<td>{}",
                if method == self.method { " class=shown" } else { "" },
                method.name(),
                tally.protected,
                (tally.percent() * 10.0).floor() / 10.0,
                tally.node_protected
            )
        });
        let data: String = format!(
            r#"{{"routers":{},"links":{},"routes":[{}]}}"#,
            json!(self.topology.routers.iter().map(|router| &router.name).collect_vec()),
            json!(self.topology.links.iter().map(|link| &link.name).collect_vec()),
            routes.join(",")
        );
        // One pass, so that a name cannot pose as a field. Odd pieces are the fields.
        let field = |piece: &str| -> String {
            match piece {
                "name" => encode_text(name).into_owned(),
                "method" => self.method.name().to_owned(),
                "rows" => rows.concat(),
                "svg" => self.svg(),
                "data" => data.replace('<', "\\u003c"),
                "script" => include_str!("page.js").to_owned(),
                text => text.to_owned(),
            }
        };
        include_str!("page.html").split("@@").map(field).collect()
    }
}
