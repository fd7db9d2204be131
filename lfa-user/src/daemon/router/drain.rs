//! `lfa drain`: a link is treated as one that has just come back, for as long as the operator says.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;

use super::{Router, standing::Judge};
use crate::{
    adjacency::Port,
    daemon::status::{Drained, Remaining},
    error::{bad_input, suggest},
    model::{Forwarding, Leg, LinkName, ListId},
};

const EXAMPLES: usize = 10;

impl Router {
    /// A port takes along the VLANs and the like on it.
    pub(super) fn drain(&mut self, interface: String, is_drained: bool) -> Result<Drained> {
        let all = || self.system.interfaces.values();
        let index: u32 = all()
            .find(|known| known.name == interface)
            .map(|found| found.index)
            .ok_or_else(|| {
                let hint: String = suggest(&interface, all().map(|known| known.name.as_str()));
                bad_input!("there is no interface {interface}; {hint}")
            })?;
        let is_on = |port: &Port| {
            [port.ifindex, port.egress_ifindex, port.carrier_ifindex].contains(&index)
        };
        let links: BTreeSet<LinkName> = (self.adjacencies.links())
            .filter(|(_, link)| link.port.as_ref().is_ok_and(is_on))
            .map(|(name, _)| name.clone())
            .collect();
        if links.is_empty() {
            return Err(bad_input!(
                "no route leads to a gateway on {interface}, so there is nothing to drain"
            ));
        }
        let (moved, remaining): (usize, Vec<Remaining>) = self.foresee_drain(&links)?;
        links.iter().for_each(|name| self.adjacencies.set_drained(name, is_drained));
        let remaining: Vec<Remaining> = if is_drained { remaining } else { Vec::new() };
        Ok(Drained { interface, drained: is_drained, moved, remaining })
    }

    /// How many prefixes would leave these links, and which would not.
    fn foresee_drain(&self, links: &BTreeSet<LinkName>) -> Result<(usize, Vec<Remaining>)> {
        let judge: Judge<'_> = Judge::new(self)?;
        let obstacle = |leg: &Leg| match judge.backup(leg).map(|backup| &backup.next_hop.gateway) {
            Ok(gateway) if links.contains(&gateway.link) => {
                Some("its backup leaves by the same port".to_owned())
            }
            Ok(gateway) if !self.adjacencies.state(gateway).is_trusted() => {
                Some(format!("its backup on {} is drained or damped", gateway.link))
            }
            Ok(_) => self.kernel_path.tie(leg.primary.family).cloned(),
            Err(why) => Some(why),
        };
        let (mut moved, mut stuck): (usize, HashMap<ListId, String>) = Default::default();
        for (id, list) in self.rib.lists() {
            let on_links =
                || list.legs.iter().filter(|leg| links.contains(&leg.primary.gateway.link));
            match on_links().find_map(obstacle) {
                Some(reason) => drop(stuck.insert(id, reason)),
                None => moved += on_links().next().map_or(0, |_| list.prefixes),
            }
        }
        if stuck.is_empty() {
            return Ok((moved, Vec::new()));
        }
        let mut remaining: BTreeMap<&String, Remaining> = BTreeMap::new();
        for (network, forwarding) in self.rib.selected().iter() {
            let Forwarding::Paths(id) = forwarding else { continue };
            let Some(reason) = stuck.get(id) else { continue };
            let entry: &mut Remaining = remaining
                .entry(reason)
                .or_insert_with(|| Remaining { reason: reason.clone(), ..Remaining::default() });
            entry.prefixes += 1;
            entry.examples.extend((entry.prefixes <= EXAMPLES).then_some(network));
        }
        Ok((moved, remaining.into_values().collect()))
    }
}
