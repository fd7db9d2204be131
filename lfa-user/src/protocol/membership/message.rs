//! Queries and reports. The two protocols differ only in their numbers and the order of fields.

use std::{net::IpAddr, time::Duration};

use crate::{
    net::{self, Family},
    protocol::datagram::Fault,
    wire::Cursor,
};

/// What a querier announces, and the other routers on its link adopt (RFC 3376 section 8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub robustness: u8,
    pub interval: Duration,
    /// How long receivers may take to answer.
    pub response: Duration,
}

impl Timers {
    pub const DEFAULT: Self = Self {
        robustness: 2,
        interval: Duration::from_secs(125),
        response: Duration::from_secs(10),
    };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    /// Unspecified in a general query.
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
    /// Other routers are to leave their timers alone.
    pub suppress: bool,
    pub timers: Timers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// These sources are wanted.
    Allow,
    /// These and no others.
    Only,
    /// All sources but these are wanted, as before.
    StillAllBut,
    /// All sources but these are wanted from now on.
    AllBut,
    /// All sources are wanted, by a host of an older version that cannot name any.
    All,
    /// These sources are no longer wanted.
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

/// A code whose top bit is set has an exponent, and a mantissa of so many bits (RFC 3376 section
/// 4.1.1, RFC 3810 section 5.1.3).
fn decode(code: u16, mantissa: u32) -> u64 {
    let (code, unit): (u64, u64) = (code.into(), 1 << mantissa);
    if code < 8 * unit { code } else { (code % unit + unit) << (code / unit % 8 + 3) }
}

/// What an older version or a zero leaves unsaid is the default.
fn query(bytes: &[u8], mut cursor: Cursor<'_>, family: Family) -> Option<Message> {
    let (group, timers): (IpAddr, Timers) = (cursor.address(family)?, Timers::DEFAULT);
    let mut query: Query = Query { group, sources: Vec::new(), suppress: false, timers };
    let (code, mantissa, unit_ms): (u16, u32, u64) = match family {
        Family::V4 => (bytes[1].into(), 4, 100),
        Family::V6 => (u16::from_be_bytes([bytes[4], bytes[5]]), 12, 1),
    };
    if code != 0 {
        let units: u64 = if cursor.is_empty() { code.into() } else { decode(code, mantissa) };
        query.timers.response = Duration::from_millis(units * unit_ms);
    }
    if !cursor.is_empty() {
        let ([flags, interval], count): ([u8; 2], u16) = (cursor.array()?, cursor.u16()?);
        (query.suppress, query.sources) = (flags & 8 != 0, addresses(&mut cursor, family, count)?);
        if flags & 7 != 0 {
            query.timers.robustness = flags & 7;
        }
        if interval != 0 {
            query.timers.interval = Duration::from_secs(decode(interval.into(), 4));
        }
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
            2 => Change::StillAllBut,
            3 => Change::Only,
            4 => Change::AllBut,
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
                at_group.and_then(|cursor| query(bytes, cursor, family))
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
    /// Without its checksum. Its timers are no longer than the defaults, which need no exponent.
    pub fn to_bytes(&self) -> Vec<u8> {
        let Timers { robustness, interval, response } = self.timers;
        let [high, low]: [u8; 2] = (response.as_millis() as u16).to_be_bytes();
        let mut bytes: Vec<u8> = match self.group {
            IpAddr::V4(_) => vec![0x11, (response.as_millis() / 100) as u8, 0, 0],
            IpAddr::V6(_) => vec![130, 0, 0, 0, high, low, 0, 0],
        };
        bytes.extend(net::octets(self.group));
        bytes.extend([u8::from(self.suppress) << 3 | robustness, interval.as_secs() as u8]);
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
