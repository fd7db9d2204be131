//! The upstream hops of a multicast tree (RFC 7431, RFC 9860).
//!
//! A Join travels from the root of the plan to the source, so the primary and the secondary are
//! the unicast primary and backup, and each segment of the backup becomes an RPF vector.

pub use super::report::MulticastReport;
use super::{
    Destination, Plan, Primary, Segment,
    report::{HopReport, SecondaryReport, VectorReport},
};
use crate::{
    error::{Error, Result},
    net,
    topology::{RouterId, Topology},
};

/// A router, or an address that a prefix or route holds.
fn locate(topology: &Topology, source: &str) -> Result<Destination> {
    let (wanted, router): (_, Result<RouterId>) =
        (net::parse_prefix(source), topology.find_router(source));
    let (Ok(wanted), Err(_)) = (wanted, &router) else { return router.map(Destination::Router) };
    let prefixes = topology
        .prefixes
        .iter()
        .enumerate()
        .map(|(index, prefix)| (prefix.network, Destination::Prefix(index)));
    let exits = topology.routes.iter().filter(|route| route.network.contains(&wanted));
    let exits = exits.map(|route| {
        (route.network, Destination::exit(topology, route.via, net::family(wanted.addr())))
    });
    let longest = prefixes
        .filter(|(network, _)| network.contains(&wanted))
        .chain(exits)
        .max_by_key(|(network, _)| network.prefix_len());
    longest
        .map(|(_, destination)| destination)
        .ok_or_else(|| Error::UnknownSource { address: source.to_owned() })
}

impl MulticastReport {
    pub fn new(topology: &Topology, plan: &Plan, source: &str) -> Result<Self> {
        let primary: &Primary = plan
            .route(locate(topology, source)?)
            .and_then(|route| route.primaries.first())
            .ok_or_else(|| Error::NoUpstream {
                root: topology.name(plan.root).to_owned(),
                sender: source.to_owned(),
            })?;
        let vector = |segment: &Segment| {
            let link = if let Segment::Adjacency { link, .. } = segment {
                Some(topology.link(*link).name.clone())
            } else {
                None
            };
            VectorReport {
                kind: if link.is_some() { 4 } else { 0 },
                router: topology.name(segment.end()).to_owned(),
                link,
            }
        };
        let backup = match &primary.backup {
            Ok(backup) if backup.hop.link == primary.hop.link => {
                Err("the alternate is on the primary's own link")
            }
            other => other.as_ref().map_err(|why| why.reason()),
        };
        Ok(Self {
            source: source.to_owned(),
            primary: HopReport::new(topology, primary.hop),
            secondary: backup.ok().map(|backup| SecondaryReport {
                hop: HopReport::new(topology, backup.hop),
                protects: backup.protects.names(),
                vectors: backup.segments.iter().map(vector).collect(),
            }),
            unprotected: backup.err().map(str::to_owned),
        })
    }
}
