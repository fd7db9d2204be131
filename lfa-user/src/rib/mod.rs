//! The RIB: it chooses among the sources' routes, joins them to their backups in shared path
//! lists, and keeps a repair for as long as that is safe. Pure: time is an argument.
//!
//! [`Rib::step`] is the only way in, and its work is in proportion to what has changed. The
//! exception is a sweep over all prefixes: when a repair ends that some outlived their routes on,
//! and when some must look for a covering route.

mod convergence;
mod delay;
mod hold;
mod lists;
mod loops;
mod needs;
mod protection;
mod select;
#[cfg(test)]
mod tests;
mod updates;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use ipnet::IpNet;
use itertools::{EitherOrBoth, Itertools};

use self::{
    convergence::Convergence,
    hold::{Hold, Verdict},
    lists::PathLists,
    loops::{Loops, Withdrawn},
    protection::{Cover, Exits},
    updates::Stale,
};
pub use self::{
    convergence::Timers,
    lists::PathList,
    protection::{Class, Protection, Reach, Recipe},
};
use crate::{
    adjacency::{self, Adjacencies},
    model::{
        Destination, Forwarding, Gateway, Leg, LinkName, ListId, Needs, Origin, PrefixMap, Route,
        Update,
    },
    net,
    plan::tunnels::Local,
};

