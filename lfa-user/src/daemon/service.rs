//! What the process tells a service manager. Without one, there is nobody to tell.

use std::os::fd::BorrowedFd;

use sd_notify::NotifyState::{Custom, FdName, FdStore, FdStoreRemove, Ready, Watchdog};

use super::state_dir::stable_hash;

pub fn announce_readiness() {
    sd_notify::notify(&[Ready]).ok();
}

pub fn announce_life() {
    sd_notify::notify(&[Watchdog]).ok();
}

/// Has systemd keep the table of a router's XDP dispatcher open through a restart, in place of an
/// earlier one. Its VRF's name tells it from the other routers'.
pub fn deposit(vrf: &str, table: Option<BorrowedFd<'_>>) {
    let name: String = format!("dispatcher-{:x}", stable_hash(vrf.as_bytes()));
    sd_notify::notify(&[FdStoreRemove, FdName(&name)]).ok();
    // To `poll`, a map looks like a connection that has broken.
    let states = [FdStore, FdName(&name), Custom("FDPOLL=0")];
    table.map(|table| sd_notify::notify_with_fds(&states, &[table]));
}
