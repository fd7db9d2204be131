//! A topology as namespaces: one for each router and each host, and one for the bridges.

use std::net::IpAddr;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{
    Options,
    addressing::{Addressing, Stub},
    interrupt,
    namespace::Namespace,
    wiring::Port,
};
use crate::{
    kernel::{
        ethtool::{SET_GRO, SET_TX_CHECKSUM},
        sysctl,
    },
    net::Family,
    plan::Hop,
    topology::{End, Link, LinkId, RouterId, Topology},
};

pub const LOOPBACK: u32 = 1;
/// A host's only port.
pub const HOST_PORT: u32 = 2;
/// The port of the router that it hangs on.
pub const EDGE_PORT: u32 = 3;
pub const HOST_MTU: u32 = 1500;
/// What links between routers carry besides, where there are tunnels.
const TUNNEL_ROOM: u32 = 200;
const FIRST_LINK_PORT: u32 = 10;
/// In place of a router's number, in the MAC address of a host or a bridge port.
const NO_ROUTER: RouterId = RouterId(0xffff);

/// A MAC address says whose it is, so that a frame shows which routers it passed between.
fn mac(owner: RouterId, port: u32) -> [u8; 6] {
    let ([.., a, b], [_, c, d, e]): ([u8; 4], [u8; 4]) =
        (owner.0.to_be_bytes(), port.to_be_bytes());
    [0x02, a, b, c, d, e]
}

pub fn owner_of(mac: &[u8]) -> Option<RouterId> {
    Some(RouterId(u16::from_be_bytes([mac[1], mac[2]]).into()))
        .filter(|&router| router != NO_ROUTER)
}

pub struct Network<'a> {
    pub topology: &'a Topology,
    pub addressing: &'a Addressing,
    pub routers: Vec<Namespace>,
    /// In the order of their addresses.
    pub hosts: Vec<Namespace>,
    pub switch: Namespace,
    /// The links that go through a bridge there: LANs, and those between two routers with `lfa`, where
    /// no tap would see a frame otherwise. For a capture, or the loops of a given plan, all do.
    pub bridged: Vec<bool>,
    /// Each link's first interface index. Its ends follow, and on a LAN their bridge ports.
    first_port: Vec<u32>,
    /// The kernel reports a veth's carrier at once, unless both its ends have the same index.
    batched_carrier: bool,
}

fn namespace(addressing: &Addressing, forwards: bool) -> Result<Namespace> {
    interrupt::check()?;
    let namespace: Namespace = Namespace::new()?;
    namespace.enter(|| {
        // A new namespace inherits these from the machine.
        for scope in ["all", "default"] {
            sysctl::write(&format!("ipv4/conf/{scope}/rp_filter"), 0)?;
            sysctl::write(&format!("ipv4/conf/{scope}/send_redirects"), 0)?;
        }
        sysctl::write("ipv4/ip_forward", forwards.into())?;
        if addressing.families.contains(&Family::V6) {
            sysctl::write("ipv6/conf/all/forwarding", forwards.into())?;
            sysctl::write("ipv6/conf/default/accept_dad", 0)?;
            sysctl::write("ipv6/conf/default/keep_addr_on_down", 1)
        } else if sysctl::read("ipv6/conf/default/disable_ipv6").is_some() {
            // Its chatter would fill the neighbour table, which all namespaces share.
            sysctl::write("ipv6/conf/default/disable_ipv6", 1)
        } else {
            Ok(())
        }
    })?;
    Port { namespace: &namespace, index: LOOPBACK }.set_up(true)?;
    Ok(namespace)
}

impl<'a> Network<'a> {
    pub fn build(
        topology: &'a Topology,
        addressing: &'a Addressing,
        runs_lfa: &dyn Fn(RouterId) -> bool,
        options: &Options,
    ) -> Result<Self> {
        let files: Rlimit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
        let first_port = topology.links.iter().scan(FIRST_LINK_PORT, |next, link| {
            Some(std::mem::replace(next, *next + 2 * link.ends.len() as u32 + 1))
        });
        let is_bridged = |id: LinkId| {
            topology.link(id).lan
                || topology.link(id).ends.iter().all(|end| runs_lfa(end.router))
                || options.pcap.is_some()
                || options.scheme().given.is_some()
        };
        let network: Self = Self {
            topology,
            addressing,
            routers: topology
                .router_ids()
                .map(|_| namespace(addressing, true))
                .collect::<Result<_>>()?,
            hosts: addressing
                .hosts
                .iter()
                .map(|_| namespace(addressing, false))
                .collect::<Result<_>>()?,
            switch: namespace(addressing, false)?,
            bridged: topology.link_ids().map(is_bridged).collect(),
            first_port: first_port.collect(),
            batched_carrier: options.batched_carrier,
        };
        let mtu: u32 = HOST_MTU + options.repair.encapsulation.map_or(0, |_| TUNNEL_ROOM);
        topology.link_ids().try_for_each(|link| network.wire(link, mtu, runs_lfa))?;
        for (host, &stub) in network.hosts.iter().zip(&addressing.hosts) {
            network.wire_host(host, stub, runs_lfa(stub.on))?;
        }
        Ok(network)
    }

