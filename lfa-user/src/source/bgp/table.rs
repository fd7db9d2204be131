//! The paths that one session has brought, and their order of preference.

use std::{
    cmp::Reverse,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

use crate::{
    interner::Interner,
    model::{BgpPath, BgpPaths, BgpPeers, PrefixMap},
    net::Family,
    protocol::bgp::{Attributes, Nlri, Update},
};

/// The most next hops that count for one prefix.
const MAX_NEXT_HOPS: usize = 64;

/// A path's identifier, and the index of its attributes.
type Entry = (u32, u32);
/// A family, a next hop, and the router that announced it by iBGP.
type Source = (Family, IpAddr, Option<Ipv4Addr>);

#[derive(Default)]
pub struct Table {
    entries: PrefixMap<SmallVec<[Entry; 2]>>,
    /// Each set of attributes once, with the number of its paths.
    attributes: Vec<(Attributes, usize)>,
    indices: HashMap<Attributes, u32>,
    free: Vec<u32>,
    /// How many sets of attributes have each.
    sources: HashMap<Source, usize>,
    rankings: Interner<BgpPaths>,
    pub paths: usize,
}

fn source(attributes: &Attributes) -> Source {
    (attributes.family, attributes.next_hop, attributes.originator)
}

impl Table {
    pub fn prefixes(&self) -> usize {
        self.entries.len()
    }

    /// Whether the daemon has any of the paths from a peer.
    pub fn has_learnt_paths(&self) -> bool {
        self.indices.keys().any(Attributes::is_learnt)
    }

    pub fn apply(&mut self, update: &Update) {
        update.withdrawn.iter().for_each(|&nlri| self.set(nlri, None));
        for (attributes, prefixes) in update.announced.iter().filter(|(_, all)| !all.is_empty()) {
            let index: u32 = self.intern(*attributes);
            self.attributes[index as usize].1 += prefixes.len();
            self.paths += prefixes.len();
            prefixes.iter().for_each(|&nlri| self.set(nlri, Some(index)));
        }
    }

    fn intern(&mut self, attributes: Attributes) -> u32 {
        *self.indices.entry(attributes).or_insert_with(|| {
            *self.sources.entry(source(&attributes)).or_default() += 1;
            let index: u32 = self.free.pop().unwrap_or_else(|| {
                self.attributes.push((attributes, 0));
                self.attributes.len() as u32 - 1
            });
            self.attributes[index as usize].0 = attributes;
            index
        })
    }

    fn set(&mut self, (network, id): Nlri, new: Option<u32>) {
        let entries: &mut SmallVec<[Entry; 2]> = self.entries.get_or_default(network);
        let old: Option<Entry> =
            entries.iter().position(|entry| entry.0 == id).map(|at| entries.swap_remove(at));
        entries.extend(new.map(|index| (id, index)));
        if entries.is_empty() {
            self.entries.set(network, None);
        }
        old.into_iter().for_each(|(_, index)| self.release(index));
    }

    fn release(&mut self, index: u32) {
        let (attributes, users) = &mut self.attributes[index as usize];
        (*users, self.paths) = (*users - 1, self.paths - 1);
        if *users == 0 {
            self.indices.remove(attributes);
            self.free.push(index);
            let sets: &mut usize = self.sources.entry(source(attributes)).or_default();
            *sets -= 1;
            if *sets == 0 {
                self.sources.remove(&source(attributes));
            }
        }
    }

    /// What the paths show of next hops, and of the routers that run BGP.
    pub fn peers(&self) -> BgpPeers {
        let mut peers: BgpPeers = BgpPeers::default();
        for &(family, next_hop, originator) in self.sources.keys() {
            peers.next_hops.insert(next_hop);
            peers.speakers[family as usize]
                .extend(originator.into_iter().flat_map(|id| [id.into(), next_hop]));
        }
        peers
    }

    pub fn ranked(&mut self, network: IpNet) -> Option<Arc<BgpPaths>> {
        Some(self.rankings.intern(rank(self.entries.get(network)?, &self.attributes)))
    }

    pub fn all_ranked(&mut self) -> PrefixMap<Arc<BgpPaths>> {
        let ranked = |(network, entries): (IpNet, &SmallVec<[Entry; 2]>)| {
            (network, self.rankings.intern(rank(entries, &self.attributes)))
        };
        self.entries.iter().map(ranked).collect()
    }

    /// Forgets the rankings that nobody else has.
    pub fn collect_garbage(&mut self) {
        self.rankings.collect_garbage();
    }
}

/// RFC 4271 section 9.1.2.2 but for the IGP's metric, which the RIB adds. MEDs compare only within
/// one neighbouring AS, so each tier is what would tie if all better paths were gone.
fn rank(entries: &[Entry], all: &[(Attributes, usize)]) -> BgpPaths {
    let merit = |path: &Attributes| (Reverse(path.local_pref), path.as_path_length, path.origin);
    let is_internal = |path: &Attributes| path.originator.is_some() || path.is_confederated;
    let mut left: SmallVec<[&Attributes; 4]> =
        entries.iter().map(|&(_, index)| &all[index as usize].0).collect();
    left.sort_unstable_by_key(|path| {
        (merit(path), is_internal(path), path.originator, path.next_hop)
    });
    let (mut ranked, mut tier): (BgpPaths, u16) = (BgpPaths::new(), 0);
    while let Some(best) =
        left.first().map(|path| merit(path)).filter(|_| ranked.len() < MAX_NEXT_HOPS)
    {
        let rivals: SmallVec<[&Attributes; 4]> =
            left.iter().copied().take_while(|path| merit(path) == best).collect();
        left.retain(|&mut path| {
            let beats =
                |rival: &&Attributes| rival.neighbor_as == path.neighbor_as && rival.med < path.med;
            let is_later: bool = merit(path) != best || rivals.iter().any(beats);
            if !is_later && ranked.iter().all(|known| known.next_hop != path.next_hop) {
                let Attributes { next_hop, neighbor_as, .. } = *path;
                ranked.push(BgpPath {
                    next_hop,
                    tier,
                    is_internal: is_internal(path),
                    neighbor_as,
                });
            }
            is_later
        });
        tier = ranked.last().map_or(0, |path| path.tier + 1);
    }
    ranked.truncate(MAX_NEXT_HOPS);
    ranked
}
