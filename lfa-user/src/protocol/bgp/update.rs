//! UPDATE, with the error handling of RFC 7606.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use smallvec::SmallVec;

use super::message::{self, Error, Open};
use crate::{
    net::{self, Family},
    wire::Cursor,
};

const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const EXTENDED_LENGTH: u8 = 0x10;

const ORIGIN: usize = 1;
const AS_PATH: usize = 2;
const NEXT_HOP: usize = 3;
const MED: usize = 4;
const LOCAL_PREF: usize = 5;
const ORIGINATOR_ID: usize = 9;
const MP_REACH: usize = 14;
const MP_UNREACH: usize = 15;

const AS_SET: u8 = 1;
const AS_SEQUENCE: u8 = 2;
const AS_CONFED_SEQUENCE: u8 = 3;
const AS_CONFED_SET: u8 = 4;
const DEFAULT_LOCAL_PREF: u32 = 100;

/// What ranks a path and says where it leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Attributes {
    pub family: Family,
    pub next_hop: IpAddr,
    pub local_pref: u32,
    pub as_path_length: u16,
    pub origin: u8,
    pub med: u32,
    /// Zero for a path from within the AS.
    pub neighbor_as: u32,
    /// The daemon adds it when it reflects what it learnt by iBGP (RFC 4456 section 8).
    pub originator: Option<Ipv4Addr>,
    /// It came from another member of a confederation, which is no more outside than iBGP is.
    pub is_confederated: bool,
}

impl Attributes {
    /// Whether the daemon has the path from a peer, as far as the attributes show.
    pub fn is_learnt(&self) -> bool {
        self.as_path_length > 0 || self.originator.is_some() || self.is_confederated
    }
}

/// A prefix, and the identifier of one of its paths.
pub type Nlri = (IpNet, u32);

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub withdrawn: Vec<Nlri>,
    pub announced: SmallVec<[(Attributes, Vec<Nlri>); 1]>,
    /// The family whose table is now complete.
    pub end_of_rib: Option<Family>,
    /// Why its announcements are treated as withdrawals.
    pub fault: Option<&'static str>,
}

/// The flags and value of each attribute with a low type code.
#[derive(Default)]
struct Fields<'a> {
    known: [Option<(u8, &'a [u8])>; 16],
    /// The last one did not fit.
    is_cut: bool,
}

impl<'a> Fields<'a> {
    /// RFC 7606 sections 3g and 4.
    fn split(mut list: Cursor<'a>) -> Result<Self, Error> {
        let mut fields: Self = Self::default();
        let next = |list: &mut Cursor<'a>| -> Option<(usize, u8, &'a [u8])> {
            let [flags, code]: [u8; 2] = list.array()?;
            let length: u16 =
                if flags & EXTENDED_LENGTH == 0 { list.u8()?.into() } else { list.u16()? };
            Some((code.into(), flags, list.bytes(length.into())?))
        };
        while !list.is_empty() {
            let Some((code, flags, value)) = next(&mut list) else {
                return Ok(Self { is_cut: true, ..fields });
            };
            match fields.known.get_mut(code) {
                Some(Some(_)) if code >= MP_REACH => {
                    return Err(Error::Update(1, "it has a multiprotocol attribute twice"));
                }
                Some(slot) => _ = slot.get_or_insert((flags, value)),
                None => {}
            }
        }
        Ok(fields)
    }

    /// RFC 7606 section 3c.
    fn value(&self, code: usize) -> Result<Option<&'a [u8]>, &'static str> {
        let is_optional: bool = matches!(code, MED | ORIGINATOR_ID | MP_REACH);
        let expected: u8 = if is_optional { OPTIONAL } else { TRANSITIVE };
        match self.known[code] {
            Some((flags, _)) if flags & (OPTIONAL | TRANSITIVE) != expected => {
                Err("an attribute has the wrong flags")
            }
            field => Ok(field.map(|(_, value)| value)),
        }
    }

    fn number(&self, code: usize) -> Result<Option<u32>, &'static str> {
        let read = |value: &[u8]| value.try_into().map(u32::from_be_bytes);
        self.value(code)?.map(read).transpose().or(Err("an attribute has the wrong length"))
    }

    /// `next_hop` is that of the multiprotocol attribute.
    fn attributes(
        &self,
        family: Family,
        next_hop: Option<IpAddr>,
        peer: &Open,
    ) -> Result<Attributes, &'static str> {
        if self.is_cut {
            return Err("an attribute runs past the end");
        }
        self.value(MP_REACH)?;
        let Some(&[origin @ 0..=2]) = self.value(ORIGIN)? else {
            return Err("its ORIGIN is missing or unknown");
        };
        let next_hop: IpAddr = match next_hop {
            Some(address) => address,
            None => Ipv4Addr::from(self.number(NEXT_HOP)?.ok_or("it has no NEXT_HOP")?).into(),
        };
        let blank: Attributes = Attributes {
            family,
            next_hop,
            local_pref: self.number(LOCAL_PREF)?.unwrap_or(DEFAULT_LOCAL_PREF),
            as_path_length: 0,
            origin,
            med: self.number(MED)?.unwrap_or(0),
            neighbor_as: 0,
            originator: self.number(ORIGINATOR_ID)?.map(Ipv4Addr::from),
            is_confederated: false,
        };
        let path: &[u8] = self.value(AS_PATH)?.ok_or("it has no AS_PATH")?;
        with_as_path(blank, Cursor(path), peer.has_four_octet_as).ok_or("its AS_PATH is malformed")
    }
}

