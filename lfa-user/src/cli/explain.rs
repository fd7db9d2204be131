//! `lfa explain`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use ipnet::IpNet;
use itertools::Itertools;

use super::{
    choices,
    output::{Format, hop},
    plan,
    planning::LoaderArguments,
};
use crate::{
    error::bad_input,
    net,
    plan::{
        Destination, Method, Planner,
        analysis::explain::{Explanation, Inequality, Reasoning},
    },
    topology::Topology,
};

/// The most PQ candidates in the text, of each kind of protection.
const SHOWN: usize = 12;

#[derive(Args)]
pub struct Arguments {
    /// The topology file
    file: PathBuf,
    /// The router to plan for
    #[arg(long, value_name = "ROUTER")]
    root: String,
    /// A router, a prefix or an address
    #[arg(long, value_name = "DESTINATION")]
    to: String,
    /// How backups are found
    #[arg(long, value_parser = choices::method(), default_value = Method::default().name())]
    repair: Method,
    #[command(flatten)]
    loader: LoaderArguments,
}

pub fn run(arguments: &Arguments, format: Format) -> Result<()> {
    let topology: Topology = arguments.loader.loader().load(&arguments.file)?;
    let (root, destination) =
        (topology.find_router(&arguments.root)?, destination(&topology, &arguments.to)?);
    format.print(&Planner::new(&topology).explain(root, destination, arguments.repair)?, render)
}

/// A router of that name, or else the longest prefix that covers it.
fn destination(topology: &Topology, text: &str) -> Result<Destination> {
    let wanted: IpNet = match (topology.find_router(text), net::parse_prefix(text)) {
        (Ok(router), _) => return Ok(Destination::Router(router)),
        (Err(unknown), Err(_)) => return Err(unknown.into()),
        (Err(_), Ok(wanted)) => wanted,
    };
    let routes =
        topology.routes.iter().map(|route| (route.network, Destination::Router(route.via)));
    let prefixes = topology
        .prefixes
        .iter()
        .zip(0..)
        .map(|(prefix, at)| (prefix.network, Destination::Prefix(at)));
    (routes.chain(prefixes).filter(|(network, _)| network.contains(&wanted)))
        .max_by_key(|(network, _)| network.prefix_len())
        .map(|(network, destination)| match destination {
            Destination::Router(via) => {
                Destination::exit(topology, via, net::family(network.addr()))
            }
            prefix => prefix,
        })
        .ok_or_else(|| bad_input!("no prefix or route of the topology covers {text}"))
}

fn inequalities(all: &[Inequality]) -> String {
    let number = |value: &Option<u64>| value.map_or("∞".to_owned(), |value| value.to_string());
    let line = |Inequality { rule, formula, left, right, holds }: &Inequality| -> String {
        let (answer, right): (&str, String) =
            (if *holds { "yes" } else { "no" }, right.iter().map(number).join(" + "));
        format!(
            "    {rule:<16}{answer:<5}{formula}: {} {} {right}\n",
            number(left),
            if *holds { "<" } else { "≥" }
        )
    };
    all.iter().map(line).collect()
}

fn verdict(accepted: bool) -> &'static str {
    if accepted { "accepted" } else { "rejected" }
}

fn reasoning(root: &str, reasoning: &Reasoning) -> String {
    let mut text: String = format!("\nPrimary {}\n", hop(root, &reasoning.primary.hop));
    for candidate in &reasoning.candidates {
        let name: String = hop(root, &candidate.hop);
        text += &format!(
            "  Neighbour {name}, {}: {}\n",
            verdict(candidate.accepted),
            candidate.verdict
        );
        text += &inequalities(&candidate.inequalities);
    }
    for kind in reasoning.pq_candidates.chunk_by(|a, b| a.protects == b.protects) {
        for candidate in kind.iter().take(SHOWN) {
            text += &format!(
                "  PQ node {} by {}, to protect the {}, {}\n{}",
                candidate.node,
                candidate.neighbor,
                candidate.protects,
                verdict(candidate.accepted),
                inequalities(&candidate.inequalities)
            );
        }
        if kind.len() > SHOWN {
            text += &format!("  --json lists {} more that are farther away\n", kind.len() - SHOWN);
        }
    }
    text + &match &reasoning.primary.backup {
        Some(backup) => format!(
            "  Backup: {}, at metric {}; protects {}\n{}",
            plan::backup(root, backup),
            backup.metric,
            backup.summary(),
            inequalities(&reasoning.stretches)
        ),
        None => format!(
            "  No backup: {}\n",
            reasoning.primary.unprotected.as_deref().unwrap_or_default()
        ),
    }
}

fn render(explanation: &Explanation) -> String {
    let Explanation { root, destination, metric, area, exits, primaries } = explanation;
    let mut text: String = format!("{root} reaches {destination} at metric {metric}, in {area}.\n");
    if exits.iter().any(|exit| exit.router != *destination) {
        let exits: String =
            exits.iter().map(|exit| format!("{} at cost {}", exit.router, exit.cost)).join(", ");
        text += &format!("It is advertised by {exits}.\n");
    }
    text + &primaries.iter().map(|primary| reasoning(root, primary)).join("")
}
