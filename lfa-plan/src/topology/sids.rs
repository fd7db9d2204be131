//! The labels and SIDs that routers advertise, of which tunnels are made.

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    net::{IpAddr, Ipv6Addr},
    ops::RangeInclusive,
};

use ipnet::IpNet;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{LinkId, RouterId, Topology};
use crate::{
    error::TopologyError,
    net::{self, Family},
};

/// Those below are reserved (RFC 3032).
pub const LABELS: RangeInclusive<u32> = 16..=0xf_ffff;
/// Advertised in place of a label, and never sent.
pub const IMPLICIT_NULL: u32 = 3;
/// For each family.
pub const EXPLICIT_NULL: [u32; 2] = [0, 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Encapsulation {
    /// Segment routing with labels
    Mpls,
    /// Segment routing with IPv6 addresses
    Srv6,
    /// LDP's labels, which cannot carry TI-LFA
    Ldp,
}

impl fmt::Display for Encapsulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["mpls", "srv6", "ldp"][*self as usize])
    }
}

/// What an originator wants done with its label on the last hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Php {
    #[default]
    Pop,
    Keep,
    ExplicitNull,
}

/// An index into each router's SRGB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixSid {
    pub index: u32,
    pub php: Php,
}

/// What an End or End.X SID does besides (RFC 8986 section 4.16, RFC 9800).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flavors {
    /// It removes the routing header once that has no segment left.
    pub psp: bool,
    /// As the last SID, it removes the outer header.
    pub usd: bool,
    /// More SIDs may follow it in the same address.
    pub next_csid: bool,
}

/// The lengths in bits of the parts of a router's compressed SIDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Structure {
    pub block: u8,
    pub node: u8,
    /// An End SID has none.
    pub function: u8,
}

impl Default for Structure {
    fn default() -> Self {
        Self { block: 32, node: 16, function: 16 }
    }
}

impl Structure {
    /// None unless they are whole bytes, and 64 bits at most.
    pub fn new([block, node, function]: [u8; 3]) -> Option<Self> {
        let parts: [u32; 3] = [block, node, function].map(u32::from);
        let fits: bool = parts.iter().all(|bits| bits % 8 == 0) && parts.iter().sum::<u32>() <= 64;
        (fits && block > 0 && node > 0).then_some(Self { block, node, function })
    }

    pub fn of_end(self) -> Self {
        Self { function: 0, ..self }
    }

    pub fn bits(self) -> u8 {
        self.block + self.node + self.function
    }
}

/// Arrays are by family.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RouterSids {
    /// Its own, where the host prefixes that it originates would not tell.
    pub addresses: Vec<IpAddr>,
    pub srgb: Option<RangeInclusive<u32>>,
    pub node: [Option<PrefixSid>; 2],
    pub end: Option<Ipv6Addr>,
    pub flavors: Flavors,
    pub structure: Structure,
    /// It removes the outer header and routes what is inside.
    pub decap: Option<Ipv6Addr>,
    /// The same for IPv4, where that takes another SID.
    pub decap_ipv4: Option<Ipv6Addr>,
    /// An address of its own, at which it does the same for a packet with a routing header, as
    /// Linux does.
    pub decap_address: Option<Ipv6Addr>,
    pub ldp: BTreeMap<IpNet, u32>,
}

impl RouterSids {
    /// The SID at which a tunnel can end here.
    pub fn last_sid(&self, family: Family) -> Option<Ipv6Addr> {
        let own: Option<Ipv6Addr> = self.decap_ipv4.filter(|_| family == Family::V4).or(self.decap);
        own.or(self.end.filter(|_| self.flavors.usd))
    }

