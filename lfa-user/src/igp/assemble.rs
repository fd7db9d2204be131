//! From one-way advertisements to a topology, with the two-way check that every SPF makes.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    net::IpAddr,
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use itertools::Itertools;

use super::{
    View,
    database::{Advert, Database, LS_INFINITY, Neighbor, Peer},
    labels,
};
use crate::{
    net::Family,
    topology::{
        AreaId, Areas, Builder, End, External, Hierarchy, Igp, Link, LinkId, Metric, Origin,
        Router, RouterId, Topology, VirtualLink,
    },
};

/// A link that passed the check, in one area and topology.
#[derive(Clone)]
struct Piece<'a> {
    lan: Option<&'a str>,
    /// The routers in order, each with its metric for either family.
    ends: Vec<(&'a str, [u32; 2])>,
    areas: Areas,
    only: Option<Family>,
    /// The root's adjacencies on it.
    neighbors: Vec<&'a Neighbor>,
}

impl<'a> Piece<'a> {
    fn identity(&self) -> (Option<&'a str>, Vec<&'a str>, Option<&'a str>) {
        let interface: Option<&str> =
            self.neighbors.first().map(|neighbor| neighbor.interface.as_str());
        (self.lan, self.ends.iter().map(|(id, _)| *id).collect(), interface)
    }
}

/// Each router's metrics toward each peer, the lowest first.
type Metrics<'a> = BTreeMap<(AreaId, Option<Family>, Peer, &'a str), Vec<u32>>;

fn point_to_point<'a>(database: &'a Database, metrics: &'a Metrics<'a>) -> Vec<Piece<'a>> {
    let mut pieces: Vec<Piece<'a>> = Vec::new();
    for (&(area, only, ref peer, from), there) in metrics {
        let Peer::Router(to) = peer else { continue };
        let is_local: bool = from == database.root;
        let back: Option<&Vec<u32>> = metrics.get(&(area, only, Peer::Router(from.to_owned()), to));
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

fn broadcast<'a>(database: &'a Database, metrics: &'a Metrics<'a>) -> Vec<Piece<'a>> {
    let mut pieces: Vec<Piece<'a>> = Vec::new();
    for ((area, only, peer), claims) in
        &metrics.iter().chunk_by(|((area, only, peer, _), _)| (*area, *only, peer))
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

struct Assembler<'a> {
    database: &'a Database,
    builder: Builder,
    ids: HashMap<&'a str, RouterId>,
    gateways: HashMap<(LinkId, RouterId), Vec<IpAddr>>,
}

pub fn view(database: Database) -> Result<View> {
    let mut metrics: Metrics<'_> = BTreeMap::new();
    for Advert { area, family, from, to, metric } in
        database.adverts.iter().sorted_by_key(|advert| advert.metric)
    {
        metrics.entry((*area, *family, to.clone(), from)).or_default().push(*metric);
    }
    let lans: Vec<Piece<'_>> = broadcast(&database, &metrics);
    let mut pieces: Vec<Piece<'_>> = point_to_point(&database, &metrics);
    pieces.extend(lans.iter().filter(|lan| lan.ends.len() > 1).cloned());
    if database.igp == Igp::Isis {
        pieces = merged(merged(pieces, both_families), both_levels);
    }
    let mut assembler: Assembler<'_> = Assembler {
        database: &database,
        builder: Builder::new(database.igp),
        ids: HashMap::new(),
        gateways: HashMap::new(),
    };
    *assembler.builder.hierarchy_mut() = Hierarchy { partial: true, ..database.hierarchy.clone() };
    let root: RouterId = assembler.router(&database.root)?;
    let mut names: HashMap<&str, usize> = HashMap::new();
    for piece in &pieces {
        assembler
            .link(piece, &mut names)
            .with_context(|| format!("a link of {}", piece.ends[0].0))?;
    }
    assembler.virtual_links()?;
    assembler.prefixes(&lans)?;
    assembler.externals()?;
    let Assembler { mut builder, gateways, ids, .. } = assembler;
    for &id in ids.values() {
        let is_seen_whole: bool = builder.areas_of(id).count() > 1;
        builder.router_mut(id).border &= !is_seen_whole;
    }
    let mut topology: Topology = builder.finish();
    let lan_ids =
        topology.link_ids().zip(&pieces).filter_map(|(link, piece)| Some((link, piece.lan?)));
    labels::add(&mut topology, &database, &ids, &lan_ids.collect());
    Ok(View { topology, root, interfaces: database.interfaces.clone(), gateways })
}

impl<'a> Assembler<'a> {
    fn router(&mut self, id: &'a str) -> Result<RouterId> {
        if let Some(&known) = self.ids.get(id) {
            return Ok(known);
        }
        let record: Router = self.database.routers.get(id).cloned().unwrap_or_default();
        let router: RouterId =
            self.builder.distinct_router(if record.name.is_empty() { id } else { &record.name })?;
        let added: &mut Router = self.builder.router_mut(router);
        *added = Router { name: std::mem::take(&mut added.name), ..record };
        self.ids.insert(id, router);
        Ok(router)
    }

