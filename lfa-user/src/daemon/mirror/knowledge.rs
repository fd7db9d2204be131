//! One protocol instance's plan, in terms of interfaces and addresses. Pure.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;

use crate::{
    daemon::{
        locals::LocalTable,
        multicast::RpfPlan,
        needs::{Adjacency, Gateway},
    },
    igp::{self, View},
    net::{self, Family},
    plan::{
        Destination, Hop, Plan, Planner, Primary, Unprotected,
        report::{HopReport, PlanReport, PrimaryReport},
        tunnels::{Local, Repair, Tunnel},
    },
};

/// A primary and its backup.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Choice {
    pub primary: Arc<Adjacency>,
    pub backup: Result<Arc<Adjacency>, &'static str>,
    /// The backup's, for each family.
    pub tunnels: [Option<Arc<Tunnel>>; 2],
}

impl Adjacency {
    pub fn owns(&self, gateway: &Gateway) -> bool {
        self.link == gateway.link && self.addresses.contains(&gateway.address)
    }

    /// Its first address of one family, as a gateway for traffic of another or the same.
    pub fn gateway(&self, of: Family, family: Family) -> Option<Gateway> {
        let address: IpAddr =
            self.addresses.iter().copied().find(|&address| net::family(address) == of)?;
        Some(Gateway::new(self.link.clone(), address, family))
    }
}

pub struct Knowledge {
    pub view: View,
    pub adjacencies: Vec<Arc<Adjacency>>,
    /// Each IGP prefix's choices, and its place in the report.
    pub prefixes: HashMap<IpNet, (Arc<[Choice]>, usize)>,
    /// The backup for the way to each neighbour, which BGP's routes through it inherit (RFC 5286
    /// section 3.8). It holds for the family that its topology is of.
    pub next_hops: Vec<(Choice, Option<Family>, PrimaryReport)>,
    pub locals: LocalTable,
    pub rpf: Option<RpfPlan>,
    pub report: PlanReport,
    pub planning: Duration,
    /// Why the plan is not of the method that was asked for.
    pub warning: Option<String>,
}

impl Knowledge {
    pub fn new(view: View, wanted: Repair, multicast: bool) -> Result<Self> {
        let topology = &view.topology;
        let (repair, warning): (Repair, Option<String>) =
            wanted.settled_or_plain(topology, view.root)?;
        let start: Instant = Instant::now();
        let planner: Planner<'_> = Planner::carrying(topology, repair.encapsulation);
        let plan: Plan = planner.plan(view.root, repair.method)?;
        let planning: Duration = start.elapsed();
        let adjacency = |(&(link, neighbor), addresses): (&_, &Vec<IpAddr>)| {
            let (name, addresses) = (topology.name(neighbor).to_owned(), addresses.clone());
            (
                Hop { link, neighbor },
                Arc::new(Adjacency {
                    link: igp::interface_of(topology.link(link)).into(),
                    neighbor: name,
                    addresses,
                }),
            )
        };
        let adjacencies: HashMap<Hop, Arc<Adjacency>> =
            view.gateways.iter().map(adjacency).collect();
        let choice =
            |primary: &Primary, destination: Destination, only: Option<Family>| -> Option<Choice> {
                let mut tunnels: [Option<Arc<Tunnel>>; 2] = Default::default();
                let backup = primary.backup.as_ref().map_err(|why| *why).and_then(|backup| {
                    for (encoder, family) in planner
                        .tunnels
                        .iter()
                        .cartesian_product(Family::BOTH)
                        .filter(|(_, family)| only.is_none_or(|only| only == *family))
                    {
                        tunnels[family as usize] = encoder
                            .on_backup(plan.root, backup, destination, family)
                            .or(Err(Unprotected::NoTunnel))?
                            .map(Arc::new);
                    }
                    adjacencies.get(&backup.hop).cloned().ok_or(Unprotected::Excluded)
                });
                Some(Choice {
                    primary: adjacencies.get(&primary.hop)?.clone(),
                    backup: backup.map_err(Unprotected::reason),
                    tunnels,
                })
            };
        let mut report: PlanReport =
            PlanReport::with_tunnels(topology, &plan, planner.tunnels.as_ref());
        for primary in report.routes.iter_mut().flat_map(|route| &mut route.primaries) {
            for HopReport { link, .. } in [&mut primary.hop]
                .into_iter()
                .chain(primary.backup.as_mut().map(|backup| &mut backup.hop))
            {
                link.truncate(link.find(' ').unwrap_or(link.len()));
            }
        }
        let (mut prefixes, mut next_hops) = (HashMap::new(), Vec::new());
        let mut shared: HashMap<Vec<Choice>, Arc<[Choice]>> = HashMap::new();
        let ipv4_alone: Option<Family> = topology.is_multi_topology().then_some(Family::V4);
        for (at, route) in plan.routes.iter().enumerate() {
            let (router, family) = match route.destination {
                Destination::Router(router) => (router, ipv4_alone),
                Destination::RouterV6(router) => (router, Some(Family::V6)),
                Destination::Prefix(index) => {
                    let family: Family = net::family(topology.prefixes[index].network.addr());
                    let choices: Vec<Choice> = route
                        .primaries
                        .iter()
                        .filter_map(|primary| choice(primary, route.destination, Some(family)))
                        .collect();
                    let choices: &mut Arc<[Choice]> =
                        shared.entry(choices).or_insert_with_key(|choices| choices[..].into());
                    prefixes.insert(topology.prefixes[index].network, (choices.clone(), at));
                    continue;
                }
            };
            let direct = route
                .primaries
                .iter()
                .zip(&report.routes[at].primaries)
                .filter(|(primary, _)| primary.hop.neighbor == router);
            next_hops.extend(direct.filter_map(|(primary, reported)| {
                Some((choice(primary, route.destination, family)?, family, reported.clone()))
            }));
        }
        let mut locals: LocalTable =
            LocalTable::new(planner.tunnels.as_ref(), &plan, |hop, family| {
                adjacencies.get(&hop)?.gateway(family, family)
            });
        // The daemon has its SIDs in the kernel, with flavours that its database does not show.
        Arc::make_mut(&mut locals.0).retain(|local, _| matches!(local, Local::Label(_)));
        let known = |hop: Hop| adjacencies.get(&hop).map(|adjacency| Adjacency::clone(adjacency));
        let rpf: Option<RpfPlan> = multicast
            .then(|| RpfPlan::new(topology, view.root, wanted.method, known))
            .transpose()?;
        let adjacencies: Vec<Arc<Adjacency>> = adjacencies.into_values().sorted().dedup().collect();
        Ok(Self { view, adjacencies, prefixes, next_hops, locals, rpf, report, planning, warning })
    }
}
