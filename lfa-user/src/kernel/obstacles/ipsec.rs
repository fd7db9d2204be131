//! IPsec policies, past which XDP would send in the clear. The layout is that of `linux/xfrm.h`.

use itertools::Itertools;

use super::{Obstacle, Scope};
use crate::{
    kernel::netlink::{self, Netlink, Raw},
    net::Family,
};

/// XFRMNLGRP_EXPIRE and XFRMNLGRP_POLICY.
pub const GROUPS: [u32; 2] = [2, 4];
const XFRM_MSG_GETPOLICY: u16 = 0x15;
// `struct xfrm_userpolicy_info`.
const FAMILY: usize = 40;
const DIRECTION: usize = 160;
const OUT_OR_FORWARD: [u8; 2] = [1, 2];

pub fn find(socket: &mut Netlink) -> netlink::Result<Vec<Obstacle>> {
    let families: Vec<Family> = socket.dump(XFRM_MSG_GETPOLICY, &Raw::new(&[]), |policy| {
        let v4: bool =
            i32::from(u16::from_ne_bytes(*policy.get(FAMILY..)?.first_chunk()?)) == libc::AF_INET;
        OUT_OR_FORWARD.contains(policy.get(DIRECTION)?).then_some(if v4 {
            Family::V4
        } else {
            Family::V6
        })
    })?;
    let obstacle = |family: Family| Obstacle {
        family: Some(family),
        scope: Scope::All,
        firewall: false,
        cause: "an IPsec policy may apply".to_owned(),
    };
    Ok(families.into_iter().unique().map(obstacle).collect())
}
