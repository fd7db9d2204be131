//! The socket that a session of our own sends by (RFC 5881 sections 4 and 5).

use std::{
    io,
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
};

use socket2::{Domain, Socket, Type};

use super::Address;
use crate::{
    net,
    protocol::bfd::{PORT, Packet},
};

/// Network control.
const TRAFFIC_CLASS: u32 = 0xc0;
const FIRST_PORT: u16 = 49152;
/// How many source ports are tried.
const ATTEMPTS: usize = 8;

pub struct Sender {
    socket: Socket,
    to: IpAddr,
    pub port: u16,
}

impl Sender {
    /// A session keeps its source port, so that is `former_port` if it is still free.
    pub fn open(Address { ifindex, ip }: Address, former_port: Option<u16>) -> io::Result<Self> {
        let socket: Socket =
            Socket::new(Domain::for_address((ip, 0).into()), Type::DGRAM.nonblocking(), None)?;
        socket.bind_device_by_index_v4(NonZeroU32::new(ifindex))?;
        if ip.is_ipv4() {
            socket.set_ttl_v4(255).and(socket.set_tos_v4(TRAFFIC_CLASS))?;
        } else {
            socket.set_unicast_hops_v6(255).and(socket.set_tclass_v6(TRAFFIC_CLASS))?;
        }
        let anywhere: IpAddr = net::address(net::family(ip), 0);
        let port: u16 = (former_port.into_iter())
            .chain(std::iter::repeat_with(any_port))
            .take(ATTEMPTS)
            .find(|&port| socket.bind(&SocketAddr::new(anywhere, port).into()).is_ok())
            .ok_or_else(io::Error::last_os_error)?;
        Ok(Self { socket, to: ip, port })
    }

    pub fn send(&self, packet: Packet) {
        // The link may be down, which the neighbour's silence tells.
        self.socket.send_to(&packet.to_bytes(), &SocketAddr::new(self.to, PORT).into()).ok();
    }
}

pub fn any_port() -> u16 {
    fastrand::u16(FIRST_PORT..)
}
