//! How to read a topology file, and what the command line changes in it.

use std::path::Path;

use anyhow::Result;
use clap::Args;

use super::{
    Topology,
    formats::{self, ReadOptions},
    policy::PolicyOptions,
};

#[derive(Args, Clone, Debug, Default)]
pub struct Loader {
    #[command(flatten)]
    pub policy: PolicyOptions,
    #[command(flatten)]
    pub read: ReadOptions,
}

impl Loader {
    pub fn load(&self, path: &Path) -> Result<Topology> {
        let mut topology: Topology = formats::load(path, &self.read)?;
        self.policy.apply(&mut topology.policy);
        Ok(topology)
    }
}
