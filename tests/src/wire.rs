//! Raw frames on one interface.

use std::{io::Read, os::fd::AsRawFd};

use rustix::net::{netdevice::name_to_index, sockopt::set_socket_recv_buffer_size_force};
use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};

use crate::namespace::Namespace;

pub struct Wire(Socket);

impl Wire {
    /// With `listen`, it receives every frame as well.
    pub fn open(namespace: &Namespace, interface: &str, listen: bool) -> Self {
        Self::listen(namespace, Some(interface), if listen { libc::ETH_P_ALL } else { 0 }, &[])
    }

    /// One that only sends, each frame after a `struct virtio_net_hdr`.
    pub fn open_offloading(namespace: &Namespace, interface: &str) -> Self {
        let (wire, on): (Self, i32) = (Self::open(namespace, interface, false), 1);
        // SAFETY: the option takes an integer.
        let status: i32 = unsafe {
            libc::setsockopt(
                wire.0.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_VNET_HDR,
                (&raw const on).cast(),
                4,
            )
        };
        assert_eq!(status, 0);
        wire
    }

    /// Receives one protocol on one interface or on all, through a filter unless that is empty.
    pub fn listen(
        namespace: &Namespace,
        interface: Option<&str>,
        protocol: i32,
        filter: &[SockFilter],
    ) -> Self {
        let socket: Socket =
            namespace.enter(|| Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).unwrap());
        if !filter.is_empty() {
            socket.attach_filter(filter).unwrap();
        }
        let mut storage: SockAddrStorage = SockAddrStorage::zeroed();
        // SAFETY: `sockaddr_ll` is a socket address, and all zeros is a valid one.
        let link: &mut libc::sockaddr_ll = unsafe { storage.view_as() };
        link.sll_family = libc::AF_PACKET as u16;
        link.sll_protocol = (protocol as u16).to_be();
        link.sll_ifindex = interface.map_or(0, |name| name_to_index(&socket, name).unwrap() as i32);
        // SAFETY: the storage holds an address of that family and length.
        socket
            .bind(&unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) })
            .unwrap();
        set_socket_recv_buffer_size_force(&socket, 64 << 20).unwrap();
        Self(socket)
    }

    pub fn send(&self, frame: &[u8]) {
        // A veth's ring fills up while its receiver is kept off the CPU.
        let is_full = |error: &std::io::Error| error.raw_os_error() == Some(libc::ENOBUFS);
        crate::eventually("the frame is sent", || match self.0.send(frame) {
            Err(error) if is_full(&error) => false,
            outcome => outcome.map(|_| true).unwrap(),
        });
    }

    /// The frames that are waiting, sent or received.
    pub fn drain(&self) -> Vec<Vec<u8>> {
        let mut frames: Vec<Vec<u8>> = Vec::new();
        let mut buffer: [u8; 16384] = [0; 16384];
        loop {
            match (&self.0).read(&mut buffer) {
                Ok(length) => frames.push(buffer[..length].to_vec()),
                // Reported once, after the interface was set down.
                Err(error) if error.raw_os_error() == Some(libc::ENETDOWN) => {}
                Err(_) => return frames,
            }
        }
    }
}
