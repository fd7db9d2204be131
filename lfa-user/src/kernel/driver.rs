//! Which drivers send the frames that native XDP redirects to them. The others drop them in
//! silence. Linux tells since 6.3, in the `netdev` generic netlink family (`linux/netdev.h`).

use std::collections::HashMap;

use netlink_packet_core::NLM_F_ACK;
use rustix::{io::Errno, net::netlink::GENERIC};

use super::netlink::{self, Netlink, Raw};

const HEADER: usize = 4;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
const NETDEV_XDP_ACT_NDO_XMIT_SG: u64 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Takes {
    /// It runs a program that redirects.
    pub runs: bool,
    pub frames: bool,
    /// Frames in several buffers.
    pub fragments: bool,
}

pub struct Drivers {
    netlink: Netlink,
    family: u16,
    group: u32,
}

impl Drivers {
    /// None on a kernel that does not tell.
    pub fn open() -> netlink::Result<Option<Self>> {
        let mut netlink: Netlink = Netlink::open(Some(GENERIC))?;
        let request: Raw = Raw::new(&[libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0])
            .with(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
        let mut found: Option<(u16, u32)> = None;
        match netlink.exchange(libc::GENL_ID_CTRL as u16, NLM_F_ACK, &request, |reply| {
            found = parse_family(reply.payload)
        }) {
            Err(error) if error.errno != Errno::NOENT => Err(error),
            _ => Ok(found.map(|(family, group)| Self { netlink, family, group })),
        }
    }

    /// A socket that hears of every change.
    pub fn listen(&self) -> netlink::Result<Netlink> {
        Netlink::listen(Some(GENERIC), &[self.group])
    }

    pub fn dump(&mut self) -> netlink::Result<HashMap<u32, Takes>> {
        let all: Vec<(u32, Takes)> = self.netlink.dump(
            self.family,
            &Raw::new(&[NETDEV_CMD_DEV_GET, 1, 0, 0]),
            |payload| {
                let value = |kind: u16| netlink::attribute(payload.get(HEADER..)?, kind);
                let features: u64 =
                    u64::from_ne_bytes(*value(NETDEV_A_DEV_XDP_FEATURES)?.first_chunk()?);
                let frames: bool = features & NETDEV_XDP_ACT_NDO_XMIT != 0;
                let takes: Takes = Takes {
                    runs: features & NETDEV_XDP_ACT_REDIRECT != 0,
                    frames,
                    fragments: frames && features & NETDEV_XDP_ACT_NDO_XMIT_SG != 0,
                };
                Some((netlink::read_u32(value(NETDEV_A_DEV_IFINDEX)?)?, takes))
            },
        )?;
        Ok(all.into_iter().collect())
    }
}

/// The family's id and its management group.
fn parse_family(payload: &[u8]) -> Option<(u16, u32)> {
    let value = |kind: i32| netlink::attribute(payload.get(HEADER..)?, kind as u16);
    let group: u32 =
        netlink::attributes(value(libc::CTRL_ATTR_MCAST_GROUPS)?).find_map(|(_, group)| {
            let name: &[u8] = netlink::attribute(group, libc::CTRL_ATTR_MCAST_GRP_NAME as u16)?;
            netlink::read_u32(netlink::attribute(group, libc::CTRL_ATTR_MCAST_GRP_ID as u16)?)
                .filter(|_| name == b"mgmt\0")
        })?;
    Some((u16::from_ne_bytes(*value(libc::CTRL_ATTR_FAMILY_ID)?.first_chunk()?), group))
}
