//! BPF programs on an interface's tcx hooks (Linux 6.6), which need no qdisc and are not announced.

use aya_obj::generated::bpf_attach_type::{self, BPF_TCX_EGRESS, BPF_TCX_INGRESS};
use rustix::io::{Errno, Result};

use super::{Obstacle, Scope, bpf};
use crate::kernel::interfaces::Interface;

pub fn find(interface: &Interface) -> Result<Vec<Obstacle>> {
    let has_programs = |hook: bpf_attach_type| match bpf::count_programs(interface.index, hook) {
        // The kernel has no tcx, or the interface has just gone.
        Err(Errno::INVAL | Errno::NODEV) => Ok(false),
        count => count.map(|count| count > 0),
    };
    let name: &String = &interface.name;
    let obstacle = |scope: Scope, side: &str| Obstacle {
        family: None,
        scope,
        firewall: true,
        cause: format!("{name} has a BPF program on tcx {side}"),
    };
    let ingress =
        has_programs(BPF_TCX_INGRESS)?.then(|| obstacle(Scope::Ingress(name.clone()), "ingress"));
    let egress =
        has_programs(BPF_TCX_EGRESS)?.then(|| obstacle(Scope::Egress(name.clone()), "egress"));
    Ok(ingress.into_iter().chain(egress).collect())
}
