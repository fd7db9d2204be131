//! Routes in the kernel's local table, and in the main one or a VRF's.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::IpAddr,
};

use ipnet::IpNet;
use itertools::Itertools;
use libc::{BPF_B, BPF_H, BPF_W};
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily,
    route::{RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteType},
};
use rustix::io::Errno;
use smallvec::SmallVec;
use socket2::SockRef;

use super::{
    PROTOCOL,
    netlink::{self, Netlink, Raw},
    packet_socket::{DROP, KEEP, load, skip_if},
};
use crate::net::{self, Family};

pub const ROUTE_HEADER: usize = 12;
const TABLE_OFFSET: usize = 4;
const RTA_MARK: u16 = 16;
pub const PROTOCOL_OFFSET: usize = 5;
pub const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const LWTUNNEL_ENCAP_MPLS: u16 = 1;
const MPLS_IPTUNNEL_DST: u16 = 1;
const RTA_NH_ID: u16 = 30;
pub const RTAX_MTU: u16 = 2;
const RTPROT_RA: u8 = 9;
const RTNH_F_DEAD: u8 = 1;
pub const RTNH_F_ONLINK: u8 = 4;
/// Where `struct rta_cacheinfo` has the time that is left, or zero.
const EXPIRES_OFFSET: usize = 8;
const DISCARDING: [u8; 4] =
    [libc::RTN_BLACKHOLE, libc::RTN_UNREACHABLE, libc::RTN_PROHIBIT, libc::RTN_THROW];

/// The types of route that the local table has, and that a VRF has in its own.
const LOCAL_TYPES: [u8; 4] =
    [libc::RTN_LOCAL, libc::RTN_BROADCAST, libc::RTN_ANYCAST, libc::RTN_MULTICAST];

/// The table that a router forwards by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableId(pub u32);

impl TableId {
    pub const MAIN: Self = Self(libc::RT_TABLE_MAIN as u32);
    pub const LOCAL: Self = Self(libc::RT_TABLE_LOCAL as u32);

    /// That of a route's message, whose header has room for the first 256 only.
    fn of(payload: &[u8]) -> Option<Self> {
        match *payload.get(TABLE_OFFSET)? {
            libc::RT_TABLE_COMPAT => netlink::read_u32(netlink::attribute(
                payload.get(ROUTE_HEADER..)?,
                libc::RTA_TABLE,
            )?),
            id => Some(id.into()),
        }
        .map(Self)
    }
}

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

/// One leg of a route. Without a gateway, the destination is on the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    pub weight: u16,
    pub label: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    /// A nexthop object.
    Object(u32),
    Hops(SmallVec<[Hop; 1]>),
    /// A blackhole, unreachable, prohibit or throw route: the main table forwards nothing by it.
    Discard,
    /// The kernel forwards by it in a way that XDP cannot follow: a tunnel, an MTU of its own.
    Special,
}

