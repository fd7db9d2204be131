//! Routes in the kernel's main and local tables.

use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, Parseable};
use netlink_packet_route::{
    AddressFamily,
    route::{RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteType},
};
use rustix::io::Errno;

use super::{
    PROTOCOL,
    netlink::{self, Netlink},
};
use crate::net::{self, Family};

const ROUTE_HEADER: usize = 12;
const PROTOCOL_OFFSET: usize = 5;
const RTA_NH_ID: u16 = 30;

/// The metric of `lfa`'s routes: a little above the default of `ip route add`, so that the
/// operator's own routes win.
pub fn own_metric(family: Family) -> u32 {
    match family {
        Family::V4 => 20,
        Family::V6 => 1044,
    }
}

pub fn address_family(family: Family) -> AddressFamily {
    match family {
        Family::V4 => AddressFamily::Inet,
        Family::V6 => AddressFamily::Inet6,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub network: IpNet,
    /// In the local table, which is consulted first.
    pub local: bool,
    /// The subnet of one of this machine's addresses.
    pub connected: bool,
    /// It holds for some sources or type-of-service values only.
    pub partial: bool,
    pub metric: u32,
    /// The way out, for a unicast route that has just one.
    pub ifindex: Option<u32>,
}

pub fn parse(payload: &[u8]) -> Option<Route> {
    let RouteMessage { header, attributes, .. } = RouteMessage::parse(payload).ok()?;
    let family: Family =
        Family::BOTH.into_iter().find(|&family| address_family(family) == header.address_family)?;
    if ![libc::RT_TABLE_MAIN, libc::RT_TABLE_LOCAL].contains(&header.table)
        || header.flags.contains(RouteFlags::Cloned)
    {
        return None;
    }
    let mut route: Route = Route {
        network: net::default_route(family),
        local: header.table == libc::RT_TABLE_LOCAL,
        connected: header.protocol == RouteProtocol::Kernel,
        partial: header.tos != 0 || header.source_prefix_length != 0,
        metric: 0,
        ifindex: None,
    };
    for attribute in attributes {
        match attribute {
            RouteAttribute::Destination(address) => {
                route.network = IpNet::new(ip_address(&address)?, header.destination_prefix_length)
                    .ok()?
                    .trunc();
            }
            RouteAttribute::Priority(metric) => route.metric = metric,
            RouteAttribute::Oif(ifindex) if header.kind == RouteType::Unicast => {
                route.ifindex = Some(ifindex)
            }
            _ => {}
        }
    }
    Some(route)
}

fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

/// The nexthop object of a route that some `lfa` installed. Cheap enough for a million routes.
pub fn own_nexthop(payload: &[u8]) -> Option<u32> {
    if *payload.get(PROTOCOL_OFFSET)? != PROTOCOL {
        return None;
    }
    netlink::read_u32(netlink::attribute(payload.get(ROUTE_HEADER..)?, RTA_NH_ID)?)
}

pub fn dump<T>(
    netlink: &mut Netlink,
    mut parse: impl FnMut(&[u8]) -> Option<T>,
) -> netlink::Result<Vec<T>> {
    netlink.dump(libc::RTM_GETROUTE, &RouteMessage::default(), &mut parse)
}

/// A unicast route in the main table, for the caller to give a next hop.
pub fn message(network: IpNet, metric: u32) -> RouteMessage {
    let mut message: RouteMessage = RouteMessage::default();
    message.header.address_family = address_family(net::family(network.addr()));
    message.header.destination_prefix_length = network.prefix_len();
    message.header.table = libc::RT_TABLE_MAIN;
    message.header.protocol = RouteProtocol::Static;
    message.header.kind = RouteType::Unicast;
    message.attributes.extend([
        RouteAttribute::Destination(network.addr().into()),
        RouteAttribute::Priority(metric),
    ]);
    message
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Add,
    Replace,
    Delete,
}

/// Changes `lfa`'s own routes, each a prefix and the id of its nexthop object.
pub fn apply(
    netlink: &mut Netlink,
    changes: impl Iterator<Item = (Action, IpNet, u32)>,
) -> netlink::Result<()> {
    let requests = changes.map(|(action, network, nexthop)| {
        let mut message: RouteMessage = message(network, own_metric(net::family(network.addr())));
        message.header.protocol = RouteProtocol::Other(PROTOCOL);
        message.attributes.push(RouteAttribute::NhId(nexthop));
        match action {
            Action::Add => (libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_EXCL, message),
            Action::Replace => (libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, message),
            Action::Delete => (libc::RTM_DELROUTE, 0, message),
        }
    });
    // Both mean that someone else got there first, and that comes as a notification too.
    netlink.batch(requests, &[Errno::EXIST, Errno::SRCH])
}

/// Keeps a listening socket from hearing of the routes that `writer` changes, or that the kernel
/// removes along with `lfa`'s nexthop objects. A million echoes would drown everything else.
pub fn mute_own(listener: &Netlink, writer: u32) -> std::io::Result<()> {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    use socket2::{SockFilter, SockRef};
    // Classic BPF loads in network order, and netlink is in the host's.
    let load =
        |size: u32, offset: u32| SockFilter::new((BPF_LD | BPF_ABS | size) as u16, 0, 0, offset);
    let skip_if = |value: u32, equal: u8, unequal: u8| {
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, equal, unequal, value)
    };
    let keep = |bytes: u32| SockFilter::new(BPF_RET as u16, 0, 0, bytes);
    SockRef::from(listener).attach_filter(&[
        load(BPF_H, 4),
        skip_if(libc::RTM_NEWROUTE.to_be().into(), 1, 0),
        skip_if(libc::RTM_DELROUTE.to_be().into(), 0, 6),
        load(BPF_B, 16 + PROTOCOL_OFFSET as u32),
        skip_if(PROTOCOL.into(), 0, 4),
        load(BPF_W, 12),
        skip_if(writer.to_be(), 1, 0),
        skip_if(0, 0, 1),
        keep(0),
        keep(u32::MAX),
    ])
}
