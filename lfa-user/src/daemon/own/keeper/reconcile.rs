//! One round of bringing the kernel's routes in line.
//!
//! Each path list is a resilient nexthop group of its live primaries, with a backup as a standby
//! that has no bucket. When a gateway's object is deleted, by us or by the kernel on carrier loss,
//! its buckets move to the others. So the kernel too repairs any number of routes in one step.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    ops::Range,
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use itertools::{EitherOrBoth, Itertools};

use super::Wanted;
use crate::{
    daemon::{
        needs::Gateway,
        own::tables::{PathKey, PathList},
    },
    kernel::{
        PROTOCOL,
        netlink::Netlink,
        nexthops::{self, Member, Nexthop},
        routes::{self, Action},
    },
};

/// The nexthop ids of one state directory. They tell its objects from another `lfa`'s, even after
/// a crash, and its routes are those that use them.
#[derive(Clone, Debug)]
pub struct IdRange(Range<u32>);

impl IdRange {
    const SIZE: u32 = 1 << 20;

    /// Far above the ids that the kernel and FRR assign.
    pub fn new(hash: u64) -> Self {
        let start: u32 = (1024 + (hash % 1023) as u32) * Self::SIZE;
        Self(start..start + Self::SIZE)
    }

    pub fn owns(&self, nexthop: &Nexthop) -> bool {
        nexthop.protocol == PROTOCOL && self.0.contains(&nexthop.id)
    }

    /// The nexthop object of a route message, if the route is ours.
    pub fn owner_of(&self, route: &[u8]) -> Option<u32> {
        routes::own_nexthop(route).filter(|id| self.0.contains(id))
    }
}

/// Removes a router's routes and nexthop objects, and returns how many of the latter there were.
pub fn remove_all(netlink: &mut Netlink, ids: &IdRange) -> Result<usize> {
    let mut own: Vec<Nexthop> =
        nexthops::dump(netlink).context("cannot list the kernel's nexthop objects")?;
    own.retain(|nexthop| ids.owns(nexthop));
    // Groups first, or each would be rebuilt as its members go.
    own.sort_by_key(|nexthop| nexthop.members.is_empty());
    nexthops::delete(netlink, own.iter().map(|nexthop| nexthop.id))
        .context("cannot remove lfa's routes from the kernel")?;
    Ok(own.len())
}

/// The routes after a round: what was wanted, and the group of each path list that has one.
struct Installed {
    wanted: Wanted,
    groups: Vec<Option<u32>>,
}

impl Installed {
    fn routes(&self) -> impl Iterator<Item = (IpNet, u32)> {
        let kept = self
            .wanted
            .tables
            .routes
            .iter()
            .filter(|(network, _)| !self.wanted.displaced.contains(network));
        kept.filter_map(|&(network, list)| Some((network, self.groups[list as usize]?)))
    }

    fn same_as(&self, other: &Self) -> bool {
        std::sync::Arc::ptr_eq(&self.wanted.tables, &other.wanted.tables)
            && self.groups == other.groups
            && self.wanted.displaced == other.wanted.displaced
    }
}

pub struct Reconciler {
    netlink: Netlink,
    ids: IdRange,
    /// Ids are handed out in turn, so a group that is made again differs from the one it replaces.
    last_id: u32,
    /// Every object in the kernel, ours or not, with its members.
    present: HashMap<u32, Vec<Member>>,
    gateways: HashMap<(Gateway, u32), u32>,
    groups: HashMap<PathKey, u32>,
    /// None when only the kernel knows.
    installed: Option<Installed>,
}

impl Reconciler {
    /// A predecessor's routes stay until the first round has replaced them.
    pub fn new(netlink: Netlink, ids: IdRange) -> Self {
        let last_id: u32 = ids.0.start;
        Self {
            netlink,
            ids,
            last_id,
            present: HashMap::new(),
            gateways: HashMap::new(),
            groups: HashMap::new(),
            installed: None,
        }
    }

    pub fn distrust_routes(&mut self) {
        self.installed = None;
    }

    pub fn reconcile(&mut self, wanted: &Wanted) -> Result<()> {
        let has_failed = |gateway: &Gateway, ifindex: u32| -> bool {
            wanted.live.ifindex(gateway) != Some(ifindex)
                && wanted.tables.links.iter().any(|link| link.name == gateway.link)
        };
        let failed =
            self.gateways.iter().filter(|((gateway, ifindex), _)| has_failed(gateway, *ifindex));
        nexthops::delete(&mut self.netlink, failed.map(|(_, id)| *id))
            .context("cannot repair the kernel's routes")?;

        let present: Vec<Nexthop> = nexthops::dump(&mut self.netlink)
            .context("cannot list the kernel's nexthop objects")?;
        let known: HashSet<u32> =
            self.groups.values().chain(self.gateways.values()).copied().collect();
        let inherited =
            present.iter().filter(|nexthop| self.installed.is_none() && self.ids.owns(nexthop));
        let inherited: Vec<u32> = inherited
            .sorted_by_key(|nexthop| nexthop.members.is_empty())
            .map(|nexthop| nexthop.id)
            .filter(|id| !known.contains(id))
            .collect();
        self.present = present.into_iter().map(|nexthop| (nexthop.id, nexthop.members)).collect();
        self.gateways.retain(|_, id| self.present.contains_key(id));
        self.groups.retain(|_, id| self.present.contains_key(id));

        let groups: Vec<Option<u32>> =
            wanted.tables.path_lists.iter().map(|list| self.group(list, wanted)).try_collect()?;
        let mut used: HashSet<u32> = groups.iter().flatten().copied().collect();
        self.move_routes(Installed { wanted: wanted.clone(), groups }, &used)?;

        let members: Vec<u32> =
            used.iter().flat_map(|id| &self.present[id]).map(|member| member.id).collect();
        used.extend(members);
        let unused = self
            .groups
            .values()
            .chain(self.gateways.values())
            .copied()
            .filter(|id| !used.contains(id))
            .chain(inherited);
        nexthops::delete(&mut self.netlink, unused)
            .context("cannot remove old routes from the kernel")
    }

