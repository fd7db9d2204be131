//! What routers flood about their links and FRR does not print: shared-risk groups (RFC 5307,
//! RFC 6119, RFC 4203) and IS-IS's link attributes (RFC 5029).
//!
//! It is read from the updates that arrive, and counts only while the daemon's database has that
//! very LSP or LSA.

use std::{
    collections::HashMap,
    io::{self, Read},
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use socket2::{Domain, Protocol, Socket, Type};

use super::database::{Attributes, Database, Peer, Stamp};
use crate::{topology::AreaId, wire::Cursor};

const BACKLOG: usize = 4 << 20;
const MAX_KEPT: usize = 1 << 16;
/// How long an update is kept that the database does not have.
const PATIENCE: Duration = Duration::from_secs(600);

const OSPF: i32 = 89;
/// The LLC header of OSI, IS-IS's first byte, and the length of an LSP's header.
const LSP: [u8; 5] = [0xfe, 0xfe, 0x03, 0x83, 27];
const EXTENDED_REACHABILITY: u8 = 22;
const MT_REACHABILITY: u8 = 222;
const IPV4_SRLG: u8 = 138;
const IPV6_SRLG: u8 = 139;
const LINK_ATTRIBUTES: u8 = 19;
/// "Link excluded from local protection path". RFC 5286 also names "local maintenance required", which
/// never got a bit.
const NO_BACKUP: u16 = 0x2;

const LINK_STATE_UPDATE: u8 = 4;
const AREA_OPAQUE: u8 = 10;
const TRAFFIC_ENGINEERING: u32 = 1;
const TE_LINK: u16 = 2;
const LINK_TYPE: u16 = 1;
const LINK_ID: u16 = 2;
const LINK_SRLG: u16 = 16;

type Update = (Stamp, Vec<Attributes>);
type Decoder = fn(&[u8]) -> Option<Vec<Update>>;

pub struct Flooded {
    /// Each hears one protocol, so forwarded packets do not pass them.
    isis: Socket,
    ospf: Socket,
    /// Each with the last time that it came, or was in a database.
    kept: HashMap<Stamp, (Vec<Attributes>, Instant)>,
}

impl Flooded {
    pub fn open() -> Result<Self> {
        let open = |domain: Domain, kind: Type, protocol: i32| -> io::Result<Socket> {
            let socket: Socket =
                Socket::new(domain, kind.nonblocking(), Some(Protocol::from(protocol)))?;
            set_socket_recv_buffer_size_force(&socket, BACKLOG).ok();
            Ok(socket)
        };
        let llc: i32 = (libc::ETH_P_802_2 as u16).to_be().into();
        let both = open(Domain::PACKET, Type::DGRAM, llc)
            .and_then(|isis| Ok((isis, open(Domain::IPV4, Type::RAW, OSPF)?)));
        let (isis, ospf) = both.context("cannot listen for link-state updates")?;
        Ok(Self { isis, ospf, kept: HashMap::new() })
    }

    /// Takes in what has arrived.
    pub fn listen(&mut self) {
        let (mut buffer, now): (Vec<u8>, Instant) = (vec![0; 1 << 16], Instant::now());
        self.kept.retain(|_, (_, seen)| now < *seen + PATIENCE);
        let decoders: [(&Socket, Decoder); 2] = [(&self.isis, lsp), (&self.ospf, lsas)];
        for (mut socket, decode) in decoders {
            for _ in 0..MAX_KEPT {
                let Ok(length) = socket.read(&mut buffer) else { break };
                for (stamp, attributes) in decode(&buffer[..length]).into_iter().flatten() {
                    if !attributes.is_empty() && self.kept.len() < MAX_KEPT {
                        self.kept.entry(stamp).or_insert((attributes, now));
                    }
                }
            }
        }
    }

    pub fn add_to(&mut self, database: &mut Database) {
        for stamp in &database.stamps {
            if let Some((attributes, seen)) = self.kept.get_mut(stamp) {
                *seen = Instant::now();
                database
                    .attributes
                    .entry(stamp.from.clone())
                    .or_default()
                    .extend_from_slice(attributes);
            }
        }
    }
}

fn system_id(cursor: &mut Cursor<'_>) -> Option<String> {
    Some(format!("{:04x}.{:04x}.{:04x}", cursor.u16()?, cursor.u16()?, cursor.u16()?))
}

fn isis_peer(cursor: &mut Cursor<'_>) -> Option<Peer> {
    Some(match (system_id(cursor)?, cursor.u8()?) {
        (id, 0) => Peer::Router(id),
        (id, pseudonode) => Peer::Lan(format!("{id}.{pseudonode:02x}")),
    })
}

fn isis_tlvs(mut rest: Cursor<'_>) -> impl Iterator<Item = (u8, Cursor<'_>)> {
    std::iter::from_fn(move || {
        let (kind, length): (u8, u8) = (rest.u8()?, rest.u8()?);
        Some((kind, Cursor(rest.bytes(length.into())?)))
    })
}

fn srlgs(to: Peer, mut values: Cursor<'_>) -> Attributes {
    Attributes { to, srlgs: std::iter::from_fn(|| values.u32()).collect(), is_excluded: false }
}

/// ISO 10589 section 9.8.
pub(super) fn lsp(frame: &[u8]) -> Option<Vec<Update>> {
    let mut pdu: Cursor<'_> = Cursor(frame.strip_prefix(&LSP)?);
    let area: AreaId = match pdu.array::<6>()?[2] & 0x1f {
        18 => AreaId::LEVEL_1,
        20 => AreaId::BACKBONE,
        _ => return None,
    };
    let (length, _lifetime, Peer::Router(from)) = (pdu.u16()?, pdu.u16()?, isis_peer(&mut pdu)?)
    else {
        return None;
    };
    let stamp: Stamp =
        Stamp { area, from, number: pdu.u8()?.into(), sequence: pdu.u32()?, checksum: pdu.u16()? };
    let (_flags, body) = (pdu.u8()?, pdu.bytes(usize::from(length).checked_sub(LSP[4].into())?)?);
    let mut all: Vec<Attributes> = Vec::new();
    for (kind, mut value) in isis_tlvs(Cursor(body)) {
        match kind {
            EXTENDED_REACHABILITY | MT_REACHABILITY => {
                value.bytes(if kind == MT_REACHABILITY { 2 } else { 0 })?;
                while !value.is_empty() {
                    let (to, _metric, length) = (isis_peer(&mut value)?, value.u24()?, value.u8()?);
                    let is_excluded: bool =
                        isis_tlvs(Cursor(value.bytes(length.into())?)).any(|(kind, mut flags)| {
                            kind == LINK_ATTRIBUTES
                                && flags.u16().is_some_and(|flags| flags & NO_BACKUP != 0)
                        });
                    all.extend(is_excluded.then_some(Attributes {
                        to,
                        srlgs: Vec::new(),
                        is_excluded,
                    }));
                }
            }
            IPV4_SRLG | IPV6_SRLG => {
                let (to, flags): (Peer, u8) = (isis_peer(&mut value)?, value.u8()?);
                value.bytes(if kind == IPV4_SRLG { 8 } else { 16 << (flags & 1) })?;
                all.push(srlgs(to, value));
            }
            _ => {}
        }
    }
    Some(vec![(stamp, all)])
}

fn ospf_tlvs(mut rest: Cursor<'_>) -> impl Iterator<Item = (u16, Cursor<'_>)> {
    std::iter::from_fn(move || {
        let (kind, length): (u16, usize) = (rest.u16()?, rest.u16()?.into());
        Some((kind, Cursor(&rest.bytes(length.next_multiple_of(4))?[..length])))
    })
}

/// RFC 3630 section 2.5.
fn te_link(link: Cursor<'_>) -> Option<Attributes> {
    let find =
        |wanted: u16| ospf_tlvs(link).find(|(kind, _)| *kind == wanted).map(|(_, value)| value);
    let id: String = Ipv4Addr::from(find(LINK_ID)?.u32()?).to_string();
    let to: Peer = if find(LINK_TYPE)?.u8()? == 1 { Peer::Router(id) } else { Peer::Lan(id) };
    Some(srlgs(to, find(LINK_SRLG)?))
}

/// RFC 2328 appendix A.3.5, behind its IP header.
pub(super) fn lsas(packet: &[u8]) -> Option<Vec<Update>> {
    let mut rest: Cursor<'_> = Cursor(packet.get(usize::from(packet.first()? & 15) * 4..)?);
    let [_, LINK_STATE_UPDATE, ..] = rest.array::<8>()? else { return None };
    let (area, _, count) = (AreaId(rest.u32()?), rest.bytes(12)?, rest.u32()?);
    let mut updates: Vec<Update> = Vec::new();
    for _ in 0..count {
        let ([.., kind], number, from) =
            (rest.array::<4>()?, rest.u32()?, Ipv4Addr::from(rest.u32()?));
        let stamp: Stamp = Stamp {
            area,
            from: from.to_string(),
            number,
            sequence: rest.u32()?,
            checksum: rest.u16()?,
        };
        let length: usize = usize::from(rest.u16()?).checked_sub(20)?;
        let links = ospf_tlvs(Cursor(rest.bytes(length)?)).filter(|(kind, _)| *kind == TE_LINK);
        if kind == AREA_OPAQUE && number >> 24 == TRAFFIC_ENGINEERING {
            updates.push((stamp, links.filter_map(|(_, link)| te_link(link)).collect()));
        }
    }
    Some(updates)
}
