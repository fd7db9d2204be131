//! From one-way advertisements to links, with the two-way check that every SPF makes.

use std::collections::{BTreeMap, HashMap};

use itertools::Itertools;

use super::database::{Advert, Database, Neighbor, Peer};
use crate::{
    net::Family,
    topology::{AreaId, Areas, Igp},
};

/// A link that passed the check, in one area and topology.
#[derive(Clone)]
pub struct Piece<'a> {
    pub lan: Option<&'a str>,
    /// The routers in order, each with its metric for either family.
    pub ends: Vec<(&'a str, [u32; 2])>,
    pub areas: Areas,
    pub only: Option<Family>,
    /// The root's adjacencies on it.
    pub neighbors: Vec<&'a Neighbor>,
}

impl<'a> Piece<'a> {
    /// The root's.
    pub fn interface(&self) -> Option<&'a str> {
        self.neighbors.first().map(|neighbor| neighbor.interface.as_str())
    }

    fn identity(&self) -> (Option<&'a str>, Vec<&'a str>, Option<&'a str>) {
        (self.lan, self.ends.iter().map(|(id, _)| *id).collect(), self.interface())
    }
}

/// Each router's metrics toward each peer, the lowest first.
type Metrics<'a> = BTreeMap<(AreaId, Option<Family>, &'a Peer, &'a str), Vec<u32>>;

fn point_to_point<'a>(database: &'a Database, metrics: &Metrics<'a>) -> Vec<Piece<'a>> {
    let mut pieces: Vec<Piece<'a>> = Vec::new();
    for (&(area, only, peer, from), there) in metrics {
        let Peer::Router(to) = peer else { continue };
        let is_local: bool = from == database.root;
        let own: Peer = Peer::Router(from.to_owned());
        let back: Option<&Vec<u32>> = metrics.get(&(area, only, &own, to));
        let Some(back) = back
            .filter(|_| from != to && (is_local || (from < to.as_str() && *to != database.root)))
        else {
            continue;
        };
        let is_here = |neighbor: &&Neighbor| {
            is_local && neighbor.id == *to && neighbor.area == area && neighbor.lan.is_none()
        };
        let mut circuits: Vec<&Neighbor> = database.neighbors.iter().filter(is_here).collect();
        for (at, &metric) in there.iter().enumerate() {
            // Nothing pairs parallel links up, so the root's all have the least way back (RFC 5286
            // section 3.5). Elsewhere, only the least of each direction matters.
            let Some(&reverse) = back.get(if is_local { 0 } else { at }) else { break };
            let is_alone: bool = there.len() == 1 && circuits.len() == 1;
            let circuit: Option<usize> =
                circuits.iter().position(|circuit| is_alone || circuit.metric == metric);
            pieces.push(Piece {
                lan: None,
                ends: vec![(from, [metric; 2]), (to, [reverse; 2])],
                areas: Areas::One(area),
                only,
                neighbors: circuit.map(|at| circuits.remove(at)).into_iter().collect(),
            });
        }
    }
    pieces
}

fn broadcast<'a>(database: &'a Database, metrics: &Metrics<'a>) -> Vec<Piece<'a>> {
    let mut pieces: Vec<Piece<'a>> = Vec::new();
    for ((area, only, peer), claims) in
        &metrics.iter().chunk_by(|((area, only, peer, _), _)| (*area, *only, *peer))
    {
        let Peer::Lan(id) = peer else { continue };
        let Some(lan) = database.lans.get(&(area, id.clone())) else { continue };
        let ends = claims.map(|(&(.., from), metrics)| (from, [metrics[0]; 2]));
        let ends: Vec<(&str, [u32; 2])> =
            ends.filter(|(from, _)| lan.members.contains(*from)).collect();
        let is_local: bool = ends.iter().any(|(from, _)| *from == database.root);
        let is_here = |neighbor: &&Neighbor| {
            is_local && neighbor.area == area && neighbor.lan.as_ref() == Some(id)
        };
        let neighbors: Vec<&Neighbor> = database.neighbors.iter().filter(is_here).collect();
        pieces.push(Piece { lan: Some(id), ends, areas: Areas::One(area), only, neighbors });
    }
    pieces
}

/// Folds each piece into an earlier one of the same identity, where `absorb` can.
fn merged<'a>(
    pieces: Vec<Piece<'a>>,
    absorb: impl Fn(&mut Piece<'a>, &Piece<'a>) -> bool,
) -> Vec<Piece<'a>> {
    let mut kept: Vec<Piece<'a>> = Vec::new();
    let mut earlier: HashMap<_, Vec<usize>> = HashMap::new();
    for piece in pieces {
        let places: &mut Vec<usize> = earlier.entry(piece.identity()).or_default();
        if !places.iter().any(|&at| absorb(&mut kept[at], &piece)) {
            places.push(kept.len());
            kept.push(piece);
        }
    }
    kept
}

fn both_families<'a>(first: &mut Piece<'a>, second: &Piece<'a>) -> bool {
    let fits: bool = (first.only, second.only, first.areas)
        == (Some(Family::V4), Some(Family::V6), second.areas);
    if fits {
        first.only = None;
        first.ends.iter_mut().zip(&second.ends).for_each(|(end, other)| end.1[1] = other.1[1]);
    }
    fits
}

fn both_levels<'a>(first: &mut Piece<'a>, second: &Piece<'a>) -> bool {
    let fits: bool = [first.areas, second.areas]
        == [AreaId::BACKBONE, AreaId::LEVEL_1].map(Areas::One)
        && (first.only, &first.ends, first.neighbors.len())
            == (second.only, &second.ends, second.neighbors.len());
    if fits {
        first.areas = Areas::BothLevels;
    }
    fits
}

/// The links, the LANs last. And every LAN again, once for each area and topology, even with one
/// router on it.
pub fn all(database: &Database) -> (Vec<Piece<'_>>, Vec<Piece<'_>>) {
    let mut metrics: Metrics<'_> = BTreeMap::new();
    for Advert { area, family, from, to, metric } in
        database.adverts.iter().sorted_by_key(|advert| advert.metric)
    {
        metrics.entry((*area, *family, to, from)).or_default().push(*metric);
    }
    let lans: Vec<Piece<'_>> = broadcast(database, &metrics);
    let mut pieces: Vec<Piece<'_>> = point_to_point(database, &metrics);
    pieces.extend(lans.iter().filter(|lan| lan.ends.len() > 1).cloned());
    if database.igp == Igp::Isis {
        pieces = merged(merged(pieces, both_families), both_levels);
    }
    (pieces, lans)
}
