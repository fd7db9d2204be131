//! One round of bringing the kernel's routes in line.
//!
//! Each path list is a resilient nexthop group of its live primaries, with a backup as a standby
//! that has no bucket. When a gateway's object is deleted, by us or by the kernel on carrier loss,
//! its buckets move to the others. So the kernel too repairs any number of routes in one step.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use itertools::{Either, EitherOrBoth, Itertools};

use crate::{
    kernel::{
        PROTOCOL,
        neighbors::NeighborKey,
        netlink::Netlink,
        nexthops::{self, Member, Nexthop},
        routes::{self, Action, TableId},
    },
    model::{ListId, PrefixMap},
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

    pub fn first(&self) -> u32 {
        self.0.start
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub active: Vec<NeighborKey>,
    pub standby: Option<NeighborKey>,
}

impl Group {
    /// Each with whether it is the standby.
    pub fn gateways(&self) -> impl Iterator<Item = (NeighborKey, bool)> {
        self.active.iter().map(|key| (*key, false)).chain(self.standby.map(|key| (key, true)))
    }
}

/// A lone member has every bucket, whatever its weight. So what a failure leaves of a group is not
/// replaced: the kernel would announce each of its routes again, and for a million it keeps a core
/// and the lock on all networking for over a second.
fn forward_alike(a: &[Member], b: &[Member]) -> bool {
    match (a, b) {
        ([a], [b]) => a.id == b.id,
        _ => a == b,
    }
}

#[derive(Default)]
pub struct Order {
    pub generation: u64,
    pub groups: Vec<(ListId, Option<Group>)>,
    pub routes: Vec<(IpNet, Option<ListId>)>,
    /// The gateways that are down. To delete one repairs all its groups in one step.
    pub failed: Vec<NeighborKey>,
    pub distrusts_routes: bool,
}

/// What the kernel is known to have.
#[derive(Default)]
struct Installed {
    /// The group that each list's routes were given.
    groups: HashMap<ListId, u32>,
    /// The prefixes that were changed since, each with the list that it had at first.
    former: Vec<(IpNet, Option<ListId>)>,
}

pub struct Reconciler {
    netlink: Netlink,
    table: TableId,
    ids: IdRange,
    /// Ids are handed out in turn, so a group that is made again differs from the one it replaces.
    last_id: u32,
    intended: HashMap<ListId, Group>,
    routes: PrefixMap<ListId>,
    failed: Vec<NeighborKey>,
    /// Every object in the kernel, ours or not, with its members.
    present: HashMap<u32, Vec<Member>>,
    gateways: HashMap<NeighborKey, u32>,
    groups: HashMap<ListId, u32>,
    /// None when only the kernel knows.
    installed: Option<Installed>,
}

impl Reconciler {
    /// A predecessor's routes stay until the first round has replaced them.
    pub fn new(netlink: Netlink, table: TableId, ids: IdRange) -> Self {
        let last_id: u32 = ids.0.start;
        let (intended, routes, failed, present, gateways, groups) = Default::default();
        Self {
            netlink,
            table,
            ids,
            last_id,
            intended,
            routes,
            failed,
            present,
            gateways,
            groups,
            installed: None,
        }
    }

    pub fn take(&mut self, order: Order) {
        self.installed.take_if(|_| order.distrusts_routes);
        self.failed.extend(order.failed);
        for (id, group) in order.groups {
            self.intended.remove(&id);
            self.intended.extend(group.map(|group| (id, group)));
        }
        if let Some(installed) = &mut self.installed {
            installed.former.extend(
                order
                    .routes
                    .iter()
                    .map(|&(network, _)| (network, self.routes.get(network).copied())),
            );
        }
        self.routes.update(order.routes.into_iter());
    }

    pub fn reconcile(&mut self) -> Result<()> {
        // One that is intended has come back since.
        let is_intended = |key: &NeighborKey| {
            self.intended.values().flat_map(Group::gateways).any(|(other, _)| other == *key)
        };
        let failed = self
            .failed
            .drain(..)
            .unique()
            .filter(|key| !is_intended(key))
            .filter_map(|key| self.gateways.get(&key).copied());
        nexthops::delete(&mut self.netlink, failed).context("cannot repair the kernel's routes")?;

        let present: Vec<Nexthop> = nexthops::dump(&mut self.netlink)
            .context("cannot list the kernel's nexthop objects")?;
        // Groups first, or each would be rebuilt as its members go.
        let own = present
            .iter()
            .filter(|nexthop| self.ids.owns(nexthop))
            .sorted_by_key(|nexthop| nexthop.members.is_empty());
        let own: Vec<u32> = own.map(|nexthop| nexthop.id).collect();
        self.present = present.into_iter().map(|nexthop| (nexthop.id, nexthop.members)).collect();
        self.gateways.retain(|_, id| self.present.contains_key(id));
        self.groups.retain(|_, id| self.present.contains_key(id));

        // A group cannot be empty, so a list with no live gateway has none, and no routes.
        let live = self.intended.clone().into_iter().filter(|(_, group)| !group.active.is_empty());
        let groups: HashMap<ListId, u32> = live
            .map(|(list, group)| self.group(list, &group).map(|id| (list, id)))
            .try_collect()?;
        let mut used: HashSet<u32> = groups.values().copied().collect();
        self.move_routes(groups, &used)?;

        used.extend(
            used.iter().flat_map(|id| &self.present[id]).map(|member| member.id).collect_vec(),
        );
        nexthops::delete(&mut self.netlink, own.into_iter().filter(|id| !used.contains(id)))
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

    fn gateway(&mut self, key: NeighborKey) -> Result<u32> {
        if let Some(&id) = self.gateways.get(&key) {
            return Ok(id);
        }
        let (id, NeighborKey { ifindex, address }) = (self.fresh_id(), key);
        nexthops::add_gateway(&mut self.netlink, id, ifindex, address).with_context(|| {
            let name = rustix::net::netdevice::index_to_name(&self.netlink, ifindex);
            format!(
                "the kernel refuses {address} as a gateway on {}",
                name.unwrap_or_else(|_| "an interface that is gone".to_owned())
            )
        })?;
        self.gateways.insert(key, id);
        Ok(id)
    }

    fn group(&mut self, list: ListId, group: &Group) -> Result<u32> {
        let members: Vec<Member> = group
            .gateways()
            .map(|(key, is_standby)| self.gateway(key).map(|id| Member::new(id, is_standby)))
            .try_collect()?;
        let id: u32 = self.groups.get(&list).copied().unwrap_or_else(|| self.fresh_id());
        if !self.present.get(&id).is_some_and(|present| forward_alike(present, &members)) {
            nexthops::set_group(&mut self.netlink, id, &members)
                .context("the kernel refuses a nexthop group")?;
            self.groups.insert(list, id);
            self.present.insert(id, members);
        }
        Ok(id)
    }

    /// `kept` are the groups that outlive this round. The others take their routes with them.
    fn move_routes(&mut self, groups: HashMap<ListId, u32>, kept: &HashSet<u32>) -> Result<()> {
        // Taken, so that an error leaves it unknown.
        let mut known: Option<Installed> = self.installed.take();
        let dumped: Vec<(IpNet, u32)> =
            if known.is_some() { Vec::new() } else { self.dump_routes()? };
        let group_of = |network: IpNet| groups.get(self.routes.get(network)?).copied();
        let pairs = match &mut known {
            Some(Installed { groups: old, former }) => {
                // A list with a new group needs all its routes again.
                if groups.iter().any(|(list, id)| old.get(list) != Some(id)) {
                    let all =
                        self.routes.iter().filter(|(_, list)| old.get(list) != groups.get(list));
                    former.extend(all.map(|(network, list)| (network, Some(*list))));
                }
                former.sort_by_key(|(network, _)| *network);
                former.dedup_by_key(|(network, _)| *network);
                Either::Left(former.iter().map(|&(network, list)| {
                    (network, list.and_then(|list| old.get(&list).copied()), group_of(network))
                }))
            }
            None => {
                let new = self
                    .routes
                    .iter()
                    .filter_map(|(network, list)| Some((network, *groups.get(list)?)));
                Either::Right(dumped.into_iter().merge_join_by(new, |a, b| a.0.cmp(&b.0)).map(
                    |pair: EitherOrBoth<(IpNet, u32)>| {
                        let (old, new) = pair.left_and_right();
                        (pair.into_left().0, old.map(|(_, id)| id), new.map(|(_, id)| id))
                    },
                ))
            }
        };
        let changes = pairs.filter_map(|(network, old, new)| match (old, new) {
            _ if old == new => None,
            (Some(old), Some(id)) if self.present.contains_key(&old) => {
                Some((Action::Replace, network, id))
            }
            (_, Some(id)) => Some((Action::Add, network, id)),
            (old, None) => {
                old.filter(|id| kept.contains(id)).map(|id| (Action::Delete, network, id))
            }
        });
        routes::apply(&mut self.netlink, self.table, changes)
            .context("the kernel refuses lfa's routes")?;
        self.installed = Some(Installed { groups, former: Vec::new() });
        Ok(())
    }

    fn dump_routes(&mut self) -> Result<Vec<(IpNet, u32)>> {
        let own = |payload: &[u8]| {
            self.ids
                .owner_of(payload)
                .and_then(|id| Some((routes::parse(payload, self.table)?.network, id)))
        };
        let mut routes: Vec<(IpNet, u32)> =
            routes::dump(&mut self.netlink, own).context("cannot list the kernel's routes")?;
        routes.sort_unstable();
        Ok(routes)
    }
}
