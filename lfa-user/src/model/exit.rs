//! The IGP's ways to a BGP next hop. They differ from a route's in that the packets are not
//! addressed to it, so a router on the way must know their prefix or never look at it.

use std::{collections::HashMap, sync::Arc};

use super::{instance::Instance, link::Adjacency};
use crate::{
    net::Family,
    plan::{
        Backup, Destination, Distance, Planner, Unprotected,
        exits::{Exit, Way},
        tunnels::Tunnel,
    },
};

/// One way to send a packet toward the exit.
#[derive(Clone, Debug, PartialEq)]
pub struct Approach {
    pub adjacency: Arc<Adjacency>,
    pub protects_node: bool,
    /// What takes the packet past the neighbour, if it must.
    pub detour: Option<Arc<Tunnel>>,
    /// The router that then looks the packet up, unless that is the exit.
    pub relay: Option<String>,
    /// What takes it all the way instead.
    pub to_exit: Option<Arc<Tunnel>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ExitWay {
    pub primary: Approach,
    /// The neighbour is nearer to the exit than to this router, so among equal BGP paths it never
    /// chooses one that leads back.
    pub leads_away: bool,
    /// The best first, or the reason that there is none.
    pub alternates: Result<Vec<Approach>, &'static str>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PlannedExit {
    /// The instance's name, and the index of the route there.
    pub route: (String, usize),
    pub metric: Distance,
    pub ways: Vec<ExitWay>,
}

impl Instance {
    /// Plans some of this instance's routes again, as exits for a family's traffic.
    pub fn exits(
        &self,
        name: &str,
        wanted: &[(usize, Family)],
    ) -> HashMap<(usize, Family), PlannedExit> {
        let planner: Planner<'_> = Planner::carrying(&self.topology, self.repair.encapsulation);
        let destinations: Vec<Destination> =
            wanted.iter().map(|&(at, _)| self.routes[at].destination).collect();
        // The instance itself was planned, so these can be.
        let exits: HashMap<Destination, Exit> =
            planner.exits(self.root, &destinations, self.repair.method).unwrap_or_default();
        let plan = |(&(at, family), destination): (&(usize, Family), &Destination)| {
            let exit: &Exit = exits.get(destination)?;
            let approach = |backup: &Backup| self.approach(&planner, backup, exit, family);
            let way = |Way { primary, leads_away, alternates }: &Way| {
                let alternates = alternates.as_ref().map_err(|why| why.reason()).and_then(|all| {
                    Some(all.iter().filter_map(approach).collect::<Vec<Approach>>())
                        .filter(|all| !all.is_empty())
                        .ok_or(Unprotected::NoTunnel.reason())
                });
                Some(ExitWay { primary: approach(primary)?, leads_away: *leads_away, alternates })
            };
            let ways: Vec<ExitWay> = exit.ways.iter().filter_map(way).collect();
            Some((
                (at, family),
                PlannedExit { route: (name.to_owned(), at), metric: exit.metric, ways },
            ))
        };
        wanted.iter().zip(&destinations).filter_map(plan).collect()
    }

    fn approach(
        &self,
        planner: &Planner<'_>,
        backup: &Backup,
        &Exit { router: exit, labelled: destination, .. }: &Exit,
        family: Family,
    ) -> Option<Approach> {
        let tunnels = planner.tunnels.as_ref();
        let detour: Option<Tunnel> = match tunnels.filter(|_| !backup.segments.is_empty()) {
            Some(tunnels) => tunnels.on_backup(self.root, backup, destination, family).ok()?,
            None => None,
        };
        let to_exit: Option<Tunnel> = tunnels.zip(exit).and_then(|(tunnels, exit)| {
            tunnels.to_exit(self.root, backup, destination, exit, family)
        });
        Some(Approach {
            adjacency: self.hops.get(&backup.hop)?.clone(),
            protects_node: backup.protects.node,
            detour: detour.map(Arc::new),
            relay: (exit != Some(backup.end()))
                .then(|| self.topology.name(backup.end()).to_owned()),
            to_exit: to_exit.map(Arc::new),
        })
    }
}
