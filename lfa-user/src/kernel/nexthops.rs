//! Nexthop objects, which netlink-packet-route lacks. The layout is that of `linux/nexthop.h`.

use std::net::IpAddr;

use netlink_packet_core::{NLA_F_NESTED, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use rustix::io::Errno;

use super::{
    PROTOCOL,
    netlink::{self, Netlink, Raw},
};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;

const HEADER: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_GROUP_TYPE: u16 = 3;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
const NHA_ENCAP: u16 = 8;
const NHA_RES_GROUP: u16 = 12;
const NHA_RES_GROUP_BUCKETS: u16 = 1;
const NHA_RES_GROUP_IDLE_TIMER: u16 = 2;
const NEXTHOP_GRP_TYPE_RES: u16 = 1;
const RTNH_F_ONLINK: u32 = 4;

/// Few enough that weight 1 beside weight 256 rounds to no bucket, and evenly shared by most
/// numbers of legs.
const BUCKETS: u16 = 120;

/// A member of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: u32,
    pub weight: u16,
}

impl Member {
    /// A standby has too little weight for a bucket, so it carries nothing until the others are
    /// gone.
    pub fn new(id: u32, standby: bool) -> Self {
        Self { id, weight: if standby { 1 } else { 256 } }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nexthop {
    pub id: u32,
    pub protocol: u8,
    /// Empty unless it is a group.
    pub members: Vec<Member>,
    pub is_resilient: bool,
    pub is_blackhole: bool,
    pub ifindex: Option<u32>,
    pub gateway: Option<IpAddr>,
    pub encapsulates: bool,
    /// If that is all the encapsulation.
    pub label: Option<u32>,
}

pub fn parse(payload: &[u8]) -> Option<Nexthop> {
    let attributes: &[u8] = payload.get(HEADER..)?;
    let find = |kind: u16| netlink::attribute(attributes, kind);
    let (entries, _): (&[[u8; 8]], &[u8]) = find(NHA_GROUP).unwrap_or_default().as_chunks();
    // The field holds the weight less one.
    let member = |&[a, b, c, d, low, high, ..]: &[u8; 8]| Member {
        id: u32::from_ne_bytes([a, b, c, d]),
        weight: u16::from_le_bytes([low, high]).saturating_add(1),
    };
    Some(Nexthop {
        id: netlink::read_u32(find(NHA_ID)?)?,
        protocol: payload[2],
        members: entries.iter().map(member).collect(),
        is_resilient: find(NHA_RES_GROUP).is_some(),
        is_blackhole: find(NHA_BLACKHOLE).is_some(),
        ifindex: find(NHA_OIF).and_then(netlink::read_u32),
        gateway: find(NHA_GATEWAY).and_then(netlink::read_address),
        encapsulates: find(NHA_ENCAP).is_some(),
        label: find(NHA_ENCAP)
            .and_then(|value| super::routes::single_label(find(NHA_ENCAP_TYPE), value)),
    })
}

pub fn dump(netlink: &mut Netlink) -> netlink::Result<Vec<Nexthop>> {
    netlink.dump(RTM_GETNEXTHOP, &Raw::new(&[0; HEADER]), parse)
}

fn message(family: i32, protocol: u8, flags: u32, id: u32) -> Raw {
    let [a, b, c, d]: [u8; 4] = flags.to_ne_bytes();
    Raw::new(&[family as u8, 0, protocol, 0, a, b, c, d]).with(NHA_ID, &id.to_ne_bytes())
}

pub fn add_gateway(
    netlink: &mut Netlink,
    id: u32,
    ifindex: u32,
    gateway: IpAddr,
) -> netlink::Result<()> {
    let (family, octets): (i32, Vec<u8>) = match gateway {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().into()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().into()),
    };
    let message: Raw = message(family, PROTOCOL, RTNH_F_ONLINK, id)
        .with(NHA_OIF, &ifindex.to_ne_bytes())
        .with(NHA_GATEWAY, &octets);
    netlink.request(RTM_NEWNEXTHOP, NLM_F_CREATE | NLM_F_EXCL, &message)
}

/// Creates a group or changes its members. A standby must come last.
pub fn set_group(netlink: &mut Netlink, id: u32, members: &[Member]) -> netlink::Result<()> {
    let entry = |member: &Member| [member.id.to_ne_bytes(), [(member.weight - 1) as u8, 0, 0, 0]];
    let entries: Vec<u8> = members.iter().flat_map(entry).flatten().collect();
    // With no idle time, buckets move at once when the members change.
    let resilience: Raw = Raw::new(&[])
        .with(NHA_RES_GROUP_BUCKETS, &BUCKETS.to_ne_bytes())
        .with(NHA_RES_GROUP_IDLE_TIMER, &[0; 4]);
    let message: Raw = message(libc::AF_UNSPEC, PROTOCOL, 0, id)
        .with(NHA_GROUP, &entries)
        .with(NHA_GROUP_TYPE, &NEXTHOP_GRP_TYPE_RES.to_ne_bytes())
        .with(NHA_RES_GROUP | NLA_F_NESTED, &resilience.0);
    netlink.request(RTM_NEWNEXTHOP, NLM_F_CREATE | NLM_F_REPLACE, &message)
}

/// Deletes objects. Each leaves its groups, and takes its own routes with it.
pub fn delete(netlink: &mut Netlink, ids: impl Iterator<Item = u32>) -> netlink::Result<()> {
    netlink.batch(
        ids.map(|id| (RTM_DELNEXTHOP, 0, message(libc::AF_UNSPEC, 0, 0, id))),
        &[Errno::NOENT],
    )
}
