//! The veth by which this machine's own programs and tunnels join and send.
//!
//! They use one end, and the other is a port like any host's. A membership on a link of the network
//! would end with that link, and get no copy that came by the secondary.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use netlink_packet_route::link::InfoKind;

use crate::{
    error::bad_input,
    kernel::{
        ethtool::{self, SET_GRO, SET_TX_CHECKSUM},
        interfaces::{Interface, Interfaces},
        netlink::Netlink,
    },
};

/// The sources of the queries on that port, which has no address of its own.
pub const QUERIERS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x1fa))];

/// The end of the named device that is the router's.
pub fn port<'a>(all: &'a Interfaces, name: &str) -> Result<&'a Interface> {
    let device: Option<&Interface> =
        all.values().find(|it| it.name == name && it.kind == Some(InfoKind::Veth));
    device.and_then(|device| all.get(&device.parent?)).ok_or_else(|| {
        bad_input!(
            "--local-device {name} is not a veth with both ends here; make one with `ip link add {name} up type veth peer name PEER`, and set PEER up"
        )
    })
}

/// Has the device take frames from XDP, and finish its checksums. XDP would hand each packet
/// with an unfinished one to the relay.
pub fn prepare(name: &str) -> Result<()> {
    let socket: Netlink = Netlink::route()?;
    (ethtool::set(&socket, name, SET_TX_CHECKSUM, 0)
        .and_then(|()| ethtool::set(&socket, name, SET_GRO, 1)))
    .with_context(|| format!("cannot set the offloads of {name}"))
}
