//! A network drawn and coloured by protection, as SVG, DOT or an HTML page.

mod layout;
mod page;
mod svg;

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

pub use self::page::routes_for_page;
use crate::{
    error::bad_input,
    plan::{
        Method,
        analysis::coverage::{Coverage, Tally},
    },
    topology::{Link, LinkId, RouterId, Topology},
};

/// Routers and LANs. Layout and the page both grow with the square of their number.
const MAX_DRAWN: usize = 1000;

/// Told apart with any colour vision.
const GRADES: [(&str, &str); 5] = [
    ("#0072b2", "all protected"),
    ("#56b4e9", "90% or more"),
    ("#e69f00", "50% or more"),
    ("#c2361b", "below 50%"),
    ("#9a9a9a", "nothing to repair"),
];

fn colour(tally: Tally) -> &'static str {
    let grade: usize = match tally.percent() {
        _ if tally.repairable == 0 => 4,
        _ if tally.open == 0 => 0,
        90.0.. => 1,
        50.0.. => 2,
        _ => 3,
    };
    GRADES[grade].0
}

pub fn check_size(topology: &Topology) -> Result<()> {
    if topology.routers.len() + topology.links.iter().filter(|link| link.lan).count() > MAX_DRAWN {
        return Err(bad_input!(
            "--html and --svg draw at most {MAX_DRAWN} routers and LANs; use --dot"
        ));
    }
    Ok(())
}

pub struct Picture<'a> {
    topology: &'a Topology,
    coverage: &'a Coverage,
    method: Method,
    routers: BTreeMap<RouterId, Tally>,
    links: BTreeMap<LinkId, Tally>,
}

impl<'a> Picture<'a> {
    pub fn new(topology: &'a Topology, coverage: &'a Coverage, method: Method) -> Self {
        Self {
            topology,
            coverage,
            method,
            routers: coverage.by_router(method),
            links: coverage.by_link(method),
        }
    }

    fn router(&self, id: RouterId) -> Tally {
        self.routers.get(&id).copied().unwrap_or_default()
    }

    fn link(&self, id: LinkId) -> Tally {
        self.links.get(&id).copied().unwrap_or_default()
    }

    /// Graphviz reads backslashes and entities inside quotes too.
    pub fn dot(&self) -> String {
        let quoted = |text: &str| -> String {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;"))
        };
        let mut lines: Vec<String> = vec![
            "graph coverage {".to_owned(),
            "  overlap=false; node [penwidth=3]; edge [penwidth=2];".to_owned(),
        ];
        for id in self.topology.router_ids() {
            let (label, colour) = (quoted(self.topology.name(id)), colour(self.router(id)));
            lines.push(format!("  r{} [label={label}, color=\"{colour}\"];", id.0));
        }
        for id in self.topology.link_ids() {
            let (link, colour): (&Link, &str) = (self.topology.link(id), colour(self.link(id)));
            let name: String = quoted(&link.name);
            if link.lan {
                lines.push(format!("  l{} [label={name}, shape=box, color=\"{colour}\"];", id.0));
                lines.extend(link.ends.iter().map(|end| {
                    format!(
                        "  r{} -- l{} [label=\"{}\", color=\"{colour}\"];",
                        end.router.0, id.0, end.metric.0
                    )
                }));
            } else {
                let ends: String =
                    link.ends.iter().map(|end| format!("r{}", end.router.0)).join(" -- ");
                lines.push(format!(
                    "  {ends} [label=\"{}\", tooltip={name}, color=\"{colour}\"];",
                    metrics(link)
                ));
            }
        }
        lines.join("\n") + "\n}\n"
    }
}

fn metrics(link: &Link) -> String {
    link.ends.iter().map(|end| end.metric.0).dedup().join("/")
}