    /// The label by which this router knows a SID.
    pub fn label(&self, sid: PrefixSid) -> Option<u32> {
        let srgb: &RangeInclusive<u32> = self.srgb.as_ref()?;
        srgb.start().checked_add(sid.index).filter(|label| srgb.contains(label))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AdjacencySids {
    pub labels: [Option<u32>; 2],
    pub end_x: Option<Ipv6Addr>,
    pub flavors: Flavors,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sids {
    pub routers: BTreeMap<RouterId, RouterSids>,
    /// By link, and the routers that it leads from and to.
    pub adjacencies: BTreeMap<(LinkId, RouterId, RouterId), AdjacencySids>,
    pub prefixes: BTreeMap<IpNet, PrefixSid>,
}

impl Sids {
    pub fn router_mut(&mut self, router: RouterId) -> &mut RouterSids {
        self.routers.entry(router).or_default()
    }

    /// Forgets the SRv6 SIDs and addresses that do not work.
    pub fn forget_sids(&mut self, is_broken: impl Fn(&Ipv6Addr) -> bool) {
        let own = self.routers.values_mut().flat_map(|own| [&mut own.end, &mut own.decap_address]);
        for sid in own.chain(self.adjacencies.values_mut().map(|sids| &mut sids.end_x)) {
            sid.take_if(|sid| is_broken(sid));
        }
    }

    pub fn forget_index(&mut self, index: u32) {
        self.prefixes.retain(|_, sid| sid.index != index);
        for node in self.routers.values_mut().flat_map(|router| &mut router.node) {
            node.take_if(|sid| sid.index == index);
        }
    }
}

impl Topology {
    /// Each router's own addresses: those given for it, and for a family without any, the host
    /// prefixes that it alone originates.
    pub fn addresses(&self) -> Vec<Vec<IpAddr>> {
        let given = |router: RouterId| {
            self.sids.routers.get(&router).map_or(&[][..], |sids| &sids.addresses)
        };
        let mut all: Vec<Vec<IpAddr>> =
            self.router_ids().map(|router| given(router).to_vec()).collect();
        for prefix in &self.prefixes {
            let address: IpAddr = prefix.network.addr();
            if prefix.network == address.into()
                && let Some(router) = prefix.owner()
                && given(router).iter().all(|&other| net::family(other) != net::family(address))
            {
                all[router.index()].push(address);
            }
        }
        all
    }

    /// The one that was asked for, or else the first that the router itself takes part in.
    pub fn encapsulation(
        &self,
        root: RouterId,
        wanted: Option<Encapsulation>,
    ) -> Option<Encapsulation> {
        let offers = |encapsulation: &Encapsulation| {
            self.sids.routers.get(&root).is_some_and(|own| match encapsulation {
                Encapsulation::Mpls => own.srgb.is_some(),
                Encapsulation::Srv6 => own.end.or(own.decap).is_some(),
                Encapsulation::Ldp => !own.ldp.is_empty(),
            })
        };
        wanted.or_else(|| {
            [Encapsulation::Mpls, Encapsulation::Srv6, Encapsulation::Ldp].into_iter().find(offers)
        })
    }

    /// The SID indices that stand for more than one thing, each with the names of those.
    pub fn contested_indices(&self) -> Vec<(u32, String)> {
        let mut claims: BTreeMap<u32, Vec<String>> = BTreeMap::new();
        let has_index = |router: RouterId, index: u32| {
            self.sids
                .routers
                .get(&router)
                .is_some_and(|sids| sids.node.iter().flatten().any(|sid| sid.index == index))
        };
        for (&router, sids) in &self.sids.routers {
            for sid in sids.node.iter().flatten() {
                claims.entry(sid.index).or_default().push(format!("`{}`", self.name(router)));
            }
        }
        for prefix in &self.prefixes {
            // A router's SID is also that of its address.
            let own = self.sids.prefixes.get(&prefix.network).filter(|sid| {
                !prefix.origins.iter().any(|origin| has_index(origin.router, sid.index))
            });
            own.into_iter().for_each(|sid| {
                claims.entry(sid.index).or_default().push(prefix.network.to_string())
            });
        }
        claims
            .into_iter()
            .filter(|(_, names)| names.len() > 1)
            .map(|(index, names)| (index, names.join(" and ")))
            .collect()
    }

    /// Refuses a label or SID with two meanings.
    pub fn check_sids(&self) -> Result<(), TopologyError> {
        if let Some((index, owners)) = self.contested_indices().into_iter().next() {
            return Err(TopologyError::DuplicateSidIndex { owners, index });
        }
        let ldp = self
            .sids
            .routers
            .iter()
            .flat_map(|(&router, sids)| sids.ldp.values().map(move |&label| (router, label)));
        let adjacent = self.sids.adjacencies.iter().flat_map(|(&(_, from, _), sids)| {
            sids.labels.into_iter().flatten().dedup().map(move |label| (from, label))
        });
        let labels: HashMap<(RouterId, u32), usize> =
            ldp.chain(adjacent).filter(|(_, label)| LABELS.contains(label)).counts();
        for ((router, label), count) in labels.into_iter().sorted() {
            let in_srgb: bool = self
                .sids
                .routers
                .get(&router)
                .and_then(|sids| sids.srgb.as_ref())
                .is_some_and(|srgb| srgb.contains(&label));
            if count > 1 || in_srgb {
                let router: String = self.name(router).to_owned();
                return Err(TopologyError::DuplicateLabel { router, label });
            }
        }
        let own = self.sids.routers.values().flat_map(|sids| {
            [sids.end, sids.decap, sids.decap_ipv4].into_iter().flatten().unique()
        });
        match own
            .chain(self.sids.adjacencies.values().filter_map(|sids| sids.end_x))
            .duplicates()
            .next()
        {
            Some(sid) => Err(TopologyError::DuplicateSid { sid }),
            None => Ok(()),
        }
    }
}
