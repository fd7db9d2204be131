//! The kernel's networking, by netlink and the few other ways that it offers.
//!
//! Everything here acts on the network namespace of the calling thread.

pub mod driver;
pub mod interfaces;
pub mod mounts;
pub mod neighbors;
pub mod netlink;
pub mod nexthops;
pub mod obstacles;
pub mod privileges;
pub mod routes;
pub mod socket;
pub mod sysctl;

/// Marks `lfa`'s routes and nexthop objects: `ip route show proto 176`.
pub const PROTOCOL: u8 = 176;
