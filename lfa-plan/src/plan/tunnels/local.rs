//! What a router does with the labels and SIDs that it advertises itself.

use std::{collections::BTreeMap, net::Ipv6Addr};

use super::{Tunnels, without_null};
use crate::{
    net::{self, Family},
    plan::{Backup, Destination, Hop, Plan, Primary, Route},
    topology::{
        RouterId,
        sids::{EXPLICIT_NULL, Encapsulation, LABELS, RouterSids},
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Local {
    Label(u32),
    Sid(Ipv6Addr),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action<L> {
    /// Pop the label or remove the outer header, and look at what is under it.
    Unwrap,
    /// Go on to the next SID.
    End,
    /// That, or unwrap if there is none.
    EndOrUnwrap,
    Send(Vec<L>),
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
                    (!legs.is_empty()).then_some((Local::Label(label), Action::Send(legs))),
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
        table.extend(own.end.map(|sid| (Local::Sid(sid), Action::End)));
        for sid in [own.decap, own.decap_ipv4].into_iter().flatten() {
            table.insert(
                Local::Sid(sid),
                if own.end == Some(sid) { Action::EndOrUnwrap } else { Action::Unwrap },
            );
        }
        table.extend(self.adjacency_segments(plan.root));
        table
    }

    /// They have no backup. Other routers' repairs use them, and one repaired again could loop.
    fn adjacency_segments(
        &self,
        root: RouterId,
    ) -> impl Iterator<Item = (Local, Action<Switched>)> {
        let own =
            self.topology.sids.adjacencies.iter().filter(move |((_, from, _), _)| *from == root);
        own.flat_map(|(&(link, _, neighbor), sids)| {
            let labels = Family::BOTH
                .into_iter()
                .filter_map(|family| Some((Local::Label(sids.labels[family as usize]?), family)));
            labels.chain(sids.end_x.map(|sid| (Local::Sid(sid), Family::V6))).map(
                move |(local, family)| {
                    (
                        local,
                        Action::Send(vec![Switched {
                            primary: (Hop { link, neighbor }, Vec::new()),
                            backup: None,
                            backup_steers: false,
                            family,
                        }]),
                    )
                },
            )
        })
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
            let mut labels: Vec<u32> = self
                .steering(backup, family)
                .filter(|labels| labels.is_empty() || kind == self.encapsulation)?;
            labels.extend(without_null(self.onward(kind, backup, route.destination, family)?));
            Some((backup.hop, labels))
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
