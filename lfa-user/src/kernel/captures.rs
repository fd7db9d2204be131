//! The packet sockets that would miss something if XDP forwarded past them. The layout is that of
//! `linux/packet_diag.h`.

use std::collections::BTreeSet;

use libc::{ETH_P_ALL, ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS_UC};
use rustix::net::netlink::SOCK_DIAG;

use super::{
    netlink::{Netlink, Raw, attribute, read_u32},
    socket_filter::Transit,
};
use crate::net::Family;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// The interface, the rings and the filter.
const SHOW: u32 = 0x01 | 0x04 | 0x20;
const HEADER: usize = 16;
const PACKET_DIAG_INFO: u16 = 0;
const PACKET_DIAG_RX_RING: u16 = 2;
const PACKET_DIAG_FILTER: u16 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Capture {
    /// Zero for every interface.
    pub ifindex: u32,
    pub family: Family,
    /// Only a socket for all protocols sees packets leave.
    pub sees_egress: bool,
}

impl Capture {
    pub fn sees(&self, ifindex: u32, family: Family, is_egress: bool) -> bool {
        [0, ifindex].contains(&self.ifindex)
            && self.family == family
            && (self.sees_egress || !is_egress)
    }
}

/// The kernel announces none of them, so this is polled. It finds none without `CONFIG_PACKET_DIAG`.
pub fn find() -> BTreeSet<Capture> {
    let head: [u8; 8] = [libc::AF_PACKET as u8, 0, 0, 0, 0, 0, 0, 0];
    let request: Raw = Raw::new(&[&head[..], &SHOW.to_ne_bytes(), &[0; 8]].concat());
    let dump = |mut socket: Netlink| socket.dump(SOCK_DIAG_BY_FAMILY, &request, parse);
    Netlink::open(Some(SOCK_DIAG))
        .and_then(dump)
        .unwrap_or_default()
        .into_iter()
        .flatten()
        .collect()
}

/// One for each family that the socket may want.
fn parse(socket: &[u8]) -> Option<Vec<Capture>> {
    let (&[_, kind, low, high, ..], rest) = socket.split_first_chunk::<HEADER>()?;
    let protocol: i32 = u16::from_ne_bytes([low, high]).into();
    let ifindex: u32 = read_u32(attribute(rest, PACKET_DIAG_INFO)?)?;
    let filter: Option<&[u8]> = attribute(rest, PACKET_DIAG_FILTER);
    let wants = |ether_type: i32| {
        let transit: Transit = Transit {
            ether_type,
            has_link_header: i32::from(kind) != libc::SOCK_DGRAM,
            // libpcap uses a ring, and the daemons do not.
            includes_control: attribute(rest, PACKET_DIAG_RX_RING).is_some(),
        };
        [ETH_P_ALL, ether_type].contains(&protocol) && filter.is_none_or(|it| transit.may_pass(it))
    };
    // Labels can be over either family.
    let families = [(Family::V4, ETH_P_IP), (Family::V6, ETH_P_IPV6)].into_iter();
    let wanted = families.filter(|&(_, ether_type)| wants(ether_type) || wants(ETH_P_MPLS_UC));
    Some(
        wanted
            .map(|(family, _)| Capture { ifindex, family, sees_egress: protocol == ETH_P_ALL })
            .collect(),
    )
}
