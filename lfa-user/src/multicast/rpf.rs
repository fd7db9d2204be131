//! The way toward each source, from the unicast table and a plan that needs no labels or SIDs.

use std::{cell::RefCell, collections::HashMap, net::IpAddr, sync::Arc};

use itertools::Itertools;
use lfa_common::multicast::{TreeSlot, WaySlot};

use super::{MulticastOptions, context::Context, table::Table};
use crate::{
    kernel::interfaces::Interfaces,
    model::{self, Adjacency, Destination, Forwarding, Gateway, Leg, Origin, Protocol, RpfPlan},
    net::{self, Family},
    plan::{Backup, Primary, Route, Segment},
    protocol::{
        pim::{Attribute, Hop, Progress, Rpf, Surroundings},
        tree::TreeId,
    },
    rib::{Class, PathList, Reach, Recipe},
    source::kernel,
    topology::{Igp, RouterId},
};

/// Preferences in an Assert, by who made the route. They are the distances that FRR gives them.
const STATIC: u32 = 1;
const EXTERNAL_BGP: u32 = 20;
const OSPF: u32 = 110;
const ISIS: u32 = 115;
const INTERNAL_BGP: u32 = 200;

fn preference_of(igp: Igp) -> u32 {
    if igp == Igp::Ospf { OSPF } else { ISIS }
}

/// The routes that the trees stand on, as they were when they were looked up.
pub type Cache = RefCell<HashMap<IpAddr, Option<Arc<Rpf>>>>;

pub struct View<'a> {
    context: Context<'a>,
    table: &'a Table,
    cache: &'a Cache,
    preference: Option<u32>,
}

impl<'a> View<'a> {
    pub fn new(
        context: Context<'a>,
        table: &'a Table,
        cache: &'a Cache,
        options: &MulticastOptions,
    ) -> Self {
        Self { context, table, cache, preference: options.preference }
    }
}