    fn link(&mut self, piece: &Piece<'a>, names: &mut HashMap<&'a str, usize>) -> Result<()> {
        let id: LinkId = LinkId(self.builder.topology().links.len() as u32);
        let is_local: bool = piece.ends.iter().any(|(router, _)| *router == self.database.root);
        let mut ends: Vec<End> = Vec::new();
        for &(router, [v4, v6]) in &piece.ends {
            let neighbor: Option<&&Neighbor> =
                piece.neighbors.iter().find(|neighbor| neighbor.id == router);
            let end: End = End {
                ipv6_metric: (v6 != v4).then(|| self.builder.link_metric(v6.into())).transpose()?,
                // The database may still have an adjacency that the daemon has lost.
                excluded: is_local && neighbor.is_none() && router != self.database.root,
                ..End::new(self.router(router)?, self.builder.link_metric(v4.into())?)
            };
            self.gateways
                .extend(neighbor.map(|neighbor| ((id, end.router), neighbor.addresses.clone())));
            ends.push(end);
        }
        let name: Option<String> = piece.neighbors.first().map(|Neighbor { interface, .. }| {
            match *names.entry(interface).and_modify(|count| *count += 1).or_insert(1) {
                1 => interface.clone(),
                count => format!("{interface} ({count})"),
            }
        });
        let (lan, areas, only) = (piece.lan.is_some(), piece.areas, piece.only);
        self.builder.link(Link {
            name: name.unwrap_or_default(),
            lan,
            ends,
            areas,
            only,
            ..Link::default()
        })?;
        Ok(())
    }

    fn virtual_links(&mut self) -> Result<()> {
        for advert in &self.database.adverts {
            let Peer::Virtual(to) = &advert.to else { continue };
            let mut ends: [RouterId; 2] = [self.router(&advert.from)?, self.router(to)?];
            ends.sort_unstable();
            let is_shared = |&area: &AreaId| {
                area != AreaId::BACKBONE && self.builder.check_member(ends[1], area).is_ok()
            };
            let link: VirtualLink = VirtualLink {
                ends,
                transit: self.builder.areas_of(ends[0]).filter(is_shared).exactly_one().ok(),
            };
            let links: &mut Vec<VirtualLink> = &mut self.builder.hierarchy_mut().virtual_links;
            links.extend((ends[0] != ends[1] && !links.contains(&link)).then_some(link));
        }
        Ok(())
    }

    /// None for a router that no link leads to in that area, whose claims there count for nothing.
    fn origin(&self, from: &str, cost: u32, area: AreaId, inter_area: bool) -> Option<Origin> {
        let router: RouterId = *self.ids.get(from)?;
        self.builder.check_member(router, area).ok()?;
        Some(Origin {
            router,
            cost: self.builder.prefix_cost(cost.into()).ok()?,
            area: Some(area),
            inter_area,
        })
    }

    /// A LAN's prefix is as far from each member as the LAN is.
    fn prefixes(&mut self, lans: &[Piece<'_>]) -> Result<()> {
        let database: &Database = self.database;
        let mut origins: Vec<(IpNet, Option<Origin>)> = (database.prefixes.iter())
            .map(|reach| {
                (reach.target, self.origin(&reach.from, reach.cost, reach.area, reach.inter_area))
            })
            .collect();
        for piece in lans {
            let (area, id): (AreaId, &str) = (piece.areas.ids()[0], piece.lan.unwrap_or_default());
            for (&network, &(from, [cost, _])) in
                database.lans[&(area, id.to_owned())].prefixes.iter().cartesian_product(&piece.ends)
            {
                origins.push((network.trunc(), self.origin(from, cost, area, false)));
            }
        }
        let known = origins.into_iter().filter_map(|(network, origin)| Some((network, origin?)));
        let key = |&(network, origin): &(IpNet, Origin)| {
            (network, origin.area, origin.inter_area, origin.router)
        };
        let least = known
            .sorted_by_key(|claim| (key(claim), claim.1.cost))
            .dedup_by(|a, b| key(a) == key(b));
        for (network, origin) in least {
            self.builder.origin(network, origin)?;
        }
        Ok(())
    }

    fn externals(&mut self) -> Result<()> {
        let database: &'a Database = self.database;
        for reach in &database.asbr_summaries {
            if let Some(origin) = self.origin(&reach.from, reach.cost, reach.area, true) {
                let asbr: RouterId = self.router(&reach.target)?;
                self.builder.router_mut(asbr).asbr_summaries.push(origin);
            }
        }
        let mut seen: HashSet<(IpNet, &str, Option<AreaId>)> = HashSet::new();
        for route in database.externals.iter().sorted_by_key(|route| (route.network, &route.from)) {
            let Some(&asbr) = self.ids.get(route.from.as_str()) else { continue };
            let forwarding_address: Option<IpAddr> =
                route.forwarding_address.filter(|address| !address.is_unspecified());
            if route.cost < LS_INFINITY
                && forwarding_address.is_none_or(|address| self.builder.is_internal(address))
                && route.nssa.is_none_or(|area| self.builder.check_member(asbr, area).is_ok())
                && seen.insert((route.network, &route.from, route.nssa))
            {
                let (type_2, nssa, p_bit) =
                    (route.type_2, route.nssa, route.p_bit && route.nssa.is_some());
                let external: External = External {
                    asbr,
                    cost: Metric(route.cost),
                    type_2,
                    nssa,
                    p_bit,
                    forwarding_address,
                };
                self.builder.external(route.network.trunc(), external)?;
            }
        }
        Ok(())
    }
}
