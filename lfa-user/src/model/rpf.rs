//! The plan that multicast follows. Unlike unicast's, it needs no labels or SIDs.

use std::{collections::HashMap, net::IpAddr, sync::Arc};

use anyhow::Result;
use ipnet::IpNet;

use super::link::Adjacency;
use crate::{
    net::{self, Family},
    plan::{Destination, Hop, Method, Planner, Route, Segment},
    protocol::pim::Attribute,
    topology::{Igp, LinkId, RouterId, Topology},
};

#[derive(Debug)]
pub struct RpfPlan {
    pub root: RouterId,
    pub igp: Igp,
    /// Each route, and the same with plain alternates only.
    pub routes: HashMap<Destination, [Route; 2]>,
    pub prefixes: HashMap<IpNet, Destination>,
    pub routers: HashMap<String, RouterId>,
    pub owners: HashMap<IpAddr, RouterId>,
    /// Each router's own addresses first, and then those on its links, with the link.
    pub addresses: Vec<Vec<(IpAddr, Option<LinkId>)>>,
    pub adjacencies: HashMap<Hop, Arc<Adjacency>>,
    is_multi_topology: bool,
}

impl RpfPlan {
    pub fn new(
        topology: &Topology,
        root: RouterId,
        method: Method,
        adjacencies: HashMap<Hop, Arc<Adjacency>>,
    ) -> Result<Self> {
        let planner: Planner<'_> = Planner::new(topology);
        let (best, plain) = (planner.plan(root, method)?, planner.plan(root, Method::Lfa)?);
        let mut addresses: Vec<Vec<(IpAddr, Option<LinkId>)>> = topology
            .addresses()
            .into_iter()
            .map(|own| own.into_iter().map(|address| (address, None)).collect())
            .collect();
        for (id, link) in topology.link_ids().zip(&topology.links) {
            for end in &link.ends {
                addresses[end.router.index()]
                    .extend(end.addresses.iter().map(|address| (address.addr(), Some(id))));
            }
        }
        let owned = topology
            .router_ids()
            .zip(&addresses)
            .flat_map(|(router, all)| all.iter().map(move |(address, _)| (*address, router)));
        Ok(Self {
            owners: owned.filter(|(address, _)| !net::is_link_local(*address)).collect(),
            root,
            igp: topology.igp,
            addresses,
            adjacencies,
            routes: best
                .routes
                .into_iter()
                .zip(plain.routes)
                .map(|(best, plain)| (best.destination, [best, plain]))
                .collect(),
            prefixes: (0..)
                .zip(&topology.prefixes)
                .map(|(index, prefix)| (prefix.network, Destination::Prefix(index)))
                .collect(),
            routers: topology
                .router_ids()
                .map(|router| (topology.name(router).to_owned(), router))
                .collect(),
            is_multi_topology: topology.is_multi_topology(),
        })
    }

    pub fn to_router(&self, router: RouterId, family: Family) -> Option<&[Route; 2]> {
        let apart: bool = self.is_multi_topology && family == Family::V6;
        self.routes.get(&if apart {
            Destination::RouterV6(router)
        } else {
            Destination::Router(router)
        })
    }

    /// An explicit vector is the far end's address on the link where that is known. An IGP's
    /// database seldom has it, and then it is one of that router's own.
    pub fn vector(&self, segment: Segment, family: Family) -> Option<Attribute> {
        let all = self.addresses[segment.end().index()]
            .iter()
            .filter(|(address, _)| net::family(*address) == family);
        let global = || all.clone().find(|(address, _)| !net::is_link_local(*address));
        match segment {
            Segment::Node(_) => global().map(|(address, _)| Attribute::Loose(*address)),
            Segment::Adjacency { link, .. } => all
                .clone()
                .find(|(_, on)| *on == Some(link))
                .or_else(global)
                .map(|(address, _)| Attribute::Explicit(*address)),
        }
    }
}
