//! What is known of one link, and of the gateways on it.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Instant,
};

use lfa_common::device::MAX_MEMBERS;
use serde::{Deserialize, Serialize};

use super::{
    damping::Damping,
    state::{Fault, State},
};
use crate::{
    kernel::{
        interfaces::{Interface, Interfaces},
        neighbors::{Gateway, Neighbor, NeighborKey},
    },
    model::{Adjacency, Link},
};

/// A link's interface, as the latest survey saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    pub ifindex: u32,
    /// The interface that XDP sends on: a VLAN's parent, or else itself.
    pub egress_ifindex: u32,
    /// The interface at the bottom of its stack, whose carrier it follows.
    pub carrier_ifindex: u32,
    /// If that is a bond or a bridge, the members of which one must have carrier. The rest are zero.
    pub members: [u32; MAX_MEMBERS],
    pub carrier_losses: u32,
    pub has_carrier: bool,
    /// The kernel sends on it. An earlier ARP request is lost, and the next comes a second later.
    pub is_running: bool,
    pub is_ethernet: bool,
}

impl Port {
    pub fn of(interface: &Interface, all: &Interfaces) -> Self {
        let (parent, _): (&Interface, Option<u16>) = interface.port(all);
        let lowest: &Interface = interface.lowest(all);
        let members: Vec<&Interface> =
            lowest.eligible_members(all).map(|member| member.lowest(all)).collect();
        let has_member: bool = members.is_empty() || members.iter().any(|member| member.carrier);
        let watched = |at: usize| members.get(at).filter(|_| members.len() <= MAX_MEMBERS);
        Self {
            members: std::array::from_fn(|at| watched(at).map_or(0, |member| member.index)),
            ifindex: interface.index,
            egress_ifindex: parent.index,
            carrier_ifindex: lowest.index,
            carrier_losses: lowest.carrier_losses,
            has_carrier: interface.carrier && parent.carrier && lowest.carrier && has_member,
            is_running: interface.is_running,
            is_ethernet: interface.mac.is_some(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GatewayState {
    /// None unless it is to be kept resolved.
    pub neighbor: Option<Neighbor>,
    /// The kernel forgets its neighbours with their link, and carrier can return long before they
    /// answer again. So from a failure until the next answer, no MAC address means down.
    pub is_doubted: bool,
    /// The kernel still has its MAC address, but it answers none of `lfa`'s requests.
    pub is_silent: bool,
    pub bfd: Damping,
}

/// What a restart must not forget of a link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    /// None unless it is down or damped.
    pub flaps: Option<u32>,
    /// The same for each address that BFD has down or damped.
    pub bfd_flaps: BTreeMap<IpAddr, u32>,
    pub unanswered: BTreeSet<IpAddr>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_drained: bool,
}

pub struct LinkState {
    pub link: Link,
    /// Or the reason that it has no interface.
    pub port: Result<Port, String>,
    pub carrier: Damping,
    pub is_drained: bool,
    /// `lfa` is resetting its port, so its loss is no failure.
    pub is_resetting: bool,
    /// A survey that began before this may show carrier that has since been lost.
    pub reported_down_at: Option<Instant>,
    pub failures: u64,
    pub adjacencies: Vec<Adjacency>,
    pub gateways: BTreeMap<IpAddr, GatewayState>,
}

impl LinkState {
    pub fn ifindex(&self) -> Option<u32> {
        self.port.as_ref().ok().map(|port| port.ifindex)
    }

    /// The state of the link itself, which no gateway on it can better.
    pub fn own_state(&self) -> State {
        match self.port {
            Err(_) => State::Down(Fault::NoInterface),
            Ok(_) if self.is_drained => damped(&self.carrier, Fault::NoCarrier).max(State::Drained),
            Ok(_) => damped(&self.carrier, Fault::NoCarrier),
        }
    }

    pub fn bfd_state(&self, address: IpAddr) -> State {
        self.gateways
            .get(&address)
            .map_or(State::Up, |known| damped(&known.bfd, Fault::Bfd(address)))
    }

    pub fn neighbor_state(&self, address: IpAddr) -> State {
        let is_ethernet: bool = self.port.as_ref().is_ok_and(|port| port.is_ethernet);
        match self.gateways.get(&address) {
            Some(&GatewayState {
                neighbor: Some(Neighbor { mac: None, .. }), is_doubted, ..
            }) if is_ethernet => {
                if is_doubted {
                    State::Down(Fault::Unanswered(address))
                } else {
                    State::Resolving
                }
            }
            Some(GatewayState { is_silent: true, .. }) => State::Down(Fault::Unanswered(address)),
            _ => State::Up,
        }
    }

    pub fn mac(&self, address: IpAddr) -> Option<[u8; 6]> {
        self.gateways.get(&address)?.neighbor?.mac
    }

    pub fn state(&self, address: IpAddr) -> State {
        self.own_state().max(self.bfd_state(address)).max(self.neighbor_state(address))
    }

    /// The worst state among a neighbour's addresses.
    pub fn worst(&self, addresses: &[IpAddr]) -> State {
        addresses.iter().map(|&address| self.state(address)).fold(self.own_state(), State::max)
    }

    /// The neighbours' addresses that could have answered and have not. One that BFD has down could
    /// not.
    pub fn unresolved(&self) -> impl Iterator<Item = IpAddr> {
        self.adjacencies.iter().flat_map(|adjacency| &adjacency.addresses).copied().filter(
            |&address| {
                self.neighbor_state(address) != State::Up
                    && !self.own_state().max(self.bfd_state(address)).is_down()
            },
        )
    }

    /// The gateways to keep resolved, if the kernel can ask on this link.
    pub fn askable(&self) -> impl Iterator<Item = Gateway> {
        let port = self
            .port
            .as_ref()
            .ok()
            .filter(|port| port.is_ethernet && port.is_running && self.carrier.is_up());
        self.gateways.iter().filter_map(move |(&address, gateway)| {
            Some(Gateway {
                key: NeighborKey { ifindex: port?.ifindex, address },
                neighbor: gateway.neighbor?,
                is_down: self.neighbor_state(address).is_down(),
                carrier_losses: port?.carrier_losses,
            })
        })
    }

    /// When damping next ends.
    pub fn deadline(&self) -> Option<Instant> {
        let all = self.gateways.values().map(|gateway| &gateway.bfd).chain([&self.carrier]);
        all.filter_map(Damping::deadline).min()
    }

    pub fn memory(&self) -> Memory {
        let gateways = || self.gateways.iter().map(|(address, gateway)| (*address, gateway));
        Memory {
            flaps: self.carrier.flaps(),
            is_drained: self.is_drained,
            bfd_flaps: gateways()
                .filter_map(|(address, gateway)| Some((address, gateway.bfd.flaps()?)))
                .collect(),
            unanswered: gateways()
                .map(|(address, _)| address)
                .filter(|&address| self.neighbor_state(address).is_down())
                .collect(),
        }
    }
}

fn damped(damping: &Damping, fault: Fault) -> State {
    match damping.deadline() {
        Some(until) => State::Damped { until },
        None if damping.is_up() => State::Up,
        None => State::Down(fault),
    }
}
