//! The kernel's ARP and neighbour discovery cache.

use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE, Parseable};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

use super::{
    netlink::{self, Netlink},
    routes::address_family,
};
use crate::net;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NeighborKey {
    pub ifindex: u32,
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Neighbor {
    pub mac: Option<[u8; 6]>,
    /// The kernel is asking right now, or the operator fixed the entry. Either way, leave it be.
    pub hands_off: bool,
    /// The kernel has asked in vain.
    pub has_failed: bool,
    /// Its address is past the reachable time, and the kernel will not ask before it needs it.
    pub is_stale: bool,
}

pub fn parse(payload: &[u8]) -> Option<(NeighborKey, Neighbor)> {
    use NeighbourState::{Failed, Incomplete, Noarp, Permanent, Probe, Stale};
    let message: NeighbourMessage = NeighbourMessage::parse(payload).ok()?;
    let (state, flags): (NeighbourState, NeighbourFlags) =
        (message.header.state, message.header.flags);
    let mut address: Option<IpAddr> = None;
    let mut mac: Option<[u8; 6]> = None;
    for attribute in message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                address = Some(ip.into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                address = Some(ip.into())
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
            _ => {}
        }
    }
    let neighbor: Neighbor = Neighbor {
        mac: mac.filter(|_| !matches!(state, Incomplete | Failed | NeighbourState::None)),
        hands_off: matches!(state, Incomplete | Probe | Permanent | Noarp)
            || flags.contains(NeighbourFlags::ExtLearned),
        has_failed: state == Failed,
        is_stale: state == Stale,
    };
    let key: NeighborKey = NeighborKey { ifindex: message.header.ifindex, address: address? };
    (!flags.contains(NeighbourFlags::Proxy)).then_some((key, neighbor))
}

pub fn dump(netlink: &mut Netlink) -> netlink::Result<Vec<(NeighborKey, Neighbor)>> {
    netlink.dump(libc::RTM_GETNEIGH, &NeighbourMessage::default(), parse)
}

fn message(key: NeighborKey) -> NeighbourMessage {
    let mut message: NeighbourMessage = NeighbourMessage::default();
    message.header.family = address_family(net::family(key.address));
    message.header.ifindex = key.ifindex;
    message.attributes.push(NeighbourAttribute::Destination(match key.address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    message
}

/// Has the kernel resolve a neighbour, as a packet for it would.
pub fn resolve(netlink: &mut Netlink, key: NeighborKey) -> netlink::Result<()> {
    let mut message: NeighbourMessage = message(key);
    message.header.flags = NeighbourFlags::Use;
    netlink.request(libc::RTM_NEWNEIGH, NLM_F_CREATE, &message)
}

/// Has the kernel confirm a resolved neighbour now. The address stays in use meanwhile.
pub fn probe(netlink: &mut Netlink, key: NeighborKey) -> netlink::Result<()> {
    let mut message: NeighbourMessage = message(key);
    message.header.state = NeighbourState::Probe;
    netlink.request(libc::RTM_NEWNEIGH, NLM_F_REPLACE, &message)
}
