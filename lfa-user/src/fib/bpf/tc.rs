//! The programs that repair the kernel's path.

use std::{
    os::fd::{AsFd, OwnedFd},
    sync::Arc,
};

use anyhow::{Context, Result};
use aya::{Ebpf, programs::SchedClassifier};
use tracing::debug;

use crate::kernel::bpf::Tcx;

/// The ingress and the egress program, each with its id.
pub struct TcPrograms([(u32, OwnedFd); 2]);

impl TcPrograms {
    /// The error says why the kernel's path must do without them.
    pub(super) fn load(ebpf: &mut Ebpf) -> Result<Arc<Self>, &'static str> {
        if !Tcx::is_supported() {
            return Err("the kernel has no tcx; use Linux 6.6 or later");
        }
        let mut load = |name: &str| -> Result<(u32, OwnedFd)> {
            let program: &mut SchedClassifier =
                ebpf.program_mut(name).context("the object has no tc program")?.try_into()?;
            program.load()?;
            Ok((program.info()?.id(), program.fd()?.as_fd().try_clone_to_owned()?))
        };
        let both = load("lfa_ingress").and_then(|ingress| Ok([ingress, load("lfa_egress")?]));
        both.map(|both| Arc::new(Self(both))).map_err(|error| {
            debug!("{error:#}");
            "the kernel refuses the tc programs; run with -v to see why"
        })
    }

    pub fn on(&self, hook: Tcx) -> &(u32, OwnedFd) {
        &self.0[usize::from(hook.is_egress)]
    }

    pub fn ids(&self) -> [u32; 2] {
        self.0.each_ref().map(|(id, _)| *id)
    }
}

impl PartialEq for TcPrograms {
    fn eq(&self, other: &Self) -> bool {
        self.ids() == other.ids()
    }
}
