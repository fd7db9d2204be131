//! The ways to BGP next hops (RFC 5286 section 6.4). Not every router can forward what BGP routes,
//! so each primary comes with all its alternates, for the caller to choose from.

use std::collections::HashMap;

use super::{
    Backup, Destination, Distance, Method, Planner, Primary, Provenance, Route, Unprotected,
    draft::Draft,
    paths::Forest,
    repair::{Adjacency, Goal, Site},
    tunnels::Tunnels,
};
use crate::{
    error::Result,
    net::Family,
    topology::{RouterId, sids::Encapsulation},
};

pub struct Exit {
    /// None if several routers have the destination.
    pub router: Option<RouterId>,
    /// What a tunnel to it is labelled for: itself, or its router where it has no SID of its own.
    pub labelled: Destination,
    pub metric: Distance,
    pub ways: Vec<Way>,
}

pub struct Way {
    /// In the form of a backup, since it may be one for the routes of another exit.
    pub primary: Backup,
    /// The neighbour is nearer to the exit than to the root.
    pub leads_away: bool,
    /// The plan's own choice first.
    pub alternates: std::result::Result<Vec<Backup>, Unprotected>,
}

impl Planner<'_> {
    /// Those of the destinations that the root reaches.
    pub fn exits(
        &self,
        root: RouterId,
        destinations: &[Destination],
        method: Method,
    ) -> Result<HashMap<Destination, Exit>> {
        let forests: Vec<Forest<'_>> = self.planes.forests();
        let draft: Draft<'_> = Draft::new(self, &forests, root)?;
        let exit = |Route { destination, metric, primaries }: Route| {
            let (site, target) = draft.locate(destination)?;
            let goal: Goal<'_> = Goal { target: &target, metric };
            let router: Option<RouterId> = match destination {
                Destination::Router(router) | Destination::RouterV6(router) => Some(router),
                Destination::Prefix(index) => self.topology.prefixes[index].owner(),
            };
            let lacks_sid = |tunnels: &Tunnels<'_>| {
                tunnels.encapsulation == Encapsulation::Mpls
                    && Family::BOTH
                        .iter()
                        .all(|&family| tunnels.sid_of(destination, family).is_none())
            };
            let labelled: Destination = router
                .filter(|_| self.tunnels.as_ref().is_some_and(lacks_sid))
                .map_or(destination, Destination::Router);
            let ways = site.primaries(goal).zip(primaries).map(|(at, primary)| {
                self.way(site, &site.adjacencies[at], primary, router, labelled, goal)
            });
            Some((destination, Exit { router, labelled, metric, ways: ways.collect() }))
        };
        Ok(draft
            .plan(destinations.iter().copied(), method)
            .routes
            .into_iter()
            .filter_map(exit)
            .collect())
    }

    fn way(
        &self,
        site: &Site<'_>,
        first: &Adjacency<'_>,
        Primary { hop, backup }: Primary,
        router: Option<RouterId>,
        labelled: Destination,
        goal: Goal<'_>,
    ) -> Way {
        let switched = |backup: Backup| Backup {
            is_switched: self.tunnels.as_ref().is_none_or(|tunnels| {
                site.is_switched_onward(tunnels, &backup, labelled, goal.target)
            }),
            ..backup
        };
        let with_others = |chosen: Backup| {
            let others = site.lfas(first, goal).map(switched).filter(|other| *other != chosen);
            std::iter::once(chosen.clone()).chain(others).collect()
        };
        // Within the area, a border router stands for the exit beyond it.
        let to_exit = goal.target.exits.iter().map(|exit| {
            let beyond: Distance =
                if router == Some(exit.router) { Distance(0) } else { exit.cost };
            first.tree.at(exit.router) + beyond
        });
        Way {
            primary: switched(Backup {
                provenance: Provenance::Planned,
                hop,
                method: Method::Lfa,
                protects: Default::default(),
                downstream: true,
                metric: goal.metric,
                segments: Default::default(),
                is_switched: false,
            }),
            leads_away: to_exit.min().is_some_and(|distance| distance < first.tree.at(site.root)),
            alternates: backup.map(with_others),
        }
    }
}
