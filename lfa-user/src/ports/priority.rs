//! The priority bits of the VLAN tag that the kernel would give a forwarded packet.
//!
//! The kernel looks the packet's own priority up in the VLAN's egress map. That priority is zero,
//! or what the ingress map of the VLAN that it came by makes of its tag. For IPv4 it follows the
//! type of service instead, unless `ip_forward_update_priority` is off.

use std::collections::BTreeSet;

use crate::{
    kernel::interfaces::{Interface, Interfaces},
    net::Family,
};

/// The values of the kernel's `ip_tos2prio` besides zero.
const BY_TYPE_OF_SERVICE: [u32; 3] = [2, 4, 6];

/// The priorities that the ingress maps of all VLANs can give.
pub fn of_ingress_maps(all: &Interfaces) -> BTreeSet<u32> {
    all.values().flat_map(|vlan| vlan.priorities.ingress.iter().copied()).collect()
}

/// Whether packets that leave by an interface can differ in the priority bits of a tag.
pub fn varies(
    interface: &Interface,
    all: &Interfaces,
    family: Family,
    mapped: &BTreeSet<u32>,
) -> bool {
    let by_header: &[u32] = if family == Family::V4 { &BY_TYPE_OF_SERVICE } else { &[] };
    let members = interface.lowest(all).members(all).flat_map(|member| member.stack(all));
    interface.stack(all).chain(members).any(|Interface { priorities, .. }| {
        by_header.iter().chain(mapped).any(|&it| priorities.bits(it) != priorities.bits(0))
    })
}
