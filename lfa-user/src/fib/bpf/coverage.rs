//! What the options say about ports.

use std::collections::BTreeSet;

use clap::ValueEnum;

use crate::kernel::{obstacles::Obstacle, system::System};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum ModeChoice {
    /// Native where the driver has it, else generic
    #[default]
    Auto,
    Native,
    Generic,
}

#[derive(Clone, Debug, Default)]
pub struct Coverage {
    pub mode: ModeChoice,
    pub bypass_firewall: bool,
    /// XDP forwards no IP packet.
    pub kernel_path: bool,
    /// Without `--interface`, XDP goes to the other ports that can safely have it.
    pub adopts: bool,
    /// There may be trees, labels or SIDs, which only XDP handles. So bridges get it too.
    pub needs_xdp: bool,
    /// Names, or their starts with a `*`.
    pub excluded: Vec<String>,
}

impl Coverage {
    /// One for each thing that `--bypass-firewall` does real harm to.
    pub fn bypass_warnings(&self, system: &System) -> BTreeSet<String> {
        let bypassed = system.obstacles.iter().filter(|_| self.bypass_firewall);
        let warn = |obstacle: &Obstacle| {
            Some(format!(
                "--bypass-firewall skips {}: {}; drop that option",
                obstacle.kind.harm()?,
                obstacle.cause
            ))
        };
        bypassed.filter_map(warn).collect()
    }

    pub fn excludes(&self, name: &str) -> bool {
        self.excluded.iter().any(|pattern| {
            pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
        })
    }
}
