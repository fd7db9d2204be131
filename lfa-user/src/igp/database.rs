//! A link-state database, whatever its protocol. Routers and LANs go by the protocol's own ids.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
};

use anyhow::{Context, Result};
use ipnet::IpNet;

use crate::{
    net::Family,
    topology::{
        AreaId, Hierarchy, Igp, Router,
        sids::{AdjacencySids, PrefixSid, RouterSids},
    },
};

/// OSPF's cost of a summary or external that is withdrawn.
pub const LS_INFINITY: u32 = 0xff_ffff;
/// The age of an LSA that is being flushed.
pub const MAX_AGE: u16 = 3600;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Peer {
    Router(String),
    Lan(String),
    Virtual(String),
}

/// What one router says of one of its links.
#[derive(Clone, Debug)]
pub struct Advert {
    pub area: AreaId,
    /// None where both families share a topology.
    pub family: Option<Family>,
    pub from: String,
    pub to: Peer,
    pub metric: u32,
}

#[derive(Default)]
pub struct Lan {
    pub members: BTreeSet<String>,
    pub prefixes: Vec<IpNet>,
}

/// A router's claim to reach something: a prefix, or an ASBR.
pub struct Reach<T> {
    pub target: T,
    pub from: String,
    pub cost: u32,
    pub area: AreaId,
    pub inter_area: bool,
}

pub struct ExternalRoute {
    pub network: IpNet,
    pub from: String,
    pub cost: u32,
    pub type_2: bool,
    pub nssa: Option<AreaId>,
    pub p_bit: bool,
    pub forwarding_address: Option<IpAddr>,
}

/// An adjacency of the root that is up.
#[derive(Debug)]
pub struct Neighbor {
    pub id: String,
    pub interface: String,
    pub addresses: Vec<IpAddr>,
    pub area: AreaId,
    /// The interface's.
    pub metric: u32,
    pub lan: Option<String>,
}

/// One of a router's SIDs for the step to a neighbour.
pub struct AdjacencyClaim {
    pub area: AreaId,
    pub lan: Option<String>,
    pub metric: u32,
    pub sids: AdjacencySids,
}

/// An LDP label.
#[derive(Clone, Copy)]
pub struct Binding {
    /// The id of the peer that advertised it, or None for the root's own.
    pub router: Option<IpAddr>,
    pub network: IpNet,
    pub label: u32,
}

/// What tells one version of an LSP or LSA from all others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stamp {
    pub area: AreaId,
    pub from: String,
    /// An LSP's fragment, or an LSA's link-state id.
    pub number: u32,
    pub sequence: u32,
    pub checksum: u16,
}

/// What a router says of all its links to one peer, besides their metrics.
#[derive(Clone, Debug, PartialEq)]
pub struct Attributes {
    pub to: Peer,
    pub srlgs: Vec<u32>,
    /// No backup may take them (RFC 5286 section 3.5.1).
    pub is_excluded: bool,
}

/// The operator's wish that one interface does not back up another.
pub struct Exclusion {
    pub primary: String,
    pub area: AreaId,
    pub backup: String,
}

#[derive(Default)]
pub struct Database {
    pub igp: Igp,
    pub root: String,
    /// Those with a name or a flag. A blank name stands for the id.
    pub routers: BTreeMap<String, Router>,
    pub adverts: Vec<Advert>,
    pub lans: BTreeMap<(AreaId, String), Lan>,
    pub prefixes: Vec<Reach<IpNet>>,
    pub asbr_summaries: Vec<Reach<String>>,
    pub externals: Vec<ExternalRoute>,
    /// Without virtual links, which are among the adverts.
    pub hierarchy: Hierarchy,
    pub neighbors: Vec<Neighbor>,
    pub interfaces: BTreeSet<String>,
    pub sids: BTreeMap<String, RouterSids>,
    pub prefix_sids: BTreeMap<IpNet, PrefixSid>,
    /// By the routers that they lead from and to.
    pub adjacency_sids: BTreeMap<(String, String), Vec<AdjacencyClaim>>,
    pub bindings: Vec<Binding>,
    /// Those that may have more in them than the daemon prints.
    pub stamps: Vec<Stamp>,
    /// By the router that gives them.
    pub attributes: BTreeMap<String, Vec<Attributes>>,
    pub exclusions: Vec<Exclusion>,
    /// The prefixes for which the daemon prefers another instance's route.
    pub outranked: BTreeSet<IpNet>,
    /// Some links could not be read.
    pub has_gaps: bool,
    /// What was passed over.
    pub warnings: Vec<String>,
}

impl Database {
    pub fn new(igp: Igp, root: String) -> Self {
        Self { igp, root, ..Self::default() }
    }

    pub fn router(&mut self, id: &str) -> &mut Router {
        self.routers.entry(id.to_owned()).or_default()
    }

    pub fn has_ipv4(&self) -> bool {
        let on_lans = self.lans.values().flat_map(|lan| &lan.prefixes);
        self.prefixes
            .iter()
            .map(|reach| &reach.target)
            .chain(on_lans)
            .any(|network| network.addr().is_ipv4())
    }

    /// Passes over something that may have told of links.
    pub fn skip_links(&mut self, warning: String) {
        self.has_gaps = true;
        self.warnings.push(warning);
    }

    pub fn lan(&mut self, area: AreaId, id: &str) -> &mut Lan {
        self.lans.entry((area, id.to_owned())).or_default()
    }

    pub fn advertise(&mut self, area: AreaId, from: &str, to: Peer, metric: u32) {
        self.adverts.push(Advert { area, family: None, from: from.to_owned(), to, metric });
    }

    pub fn originate(
        &mut self,
        area: AreaId,
        from: &str,
        network: IpNet,
        cost: u32,
        inter_area: bool,
    ) {
        self.prefixes.push(Reach {
            target: network.trunc(),
            from: from.to_owned(),
            cost,
            area,
            inter_area,
        });
    }

    pub fn summarise_asbr(&mut self, area: AreaId, from: &str, asbr: String, cost: u32) {
        self.asbr_summaries.push(Reach {
            target: asbr,
            from: from.to_owned(),
            cost,
            area,
            inter_area: true,
        });
    }
}

/// An OSPF area as daemons print it: dotted or a number, perhaps with a remark after it.
pub fn parse_area(text: &str) -> Result<AreaId> {
    let word: &str = text.split_whitespace().next().unwrap_or_default();
    let number: Option<u32> =
        word.parse::<Ipv4Addr>().map(u32::from).ok().or_else(|| word.parse().ok());
    number.map(AreaId).with_context(|| format!("`{text}` is not an area"))
}
