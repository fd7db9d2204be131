//! Fits a plan's repairs to the labels, sessions and SIDs that exist.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::{
    Backup, Destination, Method, Primary, Route, Unprotected,
    draft::Draft,
    planes::PlaneId,
    repair::{Goal, Outcome},
    targets::Target,
    tunnels::Tunnels,
};
use crate::topology::{RouterId, sids::Encapsulation};

/// One search for PQ nodes: a plane, an adjacency there, and the routers that have given a label.
type Search = (PlaneId, usize, BTreeSet<RouterId>);
type Stranded<'r> = (Destination, Target, &'r mut Outcome);

impl Draft<'_> {
    /// Where the best repair cannot be sent, takes that of the next simpler method.
    pub(super) fn fit_to_tunnels(&self, routes: &mut [Route], method: Method) {
        let is_stuck = |primary: &Primary| match primary.backup {
            Err(Unprotected::NoSegments | Unprotected::NoTunnel) => self.tunnels.is_some(),
            Err(why) => why == Unprotected::Uncertain,
            Ok(_) => false,
        };
        let count: usize = if method == Method::TiLfa { routes.len() } else { 0 };
        let stuck: Vec<usize> = routes[..count]
            .iter()
            .positions(|route| route.primaries.iter().any(is_stuck))
            .collect();
        let destinations: Vec<Destination> =
            stuck.iter().map(|&at| routes[at].destination).collect();
        let simpler =
            (!stuck.is_empty()).then(|| self.plan(destinations.into_iter(), Method::RemoteLfa));
        for (&at, route) in stuck.iter().zip(simpler.into_iter().flat_map(|plan| plan.routes)) {
            for (primary, other) in routes[at]
                .primaries
                .iter_mut()
                .zip(route.primaries)
                .filter(|(primary, _)| is_stuck(primary))
            {
                primary.backup = other
                    .backup
                    .or(primary.backup.clone().map_err(|why| why.max(Unprotected::NoTunnel)));
            }
        }
        if let Some(tunnels) = self.tunnels {
            self.keep_labels(tunnels, routes, method);
        }
    }

    /// Notes how far labels get. Where a backup would strand packets that arrive with the
    /// destination's label, takes one that does not.
    fn keep_labels(&self, tunnels: &Tunnels<'_>, routes: &mut [Route], method: Method) {
        let mut searches: BTreeMap<Search, Vec<Stranded<'_>>> = BTreeMap::new();
        for Route { destination, metric, primaries } in routes {
            let Some((site, target)) = self.locate(*destination) else { continue };
            let (destination, goal) = (*destination, Goal { target: &target, metric: *metric });
            let switched = |backup: Backup| Backup {
                is_switched: site.is_switched_onward(tunnels, &backup, destination, &target),
                ..backup
            };
            for (at, Primary { backup: outcome, .. }) in site.primaries(goal).zip(primaries) {
                let Ok(backup) = outcome else { continue };
                *backup = switched(backup.clone());
                if !tunnels.strands_labels(self.root, backup, destination) {
                    continue;
                }
                let serves = |other: &Backup| {
                    other.protects.reach() >= backup.protects.reach()
                        && !tunnels.strands_labels(self.root, other, destination)
                };
                if let Some(other) =
                    site.lfas(&site.adjacencies[at], goal).map(switched).find(serves)
                {
                    *backup = other;
                } else if method != Method::Lfa
                    && tunnels.encapsulation == Encapsulation::Ldp
                    && site.allows_tunnels()
                {
                    let search: Search = (site.plane, at, tunnels.ldp_peers(destination));
                    searches.entry(search).or_default().push((
                        destination,
                        target.clone(),
                        outcome,
                    ));
                }
            }
        }
        for ((_, at, peers), stranded) in searches {
            let Some((site, _)) = self.locate(stranded[0].0) else { continue };
            let wanted: Vec<&Target> = stranded.iter().map(|(_, target, _)| target).collect();
            let found: Vec<Outcome> =
                site.remote_lfas(&site.adjacencies[at], &wanted, &|end| peers.contains(&end));
            for ((destination, _, outcome), found) in stranded.into_iter().zip(found) {
                match found {
                    Ok(found) if !tunnels.strands_labels(self.root, &found, destination) => {
                        *outcome = Ok(found)
                    }
                    // A plain alternate still serves the packets without a label.
                    _ if outcome.as_ref().is_ok_and(|backup| backup.segments.is_empty()) => {}
                    _ => *outcome = Err(Unprotected::NoSession),
                }
            }
        }
    }
}