impl View<'_> {
    /// As an Assert has them.
    fn metric(&self, preference: u32, metric: u64) -> u64 {
        u64::from(self.preference.unwrap_or(preference)) << 32 | metric.min(u32::MAX.into())
    }

    /// The router of this network that a list's prefixes leave by, if BGP has brought them.
    fn next_hop(&self, list: &PathList, family: Family) -> Option<IpAddr> {
        let next_hop: IpAddr = match &list.recipe {
            Recipe::Exit(_, name) => self.plans().find_map(|plan| {
                plan.vector(Segment::Node(*plan.routers.get(&**name)?), family)?.vector()
            }),
            Recipe::Group(_, _, Class::Bgp(learnt)) => {
                let gateway: &Gateway = &list.legs.first()?.primary.gateway;
                let exits = self.context.rib.protection().exits_behind(gateway, learnt).into_iter();
                let (address, exit) = exits.exactly_one().ok()?;
                matches!(exit.reach, Reach::Planned | Reach::Unplanned).then_some(address)
            }
            _ => None,
        }?;
        (net::family(next_hop) == family).then_some(next_hop)
    }

    /// That of a route which is not a plan's own. `route` is the kernel's.
    fn foreign_preference(&self, list: &PathList, route: Option<&model::Route>) -> Option<u32> {
        let is_internal = || {
            let leg: Option<&Leg> = list.legs.first();
            leg.is_some_and(|leg| self.context.rib.protection().is_neighbor(&leg.primary.gateway))
        };
        match (&list.recipe, route.map(|route| route.protocol)) {
            (Recipe::Exit(..), _) => Some(INTERNAL_BGP),
            (Recipe::Group(_, _, Class::Bgp(_)), _) => {
                Some(if is_internal() { INTERNAL_BGP } else { EXTERNAL_BGP })
            }
            (Recipe::Group(..), Some(Protocol::Igp(igp))) => Some(preference_of(igp)),
            (Recipe::Group(..), Some(Protocol::Other)) => Some(STATIC),
            _ => None,
        }
    }

    fn plans(&self) -> impl Iterator<Item = &RpfPlan> {
        self.context.rib.protection().instances.values().flat_map(|instance| &instance.rpf)
    }

    /// The router whose way a list's prefixes go, if they are not the IGP's own.
    fn exit<'a>(&'a self, list: &'a PathList) -> Option<&'a str> {
        match &list.recipe {
            Recipe::Exit(_, name) => Some(name),
            Recipe::Group(_, _, Class::Bgp(_)) => {
                let (.., choice) =
                    self.context.rib.protection().neighbor(&list.legs.first()?.primary)?;
                Some(&choice.primary.neighbor)
            }
            _ => None,
        }
    }

    fn hop(&self, adjacency: &Adjacency) -> Option<Hop> {
        let ifindex: u32 = self.context.ifindex(adjacency)?;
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
        preference: Option<u32>,
    ) -> Option<Rpf> {
        let live: Vec<&Gateway> = legs
            .iter()
            .map(|leg| &leg.primary.gateway)
            .filter(|gateway| self.context.adjacencies.state(gateway).is_trusted())
            .collect();
        let all = routes[0]
            .primaries
            .iter()
            .enumerate()
            .filter_map(|(at, primary)| Some((at, plan.adjacencies.get(&primary.hop)?)));
        let agreed = all.filter(|(_, adjacency)| {
            live.is_empty() || live.iter().any(|gateway| adjacency.owns(gateway))
        });
        let (at, adjacency): (usize, &Arc<Adjacency>) =
            agreed.find_or_first(|(_, adjacency)| {
                self.context.adjacencies.neighbor_state(adjacency).is_trusted()
            })?;
        let [best, plain] =
            routes.each_ref().map(|route| self.secondary(plan, &route.primaries[at], family));
        Some(Rpf {
            primary: self.hop(adjacency)?,
            metric: self.metric(preference.unwrap_or(preference_of(plan.igp)), routes[0].metric.0),
            next_hop: None,
            secondaries: [best.or_else(|why| plain.clone().or(Err(why))), plain],
        })
    }

    /// A secondary on another interface of the primary's physical port is none.
    pub fn look_up(&self, address: IpAddr) -> Option<Rpf> {
        let (mut rpf, all): (Rpf, &Interfaces) = (self.find(address)?, self.context.interfaces);
        let port = |hop: &Hop| Some(kernel::port(all.get(&hop.ifindex)?, all));
        let is_beside = |hop: &Hop| {
            let ports = port(hop).zip(port(&rpf.primary));
            ports.is_some_and(|(own, other)| own != other && own.shares_fate(&other))
        };
        for secondary in rpf.secondaries.iter_mut().filter(|it| it.as_ref().is_ok_and(is_beside)) {
            *secondary = Err("the alternate leaves by the same port");
        }
        Some(rpf)
    }

    /// A route by BGP goes the way of its next hop, which its Joins then name (RFC 5496).
    fn find(&self, address: IpAddr) -> Option<Rpf> {
        let list: Option<&PathList> =
            self.context.rib.lookup(Destination::Prefix(address.into())).map(|(_, list)| list);
        let next_hop: Option<IpAddr> =
            list.and_then(|list| self.next_hop(list, net::family(address)));
        let own: Rpf = self.by_route(address)?;
        let Some(next_hop) =
            next_hop.filter(|&it| it != address && !own.primary.addresses.is_empty())
        else {
            return Some(own);
        };
        let way: Rpf =
            self.by_route(next_hop).filter(|way| !way.primary.addresses.is_empty()).unwrap_or(own);
        Some(Rpf {
            metric: self.metric(INTERNAL_BGP, way.metric & u64::from(u32::MAX)),
            ..way.by_next_hop(next_hop)
        })
    }

    fn by_route(&self, address: IpAddr) -> Option<Rpf> {
        let (family, found) =
            (net::family(address), self.context.rib.longest_match(address.into()));
        if self.is_own(address) {
            return None;
        } else if let Some((_, Forwarding::Interface(ifindex))) = found {
            return Some(Rpf::attached(ifindex));
        }
        let list: Option<&PathList> = match found {
            Some((_, Forwarding::Paths(id))) => self.context.rib.list(id),
            _ => None,
        };
        let (legs, exit): (&[Leg], Option<&str>) =
            list.map(|list| (&list.legs[..], self.exit(list))).unwrap_or_default();
        let (rib, network) = (self.context.rib, found.map(|(network, _)| network));
        let route: Option<&model::Route> =
            network.and_then(|it| rib.table(Origin::Kernel).get(it)).map(Arc::as_ref);
        let preference: Option<u32> = list.and_then(|list| self.foreign_preference(list, route));
        let own: Option<&RpfPlan> =
            network.and_then(|network| rib.protection().planned(network, route)?.1.rpf.as_ref());
        let mut plans = self.plans().filter(|&plan| own.is_none_or(|own| std::ptr::eq(own, plan)));
        let planned = plans.find_map(|plan| match plan.owners.get(&address) {
            Some(&router) => self.planned(plan, plan.to_router(router, family)?, &[], family, None),
            None => {
                let routes = match exit {
                    Some(name) => plan.to_router(*plan.routers.get(name)?, family),
                    None => plan.routes.get(plan.prefixes.get(&found?.0)?),
                };
                self.planned(plan, routes?, legs, family, preference)
            }
        });
        planned.or_else(|| {
            let leg: &Leg = legs.iter().find_or_first(|leg| {
                self.context.adjacencies.state(&leg.primary.gateway).is_trusted()
            })?;
            let backup = (leg.backup_hop().filter(|backup| backup.is_plain()))
                .and_then(|backup| self.by_gateway(&backup.gateway))
                .ok_or("its unicast route has no plain backup");
            Some(Rpf {
                primary: self.by_gateway(&leg.primary.gateway)?,
                // BIRD marks all its routes alike, and has no IS-IS.
                metric: self
                    .metric(preference.unwrap_or(OSPF), route.map_or(0, |it| it.metric.into())),
                next_hop: None,
                secondaries: [backup.clone(), backup],
            })
        })
    }
}

impl Surroundings for View<'_> {
    fn is_own(&self, address: IpAddr) -> bool {
        self.context.interfaces.values().any(|interface| interface.addresses.contains(&address))
            || self.plans().any(|plan| plan.owners.get(&address) == Some(&plan.root))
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
        self.plans().find_map(|plan| {
            let router: RouterId = *plan.owners.get(&address)?;
            let (_, link) =
                *plan.addresses[router.index()].iter().find(|(other, _)| *other == address)?;
            let ways = plan.adjacencies.iter().filter(|(hop, _)| {
                hop.neighbor == router && link.is_none_or(|link| link == hop.link)
            });
            self.hop(
                ways.min_by_key(|(hop, adjacency)| {
                    (!self.context.adjacencies.neighbor_state(adjacency).is_trusted(), hop.link)
                })?
                .1,
            )
        })
    }

    fn progress(&self, tree: TreeId) -> Option<Progress> {
        let slot: &TreeSlot = self.table.slot(tree)?;
        let way: &WaySlot = slot.way(slot.active.get() as usize);
        Some(Progress {
            active: way.ifindex(),
            has_delivered: way.packets.get() > 0,
            accepted: slot.accepted.get(),
        })
    }
}
