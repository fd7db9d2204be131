//! The rtnetlink messages that tell of a change to the kernel's table, or imply one.

use crate::kernel::{
    netlink::{self, Message},
    nexthops::{self, Nexthop},
    routes::{self, Route, TableId},
};

/// Where `struct ifinfomsg` and `struct ifaddrmsg` have the interface, and the first its flags.
const IFINDEX: usize = 4;
const LINK_FLAGS: usize = 8;
const NETCONF_HEADER: usize = 4;
const NETCONFA_FORWARDING: u16 = 2;
const NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN: u16 = 6;

#[derive(Clone, Debug)]
pub enum Event {
    /// With the message's flags, or with none from a dump.
    Added(Route, u16),
    Removed(Route),
    Object(Nexthop),
    ObjectGone(u32),
    /// Without a word, the kernel removes its nexthop objects and their IPv4 routes, and may
    /// remove its other routes or mark them dead.
    InterfaceDown(u32),
    /// It has carrier or a new address, so its dead legs may live again.
    InterfaceUp(u32),
    /// An address has gone, or `ignore_routes_with_linkdown` was set. Any route may have changed.
    /// That `is_silent` unless the address was IPv6's, whose routes' removal is announced.
    Reconfigured {
        is_silent: bool,
    },
}

impl Event {
    pub fn is_ipv6_route(&self) -> bool {
        matches!(self, Self::Added(route, _) | Self::Removed(route) if route.network.addr().is_ipv6())
    }

    /// Takes any message of the route, nexthop, link, address and netconf groups.
    pub fn parse(message: Message<'_>, table: TableId) -> Option<Self> {
        let payload: &[u8] = message.payload;
        let field = |offset: usize| netlink::read_u32(payload.get(offset..)?);
        match message.kind {
            libc::RTM_NEWROUTE => Some(Self::Added(routes::parse(payload, table)?, message.flags)),
            libc::RTM_DELROUTE => routes::parse(payload, table).map(Self::Removed),
            nexthops::RTM_NEWNEXTHOP => nexthops::parse(payload).map(Self::Object),
            nexthops::RTM_DELNEXTHOP => Some(Self::ObjectGone(nexthops::parse(payload)?.id)),
            // A bridge reports on its ports in a family of its own.
            libc::RTM_NEWLINK | libc::RTM_DELLINK if payload.first() != Some(&0) => None,
            // The test of `nh_netdev_event`, by which a dormant interface keeps its objects.
            libc::RTM_NEWLINK
                if field(LINK_FLAGS)? & (libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32 != 0 =>
            {
                field(IFINDEX).map(Self::InterfaceUp)
            }
            libc::RTM_NEWLINK | libc::RTM_DELLINK => field(IFINDEX).map(Self::InterfaceDown),
            libc::RTM_NEWADDR => field(IFINDEX).map(Self::InterfaceUp),
            libc::RTM_DELADDR => Some(Self::Reconfigured {
                is_silent: i32::from(*payload.first()?) == libc::AF_INET,
            }),
            libc::RTM_NEWNETCONF => {
                let has = |kind: u16| {
                    payload.get(NETCONF_HEADER..).and_then(|rest| netlink::attribute(rest, kind))
                };
                // A new interface announces all its settings, and a change only the one.
                has(NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN)?;
                has(NETCONFA_FORWARDING).is_none().then_some(Self::Reconfigured { is_silent: true })
            }
            _ => None,
        }
    }
}
