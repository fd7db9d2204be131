//! Register and Register-Stop (RFC 7761 sections 4.9.3 and 4.9.4), which travel by unicast.

use std::net::IpAddr;

use super::address::{masked, read_masked, read_unicast, unicast};
use crate::{
    net::{self, Family},
    protocol::{
        datagram::{self, Datagram, Fault, PIM},
        stream::{self, Packet},
        tree::TreeId,
    },
    wire::Cursor,
};

const REGISTER: u8 = 0x21;
const REGISTER_STOP: u8 = 0x22;
const NULL: u8 = 0x40;
/// A Register's checksum covers only so much.
const HEADER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unicast<'a> {
    Register(Packet<'a>),
    /// A Register without a packet, which asks whether the RP still wants none.
    Probe(TreeId),
    /// For one source, or for all of a group.
    Stop(TreeId),
}

/// A PIM message that the kernel routes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Routed {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub payload: Vec<u8>,
}

impl Routed {
    /// The sum over at most its first `length` bytes.
    fn checksum(&self, length: usize) -> u16 {
        let payload: &[u8] = &self.payload[..length.min(self.payload.len())];
        let Self { source, destination, .. } = *self;
        datagram::checksum(&Datagram { source, destination, protocol: PIM, payload })
    }

    fn sealed(source: IpAddr, destination: IpAddr, payload: Vec<u8>, covered: usize) -> Self {
        let mut routed: Self = Self { source, destination, payload };
        let sum: u16 = routed.checksum(covered);
        routed.payload[2..4].copy_from_slice(&sum.to_be_bytes());
        routed
    }

    pub fn register(from: IpAddr, rp: IpAddr, packet: &[u8]) -> Self {
        Self::sealed(from, rp, [&[REGISTER, 0, 0, 0, 0, 0, 0, 0], packet].concat(), HEADER)
    }

    /// It holds an IP header, and in IPv6 an empty PIM header for the sake of its checksum.
    pub fn probe(from: IpAddr, rp: IpAddr, source: IpAddr, group: IpAddr) -> Self {
        let empty: Datagram<'_> =
            Datagram { source, destination: group, protocol: PIM, payload: &[0; 4] };
        let mut dummy: Vec<u8> = empty.to_bytes();
        if group.is_ipv4() {
            dummy.truncate(20);
            (dummy[3], dummy[10], dummy[11]) = (20, 0, 0);
            let sum: u16 = crate::wire::checksum(&[&dummy]);
            dummy[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        Self::sealed(from, rp, [&[REGISTER, 0, 0, 0, NULL, 0, 0, 0], &dummy[..]].concat(), HEADER)
    }

    pub fn stop(from: IpAddr, to: IpAddr, tree: TreeId) -> Self {
        let source: IpAddr = tree.source.unwrap_or(net::address(tree.family(), 0));
        let parts: [Vec<u8>; 3] =
            [vec![REGISTER_STOP, 0, 0, 0], masked(0, 0, tree.group), unicast(source)];
        Self::sealed(from, to, parts.concat(), usize::MAX)
    }

    pub fn parse(&self) -> Result<Unicast<'_>, Fault> {
        let (mut cursor, family): (Cursor<'_>, Family) =
            (Cursor(&self.payload), net::family(self.source));
        let [kind, ..]: [u8; 4] = cursor.array().ok_or(Fault::Malformed)?;
        // Some routers sum the whole of a Register.
        if (kind != REGISTER || self.checksum(HEADER) != 0) && self.checksum(usize::MAX) != 0 {
            return Err(Fault::BadChecksum);
        }
        let message: Option<Unicast<'_>> = match kind {
            REGISTER => read_register(cursor),
            REGISTER_STOP => read_stop(cursor, family),
            0x20..=0x2f => return Err(Fault::Unsupported),
            _ => None,
        };
        message.filter(|message| message.tree().family() == family).ok_or(Fault::Malformed)
    }
}

fn read_register(mut cursor: Cursor<'_>) -> Option<Unicast<'_>> {
    let [flags, ..]: [u8; 4] = cursor.array()?;
    if flags & NULL == 0 {
        Packet::parse(cursor.0).map(Unicast::Register)
    } else {
        stream::addressed(cursor.0).map(Unicast::Probe)
    }
}

fn read_stop(mut cursor: Cursor<'_>, family: Family) -> Option<Unicast<'_>> {
    let ((_, _, group), source) = (read_masked(&mut cursor, family)?, read_unicast(&mut cursor)?);
    let tree: TreeId = TreeId { group, source: Some(source).filter(|it| !it.is_unspecified()) };
    tree.is_routable().then_some(Unicast::Stop(tree))
}

impl Unicast<'_> {
    pub fn tree(self) -> TreeId {
        match self {
            Self::Register(Packet { tree, .. }) | Self::Probe(tree) | Self::Stop(tree) => tree,
        }
    }
}
