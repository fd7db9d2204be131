//! Plans a topology, and puts the plan in terms of the root's links and its neighbours' addresses.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::paths::MAX_LEGS;

use crate::{
    model::{
        Adjacency, Alternate, Backup, Choice, Instance, Leg, Link, LinkName, NextHop, PlannedRoute,
        Role, RpfPlan, Trial,
    },
    net::{self, Family},
    plan::{
        self, Destination, Hop, Method, Plan, Planner, Primary, Provenance, Unprotected,
        given::Given,
        report::{NO_LABEL, PlanReport, RouteReport},
        tunnels::{Action, Header, Local, Repair, Switched, Tunnel, Tunnels},
    },
    topology::{RouterId, Topology},
};

struct Compiler<'a> {
    plan: &'a Plan,
    tunnels: Option<&'a Tunnels<'a>>,
    adjacencies: &'a HashMap<Hop, Arc<Adjacency>>,
    /// Each set of choices once.
    shared: HashSet<Arc<[Choice]>>,
}

/// `neighbors` gives the local name of the link to each neighbour, and its addresses there. With
/// `multicast`, trees are planned too, by that method.
pub fn instance(
    topology: Topology,
    root: RouterId,
    repair: Repair,
    given: &Given,
    multicast: Option<Method>,
    neighbors: impl FnOnce(&Topology, &Plan) -> Vec<(Hop, LinkName, Vec<IpAddr>)>,
) -> Result<Instance> {
    let start: Instant = Instant::now();
    let planner: Planner<'_> = Planner::carrying(&topology, repair.encapsulation);
    let plan: Plan = planner.plan_by(root, given.scheme(repair.method))?;
    let planning: Duration = start.elapsed();
    let adjacency = |(hop, link, addresses): (Hop, LinkName, Vec<IpAddr>)| {
        (
            hop,
            Arc::new(Adjacency {
                link,
                neighbor: topology.name(hop.neighbor).to_owned(),
                addresses,
            }),
        )
    };
    let adjacencies: HashMap<Hop, Arc<Adjacency>> =
        neighbors(&topology, &plan).into_iter().map(adjacency).collect();
    let link_names: HashMap<String, LinkName> = adjacencies
        .iter()
        .map(|(hop, adjacency)| (topology.link(hop.link).name.clone(), adjacency.link.clone()))
        .collect();
    let tunnels: Option<&Tunnels<'_>> = planner.tunnels.as_ref();
    let mut compiler: Compiler<'_> =
        Compiler { plan: &plan, tunnels, adjacencies: &adjacencies, shared: HashSet::new() };

    let (mut prefixes, mut routers): (HashMap<IpNet, usize>, [HashMap<String, usize>; 2]) =
        Default::default();
    let mut routes: Vec<PlannedRoute> = Vec::with_capacity(plan.routes.len());
    let is_multi_topology: bool = topology.is_multi_topology();
    for (at, route) in plan.routes.iter().enumerate() {
        let (network, router, only): (Option<IpNet>, Option<RouterId>, Option<Family>) =
            match route.destination {
                Destination::Router(router) => {
                    (None, Some(router), is_multi_topology.then_some(Family::V4))
                }
                Destination::RouterV6(router) => (None, Some(router), Some(Family::V6)),
                Destination::Prefix(index) => {
                    let network: IpNet = topology.prefixes[index].network;
                    (Some(network), None, Some(net::family(network.addr())))
                }
            };
        prefixes.extend(network.map(|network| (network, at)));
        let choices = Family::BOTH.map(|family| {
            if only.is_some_and(|only| only != family) {
                return Arc::default();
            }
            routers[family as usize]
                .extend(router.map(|router| (topology.name(router).to_owned(), at)));
            compiler.choices(&route.primaries, route.destination, family)
        });
        routes.push(PlannedRoute { destination: route.destination, network, choices });
    }

    let mut report: PlanReport = PlanReport::with_tunnels(&topology, &plan, tunnels);
    for primary in report.routes.iter_mut().flat_map(|route| &mut route.primaries) {
        for hop in [&mut primary.hop]
            .into_iter()
            .chain(primary.backup.as_mut().map(|backup| &mut backup.hop))
        {
            link_names.get(&hop.link).into_iter().for_each(|name| hop.link = name.to_string());
        }
    }
    let mut warnings: Vec<String> = shortfalls(&plan, &report, repair);
    warnings.extend(given.unsent(&topology, &plan));
    Ok(Instance {
        installer: None,
        trials: compiler.trials(&topology),
        locals: compiler.locals(),
        links: link_names
            .values()
            .map(|name| (name.clone(), Link { role: Role::Core, site: None }))
            .collect(),
        adjacencies: adjacencies.values().cloned().sorted().dedup().collect(),
        rpf: multicast
            .map(|method| RpfPlan::new(&topology, root, method, adjacencies.clone()))
            .transpose()?,
        hops: adjacencies,
        repair,
        topology,
        root,
        link_names,
        routes,
        report,
        prefixes,
        routers,
        planning,
        warnings,
    })
}

