//! Queries and reports. The two protocols differ only in their numbers and the order of fields.

use std::{net::IpAddr, time::Duration};

use crate::{
    net::{self, Family},
    protocol::datagram::Fault,
    wire::Cursor,
};

pub const ROBUSTNESS: u8 = 2;
pub const QUERY_SECONDS: u8 = 125;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    /// Unspecified in a general query.
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
    /// Other routers are to leave their timers alone.
    pub suppress: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// These sources are wanted.
    Allow,
    /// These and no others.
    Only,
    All,
    Block,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub change: Change,
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    Report(Vec<Record>),
}

fn addresses(cursor: &mut Cursor<'_>, family: Family, count: u16) -> Option<Vec<IpAddr>> {
    (0..count).map(|_| cursor.address(family)).collect()
}

fn query(mut cursor: Cursor<'_>, family: Family) -> Option<Message> {
    let mut query: Query =
        Query { group: cursor.address(family)?, sources: Vec::new(), suppress: false };
    if !cursor.is_empty() {
        let ([flags, _], count): ([u8; 2], u16) = (cursor.array()?, cursor.u16()?);
        (query.suppress, query.sources) = (flags & 8 != 0, addresses(&mut cursor, family, count)?);
    }
    Some(Message::Query(query))
}

fn report(mut cursor: Cursor<'_>, family: Family) -> Option<Message> {
    let mut records: Vec<Record> = Vec::new();
    for _ in 0..cursor.u32()? as u16 {
        let ([kind, auxiliary], count): ([u8; 2], u16) = (cursor.array()?, cursor.u16()?);
        let (group, sources): (IpAddr, Vec<IpAddr>) =
            (cursor.address(family)?, addresses(&mut cursor, family, count)?);
        cursor.bytes(4 * usize::from(auxiliary))?;
        let change: Change = match kind {
            1 | 5 => Change::Allow,
            2 | 4 => Change::All,
            3 => Change::Only,
            6 => Change::Block,
            _ => continue,
        };
        records.push(Record { change, group, sources });
    }
    Some(Message::Report(records))
}

impl Message {
    /// A report or leave of the older versions becomes the record that means the same.
    pub fn parse(bytes: &[u8], family: Family) -> Result<Self, Fault> {
        let rest = |offset: usize| bytes.get(offset..).map(Cursor);
        let at_group: Option<Cursor<'_>> = rest(if family == Family::V4 { 4 } else { 8 });
        let older = |change: Change| -> Option<Self> {
            Some(Self::Report(vec![Record {
                change,
                group: at_group?.address(family)?,
                sources: Vec::new(),
            }]))
        };
        match (family, *bytes.first().ok_or(Fault::Malformed)?) {
            (Family::V4, 0x11) | (Family::V6, 130) => {
                at_group.and_then(|cursor| query(cursor, family))
            }
            (Family::V4, 0x22) | (Family::V6, 143) => {
                rest(4).and_then(|cursor| report(cursor, family))
            }
            (Family::V4, 0x12 | 0x16) | (Family::V6, 131) => older(Change::All),
            (Family::V4, 0x17) | (Family::V6, 132) => older(Change::Only),
            _ => return Err(Fault::Unsupported),
        }
        .ok_or(Fault::Malformed)
    }
}

impl Query {
    /// Without its checksum. `response` is at most 12 s, so it needs no exponent.
    pub fn to_bytes(&self, response: Duration) -> Vec<u8> {
        let [high, low]: [u8; 2] = (response.as_millis() as u16).to_be_bytes();
        let mut bytes: Vec<u8> = match self.group {
            IpAddr::V4(_) => vec![0x11, (response.as_millis() / 100) as u8, 0, 0],
            IpAddr::V6(_) => vec![130, 0, 0, 0, high, low, 0, 0],
        };
        bytes.extend(net::octets(self.group));
        bytes.extend([u8::from(self.suppress) << 3 | ROBUSTNESS, QUERY_SECONDS]);
        bytes.extend((self.sources.len() as u16).to_be_bytes());
        bytes.extend(self.sources.iter().flat_map(|&source| net::octets(source)));
        bytes
    }

    /// The group itself, or all hosts.
    pub fn destination(&self) -> IpAddr {
        match self.group {
            group if !group.is_unspecified() => group,
            IpAddr::V4(_) => [224, 0, 0, 1].into(),
            IpAddr::V6(_) => [0xff02, 0, 0, 0, 0, 0, 0, 1_u16].into(),
        }
    }
}