impl Via {
    /// The same for equal next hops, though the kernel does not tell the weight of a leg that is alone.
    pub fn normalized(mut self) -> Self {
        if let Self::Hops(hops) = &mut self
            && let [only] = &mut hops[..]
        {
            only.weight = 1;
        }
        self
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub network: IpNet,
    /// In the local table, which is consulted first.
    pub local: bool,
    /// It holds for some sources or type-of-service values only.
    pub partial: bool,
    /// Its type is `local`, whichever table it is in.
    pub delivers: bool,
    pub protocol: u8,
    pub metric: u32,
    pub via: Via,
    /// The outgoing interface, for a unicast route that has just one.
    pub ifindex: Option<u32>,
    /// Its nexthop object, even if `via` is special.
    pub object: Option<u32>,
    /// The interfaces of the legs that the kernel passes over.
    pub dead: SmallVec<[u32; 2]>,
    /// A hash, never zero, of what tells it from other routes of its prefix and metric.
    pub identity: u32,
}

impl Route {
    /// The subnet of one of this machine's addresses.
    pub fn is_connected(&self) -> bool {
        self.protocol == libc::RTPROT_KERNEL
    }
}

/// By hand, because a mirror reads a million of these at a time.
pub fn parse(payload: &[u8], wanted: TableId) -> Option<Route> {
    let (&[family, length, source_length, tos, _, protocol, scope, kind, a, b, c, d], rest) =
        payload.split_first_chunk::<ROUTE_HEADER>()?;
    let family: Family =
        Family::BOTH.into_iter().find(|&known| u8::from(address_family(known)) == family)?;
    let flags: u32 = u32::from_ne_bytes([a, b, c, d]);
    let table: TableId = TableId::of(payload)?;
    // `lfa`'s holes in the local table only lead on to the main one.
    let is_hole: bool = table == TableId::LOCAL && protocol == PROTOCOL;
    if ![wanted, TableId::LOCAL].contains(&table) || flags & libc::RTM_F_CLONED != 0 || is_hole {
        return None;
    }
    let local: bool =
        table == TableId::LOCAL || table != TableId::MAIN && LOCAL_TYPES.contains(&kind);
    let (mut network, mut metric, mut object, mut multipath) =
        (net::default_route(family), 0, None, None);
    let (mut ifindex, mut has_mtu, mut expires): (u32, bool, bool) = (0, false, false);
    let mut identity: DefaultHasher = DefaultHasher::new();
    for (kind, value) in netlink::attributes(rest) {
        match kind {
            libc::RTA_DST => {
                network = IpNet::new(netlink::read_address(value)?, length).ok()?.trunc()
            }
            libc::RTA_PRIORITY => metric = netlink::read_u32(value)?,
            libc::RTA_OIF => ifindex = netlink::read_u32(value)?,
            // No other metric touches a forwarded packet.
            libc::RTA_METRICS => has_mtu = netlink::attribute(value, RTAX_MTU).is_some(),
            libc::RTA_CACHEINFO => expires = netlink::read_u32(value.get(EXPIRES_OFFSET..)?)? != 0,
            libc::RTA_MULTIPATH => multipath = Some(value),
            RTA_NH_ID => object = netlink::read_u32(value),
            _ => {}
        }
        if family == Family::V4 && [libc::RTA_METRICS, libc::RTA_PREFSRC].contains(&kind) {
            value.hash(&mut identity);
        }
    }
    // IPv6 tells routes apart by their next hops alone. A blackhole object hides its routes' type.
    if family == Family::V4 {
        let is_hidden: bool = object.is_some() && kind == libc::RTN_BLACKHOLE;
        identity.write(&[protocol, scope, if is_hidden { libc::RTN_UNICAST } else { kind }]);
    }
    let mut legs: Legs = Legs { identity, ..Legs::default() };
    match (object, multipath) {
        (Some(id), _) => legs.identity.write_u32(id),
        (None, Some(list)) => legs.add_all(list)?,
        (None, None) => legs.add(ifindex, 1, flags as u8, rest),
    }
    let is_on_link: bool = legs.hops.iter().any(|hop| hop.gateway.is_none());
    // The kernel stops using a route when it expires, and tells only when it collects it. A router
    // advertisement sets the time after the route was announced.
    let may_lapse: bool =
        (expires || (family == Family::V6 && protocol == RTPROT_RA)) && !is_on_link;
    let via: Via = match object {
        _ if DISCARDING.contains(&kind) => Via::Discard,
        None if local => Via::Hops(legs.hops),
        _ if kind != libc::RTN_UNICAST || has_mtu || may_lapse || legs.has_tunnel => Via::Special,
        Some(id) => Via::Object(id),
        None if is_on_link && legs.hops.len() > 1 => Via::Special,
        None => Via::Hops(legs.hops),
    };
    Some(Route {
        network,
        local,
        partial: tos != 0 || source_length != 0,
        delivers: kind == libc::RTN_LOCAL,
        protocol,
        metric,
        via,
        ifindex: Some(ifindex).filter(|&ifindex| ifindex != 0 && kind == libc::RTN_UNICAST),
        object,
        dead: legs.dead,
        identity: (legs.identity.finish() as u32).max(1),
    })
}

/// The label of an encapsulation that is one label and no more.
pub fn single_label(kind: Option<&[u8]>, encapsulation: &[u8]) -> Option<u32> {
    let (attribute, entry): (u16, &[u8]) = netlink::attributes(encapsulation).exactly_one().ok()?;
    (kind? == LWTUNNEL_ENCAP_MPLS.to_ne_bytes() && attribute == MPLS_IPTUNNEL_DST)
        .then_some(u32::from_be_bytes(entry.try_into().ok()?) >> 12)
}

/// The next hops that a route has of its own.
#[derive(Default)]
struct Legs {
    hops: SmallVec<[Hop; 1]>,
    dead: SmallVec<[u32; 2]>,
    /// One of them has an encapsulation that is more than a label.
    has_tunnel: bool,
    identity: DefaultHasher,
}

impl Legs {
    fn add(&mut self, ifindex: u32, weight: u16, flags: u8, attributes: &[u8]) {
        let mut hop: Hop = Hop { ifindex, gateway: None, weight, label: None };
        (ifindex, weight, flags & RTNH_F_ONLINK).hash(&mut self.identity);
        for (kind, value) in netlink::attributes(attributes) {
            match kind {
                libc::RTA_GATEWAY => hop.gateway = netlink::read_address(value),
                RTA_VIA => hop.gateway = value.get(2..).and_then(netlink::read_address),
                RTA_ENCAP => {
                    hop.label = single_label(netlink::attribute(attributes, RTA_ENCAP_TYPE), value);
                    self.has_tunnel |= hop.label.is_none();
                }
                libc::RTA_FLOW => {}
                _ => continue,
            }
            value.hash(&mut self.identity);
        }
        self.dead.extend((flags & RTNH_F_DEAD != 0).then_some(ifindex));
        self.hops.push(hop);
    }

