//! Keeps the ports, the board and the detectors in line with the links.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use tracing::warn;

use super::Router;
use crate::{
    fib::kernel_path::MAX_PREFIXES,
    kernel::{interfaces::Interface, surveyor::Order},
    model::LinkName,
    multicast::local,
    ports::{self, Demands},
};

/// When XDP cannot know what the kernel would do for this long, the kernel gets everything. A read
/// may also fail because changes keep tearing it, and those are the times that repairs matter most.
const BLIND: Duration = Duration::from_secs(2);

impl Router {
    /// Puts the program, the guards and BFD's sessions where the links and the options want them.
    pub(super) fn sync_ports(&mut self, now: Instant) {
        let edges = self.system.interfaces.values().filter(|port| {
            self.options.interfaces.contains(&port.name) && self.system.is_home(port)
        });
        let device: Option<&str> =
            self.options.multicast.as_ref().and_then(|options| options.local.as_deref());
        let local: Option<&Interface> =
            device.and_then(|name| local::port(&self.system.interfaces, name).ok());
        let links =
            self.adjacencies.links().filter_map(|(_, it)| Some((it.ifindex()?, it.link.role)));
        let blindness = self.blind_spots.values().find(|(since, _)| now >= *since + BLIND);
        let is_large: bool =
            self.rib.selected().len() > MAX_PREFIXES || self.options.has_bgp_session();
        let demands: Demands = Demands {
            roles: ports::roles(edges.chain(local).map(|interface| interface.index), links),
            families: self.rib.needs().families.clone(),
            suspension: blindness.map(|(_, why)| why.clone()),
            policy: self.policy.clone(),
            follows_kernel: self.linux.is_none(),
            multicast: self.options.multicast.is_some(),
            has_segments: !self.rib.locals().is_empty(),
            lacks_kernel_repair: is_large && self.linux.is_none() && !self.kernel_path.has_tcx,
        };
        let (program, ports) = self.bpf.program_and_ports();
        ports.sync(program, &self.system, demands);
        if ports.any_native {
            ports.drops.start(&self.system);
        }
        // A program changes what its driver can do.
        if program.attachments.changed_at > now {
            self.surveyor.send(Order::Survey);
        }
        self.sync_bfd(now);
    }

    pub(super) fn sync_bfd(&mut self, now: Instant) {
        let (program, ports) = self.bpf.program_and_ports();
        if let Some(bfd) = &mut self.bfd {
            bfd.sync(&self.adjacencies, &self.pim_neighbors, program).unwrap_or_else(|error| {
                ports.is_incomplete = true;
                warn!("cannot follow every neighbour with BFD: {error:#}");
            });
            bfd.report(&mut self.adjacencies, now);
        }
    }

    pub(super) fn write_all_links(&mut self) {
        self.write_links(&self.adjacencies.links().map(|(name, _)| name.clone()).collect());
    }

    /// Brings these links' words and next hops on the board in line with their state.
    pub(super) fn write_links(&mut self, names: &BTreeSet<LinkName>) {
        for (name, link) in
            names.iter().filter_map(|name| Some((name, self.adjacencies.link(name)?)))
        {
            let peer =
                |address| self.bfd.as_ref().map(|bfd| bfd.peer(name, address)).unwrap_or_default();
            self.bpf.next_hops.write(name, link, self.rib.needs(), &self.bpf.ports, peer, |hop| {
                self.kernel_path.mark(hop)
            });
            self.bfd.iter().for_each(|bfd| bfd.damp(name, link));
            if let Some(slot) = self.bpf.next_hops.link_slot(name) {
                self.carrier.follow(name, link, slot, &self.system.interfaces);
            }
        }
    }
}
