//! Sends ICMP errors.

use std::{io, net::SocketAddr};

use socket2::{Domain, Protocol, Socket, Type};

use super::packet_socket::DROP;

/// The kernel chooses the source address and the way back.
pub fn send_icmp(to: SocketAddr, message: &[u8]) -> io::Result<usize> {
    let protocol: Protocol = if to.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
    let socket: Socket =
        Socket::new(Domain::for_address(to), Type::RAW.nonblocking(), Some(protocol))?;
    socket.attach_filter(&[DROP])?;
    socket.send_to(message, &to.into())
}
