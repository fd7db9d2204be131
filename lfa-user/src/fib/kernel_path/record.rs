//! What a successor, `lfa detach` and the lease's watcher need to find a router's objects.

use std::{collections::BTreeSet, fs, path::Path};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{
    numbers::{Numbers, Slot, Tables},
    steering::Slots,
};
use crate::{kernel::side_tables::Exit, net::Family};

const FILE: &str = "kernel-path.json";

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The process that wrote it.
    pub controller: u32,
    pub tables: Tables,
    /// The ids of the programs that may be on tcx.
    pub programs: BTreeSet<u32>,
    /// The way out that each slot stands for, in IPv4 and in IPv6.
    #[serde(default)]
    pub slots: [Vec<(Slot, Exit)>; 2],
}

impl Record {
    pub fn list(slots: &Slots) -> [Vec<(Slot, Exit)>; 2] {
        Family::BOTH.map(|family| {
            let own = slots.iter().filter(|((other, _), _)| *other == family);
            own.map(|(&(_, exit), &slot)| (slot, exit)).collect()
        })
    }

    /// The slots, if a router with these numbers can go on with all of them.
    pub fn slots_for(self, numbers: Numbers) -> Slots {
        let lists = Family::BOTH.into_iter().zip(self.slots);
        let slots: Slots = lists
            .flat_map(|(family, list)| {
                list.into_iter().map(move |(slot, exit)| ((family, exit), slot))
            })
            .collect();
        let fit: bool = self.tables == numbers.tables
            && slots.values().all(|slot| numbers.slots().contains(slot));
        if fit { slots } else { Slots::new() }
    }

    pub fn read(state: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(state.join(FILE)).ok()?).ok()
    }

    pub fn write(&self, state: &Path) -> Result<()> {
        let aside = state.join(format!("{FILE}.new"));
        fs::write(&aside, serde_json::to_vec(self)?)
            .and_then(|()| fs::rename(&aside, state.join(FILE)))
            .inspect_err(|_| drop(fs::remove_file(&aside)))
            .with_context(|| format!("cannot write {FILE} in {}", state.display()))
    }

    pub fn remove(state: &Path) {
        fs::remove_file(state.join(FILE)).ok();
    }
}
