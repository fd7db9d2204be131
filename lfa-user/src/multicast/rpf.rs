//! The way toward each source, from the unicast table and a plan that needs no labels or SIDs.

use std::{cell::RefCell, collections::HashMap, net::IpAddr, sync::Arc};

use itertools::Itertools;

use super::{context::Context, table::Table};
use crate::{
    kernel::interfaces::Interfaces,
    model::{Adjacency, Forwarding, Gateway, Leg, Origin, RpfPlan},
    net::{self, Family},
    plan::{Backup, Primary, Route},
    protocol::{
        pim::{Attribute, Hop, Rpf, Surroundings},
        tree::TreeId,
    },
    rib::{Class, PathList, Recipe},
    source::kernel,
    topology::RouterId,
};

/// In an Assert. It is the distance that most routers give OSPF.
const PREFERENCE: u64 = 110 << 32;

/// The routes that the trees stand on, as they were when they were looked up.
pub type Cache = RefCell<HashMap<IpAddr, Option<Arc<Rpf>>>>;

pub struct View<'a> {
    pub context: Context<'a>,
    pub table: &'a Table,
    pub cache: &'a Cache,
}

impl View<'_> {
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
            metric: PREFERENCE | routes[0].metric.0.min(u32::MAX.into()),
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

    fn find(&self, address: IpAddr) -> Option<Rpf> {
        let (family, found) =
            (net::family(address), self.context.rib.longest_match(address.into()));
        if self.is_own(address) {
            return None;
        } else if let Some((_, Forwarding::Interface(ifindex))) = found {
            let why: Result<Hop, &'static str> = Err("the source is on one of this router's links");
            return Some(Rpf {
                primary: Hop { ifindex, ..Hop::default() },
                metric: 0,
                secondaries: [why.clone(), why],
            });
        }
        let list: Option<&PathList> = match found {
            Some((_, Forwarding::Paths(id))) => self.context.rib.list(id),
            _ => None,
        };
        let (legs, exit): (&[Leg], Option<&str>) =
            list.map(|list| (&list.legs[..], self.exit(list))).unwrap_or_default();
        let (rib, network) = (self.context.rib, found.map(|(network, _)| network));
        let installer = network.and_then(|network| {
            rib.protection()
                .planned(network, rib.table(Origin::Kernel).get(network).map(Arc::as_ref))
        });
        let own = installer.and_then(|(_, instance, _)| instance.rpf.as_ref());
        let mut plans = self.plans().filter(|&plan| own.is_none_or(|own| std::ptr::eq(own, plan)));
        let planned = plans.find_map(|plan| match plan.owners.get(&address) {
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
            let leg: &Leg = legs.iter().find_or_first(|leg| {
                self.context.adjacencies.state(&leg.primary.gateway).is_trusted()
            })?;
            let backup = (leg.backup_hop().filter(|backup| backup.is_plain()))
                .and_then(|backup| self.by_gateway(&backup.gateway))
                .ok_or("its unicast route has no plain backup");
            Some(Rpf {
                primary: self.by_gateway(&leg.primary.gateway)?,
                metric: PREFERENCE,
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

    fn progress(&self, tree: TreeId) -> Option<(u32, u64)> {
        self.table
            .slot(tree)
            .map(|slot| (slot.way(slot.active.get() as usize).ifindex(), slot.accepted.get()))
    }
}