/// RFC 4271 section 9.1.2.2, RFC 5065 section 5.3 and RFC 7606 section 7.2.
fn with_as_path(mut to: Attributes, mut path: Cursor<'_>, is_wide: bool) -> Option<Attributes> {
    while !path.is_empty() {
        let [kind, count]: [u8; 2] = path.array()?;
        let mut numbers: Cursor<'_> =
            Cursor(path.bytes(usize::from(count) * if is_wide { 4 } else { 2 })?);
        let first: u32 = if is_wide { numbers.u32()? } else { numbers.u16()?.into() };
        match kind {
            AS_SET => to.as_path_length += 1,
            AS_SEQUENCE if to.as_path_length == 0 => {
                (to.neighbor_as, to.as_path_length) = (first, count.into())
            }
            AS_SEQUENCE => to.as_path_length += u16::from(count),
            AS_CONFED_SEQUENCE | AS_CONFED_SET => to.is_confederated = true,
            _ => return None,
        }
    }
    Some(to)
}

/// RFC 7606 section 5.3: without its prefixes, an UPDATE cannot even be taken for a withdrawal.
fn prefixes(mut list: Cursor<'_>, family: Family, peer: &Open) -> Result<Vec<Nlri>, Error> {
    let next = |list: &mut Cursor<'_>| -> Option<Nlri> {
        let id: u32 = if peer.sends_path_ids[family as usize] { list.u32()? } else { 0 };
        let length: u32 = list.u8().map(u32::from).filter(|length| *length <= family.bits())?;
        let (given, mut octets): (&[u8], [u8; 16]) =
            (list.bytes(length.div_ceil(8) as usize)?, [0; 16]);
        octets[..given.len()].copy_from_slice(given);
        Some((net::prefix(family, u128::from_be_bytes(octets), length), id))
    };
    let all = std::iter::from_fn(|| (!list.is_empty()).then(|| next(&mut list)));
    all.collect::<Option<_>>().ok_or(Error::Update(10, "a prefix is too long or cut short"))
}

/// RFC 2545 section 3 and RFC 8950. A link-local address counts only where there is no other.
fn next_hop(field: &[u8], family: Family) -> Option<IpAddr> {
    let mut cursor: Cursor<'_> = Cursor(field);
    match field.len() {
        4 if family == Family::V4 => cursor.address(Family::V4),
        16 | 32 => {
            let first: IpAddr = cursor.address(Family::V6)?;
            let local = cursor.address(Family::V6).filter(|_| first.is_unspecified());
            Some(local.unwrap_or(first.to_canonical()))
        }
        _ => None,
    }
}

impl Update {
    pub fn parse(body: &[u8], peer: &Open) -> Result<Self, Error> {
        let mut rest: Cursor<'_> = Cursor(body);
        let mut section = || {
            let bytes = rest.u16().and_then(|length| rest.bytes(length.into()));
            bytes.map(Cursor).ok_or(Error::Update(1, "its lengths exceed the message"))
        };
        let (withdrawn, list): (Cursor<'_>, Cursor<'_>) = (section()?, section()?);
        let fields: Fields<'_> = Fields::split(list)?;
        let mut update: Self = Self {
            withdrawn: prefixes(withdrawn, Family::V4, peer)?,
            end_of_rib: (body.len() == 4).then_some(Family::V4),
            ..Self::default()
        };
        let broken: Error = Error::Update(9, "a multiprotocol attribute is cut short");
        let multiprotocol = |code: usize| -> Result<Option<(Family, Cursor<'_>)>, Error> {
            let Some((_, value)) = fields.known[code] else { return Ok(None) };
            let mut value: Cursor<'_> = Cursor(value);
            let (afi, safi): (u16, u8) = value.u16().zip(value.u8()).ok_or(broken.clone())?;
            Ok(message::family(afi, safi).map(|family| (family, value)))
        };
        if let Some((family, list)) = multiprotocol(MP_UNREACH)? {
            update.end_of_rib = (list.is_empty() && rest.is_empty()).then_some(family);
            update.withdrawn.extend(prefixes(list, family, peer)?);
        }
        if let Some((family, mut value)) = multiprotocol(MP_REACH)? {
            let field = value.u8().and_then(|length| value.bytes(length.into()));
            let address: IpAddr = field
                .filter(|_| value.u8().is_some())
                .and_then(|field| next_hop(field, family))
                .ok_or(Error::Update(9, "a next hop has the wrong length"))?;
            let attributes = fields.attributes(family, Some(address), peer);
            update.announce(attributes, prefixes(value, family, peer)?);
        } else if fields.is_cut && rest.is_empty() {
            // Section 5.2: the prefixes may be in the part that cannot be read.
            return Err(Error::Update(1, "an attribute runs past the end"));
        }
        if !rest.is_empty() {
            let attributes = fields.attributes(Family::V4, None, peer);
            update.announce(attributes, prefixes(rest, Family::V4, peer)?);
        }
        Ok(update)
    }

    fn announce(&mut self, attributes: Result<Attributes, &'static str>, prefixes: Vec<Nlri>) {
        match attributes {
            Ok(attributes) => self.announced.push((attributes, prefixes)),
            Err(fault) => {
                self.fault = Some(fault);
                self.withdrawn.extend(prefixes);
            }
        }
    }
}
