//! Generic netlink (`linux/genetlink.h`).

use netlink_packet_core::NLM_F_ACK;
use rustix::io::Errno;

use super::netlink::{self, Netlink, Raw};

const HEADER: usize = 4;

#[derive(Clone, Copy)]
pub struct Family {
    pub id: u16,
    /// The multicast group that is called `mgmt`.
    pub management: Option<u32>,
}

/// In version 1 of its family.
pub fn request(command: u8) -> Raw {
    Raw::new(&[command, 1, 0, 0])
}

pub fn attribute(payload: &[u8], kind: u16) -> Option<&[u8]> {
    netlink::attribute(payload.get(HEADER..)?, kind)
}

/// None on a kernel that lacks it.
pub fn family(netlink: &mut Netlink, name: &str) -> netlink::Result<Option<Family>> {
    let request: Raw =
        request(libc::CTRL_CMD_GETFAMILY as u8).with_text(libc::CTRL_ATTR_FAMILY_NAME as u16, name);
    let mut found: Option<Family> = None;
    match netlink.exchange(libc::GENL_ID_CTRL as u16, NLM_F_ACK, &request, |reply| {
        found = parse_family(reply.payload)
    }) {
        Err(error) if error.errno != Errno::NOENT => Err(error),
        _ => Ok(found),
    }
}

fn parse_family(payload: &[u8]) -> Option<Family> {
    let value = |kind: i32| attribute(payload, kind as u16);
    let groups = netlink::attributes(value(libc::CTRL_ATTR_MCAST_GROUPS).unwrap_or_default());
    let management: Option<u32> = groups.into_iter().find_map(|(_, group)| {
        let name: &[u8] = netlink::attribute(group, libc::CTRL_ATTR_MCAST_GRP_NAME as u16)?;
        netlink::read_u32(netlink::attribute(group, libc::CTRL_ATTR_MCAST_GRP_ID as u16)?)
            .filter(|_| name == b"mgmt\0")
    });
    let id: u16 = u16::from_ne_bytes(*value(libc::CTRL_ATTR_FAMILY_ID)?.first_chunk()?);
    Some(Family { id, management })
}
