//! Filtered packet sockets, which hear every interface in both directions.

use std::{
    io,
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::{Context, Result};
use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SKF_AD_OFF};
use rustix::{io::Errno, net::sockopt::set_socket_recv_buffer_size_force};
use socket2::{Domain, SockAddrStorage, SockFilter, Socket, Type};

use super::socket::{link_address, set_socket_option};

/// The most packets that are read before other work gets a turn.
const BATCH: usize = 4096;

pub const KEEP: SockFilter = SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX);
pub const DROP: SockFilter = SockFilter::new(BPF_RET as u16, 0, 0, 0);
/// A filter that starts by loading this number wants only what XDP leaves to the kernel anyway, so
/// `lfa run` does not take its socket for a capture.
pub const NO_CAPTURE: u32 = u32::from_be_bytes(*b"lfa!");

/// Classic BPF, which loads in network order.
pub fn load(size: u32, offset: u32) -> SockFilter {
    SockFilter::new((BPF_LD | BPF_ABS | size) as u16, 0, 0, offset)
}

pub fn ancillary(field: i32) -> SockFilter {
    load(BPF_W, (SKF_AD_OFF + field) as u32)
}

pub fn skip_if(value: u32, equal: u8, unequal: u8) -> SockFilter {
    SockFilter::new((BPF_JMP | BPF_JEQ) as u16, equal, unequal, value)
}

pub fn skip_if_below(value: u32, count: u8) -> SockFilter {
    SockFilter::new((BPF_JMP | BPF_JGE) as u16, 0, count, value)
}

#[derive(Clone, Copy)]
pub struct Arrival {
    pub ifindex: u32,
    /// Another socket of this machine has sent it.
    pub is_outgoing: bool,
}

/// Its packets, and its filter's offsets, start at the network header.
pub struct PacketSocket(Socket);

impl PacketSocket {
    pub fn open(filter: &[SockFilter]) -> Result<Self> {
        let open = || -> io::Result<Socket> {
            let socket: Socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
            socket.attach_filter(filter)?;
            socket.bind(&link_address(libc::ETH_P_ALL as u16, 0, [0; 6]))?;
            Ok(socket)
        };
        open().map(Self).context("cannot open a packet socket")
    }

    /// One that hears nothing, and sends frames with their link header.
    pub fn for_frames() -> Result<Self> {
        let socket: io::Result<Socket> = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None);
        socket.map(Self).context("cannot open a packet socket")
    }

    /// One that hears nothing, and sends packets to which the kernel adds the link header.
    pub fn for_packets() -> Result<Self> {
        let socket: io::Result<Socket> =
            Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None);
        socket.map(Self).context("cannot open a packet socket")
    }

    /// While it is paused it hears nothing, and costs forwarded packets nothing.
    pub fn set_paused(&self, is_paused: bool) -> io::Result<()> {
        // Nothing uses this type of DEC's, and a type of zero would keep the old one.
        let protocol: i32 = if is_paused { libc::ETH_P_CUST } else { libc::ETH_P_ALL };
        self.0.bind(&link_address(protocol as u16, 0, [0; 6]))
    }

    pub fn set_backlog(&self, bytes: usize) {
        set_socket_recv_buffer_size_force(&self.0, bytes).ok();
    }

    /// Has an interface's hardware pass every multicast frame, for as long as the socket lives.
    pub fn hear_all_groups(&self, ifindex: u32, on: bool) -> Result<(), Errno> {
        let request: libc::packet_mreq = libc::packet_mreq {
            mr_ifindex: ifindex as i32,
            mr_type: libc::PACKET_MR_ALLMULTI as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        let name: i32 = if on { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP };
        set_socket_option(&self.0, libc::SOL_PACKET, name, request)
    }

    pub fn send(
        &self,
        ifindex: u32,
        ether_type: u16,
        to: [u8; 6],
        packet: &[u8],
    ) -> io::Result<usize> {
        self.0.send_to(packet, &link_address(ether_type, ifindex, to))
    }

    /// Visits the waiting packets. Returns whether that was all of them.
    pub fn drain(&self, mut visit: impl FnMut(Arrival, &[u8])) -> bool {
        let mut buffer: [MaybeUninit<u8>; 1 << 14] = [MaybeUninit::uninit(); 1 << 14];
        for _ in 0..BATCH {
            let Ok((length @ 1.., from)) = self.0.recv_from(&mut buffer) else { return true };
            let mut storage: SockAddrStorage = from.as_storage();
            // SAFETY: a packet socket's addresses are of this type, and the kernel wrote the bytes.
            let (link, bytes): (&libc::sockaddr_ll, &[u8]) =
                unsafe { (storage.view_as(), buffer[..length].assume_init_ref()) };
            visit(
                Arrival {
                    ifindex: link.sll_ifindex as u32,
                    is_outgoing: link.sll_pkttype == libc::PACKET_OUTGOING,
                },
                bytes,
            );
        }
        false
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
