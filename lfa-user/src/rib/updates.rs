//! Stores what the sources say, and notes what that puts in question.

use std::{collections::HashSet, sync::Arc, time::Instant};

use ipnet::IpNet;
use itertools::{EitherOrBoth, Itertools};

use super::Rib;
use crate::model::{
    BgpPeers, BgpRoutes, Destination, GroupId, Instance, Origin, PrefixMap, Update,
};

/// What one step's updates have put in question.
#[derive(Default)]
pub struct Stale {
    pub prefixes: Vec<IpNet>,
    pub groups: HashSet<GroupId>,
    /// Of the prefixes, those whose routes someone has removed.
    pub retracted: HashSet<IpNet>,
    pub exits: bool,
    /// Any list may have other backups.
    pub backups: bool,
    pub plans: bool,
    pub locals: bool,
}

impl Stale {
    pub fn add(&mut self, destination: Destination) {
        match destination {
            Destination::Prefix(network) => self.prefixes.push(network),
            Destination::Local(_) => self.locals = true,
        }
    }
}

impl Rib {
    pub(super) fn apply(&mut self, update: Update, stale: &mut Stale, now: Instant) {
        stale.backups |= matches!(
            update,
            Update::Instance(..)
                | Update::Backups(_)
                | Update::Leading(_)
                | Update::Ports(_)
                | Update::Peers(_)
                | Update::AllPaths(_)
        );
        stale.exits |= matches!(
            update,
            Update::Instance(..) | Update::Group(..) | Update::Ports(_) | Update::Peers(_)
        );
        match update {
            Update::Routes(origin, routes) => {
                stale.prefixes.extend(routes.iter().map(|(network, _)| network));
                self.tables[origin as usize].update(routes.into_iter());
            }
            Update::Retracted(prefixes) => stale.retracted.extend(prefixes),
            Update::Table(origin, table) => {
                stale.prefixes.extend(self.table(origin).differences(&table, PartialEq::eq));
                self.tables[origin as usize] = table;
            }
            Update::Group(id, members) => {
                stale.groups.insert(id);
                self.protection.groups.remove(&id);
                self.protection.groups.extend(members.map(|members| (id, members)));
            }
            Update::Instance(name, new) => {
                let old: Option<Arc<Instance>> = self.protection.instances.get(&name).cloned();
                if let (Some(old), Some(new)) = (&old, &new) {
                    self.convergence.foresee(old, new, &self.protection, &mut self.lists, now);
                }
                stale.plans = true;
                self.protection.exits.forget_plans();
                stale.prefixes.extend(differences(old.as_deref(), new.as_deref()));
                self.protection.instances.remove(&name);
                self.protection.instances.extend(new.map(|new| (name, new)));
            }
            Update::Bgp(new) => {
                match (&self.protection.bgp, &new) {
                    (BgpRoutes::Marked, BgpRoutes::Marked) => {}
                    (BgpRoutes::AllBut(old), BgpRoutes::AllBut(new)) => {
                        stale.prefixes.extend(old.symmetric_difference(new))
                    }
                    _ => stale
                        .prefixes
                        .extend(self.table(Origin::Kernel).iter().map(|(network, _)| network)),
                }
                self.protection.bgp = new;
            }
            Update::Paths(changes) => {
                stale.prefixes.extend(changes.iter().map(|(network, _)| network));
                self.protection.paths.get_or_insert_default().update(changes.into_iter());
            }
            Update::AllPaths(new) => {
                let old = std::mem::replace(&mut self.protection.paths, new).unwrap_or_default();
                stale.prefixes.extend(old.differences(
                    self.protection.paths.as_ref().unwrap_or(&PrefixMap::default()),
                    PartialEq::eq,
                ));
            }
            Update::Peers(new) => {
                stale.prefixes.extend(announced_otherwise(&self.protection.peers, &new));
                self.protection.peers = new;
            }
            Update::Backups(configured) => self.protection.configured = configured,
            Update::Ports(ports) => self.protection.ports = ports,
            Update::Leading(links) => self.protection.leading = links,
            Update::Looping(destination, repair) => {
                self.loops.add(destination, repair);
                stale.add(destination);
            }
        }
    }
}

/// The prefixes that some peer has come to learn from this router, or no longer does.
fn announced_otherwise(old: &BgpPeers, new: &BgpPeers) -> Vec<IpNet> {
    let pairs = old
        .announced
        .iter()
        .zip(&new.announced)
        .flat_map(|(old, new)| old.iter().merge_join_by(new, |a, b| a.0.cmp(b.0)));
    let different = pairs.filter(|pair| !matches!(pair, EitherOrBoth::Both(a, b) if a == b));
    let sets = different.flat_map(|pair| <[_; 2]>::from(pair.left_and_right())).flatten();
    sets.filter_map(|(_, set)| set.as_deref()).flatten().copied().collect()
}

/// The prefixes that two plans treat differently.
fn differences<'a>(
    old: Option<&'a Instance>,
    new: Option<&'a Instance>,
) -> impl Iterator<Item = IpNet> {
    let choices = |instance: Option<&'a Instance>, network: &IpNet| {
        Some(&instance?.routes[*instance?.prefixes.get(network)?].choices)
    };
    let all = old.into_iter().chain(new).flat_map(|instance| instance.prefixes.keys());
    all.filter(move |network| choices(old, network) != choices(new, network)).copied()
}