/// A search for covering routes may take long, so the failure that calls for it is written first.
const SEARCH_DELAY: Duration = Duration::from_millis(200);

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
    /// When prefixes next look for covering routes, and whether those that have one do too.
    search_due: Option<(Instant, bool)>,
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
            search_due: None,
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
        let others = [self.protection.exits.deadline(), self.search_due.map(|(due, _)| due)];
        self.convergence.deadline(&self.lists).into_iter().chain(others.into_iter().flatten()).min()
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
        if !links.links.is_empty() {
            let is_down = |gateway: &&Gateway| adjacencies.state(gateway).is_down();
            let down: BTreeSet<Gateway> =
                self.needs.gateways.iter().filter(is_down).cloned().collect();
            stale.backups |=
                std::mem::replace(&mut self.protection.down, down) != self.protection.down;
        }
        let has_other_peers: bool = self.renew_exits(&mut stale, now);
        let mut routes: Vec<(IpNet, Option<Forwarding>)> =
            self.select(stale.prefixes, &stale.retracted, adjacencies, now);
        let mut strays: HashSet<ListId> = self.release_holds(adjacencies, now);
        if stale.backups || !stale.groups.is_empty() {
            let is_stale = |recipe: &Recipe| {
                stale.backups
                    || matches!(recipe, Recipe::Group(id, ..) if stale.groups.contains(id))
            };
            let ids =
                self.lists.iter().filter(|(_, list)| list.hold.is_none() && is_stale(&list.recipe));
            ids.map(|(id, _)| id).collect_vec().into_iter().for_each(|id| self.refresh(id));
            if self.uncovered(has_other_peers).next().is_some() {
                self.search_due.get_or_insert((now + SEARCH_DELAY, false)).1 |= has_other_peers;
            }
        }
        if let Some((_, all)) = self.search_due.take_if(|(due, _)| now >= *due) {
            strays.extend(self.uncovered(all));
        }
        if !strays.is_empty() {
            let is_stray =
                |forwarding: &Forwarding| forwarding.list().is_some_and(|id| strays.contains(&id));
            let prefixes = self.selected.iter().filter(|(_, forwarding)| is_stray(forwarding));
            let later = self.select(
                prefixes.map(|(network, _)| network).collect(),
                &stale.retracted,
                adjacencies,
                now,
            );
            routes = routes
                .into_iter()
                .merge_join_by(later, |a, b| a.0.cmp(&b.0))
                .map(EitherOrBoth::into_right)
                .collect();
        }
        let mut needs: Option<Arc<Needs>> = None;
        if std::mem::take(&mut self.lists.has_other_next_hops)
            || stale.backups
            || self.lists.held.iter().any(|id| self.lists.changed.contains(id))
            || !stale.groups.is_empty() && !self.lists.held.is_empty()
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

    /// Returns whether the external peers are others, which covering routes depend on.
    fn renew_exits(&mut self, stale: &mut Stale, now: Instant) -> bool {
        let exits: &Exits = &self.protection.exits;
        if !stale.exits
            && exits.deadline().is_none_or(|due| now < due)
            && !stale.prefixes.iter().any(|&network| exits.depend_on(network))
        {
            return false;
        }
        let external = |protection: &Protection| {
            protection
                .external_exits()
                .map(|(address, exit)| (address, exit.gateways.clone()))
                .collect_vec()
        };
        let (before, until) = (external(&self.protection), now + self.convergence.repair_limit());
        let renewed: Exits =
            exits.renewed(&self.protection, self.table(Origin::Kernel), now, until);
        stale.backups |= !renewed.is_like(exits);
        self.protection.exits = renewed;
        external(&self.protection) != before
    }

    /// The lists whose prefixes have come to need a covering route, or with `all` may have another.
    fn uncovered(&self, all: bool) -> impl Iterator<Item = ListId> {
        let is_due = move |list: &PathList| {
            let open = || list.legs.iter().filter(|leg| leg.backup.is_err());
            list.recipe.learnt().is_some_and(|learnt| match learnt.cover {
                Cover::Unsought => learnt.paths.is_some() && open().next().is_some(),
                Cover::Hopeless => {
                    open().next().is_some_and(|leg| self.protection.may_cover(&leg.primary.gateway))
                }
                _ => all,
            })
        };
        self.lists
            .iter()
            .filter(move |(_, list)| !list.overrides_kernel() && is_due(list))
            .map(|(id, _)| id)
    }

    fn refresh(&mut self, id: ListId) {
        let Some(PathList { recipe, looping, .. }) = self.list(id) else { return };
        let (legs, is_diverted) = (self.legs(recipe, looping), self.protection.diverts(recipe));
        self.lists.set_legs(id, legs);
        self.lists.set_diverted(id, is_diverted);
    }

    fn legs(&self, recipe: &Recipe, looping: &Withdrawn) -> Vec<Leg> {
        loops::without(self.protection.legs(recipe).unwrap_or_default(), looping)
    }

    /// A held list goes on with this hold and these legs.
    fn renew_hold(&mut self, id: ListId, mut hold: Hold, legs: Vec<Leg>, is_diverted: bool) {
        // A prefix that changes its route must not join a list whose legs have come to differ.
        if self.list(id).is_some_and(|list| list.legs != legs) {
            hold.serial = self.convergence.next_serial();
        }
        self.lists.set_hold(id, Some(hold));
        self.lists.set_legs(id, legs);
        self.lists.set_diverted(id, is_diverted);
    }

    /// A list that is let go takes its route's legs in place, which moves all its prefixes at once.
    /// Returns those whose prefixes must leave, since they have no route or their recipe has a list.
    fn release_holds(&mut self, adjacencies: &Adjacencies, now: Instant) -> HashSet<ListId> {
        let mut strays: HashSet<ListId> = HashSet::new();
        for id in self.lists.held.clone() {
            let Some(PathList { hold: Some(hold), legs: old_legs, recipe, looping, .. }) =
                self.lists.get(id)
            else {
                continue;
            };
            let (is_withdrawn, looping) = (*recipe == Recipe::Withdrawn, looping.clone());
            match self
                .convergence
                .review(&self.protection, adjacencies, now)
                .verdict(hold, old_legs, recipe)
            {
                Verdict::Keep => {}
                Verdict::Refresh(legs) => {
                    self.renew_hold(id, hold.clone(), loops::without(legs, &looping), false)
                }
                Verdict::Divert(hold, legs) => {
                    self.renew_hold(id, hold, loops::without(legs, &looping), true)
                }
                Verdict::Release => {
                    if is_withdrawn | !self.lists.set_hold(id, None) {
                        strays.insert(id);
                    }
                    self.refresh(id);
                }
            }
        }
        strays
    }
}
