//! Gives multicast its view of the router, and BFD the neighbours that PIM has found.

use std::{net::IpAddr, time::Instant};

use super::Router;
use crate::{
    multicast::{Context, Multicast},
    source::igp::Igp,
};

impl Router {
    pub(super) fn context(&self) -> Context<'_> {
        Context {
            interfaces: &self.system.interfaces,
            adjacencies: &self.adjacencies,
            rib: &self.rib,
            bpf: &self.bpf,
            bfd: self.bfd.as_ref(),
            is_informed: self.igp.as_ref().is_none_or(Igp::has_tried),
        }
    }

    pub(super) fn with_multicast(&mut self, work: impl FnOnce(&mut Multicast, Context<'_>)) {
        if let Some(mut multicast) = self.multicast.take() {
            work(&mut multicast, self.context());
            self.multicast = Some(multicast);
        }
    }

    pub(super) fn settle_multicast(
        &mut self,
        has_other_ports: bool,
        has_other_routes: bool,
        now: Instant,
    ) {
        self.with_multicast(|multicast, context| {
            multicast.settle(context, has_other_ports, has_other_routes, now)
        });
        let neighbors: Vec<(u32, Vec<IpAddr>)> =
            self.multicast.iter().flat_map(Multicast::neighbors).collect();
        if std::mem::replace(&mut self.pim_neighbors, neighbors) != self.pim_neighbors {
            self.sync_bfd(now);
            self.with_multicast(|multicast, context| multicast.settle(context, false, false, now));
        }
    }
}
