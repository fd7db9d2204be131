//! Legacy iptables, which nftables does not show. The layouts are those of
//! `linux/netfilter_ipv4/ip_tables.h` and its IPv6 twin.

use std::{fs, io, os::fd::AsRawFd};

use socket2::{Domain, Protocol, Socket, Type};

use super::{Kind, Obstacle, Scope};
use crate::{kernel::netlink::read_u32, net::Family};

const SO_GET_INFO: i32 = 64;
const SO_GET_ENTRIES: i32 = 65;
const NAME: usize = 32;
// `struct ipt_getinfo`, after the name.
const VALID_HOOKS: usize = 32;
const HOOK_ENTRY: usize = 36;
const UNDERFLOW: usize = 56;
const SIZE: usize = 80;
const INFO: usize = 84;
/// Where the rules start in `struct ipt_get_entries`.
const ENTRIES: usize = 40;
/// Where the verdict is in `struct xt_standard_target`.
const VERDICT: usize = 32;
const ACCEPT: i32 = -libc::NF_ACCEPT - 1;

/// One on each line.
fn tables(family: Family) -> String {
    let list: &str = ["ip_tables_names", "ip6_tables_names"][family as usize];
    fs::read_to_string(format!("/proc/thread-self/net/{list}")).unwrap_or_default()
}

/// Only these two tables can hold `rpfilter`, and their rules are not read.
pub fn may_check_sources() -> bool {
    let may_hold = |family: Family, table: &str| {
        matches!(table, "raw" | "mangle") && is_harmless(family, table) != Some(true)
    };
    Family::BOTH
        .into_iter()
        .any(|family| tables(family).lines().any(|table| may_hold(family, table)))
}

pub fn find() -> Vec<Obstacle> {
    let mut found: Vec<Obstacle> = Vec::new();
    for family in Family::BOTH {
        let tables: String = tables(family);
        // A table that cannot be read may hold anything.
        found.extend(
            tables.lines().filter(|table| !is_harmless(family, table).unwrap_or(false)).map(
                |table| Obstacle {
                    family: Some(family),
                    scope: Scope::All,
                    // Its rules are not read, and any of them may look at a connection.
                    kind: if table == "nat" { Kind::Nat } else { Kind::Stateful },
                    cause: format!(
                        "the legacy iptables firewall has table `{table}` on the forward path"
                    ),
                },
            ),
        );
    }
    found
}

/// Whether each of the table's chains on the forward path is empty and accepts.
fn is_harmless(family: Family, table: &str) -> Option<bool> {
    let (domain, level, target_offset): (Domain, i32, usize) = match family {
        Family::V4 => (Domain::IPV4, libc::IPPROTO_IP, 88),
        Family::V6 => (Domain::IPV6, libc::IPPROTO_IPV6, 140),
    };
    let socket: Socket = Socket::new(domain, Type::DGRAM, Some(Protocol::UDP)).ok()?;
    let mut info: Vec<u8> = vec![0; INFO];
    info[..NAME].get_mut(..table.len())?.copy_from_slice(table.as_bytes());
    get_option(&socket, level, SO_GET_INFO, &mut info).ok()?;
    let field = |offset: usize| -> usize { read_u32(&info[offset..]).unwrap_or(0) as usize };

    let mut policies: Vec<usize> = Vec::new();
    for hook in [libc::NF_INET_PRE_ROUTING, libc::NF_INET_FORWARD, libc::NF_INET_POST_ROUTING]
        .map(|hook| hook as usize)
    {
        if field(VALID_HOOKS) >> hook & 1 != 0 {
            if field(HOOK_ENTRY + 4 * hook) != field(UNDERFLOW + 4 * hook) {
                return Some(false);
            }
            policies.push(ENTRIES + field(UNDERFLOW + 4 * hook));
        }
    }
    let mut entries: Vec<u8> = vec![0; ENTRIES + field(SIZE)];
    entries[..NAME].copy_from_slice(&info[..NAME]);
    entries[NAME..NAME + 4].copy_from_slice(&info[SIZE..]);
    get_option(&socket, level, SO_GET_ENTRIES, &mut entries).ok()?;
    policies.into_iter().try_fold(true, |harmless, rule| {
        let target: usize =
            u16::from_ne_bytes(*entries.get(rule + target_offset..)?.first_chunk()?).into();
        Some(harmless && read_u32(entries.get(rule + target + VERDICT..)?)? as i32 == ACCEPT)
    })
}

fn get_option(socket: &Socket, level: i32, name: i32, buffer: &mut [u8]) -> io::Result<()> {
    let mut length: libc::socklen_t = buffer.len() as libc::socklen_t;
    // SAFETY: the pointer and the length are those of `buffer`.
    let status: i32 = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, buffer.as_mut_ptr().cast(), &mut length)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
