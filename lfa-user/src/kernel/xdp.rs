//! XDP programs that an interface holds itself, with no link (`linux/if_link.h`).

use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::NLA_F_NESTED;
use rustix::io::Errno;

use super::netlink::{self, Netlink, Raw};

const IFLA_XDP_FD: u16 = 1;
const IFLA_XDP_FLAGS: u16 = 3;
const IF_NOEXIST: u32 = 1;
const GENERIC: u32 = 2;
const NATIVE: u32 = 4;

fn set(ifindex: u32, fd: i32, is_native: bool, flags: u32) -> netlink::Result<()> {
    let flags: u32 = flags | if is_native { NATIVE } else { GENERIC };
    let nested: Raw = Raw::new(&[])
        .with(IFLA_XDP_FD, &fd.to_ne_bytes())
        .with(IFLA_XDP_FLAGS, &flags.to_ne_bytes());
    let header: Vec<u8> = [[0; 4], ifindex.to_ne_bytes(), [0; 4], [0; 4]].concat();
    Netlink::route()?.request(
        libc::RTM_SETLINK,
        0,
        &Raw::new(&header).with(libc::IFLA_XDP | NLA_F_NESTED, &nested.0),
    )
}

pub fn attach(
    ifindex: u32,
    program: BorrowedFd<'_>,
    is_native: bool,
    replaces: bool,
) -> netlink::Result<()> {
    set(ifindex, program.as_raw_fd(), is_native, if replaces { 0 } else { IF_NOEXIST })
}

pub fn detach(ifindex: u32, is_native: bool) -> netlink::Result<()> {
    set(ifindex, -1, is_native, 0)
        .or_else(|error| if error.errno == Errno::NODEV { Ok(()) } else { Err(error) })
}
