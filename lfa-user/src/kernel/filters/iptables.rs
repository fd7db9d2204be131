//! Legacy iptables, which nftables does not show. The layouts are those of
//! `linux/netfilter_ipv4/ip_tables.h` and its IPv6 twin.

use std::{fs, io, os::fd::AsRawFd};

use socket2::{Domain, Protocol, Socket, Type};

use super::nftables::Extension;
use crate::{
    kernel::netlink::{read_text, read_u32},
    net::Family,
};

const SO_GET_INFO: i32 = 64;
const SO_GET_ENTRIES: i32 = 65;
const NAME: usize = 32;
/// Where `struct ipt_getinfo` has the size of the rules, and its own size.
const SIZE: usize = 80;
const INFO: usize = 84;
/// Where the rules start in `struct ipt_get_entries`.
const ENTRIES: usize = 40;
/// A match or a target has its size, its name and its revision before its own data.
const EXTENSION_HEADER: usize = 32;

/// A table exists from the first command that names it, and stays until its namespace ends.
#[derive(Clone, Debug)]
pub struct LegacyTable {
    pub family: Family,
    pub name: String,
    /// The matches and targets of all its rules. None if they cannot be read.
    pub extensions: Option<Vec<Extension>>,
    /// The places and sizes of its chains, to tell when rules come or go.
    pub info: Option<Vec<u8>>,
}

impl LegacyTable {
    pub(super) fn is_outdated(&self) -> bool {
        info(self.family, &self.name) != self.info
    }
}

fn names() -> impl Iterator<Item = (Family, String)> {
    Family::BOTH.into_iter().flat_map(|family| {
        let list: &str = ["ip_tables_names", "ip6_tables_names"][family as usize];
        let lines: String =
            fs::read_to_string(format!("/proc/thread-self/net/{list}")).unwrap_or_default();
        lines.lines().map(|name| (family, name.to_owned())).collect::<Vec<(Family, String)>>()
    })
}

pub fn count() -> usize {
    names().count()
}

pub fn read() -> Vec<LegacyTable> {
    let table = |(family, name): (Family, String)| {
        let info: Option<Vec<u8>> = info(family, &name);
        let extensions = info.as_ref().and_then(|info| extensions(family, info));
        LegacyTable { family, name, extensions, info }
    };
    names().map(table).collect()
}

fn info(family: Family, table: &str) -> Option<Vec<u8>> {
    let mut info: Vec<u8> = vec![0; INFO];
    info[..NAME].get_mut(..table.len())?.copy_from_slice(table.as_bytes());
    get_option(family, SO_GET_INFO, &mut info).ok().map(|()| info)
}

fn extensions(family: Family, info: &[u8]) -> Option<Vec<Extension>> {
    // Where a rule has its own length, and where its matches begin. Its target follows them.
    let (length_at, header): (usize, usize) = [(90, 112), (142, 168)][family as usize];
    let length = |bytes: &[u8]| Some(usize::from(u16::from_ne_bytes(*bytes.first_chunk()?)));
    let mut entries: Vec<u8> = vec![0; ENTRIES + read_u32(&info[SIZE..])? as usize];
    entries[..NAME].copy_from_slice(&info[..NAME]);
    entries[NAME..NAME + 4].copy_from_slice(&info[SIZE..]);
    get_option(family, SO_GET_ENTRIES, &mut entries).ok()?;
    let (mut found, mut rules): (Vec<Extension>, &[u8]) = (Vec::new(), &entries[ENTRIES..]);
    while !rules.is_empty() {
        let mut parts: &[u8] =
            rules.split_off(..length(rules.get(length_at..)?)?)?.get(header..)?;
        while !parts.is_empty() {
            let (head, data) =
                parts.split_off(..length(parts)?)?.split_at_checked(EXTENSION_HEADER)?;
            found.push(Extension {
                name: read_text(&head[2..EXTENSION_HEADER - 1]),
                revision: head[EXTENSION_HEADER - 1].into(),
                data: data.to_vec(),
            });
        }
    }
    Some(found)
}

fn get_option(family: Family, name: i32, buffer: &mut [u8]) -> io::Result<()> {
    let (domain, level): (Domain, i32) = match family {
        Family::V4 => (Domain::IPV4, libc::IPPROTO_IP),
        Family::V6 => (Domain::IPV6, libc::IPPROTO_IPV6),
    };
    let socket: Socket = Socket::new(domain, Type::DGRAM, Some(Protocol::UDP))?;
    let mut length: libc::socklen_t = buffer.len() as libc::socklen_t;
    // SAFETY: the pointer and the length are those of `buffer`.
    let status: i32 = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, buffer.as_mut_ptr().cast(), &mut length)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
