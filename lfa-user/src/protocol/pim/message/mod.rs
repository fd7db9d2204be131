//! PIM's messages (RFC 7761 section 4.9, RFC 5015 section 3.7).

mod address;
mod ballot;
mod join_prune;
mod register;

use std::{net::IpAddr, time::Duration};

use self::address::{masked, read_masked, read_unicast, unicast};
pub use self::{
    ballot::{Ballot, Claim, INFINITE, Vote},
    join_prune::{Attribute, Entry, JoinPrune},
    register::{Routed, Unicast},
};
use crate::{
    net::{self, Family},
    protocol::datagram::Fault,
    wire::Cursor,
};

const HELLO: u8 = 0x20;
const ASSERT: u8 = 0x25;

const HOLDTIME: u16 = 1;
const LAN_PRUNE_DELAY: u16 = 2;
const DR_PRIORITY: u16 = 19;
const GENERATION_ID: u16 = 20;
const BIDIRECTIONAL: u16 = 22;
const ADDRESS_LIST: u16 = 24;
const JOIN_ATTRIBUTE: u16 = 26;

const MAX_ADDRESSES: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub holdtime: u16,
    /// The propagation delay and the override interval together.
    pub prune_delay: Option<Duration>,
    pub priority: Option<u32>,
    pub generation: Option<u32>,
    pub addresses: Vec<IpAddr>,
    pub takes_attributes: bool,
    pub is_bidirectional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assert {
    pub group: IpAddr,
    pub source: IpAddr,
    /// The RP bit, the preference and the metric, from the top. Lower wins.
    pub metric: u64,
}

/// One of those that go to all routers on a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello(Hello),
    JoinPrune(JoinPrune),
    Assert(Assert),
    Ballot(Ballot),
}

impl Hello {
    fn parse(mut cursor: Cursor<'_>, family: Family) -> Option<Self> {
        let mut hello: Self = Self { holdtime: 105, ..Self::default() };
        while !cursor.is_empty() {
            let (kind, length): (u16, u16) = (cursor.u16()?, cursor.u16()?);
            let mut value: Cursor<'_> = Cursor(cursor.bytes(length.into())?);
            match kind {
                HOLDTIME => hello.holdtime = value.u16()?,
                LAN_PRUNE_DELAY => {
                    hello.prune_delay = Some(Duration::from_millis(
                        u64::from(value.u16()? & 0x7fff) + u64::from(value.u16()?),
                    ))
                }
                DR_PRIORITY => hello.priority = Some(value.u32()?),
                GENERATION_ID => hello.generation = Some(value.u32()?),
                JOIN_ATTRIBUTE => hello.takes_attributes = true,
                BIDIRECTIONAL => hello.is_bidirectional = true,
                ADDRESS_LIST => {
                    while !value.is_empty() {
                        hello.addresses.push(read_unicast(&mut value)?);
                    }
                }
                _ => {}
            }
        }
        // FRR lists its IPv6 addresses in IPv4 too.
        hello.addresses.sort_by_key(|&address| net::family(address) != family);
        hello.addresses.truncate(MAX_ADDRESSES);
        Some(hello)
    }

    /// It announces no prune delay, which has the whole link use the default.
    pub fn to_bytes(&self) -> Vec<u8> {
        let list: Vec<u8> = self
            .addresses
            .iter()
            .take(MAX_ADDRESSES)
            .flat_map(|&address| unicast(address))
            .collect();
        let options: [(u16, Option<Vec<u8>>); 6] = [
            (HOLDTIME, Some(self.holdtime.to_be_bytes().into())),
            (DR_PRIORITY, self.priority.map(|priority| priority.to_be_bytes().into())),
            (GENERATION_ID, self.generation.map(|id| id.to_be_bytes().into())),
            (BIDIRECTIONAL, self.is_bidirectional.then(Vec::new)),
            (ADDRESS_LIST, Some(list).filter(|list| !list.is_empty())),
            (JOIN_ATTRIBUTE, self.takes_attributes.then(Vec::new)),
        ];
        let mut bytes: Vec<u8> = vec![HELLO, 0, 0, 0];
        for (kind, value) in options.into_iter().filter_map(|(kind, value)| Some((kind, value?))) {
            bytes.extend(
                [kind, value.len() as u16].into_iter().flat_map(u16::to_be_bytes).chain(value),
            );
        }
        bytes
    }
}

impl Assert {
    fn parse(mut cursor: Cursor<'_>, family: Family) -> Option<Self> {
        let ((_, _, group), source) =
            (read_masked(&mut cursor, family)?, read_unicast(&mut cursor)?);
        Some(Self { group, source, metric: u64::from_be_bytes(cursor.array()?) })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [
            vec![ASSERT, 0, 0, 0],
            masked(0, 0, self.group),
            unicast(self.source),
            self.metric.to_be_bytes().into(),
        ]
        .concat()
    }
}

impl Message {
    pub fn parse(bytes: &[u8], family: Family) -> Result<Self, Fault> {
        let mut cursor: Cursor<'_> = Cursor(bytes);
        match cursor.array().ok_or(Fault::Malformed)? {
            [HELLO, _, _, _] => Hello::parse(cursor, family).map(Self::Hello),
            [join_prune::KIND, ..] => JoinPrune::parse(cursor, family).map(Self::JoinPrune),
            [ASSERT, ..] => Assert::parse(cursor, family).map(Self::Assert),
            [ballot::KIND, subtype, ..] => {
                Ballot::parse(subtype >> 4, cursor, family).map(Self::Ballot)
            }
            [0x20..=0x2f, ..] => return Err(Fault::Unsupported),
            _ => None,
        }
        .ok_or(Fault::Malformed)
    }
}
