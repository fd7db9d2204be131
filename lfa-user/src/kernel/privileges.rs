//! A clear refusal up front, in place of a bare EPERM halfway through.

use anyhow::{Result, ensure};
use rustix::thread::{CapabilitySet, capabilities};

pub fn holds(capability: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(capability))
}

pub fn require(command: &str) -> Result<()> {
    let missing: Vec<&str> =
        [(CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN"), (CapabilitySet::SYS_ADMIN, "CAP_SYS_ADMIN")]
            .into_iter()
            .filter_map(|(capability, name)| (!holds(capability)).then_some(name))
            .collect();
    ensure!(
        missing.is_empty(),
        "`lfa {command}` lacks the privilege {}; run it as root, with sudo",
        missing.join(" and ")
    );
    Ok(())
}