    fn fresh_id(&mut self) -> u32 {
        loop {
            self.last_id = if self.ids.0.contains(&(self.last_id + 1)) {
                self.last_id + 1
            } else {
                self.ids.0.start
            };
            if !self.present.contains_key(&self.last_id) {
                return self.last_id;
            }
        }
    }

    fn gateway(&mut self, gateway: &Gateway, ifindex: u32) -> Result<u32> {
        let key: (Gateway, u32) = (gateway.clone(), ifindex);
        if let Some(&id) = self.gateways.get(&key) {
            return Ok(id);
        }
        let (id, address): (u32, IpAddr) = (self.fresh_id(), gateway.address);
        nexthops::add_gateway(&mut self.netlink, id, ifindex, address).with_context(|| {
            format!("the kernel refuses {address} as the gateway on link `{}`", gateway.link)
        })?;
        self.gateways.insert(key, id);
        Ok(id)
    }

    /// None for a path list with no live gateway, since a group cannot be empty.
    fn group(&mut self, list: &PathList, wanted: &Wanted) -> Result<Option<u32>> {
        // The kernel's routes have no tunnels, so it gets no repair that depends on one.
        let plain = |gateway: &Gateway| -> Option<(Gateway, u32)> {
            let ifindex: u32 = wanted.live.ifindex(gateway)?;
            gateway
                .tunnel
                .as_ref()
                .is_none_or(|tunnel| !tunnel.steers)
                .then(|| (gateway.clone().through(None), ifindex))
        };
        let primaries: Vec<(Gateway, u32)> =
            list.legs.iter().filter_map(|leg| plain(&leg.primary)).unique().collect();
        let standby: Option<(Gateway, u32)> = list
            .legs
            .iter()
            .filter_map(|leg| plain(leg.backup.as_ref()?))
            .find(|backup| !primaries.contains(backup));
        let members: Vec<Member> = (primaries.iter().map(|way| (way, false)))
            .chain(standby.iter().map(|way| (way, true)))
            .map(|((gateway, ifindex), standby)| {
                self.gateway(gateway, *ifindex).map(|id| Member::new(id, standby))
            })
            .try_collect()?;
        if members.is_empty() {
            return Ok(None);
        }
        let id: u32 = self.groups.get(&list.key).copied().unwrap_or_else(|| self.fresh_id());
        if self.present.get(&id) != Some(&members) {
            nexthops::set_group(&mut self.netlink, id, &members)
                .context("the kernel refuses a nexthop group")?;
            self.groups.insert(list.key.clone(), id);
            self.present.insert(id, members);
        }
        Ok(Some(id))
    }

    /// `kept` are the groups that outlive this round. The others take their routes with them.
    fn move_routes(&mut self, new: Installed, kept: &HashSet<u32>) -> Result<()> {
        // Taken, so that an error leaves it unknown.
        let known: Option<Installed> = self.installed.take();
        if !known.as_ref().is_some_and(|known| known.same_as(&new)) {
            let dumped: Vec<(IpNet, u32)> =
                if known.is_some() { Vec::new() } else { self.dump_routes()? };
            let old = known.iter().flat_map(Installed::routes).chain(dumped);
            let changes = old.merge_join_by(new.routes(), |a, b| a.0.cmp(&b.0)).filter_map(
                |pair| match pair {
                    EitherOrBoth::Both((_, old), (_, id)) if old == id => None,
                    EitherOrBoth::Both((_, old), (network, id))
                        if self.present.contains_key(&old) =>
                    {
                        Some((Action::Replace, network, id))
                    }
                    EitherOrBoth::Both(_, (network, id)) | EitherOrBoth::Right((network, id)) => {
                        Some((Action::Add, network, id))
                    }
                    EitherOrBoth::Left((network, id)) => {
                        kept.contains(&id).then_some((Action::Delete, network, id))
                    }
                },
            );
            routes::apply(&mut self.netlink, changes).context("the kernel refuses lfa's routes")?;
        }
        self.installed = Some(new);
        Ok(())
    }

    fn dump_routes(&mut self) -> Result<Vec<(IpNet, u32)>> {
        let own = |payload: &[u8]| {
            self.ids.owner_of(payload).and_then(|id| Some((routes::parse(payload)?.network, id)))
        };
        let mut routes: Vec<(IpNet, u32)> =
            routes::dump(&mut self.netlink, own).context("cannot list the kernel's routes")?;
        routes.sort_unstable();
        Ok(routes)
    }
}
