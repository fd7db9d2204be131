//! IPsec policies, past which XDP would send in the clear. The layout is that of `linux/xfrm.h`.

use itertools::Itertools;
use netlink_packet_core::NLM_F_ACK;
use rustix::io::Errno;

use super::{Kind, MarkUse, Meddling, Obstacle, Scope};
use crate::{
    kernel::netlink::{self, Netlink, Raw},
    net::Family,
};

/// XFRMNLGRP_EXPIRE and XFRMNLGRP_POLICY.
pub const GROUPS: [u32; 2] = [2, 4];
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRM_USERPOLICY_BLOCK: u8 = 1;
// `struct xfrm_userpolicy_info`.
const FAMILY: usize = 40;
const DIRECTION: usize = 160;
const POLICY: usize = 168;
const XFRMA_MARK: u16 = 21;
const OUT_OR_FORWARD: [u8; 2] = [1, 2];

pub fn find(socket: &mut Netlink, meddling: &mut Meddling) -> netlink::Result<Vec<Obstacle>> {
    let families: Vec<Family> = socket.dump(XFRM_MSG_GETPOLICY, &Raw::new(&[]), |policy| {
        meddling.has_ipsec = true;
        meddling.marks.extend(mark(policy));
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
        kind: Kind::Setting,
        cause: "an IPsec policy may apply".to_owned(),
    };
    let blocked: Option<Obstacle> = blocks_by_default(socket)?.then(|| Obstacle {
        family: None,
        scope: Scope::All,
        kind: Kind::Setting,
        cause: "the default IPsec policy blocks".to_owned(),
    });
    Ok(families.into_iter().unique().map(obstacle).chain(blocked).collect())
}

fn mark(policy: &[u8]) -> Option<MarkUse> {
    let both: &[u8] = netlink::attribute(policy.get(POLICY..)?, XFRMA_MARK)?;
    let (value, mask): (u32, u32) = (netlink::read_u32(both)?, netlink::read_u32(both.get(4..)?)?);
    Some(MarkUse { value, mask: Some(mask), place: "an IPsec policy".to_owned() })
}

fn blocks_by_default(socket: &mut Netlink) -> netlink::Result<bool> {
    let mut blocks: bool = false;
    let outcome = socket.exchange(XFRM_MSG_GETDEFAULT, NLM_F_ACK, &Raw::new(&[0; 4]), |reply| {
        // `struct xfrm_userpolicy_default` has in, forward and out.
        blocks = reply.payload.get(1..3).is_some_and(|both| both.contains(&XFRM_USERPOLICY_BLOCK));
    });
    match outcome {
        // Before Linux 5.16 there is no default to set.
        Err(error) if error.errno == Errno::INVAL => Ok(false),
        other => other.map(|()| blocks),
    }
}
