//! A packet socket that sends and sees what offloads keep beside a frame: an unfinished checksum,
//! and a VLAN tag.

use std::{io, mem, os::fd::AsRawFd, time::Duration};

use lfa_tests::namespace::Namespace;
use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

use crate::packet::finish_checksum;

/// The length of `struct virtio_net_hdr`, which comes before each frame.
const HEADER: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;

pub struct Tap(Socket);

pub struct Received {
    pub index: usize,
    pub tag: Option<u16>,
    /// With its checksum finished, if the frame says that it is unfinished.
    pub bytes: Vec<u8>,
}

fn link_address(index: usize, protocol: u16) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is a socket address, and all zeros is a valid one.
    let link: &mut libc::sockaddr_ll = unsafe { storage.view_as() };
    link.sll_family = libc::AF_PACKET as u16;
    link.sll_protocol = protocol.to_be();
    link.sll_ifindex = index as i32;
    // SAFETY: the storage holds an address of that family and length.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) }
}

/// The bytes to write to a tap for this frame.
pub fn with_header(frame: &[u8], unfinished: Option<(usize, usize)>) -> Vec<u8> {
    let mut header = [0; HEADER];
    if let Some((start, offset)) = unfinished {
        header[0] = NEEDS_CHECKSUM;
        header[6..8].copy_from_slice(&(start as u16).to_ne_bytes());
        header[8..].copy_from_slice(&(offset as u16).to_ne_bytes());
    }
    [&header, frame].concat()
}

impl Tap {
    /// Sees what arrives on every interface of the namespace.
    pub fn on_all(namespace: &Namespace) -> Self {
        let tap = Self::on_one(namespace, 0);
        tap.switch_on(libc::PACKET_IGNORE_OUTGOING);
        tap
    }

    /// Sees what arrives on the interface with this index, and what leaves by it.
    pub fn on_one(namespace: &Namespace, index: usize) -> Self {
        let tap = Self(namespace.enter(|| Socket::new(Domain::PACKET, Type::RAW, None).unwrap()));
        tap.switch_on(libc::PACKET_VNET_HDR);
        tap.switch_on(libc::PACKET_AUXDATA);
        set_socket_recv_buffer_size_force(&tap.0, 16 << 20).unwrap();
        tap.0.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        tap.0.bind(&link_address(index, libc::ETH_P_ALL as u16)).unwrap();
        tap
    }

    fn switch_on(&self, option: i32) {
        let on: i32 = 1;
        // SAFETY: the pointer and the length describe `on`.
        let status = unsafe {
            libc::setsockopt(
                self.0.as_raw_fd(),
                libc::SOL_PACKET,
                option,
                (&raw const on).cast(),
                4,
            )
        };
        assert_eq!(status, 0, "{}", io::Error::last_os_error());
    }

    /// A frame for a link that is cut, or whose MTU is too small, is lost as on a real one.
    pub fn send(&self, index: usize, frame: &[u8], unfinished: Option<(usize, usize)>) {
        let address = link_address(index, u16::from_be_bytes([frame[12], frame[13]]));
        if let Err(error) = self.0.send_to(&with_header(frame, unfinished), &address) {
            let losses = [libc::ENETDOWN, libc::ENOBUFS, libc::EMSGSIZE];
            assert!(losses.contains(&error.raw_os_error().unwrap()), "cannot send: {error}");
        }
    }

    /// The next frame. Unless it `waits`, that is one which has already arrived.
    pub fn receive(&self, waits: bool) -> Option<Received> {
        let mut buffer = [0u8; 2048];
        let mut control = [0u64; 8];
        // SAFETY: all zeros is valid for both of these C structures.
        let (mut link, mut message): (libc::sockaddr_ll, libc::msghdr) = unsafe { mem::zeroed() };
        let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        message.msg_name = (&raw mut link).cast();
        message.msg_namelen = size_of_val(&link) as u32;
        message.msg_iov = &raw mut part;
        message.msg_iovlen = 1;
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = size_of_val(&control);
        let flags = if waits { 0 } else { libc::MSG_DONTWAIT };
        // SAFETY: the message points to buffers that outlive the call, with their true lengths.
        let length = unsafe { libc::recvmsg(self.0.as_raw_fd(), &raw mut message, flags) };
        let (header, frame) = buffer[..usize::try_from(length).ok()?].split_at(HEADER);
        // SAFETY: with PACKET_AUXDATA on, the kernel has written this one control message.
        let beside: libc::tpacket_auxdata = unsafe {
            libc::CMSG_DATA(control.as_ptr().cast())
                .cast::<libc::tpacket_auxdata>()
                .read_unaligned()
        };
        let mut bytes = frame.to_vec();
        if header[0] & NEEDS_CHECKSUM != 0 {
            let [start, offset] = [6, 8].map(|at| u16::from_ne_bytes([header[at], header[at + 1]]));
            finish_checksum(&mut bytes, start.into(), offset.into());
        }
        let tag =
            (beside.tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(beside.tp_vlan_tci);
        Some(Received { index: link.sll_ifindex as usize, tag, bytes })
    }
}
