//! Cases with known answers, and random networks against twins that walk packets.

mod area_twin;
mod areas;
mod cases;
mod selection;
mod twin;
mod walks;

use itertools::Itertools;

use super::{Destination, Method, Planner, Primary, Segment};
use crate::topology::{self, Topology};

/// A network from links such as `S-E 10` or `S-E 10/20 srlg=[1]`, then any more TOML. The prefix
/// `192.0.2.0/24` is written `P`.
fn network(igp: &str, links: &str, more: &str) -> Topology {
    let link = |text: &str| {
        let mut words = text.split_whitespace();
        let (a, b) = words.next().unwrap().split_once('-').unwrap();
        let metric = words.next().unwrap();
        let (there, back) = metric.split_once('/').unwrap_or((metric, metric));
        let keys = words.map(|key| format!(", {key}")).join("");
        format!("{{ ends = ['{a}', '{b}'], metric = [{there}, {back}]{keys} }}")
    };
    let links = links.split(", ").filter(|text| !text.is_empty()).map(link).join(", ");
    let text =
        format!("igp = '{igp}'\nlink = [{links}]\n{}", more.replace("'P'", "'192.0.2.0/24'"));
    let topology = topology::parse_toml(&text).unwrap();
    let written = topology::to_toml(&topology);
    assert_eq!(topology::to_toml(&topology::parse_toml(&written).unwrap()), written);
    topology
}

pub fn isis(links: &str, more: &str) -> Topology {
    network("isis", links, more)
}

fn ospf(links: &str, more: &str) -> Topology {
    network("ospf", links, more)
}

fn describe(topology: &Topology, primary: &Primary) -> String {
    let backup = match &primary.backup {
        Err(why) => format!("{why:?}"),
        Ok(backup) => {
            let segments = backup.segments.iter().map(|segment| match *segment {
                Segment::Node(router) => format!(" ({})", topology.name(router)),
                Segment::Adjacency { from, to, .. } => {
                    format!(" ({}>{})", topology.name(from), topology.name(to))
                }
            });
            let port = backup.protects.is_only_port().then(|| "port".to_owned());
            let protects = port.into_iter().chain(backup.protects.names()).join("+");
            format!("{}{} {protects}", topology.name(backup.hop.neighbor), segments.format(""))
        }
    };
    format!("{}: {backup}", topology.name(primary.hop.neighbor))
}

/// A route in short: its metric, then each primary with its backup or the reason for none.
fn route_by(method: Method, topology: &Topology, root: &str, to: &str) -> String {
    let plan = Planner::new(topology).plan(topology.find_router(root).unwrap(), method).unwrap();
    let name = if to == "P" { "192.0.2.0/24" } else { to };
    let is_wanted = |destination: Destination| destination.name(topology) == name;
    let Some(route) = plan.routes.iter().find(|route| is_wanted(route.destination)) else {
        return "no route".to_owned();
    };
    let primaries = route.primaries.iter().map(|primary| describe(topology, primary));
    format!("{} {}", route.metric, primaries.format(", "))
}

fn route(topology: &Topology, to: &str) -> String {
    route_by(Method::Lfa, topology, "S", to)
}
