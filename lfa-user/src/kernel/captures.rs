//! Packet sockets that capture, and so miss what XDP forwards. The layout is that of
//! `linux/packet_diag.h`.

use rustix::net::netlink::SOCK_DIAG;

use super::netlink::{Netlink, Raw, attribute, read_u32};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// The interface, the rings and the filter.
const SHOW: u32 = 0x01 | 0x04 | 0x20;
const HEADER: usize = 16;
const PACKET_DIAG_INFO: u16 = 0;
const PACKET_DIAG_RX_RING: u16 = 2;
const PACKET_DIAG_FILTER: u16 = 7;

/// The interfaces that have one, with zero for all.
pub struct Captures(Vec<u32>);

impl Captures {
    pub fn is_open_on(&self, ifindex: u32) -> bool {
        self.0.contains(&ifindex) || self.0.contains(&0)
    }
}

/// A kernel that does not tell has none.
pub fn find() -> Captures {
    let head: [u8; 8] = [libc::AF_PACKET as u8, 0, 0, 0, 0, 0, 0, 0];
    let request: Raw = Raw::new(&[&head[..], &SHOW.to_ne_bytes(), &[0; 8]].concat());
    let dump = |mut socket: Netlink| socket.dump(SOCK_DIAG_BY_FAMILY, &request, parse);
    Captures(Netlink::open(Some(SOCK_DIAG)).and_then(dump).unwrap_or_default())
}

/// Routing daemons and `lfa` listen to every protocol too, but with a filter and without the ring
/// that libpcap uses.
fn parse(socket: &[u8]) -> Option<u32> {
    let (&[_, _, low, high, ..], rest) = socket.split_first_chunk::<HEADER>()?;
    let has = |kind: u16| attribute(rest, kind).is_some();
    let captures: bool = i32::from(u16::from_ne_bytes([low, high])) == libc::ETH_P_ALL
        && (has(PACKET_DIAG_RX_RING) || !has(PACKET_DIAG_FILTER));
    read_u32(attribute(rest, PACKET_DIAG_INFO)?).filter(|_| captures)
}
