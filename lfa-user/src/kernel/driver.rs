//! Which drivers send the frames that native XDP redirects to them. The others drop them in
//! silence. Linux tells since 6.3, in the `netdev` generic netlink family (`linux/netdev.h`).

use std::collections::HashMap;

use rustix::net::netlink::GENERIC;

use super::{
    generic,
    netlink::{self, Netlink},
};

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
const NETDEV_XDP_ACT_RX_SG: u64 = 32;
const NETDEV_XDP_ACT_NDO_XMIT_SG: u64 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Takes {
    /// It runs a program that redirects.
    pub runs: bool,
    /// It does so for frames in several buffers too, and so at any MTU.
    pub runs_fragments: bool,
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
        let found = generic::family(&mut netlink, "netdev")?;
        Ok(found
            .and_then(|found| Some(Self { netlink, family: found.id, group: found.management? })))
    }

    /// A socket that hears of every change.
    pub fn listen(&self) -> netlink::Result<Netlink> {
        Netlink::listen(Some(GENERIC), &[self.group])
    }

    pub fn dump(&mut self) -> netlink::Result<HashMap<u32, Takes>> {
        let all: Vec<(u32, Takes)> =
            self.netlink.dump(self.family, &generic::request(NETDEV_CMD_DEV_GET), |payload| {
                let value = |kind: u16| generic::attribute(payload, kind);
                let features: u64 =
                    u64::from_ne_bytes(*value(NETDEV_A_DEV_XDP_FEATURES)?.first_chunk()?);
                let frames: bool = features & NETDEV_XDP_ACT_NDO_XMIT != 0;
                let takes: Takes = Takes {
                    runs: features & NETDEV_XDP_ACT_REDIRECT != 0,
                    runs_fragments: features & NETDEV_XDP_ACT_RX_SG != 0,
                    frames,
                    fragments: frames && features & NETDEV_XDP_ACT_NDO_XMIT_SG != 0,
                };
                Some((netlink::read_u32(value(NETDEV_A_DEV_IFINDEX)?)?, takes))
            })?;
        Ok(all.into_iter().collect())
    }
}
