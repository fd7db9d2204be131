//! A network drawn and coloured by protection, as SVG, DOT or an HTML page.

mod labels;
mod layout;
mod page;
mod svg;
mod weak;

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

pub use self::page::PageRoutes;
use self::weak::SinglePoints;
use crate::{
    error::bad_input,
    plan::analysis::coverage::{Coverage, Tally},
    topology::{Link, LinkId, RouterId, Topology},
};

/// Routers and LANs. Layout and the page both grow with the square of their number.
const MAX_DRAWN: usize = 1000;

/// Told apart with any colour vision.
const GRADES: [(&str, &str); 6] = [
    (WEAK, "single point of failure"),
    ("#d55e00", "below 50%"),
    ("#e6b400", "50% or more"),
    ("#56b4e9", "90% or more"),
    ("#0072b2", "all protected"),
    ("#b5b5b5", "carries no route"),
];
const WEAK: &str = "#7a0030";

/// How a router or link is shown.
struct Look {
    colour: &'static str,
    title: String,
}

impl Look {
    fn new(name: &str, tally: Tally, is_weak: bool, has_weak_colour: bool) -> Self {
        let grade: usize = match tally.percent() {
            _ if has_weak_colour || tally.repairable == 0 && tally.total > 0 => 0,
            _ if tally.total == 0 => 5,
            _ if tally.open == 0 => 4,
            90.0.. => 3,
            50.0.. => 2,
            _ => 1,
        };
        let risk: &str = match (is_weak, grade) {
            (true, _) => "a single point of failure; ",
            (false, 0) => "no route has a second path; ",
            _ => "",
        };
        let title: String =
            format!("{name}: {risk}{} of {} repairable routes open", tally.open, tally.repairable);
        Self { colour: GRADES[grade].0, title }
    }
}

/// Under one scheme, by id.
struct Looks {
    routers: Vec<Look>,
    links: Vec<Look>,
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
    schemes: &'a [&'a str],
    /// The place of the one that is drawn.
    shown: usize,
    pub weak: SinglePoints,
}

impl<'a> Picture<'a> {
    pub fn new(
        topology: &'a Topology,
        coverage: &'a Coverage,
        schemes: &'a [&'a str],
        shown: usize,
    ) -> Self {
        Self { topology, coverage, schemes, shown, weak: SinglePoints::of(topology) }
    }

    /// A router that is a single point of failure keeps its colour, and gets a ring.
    fn looks(&self, scheme: usize) -> Looks {
        let routers: BTreeMap<RouterId, Tally> = self.coverage.by_router(scheme);
        let links: BTreeMap<LinkId, Tally> = self.coverage.by_link(scheme);
        let router = |id: RouterId| {
            let tally: Tally = routers.get(&id).copied().unwrap_or_default();
            Look::new(self.topology.name(id), tally, self.weak.routers.contains(&id), false)
        };
        let link = |id: LinkId| {
            let (link, is_weak): (&Link, bool) =
                (self.topology.link(id), self.weak.links.contains(&id));
            let name: String = format!("{}, metric {}", link.name, metrics(link));
            Look::new(&name, links.get(&id).copied().unwrap_or_default(), is_weak, is_weak)
        };
        Looks {
            routers: self.topology.router_ids().map(router).collect(),
            links: self.topology.link_ids().map(link).collect(),
        }
    }

    /// Graphviz reads backslashes and entities inside quotes too.
    pub fn dot(&self) -> String {
        let quoted = |text: &str| -> String {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;"))
        };
        let looks: Looks = self.looks(self.shown);
        let mut lines: Vec<String> = vec![
            "graph coverage {".to_owned(),
            "  overlap=false; node [penwidth=3]; edge [penwidth=2];".to_owned(),
        ];
        for id in self.topology.router_ids() {
            let (label, colour) =
                (quoted(self.topology.name(id)), looks.routers[id.index()].colour);
            let ring: String = if self.weak.routers.contains(&id) {
                format!(", peripheries=2, fontcolor=\"{WEAK}\"")
            } else {
                String::new()
            };
            lines.push(format!("  r{} [label={label}, color=\"{colour}\"{ring}];", id.0));
        }
        for id in self.topology.link_ids() {
            let (link, colour): (&Link, &str) =
                (self.topology.link(id), looks.links[id.index()].colour);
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
