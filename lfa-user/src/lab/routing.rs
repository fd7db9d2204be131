//! The routes of everything in the lab that does not run `lfa`.

use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::route::{
    RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};

use rustix::io::Errno;

use super::{
    addressing::Addressing,
    interrupt,
    namespace::Namespace,
    network::{EDGE_PORT, HOST_PORT, LOOPBACK, Network},
    scenario::Scenario,
};
use crate::{
    kernel::{
        neighbors::{self, NeighborKey},
        netlink::Netlink,
        routes, sysctl,
    },
    net::{self, Family},
    plan::Hop,
};

const PRIMARY_METRIC: u32 = 100;
const FALLBACK_METRIC: u32 = 200;

/// Adds routes by one gateway, and resolves it, as traffic before the lab began would have.
fn add(
    namespace: &Namespace,
    networks: &[IpNet],
    ifindex: u32,
    address: IpAddr,
    metric: u32,
) -> Result<()> {
    let mut netlink: Netlink = namespace.netlink()?;
    for part in networks.chunks(1 << 16) {
        interrupt::check()?;
        let requests = part.iter().map(|&network| {
            let mut message: RouteMessage = routes::message(network, metric);
            message
                .attributes
                .extend([RouteAttribute::Gateway(address.into()), RouteAttribute::Oif(ifindex)]);
            // Which routing daemons take for the kernel's own.
            message.header.protocol = RouteProtocol::Boot;
            (libc::RTM_NEWROUTE, NLM_F_CREATE, message)
        });
        netlink.batch(requests, &[Errno::EXIST]).context("cannot add the lab's routes")?;
    }
    Ok(neighbors::resolve(&mut netlink, NeighborKey { ifindex, address })?)
}

/// Makes every address the sink's own.
fn hold_everything(sink: &Namespace, family: Family) -> Result<()> {
    // Its router's address is now one of them.
    sink.enter(|| sysctl::write("ipv4/conf/all/accept_local", 1))?;
    let mut message: RouteMessage = routes::message(net::default_route(family), 0);
    message.header.kind = RouteType::Local;
    message.header.scope = RouteScope::Host;
    message.attributes.push(RouteAttribute::Oif(LOOPBACK));
    Ok(sink.netlink()?.request(libc::RTM_NEWROUTE, NLM_F_CREATE, &message)?)
}

/// Probes are the only traffic, so each router needs one route: a default toward the sink.
/// A port that was set down has lost its route, so this is done before each cut.
pub fn install_static(network: &Network<'_>, scenario: &Scenario) -> Result<()> {
    let addressing: &Addressing = network.addressing;
    let everything: [IpNet; 1] = [net::default_route(addressing.family)];
    for (router, hop) in network.topology.router_ids().zip(&scenario.next_hops) {
        if let Some(hop) = hop.filter(|_| router != scenario.repairing && !scenario.is_everywhere) {
            add(
                network.router(router),
                &everything,
                network.port(hop.link, router).index,
                network.gateway(hop),
                PRIMARY_METRIC,
            )?;
        }
    }
    Ok(())
}

/// The default route of the host in this place.
pub fn install_host(network: &Network<'_>, host: usize) -> Result<()> {
    let addressing: &Addressing = network.addressing;
    let everything: [IpNet; 1] = [net::default_route(addressing.family)];
    add(
        &network.hosts[host],
        &everything,
        HOST_PORT,
        addressing.hosts[host].router.addr(),
        PRIMARY_METRIC,
    )
}

/// The source's default route, and the last router's routes to these networks at the sink.
pub fn install_hosts(network: &Network<'_>, scenario: &Scenario, networks: &[IpNet]) -> Result<()> {
    let addressing: &Addressing = network.addressing;
    if addressing.sink_holds_table {
        hold_everything(network.sink(), addressing.family)?;
    }
    add(
        network.router(scenario.to),
        networks,
        EDGE_PORT,
        addressing.sink().host.addr(),
        PRIMARY_METRIC,
    )?;
    install_host(network, 0)
}

/// The best that the kernel can do alone: the same backup as a second route with a higher metric,
/// which takes over once the first is marked as having no carrier.
pub fn install_fallback(network: &Network<'_>, scenario: &Scenario, table: &[IpNet]) -> Result<()> {
    let namespace: &Namespace = network.router(scenario.repairing);
    let family: &str = if network.addressing.family == Family::V4 { "ipv4" } else { "ipv6" };
    namespace
        .enter(|| sysctl::write(&format!("{family}/conf/all/ignore_routes_with_linkdown"), 1))?;
    let networks: Vec<IpNet> = [table, &[network.addressing.sink().host.trunc()]].concat();
    let backup: Option<(Hop, u32)> =
        scenario.primary.backup.as_ref().ok().map(|backup| (backup.hop, FALLBACK_METRIC));
    [(scenario.primary.hop, PRIMARY_METRIC)].into_iter().chain(backup).try_for_each(
        |(hop, metric)| {
            add(
                namespace,
                &networks,
                network.port(hop.link, scenario.repairing).index,
                network.gateway(hop),
                metric,
            )
        },
    )
}
