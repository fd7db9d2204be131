//! `lfa routes`: what XDP really does, with the plan's details where they apply.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;

use super::{
    Router,
    standing::{Judge, OUTRANKED, UNFOLLOWED},
};
use crate::{
    daemon::status::Routes,
    error::bad_input,
    model::{Choice, Forwarding, Gateway, Instance, Leg, Origin, PlannedRoute},
    multicast::status::TreeStatus,
    net::Family,
    plan::{
        Distance, Method,
        report::{BackupReport, ExitReport, HopReport, PlanReport, PrimaryReport, RouteReport},
    },
    rib::{Class, PathList, Recipe},
};

fn reported((instance, at): (&Instance, usize)) -> &RouteReport {
    &instance.report.routes[at]
}

impl Router {
    /// All routes and trees, or those by which XDP forwards to `destination`.
    pub(super) fn routes(&self, destination: Option<IpNet>) -> Result<Routes> {
        let all =
            self.multicast.iter().flat_map(|multicast| multicast.status(self.context()).trees);
        let trees: Vec<TreeStatus> = all
            .filter(|tree| destination.is_none_or(|destination| destination.contains(&tree.group)))
            .collect();
        let judge: Judge<'_> = Judge::new(self)?;
        let mut unicast: PlanReport = PlanReport { root: self.root(), ..PlanReport::default() };
        match destination {
            None => (unicast.routes, unicast.exits) = (self.planned_routes(&judge), self.exits()),
            Some(_) if !trees.is_empty() => {}
            Some(destination) => {
                let (network, forwarding) = self
                    .rib
                    .longest_match(destination)
                    .ok_or_else(|| bad_input!("there is no route to {destination}"))?;
                unicast.routes.push(self.route(&judge, network, Some(forwarding)));
            }
        }
        Ok(Routes { unicast, trees })
    }

    /// The plans' routers and prefixes.
    fn planned_routes(&self, judge: &Judge<'_>) -> Vec<RouteReport> {
        let mut listed: HashSet<&str> = HashSet::new();
        let all = self
            .rib
            .protection()
            .instances
            .values()
            .flat_map(|instance| instance.routes.iter().zip(&instance.report.routes));
        let describe = |(route, planned): (&PlannedRoute, &RouteReport)| match route.network {
            Some(network) => {
                let mut report: RouteReport =
                    self.route(judge, network, self.rib.selected().get(network).copied());
                // A file's routes are listed as `lfa plan` lists them.
                report
                    .primaries
                    .iter_mut()
                    .filter(|_| self.linux.is_some())
                    .for_each(|primary| primary.gateway = None);
                RouteReport {
                    metric: if report.metric == Distance(0) {
                        planned.metric
                    } else {
                        report.metric
                    },
                    ..report
                }
            }
            None => self.to_router(judge, route, planned),
        };
        all.filter(|(_, planned)| listed.insert(&planned.destination)).map(describe).collect()
    }

    /// The way to a router is no entry in the tables. It has the plan's backup if that would work
    /// for each family that has routes.
    fn to_router(
        &self,
        judge: &Judge<'_>,
        route: &PlannedRoute,
        planned: &RouteReport,
    ) -> RouteReport {
        let mut report: RouteReport = planned.clone();
        for primary in report.primaries.iter_mut().filter(|primary| primary.backup.is_some()) {
            let is_this = |choice: &&Choice| {
                *choice.primary.link == primary.hop.link
                    && choice.primary.neighbor == primary.hop.neighbor
            };
            let leg =
                |&family: &Family| route.choices[family as usize].iter().find(is_this)?.leg(family);
            let mut legs =
                self.rib.needs().families.iter().filter_map(leg).filter(|leg| leg.backup.is_ok());
            primary.unprotected = legs.find_map(|leg| judge.backup(&leg).err());
            primary.backup.take_if(|_| primary.unprotected.is_some());
        }
        report
    }

    /// Every other route is only counted, by its exit or its first gateway.
    fn exits(&self) -> Vec<ExitReport> {
        let mut exits: BTreeMap<String, usize> = BTreeMap::new();
        for (_, list) in self.rib.lists() {
            let via: Option<String> = match &list.recipe {
                Recipe::Exit(_, name) => Some(name.to_string()),
                Recipe::Group(_, _, Class::Bgp(_) | Class::Other) | Recipe::Withdrawn => {
                    list.legs.first().map(|leg| self.hop(&leg.primary.gateway).neighbor)
                }
                _ => None,
            };
            via.into_iter()
                .for_each(|via| *exits.entry(via).or_default() += list.prefixes + list.outranked);
        }
        exits.into_iter().map(|(via, prefixes)| ExitReport { via, prefixes }).collect()
    }

