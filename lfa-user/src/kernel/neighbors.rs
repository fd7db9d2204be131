//! The kernel's ARP and neighbour discovery cache.

use std::{net::IpAddr, time::Duration};

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, Parseable};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourExtFlags, NeighbourFlags, NeighbourMessage,
    NeighbourState,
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
    /// The operator or another program keeps the entry, so `lfa` leaves it alone.
    pub is_fixed: bool,
    /// The kernel has asked in vain.
    pub has_failed: bool,
    /// Its address is past the reachable time, and the kernel will not ask before it needs it.
    pub is_stale: bool,
}

/// A neighbour that is to be kept resolved.
#[derive(Clone, Copy, Debug)]
pub struct Gateway {
    pub key: NeighborKey,
    pub neighbor: Neighbor,
    /// It counts as failed until it answers.
    pub is_down: bool,
    /// How often its link has lost carrier.
    pub carrier_losses: u32,
}

pub fn parse(payload: &[u8]) -> Option<(NeighborKey, Neighbor)> {
    use NeighbourState::{Failed, Incomplete, Noarp, Permanent, Stale};
    let message: NeighbourMessage = NeighbourMessage::parse(payload).ok()?;
    let (state, flags): (NeighbourState, NeighbourFlags) =
        (message.header.state, message.header.flags);
    let mut address: Option<IpAddr> = None;
    let mut mac: Option<[u8; 6]> = None;
    let mut is_managed: bool = false;
    for attribute in message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                address = Some(ip.into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                address = Some(ip.into())
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
            NeighbourAttribute::ExtFlags(more) => {
                is_managed = more.contains(NeighbourExtFlags::Managed)
            }
            _ => {}
        }
    }
    let neighbor: Neighbor = Neighbor {
        mac: mac.filter(|_| !matches!(state, Incomplete | Failed | NeighbourState::None)),
        is_fixed: matches!(state, Permanent | Noarp)
            || is_managed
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

/// Has the kernel resolve or confirm a neighbour, as a packet for it would.
pub fn resolve(netlink: &mut Netlink, key: NeighborKey) -> netlink::Result<()> {
    let mut message: NeighbourMessage = message(key);
    message.header.flags = NeighbourFlags::Use;
    netlink.request(libc::RTM_NEWNEIGH, NLM_F_CREATE, &message)
}

fn get(netlink: &mut Netlink, key: NeighborKey) -> Option<NeighbourMessage> {
    let mut entry: Option<NeighbourMessage> = None;
    let outcome = netlink.exchange(libc::RTM_GETNEIGH, NLM_F_ACK, &message(key), |answer| {
        entry = NeighbourMessage::parse(answer.payload).ok()
    });
    outcome.ok().and(entry)
}

/// How long ago the kernel last had proof that a neighbour can be reached.
pub fn confirmation_age(netlink: &mut Netlink, key: NeighborKey) -> Option<Duration> {
    get(netlink, key)?.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::CacheInfo(ages) => Some(Duration::from_millis(10) * ages.confirmed),
        _ => None,
    })
}

/// Makes the kernel take the answer to a request that someone else sends, for which it needs an
/// entry. Returns false if the kernel asks for the neighbour itself.
pub fn await_answer(netlink: &mut Netlink, key: NeighborKey) -> netlink::Result<bool> {
    match get(netlink, key).map(|entry| entry.header.state) {
        // An entry with no state holds no packet back: the first one starts a resolution at once.
        None => {
            let mut entry: NeighbourMessage = message(key);
            entry.header.state = NeighbourState::None;
            netlink.request(libc::RTM_NEWNEIGH, NLM_F_CREATE | NLM_F_EXCL, &entry).map(|()| true)
        }
        // IPv6 ignores an answer for a failed entry.
        Some(NeighbourState::Failed) => resolve(netlink, key).map(|()| false),
        Some(state) => Ok(state != NeighbourState::Incomplete),
    }
}
