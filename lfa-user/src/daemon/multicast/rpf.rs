//! The way toward each source, from the unicast table and a plan that needs no labels or SIDs.

use std::{cell::RefCell, collections::HashMap, net::IpAddr, sync::Arc};

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;

use super::table::Table;
use crate::{
    daemon::{
        chassis::Chassis,
        needs::{Adjacency, Gateway, Leg},
        router::Routing,
    },
    net::{self, Family},
    plan::{self, Backup, Destination, Method, Planner, Primary, Route, Segment},
    protocol::{
        pim::{Attribute, Hop, Rpf, Surroundings},
        tree::TreeId,
    },
    topology::{LinkId, RouterId, Topology},
};

/// In an Assert. It is the distance that most routers give OSPF.
const PREFERENCE: u64 = 110 << 32;

#[derive(Debug)]
pub struct RpfPlan {
    root: RouterId,
    /// Each route, and the same with plain alternates only.
    routes: HashMap<Destination, [Route; 2]>,
    prefixes: HashMap<IpNet, Destination>,
    routers: HashMap<String, RouterId>,
    owners: HashMap<IpAddr, RouterId>,
    /// Each router's own addresses first, and then those on its links, with the link.
    addresses: Vec<Vec<(IpAddr, Option<LinkId>)>>,
    adjacencies: HashMap<plan::Hop, Adjacency>,
    is_multi_topology: bool,
}

impl RpfPlan {
    pub fn new(
        topology: &Topology,
        root: RouterId,
        method: Method,
        adjacency: impl Fn(plan::Hop) -> Option<Adjacency>,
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
            addresses,
            adjacencies: best
                .adjacencies
                .iter()
                .filter_map(|&hop| Some((hop, adjacency(hop)?)))
                .collect(),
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

    fn to_router(&self, router: RouterId, family: Family) -> Option<&[Route; 2]> {
        let apart: bool = self.is_multi_topology && family == Family::V6;
        self.routes.get(&if apart {
            Destination::RouterV6(router)
        } else {
            Destination::Router(router)
        })
    }

    /// An explicit vector is the far end's address on the link where that is known. An IGP's
    /// database seldom has it, and then it is one of that router's own.
    fn vector(&self, segment: Segment, family: Family) -> Option<Attribute> {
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

/// The routes that the trees stand on, as they were when they were looked up.
pub type Cache = RefCell<HashMap<IpAddr, Option<Arc<Rpf>>>>;

pub struct View<'a, R> {
    pub chassis: &'a Chassis,
    pub routing: &'a R,
    pub table: &'a Table,
    pub cache: &'a Cache,
}

impl<R: Routing> View<'_, R> {
    fn hop(&self, adjacency: &Adjacency) -> Option<Hop> {
        let ifindex: u32 = self.chassis.links.get(&adjacency.link)?.ifindex()?;
        Some(Hop { ifindex, addresses: adjacency.addresses.clone(), attributes: Vec::new() })
    }

    fn by_gateway(&self, gateway: &Gateway) -> Option<Hop> {
        self.hop(&Adjacency {
            link: gateway.link.clone(),
            neighbor: String::new(),
            addresses: vec![gateway.address],
        })
    }

    fn secondary(
        &self,
        plan: &RpfPlan,
        primary: &Primary,
        family: Family,
    ) -> Result<Hop, &'static str> {
        let backup: &Backup = primary.backup.as_ref().map_err(|why| why.reason())?;
        let hop: Option<Hop> =
            plan.adjacencies.get(&backup.hop).and_then(|adjacency| self.hop(adjacency));
        let vectors: Option<Vec<Attribute>> =
            backup.segments.iter().map(|&segment| plan.vector(segment, family)).collect();
        Ok(Hop {
            attributes: vectors.ok_or("a router on the repair path has no address for a vector")?,
            ..hop.ok_or("the alternate's link has no interface")?
        })
    }

