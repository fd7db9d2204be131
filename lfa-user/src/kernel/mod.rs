//! The kernel's networking, by netlink and the few other ways that it offers.
//!
//! Everything here acts on the network namespace of the calling thread.

pub mod bpf;
pub mod btf;
pub mod captures;
pub mod changes;
pub mod driver;
pub mod ethtool;
pub mod filters;
mod generic;
pub mod icmp;
pub mod interfaces;
mod memory;
pub mod mounts;
pub mod multipath;
pub mod neighbors;
pub mod netlink;
pub mod nexthops;
pub mod nftables;
pub mod nic;
pub mod packet_socket;
pub mod privileges;
pub mod routes;
pub mod rules;
pub mod side_tables;
pub mod socket;
mod socket_filter;
mod solicitor;
pub mod stacking;
pub mod surveyor;
pub mod sysctl;
pub mod system;
pub mod table;
mod underlay;
mod upkeep;
pub mod xdp;

/// Marks `lfa`'s routes, rules and nexthop objects: `ip route show proto 176`.
pub const PROTOCOL: u8 = 176;
