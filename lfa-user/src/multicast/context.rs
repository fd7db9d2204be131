//! The rest of the router, as multicast reads it.

use std::net::IpAddr;

use lfa_common::board::{LinkSlot, PeerSlot};

use crate::{
    adjacency::Adjacencies, detect::bfd::Bfd, fib::bpf::Bpf, kernel::interfaces::Interfaces,
    model::Adjacency, rib::Rib,
};

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub interfaces: &'a Interfaces,
    pub adjacencies: &'a Adjacencies,
    pub rib: &'a Rib,
    pub bpf: &'a Bpf,
    pub bfd: Option<&'a Bfd>,
}

impl Context<'_> {
    pub fn ifindex(&self, adjacency: &Adjacency) -> Option<u32> {
        self.adjacencies.link(&adjacency.link)?.ifindex()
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
