//! Answers the packets that XDP found too big for their tunnel, or whose label had expired. XDP limits the rate.

use std::{io, net::SocketAddr};

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::unix::AsyncFd;

use super::ring::Ring;
use crate::{kernel::packet_socket::DROP, protocol::icmp, thread::register};

/// The kernel chooses the source address and the way back.
fn send(to: SocketAddr, message: &[u8]) -> io::Result<usize> {
    let protocol: Protocol = if to.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
    let socket: Socket =
        Socket::new(Domain::for_address(to), Type::RAW.nonblocking(), Some(protocol))?;
    socket.attach_filter(&[DROP])?;
    socket.send_to(message, &to.into())
}

pub async fn answer(ring: Ring) -> Result<()> {
    let mut ring: AsyncFd<Ring> = register(ring)?;
    loop {
        let mut guard = ring.readable_mut().await.context("cannot wait for refused packets")?;
        guard.clear_ready();
        while let Some(packet) = guard.get_inner_mut().next_refused() {
            let parts =
                packet.bytes[..packet.length as usize].split_at_checked(packet.stack as usize);
            let error = parts.and_then(|(stack, start)| match packet.mtu {
                0 => icmp::expired(start, stack),
                mtu => icmp::too_big(start, mtu as u16),
            });
            if let Some((source, message)) = error {
                // There may be no way back.
                send((source, 0).into(), &message).ok();
            }
        }
    }
}