    pub fn sink(&self) -> &Namespace {
        &self.hosts[1]
    }

    pub fn router(&self, router: RouterId) -> &Namespace {
        &self.routers[router.index()]
    }

    fn side(&self, link: LinkId, router: RouterId) -> usize {
        self.topology
            .link(link)
            .ends
            .iter()
            .position(|end| end.router == router)
            .expect("the router is on the link")
    }

    pub fn port(&self, link: LinkId, router: RouterId) -> Port<'_> {
        let shared: bool = self.batched_carrier && !self.bridged[link.index()];
        let offset: u32 = if shared { 0 } else { self.side(link, router) as u32 };
        Port { namespace: self.router(router), index: self.first_port[link.index()] + offset }
    }

    /// The other end of a router's veth. To set it down is to pull that router's cable.
    pub fn far_end(&self, id: LinkId, router: RouterId) -> Port<'_> {
        let link: &Link = self.topology.link(id);
        if !self.bridged[id.index()] {
            return self.port(id, link.ends[1 - self.side(id, router)].router);
        }
        let offset: u32 = if self.batched_carrier { 0 } else { link.ends.len() as u32 };
        Port { namespace: &self.switch, index: self.port(id, router).index + offset }
    }

    /// That of a link which has one.
    pub fn bridge(&self, id: LinkId) -> Port<'_> {
        let index: u32 = self.first_port[id.index()] + 2 * self.topology.link(id).ends.len() as u32;
        Port { namespace: &self.switch, index }
    }

    /// The neighbour's address in the probes' family.
    pub fn gateway(&self, hop: Hop) -> IpAddr {
        self.addressing
            .pick(&self.topology.link(hop.link).ends[self.side(hop.link, hop.neighbor)].addresses)
    }

    fn wire(&self, id: LinkId, mtu: u32, runs_lfa: &dyn Fn(RouterId) -> bool) -> Result<()> {
        interrupt::check()?;
        let link: &Link = self.topology.link(id);
        let join = |router: RouterId, far_owner: RouterId| -> Result<Port<'_>> {
            let (near, far): (Port<'_>, Port<'_>) =
                (self.port(id, router), self.far_end(id, router));
            near.create_veth(far, [mac(router, near.index), mac(far_owner, far.index)], mtu)
                .map(|()| far)
        };
        if self.bridged[id.index()] {
            let bridge: Port<'_> = self.bridge(id);
            bridge.create_bridge()?;
            for end in &link.ends {
                let port: Port<'_> = join(end.router, NO_ROUTER)?;
                port.join(bridge)?;
                if !link.lan {
                    port.set_flooding(true)?;
                }
            }
        } else {
            join(link.ends[0].router, link.ends[1].router)?;
        }
        for End { router, addresses, .. } in &link.ends {
            self.port(id, *router).add_addresses(addresses)?;
            if runs_lfa(*router) {
                // A veth takes frames from native XDP only with GRO on.
                self.far_end(id, *router).set_offload(SET_GRO, true)?;
                // A veth gets native XDP only if its peer has no offload to lose.
                self.far_end(id, *router).set_offload(SET_TX_CHECKSUM, false)?;
            }
        }
        Ok(())
    }

    fn wire_host(&self, host: &Namespace, stub: Stub, is_on_lfa: bool) -> Result<()> {
        let (near, far): (Port<'_>, Port<'_>) = (
            Port { namespace: self.router(stub.on), index: EDGE_PORT },
            Port { namespace: host, index: HOST_PORT },
        );
        near.create_veth(far, [mac(stub.on, EDGE_PORT), mac(NO_ROUTER, HOST_PORT)], HOST_MTU)?;
        near.add_addresses(&[stub.router])?;
        far.add_addresses(&[stub.host])?;
        // A redirected frame cannot carry a promise to finish its checksum later.
        far.set_offload(SET_TX_CHECKSUM, false)?;
        far.set_offload(SET_GRO, is_on_lfa)
    }
}
