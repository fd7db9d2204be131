//! The interfaces, neighbours and gateways that a mirror needs.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;

use super::{
    Endpoint, StaticBackup,
    lists::Lists,
    protection::{Configured, Protection},
};
use crate::{
    daemon::{
        chassis::Chassis,
        locals::LocalTable,
        needs::{Adjacency, Gateway, Leg, LinkName, LocalLink, Needs, Seat},
    },
    error::bad_input,
    kernel::{
        routes::Hop,
        table::{Best, Table},
    },
    net::{self, Family},
};

/// The interface that was named, or else that of the subnet which holds the address.
fn interface(endpoint: &Endpoint, rib: &Table, chassis: &Chassis) -> Option<LinkName> {
    let interfaces = &chassis.system.interfaces;
    if let Some(name) = &endpoint.interface {
        return interfaces
            .values()
            .any(|interface| interface.name == *name)
            .then(|| name.as_str().into());
    }
    let Best::Route(route) =
        net::covering(endpoint.address).find_map(|network| rib.best(network))?
    else {
        return None;
    };
    let [Hop { ifindex, gateway: None, .. }] = rib.hops(&route.way)?[..] else { return None };
    Some(interfaces.get(&ifindex)?.name.as_str().into())
}

pub fn check_backups<'a>(
    backups: impl IntoIterator<Item = &'a StaticBackup>,
    rib: &Table,
    chassis: &Chassis,
) -> Result<()> {
    for StaticBackup { gateway, via, place } in backups {
        if let Some(lost) =
            [gateway, via].into_iter().find(|endpoint| interface(endpoint, rib, chassis).is_none())
        {
            return Err(match &lost.interface {
                Some(name) => bad_input!("{place}: there is no interface {name}"),
                None => bad_input!(
                    "{place}: {0} is on no subnet of an interface that is up; correct it, or write {0}%INTERFACE",
                    lost.address
                ),
            });
        }
    }
    Ok(())
}

/// An interface that is set down loses its subnet, so what was `known` stays.
pub fn locate_backups(
    backups: &[StaticBackup],
    rib: &Table,
    chassis: &Chassis,
    known: &[Configured],
) -> Vec<Configured> {
    let locate = |endpoint: &Endpoint| {
        let earlier = || {
            known
                .iter()
                .flat_map(|pair| [&pair.primary, &pair.backup])
                .find(|(_, address)| *address == endpoint.address)
                .cloned()
        };
        interface(endpoint, rib, chassis).map(|link| (link, endpoint.address)).or_else(earlier)
    };
    backups
        .iter()
        .filter_map(|backup| {
            Some(Configured { primary: locate(&backup.gateway)?, backup: locate(&backup.via)? })
        })
        .collect()
}

/// While the local delay runs, labelled traffic keeps its repairs too.
pub fn needs(lists: &Lists, protection: &Protection, chassis: &Chassis, delaying: bool) -> Needs {
    let tables = protection.instances.values().flat_map(|known| known.locals.0.iter());
    let locals: LocalTable = if delaying {
        chassis.needs.locals.clone()
    } else {
        LocalTable(Arc::new(tables.map(|(local, action)| (*local, action.clone())).collect()))
    };
    let named = protection.configured.iter().flat_map(|pair| [&pair.primary, &pair.backup]);
    let named = named.map(|(link, address)| Adjacency {
        link: link.clone(),
        neighbor: address.to_string(),
        addresses: vec![*address],
    });
    let planned = protection
        .instances
        .values()
        .flat_map(|known| &known.adjacencies)
        .map(|adjacency| (**adjacency).clone());
    // A daemon forgets a neighbour with its link, but the status should show that it is down.
    let lost =
        chassis.needs.adjacencies.iter().filter(|adjacency| !chassis.is_up(adjacency)).cloned();
    let mut merged: BTreeMap<(LinkName, String), Vec<_>> = BTreeMap::new();
    for Adjacency { link, neighbor, addresses } in planned.chain(named).chain(lost) {
        let all: &mut Vec<_> = merged.entry((link, neighbor)).or_default();
        all.extend(
            addresses.into_iter().filter(|address| !all.contains(address)).collect::<Vec<_>>(),
        );
    }
    let adjacencies: Vec<Adjacency> = merged
        .into_iter()
        .map(|((link, neighbor), addresses)| Adjacency { link, neighbor, addresses })
        .collect();

    let used =
        || lists.iter().flat_map(|list| &list.legs).chain(locals.legs()).flat_map(Leg::gateways);
    // Every neighbour is kept resolved, since any of them may be the next primary.
    let ready = adjacencies.iter().flat_map(|adjacency| {
        Family::BOTH.into_iter().filter_map(|family| adjacency.gateway(family, family))
    });
    let gateways = used().cloned().chain(ready).collect::<std::collections::HashSet<Gateway>>();

    let attached: BTreeSet<&str> = (protection
        .instances
        .values()
        .flat_map(|known| &known.view.interfaces)
        .map(String::as_str))
    .chain(adjacencies.iter().map(|adjacency| &*adjacency.link))
    .chain(
        chassis.needs.links.iter().filter(|link| link.seat == Seat::Named).map(|link| &*link.name),
    )
    .collect();
    let had = chassis
        .needs
        .links
        .iter()
        .filter(|link| link.seat == Seat::Adjacent)
        .map(|link| &*link.name);
    let adjacent: BTreeSet<&str> = protection
        .instances
        .values()
        .flat_map(|known| &known.adjacencies)
        .map(|adjacency| &*adjacency.link)
        .chain(had)
        .collect();
    let links =
        chassis.system.interfaces.values().filter(|interface| interface.name != "lo").filter_map(
            |interface| {
                let name: &str = &interface.name;
                let is_egress = || {
                    gateways.iter().any(|gateway| *gateway.link == *name).then_some(Seat::Egress)
                };
                Some(LocalLink {
                    name: name.into(),
                    seat: adjacent
                        .contains(name)
                        .then_some(Seat::Adjacent)
                        .or(attached.contains(name).then_some(Seat::Named))
                        .or_else(is_egress)?,
                })
            },
        );
    Needs {
        links: links.collect(),
        families: used().map(|gateway| gateway.family).collect(),
        gateways,
        adjacencies,
        locals,
    }
}
