//! Socket options that rustix and socket2 lack.

use std::{io, os::fd::AsRawFd};

use rustix::io::Errno;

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
