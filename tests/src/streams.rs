//! Multicast senders and receivers, on ordinary sockets of a host.

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    os::fd::AsRawFd,
    thread,
    time::Duration,
};

use rustix::net::{netdevice::name_to_index, sockopt::set_socket_recv_buffer_size_force};
use socket2::{SockAddr, SockRef};

use crate::{eventually, namespace::Namespace};

/// One for each family, since an IPv6 socket takes the port in both.
fn port(group: IpAddr) -> u16 {
    5004 + 2 * u16::from(group.is_ipv6())
}

pub fn group(ipv6: bool) -> IpAddr {
    if ipv6 { "ff3e::8000:1" } else { "232.1.1.1" }.parse().unwrap()
}

fn set_option<T: ?Sized>(socket: &UdpSocket, group: IpAddr, name: i32, value: &T) {
    let level: i32 = if group.is_ipv4() { libc::SOL_IP } else { libc::SOL_IPV6 };
    let length: u32 = size_of_val(value) as u32;
    // SAFETY: the pointer and the length are those of `value`.
    let outcome: i32 = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const *value).cast(), length)
    };
    assert_eq!(outcome, 0);
}

pub struct Sender {
    socket: UdpSocket,
    pub group: IpAddr,
    next: u32,
    /// Of each datagram.
    pub size: usize,
}

impl Sender {
    pub fn new(host: &Namespace, source: IpAddr, group: IpAddr) -> Self {
        let socket: UdpSocket = host.udp(source, 0);
        let options: SockRef<'_> = SockRef::from(&socket);
        if source.is_ipv4() {
            options.set_multicast_ttl_v4(64)
        } else {
            options.set_multicast_hops_v6(64)
        }
        .unwrap();
        // Its own host's receivers are to get only what the network brings back.
        if source.is_ipv4() {
            options.set_multicast_loop_v4(false)
        } else {
            options.set_multicast_loop_v6(false)
        }
        .unwrap();
        Self { socket, group, next: 0, size: 4 }
    }

    /// By this interface, whatever the routes say.
    pub fn by(self, interface: &str) -> Self {
        SockRef::from(&self.socket).bind_device(Some(interface.as_bytes())).unwrap();
        self
    }

    /// Sets one of its socket's options at the level of its IP version.
    pub fn set_option(&self, name: i32, value: &[u8]) {
        set_option(&self.socket, self.group, name, value);
    }

    /// Sends the next packet, and returns its number.
    pub fn send_one(&mut self) -> u32 {
        let mut payload: Vec<u8> = self.next.to_be_bytes().into();
        payload.resize(self.size, 0);
        self.socket.send_to(&payload, (self.group, port(self.group))).unwrap();
        self.next += 1;
        self.next - 1
    }

    /// Sends numbered packets, and returns their numbers.
    pub fn send(&mut self, count: u32) -> Vec<u32> {
        let send = |_| {
            let number: u32 = self.send_one();
            thread::sleep(Duration::from_millis(2));
            number
        };
        (0..count).map(send).collect()
    }

    /// Sends until each receiver gets every packet once.
    #[track_caller]
    pub fn assert_reaches(&mut self, receivers: &[&Receiver]) {
        eventually("the stream arrives whole and once", || {
            let sent: Vec<u32> = self.send(10);
            thread::sleep(Duration::from_millis(20));
            receivers.iter().filter(|receiver| receiver.drain() != sent).count() == 0
        });
    }
}

pub struct Receiver {
    socket: UdpSocket,
    interface: u32,
    group: IpAddr,
}

impl Receiver {
    pub fn new(host: &Namespace, source: Option<IpAddr>, group: IpAddr) -> Self {
        Self::on(host, "eth0", source, group)
    }

    pub fn on(host: &Namespace, interface: &str, source: Option<IpAddr>, group: IpAddr) -> Self {
        let socket: UdpSocket =
            host.udp(if group.is_ipv4() { "0.0.0.0" } else { "::" }.parse().unwrap(), port(group));
        let interface: u32 = name_to_index(&socket, interface).unwrap();
        set_socket_recv_buffer_size_force(&socket, 64 << 20).unwrap();
        let receiver = Self { socket, interface, group };
        match source {
            Some(source) => receiver.request(libc::MCAST_JOIN_SOURCE_GROUP, source),
            // A request without a source is the start of one with.
            None => receiver.request(libc::MCAST_JOIN_GROUP, group),
        }
        receiver
    }

    /// Excludes a source from a membership for any source, or takes that back.
    pub fn set_excluded(&self, source: IpAddr, is_excluded: bool) {
        self.request(
            if is_excluded { libc::MCAST_BLOCK_SOURCE } else { libc::MCAST_UNBLOCK_SOURCE },
            source,
        );
    }

    fn request(&self, name: i32, source: IpAddr) {
        let storage = |address: IpAddr| -> libc::sockaddr_storage {
            let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
            // SAFETY: that is the type of the storage.
            *unsafe { storage.view_as() }
        };
        let request: libc::group_source_req = libc::group_source_req {
            gsr_interface: self.interface,
            gsr_group: storage(self.group),
            gsr_source: storage(source),
        };
        set_option(&self.socket, self.group, name, &request);
    }

    pub fn drain(&self) -> Vec<u32> {
        let mut number: [u8; 4] = [0; 4];
        std::iter::from_fn(|| {
            self.socket.recv(&mut number).ok().map(|_| u32::from_be_bytes(number))
        })
        .collect()
    }
}