    /// A list of `struct rtnexthop`, each with attributes of its own.
    fn add_all(&mut self, mut list: &[u8]) -> Option<()> {
        while let Some(&[low, high, flags, extra_weight, a, b, c, d]) = list.first_chunk() {
            let length: usize = u16::from_ne_bytes([low, high]).into();
            let ifindex: u32 = u32::from_ne_bytes([a, b, c, d]);
            self.add(ifindex, u16::from(extra_weight) + 1, flags, list.get(8..length)?);
            list = list.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        (!self.hops.is_empty()).then_some(())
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

/// A kernel without the family answers with the routes of the others. For `only` one table, the
/// socket must be [filtering](Netlink::filtering).
pub fn dump_family<T>(
    netlink: &mut Netlink,
    family: Family,
    only: Option<TableId>,
    parse: impl FnMut(&[u8]) -> Option<T>,
    goes_on: impl FnMut() -> bool,
) -> netlink::Result<Vec<T>> {
    let mut request: RouteMessage = RouteMessage::default();
    request.header.address_family = address_family(family);
    request.attributes.extend(only.map(|table| RouteAttribute::Table(table.0)));
    match netlink.dump_while(libc::RTM_GETROUTE, &request, parse, goes_on) {
        // The table has never had a route of this family.
        Err(error) if error.errno == Errno::NOENT => Ok(Vec::new()),
        outcome => outcome,
    }
}

/// A packet that this machine would send.
#[derive(Clone, Copy)]
pub struct Query {
    pub address: IpAddr,
    pub mark: u32,
    /// A VRF's device.
    pub vrf: Option<u32>,
}

/// The table that decides for it, and the interface that it would leave by.
pub fn lookup(
    netlink: &mut Netlink,
    Query { address, mark, vrf }: Query,
) -> Option<(TableId, u32)> {
    let mut found: Option<(TableId, u32)> = None;
    let family: u8 = address_family(net::family(address)).into();
    let (length, flags) = (IpNet::from(address).prefix_len(), RouteFlags::LookupTable.bits());
    let query: Raw = Raw::new(&[[family, length, 0, 0], [0; 4], flags.to_ne_bytes()].concat())
        .with(libc::RTA_DST, &net::octets(address))
        .with(RTA_MARK, &mark.to_ne_bytes())
        .with(libc::RTA_OIF, &vrf.unwrap_or(0).to_ne_bytes());
    let visit = |answer: netlink::Message<'_>| {
        let rest: &[u8] = answer.payload.get(ROUTE_HEADER..).unwrap_or_default();
        let ifindex = netlink::attribute(rest, libc::RTA_OIF).and_then(netlink::read_u32);
        found = TableId::of(answer.payload).zip(ifindex);
    };
    netlink.exchange(libc::RTM_GETROUTE, NLM_F_ACK, &query, visit).ok().and(found)
}

/// Whether IPv4's local table is searched before the main one. Until a namespace's first IPv4 policy rule
/// the two are one, in which the longest prefix wins, and which goes by the main table's name.
pub fn splits_local(netlink: &mut Netlink) -> bool {
    let query: Query = Query { address: std::net::Ipv4Addr::LOCALHOST.into(), mark: 0, vrf: None };
    lookup(netlink, query).is_some_and(|(table, _)| table == TableId::LOCAL)
}

/// The interface by which the main table would send to an address. None while another decides.
pub fn get(netlink: &mut Netlink, address: IpAddr) -> Option<u32> {
    let (table, ifindex): (TableId, u32) = lookup(netlink, Query { address, mark: 0, vrf: None })?;
    (table == TableId::MAIN).then_some(ifindex)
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
    table: TableId,
    changes: impl Iterator<Item = (Action, IpNet, u32)>,
) -> netlink::Result<()> {
    let requests = changes.map(|(action, network, nexthop)| {
        let mut message: RouteMessage = message(network, own_metric(net::family(network.addr())));
        message.header.protocol = RouteProtocol::Other(PROTOCOL);
        message.attributes.extend([RouteAttribute::NhId(nexthop), RouteAttribute::Table(table.0)]);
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

/// Keeps a VRF's listening socket from hearing of the main table, which may have a million routes.
pub fn mute_main(listener: &Netlink) -> std::io::Result<()> {
    SockRef::from(listener).attach_filter(&[
        load(BPF_H, 4),
        skip_if(libc::RTM_NEWROUTE.to_be().into(), 1, 0),
        skip_if(libc::RTM_DELROUTE.to_be().into(), 0, 3),
        load(BPF_B, 16 + TABLE_OFFSET as u32),
        skip_if(libc::RT_TABLE_MAIN.into(), 0, 1),
        DROP,
        KEEP,
    ])
}
