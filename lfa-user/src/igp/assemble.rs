//! From a database to a topology. Routers and links get the order that they have when the topology
//! is read back from a file, since ties between repairs go by it.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use itertools::Itertools;

use super::{
    View,
    database::{Attributes, Database, LS_INFINITY, Neighbor, Peer},
    families, gaps, labels,
    pieces::{self, Piece},
};
use crate::{
    net::{self, Family},
    topology::{
        AreaId, Builder, End, External, Hierarchy, Igp, Link, LinkId, Metric, Origin, Router,
        RouterId, Topology, VirtualLink, limits::MAX_NAME_BYTES,
    },
};

const MAX_WARNINGS: usize = 5;

struct Assembler<'a> {
    database: &'a Database,
    builder: Builder,
    ids: HashMap<&'a str, RouterId>,
    gateways: HashMap<(LinkId, RouterId), Vec<IpAddr>>,
}

pub fn view(mut database: Database) -> Result<View> {
    gaps::fill(&mut database)?;
    let (mut pieces, lans): (Vec<Piece<'_>>, Vec<Piece<'_>>) = pieces::all(&database);
    for lan in pieces.iter_mut().filter(|piece| piece.lan.is_some()) {
        lan.ends.sort_by_key(|&(id, _)| name(&database, id));
    }
    let mut assembler: Assembler<'_> = Assembler {
        database: &database,
        builder: Builder::new(database.igp),
        ids: HashMap::new(),
        gateways: HashMap::new(),
    };
    *assembler.builder.hierarchy_mut() = Hierarchy { partial: true, ..database.hierarchy.clone() };
    let names: Vec<String> = link_names(&pieces);
    for (piece, name) in pieces.iter().zip(&names) {
        assembler
            .link(piece, name, excluded_backups(&database, piece, pieces.iter().zip(&names)))
            .with_context(|| format!("a link of {}", piece.ends[0].0))?;
    }
    let root: RouterId = assembler.router(&database.root)?;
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
    if database.igp == Igp::Isis && database.adverts.iter().all(|advert| advert.family.is_none()) {
        families::mark_uncertain_links(&mut topology, root);
    }
    labels::add(&mut topology, &database, &ids, &lan_ids.collect());
    let Database { interfaces, outranked, warnings, .. } = database;
    let mut warnings: Vec<String> = warnings.into_iter().unique().collect();
    let more: usize = warnings.split_off(warnings.len().min(MAX_WARNINGS)).len();
    warnings
        .extend((more > 0).then(|| format!("{more} more parts of the database are passed over")));
    Ok(View { topology, root, interfaces, gateways, outranked, warnings })
}

/// A router's hostname, or its id if it has none that can be a name.
fn name<'a>(database: &'a Database, id: &'a str) -> &'a str {
    let given: Option<&str> = database.routers.get(id).map(|router| router.name.trim());
    given
        .filter(|name| {
            (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control)
        })
        .unwrap_or(id)
}

/// Those of the root's links, and blank ones for the others.
fn link_names(pieces: &[Piece<'_>]) -> Vec<String> {
    let mut counts: HashMap<&str, usize> = HashMap::new();
    let mut name =
        |interface| match *counts.entry(interface).and_modify(|count| *count += 1).or_insert(1) {
            1 => interface.to_owned(),
            count => format!("{interface} ({count})"),
        };
    pieces.iter().map(|piece| piece.interface().map(&mut name).unwrap_or_default()).collect()
}

/// The names of the links that the daemon has been told not to back a piece up with.
fn excluded_backups<'a>(
    database: &Database,
    piece: &Piece<'_>,
    all: impl Iterator<Item = (&'a Piece<'a>, &'a String)> + Clone,
) -> Vec<String> {
    let is_on = |piece: &Piece<'_>, interface: &str, area: AreaId| {
        piece.interface() == Some(interface) && piece.areas.ids().contains(&area)
    };
    let wishes = database.exclusions.iter().filter(|wish| is_on(piece, &wish.primary, wish.area));
    let named = wishes
        .flat_map(|wish| all.clone().filter(|(other, _)| is_on(other, &wish.backup, wish.area)));
    named.map(|(_, name)| name.clone()).unique().collect()
}

impl<'a> Assembler<'a> {
    fn router(&mut self, id: &'a str) -> Result<RouterId> {
        if let Some(&known) = self.ids.get(id) {
            return Ok(known);
        }
        let record: Router = self.database.routers.get(id).cloned().unwrap_or_default();
        let router: RouterId = self.builder.distinct_router(name(self.database, id))?;
        let added: &mut Router = self.builder.router_mut(router);
        *added = Router { name: std::mem::take(&mut added.name), ..record };
        self.ids.insert(id, router);
        Ok(router)
    }

    /// What a router on a piece says of it.
    fn attributes(&self, piece: &Piece<'a>, from: &str) -> impl Iterator<Item = &'a Attributes> {
        let is_its = move |attributes: &&Attributes| match (&attributes.to, piece.lan) {
            (Peer::Lan(id), lan) => lan == Some(id),
            (Peer::Router(id), None) => piece.ends.iter().any(|(other, _)| other == id),
            _ => false,
        };
        self.database.attributes.get(from).into_iter().flatten().filter(is_its)
    }

    /// In a topology that both families share, the one that a neighbour has no address of.
    fn lacking(&self, piece: &Piece<'a>, neighbor: &Neighbor) -> Option<Family> {
        let has = |family: &Family| neighbor.addresses.iter().any(|&it| net::family(it) == *family);
        let is_used = |family: &Family| {
            let mut all = self.database.neighbors.iter().flat_map(|other| &other.addresses);
            all.any(|&address| net::family(address) == *family)
        };
        let is_shared: bool = self.database.igp == Igp::Isis && piece.only.is_none();
        Family::BOTH.into_iter().find(|family| is_shared && !has(family) && is_used(family))
    }

    fn link(
        &mut self,
        piece: &Piece<'a>,
        name: &str,
        mut excluded_backups: Vec<String>,
    ) -> Result<()> {
        let id: LinkId = LinkId(self.builder.topology().links.len() as u32);
        let is_local: bool = piece.ends.iter().any(|(router, _)| *router == self.database.root);
        let (mut ends, mut srlgs): (Vec<End>, Vec<u32>) = Default::default();
        for &(router, [v4, v6]) in &piece.ends {
            let neighbor: Option<&&Neighbor> =
                piece.neighbors.iter().find(|neighbor| neighbor.id == router);
            let mut end: End = End {
                ipv6_metric: (v6 != v4).then(|| self.builder.link_metric(v6.into())).transpose()?,
                lacks: neighbor.and_then(|neighbor| self.lacking(piece, neighbor)),
                ..End::new(self.router(router)?, self.builder.link_metric(v4.into())?)
            };
            if router == self.database.root {
                end.excluded_backups = std::mem::take(&mut excluded_backups);
            } else {
                // The database may still have an adjacency that the daemon has lost.
                end.excluded = is_local && neighbor.is_none()
                    || self.attributes(piece, router).any(|attributes| attributes.is_excluded);
            }
            srlgs.extend(self.attributes(piece, router).flat_map(|attributes| &attributes.srlgs));
            self.gateways
                .extend(neighbor.map(|neighbor| ((id, end.router), neighbor.addresses.clone())));
            ends.push(end);
        }
        let (lan, areas, only) = (piece.lan.is_some(), piece.areas, piece.only);
        let srlgs: Vec<u32> = srlgs.into_iter().sorted().dedup().collect();
        self.builder.link(Link {
            name: name.to_owned(),
            lan,
            ends,
            srlgs,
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
