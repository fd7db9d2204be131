//! Socket options that rustix and socket2 lack.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::AsFd,
    os::fd::AsRawFd,
    time::Duration,
};

use rustix::io::Errno;
use rustix::ioctl::{Getter, Opcode, ioctl, opcode};
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

pub fn set_socket_option<T: Copy>(
    socket: &impl AsRawFd,
    level: i32,
    name: i32,
    value: T,
) -> Result<(), Errno> {
    // SAFETY: the pointer and the length are those of `value`.
    match unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            size_of::<T>() as u32,
        )
    } {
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

/// The number that tells this thread's network namespace from every other.
pub fn namespace_cookie() -> io::Result<u64> {
    const SO_NETNS_COOKIE: i32 = 71;
    let socket: Socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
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

/// For one source, or for any.
pub fn join_group(
    socket: &Socket,
    ifindex: u32,
    source: Option<IpAddr>,
    group: IpAddr,
) -> Result<(), Errno> {
    let storage = |address: IpAddr| -> libc::sockaddr_storage {
        let mut storage: SockAddrStorage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
        // SAFETY: that is the type of the storage.
        *unsafe { storage.view_as() }
    };
    // A request without a source is the start of one with.
    let request: libc::group_source_req = libc::group_source_req {
        gsr_interface: ifindex,
        gsr_group: storage(group),
        gsr_source: storage(source.unwrap_or(group)),
    };
    let level: i32 = if group.is_ipv4() { libc::SOL_IP } else { libc::SOL_IPV6 };
    let name: i32 =
        if source.is_some() { libc::MCAST_JOIN_SOURCE_GROUP } else { libc::MCAST_JOIN_GROUP };
    set_socket_option(socket, level, name, request)
}

/// When the kernel took in the packet that was last read, counted from 1970. The first call turns
/// timestamps on, and fails.
pub fn last_arrival(socket: &impl AsFd) -> Option<Duration> {
    /// `SIOCGSTAMPNS_NEW`, whose two numbers have 64 bits everywhere.
    const GET_STAMP: Opcode = opcode::read::<[i64; 2]>(0x89, 7);
    // SAFETY: the request writes seconds and nanoseconds, and nothing else.
    let [seconds, nanoseconds]: [i64; 2] =
        unsafe { ioctl(socket, Getter::<GET_STAMP, [i64; 2]>::new()) }.ok()?;
    Some(Duration::new(seconds as u64, nanoseconds as u32))
}
