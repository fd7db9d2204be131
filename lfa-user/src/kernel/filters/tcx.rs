//! BPF programs on an interface's tcx hooks (Linux 6.6), which need no qdisc and are not announced.

use std::collections::HashMap;

use rustix::io::Result;

use crate::kernel::{
    bpf::{self, Tcx},
    interfaces::{Interface, Interfaces},
};

#[derive(Default)]
pub struct TcxPrograms {
    /// The ids of the programs on each hook, `lfa`'s too.
    ids: HashMap<Tcx, Vec<u32>>,
    /// The hooks that have a program of someone else's.
    pub foreign: Vec<Tcx>,
}

impl TcxPrograms {
    pub(super) fn read(interfaces: &Interfaces) -> Result<Self> {
        let mut found: Self = Self::default();
        for hook in interfaces.keys().copied().flat_map(Tcx::both) {
            let ids: Vec<u32> = hook.programs()?;
            if !ids.iter().copied().all(bpf::is_lfas) {
                found.foreign.push(hook);
            }
            found.ids.insert(hook, ids);
        }
        Ok(found)
    }

    pub(super) fn is_outdated<'a>(&self, interfaces: impl Iterator<Item = &'a Interface>) -> bool {
        let mut hooks = interfaces.flat_map(|interface| Tcx::both(interface.index));
        hooks.any(|hook| hook.programs().ok().as_ref() != self.ids.get(&hook))
    }
}