/// What the operator has asked for, and does not get.
fn shortfalls(plan: &Plan, report: &PlanReport, repair: Repair) -> Vec<String> {
    let outcomes =
        || plan.routes.iter().flat_map(|route| &route.primaries).map(|primary| &primary.backup);
    let has_tunnels: bool = outcomes().flatten().any(|backup| !backup.segments.is_empty());
    let reasons = outcomes().filter_map(|outcome| outcome.as_ref().err());
    let mendable = reasons.filter(|&&why| why > Unprotected::Disconnected).max();
    let fruitless = mendable.filter(|_| repair.method != Method::Lfa && !has_tunnels).map(|why| {
        format!(
            "{} yields no tunnelled repair; of the routes that are open: {}",
            repair.method.name(),
            why.reason()
        )
    });
    let strands = |route: &&RouteReport| {
        let backups = route.primaries.iter().flat_map(|primary| &primary.backup);
        backups.flat_map(|backup| &backup.caveats).any(|caveat| caveat == NO_LABEL)
    };
    let stranded: Vec<&RouteReport> = report.routes.iter().filter(strands).collect();
    let unlabelled = stranded.first().map(|first| {
        format!(
            "labelled packets have no backup on {} of the protected routes, such as {}, since no alternate has a label for them",
            stranded.len(),
            first.destination
        )
    });
    fruitless.into_iter().chain(unlabelled).collect()
}

impl Compiler<'_> {
    fn choices(
        &mut self,
        primaries: &[Primary],
        destination: Destination,
        family: Family,
    ) -> Arc<[Choice]> {
        let choice = |primary: &Primary| -> Option<Choice> {
            let backup = primary.backup.as_ref().map_err(|why| *why).and_then(|backup| {
                let tunnel = self.tunnels.map_or(Ok(None), |tunnels| {
                    tunnels.on_backup(self.plan.root, backup, destination, family)
                });
                Ok(Alternate {
                    tunnel: tunnel.or(Err(Unprotected::NoTunnel))?.map(Arc::new),
                    adjacency: self
                        .adjacencies
                        .get(&backup.hop)
                        .cloned()
                        .ok_or(Unprotected::Excluded)?,
                    protects_node: backup.protects.node,
                    is_unsafe: backup.provenance == Provenance::Unsafe,
                })
            });
            let tunnel: Option<Tunnel> = self
                .tunnels
                .and_then(|tunnels| tunnels.on_primary(primary.hop.neighbor, destination, family));
            Some(Choice {
                primary: self.adjacencies.get(&primary.hop)?.clone(),
                tunnel: tunnel.map(Arc::new),
                backup: backup.map_err(Unprotected::reason),
            })
        };
        let choices: Vec<Choice> = primaries.iter().filter_map(choice).collect();
        self.shared.get(&choices[..]).cloned().unwrap_or_else(|| {
            let choices: Arc<[Choice]> = choices.into();
            self.shared.insert(choices.clone());
            choices
        })
    }

    fn trials(&self, topology: &Topology) -> BTreeSet<Trial> {
        let trial = |backup: &plan::Backup| {
            let (tunnels, end): (&Tunnels<'_>, RouterId) = (self.tunnels?, backup.end());
            let address = topology.sids.routers.get(&end)?.decap_address?;
            let tunnel: Tunnel = tunnels
                .on_backup(self.plan.root, backup, Destination::Router(end), Family::V6)
                .ok()??;
            let Header::Sids { source, sids } = tunnel.header else { return None };
            (sids.last() == Some(&address)).then_some(Trial {
                gateway: self.adjacencies.get(&backup.hop)?.gateway(Family::V6)?,
                source,
                sids,
                steps: tunnels.sids_before_last(backup),
                end: topology.name(end).to_owned(),
            })
        };
        let primaries = self.plan.routes.iter().flat_map(|route| &route.primaries);
        let tunnelled = primaries
            .flat_map(|primary| &primary.backup)
            .filter(|backup| !backup.segments.is_empty());
        tunnelled.unique_by(|backup| (backup.hop, &backup.segments[..])).filter_map(trial).collect()
    }

    fn locals(&self) -> BTreeMap<Local, Action<Leg>> {
        let leg = |Switched { primary, backup, backup_steers, family }: Switched| -> Option<Leg> {
            let next_hop = |(hop, labels): (Hop, Vec<u32>), steers: bool| -> Option<NextHop> {
                let adjacency: &Adjacency = self.adjacencies.get(&hop)?;
                let gateway = adjacency.gateway(family).or_else(|| adjacency.gateways().next())?;
                let tunnel: Option<Arc<Tunnel>> = Tunnel::of_labels(labels, steers).map(Arc::new);
                Some(NextHop { family: net::family(gateway.address), gateway, tunnel })
            };
            let backup =
                backup.and_then(|backup| next_hop(backup, backup_steers)).map(|next_hop| Backup {
                    next_hop,
                    protects_node: false,
                    is_alternate: true,
                    is_unsafe: false,
                });
            Some(Leg {
                primary: next_hop(primary, false)?,
                backup: backup.ok_or("no alternate has a label"),
            })
        };
        let action = |action: Action<Switched>| match action {
            Action::Unwrap => Action::Unwrap,
            Action::End(flavors) => Action::End(flavors),
            Action::Send(legs, flavors) => {
                Action::Send(legs.into_iter().filter_map(leg).take(MAX_LEGS).collect(), flavors)
            }
        };
        self.tunnels
            .into_iter()
            .flat_map(|tunnels| tunnels.local(self.plan))
            .map(|(local, old)| (local, action(old)))
            .collect()
    }
}
