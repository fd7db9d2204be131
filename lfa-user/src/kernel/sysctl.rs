//! Settings under `/proc/sys/net`, which follows the calling thread's network namespace.

use std::fs;

use anyhow::{Context, Result};

/// None if the setting does not exist, as when an interface has no IPv6.
pub fn read(setting: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/net/{setting}")).ok()?.trim().parse().ok()
}

pub fn write(setting: &str, value: u32) -> Result<()> {
    let path: String = format!("/proc/sys/net/{setting}");
    fs::write(&path, value.to_string()).with_context(|| format!("cannot write {path}"))
}
