//! Chooses the route and the path list of each prefix and label.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Instant,
};

use foldhash::HashMap;
use ipnet::IpNet;
use itertools::Itertools;

use super::{
    Class, PathList, Recipe, Rib,
    hold::{Basis, Hold, Review, Verdict},
    loops::Withdrawn,
    protection::{Cover, Learnt, Search},
};
use crate::{
    adjacency::Adjacencies,
    model::{Destination, Forwarding, Gateway, Leg, ListId, Origin, Precedence, Route, Target},
    net::{self, Family},
    plan::tunnels::{Action, Local},
};

/// What the decisions of one step share.
struct Round<'a> {
    retracted: &'a HashSet<IpNet>,
    adjacencies: &'a Adjacencies,
    now: Instant,
    /// For each recipe of a BGP route, the gateway that has no backup without a covering route, and
    /// whether one is worth looking for.
    unprotected: HashMap<Recipe, Option<(Gateway, bool)>>,
    search: Search,
}

impl Rib {
    /// Decides these prefixes anew, and returns those that differ.
    pub(super) fn select(
        &mut self,
        mut prefixes: Vec<IpNet>,
        retracted: &HashSet<IpNet>,
        adjacencies: &Adjacencies,
        now: Instant,
    ) -> Vec<(IpNet, Option<Forwarding>)> {
        prefixes.sort_unstable();
        prefixes.dedup();
        self.add_covered(&mut prefixes);
        let mut round: Round<'_> = Round {
            retracted,
            adjacencies,
            now,
            unprotected: HashMap::default(),
            search: Search::default(),
        };
        let mut changes: Vec<(IpNet, Option<Forwarding>)> = Vec::with_capacity(prefixes.len());
        for network in prefixes {
            let old: Option<Forwarding> = self.selected.get(network).copied();
            let new: Option<Forwarding> = self.decide(network, old, &mut round);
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

    /// Adds the prefixes that may have one of these as their covering route.
    fn add_covered(&self, prefixes: &mut Vec<IpNet>) {
        let has_sought =
            |list: &PathList| list.recipe.learnt().is_some_and(|learnt| learnt.cover.was_sought());
        let lists = self.lists.iter().take_while(|_| !prefixes.is_empty());
        let seeking: HashSet<ListId> =
            lists.filter(|(_, list)| has_sought(list)).map(|(id, _)| id).collect();
        if seeking.is_empty() {
            return;
        }
        let outermost = prefixes
            .iter()
            .copied()
            .coalesce(|a, b| if a.contains(&b) { Ok(a) } else { Err((a, b)) });
        let inside = outermost.flat_map(|outer| self.selected.within(outer));
        let covered = inside.filter(|(_, to)| to.list().is_some_and(|id| seeking.contains(&id)));
        *prefixes =
            prefixes.iter().copied().merge(covered.map(|(network, _)| network)).dedup().collect();
    }

    /// The same recipe, with a covering route if its paths give it no backup.
    fn with_cover(&self, network: IpNet, recipe: Recipe, round: &mut Round<'_>) -> Recipe {
        let Recipe::Group(id, family, Class::Bgp(Learnt { paths: paths @ Some(_), .. })) = &recipe
        else {
            return recipe;
        };
        let protection = &self.protection;
        let find = |recipe: &Recipe| {
            (!protection.diverts(recipe)).then_some(())?;
            let gateway: Gateway = protection
                .legs(recipe)?
                .into_iter()
                .find(|leg| leg.backup.is_err())?
                .primary
                .gateway;
            let has_hope: bool = protection.may_cover(&gateway);
            Some((gateway, has_hope))
        };
        let cover: Cover = match round.unprotected.entry(recipe.clone()).or_insert_with_key(find) {
            None => return recipe,
            Some((_, false)) => Cover::Hopeless,
            Some((gateway, true)) => {
                round.search.find(protection, self.table(Origin::Kernel), network, gateway)
            }
        };
        Recipe::Group(*id, *family, Class::Bgp(Learnt { paths: paths.clone(), cover }))
    }

    fn decide(
        &mut self,
        network: IpNet,
        old: Option<Forwarding>,
        round: &mut Round<'_>,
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
                        let class: Class = self.protection.class(network, *protocol);
                        self.with_cover(network, Recipe::Group(*id, family, class), round)
                    }
                    Target::Planned => {
                        Recipe::Planned(family, self.protection.choices(network, *protocol).0)
                    }
                    Target::Exit(name) => Recipe::Exit(family, name.clone()),
                },
            };
        let looping: Withdrawn = self.loops.of(Destination::Prefix(network));
        let held: Option<ListId> = old
            .and_then(Forwarding::list)
            .filter(|&id| self.list(id).is_some_and(|list| list.looping == looping))
            .and_then(|id| self.held_list(network, id, &recipe, round));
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
        network: IpNet,
        old: ListId,
        recipe: &Recipe,
        round: &Round<'_>,
    ) -> Option<ListId> {
        let list: &PathList = self.list(old)?;
        let review: Review<'_> =
            self.convergence.review(&self.protection, round.adjacencies, round.now);
        let mut hold: Hold = list.hold.clone()?;
        if *recipe == Recipe::Withdrawn && hold.basis != Basis::Plan {
            let paths = self.protection.paths.as_ref().filter(|_| hold.has_paths);
            if paths.is_some_and(|paths| paths.get(network).is_none()) {
                return None;
            }
            hold.is_retracted |= paths.is_none() && round.retracted.contains(&network);
            hold.until = hold.until.min(review.limit(&hold));
        }
        if let Some(id) = self.lists.find(recipe, Some(&hold), &list.looping) {
            return Some(id);
        }
        let keeps: bool = !matches!(review.verdict(&hold, &list.legs, recipe), Verdict::Release);
        let (looping, legs, is_diverted) =
            (list.looping.clone(), list.legs.clone(), list.is_diverted);
        keeps.then(|| self.lists.add(recipe.clone(), Some(hold), looping, legs, is_diverted))
    }

    fn free_list(&mut self, recipe: Recipe, looping: Withdrawn) -> ListId {
        self.lists.find(&recipe, None, &looping).unwrap_or_else(|| {
            let legs: Vec<Leg> = self.legs(&recipe, &looping);
            let is_diverted: bool = self.protection.diverts(&recipe);
            self.lists.add(recipe, None, looping, legs, is_diverted)
        })
    }

    /// A label keeps its list for as long as it is sent on, so it is held like any prefix.
    pub(super) fn select_locals(&mut self) {
        let mut old: BTreeMap<Local, Option<ListId>> = std::mem::take(&mut self.locals);
        let all =
            self.protection.instances.values().flat_map(|instance| instance.locals.keys().copied());
        for local in all.unique().collect_vec() {
            let list: Option<ListId> =
                matches!(self.protection.local(local), Some(Action::Send(..))).then(|| {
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
