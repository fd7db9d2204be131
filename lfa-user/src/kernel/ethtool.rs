//! The ethtool commands of the `ioctl` (`linux/ethtool.h`). `socket` is any in the interface's
//! namespace.

use std::{io, os::fd::AsRawFd};

use super::netlink::read_text;

pub const SET_TX_CHECKSUM: u32 = 0x17;
pub const SET_GRO: u32 = 0x2c;
const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
/// The set of strings that names the features.
const FEATURE_NAMES: u32 = 4;
const NAME_WORDS: usize = 8;

/// # Safety
/// `words` must have room for all that the command in the first writes back.
unsafe fn call(socket: &impl AsRawFd, interface: &str, words: &mut [u32]) -> io::Result<()> {
    let mut request: libc::ifreq = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    request.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(interface.bytes())
        .for_each(|(slot, byte)| *slot = byte as libc::c_char);
    // SAFETY: the request holds a terminated name, and the caller vouches for the words.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A structure of so many words, which starts with these.
fn structure(start: &[u32], words: usize) -> Vec<u32> {
    start.iter().copied().chain(std::iter::repeat(0)).take(words).collect()
}

/// One of the commands that take one value.
pub fn set(socket: &impl AsRawFd, interface: &str, command: u32, value: u32) -> io::Result<()> {
    // SAFETY: this is a `struct ethtool_value`.
    unsafe { call(socket, interface, &mut [command, value]) }
}

pub fn driver(socket: &impl AsRawFd, interface: &str) -> io::Result<String> {
    let mut words: Vec<u32> = structure(&[GET_DRIVER], 49);
    // SAFETY: this is a `struct ethtool_drvinfo`.
    unsafe { call(socket, interface, &mut words) }?;
    Ok(read_text(bytemuck::cast_slice(&words[1..=NAME_WORDS])))
}

/// How many queues it sends by.
pub fn queues(socket: &impl AsRawFd, interface: &str) -> io::Result<u32> {
    let mut words: Vec<u32> = structure(&[GET_CHANNELS], 9);
    // SAFETY: this is a `struct ethtool_channels`.
    unsafe { call(socket, interface, &mut words) }?;
    let (sending, combined): (u32, u32) = (words[6], words[8]);
    Ok(sending + combined)
}

/// Sets of features, a bit for each.
#[derive(Clone, Copy)]
pub struct Features {
    pub active: u64,
    pub changeable: u64,
}

const BLOCKS: usize = u64::BITS as usize / 32;

/// The bits of the features with these names. They differ from one kernel to the next.
pub fn feature_bits(socket: &impl AsRawFd, interface: &str, names: &[&str]) -> io::Result<u64> {
    let (_, blocks): (Features, usize) = read_features(socket, interface)?;
    let mut words: Vec<u32> =
        structure(&[GET_STRINGS, FEATURE_NAMES], 3 + 32 * blocks * NAME_WORDS);
    // SAFETY: this is a `struct ethtool_gstrings`, with room for a name for each bit.
    unsafe { call(socket, interface, &mut words) }?;
    let all = words[3..].chunks(NAME_WORDS).map(|name| read_text(bytemuck::cast_slice(name)));
    let found = (0..u64::BITS).zip(all).filter(|(_, name)| names.contains(&name.as_str()));
    Ok(found.map(|(bit, _)| 1 << bit).sum())
}

/// With the number of 32-bit blocks that the kernel has for them.
fn read_features(socket: &impl AsRawFd, interface: &str) -> io::Result<(Features, usize)> {
    let mut words: Vec<u32> = structure(&[GET_FEATURES, BLOCKS as u32], 2 + 4 * BLOCKS);
    // SAFETY: this is a `struct ethtool_gfeatures`, with room for the blocks that it asks for.
    unsafe { call(socket, interface, &mut words) }?;
    let set = |field: usize| {
        words[2..].chunks(4).rev().fold(0, |bits, block| bits << 32 | u64::from(block[field]))
    };
    Ok((Features { changeable: set(0), active: set(2) }, words[1] as usize))
}

pub fn features(socket: &impl AsRawFd, interface: &str) -> io::Result<Features> {
    read_features(socket, interface).map(|(features, _)| features)
}

/// A driver may refuse in silence.
pub fn switch(socket: &impl AsRawFd, interface: &str, bits: u64, on: bool) -> io::Result<()> {
    let (_, blocks): (Features, usize) = read_features(socket, interface)?;
    let block = |at: usize| bits.checked_shr(32 * at as u32).unwrap_or(0) as u32;
    let changes = (0..blocks).map(block).flat_map(|bits| [bits, if on { bits } else { 0 }]);
    let mut words: Vec<u32> = [SET_FEATURES, blocks as u32].into_iter().chain(changes).collect();
    // SAFETY: this is a `struct ethtool_sfeatures`, of which nothing is written back.
    unsafe { call(socket, interface, &mut words) }
}
