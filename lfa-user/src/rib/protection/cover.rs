//! The covering route that a prefix would follow without its only gateway.
//!
//! It is safe only if it leaves the network, to a peer that has not learnt the prefix from this
//! router. Any router of this network has, and would send the traffic back.

use std::{collections::BTreeSet, net::IpAddr, sync::Arc};

use ipnet::IpNet;

use super::{Protection, exits::Exit};
use crate::{
    model::{Backup, BgpPaths, Gateway, NextHop, PrefixMap, Route, Target},
    net::{self, Family},
};

const NONE: &str = "BGP has no path for it by another port, and no covering route would take over";
const INTERNAL: &str = "BGP has no path for it by another port, and its covering route does not lead to an external peer";
const ANNOUNCED: &str = "BGP has no path for it by another port, and its covering route leads to a peer that may have learnt it from this router";

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Cover {
    /// The prefix had a backup without one.
    #[default]
    Unsought,
    /// No external peer was up on another port, so none was looked for.
    Hopeless,
    Missing(&'static str),
    /// With the BGP next hop that the gateway leads to.
    By(Gateway, IpAddr),
}

/// Remembers what it last found at each prefix length, which pays for prefixes that come in order.
#[derive(Default)]
pub struct Search {
    /// A prefix, the gateway that was avoided, and the outcome if that prefix decides it.
    latest: Vec<Option<(IpNet, Gateway, Option<Cover>)>>,
}

impl Search {
    pub fn find(
        &mut self,
        protection: &Protection,
        kernel: &PrefixMap<Arc<Route>>,
        network: IpNet,
        primary: &Gateway,
    ) -> Cover {
        self.latest.resize(self.latest.len().max(network.prefix_len().into()), None);
        let found = std::iter::successors(network.supernet(), IpNet::supernet).find_map(|outer| {
            let latest = &mut self.latest[usize::from(outer.prefix_len())];
            latest.take_if(|(known, gateway, _)| *known != outer || gateway.link != primary.link);
            let decide = || protection.cover_by(outer, kernel.get(outer)?, primary);
            latest.get_or_insert_with(|| (outer, primary.clone(), decide())).2.clone()
        });
        let family: Family = net::family(network.addr());
        match found {
            Some(Cover::By(_, next_hop))
                if protection
                    .announced(next_hop, family)
                    .flatten()
                    .any(|set| set.contains(&network)) =>
            {
                Cover::Missing(ANNOUNCED)
            }
            found => found.unwrap_or(Cover::NONE),
        }
    }
}

impl Cover {
    const NONE: Self = Self::Missing(NONE);

    /// Whether a change to a shorter prefix may change it.
    pub fn was_sought(&self) -> bool {
        matches!(self, Self::Missing(_) | Self::By(..))
    }
}

impl Protection {
    /// The exits that are with an external peer as soon as a packet is sent to them.
    pub fn external_exits(&self) -> impl Iterator<Item = (IpAddr, &Exit)> {
        self.exits.live().filter(|(address, exit)| {
            exit.is_at_hand() && self.peers.speakers.iter().all(|all| !all.contains(address))
        })
    }

    /// Whether any covering route could stand in for this gateway now.
    pub fn may_cover(&self, primary: &Gateway) -> bool {
        let mut others = self.external_exits().flat_map(|(_, exit)| &exit.gateways);
        others.any(|other| !self.down.contains(other) && !self.share_port(other, primary))
    }

    /// None if this route would go along with the primary's port.
    fn cover_by(&self, outer: IpNet, route: &Route, primary: &Gateway) -> Option<Cover> {
        let Target::Group(id) = route.target else { return Some(Cover::NONE) };
        let paths: Arc<BgpPaths> = self.paths_of(outer).cloned().unwrap_or_default();
        let is_elsewhere = |gateway: &&Gateway| !self.share_port(gateway, primary);
        let in_use = self.groups.get(&id)?.iter().map(|member| &member.gateway).find(is_elsewhere);
        let gateway: &Gateway = in_use.or_else(|| {
            self.live(&paths).find_map(|(_, exit)| exit.gateways.iter().find(is_elsewhere))
        })?;
        let behind = self.external_exits().filter(|(_, exit)| exit.is_behind(gateway));
        let next_hop = behind
            .map(|(address, _)| address)
            .max_by_key(|address| paths.iter().any(|path| path.next_hop == *address));
        Some(
            next_hop
                .map_or(Cover::Missing(INTERNAL), |next_hop| Cover::By(gateway.clone(), next_hop)),
        )
    }

    /// What is announced to the peer of a next hop. Where that is no peer, it is known through a
    /// route server, which is a peer that is no next hop.
    fn announced(
        &self,
        next_hop: IpAddr,
        family: Family,
    ) -> impl Iterator<Item = Option<&BTreeSet<IpNet>>> {
        let all = &self.peers.announced[family as usize];
        let is_peer: bool = all.contains_key(&next_hop);
        let is_its = move |peer: &IpAddr| {
            if is_peer { *peer == next_hop } else { !self.peers.next_hops.contains(peer) }
        };
        all.iter().filter(move |(peer, _)| is_its(peer)).map(|(_, set)| set.as_deref())
    }

    pub(super) fn covered(&self, hop: &NextHop, cover: &Cover) -> Result<Backup, &'static str> {
        match cover {
            Cover::Missing(why) => Err(why),
            Cover::By(_, next_hop)
                if self.announced(*next_hop, hop.family).any(|set| set.is_none()) =>
            {
                Err(ANNOUNCED)
            }
            Cover::By(gateway, _) if self.may_back_up(&hop.gateway, gateway) => Ok(Backup::direct(
                NextHop { gateway: gateway.clone(), family: hop.family, tunnel: None },
                false,
            )),
            _ => Err(NONE),
        }
    }
}
