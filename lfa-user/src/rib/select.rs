//! Chooses the route and the path list of each prefix and label.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use ipnet::IpNet;
use itertools::Itertools;

use super::{PathList, Recipe, Rib, loops::Withdrawn};
use crate::{
    adjacency::Adjacencies,
    model::{Destination, Forwarding, Leg, ListId, Precedence, Route, Target},
    net::{self, Family},
    plan::tunnels::{Action, Local},
};

impl Rib {
    /// Decides these prefixes anew, and returns those that differ.
    pub(super) fn select(
        &mut self,
        mut prefixes: Vec<IpNet>,
        adjacencies: &Adjacencies,
        now: Instant,
    ) -> Vec<(IpNet, Option<Forwarding>)> {
        prefixes.sort_unstable();
        prefixes.dedup();
        let mut changes: Vec<(IpNet, Option<Forwarding>)> = Vec::with_capacity(prefixes.len());
        for network in prefixes {
            let old: Option<Forwarding> = self.selected.get(network).copied();
            let new: Option<Forwarding> = self.decide(network, old, adjacencies, now);
            if new != old {
                self.lists.count(old, new);
                self.unfollowed += usize::from(new == Some(Forwarding::Kernel));
                self.unfollowed -= usize::from(old == Some(Forwarding::Kernel));
                changes.push((network, new));
            }
        }
        self.selected.update(changes.iter().copied());
        self.lists.remove_unused();
        changes
    }

    fn decide(
        &mut self,
        network: IpNet,
        old: Option<Forwarding>,
        adjacencies: &Adjacencies,
        now: Instant,
    ) -> Option<Forwarding> {
        let [own, kernel]: [Option<&Arc<Route>>; 2] =
            self.tables.each_ref().map(|table| table.get(network));
        let rival: Precedence =
            own.and(kernel).map_or(Precedence::Yields, |route| route.precedence);
        if rival == Precedence::Yields {
            self.outranked.remove(&network);
        } else {
            self.outranked.insert(network);
        }
        let family: Family = net::family(network.addr());
        let recipe: Recipe =
            match own.filter(|_| rival != Precedence::Displaces).or(kernel).map(Arc::as_ref) {
                None => Recipe::Withdrawn,
                Some(Route { target, protocol, .. }) => match target {
                    Target::Fixed(forwarding) => return Some(*forwarding),
                    Target::Group(id) => {
                        Recipe::Group(*id, family, self.protection.class(network, *protocol))
                    }
                    Target::Planned => Recipe::Planned(
                        family,
                        self.protection.choices(network).unwrap_or_default(),
                    ),
                    Target::Exit(name) => Recipe::Exit(family, name.clone()),
                },
            };
        let looping: Withdrawn = self.loops.of(Destination::Prefix(network));
        let held: Option<ListId> = old
            .and_then(Forwarding::list)
            .filter(|&id| self.list(id).is_some_and(|list| list.looping == looping))
            .and_then(|id| self.held_list(id, &recipe, adjacencies, now));
        let id: ListId = held
            .or_else(|| (recipe != Recipe::Withdrawn).then(|| self.free_list(recipe, looping)))?;
        Some(if rival == Precedence::Outranks {
            Forwarding::Outranked(id)
        } else {
            Forwarding::Paths(id)
        })
    }

    /// The list for a prefix that stays on the repair of the list `old` although its route is now
    /// `recipe`. None if it does not stay.
    fn held_list(
        &mut self,
        old: ListId,
        recipe: &Recipe,
        adjacencies: &Adjacencies,
        now: Instant,
    ) -> Option<ListId> {
        let list: &PathList = self.list(old).filter(|list| list.hold.is_some())?;
        if let Some(id) = self.lists.find(recipe, list.hold, &list.looping) {
            return Some(id);
        }
        let (hold, looping, legs) = (list.hold, list.looping.clone(), list.legs.clone());
        let keeps: bool =
            self.convergence.keeps(list, self.protection.legs(recipe).as_deref(), adjacencies, now);
        keeps.then(|| self.lists.add(recipe.clone(), hold, looping, legs))
    }

    fn free_list(&mut self, recipe: Recipe, looping: Withdrawn) -> ListId {
        self.lists.find(&recipe, None, &looping).unwrap_or_else(|| {
            let legs: Vec<Leg> = self.legs(&recipe, &looping);
            self.lists.add(recipe, None, looping, legs)
        })
    }

    /// A label keeps its list for as long as it is sent on, so it is held like any prefix.
    pub(super) fn select_locals(&mut self) {
        let mut old: BTreeMap<Local, Option<ListId>> = std::mem::take(&mut self.locals);
        let all =
            self.protection.instances.values().flat_map(|instance| instance.locals.keys().copied());
        for local in all.unique().collect_vec() {
            let list: Option<ListId> =
                matches!(self.protection.local(local), Some(Action::Send(_))).then(|| {
                    let looping: Withdrawn = self.loops.of(Destination::Local(local));
                    let is_alike = |id: &mut ListId| {
                        self.list(*id).is_some_and(|list| list.looping == looping)
                    };
                    let kept: Option<ListId> =
                        old.get_mut(&local).and_then(|id| id.take_if(is_alike));
                    kept.unwrap_or_else(|| self.free_list(Recipe::Local(local), looping))
                });
            self.locals.insert(local, list);
        }
        old.into_values().flatten().for_each(|id| self.lists.remove(id));
    }
}
