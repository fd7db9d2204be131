//! What the router does for the repairs on the kernel's path, and says of them.

use std::time::Instant;

use itertools::Itertools;
use lfa_common::kernel_path::Steering;
use tracing::warn;

use super::{Router, standing::Judge, start::Phase};
use crate::{
    daemon::status::KernelRepairStatus,
    fib::kernel_path::{Installed, MAX_PREFIXES, Numbers, Sources},
    kernel::{bpf::Tcx, system::Settings},
    model::{Leg, NextHop},
    net::Family,
};

impl Router {
    pub(super) fn sources(&self) -> Sources<'_> {
        let Self { rib, adjacencies, system, policy, kernel_routes, .. } = self;
        Sources {
            rib,
            adjacencies,
            system,
            effects: &policy.effects,
            kernel_table: &kernel_routes.table,
        }
    }

    pub(super) fn take_installed(&mut self, installed: Installed) {
        if self.kernel_path.take(installed) {
            self.write_all_links();
        }
        self.log_news();
    }

    /// Until this process has taken over, the repairs there are its predecessor's.
    pub(super) fn advance_kernel_path(&mut self, now: Instant) {
        let sources: Sources<'_> = Sources {
            rib: &self.rib,
            adjacencies: &self.adjacencies,
            system: &self.system,
            effects: &self.policy.effects,
            kernel_table: &self.kernel_routes.table,
        };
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
        let bypasses: u64 =
            if self.options.coverage.bypass_firewall { Steering::BYPASSES } else { 0 };
        self.bpf.program().board().steering.set(self.kernel_path.steering().0 | taps | bypasses);
        if std::mem::replace(&mut self.are_taps_paused, programs_listen) != programs_listen {
            for tap in
                self.bfd.iter().map(|bfd| &bfd.tap).chain(self.igp.iter().map(|igp| &igp.tap))
            {
                tap.set_paused(programs_listen)
                    .unwrap_or_else(|error| warn!("cannot bind a packet socket: {error}"));
            }
        }
    }

    /// The reverse-path filter finds only the routes that repair by prefix, unless it follows marks.
    pub(super) fn unfiltered_replies(&self) -> Option<String> {
        if self.kernel_path.fits() || self.linux.is_some() {
            return None;
        }
        let is_blind = |&ifindex: &u32| {
            let Settings { rp_filter, src_valid_mark, .. } = self.system.settings(ifindex);
            rp_filter != 0 && !src_valid_mark && !self.adjacencies.links_on(ifindex).is_empty()
        };
        let slow = self.bpf.ports.ingress[Family::V4 as usize].by_kernel.iter().copied();
        let (filter, remedy): (String, String) = match self.names(slow.filter(is_blind)).first() {
            Some(name) => (
                format!("rp_filter on {name}"),
                format!("set net.ipv4.conf.{name}.src_valid_mark=1"),
            ),
            None if self.policy.effects.checks_sources.contains(&true) => (
                "a reverse-path rule in the firewall".to_owned(),
                "exempt the backups' ports".to_owned(),
            ),
            None => return None,
        };
        Some(format!(
            "with more than {MAX_PREFIXES} prefixes, {filter} refuses most replies that return by a backup; {remedy}"
        ))
    }

    fn names(&self, ports: impl Iterator<Item = u32>) -> Vec<String> {
        ports
            .filter_map(|ifindex| Some(self.system.interfaces.get(&ifindex)?.name.clone()))
            .collect()
    }

    pub(super) fn kernel_repair_status(&self, judge: &Judge<'_>) -> KernelRepairStatus {
        let Numbers { mask, priority, tables } = self.kernel_path.numbers;
        KernelRepairStatus {
            ports: self.names(self.kernel_path.ports()),
            reason: self.kernel_path.unmarked(),
            hindrance: self.kernel_path.hindrances().next().cloned(),
            covers_own_traffic: self.backups_in_use().all(|backup| {
                // No policy rule can pick out one VRF's own packets.
                let has_routes: bool = self.kernel_path.fits() && self.system.vrf.is_none();
                (has_routes || judge.has_own_repairs() && backup.is_plain())
                    && judge.kernel_repair(backup).is_ok()
            }),
            mark_mask: mask,
            rule_priority: priority,
            route_tables: tables.0,
        }
    }

    pub(super) fn backups_in_use(&self) -> impl Iterator<Item = &NextHop> {
        let legs =
            self.rib.lists().filter(|(_, list)| list.prefixes > 0).flat_map(|(_, list)| &list.legs);
        legs.filter_map(Leg::backup_hop)
            .unique()
            .filter(|hop| !self.adjacencies.state(&hop.gateway).is_down())
    }
}
