//! Framing, OPEN and NOTIFICATION (RFC 4271 section 4).

use std::{fmt, net::Ipv4Addr, time::Duration};

use crate::{net::Family, wire::Cursor};

const MARKER: [u8; 16] = [0xff; 16];
const HEADER: usize = 19;
const MAX_LENGTH: usize = 4096;
const VERSION: u8 = 4;
/// RFC 6793.
const AS_TRANS: u16 = 23456;
const UNICAST: u8 = 1;

const CAPABILITIES: u8 = 2;
/// RFC 9072.
const LONG_PARAMETERS: u8 = 255;
const MULTIPROTOCOL: u8 = 1;
const EXTENDED_NEXT_HOP: u8 = 5;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;
const ADD_PATH: u8 = 69;
/// RFC 7911 section 4.
const RECEIVES: u8 = 1;
const SENDS: u8 = 2;
/// The first two bytes of the Graceful Restart capability (RFC 4724 section 3).
const RESTART_STATE: u16 = 0x8000;
const RESTART_TIME: u16 = 0x0fff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Open = 1,
    Update,
    Notification,
    Keepalive,
    RouteRefresh,
}

/// What ends a session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// With the subcode of RFC 4271 section 6.
    Header(u8, &'static str),
    Open(u8, &'static str),
    Update(u8, &'static str),
    HoldTimer,
    Unexpected(Kind),
    /// With the limit.
    TooManyPaths(usize),
    Shutdown,
    /// The other end's code and subcode.
    Notified(u8, u8),
}

impl Error {
    /// What the other end is told.
    pub fn notification(&self) -> Option<Vec<u8>> {
        let codes: [u8; 2] = match *self {
            Self::Header(subcode, _) => [1, subcode],
            Self::Open(subcode, _) => [2, subcode],
            Self::Update(subcode, _) => [3, subcode],
            Self::HoldTimer => [4, 0],
            Self::Unexpected(_) => [5, 0],
            Self::TooManyPaths(_) => [6, 1],
            // A reset, after which BIRD takes a successor's connection at once (RFC 4486).
            Self::Shutdown => [6, 4],
            Self::Notified(..) => return None,
        };
        Some(frame(Kind::Notification, &codes))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(_, what) => write!(f, "the daemon sent a malformed message: {what}"),
            Self::Open(_, what) => write!(f, "the daemon sent a malformed OPEN: {what}"),
            Self::Update(_, what) => write!(f, "the daemon sent a malformed UPDATE: {what}"),
            Self::HoldTimer => f.write_str("the daemon has been silent for its hold time"),
            Self::Unexpected(kind) => write!(f, "the daemon sent an unexpected {kind:?} message"),
            Self::TooManyPaths(limit) => {
                write!(f, "the daemon has more than {limit} paths; raise --bgp-max-paths")
            }
            Self::Shutdown => f.write_str("lfa is stopping"),
            Self::Notified(2, 2) => {
                f.write_str("the daemon expects lfa in another AS than its own")
            }
            Self::Notified(code, subcode) => {
                write!(f, "the daemon ended the session with error {code}/{subcode}")
            }
        }
    }
}

impl std::error::Error for Error {}

pub fn frame(kind: Kind, body: &[u8]) -> Vec<u8> {
    [&MARKER[..], &((HEADER + body.len()) as u16).to_be_bytes(), &[kind as u8], body].concat()
}

/// Takes the first message from a stream, if all of it is there.
pub fn take<'a>(stream: &mut Cursor<'a>) -> Result<Option<(Kind, &'a [u8])>, Error> {
    let Some([marker @ .., high, low, kind]) = stream.0.first_chunk::<HEADER>() else {
        return Ok(None);
    };
    let (kind, least): (Kind, usize) = match kind {
        _ if *marker != MARKER => return Err(Error::Header(1, "it has no marker")),
        1 => (Kind::Open, 29),
        2 => (Kind::Update, 23),
        3 => (Kind::Notification, 21),
        4 => (Kind::Keepalive, HEADER),
        5 => (Kind::RouteRefresh, 23),
        _ => return Err(Error::Header(3, "its type is unknown")),
    };
    let length: usize = u16::from_be_bytes([*high, *low]).into();
    if !(least..=if kind == Kind::Keepalive { HEADER } else { MAX_LENGTH }).contains(&length) {
        return Err(Error::Header(2, "its length does not suit its type"));
    }
    Ok(stream.bytes(length).map(|message| (kind, &message[HEADER..])))
}

/// None for all but unicast IPv4 and IPv6.
pub fn family(afi: u16, safi: u8) -> Option<Family> {
    Family::BOTH.get(usize::from(afi).checked_sub(1)?).copied().filter(|_| safi == UNICAST)
}

/// The marker that follows a speaker's first routes of a family (RFC 4724 section 2).
pub fn end_of_rib(family: Family) -> Vec<u8> {
    let body: &[u8] = match family {
        Family::V4 => &[0; 4],
        // An MP_UNREACH_NLRI attribute that withdraws nothing.
        Family::V6 => &[0, 0, 0, 6, 0x80, 15, 3, 0, 2, UNICAST],
    };
    frame(Kind::Update, body)
}

/// The Graceful Restart capability (RFC 4724 section 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GracefulRestart {
    /// The Restart State bit: the speaker has just started.
    pub is_restarting: bool,
    /// How long the speaker may take to come back after a restart.
    pub restart_time: Duration,
    /// By [`Family`], whether the speaker's routes outlive a restart.
    pub families: [bool; 2],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    pub asn: u32,
    /// In seconds.
    pub hold_time: u16,
    pub id: Ipv4Addr,
    /// Each of these is by [`Family`].
    pub families: [bool; 2],
    pub sends_path_ids: [bool; 2],
    pub has_four_octet_as: bool,
    /// A speaker that has this capability marks the end of its table (RFC 4724 section 2).
    pub graceful_restart: Option<GracefulRestart>,
}

