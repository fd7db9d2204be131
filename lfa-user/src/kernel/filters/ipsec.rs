//! IPsec policies, past which XDP would send in the clear. The layout is that of `linux/xfrm.h`.

use netlink_packet_core::NLM_F_ACK;
use rustix::io::Errno;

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

#[derive(Default)]
pub struct Ipsec {
    pub has_policies: bool,
    /// For each family, whether some policy is for outgoing or forwarded packets.
    pub may_apply: [bool; 2],
    /// A packet that no policy matches is dropped.
    pub blocks: bool,
    /// The value and the mask of each mark that a policy asks for.
    pub marks: Vec<(u32, u32)>,
}

pub fn read(socket: &mut Netlink) -> netlink::Result<Ipsec> {
    let policies = socket.dump(XFRM_MSG_GETPOLICY, &Raw::new(&[]), |policy| {
        let number: i32 = u16::from_ne_bytes(*policy.get(FAMILY..)?.first_chunk()?).into();
        let family: Family = if number == libc::AF_INET { Family::V4 } else { Family::V6 };
        Some((family, OUT_OR_FORWARD.contains(policy.get(DIRECTION)?), mark(policy)))
    })?;
    let mut found: Ipsec = Ipsec { blocks: blocks_by_default(socket)?, ..Ipsec::default() };
    for (family, may_apply, mark) in policies {
        found.has_policies = true;
        found.may_apply[family as usize] |= may_apply;
        found.marks.extend(mark);
    }
    Ok(found)
}

fn mark(policy: &[u8]) -> Option<(u32, u32)> {
    let both: &[u8] = netlink::attribute(policy.get(POLICY..)?, XFRMA_MARK)?;
    Some((netlink::read_u32(both)?, netlink::read_u32(both.get(4..)?)?))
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
