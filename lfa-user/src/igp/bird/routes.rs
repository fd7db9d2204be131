//! What an OSPF instance's routes tell that its database does not.

use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;

use crate::igp::{
    database::{Database, Neighbor},
    session::Ask,
};

struct Route<'a> {
    network: IpNet,
    is_best: bool,
    /// The router that advertises it, if it is within an area.
    origin: Option<&'a str>,
    /// Each gateway with its interface.
    hops: Vec<(IpAddr, &'a str)>,
}

/// `10.9.0.2/32  unicast [o 12:00:00] * I (150/10) [10.9.0.2]`, and then `via 10.1.1.2 on l1`.
fn parse(text: &str) -> Vec<Route<'_>> {
    let mut routes: Vec<Route<'_>> = Vec::new();
    for words in text.lines().map(|line| line.split_whitespace().collect_vec()) {
        match (&words[..], routes.last_mut()) {
            (["via", gateway, "on", interface, ..], Some(route)) => {
                route.hops.extend(gateway.parse().ok().map(|gateway| (gateway, *interface)))
            }
            ([prefix, .., last], _) => routes.extend(prefix.parse().ok().map(|network| Route {
                network,
                is_best: words.contains(&"*"),
                origin: words.contains(&"I").then(|| last.trim_matches(['[', ']'])),
                hops: Vec::new(),
            })),
            _ => {}
        }
    }
    routes
}

/// With IPv4 in OSPFv3 (RFC 5838), BIRD prints only a neighbour's link-local address.
pub fn lacks_gateways(database: &Database) -> bool {
    database.has_ipv4() && database.neighbors.iter().any(|neighbor| neighbor.addresses[0].is_ipv6())
}

pub fn read(bird: &mut dyn Ask, name: &str, database: &mut Database) -> Result<()> {
    let text: String = bird.ask(&format!("show route protocol '{name}'"))?;
    let routes: Vec<Route<'_>> = parse(&text);
    database.outranked =
        routes.iter().filter(|route| !route.is_best).map(|route| route.network).collect();
    let gateway = |neighbor: &Neighbor| -> Option<IpAddr> {
        let is_alone: bool =
            database.neighbors.iter().filter(|other| other.interface == neighbor.interface).count()
                == 1;
        // On a LAN, the one way to what a neighbour has itself leads straight to it.
        let is_own = |route: &Route<'_>| {
            route.hops.len() == 1
                && route.origin == Some(&neighbor.id)
                && database
                    .prefixes
                    .iter()
                    .any(|reach| reach.target == route.network && reach.from == neighbor.id)
        };
        let hops =
            routes.iter().filter(|route| is_alone || is_own(route)).flat_map(|route| &route.hops);
        let own = hops
            .filter(|(gateway, interface)| gateway.is_ipv4() && *interface == neighbor.interface);
        own.map(|(gateway, _)| *gateway).all_equal_value().ok()
    };
    let gateways: Vec<Option<IpAddr>> = database.neighbors.iter().map(gateway).collect();
    for (neighbor, gateway) in database.neighbors.iter_mut().zip(gateways) {
        neighbor.addresses.extend(gateway.filter(|_| neighbor.addresses[0].is_ipv6()));
    }
    Ok(())
}