    fn route(
        &self,
        judge: &Judge<'_>,
        network: IpNet,
        forwarding: Option<Forwarding>,
    ) -> RouteReport {
        let list: Result<&PathList, &str> = match forwarding {
            Some(Forwarding::Paths(id)) => {
                self.rib.list(id).filter(|list| !list.legs.is_empty()).ok_or(UNFOLLOWED)
            }
            Some(Forwarding::Outranked(_)) => Err(OUTRANKED),
            Some(Forwarding::Local) => Err("it is this machine's own, or is never forwarded"),
            Some(Forwarding::Interface(_)) => {
                Err("the kernel's route leads straight out of an interface")
            }
            Some(Forwarding::Kernel | Forwarding::Ignored) => Err(UNFOLLOWED),
            None => Err("the kernel has no route for it by a gateway"),
        };
        let protection = self.rib.protection();
        let installed = self.rib.table(Origin::Kernel).get(network).map(Arc::as_ref);
        let planned: Option<&RouteReport> = match list.map(|list| &list.recipe) {
            Ok(Recipe::Exit(family, name)) => protection.router(name, *family).map(reported),
            _ => protection
                .planned(network, installed)
                .map(|(_, instance, at)| reported((instance, at))),
        };
        let primary = |(list, leg): (&PathList, &Leg)| {
            let planned: Option<&RouteReport> = match list.recipe.learnt() {
                Some(learnt) => (protection.exits_behind(&leg.primary.gateway, learnt).first())
                    .filter(|_| leg.backup.as_ref().is_ok_and(|backup| backup.is_alternate))
                    .and_then(|(_, exit)| exit.plan.as_ref())
                    .map(|plan| reported((&protection.instances[&plan.route.0], plan.route.1))),
                None => planned,
            };
            self.primary(judge, leg, planned)
        };
        let in_kernel = || installed.filter(|_| list.is_ok()).map_or(0, |route| route.metric);
        RouteReport {
            destination: network.to_string(),
            metric: planned.map_or_else(|| Distance(in_kernel().into()), |route| route.metric),
            primaries: list
                .iter()
                .flat_map(|&list| list.legs.iter().dedup().map(move |leg| (list, leg)))
                .map(primary)
                .collect(),
            kernel: list.err().map(str::to_owned),
        }
    }

    fn primary(
        &self,
        judge: &Judge<'_>,
        leg: &Leg,
        planned: Option<&RouteReport>,
    ) -> PrimaryReport {
        let hop: HopReport = self.hop(&leg.primary.gateway);
        let backup = judge.backup(leg).map(|backup| {
            let by: HopReport = self.hop(&backup.next_hop.gateway);
            let planned = planned.and_then(|route| {
                route.primaries.iter().find(|other| other.hop == hop)?.backup.clone()
            });
            let mut report: BackupReport =
                planned.filter(|planned| planned.hop == by).unwrap_or_else(|| BackupReport {
                    hop: by,
                    method: Method::Lfa,
                    protects: ["link"]
                        .into_iter()
                        .chain(backup.protects_node.then_some("node"))
                        .map(str::to_owned)
                        .collect(),
                    downstream: false,
                    metric: Distance(0),
                    segments: Vec::new(),
                    tunnel: None,
                    caveats: Vec::new(),
                });
            report.tunnel = backup.next_hop.tunnel.as_ref().map(|tunnel| tunnel.header.clone());
            report.protects.retain(|what| match what.as_str() {
                "link" => !judge.shares_port(&leg.primary, &backup.next_hop),
                what => what != "node" || backup.protects_node,
            });
            report
        });
        PrimaryReport {
            hop,
            gateway: Some(leg.primary.gateway.address),
            unprotected: backup.as_ref().err().cloned(),
            backup: backup.ok(),
        }
    }

    /// A gateway that is no known neighbour goes by its address.
    fn hop(&self, gateway: &Gateway) -> HopReport {
        let neighbor: String = self
            .adjacencies
            .owner(gateway)
            .map_or_else(|| gateway.address.to_string(), |owner| owner.neighbor.clone());
        HopReport { link: gateway.link.to_string(), neighbor }
    }
}
