//! Registers on raw sockets, so that the kernel routes, fragments, reassembles and filters them.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, Ipv6Addr, SocketAddr},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use anyhow::{Context, Result};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt::Ipv6RecvPacketInfo,
};
use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use socket2::{Domain, Socket, Type};

use crate::{
    kernel::socket::set_socket_option,
    protocol::{
        datagram::{Datagram, PIM},
        pim::Routed,
    },
};

/// The most that are read before other work gets a turn.
pub const BATCH: usize = 1024;
const BACKLOG: usize = 4 << 20;

pub struct RoutedSockets {
    v4: Socket,
    /// None on a kernel without IPv6.
    v6: Option<Socket>,
    buffer: Vec<u8>,
}

fn open(domain: Domain) -> io::Result<Socket> {
    let socket: Socket = Socket::new(domain, Type::RAW.nonblocking(), Some(i32::from(PIM).into()))?;
    set_socket_recv_buffer_size_force(&socket, BACKLOG).ok();
    if domain == Domain::IPV6 {
        setsockopt(&socket, Ipv6RecvPacketInfo, &true)?;
    } else {
        // A packet that fills the MTU no longer does so with a Register around it.
        set_socket_option(&socket, libc::SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
    }
    Ok(socket)
}

/// None if nothing waits, and within that None for what is no message.
fn receive(socket: &Socket, buffer: &mut [u8]) -> Option<Option<Routed>> {
    let (mut parts, mut control): ([IoSliceMut<'_>; 1], Vec<u8>) =
        ([IoSliceMut::new(buffer)], nix::cmsg_space!(libc::in6_pktinfo));
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )
    .ok()?;
    let source: Option<Ipv6Addr> =
        message.address.and_then(|address| Some(address.as_sockaddr_in6()?.ip()));
    let destination: Option<Ipv6Addr> =
        message.cmsgs().into_iter().flatten().find_map(|control| match control {
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some(Ipv6Addr::from(info.ipi6_addr.s6_addr))
            }
            _ => None,
        });
    let length: usize = message.bytes;
    let bytes: &[u8] = &buffer[..length];
    // Only IPv4 comes with its header.
    let (source, destination, payload): (IpAddr, IpAddr, &[u8]) = match source.zip(destination) {
        Some((source, destination)) => (source.into(), destination.into(), bytes),
        None => match Datagram::parse(bytes) {
            Some(datagram) => (datagram.source, datagram.destination, datagram.payload),
            None => return Some(None),
        },
    };
    Some((!destination.is_multicast()).then(|| Routed {
        source,
        destination,
        payload: payload.to_vec(),
    }))
}

impl RoutedSockets {
    pub fn open() -> Result<Self> {
        let v4: Socket = open(Domain::IPV4).context("cannot open a socket for PIM's Registers")?;
        Ok(Self { v4, v6: open(Domain::IPV6).ok(), buffer: vec![0; 1 << 16] })
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.v6.iter().chain([&self.v4]).map(AsFd::as_fd)
    }

    /// Those that wait, and whether that was all.
    pub fn receive(&mut self) -> (Vec<Routed>, bool) {
        let mut all: Vec<Option<Routed>> = Vec::new();
        for socket in self.v6.iter().chain([&self.v4]) {
            all.extend(std::iter::from_fn(|| receive(socket, &mut self.buffer)).take(BATCH));
        }
        let is_drained: bool = all.len() < BATCH;
        (all.into_iter().flatten().collect(), is_drained)
    }

    /// Without a route, it is lost.
    pub fn send(&self, Routed { source, destination, payload }: &Routed) {
        let to: SockaddrStorage = SocketAddr::new(*destination, 0).into();
        let send = |socket: &Socket, from: ControlMessage<'_>| {
            sendmsg(
                socket.as_raw_fd(),
                &[IoSlice::new(payload)],
                &[from],
                MsgFlags::empty(),
                Some(&to),
            )
            .ok();
        };
        match (source, &self.v6) {
            (IpAddr::V4(source), _) => {
                let own: libc::in_addr = libc::in_addr { s_addr: source.to_bits().to_be() };
                let info = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: own, ipi_addr: own };
                send(&self.v4, ControlMessage::Ipv4PacketInfo(&info));
            }
            (IpAddr::V6(source), Some(socket)) => {
                let own: libc::in6_addr = libc::in6_addr { s6_addr: source.octets() };
                let info = libc::in6_pktinfo { ipi6_ifindex: 0, ipi6_addr: own };
                send(socket, ControlMessage::Ipv6PacketInfo(&info));
            }
            (IpAddr::V6(_), None) => {}
        }
    }
}
