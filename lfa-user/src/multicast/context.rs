//! The rest of the router, as multicast reads it.

use std::net::IpAddr;

use lfa_common::board::{LinkSlot, NextHop, PeerSlot};

use crate::{
    adjacency::Adjacencies,
    detect::bfd::Bfd,
    fib::bpf::Bpf,
    kernel::interfaces::{Interface, Interfaces},
    model::Adjacency,
    net::Family,
    rib::Rib,
};

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub interfaces: &'a Interfaces,
    pub adjacencies: &'a Adjacencies,
    pub rib: &'a Rib,
    pub bpf: &'a Bpf,
    pub bfd: Option<&'a Bfd>,
    /// Each source of routes has had its first say.
    pub is_informed: bool,
}

impl Context<'_> {
    pub fn ifindex(&self, adjacency: &Adjacency) -> Option<u32> {
        self.adjacencies.link(&adjacency.link)?.ifindex()
    }

    pub fn name(&self, ifindex: u32) -> String {
        let interface: Option<&Interface> = self.interfaces.get(&ifindex);
        interface.map_or_else(|| ifindex.to_string(), |interface| interface.name.clone())
    }

    /// Whether some adjacency works.
    pub fn is_connected(&self) -> bool {
        self.adjacencies
            .iter()
            .any(|adjacency| !self.adjacencies.neighbor_state(adjacency).is_down())
    }

    /// Whether streams may leave by a port without the kernel's say.
    pub fn is_open(&self, port: u32, family: Family) -> bool {
        self.bpf.ports.get(port).is_some_and(|port| port.egress(family).has(NextHop::OPEN))
    }

    /// Zero for an interface that is no port.
    pub fn mtu(&self, port: u32, family: Family) -> u16 {
        self.bpf.ports.get(port).map_or(0, |port| port.egress(family).mtu)
    }

    /// BFD's word for the neighbour that has one of these addresses on an interface.
    pub fn peer(&self, ifindex: u32, addresses: &[IpAddr]) -> Option<PeerSlot> {
        addresses.iter().find_map(|&address| self.bfd?.peer_on(ifindex, address))
    }

    /// The words that say whether a neighbour on an interface is alive.
    pub fn liveness(&self, ifindex: u32, addresses: &[IpAddr]) -> (LinkSlot, PeerSlot) {
        let Some(name) = self.adjacencies.links_on(ifindex).first() else {
            return Default::default();
        };
        let peer: Option<PeerSlot> =
            self.bfd.zip(addresses.first()).map(|(bfd, &address)| bfd.peer(name, address));
        (self.bpf.next_hops.link_slot(name).unwrap_or_default(), peer.unwrap_or_default())
    }
}
