//! Puts the tables and the kernel's other routes together in the data plane.

use std::{collections::HashMap, sync::Arc};

use ipnet::IpNet;
use itertools::{EitherOrBoth, Itertools};
use lfa_common::trie::Entry;

use super::{
    foreign::Foreign,
    tables::{PathKey, Tables},
};
use crate::{
    daemon::{martians, next_hops::NextHops},
    dataplane::{Dataplane, PathListSlot},
    kernel::routes::Route,
};

pub struct Fib {
    tables: Arc<Tables>,
    foreign: Foreign,
    slots: HashMap<PathKey, PathListSlot>,
    /// The leaf for each of the tables' path lists.
    entries: Vec<Entry>,
}

impl Fib {
    pub fn new(dataplane: &mut Dataplane, foreign: Foreign) -> Self {
        let mut fib: Self =
            Self { tables: Arc::default(), foreign, slots: HashMap::new(), entries: Vec::new() };
        fib.reconsider(dataplane, fib.foreign.networks().collect());
        fib
    }

    pub fn entry_of(&self, list: u32) -> Entry {
        self.entries[list as usize]
    }

    pub fn foreign(&self) -> &Foreign {
        &self.foreign
    }

    /// Moves to new tables, writing only what differs. Their gateways have their slots already.
    pub fn set_tables(
        &mut self,
        dataplane: &mut Dataplane,
        tables: Arc<Tables>,
        next_hops: &NextHops,
    ) {
        let mut old: HashMap<PathKey, PathListSlot> = std::mem::take(&mut self.slots);
        self.entries.clear();
        for list in &tables.path_lists {
            let slot: Option<PathListSlot> =
                old.remove(&list.key).or_else(|| dataplane.add_path_list());
            self.entries.push(slot.map_or(Entry::KERNEL, PathListSlot::entry));
            let Some(slot) = slot else { continue };
            dataplane.set_path_list(slot, &next_hops.legs(&list.legs));
            self.slots.insert(list.key.clone(), slot);
        }
        let wanted =
            tables.routes.iter().map(|&(network, list)| (network, self.entries[list as usize]));
        let changes: Vec<(IpNet, Option<Entry>)> = (dataplane.routes())
            .merge_join_by(wanted, |a, b| a.0.cmp(&b.0))
            .filter_map(|pair: EitherOrBoth<(IpNet, Entry)>| {
                let (old, own) = pair.left_and_right();
                let network: IpNet = old.or(own)?.0;
                let new: Option<Entry> = self.foreign.decide(network, own.map(|(_, entry)| entry));
                (new != old.map(|(_, entry)| entry)).then_some((network, new))
            })
            .collect();
        dataplane.update_routes(&changes);
        old.into_values().for_each(|slot| dataplane.remove_path_list(slot));
        self.tables = tables;
    }

    pub fn set_foreign(&mut self, dataplane: &mut Dataplane, foreign: Foreign) {
        let old: Foreign = std::mem::replace(&mut self.foreign, foreign);
        self.reconsider(dataplane, old.networks().merge(self.foreign.networks()).dedup().collect());
    }

    pub fn add_foreign(&mut self, dataplane: &mut Dataplane, routes: &[Route]) {
        routes.iter().for_each(|route| self.foreign.add(route));
        self.reconsider(
            dataplane,
            routes.iter().map(|route| route.network).sorted().dedup().collect(),
        );
    }

    /// Decides these prefixes anew. They are in order.
    fn reconsider(&mut self, dataplane: &mut Dataplane, networks: Vec<IpNet>) {
        let changes: Vec<(IpNet, Option<Entry>)> = (networks.into_iter())
            .map(|network| {
                let own: Option<Entry> =
                    self.tables.path_list_of(network).map(|list| self.entries[list as usize]);
                (network, self.foreign.decide(network, own))
            })
            .filter(|&(network, entry)| entry != dataplane.route(network))
            .collect();
        dataplane.update_routes(&changes);
        martians::publish(&dataplane.program().board(), self.foreign.local());
    }
}
