//! Keeps the tc programs on their ports. Each change waits for an RCU grace period, so they are made
//! one at a time.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    os::fd::{AsFd, OwnedFd},
};

use anyhow::Result;
use rustix::io::Errno;

use crate::{
    fib::bpf::TcPrograms,
    kernel::{
        bpf::{self, Tcx},
        interfaces,
        netlink::Netlink,
    },
};

#[derive(Default)]
pub struct Hooks {
    /// These hold a program that is to end with the process.
    links: HashMap<Tcx, OwnedFd>,
    /// Those that are yet to be looked at.
    pub pending: BTreeSet<Tcx>,
    /// What became of each that is wanted.
    pub outcomes: BTreeMap<Tcx, Result<(), Errno>>,
}

pub fn all() -> Result<BTreeSet<Tcx>> {
    Ok(interfaces::dump(&mut Netlink::route()?)?.into_keys().flat_map(Tcx::both).collect())
}

/// Takes these programs off a hook. After a reboot, the same ids are other programs'.
pub fn clear(hook: Tcx, is_unwanted: impl Fn(u32) -> bool) {
    for id in
        hook.programs().into_iter().flatten().filter(|&id| is_unwanted(id) && bpf::is_lfas(id))
    {
        // One that a link holds goes with its process, and any goes with its interface.
        hook.detach(id).ok();
    }
}

impl Hooks {
    /// Sees to one pending hook. `own` are the ids of this router's programs, old and new.
    pub fn step(
        &mut self,
        wanted: &BTreeSet<Tcx>,
        programs: &TcPrograms,
        own: &BTreeSet<u32>,
        is_lasting: bool,
    ) {
        let Some(hook) = self.pending.pop_first() else { return };
        let (id, program): &(u32, OwnedFd) = programs.on(hook);
        if !wanted.contains(&hook) {
            self.links.remove(&hook);
            self.outcomes.remove(&hook);
            return clear(hook, |other| own.contains(&other));
        }
        let mut attach = || -> Result<(), Errno> {
            // Another's program ahead of this one may end the chain.
            let present: Vec<u32> = hook.programs()?;
            if !present.iter().take_while(|&&other| bpf::is_lfas(other)).any(|other| other == id) {
                if present.contains(id) && self.links.remove(&hook).is_none() {
                    hook.detach(*id)?;
                }
                self.links
                    .extend(hook.attach(program.as_fd(), is_lasting)?.map(|link| (hook, link)));
            }
            clear(hook, |other| other != *id && own.contains(&other));
            Ok(())
        };
        let outcome: Result<(), Errno> = attach();
        self.outcomes.insert(hook, outcome);
    }
}
