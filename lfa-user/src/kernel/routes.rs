//! Routes in the kernel's main and local tables.

use std::net::IpAddr;

use ipnet::IpNet;
use itertools::Itertools;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily,
    route::{RouteAttribute, RouteMessage, RouteProtocol, RouteType},
};
use rustix::io::Errno;
use smallvec::SmallVec;

use super::{
    PROTOCOL,
    netlink::{self, Netlink},
};
use crate::net::{self, Family};

const ROUTE_HEADER: usize = 12;
const PROTOCOL_OFFSET: usize = 5;
const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const LWTUNNEL_ENCAP_MPLS: u16 = 1;
const MPLS_IPTUNNEL_DST: u16 = 1;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const DISCARDING: [u8; 4] =
    [libc::RTN_BLACKHOLE, libc::RTN_UNREACHABLE, libc::RTN_PROHIBIT, libc::RTN_THROW];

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

/// One way out. Without a gateway, the destination is on the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub weight: u16,
    pub label: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Way {
    /// A nexthop object.
    Object(u32),
    Hops(SmallVec<[Hop; 1]>),
    /// A blackhole, unreachable, prohibit or throw route: the main table forwards nothing by it.
    Discard,
    /// The kernel forwards by it in a way that XDP cannot follow: a tunnel, an MTU of its own.
    Special,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub network: IpNet,
    /// In the local table, which is consulted first.
    pub local: bool,
    /// It holds for some sources or type-of-service values only.
    pub partial: bool,
    pub protocol: u8,
    pub metric: u32,
    pub way: Way,
    /// The way out, for a unicast route that has just one.
    pub ifindex: Option<u32>,
}

impl Route {
    /// The subnet of one of this machine's addresses.
    pub fn is_connected(&self) -> bool {
        self.protocol == libc::RTPROT_KERNEL
    }
}

/// By hand, because a mirror reads a million of these at a time.
pub fn parse(payload: &[u8]) -> Option<Route> {
    let (&[family, length, source_length, tos, table, protocol, _, kind, a, b, c, d], rest) =
        payload.split_first_chunk::<ROUTE_HEADER>()?;
    let family: Family =
        Family::BOTH.into_iter().find(|&known| u8::from(address_family(known)) == family)?;
    if ![libc::RT_TABLE_MAIN, libc::RT_TABLE_LOCAL].contains(&table)
        || u32::from_ne_bytes([a, b, c, d]) & libc::RTM_F_CLONED != 0
    {
        return None;
    }
    let (mut network, mut metric, mut object, mut multipath) =
        (net::default_route(family), 0, None, None);
    let mut hop: Hop = Hop { ifindex: 0, gateway: None, weight: 1, label: None };
    let mut is_plain: bool = kind == libc::RTN_UNICAST;
    for (kind, value) in netlink::attributes(rest) {
        match kind {
            libc::RTA_DST => {
                network = IpNet::new(netlink::read_address(value)?, length).ok()?.trunc()
            }
            libc::RTA_PRIORITY => metric = netlink::read_u32(value)?,
            libc::RTA_OIF => hop.ifindex = netlink::read_u32(value)?,
            libc::RTA_METRICS => is_plain &= netlink::attribute(value, RTAX_MTU).is_none(),
            libc::RTA_MULTIPATH => multipath = Some(value),
            RTA_NH_ID => object = netlink::read_u32(value),
            _ => is_plain &= hop.take(kind, value, rest),
        }
    }
    let way: Way = match (object, multipath) {
        _ if DISCARDING.contains(&kind) => Way::Discard,
        _ if !is_plain => Way::Special,
        (Some(id), _) => Way::Object(id),
        (None, Some(hops)) => parse_multipath(hops).map_or(Way::Special, Way::Hops),
        (None, None) => Way::Hops(SmallVec::from_buf([hop])),
    };
    Some(Route {
        network,
        local: table == libc::RT_TABLE_LOCAL,
        partial: tos != 0 || source_length != 0,
        protocol,
        metric,
        way,
        ifindex: Some(hop.ifindex).filter(|&ifindex| ifindex != 0 && kind == libc::RTN_UNICAST),
    })
}

/// The label of an encapsulation that is one label and no more.
pub fn single_label(kind: Option<&[u8]>, encapsulation: &[u8]) -> Option<u32> {
    let (attribute, entry): (u16, &[u8]) = netlink::attributes(encapsulation).exactly_one().ok()?;
    (kind? == LWTUNNEL_ENCAP_MPLS.to_ne_bytes() && attribute == MPLS_IPTUNNEL_DST)
        .then_some(u32::from_be_bytes(entry.try_into().ok()?) >> 12)
}

impl Hop {
    /// Takes in one attribute of `all`. False if it asks for more than a label.
    fn take(&mut self, kind: u16, value: &[u8], all: &[u8]) -> bool {
        match kind {
            libc::RTA_GATEWAY => self.gateway = netlink::read_address(value),
            RTA_VIA => self.gateway = value.get(2..).and_then(netlink::read_address),
            RTA_ENCAP => self.label = single_label(netlink::attribute(all, RTA_ENCAP_TYPE), value),
            _ => {}
        }
        kind != RTA_ENCAP || self.label.is_some()
    }
}

/// A list of `struct rtnexthop`, each with attributes of its own.
fn parse_multipath(mut bytes: &[u8]) -> Option<SmallVec<[Hop; 1]>> {
    let mut hops: SmallVec<[Hop; 1]> = SmallVec::new();
    while let Some(&[low, high, _, extra_weight, a, b, c, d]) = bytes.first_chunk() {
        let length: usize = u16::from_ne_bytes([low, high]).into();
        let mut hop: Hop = Hop {
            ifindex: u32::from_ne_bytes([a, b, c, d]),
            gateway: None,
            weight: u16::from(extra_weight) + 1,
            label: None,
        };
        let own: &[u8] = bytes.get(8..length)?;
        netlink::attributes(own).all(|(kind, value)| hop.take(kind, value, own)).then_some(())?;
        hops.push(hop);
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    Some(hops)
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

/// The interface by which the kernel would send to an address.
pub fn get(netlink: &mut Netlink, address: IpAddr) -> Option<u32> {
    let mut ifindex: Option<u32> = None;
    let mut query: RouteMessage = message(address.into(), 0);
    query.attributes.truncate(1);
    let visit = |answer: netlink::Message<'_>| {
        ifindex = answer
            .payload
            .get(ROUTE_HEADER..)
            .and_then(|rest| netlink::read_u32(netlink::attribute(rest, libc::RTA_OIF)?));
    };
    netlink.exchange(libc::RTM_GETROUTE, NLM_F_ACK, &query, visit).ok().and(ifindex)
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
    use libc::{BPF_B, BPF_H, BPF_W};
    use socket2::SockRef;

    use super::packet_socket::{DROP, KEEP, load, skip_if};
    // Classic BPF loads in network order, and netlink is in the host's.
    SockRef::from(listener).attach_filter(&[
        load(BPF_H, 4),
        skip_if(libc::RTM_NEWROUTE.to_be().into(), 1, 0),
        skip_if(libc::RTM_DELROUTE.to_be().into(), 0, 6),
        load(BPF_B, 16 + PROTOCOL_OFFSET as u32),
        skip_if(PROTOCOL.into(), 0, 4),
        load(BPF_W, 12),
        skip_if(writer.to_be(), 1, 0),
        skip_if(0, 0, 1),
        DROP,
        KEEP,
    ])
}
