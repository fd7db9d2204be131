//! How to read a topology file, and what the command line changes in it.

use std::path::Path;

use super::{
    Topology,
    formats::{self, ReadOptions},
    policy::PolicyOptions,
};
use crate::error::Result;

#[derive(Clone, Debug, Default)]
pub struct Loader {
    pub policy: PolicyOptions,
    pub read: ReadOptions,
}

impl Loader {
    pub fn load(&self, path: &Path) -> Result<Topology> {
        let mut topology: Topology = formats::load(path, &self.read)?;
        self.policy.apply(&mut topology.policy);
        Ok(topology)
    }
}
