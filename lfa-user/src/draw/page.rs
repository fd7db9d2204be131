//! One HTML page that needs nothing else: the drawing, and every router's routes to explore.

use std::{collections::HashMap, sync::OnceLock};

use html_escape::encode_text;
use itertools::Itertools;
use serde_json::{Value, json};

use super::{GRADES, Look, Picture};
use crate::plan::{
    Destination, Hop, Plan, Primary, Provenance, Segment, analysis::coverage::Tally,
};

/// For each scheme, each router's routes as JSON.
pub struct PageRoutes(Vec<Vec<OnceLock<String>>>);

fn primary((primary, &is_repairable): (&Primary, &bool)) -> Value {
    let hop = |hop: Hop| json!([hop.link.0, hop.neighbor.0]);
    let segment = |segment: &Segment| match *segment {
        Segment::Node(router) => json!({ "to": router.0 }),
        Segment::Adjacency { link, to, .. } => json!({ "to": to.0, "link": link.0 }),
    };
    let mut value: Value = match &primary.backup {
        Ok(backup) if backup.provenance == Provenance::Unsafe => {
            json!({ "why": "the plan's backup is unsafe" })
        }
        Ok(backup) => json!({
            "backup": hop(backup.hop),
            "protects": backup.protects.names(),
            "segments": backup.segments.iter().map(segment).collect_vec(),
        }),
        Err(why) => json!({ "why": why.reason() }),
    };
    (value["hop"], value["open"]) =
        (hop(primary.hop), Tally::of(primary, is_repairable).open.into());
    value
}

impl PageRoutes {
    pub fn new(schemes: usize, routers: usize) -> Self {
        Self(vec![vec![OnceLock::new(); routers]; schemes])
    }

    /// Most destinations share their primaries with others, so each list of those is written once.
    pub fn add(&self, scheme: usize, plan: &Plan, repairable: &[Vec<bool>]) {
        let mut lists: HashMap<String, usize> = HashMap::from([("[]".to_owned(), 0)]);
        let mut choices: Vec<usize> = vec![0; self.0[scheme].len()];
        for (route, repairable) in plan.routes.iter().zip(repairable) {
            let list: Value = route.primaries.iter().zip(repairable).map(primary).collect();
            if let (Destination::Router(router), next) = (route.destination, lists.len()) {
                choices[router.index()] = *lists.entry(list.to_string()).or_insert(next);
            }
        }
        let lists = lists.into_iter().sorted_by_key(|(_, at)| *at).map(|(list, _)| list);
        self.0[scheme][plan.root.index()].get_or_init(|| {
            format!(r#"{{"lists":[{}],"choices":{}}}"#, lists.format(","), json!(choices))
        });
    }
}

impl Picture<'_> {
    fn data(&self, routes: &PageRoutes) -> String {
        let looks = |looks: Vec<Look>| {
            json!(looks.into_iter().map(|look| (look.colour, look.title)).collect_vec())
        };
        let schemes = routes.0.iter().enumerate().map(|(at, routes)| {
            let own = self.looks(at);
            let routes = routes.iter().filter_map(OnceLock::get).format(",");
            format!(
                r#"{{"routers":{},"links":{},"routes":[{routes}]}}"#,
                looks(own.routers),
                looks(own.links)
            )
        });
        format!(
            r#"{{"routers":{},"links":{},"schemes":[{}]}}"#,
            json!(self.topology.routers.iter().map(|router| &router.name).collect_vec()),
            json!(self.topology.links.iter().map(|link| &link.name).collect_vec()),
            schemes.format(",")
        )
    }

    fn scheme_row(&self, at: usize) -> String {
        let tally: Tally = self.coverage.total(at);
        let share: String = match tally.repairable {
            0 => "-".to_owned(),
            _ => format!("{:.1}%", (tally.percent() * 10.0).floor() / 10.0),
        };
        format!(
            r#"<tr><td><label><input type="radio" name="scheme" value="{at}" id="{name}"{}> {name}</label><td>{}<td>{share}<td>{}"#,
            if at == self.shown { " checked" } else { "" },
            tally.protected,
            tally.node_protected,
            name = self.schemes[at]
        )
    }

    /// A suggestion is a change, and what is then protected as a count and a share.
    pub fn html(&self, name: &str, routes: &PageRoutes, suggestions: &[[String; 3]]) -> String {
        let links =
            self.weak.links.iter().map(|&id| format!("link {}", self.topology.link(id).name));
        let weak = self
            .weak
            .routers
            .iter()
            .map(|&id| format!("router {}", self.topology.name(id)))
            .chain(links);
        let changes =
            suggestions.iter().map(|[change, count, share]| format!("{change}: {count}, {share}"));
        let list = |items: Vec<String>| -> String {
            let lines = items.iter().map(|item| format!("<li>{}", encode_text(item)));
            format!(" ({})</summary><ul>{}</ul>", items.len(), lines.format(""))
        };
        // One pass, so that a name cannot pose as a field. Odd pieces are the fields.
        let field = |piece: &str| -> String {
            match piece {
                "name" => encode_text(name).into_owned(),
                "rows" => (0..self.schemes.len()).map(|at| self.scheme_row(at)).collect(),
                "legend" => GRADES
                    .map(|(colour, meaning)| format!(r#"<li style="--colour:{colour}">{meaning}"#))
                    .concat(),
                "weak" => list(weak.clone().collect()),
                "suggestions" => list(changes.clone().collect()),
                "svg" => self.svg(),
                "data" => self.data(routes).replace('<', "\\u003c"),
                "script" => include_str!("page.js").to_owned(),
                text => text.to_owned(),
            }
        };
        include_str!("page.html").split("@@").map(field).collect()
    }
}
