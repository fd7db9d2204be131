//! The RIB: it chooses among the sources' routes, joins them to their backups in shared path
//! lists, and keeps a repair for as long as that is safe. Pure: time is an argument.
//!
//! [`Rib::step`] is the only way in, and its work is in proportion to what has changed. The one
//! exception is a sweep over all prefixes, when a repair ends that some outlived their routes on.

mod convergence;
mod delay;
mod lists;
mod loops;
mod needs;
mod protection;
mod select;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
    time::Instant,
};

use ipnet::IpNet;
use itertools::{EitherOrBoth, Itertools};

use self::{
    convergence::Convergence,
    lists::PathLists,
    loops::{Loops, Withdrawn},
};
pub use self::{
    convergence::Timers,
    lists::PathList,
    protection::{Class, Protection, Recipe},
};
use crate::{
    adjacency::{self, Adjacencies},
    igp::BgpRoutes,
    model::{
        Destination, Forwarding, GroupId, Instance, Leg, LinkName, ListId, Needs, Origin,
        PrefixMap, Route, Update,
    },
    net,
    plan::tunnels::Local,
};

/// What the FIB must write after a step.
#[derive(Default)]
pub struct Changes {
    /// The lists that came, went or have other legs.
    pub lists: BTreeSet<ListId>,
    /// In order.
    pub routes: Vec<(IpNet, Option<Forwarding>)>,
    pub has_other_locals: bool,
    /// None if they are as before.
    pub needs: Option<Arc<Needs>>,
}

/// What one step's updates have put in question.
#[derive(Default)]
struct Stale {
    prefixes: Vec<IpNet>,
    groups: HashSet<GroupId>,
    /// Any list may have other backups.
    backups: bool,
    plans: bool,
    locals: bool,
}

impl Stale {
    fn add(&mut self, destination: Destination) {
        match destination {
            Destination::Prefix(network) => self.prefixes.push(network),
            Destination::Local(_) => self.locals = true,
        }
    }
}

pub struct Rib {
    /// By [`Origin`].
    tables: [PrefixMap<Arc<Route>>; 2],
    protection: Protection,
    convergence: Convergence,
    loops: Loops,
    lists: PathLists,
    selected: PrefixMap<Forwarding>,
    /// This router's own labels and SIDs, with the list of each that is sent on.
    locals: BTreeMap<Local, Option<ListId>>,
    needs: Arc<Needs>,
    /// The prefixes of `lfa`'s own routes that a kernel route beats.
    pub outranked: BTreeSet<IpNet>,
    /// How many prefixes are [`Forwarding::Kernel`].
    pub unfollowed: usize,
}

impl Rib {
    pub fn new(timers: Timers) -> Self {
        Self {
            tables: Default::default(),
            protection: Protection::default(),
            convergence: Convergence::new(timers),
            loops: Loops::default(),
            lists: PathLists::default(),
            selected: PrefixMap::default(),
            locals: BTreeMap::new(),
            needs: Arc::default(),
            outranked: BTreeSet::new(),
            unfollowed: 0,
        }
    }

    pub fn table(&self, origin: Origin) -> &PrefixMap<Arc<Route>> {
        &self.tables[origin as usize]
    }

    pub fn protection(&self) -> &Protection {
        &self.protection
    }

    pub fn needs(&self) -> &Needs {
        &self.needs
    }

    pub fn selected(&self) -> &PrefixMap<Forwarding> {
        &self.selected
    }

    /// The longest prefix that holds `destination`. As in the kernel, a local one hides longer ones.
    pub fn longest_match(&self, destination: IpNet) -> Option<(IpNet, Forwarding)> {
        let covering =
            || net::covering(destination.addr()).filter(|network| network.contains(&destination));
        let routes =
            || covering().filter_map(|network| Some((network, *self.selected.get(network)?)));
        routes()
            .find(|(_, forwarding)| *forwarding == Forwarding::Local)
            .or_else(|| routes().next())
    }

    /// The prefix or label that a packet for `destination` goes by, and its list.
    pub fn lookup(&self, destination: Destination) -> Option<(Destination, &PathList)> {
        let (found, id): (Destination, ListId) = match destination {
            Destination::Prefix(address) => {
                let (network, forwarding): (IpNet, Forwarding) = self.longest_match(address)?;
                (Destination::Prefix(network), forwarding.list()?)
            }
            Destination::Local(local) => (destination, (*self.locals.get(&local)?)?),
        };
        Some((found, self.list(id)?))
    }

    pub fn list(&self, id: ListId) -> Option<&PathList> {
        self.lists.get(id)
    }

    pub fn lists(&self) -> impl Iterator<Item = (ListId, &PathList)> {
        self.lists.iter()
    }

    pub fn locals(&self) -> &BTreeMap<Local, Option<ListId>> {
        &self.locals
    }

    /// The failed link whose local delay is running.
    pub fn delaying(&self) -> Option<&LinkName> {
        self.convergence.delayed().map(|(link, _)| link)
    }

    /// When a step is due although nothing has happened.
    pub fn deadline(&self) -> Option<Instant> {
        self.convergence.deadline(&self.lists)
    }

