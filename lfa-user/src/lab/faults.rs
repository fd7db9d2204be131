//! Fails parts of the network, by pulling cables.

use anyhow::Result;
use itertools::Itertools;

use super::{
    network::Network,
    scenario::{Scenario, Silence},
};
use crate::topology::{Element, Failure, LinkId, RouterId};

/// One router's side of a link. It loses carrier when that is pulled.
pub type Cable = (LinkId, RouterId);

impl Network<'_> {
    fn cables(&self, failure: &Failure, lead: Option<Cable>) -> Vec<Cable> {
        let of_link = |id: LinkId| -> Vec<Cable> {
            let ends = || self.topology.link(id).ends.iter().map(|end| end.router);
            let is_one_sided: bool = self.topology.link(id).lan
                || ends().any(|router| failure.0.contains(&Element::Port(id, router)));
            let losers = ends().filter(|&router| match is_one_sided {
                true => failure.takes(self.topology, id, router),
                false => !failure.has_router(router),
            });
            let cables = losers.map(|router| (id, router)).sorted_by_key(|&it| Some(it) != lead);
            // A veth between two routers is one cable.
            cables.take(if self.bridged[id.index()] { usize::MAX } else { 1 }).collect()
        };
        failure
            .links(self.topology)
            .flat_map(of_link)
            .sorted_by_key(|&it| Some(it) != lead)
            .collect()
    }

    /// From one state to another. The kernel takes a moment over each cable, so `lead` goes first:
    /// that of the router whose repair is being timed.
    pub fn change(&self, before: &Failure, after: &Failure, lead: Option<Cable>) -> Result<()> {
        let [old, new]: [Vec<Cable>; 2] = [before, after].map(|failure| self.cables(failure, lead));
        let pulled = new.iter().filter(|cable| !old.contains(cable)).map(|&cable| (cable, false));
        let mended = old.iter().filter(|cable| !new.contains(cable)).map(|&cable| (cable, true));
        pulled
            .chain(mended)
            .try_for_each(|((link, router), up)| self.far_end(link, router).set_up(up))
    }

    /// Makes a scenario's one failure, or ends it.
    pub fn set_failed(&self, scenario: &Scenario, failed: bool) -> Result<()> {
        let Some(silence) = scenario.silent else {
            let (none, all): (&Failure, &Failure) = (&Failure::default(), &scenario.failure);
            let (before, after) = if failed { (none, all) } else { (all, none) };
            return self.change(before, after, Some((scenario.cut, scenario.repairing)));
        };
        let ends: [(RouterId, Silence); 2] = [
            (scenario.primary.hop.neighbor, Silence::Outbound),
            (scenario.repairing, Silence::Inbound),
        ];
        let mut deaf = ends
            .into_iter()
            .filter(|(_, direction)| [Silence::Both, *direction].contains(&silence));
        deaf.try_for_each(|(router, _)| self.far_end(scenario.cut, router).set_flooding(!failed))
    }
}
