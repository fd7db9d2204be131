//! The legacy ethtool commands that take or give one value (`linux/ethtool.h`).

use std::{io, os::fd::AsRawFd};

pub const SET_TX_CHECKSUM: u32 = 0x17;
pub const SET_GRO: u32 = 0x2c;
const GET_FLAGS: u32 = 0x25;
const FLAG_RX_VLAN: u32 = 1 << 8;

/// `socket` is any in the interface's namespace.
pub fn command(
    socket: &impl AsRawFd,
    interface: &str,
    command: u32,
    value: u32,
) -> io::Result<u32> {
    let mut argument: [u32; 2] = [command, value];
    let mut request: libc::ifreq = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: argument.as_mut_ptr().cast() },
    };
    request.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(interface.bytes())
        .for_each(|(slot, byte)| *slot = byte as libc::c_char);
    // SAFETY: the request holds a terminated name and points at a live `struct ethtool_value`.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } {
        0 => Ok(argument[1]),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether the driver takes VLAN tags off before XDP runs.
pub fn strips_tags(socket: &impl AsRawFd, interface: &str) -> bool {
    command(socket, interface, GET_FLAGS, 0).is_ok_and(|flags| flags & FLAG_RX_VLAN != 0)
}
