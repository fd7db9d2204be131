//! Socket options that rustix and socket2 lack.

use std::{io, os::fd::AsRawFd};

use rustix::io::Errno;
use socket2::{SockAddr, SockAddrStorage, Socket};

pub fn set_socket_option(
    socket: &impl AsRawFd,
    level: i32,
    name: i32,
    value: u32,
) -> Result<(), Errno> {
    // SAFETY: the pointer and the length are those of `value`.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), 4) }
    {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}

/// A packet socket's address: an EtherType, an interface or zero for all, and a MAC address.
pub fn link_address(protocol: u16, ifindex: u32, [a, b, c, d, e, f]: [u8; 6]) -> SockAddr {
    let mut storage: SockAddrStorage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is a socket address, and all zeros is a valid one.
    let link: &mut libc::sockaddr_ll = unsafe { storage.view_as() };
    (link.sll_family, link.sll_protocol, link.sll_ifindex) =
        (libc::AF_PACKET as u16, protocol.to_be(), ifindex as i32);
    (link.sll_halen, link.sll_addr) = (6, [a, b, c, d, e, f, 0, 0]);
    // SAFETY: the storage holds an address of that family and length.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) }
}

/// The number that tells a socket's network namespace from every other.
pub fn namespace_cookie(socket: &Socket) -> io::Result<u64> {
    const SO_NETNS_COOKIE: i32 = 71;
    let (mut cookie, mut length): (u64, libc::socklen_t) = (0, 8);
    // SAFETY: the pointer and the length are those of `cookie`.
    match unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut length,
        )
    } {
        0 => Ok(cookie),
        _ => Err(io::Error::last_os_error()),
    }
}
