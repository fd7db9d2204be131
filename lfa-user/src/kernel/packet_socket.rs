//! Filtered packet sockets, which hear every interface in both directions.

use std::{
    io,
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::{Context, Result};
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SKF_AD_OFF};
use socket2::{Domain, SockAddrStorage, SockFilter, Socket, Type};

use super::socket::link_address;

/// The most packets that are read before other work gets a turn.
const BATCH: usize = 4096;

pub const KEEP: SockFilter = SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX);
pub const DROP: SockFilter = SockFilter::new(BPF_RET as u16, 0, 0, 0);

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

    /// Visits the waiting packets, each with its interface. Returns how many there were.
    pub fn drain(&self, mut visit: impl FnMut(u32, &[u8])) -> usize {
        let mut buffer: [MaybeUninit<u8>; 1 << 14] = [MaybeUninit::uninit(); 1 << 14];
        for count in 0..BATCH {
            let Ok((length @ 1.., from)) = self.0.recv_from(&mut buffer) else { return count };
            let mut storage: SockAddrStorage = from.as_storage();
            // SAFETY: a packet socket's addresses are of this type, and the kernel wrote the bytes.
            let (link, bytes): (&libc::sockaddr_ll, &[u8]) =
                unsafe { (storage.view_as(), buffer[..length].assume_init_ref()) };
            visit(link.sll_ifindex as u32, bytes);
        }
        BATCH
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
