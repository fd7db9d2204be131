//! Segment routing in OSPFv2 (RFC 8665, RFC 7684), from the text of `show ip ospf database
//! opaque-area`. FRR 8 leaves it out of the JSON. Only SIDs of the plain shortest-path algorithm count.

use std::{collections::BTreeMap, net::Ipv4Addr};

use ipnet::IpNet;
use itertools::Itertools;

use crate::{
    igp::database::{AdjacencyClaim, Database, MAX_AGE, Peer, Stamp, parse_area},
    topology::{
        AreaId,
        sids::{AdjacencySids, LABELS, Php, PrefixSid},
    },
};

const NODE: u32 = 0x40;
const INTRA_AREA: u32 = 1;
const NO_PHP: u32 = 0x40;
const EXPLICIT_NULL: u32 = 0x10;
/// A prefix SID is a label, and no index.
const IS_VALUE: u32 = 0x08;
/// An adjacency SID has a backup, and a repair by it could be repaired again.
const HAS_BACKUP: u32 = 0x80;

/// A router's link, and the address or ifindex by which its LSA names the interface.
pub struct Circuit {
    pub area: AreaId,
    pub from: String,
    pub to: Peer,
    pub local: Ipv4Addr,
    pub metric: u32,
}

/// The lines of an LSA's header, or of one TLV.
#[derive(Clone, Copy)]
struct Block<'a>(&'a [&'a str]);

impl<'a> Block<'a> {
    fn text(self, key: &str) -> Option<&'a str> {
        let rest = self
            .0
            .iter()
            .find_map(|line| line.strip_prefix(key)?.trim_start().strip_prefix([':', '=']));
        rest?.split_whitespace().next()
    }

    fn number(self, key: &str) -> Option<u32> {
        let text: &str = self.text(key)?;
        text.strip_prefix("0x")
            .map_or_else(|| text.parse().ok(), |hex| u32::from_str_radix(hex, 16).ok())
    }
}

struct Reader<'a> {
    circuits: &'a [Circuit],
    /// Each LAN's designated router.
    designated: &'a BTreeMap<String, String>,
    database: &'a mut Database,
}

pub fn read(
    text: &str,
    circuits: &[Circuit],
    designated: &BTreeMap<String, String>,
    database: &mut Database,
) {
    let lines: Vec<&str> = text.lines().map(str::trim).collect();
    let (mut reader, mut area) = (Reader { circuits, designated, database }, AreaId::BACKBONE);
    for lsa in lines.chunk_by(|_, next| !next.starts_with("LS age:")) {
        let header: Block<'_> = Block(lsa);
        if header.number("LS age").is_some_and(|age| age < MAX_AGE.into())
            && reader.lsa(area, lsa).is_none()
        {
            let from: &str = header.text("Advertising Router").unwrap_or("?");
            reader.database.warnings.push(format!("an opaque LSA of {from:.20} is not understood"));
        }
        let title = lsa.iter().rev().find_map(|line| line.split_once("Opaque-LSA (Area "));
        area = title.and_then(|(_, id)| parse_area(id.trim_end_matches(')')).ok()).unwrap_or(area);
    }
}

impl Reader<'_> {
    fn lsa(&mut self, area: AreaId, lines: &[&str]) -> Option<()> {
        let blocks: Vec<Block<'_>> =
            lines.chunk_by(|_, next| !next.contains("TLV:")).map(Block).collect();
        let (header, from): (Block<'_>, &str) = (blocks[0], blocks[0].text("Advertising Router")?);
        self.database.stamps.push(Stamp {
            area,
            from: from.to_owned(),
            number: header.text("Link State ID")?.parse::<Ipv4Addr>().ok()?.to_bits(),
            sequence: u32::from_str_radix(header.text("LS Seq Number")?, 16).ok()?,
            checksum: header.number("Checksum")? as u16,
        });
        let mut subject: Block<'_> = header;
        for &block in &blocks[1..] {
            match block.0[0].split(':').next()? {
                "Segment Routing Global Range TLV" => {
                    let first: u32 = block.number("SID Label")?;
                    let last: u32 =
                        first.checked_add(block.number("Range Size")?.checked_sub(1)?)?;
                    (LABELS.contains(&first) && LABELS.contains(&last)).then_some(())?;
                    self.database
                        .sids
                        .entry(from.to_owned())
                        .or_default()
                        .srgb
                        .get_or_insert(first..=last);
                }
                "Extended Prefix TLV" | "Extended Link TLV" => subject = block,
                "Prefix SID Sub-TLV" => self.prefix(from, subject, block)?,
                "Adj-SID Sub-TLV" | "LAN-Adj-SID Sub-TLV" => {
                    self.adjacency(area, from, subject, block)?
                }
                _ => {}
            }
        }
        Some(())
    }

    fn prefix(&mut self, from: &str, prefix: Block<'_>, sid: Block<'_>) -> Option<()> {
        let flags: u32 = sid.number("Flags")?;
        if sid.number("Algorithm")? != 0 || sid.number("MT-ID")? != 0 || flags & IS_VALUE != 0 {
            return Some(());
        }
        let php: Php = match (flags & NO_PHP, flags & EXPLICIT_NULL) {
            (0, _) => Php::Pop,
            (_, 0) => Php::Keep,
            _ => Php::ExplicitNull,
        };
        let network: IpNet = prefix.text("Address")?.parse::<IpNet>().ok()?.trunc();
        let sid: PrefixSid = PrefixSid { index: sid.number("Index")?, php };
        if prefix.number("Route Type")? > INTRA_AREA {
            self.database.prefix_sids.entry(network).or_insert(PrefixSid { php: Php::Keep, ..sid });
            return Some(());
        }
        self.database.prefix_sids.insert(network, sid);
        if prefix.number("Flags")? & NODE != 0 {
            self.database.sids.entry(from.to_owned()).or_default().node[0].get_or_insert(sid);
        }
        Some(())
    }

    /// On a LAN, one that names no neighbour leads to the designated router.
    fn adjacency(
        &mut self,
        area: AreaId,
        from: &str,
        link: Block<'_>,
        sid: Block<'_>,
    ) -> Option<()> {
        let (id, local): (&str, Ipv4Addr) =
            (link.text("Link ID")?, link.text("Link data")?.parse().ok()?);
        let is_plain: bool = sid.number("Flags")? & HAS_BACKUP == 0;
        let Some(label) = sid.number("Label").filter(|label| LABELS.contains(label)) else {
            return Some(());
        };
        let is_it = |circuit: &&Circuit| {
            (circuit.area, circuit.from.as_str(), circuit.local) == (area, from, local)
                && matches!(&circuit.to, Peer::Router(other) | Peer::Lan(other) if other == id)
        };
        let Ok(circuit) = self.circuits.iter().filter(is_it).exactly_one() else { return Some(()) };
        let (to, lan): (Option<&str>, Option<String>) = match &circuit.to {
            Peer::Lan(id) => (
                sid.text("Neighbor ID").or(self.designated.get(id).map(String::as_str)),
                Some(id.clone()),
            ),
            _ => (Some(id), None),
        };
        let sids: AdjacencySids =
            AdjacencySids { labels: [Some(label), None], ..AdjacencySids::default() };
        let claims: &mut Vec<AdjacencyClaim> = self
            .database
            .adjacency_sids
            .entry((from.to_owned(), to.unwrap_or_default().to_owned()))
            .or_default();
        claims.insert(
            if is_plain { 0 } else { claims.len() },
            AdjacencyClaim { area, lan, metric: circuit.metric, sids },
        );
        Some(())
    }
}
