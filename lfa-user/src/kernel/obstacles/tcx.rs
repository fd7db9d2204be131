//! BPF programs on an interface's tcx hooks (Linux 6.6), which need no qdisc and are not announced.

use rustix::io::Result;

use super::{Kind, Obstacle, Scope};
use crate::kernel::{
    bpf::{self, Tcx},
    interfaces::Interface,
};

pub fn find(interface: &Interface) -> Result<Vec<Obstacle>> {
    let mut found: Vec<Obstacle> = Vec::new();
    for hook in Tcx::both(interface.index) {
        if !hook.programs()?.into_iter().all(bpf::is_lfas) {
            let name: String = interface.name.clone();
            let side: &str = if hook.is_egress { "egress" } else { "ingress" };
            found.push(Obstacle {
                family: None,
                cause: format!("{name} has a BPF program on tcx {side}"),
                scope: if hook.is_egress { Scope::Egress(name) } else { Scope::Ingress(name) },
                kind: Kind::Filter,
            });
        }
    }
    Ok(found)
}
