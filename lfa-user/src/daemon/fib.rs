//! Puts the tables and the kernel's other routes together in the data plane.

use std::{collections::HashMap, sync::Arc};

use ipnet::IpNet;
use itertools::{EitherOrBoth, Itertools};
use lfa_common::{
    paths::{Leg, NextHopId},
    trie::Entry,
};

use super::{
    foreign::Foreign,
    next_hops::NextHops,
    tables::{PathKey, Tables},
};
use crate::{
    dataplane::{Dataplane, PathListSlot},
    kernel::routes::Route,
};

pub struct Fib {
    pub dataplane: Dataplane,
    tables: Arc<Tables>,
    foreign: Foreign,
    slots: HashMap<PathKey, PathListSlot>,
    /// The leaf for each of the tables' path lists.
    entries: Vec<Entry>,
}

impl Fib {
    pub fn new(dataplane: Dataplane, foreign: Foreign) -> Self {
        let mut fib: Self = Self {
            dataplane,
            tables: Arc::default(),
            foreign,
            slots: HashMap::new(),
            entries: Vec::new(),
        };
        fib.reconsider(fib.foreign.networks().collect());
        fib
    }

    pub fn foreign(&self) -> &Foreign {
        &self.foreign
    }

    /// Moves to new tables, writing only what differs. Their gateways have their slots already.
    pub fn set_tables(&mut self, tables: Arc<Tables>, next_hops: &NextHops) {
        let mut old: HashMap<PathKey, PathListSlot> = std::mem::take(&mut self.slots);
        self.entries.clear();
        for list in &tables.path_lists {
            let slot: Option<PathListSlot> =
                old.remove(&list.key).or_else(|| self.dataplane.add_path_list());
            self.entries.push(slot.map_or(Entry::KERNEL, PathListSlot::entry));
            let Some(slot) = slot else { continue };
            let legs: Vec<Leg> = (list.legs.iter())
                .map(|leg| Leg {
                    primary: next_hops.id(&leg.primary),
                    backup: leg
                        .backup
                        .as_ref()
                        .map_or(NextHopId::NONE, |backup| next_hops.id(backup)),
                })
                .collect();
            self.dataplane.set_path_list(slot, &legs);
            self.slots.insert(list.key.clone(), slot);
        }
        let wanted =
            tables.routes.iter().map(|&(network, list)| (network, self.entries[list as usize]));
        let changes: Vec<(IpNet, Option<Entry>)> = (self.dataplane.routes())
            .merge_join_by(wanted, |a, b| a.0.cmp(&b.0))
            .filter_map(|pair: EitherOrBoth<(IpNet, Entry)>| {
                let (old, own) = pair.left_and_right();
                let network: IpNet = old.or(own)?.0;
                let new: Option<Entry> = self.foreign.decide(network, own.map(|(_, entry)| entry));
                (new != old.map(|(_, entry)| entry)).then_some((network, new))
            })
            .collect();
        self.dataplane.update_routes(&changes);
        old.into_values().for_each(|slot| self.dataplane.remove_path_list(slot));
        self.tables = tables;
    }

    pub fn set_foreign(&mut self, foreign: Foreign) {
        let old: Foreign = std::mem::replace(&mut self.foreign, foreign);
        self.reconsider(old.networks().merge(self.foreign.networks()).dedup().collect());
    }

    pub fn add_foreign(&mut self, routes: &[Route]) {
        routes.iter().for_each(|route| self.foreign.add(route));
        self.reconsider(routes.iter().map(|route| route.network).sorted().dedup().collect());
    }

    /// Decides these prefixes anew. They are in order.
    fn reconsider(&mut self, networks: Vec<IpNet>) {
        let changes: Vec<(IpNet, Option<Entry>)> = (networks.into_iter())
            .map(|network| {
                let own: Option<Entry> =
                    self.tables.path_list_of(network).map(|list| self.entries[list as usize]);
                (network, self.foreign.decide(network, own))
            })
            .filter(|&(network, entry)| entry != self.dataplane.route(network))
            .collect();
        self.dataplane.update_routes(&changes);
        let board = self.dataplane.program().board();
        board
            .suspect_sources
            .iter()
            .zip(self.foreign.suspect_sources())
            .for_each(|(word, bits)| word.set(bits));
    }
}
