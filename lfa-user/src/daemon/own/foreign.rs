//! The kernel's routes that are not this router's own, and how each ranks against its own. Pure.
//!
//! XDP must choose as the kernel does, so wherever one of these wins, it hands the packet over.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use lfa_common::trie::Entry;

use crate::{
    daemon::martians,
    kernel::routes::{Route, own_metric},
    net,
};

/// All the foreign routes for one prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Claim {
    entry: Entry,
    /// At least some packets follow it rather than our route.
    outranks: bool,
    /// Our route would override it or collide with it, so ours stays out of the kernel.
    displaces: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Foreign(BTreeMap<IpNet, Claim>);

impl Foreign {
    pub fn new(routes: &[Route]) -> Self {
        let martian: Claim = Claim { entry: Entry::LOCAL, outranks: true, displaces: false };
        let mut foreign: Self = Self(martians::all().map(|network| (network, martian)).collect());
        routes.iter().for_each(|route| foreign.add(route));
        foreign
    }

    pub fn add(&mut self, route: &Route) {
        let own: u32 = own_metric(net::family(route.network.addr()));
        let entry: Entry = match route.ifindex {
            _ if route.local => Entry::LOCAL,
            Some(ifindex) if !route.partial => Entry::kernel_via(ifindex),
            _ => Entry::KERNEL,
        };
        let claim: &mut Claim = self.0.entry(route.network).or_insert(Claim {
            entry,
            outranks: false,
            displaces: false,
        });
        if claim.entry != entry && claim.entry != Entry::LOCAL {
            claim.entry = if entry == Entry::LOCAL { entry } else { Entry::KERNEL };
        }
        claim.outranks |=
            route.local || route.is_connected() || route.partial || route.metric <= own;
        claim.displaces |=
            !route.local && !route.partial && (route.is_connected() || route.metric == own);
    }

    /// What the trie holds for a prefix, given our own route for it.
    pub fn decide(&self, network: IpNet, own: Option<Entry>) -> Option<Entry> {
        match self.0.get(&network) {
            Some(claim) if claim.outranks || own.is_none() => Some(claim.entry),
            _ => own,
        }
    }

    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.0.keys().copied()
    }

    fn networks_where(&self, test: impl Fn(&Claim) -> bool) -> impl Iterator<Item = IpNet> {
        self.0.iter().filter(move |(_, claim)| test(claim)).map(|(network, _)| *network)
    }

    pub fn outranking(&self) -> impl Iterator<Item = IpNet> {
        self.networks_where(|claim| claim.outranks)
    }

    pub fn displacing(&self) -> BTreeSet<IpNet> {
        self.networks_where(|claim| claim.displaces).collect()
    }

    pub fn local(&self) -> impl Iterator<Item = IpNet> {
        self.networks_where(|claim| claim.entry == Entry::LOCAL)
    }
}