    /// `legs` are those of the unicast route, with which the plan must agree while they work.
    fn planned(
        &self,
        plan: &RpfPlan,
        routes: &[Route; 2],
        legs: &[Leg],
        family: Family,
    ) -> Option<Rpf> {
        let live: Vec<&Gateway> = legs
            .iter()
            .map(|leg| &leg.primary)
            .filter(|gateway| self.chassis.carries(gateway))
            .collect();
        let all = routes[0]
            .primaries
            .iter()
            .enumerate()
            .filter_map(|(at, primary)| Some((at, plan.adjacencies.get(&primary.hop)?)));
        let agreed = all.filter(|(_, adjacency)| {
            live.is_empty() || live.iter().any(|gateway| adjacency.owns(gateway))
        });
        let (at, adjacency): (usize, &Adjacency) =
            agreed.find_or_first(|(_, adjacency)| self.chassis.is_up(adjacency))?;
        let [best, plain] =
            routes.each_ref().map(|route| self.secondary(plan, &route.primaries[at], family));
        Some(Rpf {
            primary: self.hop(adjacency)?,
            metric: PREFERENCE | routes[0].metric.0.min(u32::MAX.into()),
            secondaries: [best.or_else(|why| plain.clone().or(Err(why))), plain],
        })
    }

    pub fn look_up(&self, address: IpAddr) -> Option<Rpf> {
        let (family, found) =
            (net::family(address), self.chassis.dataplane.longest_match(address.into()));
        if self.is_own(address) {
            return None;
        } else if let Some(ifindex) = found.and_then(|(_, entry)| entry.kernel_interface()) {
            let why: Result<Hop, &'static str> = Err("the source is on one of this router's links");
            return Some(Rpf {
                primary: Hop { ifindex, ..Hop::default() },
                metric: 0,
                secondaries: [why.clone(), why],
            });
        }
        let (legs, exit): (&[Leg], Option<&str>) = found
            .and_then(|(network, entry)| self.routing.legs(network, entry))
            .unwrap_or_default();
        let planned = self.routing.rpf_plans().find_map(|plan| match plan.owners.get(&address) {
            Some(&router) => self.planned(plan, plan.to_router(router, family)?, &[], family),
            None => {
                let routes = match exit {
                    Some(name) => plan.to_router(*plan.routers.get(name)?, family),
                    None => plan.routes.get(plan.prefixes.get(&found?.0)?),
                };
                self.planned(plan, routes?, legs, family)
            }
        });
        planned.or_else(|| {
            let leg: &Leg = legs.iter().find_or_first(|leg| self.chassis.carries(&leg.primary))?;
            let plain = leg
                .backup
                .as_ref()
                .filter(|backup| backup.tunnel.as_ref().is_none_or(|tunnel| !tunnel.steers));
            let backup = plain
                .and_then(|backup| self.by_gateway(backup))
                .ok_or("its unicast route has no plain backup");
            Some(Rpf {
                primary: self.by_gateway(&leg.primary)?,
                metric: PREFERENCE,
                secondaries: [backup.clone(), backup],
            })
        })
    }
}

impl<R: Routing> Surroundings for View<'_, R> {
    fn is_own(&self, address: IpAddr) -> bool {
        self.chassis
            .system
            .interfaces
            .values()
            .any(|interface| interface.addresses.contains(&address))
            || self.routing.rpf_plans().any(|plan| plan.owners.get(&address) == Some(&plan.root))
    }

    fn rpf(&self, address: IpAddr) -> Option<Arc<Rpf>> {
        self.cache
            .borrow_mut()
            .entry(address)
            .or_insert_with(|| self.look_up(address).map(Arc::new))
            .clone()
    }

    fn adjacent(&self, address: IpAddr) -> Option<Hop> {
        // So that a change of the way there is noticed.
        self.rpf(address);
        self.routing.rpf_plans().find_map(|plan| {
            let router: RouterId = *plan.owners.get(&address)?;
            let (_, link) =
                *plan.addresses[router.index()].iter().find(|(other, _)| *other == address)?;
            let ways = plan.adjacencies.iter().filter(|(hop, _)| {
                hop.neighbor == router && link.is_none_or(|link| link == hop.link)
            });
            self.hop(
                ways.min_by_key(|(hop, adjacency)| (!self.chassis.is_up(adjacency), hop.link))?.1,
            )
        })
    }

    fn progress(&self, tree: TreeId) -> Option<(u32, u64)> {
        self.table
            .slot(tree)
            .map(|slot| (slot.way(slot.active.get() as usize).ifindex(), slot.accepted.get()))
    }
}
