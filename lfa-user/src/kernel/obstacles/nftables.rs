//! Base chains and flowtables on the forward path. The layout is that of `linux/netfilter/nf_tables.h`.

use libc::{
    NF_INET_FORWARD, NF_INET_POST_ROUTING, NF_INET_PRE_ROUTING, NF_NETDEV_INGRESS, NFPROTO_INET,
    NFPROTO_IPV4, NFPROTO_IPV6, NFPROTO_NETDEV,
};
use rustix::io::Errno;

use super::{Obstacle, Scope};
use crate::{
    kernel::{
        interfaces::Interfaces,
        netlink::{self, Netlink, Raw, attribute, attributes, read_text},
    },
    net::Family,
};

const HEADER: usize = 4;
const NF_INET_INGRESS: i32 = 5;
const NFTA_TABLE_NAME: u16 = 1;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: i32 = 1;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_USE: u16 = 6;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFT_MSG_GETFLOWTABLE: i32 = 23;
const NFTA_FLOWTABLE_NAME: u16 = 2;
const NFTA_FLOWTABLE_HOOK: u16 = 3;
const NFTA_FLOWTABLE_HOOK_DEVS: u16 = 3;
const NFTA_DEVICE_PREFIX: u16 = 2;

fn number(bytes: &[u8], kind: u16) -> Option<i32> {
    Some(i32::from_be_bytes(*attribute(bytes, kind)?.first_chunk()?))
}

fn dump<T>(
    socket: &mut Netlink,
    message: i32,
    mut parse: impl FnMut(i32, &[u8]) -> Option<T>,
) -> netlink::Result<Vec<T>> {
    let kind: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16;
    match socket.dump(kind, &Raw::new(&[0; HEADER]), |payload| {
        parse((*payload.first()?).into(), payload.get(HEADER..)?)
    }) {
        // The kernel has netfilter but not nftables.
        Err(error) if error.errno == Errno::INVAL => Ok(Vec::new()),
        other => other,
    }
}

pub fn find(socket: &mut Netlink, interfaces: &Interfaces) -> netlink::Result<Vec<Obstacle>> {
    let dormant: Vec<(i32, String)> = dump(socket, libc::NFT_MSG_GETTABLE, |protocol, table| {
        let name: String = read_text(attribute(table, NFTA_TABLE_NAME)?);
        (number(table, NFTA_TABLE_FLAGS)? & NFT_TABLE_F_DORMANT != 0).then_some((protocol, name))
    })?;
    let chains: Vec<Vec<Obstacle>> = dump(socket, libc::NFT_MSG_GETCHAIN, |protocol, chain| {
        let hook: &[u8] = attribute(chain, NFTA_CHAIN_HOOK)?;
        let table: String = read_text(attribute(chain, NFTA_CHAIN_TABLE)?);
        // Nothing can jump to a base chain, so its uses are its rules.
        let harmless: bool = number(chain, NFTA_CHAIN_USE) == Some(0)
            && number(chain, NFTA_CHAIN_POLICY) == Some(libc::NF_ACCEPT);
        if harmless || dormant.contains(&(protocol, table.clone())) {
            return None;
        }
        let family: Option<Family> = match protocol {
            NFPROTO_IPV4 => Some(Family::V4),
            NFPROTO_IPV6 => Some(Family::V6),
            NFPROTO_INET | NFPROTO_NETDEV => None,
            _ => return None,
        };
        let scopes: Vec<Scope> = match (protocol, number(hook, NFTA_HOOK_HOOKNUM)?) {
            (NFPROTO_NETDEV, NF_NETDEV_INGRESS) | (NFPROTO_INET, NF_INET_INGRESS) => {
                chain_devices(hook, interfaces).map(Scope::Ingress).collect()
            }
            (NFPROTO_NETDEV, _) => chain_devices(hook, interfaces).map(Scope::Egress).collect(),
            (_, NF_INET_PRE_ROUTING | NF_INET_FORWARD | NF_INET_POST_ROUTING) => vec![Scope::All],
            _ => return None,
        };
        let name: String = read_text(attribute(chain, NFTA_CHAIN_NAME)?);
        let cause: String = format!(
            "the nftables firewall has chain `{name}` of table `{table}` on the forward path"
        );
        Some(
            scopes
                .into_iter()
                .map(|scope| Obstacle { family, scope, firewall: true, cause: cause.clone() })
                .collect(),
        )
    })?;
    Ok([chains.concat(), flowtables(socket, interfaces)?].concat())
}

/// A flowtable goes on translating and forwarding its flows after the rule that added them is gone.
fn flowtables(socket: &mut Netlink, interfaces: &Interfaces) -> netlink::Result<Vec<Obstacle>> {
    let all: Vec<Vec<Obstacle>> = dump(socket, NFT_MSG_GETFLOWTABLE, |_, flowtable| {
        let name: String = read_text(attribute(flowtable, NFTA_FLOWTABLE_NAME)?);
        let list: &[u8] =
            attribute(attribute(flowtable, NFTA_FLOWTABLE_HOOK)?, NFTA_FLOWTABLE_HOOK_DEVS)?;
        let obstacle = |device: String| Obstacle {
            family: None,
            scope: Scope::Ingress(device),
            firewall: true,
            cause: format!("the nftables firewall has flowtable `{name}` there"),
        };
        Some(devices(list, interfaces).map(obstacle).collect())
    })?;
    Ok(all.concat())
}

fn chain_devices(hook: &[u8], interfaces: &Interfaces) -> impl Iterator<Item = String> {
    let list: &[u8] = attribute(hook, NFTA_HOOK_DEVS).unwrap_or_default();
    devices(list, interfaces).chain(attribute(hook, NFTA_HOOK_DEV).map(read_text))
}

/// The interfaces that a list of names and prefixes stands for.
fn devices(list: &[u8], interfaces: &Interfaces) -> impl Iterator<Item = String> {
    attributes(list).flat_map(|(kind, pattern)| {
        let pattern: String = read_text(pattern);
        if kind != NFTA_DEVICE_PREFIX {
            return vec![pattern];
        }
        let names = interfaces.values().map(|interface| &interface.name);
        names.filter(|name| name.starts_with(&pattern)).cloned().collect()
    })
}
