//! What a successor, `lfa detach` and the lease's watcher need to find a router's objects.

use std::{collections::BTreeSet, fs, path::Path};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::numbers::Tables;

const FILE: &str = "kernel-path.json";

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The process that wrote it.
    pub controller: u32,
    pub tables: Tables,
    /// The ids of the programs that may be on tcx.
    pub programs: BTreeSet<u32>,
}

impl Record {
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