impl Open {
    pub fn parse(body: &[u8]) -> Result<Self, Error> {
        if body.first() != Some(&VERSION) {
            return Err(Error::Open(1, "its version is not 4"));
        }
        match Self::read(Cursor(&body[1..])) {
            None => Err(Error::Open(0, "a parameter is cut short")),
            Some(Self { asn: 0, .. }) => Err(Error::Open(2, "its AS is 0")),
            Some(Self { hold_time: 1 | 2, .. }) => {
                Err(Error::Open(6, "its hold time is below 3 s"))
            }
            Some(open) => Ok(open),
        }
    }

    /// The families of which it sends one path for a prefix.
    pub fn best_only(&self) -> impl Iterator<Item = Family> {
        Family::BOTH.into_iter().filter(|&family| {
            self.families[family as usize] && !self.sends_path_ids[family as usize]
        })
    }

    /// For how long the speaker's routes stay valid after its connection is lost. None if it does
    /// not restart gracefully.
    pub fn restart_time(&self) -> Option<Duration> {
        let graceful: GracefulRestart = self.graceful_restart?;
        graceful.families.contains(&true).then_some(graceful.restart_time)
    }

    fn read(mut body: Cursor<'_>) -> Option<Self> {
        let mut open: Self = Self {
            asn: body.u16()?.into(),
            hold_time: body.u16()?,
            id: body.u32()?.into(),
            families: [false; 2],
            sends_path_ids: [false; 2],
            has_four_octet_as: false,
            graceful_restart: None,
        };
        let is_long: bool = body.u8()? > 0 && body.0.first() == Some(&LONG_PARAMETERS);
        body.bytes(if is_long { 3 } else { 0 })?;
        let mut is_multiprotocol: bool = false;
        while !body.is_empty() {
            let kind: u8 = body.u8()?;
            let length: u16 = if is_long { body.u16()? } else { body.u8()?.into() };
            let mut list: Cursor<'_> = Cursor(body.bytes(length.into())?);
            while kind == CAPABILITIES && !list.is_empty() {
                let [code, length]: [u8; 2] = list.array()?;
                is_multiprotocol |= code == MULTIPROTOCOL;
                open.note(code, Cursor(list.bytes(length.into())?))?;
            }
        }
        open.families[Family::V4 as usize] |= !is_multiprotocol;
        Some(open)
    }

    fn note(&mut self, capability: u8, mut value: Cursor<'_>) -> Option<()> {
        match capability {
            MULTIPROTOCOL => {
                let (afi, [_, safi]): (u16, [u8; 2]) = (value.u16()?, value.array()?);
                family(afi, safi).into_iter().for_each(|of| self.families[of as usize] = true);
            }
            GRACEFUL_RESTART => {
                let (header, mut families): (u16, [bool; 2]) = (value.u16()?, [false; 2]);
                while !value.is_empty() {
                    let (afi, [safi, _]): (u16, [u8; 2]) = (value.u16()?, value.array()?);
                    if let Some(family) = family(afi, safi) {
                        families[family as usize] = true;
                    }
                }
                self.graceful_restart = Some(GracefulRestart {
                    is_restarting: header & RESTART_STATE != 0,
                    restart_time: Duration::from_secs((header & RESTART_TIME).into()),
                    families,
                });
            }
            FOUR_OCTET_AS => (self.asn, self.has_four_octet_as) = (value.u32()?, true),
            ADD_PATH => {
                while !value.is_empty() {
                    let (afi, [safi, mode]): (u16, [u8; 2]) = (value.u16()?, value.array()?);
                    if let Some(family) = family(afi, safi) {
                        self.sends_path_ids[family as usize] = mode & SENDS != 0;
                    }
                }
            }
            _ => {}
        }
        Some(())
    }
}

/// The OPEN of a speaker that takes all paths of both families. It has no routes to preserve, so
/// its Graceful Restart capability lists no families (RFC 4724 section 3). It never sets the Restart
/// State bit, on which FRR removes the routes that it has kept through a restart of its own.
pub fn own_open(asn: u32, hold_time: u16, id: Ipv4Addr) -> Vec<u8> {
    let capabilities: [(u8, &[u8]); 6] = [
        (MULTIPROTOCOL, &[0, 1, 0, UNICAST]),
        (MULTIPROTOCOL, &[0, 2, 0, UNICAST]),
        (EXTENDED_NEXT_HOP, &[0, 1, 0, UNICAST, 0, 2]),
        (GRACEFUL_RESTART, &[0, 0]),
        (FOUR_OCTET_AS, &asn.to_be_bytes()),
        (ADD_PATH, &[0, 1, UNICAST, RECEIVES, 0, 2, UNICAST, RECEIVES]),
    ];
    let list: Vec<u8> =
        capabilities.map(|(code, value)| [&[code, value.len() as u8], value].concat()).concat();
    let fields: [&[u8]; 6] = [
        &[VERSION],
        &u16::try_from(asn).unwrap_or(AS_TRANS).to_be_bytes(),
        &hold_time.to_be_bytes(),
        &id.octets(),
        &[list.len() as u8 + 2, CAPABILITIES, list.len() as u8],
        &list,
    ];
    frame(Kind::Open, &fields.concat())
}
