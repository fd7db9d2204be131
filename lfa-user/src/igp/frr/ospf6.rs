//! OSPFv3, from `show ipv6 ospf6 database dump json`, which has each LSA whole and in hex. The
//! layouts are those of RFC 5340 appendix A.4.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv6Addr},
};

use anyhow::Result;
use ipnet::IpNet;
use serde::Deserialize;

use super::json;
use crate::{
    igp::{
        database::{Database, ExternalRoute, MAX_AGE, Neighbor, Peer, parse_area},
        session::Ask,
    },
    net::Family,
    topology::{AreaId, Igp, StubKind},
    wire::Cursor,
};

const ROUTER: u16 = 0x2001;
const NETWORK: u16 = 0x2002;
const INTER_AREA_PREFIX: u16 = 0x2003;
const INTER_AREA_ROUTER: u16 = 0x2004;
const AS_EXTERNAL: u16 = 0x4005;
const NSSA: u16 = 0x2007;
const INTRA_AREA_PREFIX: u16 = 0x2009;

const DO_NOT_AGE: u16 = 0x8000;
const BORDER_BIT: u8 = 0x01;
/// The V6 and R bits. A router without both carries no transit traffic.
const TRANSIT_OPTIONS: u32 = 0x11;
const NO_UNICAST_BIT: u8 = 0x01;
const P_BIT: u8 = 0x08;
const TYPE_2_BIT: u8 = 0x04;
const FORWARDING_BIT: u8 = 0x02;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Instance {
    router_id: Option<String>,
    areas: BTreeMap<String, AreaKind>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct AreaKind {
    area_is_stub: bool,
    #[serde(rename = "areaIsNSSA")]
    area_is_nssa: bool,
    interfaces_attached_to_area: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Dump {
    area_scoped_link_state_db: Vec<Scope>,
    as_scoped_link_state_db: Vec<Scope>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Scope {
    area_id: Option<String>,
    lsa: Vec<Raw>,
}

#[derive(Deserialize)]
struct Raw {
    header: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    interface: String,
    interface_index: u32,
    link_local_address: IpAddr,
    neighbor_state: String,
}

/// One of the root's own links.
struct Circuit {
    area: AreaId,
    to: Peer,
    interface_id: u32,
    metric: u32,
}

struct Reader {
    database: Database,
    circuits: Vec<Circuit>,
}

pub fn read(vty: &mut dyn Ask) -> Result<Option<Database>> {
    let instance: Instance = json(vty, "show ipv6 ospf6 json")?;
    let Some(root) = instance.router_id else { return Ok(None) };
    let mut reader: Reader =
        Reader { database: Database::new(Igp::Ospf, root), circuits: Vec::new() };
    for (area, kind) in instance.areas {
        let stub: Option<StubKind> = kind
            .area_is_nssa
            .then_some(StubKind::Nssa)
            .or(kind.area_is_stub.then_some(StubKind::Stub));
        reader.database.hierarchy.stubs.extend(Some(parse_area(&area)?).zip(stub));
        reader.database.interfaces.extend(kind.interfaces_attached_to_area);
    }
    let dump: Dump = json(vty, "show ipv6 ospf6 database dump json")?;
    for scope in dump.area_scoped_link_state_db.iter().chain(&dump.as_scoped_link_state_db) {
        let area: AreaId = scope.area_id.as_deref().map_or(Ok(AreaId::BACKBONE), parse_area)?;
        for Raw { header } in &scope.lsa {
            let added: Option<()> =
                hex::decode(header).ok().and_then(|bytes| reader.add(area, Cursor(&bytes)));
            if added.is_none() {
                reader.database.skip_links(format!("this LSA is not understood: {header:.120}"));
            }
        }
    }
    let Reader { mut database, circuits } = reader;
    for (key, entry) in
        json::<BTreeMap<String, Entry>>(vty, "show ipv6 ospf6 neighbor detail json")?
    {
        let id: &str = key.split('%').next().unwrap_or_default();
        let is_its = |circuit: &&Circuit| {
            circuit.interface_id == entry.interface_index
                && (matches!(circuit.to, Peer::Lan(_)) || circuit.to == Peer::Router(id.to_owned()))
        };
        let is_up: bool = ["Full", "Twoway"].contains(&entry.neighbor_state.as_str());
        database.neighbors.extend(circuits.iter().find(is_its).filter(|_| is_up).map(|circuit| {
            Neighbor {
                id: id.to_owned(),
                interface: entry.interface.clone(),
                addresses: vec![entry.link_local_address],
                area: circuit.area,
                metric: circuit.metric,
                lan: if let Peer::Lan(lan) = &circuit.to { Some(lan.clone()) } else { None },
            }
        }));
    }
    Ok(Some(database))
}

fn router_id(cursor: &mut Cursor<'_>) -> Option<String> {
    cursor.address(Family::V4).map(|id| id.to_string())
}

/// A prefix, its options, and the 16 bits between them that each type of LSA uses its own way.
fn prefix(cursor: &mut Cursor<'_>) -> Option<(IpNet, u8, u16)> {
    let (length, options, extra): (u8, u8, u16) = (cursor.u8()?, cursor.u8()?, cursor.u16()?);
    let mut octets: [u8; 16] = [0; 16];
    let bytes: &[u8] = cursor.bytes(usize::from(length).div_ceil(32) * 4)?;
    octets.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some((IpNet::new(Ipv6Addr::from(octets).into(), length).ok()?, options, extra))
}

impl Reader {
    fn add(&mut self, area: AreaId, mut lsa: Cursor<'_>) -> Option<()> {
        let whole: usize = lsa.0.len();
        let (age, kind, id, from): (u16, u16, u32, String) =
            (lsa.u16()?, lsa.u16()?, lsa.u32()?, router_id(&mut lsa)?);
        let (_sequence, _checksum, length) = (lsa.u32()?, lsa.u16()?, lsa.u16()?);
        (usize::from(length) == whole).then_some(())?;
        let database: &mut Database = &mut self.database;
        match kind {
            _ if age & !DO_NOT_AGE >= MAX_AGE => {}
            ROUTER => self.add_router(area, &from, lsa)?,
            NETWORK => {
                lsa.u32()?;
                database
                    .lan(area, &format!("{from}-{id}"))
                    .members
                    .extend(std::iter::from_fn(|| router_id(&mut lsa)));
            }
            INTER_AREA_PREFIX => {
                let (_, cost, (network, options, _)) = (lsa.u8()?, lsa.u24()?, prefix(&mut lsa)?);
                if options & NO_UNICAST_BIT == 0 {
                    database.originate(area, &from, network, cost, true);
                }
            }
            INTER_AREA_ROUTER => {
                let (_, _, cost, asbr) = (lsa.u32()?, lsa.u8()?, lsa.u24()?, router_id(&mut lsa)?);
                database.summarise_asbr(area, &from, asbr, cost);
            }
            AS_EXTERNAL | NSSA => {
                let (flags, cost, (network, options, _)) =
                    (lsa.u8()?, lsa.u24()?, prefix(&mut lsa)?);
                let forwarding_address: Option<IpAddr> =
                    if flags & FORWARDING_BIT == 0 { None } else { Some(lsa.address(Family::V6)?) };
                let (type_2, nssa, p_bit) =
                    (flags & TYPE_2_BIT != 0, (kind == NSSA).then_some(area), options & P_BIT != 0);
                let route: ExternalRoute =
                    ExternalRoute { network, from, cost, type_2, nssa, p_bit, forwarding_address };
                database.externals.extend((options & NO_UNICAST_BIT == 0).then_some(route));
            }
            INTRA_AREA_PREFIX => {
                let (count, owner_kind, owner_id, owner) =
                    (lsa.u16()?, lsa.u16()?, lsa.u32()?, router_id(&mut lsa)?);
                for _ in 0..count {
                    match (prefix(&mut lsa)?, owner_kind) {
                        ((_, options, _), _) if options & NO_UNICAST_BIT != 0 => {}
                        ((network, _, cost), ROUTER) => {
                            database.originate(area, &owner, network, cost.into(), false)
                        }
                        ((network, ..), NETWORK) => database
                            .lan(area, &format!("{owner}-{owner_id}"))
                            .prefixes
                            .push(network),
                        _ => return None,
                    }
                }
            }
            _ => {}
        }
        Some(())
    }

    fn add_router(&mut self, area: AreaId, from: &str, mut lsa: Cursor<'_>) -> Option<()> {
        let router = self.database.router(from);
        router.border |= lsa.u8()? & BORDER_BIT != 0;
        router.overload |= lsa.u24()? & TRANSIT_OPTIONS != TRANSIT_OPTIONS;
        while !lsa.is_empty() {
            let (kind, _, metric, interface_id) =
                (lsa.u8()?, lsa.u8()?, u32::from(lsa.u16()?), lsa.u32()?);
            let (far_interface_id, far): (u32, String) = (lsa.u32()?, router_id(&mut lsa)?);
            let to: Peer = match kind {
                1 => Peer::Router(far),
                2 => Peer::Lan(format!("{far}-{far_interface_id}")),
                4 => Peer::Virtual(far),
                _ => return None,
            };
            self.circuits.extend((from == self.database.root).then(|| Circuit {
                area,
                to: to.clone(),
                interface_id,
                metric,
            }));
            self.database.advertise(area, from, to, metric);
        }
        Some(())
    }
}
