//! The lines of a `[[route]]`'s file: bare prefixes, or what `ip route` or `bgpdump -m` prints.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use ipnet::IpNet;
use itertools::Itertools;
use smallvec::SmallVec;

use crate::{
    error::{Error, Result},
    net::{self, Family},
    topology::source::Source,
};

/// The types of kernel route that lead to no other router.
const DEAD_ENDS: [&str; 9] = [
    "local",
    "broadcast",
    "multicast",
    "anycast",
    "throw",
    "unreachable",
    "prohibit",
    "blackhole",
    "nat",
];

enum Line {
    Bare(IpNet),
    /// With its gateways, as far as they are told.
    Dumped(IpNet, SmallVec<[IpAddr; 1]>),
    /// With what kind of line it is.
    Other(&'static str),
}

fn network(text: &str) -> Result<IpNet> {
    net::parse_network(text).map_err(Error::malformed)
}

fn from_bgpdump(line: &str) -> Result<Line> {
    let fields: Vec<&str> = line.split('|').collect();
    // With ADD-PATH, the path's id follows the prefix.
    let next_hop: Option<&&str> = fields.get(8 + usize::from(fields[0].ends_with("_AP")));
    match (fields.get(2), next_hop) {
        (Some(&("A" | "B")), Some(next_hop)) => {
            Ok(Line::Dumped(network(fields[5])?, next_hop.parse().into_iter().collect()))
        }
        (Some(&"W"), _) => Ok(Line::Other("withdrawals")),
        (Some(&"STATE"), _) => Ok(Line::Other("changes of a session's state")),
        _ => Err(Error::malformed("this is not a whole line of `bgpdump -m`")),
    }
}

/// The words of a route, and of its `nexthop` lines.
fn from_ip_route(words: &[&str]) -> Result<Line> {
    let words: &[&str] = words.strip_prefix(&["unicast"]).unwrap_or(words);
    let after =
        |key: &str| words.iter().tuple_windows().find(|(word, _)| **word == key).map(|(_, it)| *it);
    let named =
        words.iter().tuple_windows().filter(|(key, _)| ["via", "inet", "inet6"].contains(key));
    let gateways: SmallVec<[IpAddr; 1]> = named.filter_map(|(_, word)| word.parse().ok()).collect();
    let first: &str = words.first().copied().unwrap_or_default();
    if DEAD_ENDS.contains(&first) {
        return Ok(Line::Other("routes that lead to no router"));
    }
    // Only IPv6 routes have a preference.
    let is_ipv6: bool =
        after("pref").is_some() || after("via").is_some_and(|gateway| gateway.contains(':'));
    let network: IpNet = match first {
        "default" => net::default_route(if is_ipv6 { Family::V6 } else { Family::V4 }),
        _ => network(first)?,
    };
    Ok(match (after("table"), after("proto")) {
        _ if gateways.is_empty() && after("dev").or(after("nhid")).is_none() => {
            return Err(Error::malformed(
                "a line is one prefix, or a route of `ip route` or `bgpdump -m`",
            ));
        }
        (Some(table), _) if table != "main" => Line::Other("routes of other tables"),
        (_, Some("kernel")) => Line::Other("connected routes"),
        _ => Line::Dumped(network, gateways),
    })
}

/// What became of a dump's lines.
#[derive(Default)]
pub struct Remarks {
    left_out: BTreeMap<&'static str, usize>,
    /// Two of the gateways of the routes that were taken.
    gateways: BTreeSet<IpAddr>,
}

impl Remarks {
    pub fn warn(&self, list: &Source, via: &str) {
        if !self.left_out.is_empty() {
            let counts = self.left_out.iter().map(|(kind, count)| format!("{kind} ({count})"));
            list.warn(format!("left out {}", counts.format(", ")));
        }
        if let Some((a, b)) = self.gateways.iter().next_tuple() {
            list.warn(format!(
                "its routes have several gateways, such as {a} and {b}, and all go via {via}; `gateway = \"{a}\"` in the [[route]] takes those of one"
            ));
        }
    }
}

/// Visits the prefixes, or with `gateway` only a dump's routes by that. `visit` is told whether one
/// is from a dump, and returns whether it was taken.
pub fn read(
    list: &Source,
    gateway: Option<IpAddr>,
    mut visit: impl FnMut(IpNet, bool) -> Result<bool>,
) -> Result<Remarks> {
    let (mut remarks, mut previous): (Remarks, Option<IpNet>) = Default::default();
    let texts = list
        .lines()
        .map(|(number, line)| (number, line.split('#').next().unwrap_or(line).trim_end()));
    let mut texts = texts.filter(|(_, text)| !text.is_empty()).peekable();
    while let Some((number, text)) = texts.next() {
        let line: Result<Line> = if text.contains('|') {
            from_bgpdump(text)
        } else if text.contains([' ', '\t']) || text == "default" {
            let legs = texts.peeking_take_while(|(_, next)| next.starts_with("nexthop"));
            let all = std::iter::once(text).chain(legs.map(|(_, leg)| leg));
            from_ip_route(&all.flat_map(str::split_whitespace).collect_vec())
        } else {
            network(text).map(Line::Bare)
        };
        let placed = |cause: Error| list.error_on(number, cause);
        let kind: &'static str = match line.map_err(placed)? {
            Line::Bare(network) => {
                visit(network, false).map_err(placed)?;
                continue;
            }
            Line::Dumped(_, own) if gateway.is_some_and(|wanted| !own.contains(&wanted)) => {
                continue;
            }
            // A dump has a line for each of a prefix's paths.
            Line::Dumped(network, own)
                if previous == Some(network) || visit(network, true).map_err(placed)? =>
            {
                previous = Some(network);
                let room: usize = if gateway.is_some() { 0 } else { 2 - remarks.gateways.len() };
                remarks.gateways.extend(own.into_iter().take(room));
                continue;
            }
            Line::Dumped(..) => "routes to the topology's own prefixes",
            Line::Other(kind) => kind,
        };
        *remarks.left_out.entry(kind).or_default() += 1;
    }
    Ok(remarks)
}
