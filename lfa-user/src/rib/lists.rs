//! The path-list allocator. A list lives as long as a prefix or a label uses it.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroU32,
};

use foldhash::HashMap;

use super::{hold::Hold, loops::Withdrawn, protection::Recipe};
use crate::model::{Forwarding, Leg, ListId, NextHop};

pub struct PathList {
    pub recipe: Recipe,
    pub hold: Option<Hold>,
    /// The repairs that its recipe gives, and that its prefixes were seen to loop on.
    pub looping: Withdrawn,
    pub legs: Vec<Leg>,
    /// Its primaries stand in for those of the kernel's route, which lead nowhere.
    pub is_diverted: bool,
    /// The prefixes that XDP forwards by it.
    pub prefixes: usize,
    /// The prefixes that a kernel route outranks.
    pub outranked: usize,
}

type Key = (Recipe, Option<(u64, bool)>, Withdrawn);

fn key(recipe: &Recipe, hold: Option<&Hold>, looping: &Withdrawn) -> Key {
    (recipe.clone(), hold.map(|hold| (hold.serial, hold.is_retracted)), looping.clone())
}

impl PathList {
    fn key(&self) -> Key {
        key(&self.recipe, self.hold.as_ref(), &self.looping)
    }

    /// Whether it has several legs, and the kernel chooses among them. The kernel does not tell the leg of
    /// a route that pushes a label.
    pub fn is_chosen_by_kernel(&self) -> bool {
        matches!(self.recipe, Recipe::Group(..) | Recipe::Withdrawn)
            && self.legs.len() > 1
            && self.legs.iter().all(|leg| leg.primary.tunnel.is_none())
    }

    /// Whether it is meant to override even a new route of the kernel's by a gateway that works.
    pub fn insists(&self) -> bool {
        self.is_diverted || self.hold.as_ref().is_some_and(|hold| hold.basis.is_brief())
    }

    /// Whether its packets may go another way than the kernel's route would send them.
    pub fn overrides_kernel(&self) -> bool {
        self.hold.is_some() || self.is_diverted
    }
}

#[derive(Default)]
pub struct PathLists {
    lists: BTreeMap<ListId, PathList>,
    by_key: HashMap<Key, ListId>,
    last_id: u32,
    /// How many legs have each next hop.
    next_hops: HashMap<NextHop, usize>,
    unused: BTreeSet<ListId>,
    pub held: BTreeSet<ListId>,
    /// The lists that came, went or have other legs, until someone takes note.
    pub changed: BTreeSet<ListId>,
    /// The same for the set of next hops.
    pub has_other_next_hops: bool,
}

impl PathLists {
    pub fn get(&self, id: ListId) -> Option<&PathList> {
        self.lists.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ListId, &PathList)> {
        self.lists.iter().map(|(id, list)| (*id, list))
    }

    pub fn next_hops(&self) -> impl Iterator<Item = &NextHop> {
        self.next_hops.keys()
    }

    pub fn find(
        &self,
        recipe: &Recipe,
        hold: Option<&Hold>,
        looping: &Withdrawn,
    ) -> Option<ListId> {
        self.by_key.get(&key(recipe, hold, looping)).copied()
    }

    pub fn add(
        &mut self,
        recipe: Recipe,
        hold: Option<Hold>,
        looping: Withdrawn,
        legs: Vec<Leg>,
        is_diverted: bool,
    ) -> ListId {
        let id: ListId = loop {
            self.last_id = self.last_id.wrapping_add(1);
            if let Some(id) =
                NonZeroU32::new(self.last_id).map(ListId).filter(|id| !self.lists.contains_key(id))
            {
                break id;
            }
        };
        self.held.extend(hold.as_ref().map(|_| id));
        let list: PathList = PathList {
            recipe,
            hold,
            looping,
            legs: Vec::new(),
            is_diverted,
            prefixes: 0,
            outranked: 0,
        };
        self.by_key.insert(list.key(), id);
        self.lists.insert(id, list);
        self.changed.insert(id);
        self.set_legs(id, legs);
        id
    }

    /// Moves all of a list's prefixes in one step.
    pub fn set_legs(&mut self, id: ListId, legs: Vec<Leg>) {
        let Some(list) = self.lists.get_mut(&id).filter(|list| list.legs != legs) else { return };
        for hop in legs.iter().flat_map(Leg::next_hops) {
            let count: &mut usize = self.next_hops.entry(hop.clone()).or_default();
            self.has_other_next_hops |= *count == 0;
            *count += 1;
        }
        for hop in std::mem::replace(&mut list.legs, legs).iter().flat_map(Leg::next_hops) {
            let count: &mut usize =
                self.next_hops.get_mut(hop).expect("it was counted with its leg");
            *count -= 1;
            if *count == 0 {
                self.next_hops.remove(hop);
                self.has_other_next_hops = true;
            }
        }
        self.changed.insert(id);
    }

    pub fn set_diverted(&mut self, id: ListId, is_diverted: bool) {
        if let Some(list) = self.lists.get_mut(&id).filter(|list| list.is_diverted != is_diverted) {
            list.is_diverted = is_diverted;
            self.changed.insert(id);
        }
    }

    /// Returns false if another list now stands for the same, so that its prefixes should move there.
    pub fn set_hold(&mut self, id: ListId, hold: Option<Hold>) -> bool {
        let list: &mut PathList = self.lists.get_mut(&id).expect("only known lists are held");
        if self.by_key.get(&list.key()) == Some(&id) {
            self.by_key.remove(&list.key());
        }
        self.held.remove(&id);
        self.held.extend(hold.as_ref().map(|_| id));
        list.hold = hold;
        self.changed.insert(id);
        *self.by_key.entry(list.key()).or_insert(id) == id
    }

    /// Counts a prefix as it goes from one list to another.
    pub fn count(&mut self, old: Option<Forwarding>, new: Option<Forwarding>) {
        for (forwarding, step) in [(new, 1), (old, -1)] {
            let Some((id, list)) = forwarding
                .and_then(Forwarding::list)
                .and_then(|id| Some((id, self.lists.get_mut(&id)?)))
            else {
                continue;
            };
            let count: &mut usize = if forwarding == Some(Forwarding::Paths(id)) {
                &mut list.prefixes
            } else {
                &mut list.outranked
            };
            *count = count.strict_add_signed(step);
            self.unused.extend((list.prefixes + list.outranked == 0).then_some(id));
        }
    }

    pub fn remove(&mut self, id: ListId) {
        self.set_legs(id, Vec::new());
        if let Some(list) =
            self.lists.remove(&id).filter(|list| self.by_key.get(&list.key()) == Some(&id))
        {
            self.by_key.remove(&list.key());
        }
        self.held.remove(&id);
        self.changed.insert(id);
    }

    /// Removes the lists that have lost their last prefix.
    pub fn remove_unused(&mut self) {
        for id in std::mem::take(&mut self.unused) {
            if self.get(id).is_some_and(|list| list.prefixes + list.outranked == 0) {
                self.remove(id);
            }
        }
    }
}
