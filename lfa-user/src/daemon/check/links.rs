//! The links that `lfa run` would find, and so what it would ask of the ports.

use std::{collections::BTreeSet, net::IpAddr};

use crate::{
    kernel::{
        interfaces::Interface,
        routes::Hop,
        system::System,
        table::{Best, Table},
    },
    model::{Configured, Gateway, Role},
    net::{self, Family},
};

#[derive(Default)]
pub struct Links {
    /// An interface may be there several times.
    pub roles: Vec<(u32, Role)>,
    /// Those that have routes.
    pub families: BTreeSet<Family>,
}

impl Links {
    /// Takes these interfaces as links, with routes in the families of their addresses.
    pub fn assume<'a>(interfaces: impl Iterator<Item = &'a Interface>) -> Self {
        let mut links: Self = Self::default();
        for interface in interfaces {
            links.roles.push((interface.index, Role::Link));
            let global = interface.addresses.iter().filter(|&&it| !net::is_link_local(it));
            links.families.extend(global.map(|&address| net::family(address)));
        }
        links
    }

    /// Those of the kernel's routes, of the configured backups, and on which an IGP runs. With a
    /// BGP session, every gateway is taken to be a peer.
    pub fn beside_daemon(
        system: &System,
        table: &Table,
        configured: &Configured,
        igp_interfaces: &BTreeSet<String>,
        has_bgp_session: bool,
    ) -> Self {
        let mut links: Self = Self::default();
        let mut hops: BTreeSet<(u32, IpAddr)> = BTreeSet::new();
        for network in table.networks() {
            let Some(Best::Route(route)) = table.best(network) else { continue };
            for Hop { ifindex, gateway, .. } in table.hops(&route.via).into_iter().flatten() {
                if let Some(gateway) = gateway {
                    hops.insert((ifindex, gateway));
                    links.families.insert(net::family(network.addr()));
                }
            }
        }
        for (ifindex, address) in hops {
            let Some(interface) = system.interfaces.get(&ifindex) else { continue };
            let gateway: Gateway = Gateway { link: interface.name.as_str().into(), address };
            let is_neighbor: bool = has_bgp_session || configured.backup(&gateway).is_some();
            links.roles.push((ifindex, if is_neighbor { Role::Link } else { Role::Egress }));
        }
        let named = configured.named().map(|gateway| &*gateway.link);
        for name in named.chain(igp_interfaces.iter().map(String::as_str)) {
            links
                .roles
                .extend(system.interface(name).map(|interface| (interface.index, Role::Link)));
        }
        links
    }
}
