//! What a router does with the labels and SIDs that it advertises itself.

use std::{collections::BTreeMap, net::Ipv6Addr};

use super::{Tunnels, without_null};
use crate::{
    net::{self, Family},
    plan::{Backup, Destination, Hop, Plan, Primary, Route},
    topology::{
        RouterId,
        sids::{EXPLICIT_NULL, Encapsulation, Flavors, LABELS, RouterSids, Structure},
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Local {
    Label(u32),
    Sid(Ipv6Addr),
    /// The same with more SIDs after it in the address.
    Csid(Ipv6Addr, Structure),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action<L> {
    /// Pop the label or remove the outer header, and look at what is under it.
    Unwrap,
    /// Go on to the next SID.
    End(Flavors),
    Send(Vec<L>, Flavors),
}

/// A primary and its backup, each with the labels that replace the top one.
#[derive(Debug, PartialEq, Eq)]
pub struct Switched {
    pub primary: (Hop, Vec<u32>),
    pub backup: Option<(Hop, Vec<u32>)>,
    /// The backup's labels take packets another way than its neighbour's routes would.
    pub backup_steers: bool,
    /// That of the gateway's address, if there is a choice.
    pub family: Family,
}

/// The ways in which a SID can arrive.
fn forms(
    sid: Option<Ipv6Addr>,
    flavors: Flavors,
    structure: Structure,
) -> impl Iterator<Item = Local> {
    let compressed = sid.filter(|_| flavors.next_csid).map(|sid| Local::Csid(sid, structure));
    sid.map(Local::Sid).into_iter().chain(compressed)
}

impl Tunnels<'_> {
    pub fn local(&self, plan: &Plan) -> BTreeMap<Local, Action<Switched>> {
        let mut table: BTreeMap<Local, Action<Switched>> = BTreeMap::new();
        let Some(own) = self.sids(plan.root) else { return table };
        for route in &plan.routes {
            for (kind, family, label) in self.own_labels(own, route.destination) {
                let legs: Vec<Switched> = route
                    .primaries
                    .iter()
                    .filter_map(|primary| self.switched(kind, route, primary, family))
                    .collect();
                table.extend(
                    (!legs.is_empty())
                        .then_some((Local::Label(label), Action::Send(legs, Flavors::default()))),
                );
            }
        }
        let destinations = [Destination::Router(plan.root), Destination::RouterV6(plan.root)]
            .into_iter()
            .chain((0..self.topology.prefixes.len()).map(Destination::Prefix));
        let delivered = destinations
            .filter(|&destination| self.originates(plan.root, destination))
            .flat_map(|destination| self.own_labels(own, destination));
        let nulls = EXPLICIT_NULL.into_iter().filter(|_| own.srgb.is_some() || !own.ldp.is_empty());
        table.extend(
            delivered
                .map(|(.., label)| label)
                .chain(nulls)
                .map(|label| (Local::Label(label), Action::Unwrap)),
        );
        let decaps = [own.decap, own.decap_ipv4].into_iter().flatten();
        table.extend(decaps.clone().map(|sid| (Local::Sid(sid), Action::Unwrap)));
        let usd: bool = own.flavors.usd || decaps.clone().any(|sid| own.end == Some(sid));
        let ends = forms(own.end, own.flavors, own.structure.of_end());
        table.extend(ends.map(|local| (local, Action::End(Flavors { usd, ..own.flavors }))));
        table.extend(self.adjacency_segments(plan.root, own.structure));
        table
    }

    /// They have no backup. Other routers' repairs use them, and one repaired again could loop.
    fn adjacency_segments(
        &self,
        root: RouterId,
        structure: Structure,
    ) -> impl Iterator<Item = (Local, Action<Switched>)> {
        let own =
            self.topology.sids.adjacencies.iter().filter(move |((_, from, _), _)| *from == root);
        own.flat_map(move |(&(link, _, neighbor), sids)| {
            let labels = Family::BOTH.into_iter().filter_map(|family| {
                Some((Local::Label(sids.labels[family as usize]?), family, Flavors::default()))
            });
            let end_xs = forms(sids.end_x, sids.flavors, structure)
                .map(|local| (local, Family::V6, Flavors { usd: true, ..sids.flavors }));
            labels.chain(end_xs).map(move |(local, family, flavors)| {
                let primary: (Hop, Vec<u32>) = (Hop { link, neighbor }, Vec::new());
                let leg: Switched =
                    Switched { primary, backup: None, backup_steers: false, family };
                (local, Action::Send(vec![leg], flavors))
            })
        })
    }

    /// Whether the root has a label for a destination that a backup cannot carry there.
    pub fn strands_labels(
        &self,
        root: RouterId,
        backup: &Backup,
        destination: Destination,
    ) -> bool {
        let mut labels =
            self.sids(root).into_iter().flat_map(|own| self.own_labels(own, destination));
        labels.any(|(kind, family, _)| self.repair(kind, backup, destination, family).is_none())
    }

    /// What replaces the destination's label on a backup.
    fn repair(
        &self,
        kind: Encapsulation,
        backup: &Backup,
        destination: Destination,
        family: Family,
    ) -> Option<Vec<u32>> {
        let mut labels: Vec<u32> = self
            .steering(backup, family)
            .filter(|labels| labels.is_empty() || kind == self.encapsulation)?;
        labels.extend(without_null(self.onward(kind, backup, destination, family)?));
        Some(labels)
    }

    fn own_labels(
        &self,
        own: &RouterSids,
        destination: Destination,
    ) -> Vec<(Encapsulation, Family, u32)> {
        let node = |router: RouterId, family: Family| {
            Some((
                Encapsulation::Mpls,
                family,
                own.label(self.sids(router)?.node[family as usize]?)?,
            ))
        };
        match destination {
            Destination::Router(router) => node(router, Family::V4)
                .into_iter()
                .chain(node(router, Family::V6).filter(|_| !self.apart))
                .collect(),
            Destination::RouterV6(router) => node(router, Family::V6).into_iter().collect(),
            Destination::Prefix(index) => {
                let network = self.topology.prefixes[index].network;
                let family: Family = net::family(network.addr());
                let labels = [
                    (
                        Encapsulation::Mpls,
                        self.sid_of(destination, family).and_then(|sid| own.label(sid)),
                    ),
                    (Encapsulation::Ldp, own.ldp.get(&network).copied()),
                ];
                labels
                    .into_iter()
                    .filter_map(|(kind, label)| {
                        Some((kind, family, label.filter(|label| LABELS.contains(label))?))
                    })
                    .collect()
            }
        }
    }

    /// What lies under the label means something only at the destination, so a way that cannot
    /// carry the label there is not taken.
    fn switched(
        &self,
        kind: Encapsulation,
        route: &Route,
        primary: &Primary,
        family: Family,
    ) -> Option<Switched> {
        let repair = |backup: &Backup| {
            Some((backup.hop, self.repair(kind, backup, route.destination, family)?))
        };
        let label: u32 = self.label(kind, primary.hop.neighbor, route.destination, family)?;
        Some(Switched {
            primary: (primary.hop, without_null(label).collect()),
            backup: primary.backup.as_ref().ok().and_then(repair),
            backup_steers: primary.backup.as_ref().is_ok_and(|backup| !backup.segments.is_empty()),
            family,
        })
    }
}