    /// Failures count before updates, so that a repair is held before its routes are withdrawn.
    pub fn step(
        &mut self,
        updates: Vec<Update>,
        links: &adjacency::Changes,
        adjacencies: &Adjacencies,
        now: Instant,
    ) -> Changes {
        let delayed: Option<LinkName> = self.delaying().cloned();
        self.convergence.advance(&mut self.lists, now);
        let backups: bool = self.convergence.follow_links(
            links,
            adjacencies,
            &mut self.protection,
            &mut self.lists,
            now,
        );
        let mut stale: Stale = Stale { backups, ..Stale::default() };
        updates.into_iter().for_each(|update| self.apply(update, &mut stale, now));
        if !links.links.is_empty() {
            self.loops
                .expire(adjacencies)
                .into_iter()
                .for_each(|destination| stale.add(destination));
        }
        if stale.plans {
            self.convergence.judge(&self.protection, &mut self.lists, now);
        }
        if stale.plans || stale.locals {
            self.select_locals();
        }
        let mut routes: Vec<(IpNet, Option<Forwarding>)> =
            self.select(stale.prefixes, adjacencies, now);
        let strays: Vec<IpNet> = self.release_holds(adjacencies, now);
        if !strays.is_empty() {
            let later = self.select(strays, adjacencies, now);
            routes = routes
                .into_iter()
                .merge_join_by(later, |a, b| a.0.cmp(&b.0))
                .map(EitherOrBoth::into_right)
                .collect();
        }
        if stale.backups || !stale.groups.is_empty() {
            let is_stale = |recipe: &Recipe| {
                stale.backups
                    || matches!(recipe, Recipe::Group(id, ..) if stale.groups.contains(id))
            };
            let ids =
                self.lists.iter().filter(|(_, list)| list.hold.is_none() && is_stale(&list.recipe));
            ids.map(|(id, _)| id).collect_vec().into_iter().for_each(|id| self.refresh(id));
        }
        let mut needs: Option<Arc<Needs>> = None;
        if std::mem::take(&mut self.lists.has_other_next_hops)
            || stale.backups
            || delayed.as_ref() != self.delaying()
        {
            let earlier =
                self.convergence.delayed().into_iter().flat_map(|(_, plans)| plans.values());
            needs = Some(Arc::new(needs::gather(&self.protection, earlier, &self.lists)))
                .filter(|needs| *needs != self.needs);
        }
        needs.iter().for_each(|needs| self.needs = needs.clone());
        Changes {
            lists: std::mem::take(&mut self.lists.changed),
            routes,
            has_other_locals: stale.plans || stale.locals,
            needs,
        }
    }

    fn apply(&mut self, update: Update, stale: &mut Stale, now: Instant) {
        stale.backups |=
            matches!(update, Update::Instance(..) | Update::Backups(_) | Update::Leading(_));
        match update {
            Update::Routes(origin, routes) => {
                stale.prefixes.extend(routes.iter().map(|(network, _)| network));
                self.tables[origin as usize].update(routes.into_iter());
            }
            Update::Table(origin, table) => {
                let pairs =
                    self.table(origin).iter().merge_join_by(table.iter(), |a, b| a.0.cmp(&b.0));
                let different =
                    pairs.filter(|pair| !matches!(pair, EitherOrBoth::Both(a, b) if a == b));
                stale.prefixes.extend(different.map(|pair| pair.into_left().0));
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
            Update::Backups(pairs) => self.protection.configured = pairs,
            Update::Leading(links) => self.protection.leading = links,
            Update::Looping(destination, repair) => {
                self.loops.add(destination, repair);
                stale.add(destination);
            }
        }
    }

    fn refresh(&mut self, id: ListId) {
        let legs = self.list(id).map(|list| self.legs(&list.recipe, &list.looping));
        self.lists.set_legs(id, legs.unwrap_or_default());
    }

    fn legs(&self, recipe: &Recipe, looping: &Withdrawn) -> Vec<Leg> {
        loops::without(self.protection.legs(recipe).unwrap_or_default(), looping)
    }

    /// A list that is let go takes its route's legs in place, which moves all its prefixes at once.
    /// Returns the prefixes that must leave it, since they have no route or their recipe has a list.
    fn release_holds(&mut self, adjacencies: &Adjacencies, now: Instant) -> Vec<IpNet> {
        let mut strays: HashSet<ListId> = HashSet::new();
        for id in self.lists.held.clone() {
            let Some(list) = self.list(id) else { continue };
            if self.convergence.keeps(
                list,
                self.protection.legs(&list.recipe).as_deref(),
                adjacencies,
                now,
            ) {
                continue;
            }
            if (list.recipe == Recipe::Withdrawn) | !self.lists.set_hold(id, None) {
                strays.insert(id);
            }
            self.refresh(id);
        }
        if strays.is_empty() {
            return Vec::new();
        }
        let is_stray = |(_, forwarding): &(IpNet, &Forwarding)| {
            forwarding.list().is_some_and(|id| strays.contains(&id))
        };
        self.selected.iter().filter(is_stray).map(|(network, _)| network).collect()
    }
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
