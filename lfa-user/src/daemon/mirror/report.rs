//! `lfa routes` for a mirror: what XDP really does, with the plan's details where they apply.

use std::collections::{BTreeMap, HashSet};

use ipnet::IpNet;
use itertools::Itertools;

use super::{Mirror, lists::List, protection::Class};
use crate::{
    daemon::{chassis::Chassis, needs::Gateway, router::Routing},
    kernel::table::Best,
    plan::{
        Distance, Method,
        report::{BackupReport, ExitReport, HopReport, PlanReport, PrimaryReport, RouteReport},
    },
};

/// A gateway that is no IGP neighbour goes by its address.
fn hop(mirror: &Mirror, gateway: &Gateway) -> HopReport {
    let mut adjacencies = mirror.protection.instances.values().flat_map(|known| &known.adjacencies);
    let neighbor: Option<String> = adjacencies
        .find(|adjacency| adjacency.owns(gateway))
        .map(|adjacency| adjacency.neighbor.clone());
    HopReport {
        link: gateway.link.to_string(),
        neighbor: neighbor.unwrap_or_else(|| gateway.address.to_string()),
    }
}

/// None for a list without legs, whose packets go to the kernel.
pub fn one(mirror: &Mirror, network: IpNet, list: &List) -> Option<RouteReport> {
    let planned: Option<&RouteReport> = mirror
        .protection
        .instances
        .values()
        .find_map(|known| Some(&known.report.routes[known.prefixes.get(&network)?.1]));
    let primaries = list.legs.iter().zip(&list.reasons).dedup().map(|(leg, reason)| {
        let primary: HopReport = hop(mirror, &leg.primary);
        let source: Option<&PrimaryReport> = match list.key.class {
            Class::Planned(..) => {
                planned.and_then(|route| route.primaries.iter().find(|other| other.hop == primary))
            }
            Class::Bgp => mirror.protection.next_hop(&leg.primary).map(|(_, report)| report),
            Class::Other => None,
        };
        let backup = leg.backup.as_ref().map(|gateway| hop(mirror, gateway)).map(|hop| {
            let detailed =
                source.and_then(|source| source.backup.clone()).filter(|backup| backup.hop == hop);
            let protects: Vec<String> =
                (hop.link != primary.link).then(|| "link".to_owned()).into_iter().collect();
            detailed.unwrap_or(BackupReport {
                hop,
                method: Method::Lfa,
                protects,
                downstream: false,
                metric: Distance(0),
                segments: Vec::new(),
                tunnel: None,
            })
        });
        PrimaryReport {
            hop: primary,
            gateway: Some(leg.primary.address),
            unprotected: backup.is_none().then(|| (*reason).to_owned()),
            backup,
        }
    });
    let in_kernel: u32 =
        if let Some(Best::Route(route)) = mirror.rib.best(network) { route.metric } else { 0 };
    (!list.legs.is_empty()).then(|| RouteReport {
        destination: network.to_string(),
        metric: planned.map_or(Distance(in_kernel.into()), |route| route.metric),
        primaries: primaries.collect(),
        kernel: None,
    })
}

/// The IGP's routers and prefixes. Every other route is only counted, by its first gateway.
pub fn all(mirror: &Mirror, chassis: &Chassis) -> PlanReport {
    let mut report: PlanReport = PlanReport { root: mirror.root(), ..PlanReport::default() };
    let mut listed: HashSet<&str> = HashSet::new();
    let planned = mirror.protection.instances.values().flat_map(|known| &known.report.routes);
    for route in planned.filter(|route| listed.insert(&route.destination)) {
        let Ok(network) = route.destination.parse::<IpNet>() else {
            report.routes.push(route.clone());
            continue;
        };
        let actual = chassis
            .dataplane
            .route(network)
            .and_then(|entry| one(mirror, network, mirror.lists.get(entry)?));
        report.routes.push(actual.unwrap_or_else(|| RouteReport {
            primaries: Vec::new(),
            kernel: Some("the kernel has no route for it by a gateway".to_owned()),
            ..route.clone()
        }));
    }
    let mut exits: BTreeMap<String, usize> = BTreeMap::new();
    for list in mirror.lists.iter().filter(|list| !matches!(list.key.class, Class::Planned(..))) {
        list.legs.first().into_iter().for_each(|leg| {
            *exits.entry(hop(mirror, &leg.primary).neighbor).or_default() += list.prefixes
        });
    }
    report.exits = exits.into_iter().map(|(via, prefixes)| ExitReport { via, prefixes }).collect();
    report
}
