//! What the router does for the repairs on the kernel's path.

use std::time::Instant;

use lfa_common::kernel_path::Steering;
use tracing::warn;

use super::{Router, start::Phase};
use crate::{
    fib::kernel_path::{Installed, Sources},
    kernel::bpf::Tcx,
};

impl Router {
    pub(super) fn sources(&self) -> Sources<'_> {
        Sources { rib: &self.rib, adjacencies: &self.adjacencies, system: &self.system }
    }

    pub(super) fn take_installed(&mut self, installed: Installed) {
        if self.kernel_path.take(installed) {
            self.write_all_links();
        }
        self.log_news();
    }

    /// Until this process has taken over, the repairs there are its predecessor's.
    pub(super) fn advance_kernel_path(&mut self, now: Instant) {
        let sources: Sources<'_> =
            Sources { rib: &self.rib, adjacencies: &self.adjacencies, system: &self.system };
        if self.phase >= Phase::Installing && self.kernel_path.advance(sources, &self.bpf, now) {
            self.write_all_links();
        }
        let mut hooks = self
            .adjacencies
            .links()
            .filter_map(|(_, link)| link.ifindex())
            .flat_map(Tcx::both)
            .peekable();
        let programs_listen: bool =
            hooks.peek().is_some() && hooks.all(|hook| self.kernel_path.has_program(hook));
        // One kind of tap starts before the other stops.
        let taps: u64 = if programs_listen || self.are_taps_paused { Steering::TAPS } else { 0 };
        self.bpf.program().board().steering.set(self.kernel_path.steering().0 | taps);
        if std::mem::replace(&mut self.are_taps_paused, programs_listen) != programs_listen {
            for tap in
                self.bfd.iter().map(|bfd| &bfd.tap).chain(self.igp.iter().map(|igp| &igp.tap))
            {
                tap.set_paused(programs_listen)
                    .unwrap_or_else(|error| warn!("cannot bind a packet socket: {error}"));
            }
        }
    }
}
