//! From a topology file to what the router forwards by: prefix → path list → legs → gateways.

use std::{
    collections::HashMap,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use lfa_common::paths::MAX_LEGS;

use crate::{
    daemon::{
        Options,
        locals::LocalTable,
        multicast::RpfPlan,
        needs::{Adjacency, Gateway, Leg, LinkName, LocalLink, Needs, Seat},
    },
    error::bad_input,
    net::{self, Family},
    plan::{
        Backup, Destination, Hop, Plan, Planner, Route,
        report::PlanReport,
        tunnels::{Missing, Repair, Tunnel, Tunnels},
    },
    topology::{End, Link, LinkId, Loader, RouterId, Topology},
};

/// What identifies a path list across reloads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PathKey {
    /// When the way to an exit router changes, its prefixes stay as they are.
    Exit(String, Family),
    Legs(Vec<Leg>),
}

#[derive(Clone, Debug)]
pub struct PathList {
    pub key: PathKey,
    pub legs: Vec<Leg>,
    /// How many prefixes use it.
    pub prefixes: usize,
    /// A route of the report that goes this way.
    pub reported: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Tables {
    /// Without its exit routes.
    pub topology: Topology,
    pub links: Vec<LocalLink>,
    pub adjacencies: Vec<Adjacency>,
    pub path_lists: Vec<PathList>,
    /// Prefixes in order, each with an index into `path_lists`.
    pub routes: Vec<(IpNet, u32)>,
    pub locals: LocalTable,
    pub rpf: Option<Arc<RpfPlan>>,
    pub report: PlanReport,
    pub planning: Duration,
    pub warnings: Vec<String>,
}

/// Where the tables come from.
#[derive(Clone, Debug, Default)]
pub struct Input {
    pub file: PathBuf,
    pub root: String,
    pub loader: Loader,
}

impl Tables {
    pub fn load(input: &Input, options: &Options) -> Result<Self> {
        let mut topology: Topology = input.loader.load(&input.file)?;
        let root: RouterId =
            topology.find_router(&input.root).with_context(|| input.file.display().to_string())?;
        // Multicast needs no labels or SIDs, so their lack is no reason to refuse it.
        let (repair, warning): (Repair, Option<String>) = match options.multicast {
            Some(_) => options.repair.settled_or_plain(&topology, root),
            None => options.repair.settled(&topology, root).map(|repair| (repair, None)),
        }
        .with_context(|| input.file.display().to_string())?;
        let start: Instant = Instant::now();
        let planner: Planner<'_> = Planner::carrying(&topology, repair.encapsulation);
        let plan: Plan = planner.plan(root, repair.method)?;
        let compiler: Compiler<'_> = Compiler {
            topology: &topology,
            plan: &plan,
            tunnels: planner.tunnels.as_ref(),
            file: &input.file,
            tables: Self { planning: start.elapsed(), ..Self::default() },
            index: HashMap::new(),
        };
        let mut tables: Self = compiler.compile()?;
        tables.warnings.extend(warning);
        let adjacencies: HashMap<Hop, &Adjacency> =
            plan.adjacencies.iter().copied().zip(&tables.adjacencies).collect();
        let rpf = |_| {
            RpfPlan::new(&topology, root, options.repair.method, |hop| {
                adjacencies.get(&hop).copied().cloned()
            })
        };
        tables.rpf = options.multicast.as_ref().map(rpf).transpose()?.map(Arc::new);
        topology.routes = Vec::new();
        Ok(Self { topology, ..tables })
    }

    pub fn needs(&self) -> Needs {
        let ends = [self.routes.first(), self.routes.last()].into_iter().flatten();
        Needs {
            links: self.links.clone(),
            adjacencies: self.adjacencies.clone(),
            gateways: self
                .path_lists
                .iter()
                .flat_map(|list| &list.legs)
                .chain(self.locals.legs())
                .flat_map(Leg::gateways)
                .cloned()
                .collect(),
            locals: self.locals.clone(),
            families: ends.map(|(network, _)| net::family(network.addr())).collect(),
        }
    }

    pub fn count_prefixes(&mut self) {
        self.path_lists.iter_mut().for_each(|list| list.prefixes = 0);
        for &(_, list) in &self.routes {
            self.path_lists[list as usize].prefixes += 1;
        }
    }

    pub fn path_list_of(&self, network: IpNet) -> Option<u32> {
        self.routes
            .binary_search_by_key(&network, |(network, _)| *network)
            .ok()
            .map(|at| self.routes[at].1)
    }
}

struct Compiler<'a> {
    topology: &'a Topology,
    plan: &'a Plan,
    tunnels: Option<&'a Tunnels<'a>>,
    file: &'a Path,
    tables: Tables,
    index: HashMap<PathKey, u32>,
}

fn addresses(link: &Link, router: RouterId) -> Vec<IpAddr> {
    link.end(router).iter().flat_map(|end: &&End| &end.addresses).map(IpNet::addr).collect()
}

impl Compiler<'_> {
    fn compile(mut self) -> Result<Tables> {
        let (topology, plan): (&Topology, &Plan) = (self.topology, self.plan);
        for &hop in &plan.adjacencies {
            self.adjacency(hop)?;
        }
        self.tables.routes.reserve_exact(topology.prefixes.len() + topology.routes.len());
        let mut to_router: HashMap<Destination, usize> = HashMap::new();
        for (at, route) in plan.routes.iter().enumerate() {
            match route.destination {
                router @ (Destination::Router(_) | Destination::RouterV6(_)) => {
                    to_router.insert(router, at);
                }
                Destination::Prefix(index) => {
                    let network: IpNet = topology.prefixes[index].network;
                    let legs: Vec<Leg> = self.legs(route, network)?;
                    let list: u32 = self.path_list(PathKey::Legs(legs.clone()), legs, at);
                    self.tables.routes.push((network, list));
                }
            }
        }
        let mut exits: Vec<[Option<Option<u32>>; 2]> = vec![[None; 2]; topology.routers.len()];
        for exit in topology.routes.iter().filter(|exit| exit.via != plan.root) {
            let known: &mut Option<Option<u32>> =
                &mut exits[exit.via.index()][net::family(exit.network.addr()) as usize];
            if known.is_none() {
                let router: Destination =
                    Destination::exit(topology, exit.via, net::family(exit.network.addr()));
                *known =
                    Some(self.exit(exit.via, to_router.get(&router).copied(), exit.network)?);
            }
            self.tables.routes.extend(known.flatten().map(|list| (exit.network, list)));
        }
        self.tables.routes.sort_by_key(|(network, _)| *network);
        self.tables.count_prefixes();
        self.tables.locals = LocalTable::new(self.tunnels, plan, |hop, family| {
            self.gateway(hop, net::default_route(family)).ok()
        });
        self.tables.report = PlanReport::with_tunnels(topology, plan, self.tunnels);
        Ok(self.tables)
    }

    fn place(&self, link: LinkId) -> String {
        let line: String =
            self.topology.link(link).line.map(|line| format!(":{line}")).unwrap_or_default();
        format!("{}{line}", self.file.display())
    }

    fn adjacency(&mut self, hop: Hop) -> Result<()> {
        let link: &Link = self.topology.link(hop.link);
        let name: LinkName = link.name.as_str().into();
        if !self.tables.links.iter().any(|other| other.name == name) {
            let (addresses, place): (Vec<IpAddr>, String) =
                (addresses(link, self.plan.root), self.place(hop.link));
            if addresses.is_empty() {
                let root: &str = self.topology.name(self.plan.root);
                return Err(bad_input!(
                    "{place}: link `{name}` has no address for `{root}`, and its interface is found by that; add `addresses`"
                ));
            }
            self.tables
                .links
                .push(LocalLink { name: name.clone(), seat: Seat::Addressed { addresses, place } });
        }
        let neighbor: String = self.topology.name(hop.neighbor).to_owned();
        self.tables.adjacencies.push(Adjacency {
            link: name,
            neighbor,
            addresses: addresses(link, hop.neighbor),
        });
        Ok(())
    }

    fn exit(&mut self, via: RouterId, route: Option<usize>, example: IpNet) -> Result<Option<u32>> {
        let (name, family): (&str, Family) = (self.topology.name(via), net::family(example.addr()));
        let Some(route) = route else {
            self.tables.warnings.push(format!(
                "`{name}` is unreachable, so the {family} routes via it are not installed"
            ));
            return Ok(None);
        };
        let legs: Vec<Leg> = self.legs(&self.plan.routes[route], example)?;
        Ok(Some(self.path_list(PathKey::Exit(name.to_owned(), family), legs, route)))
    }

    fn path_list(&mut self, key: PathKey, legs: Vec<Leg>, reported: usize) -> u32 {
        *self.index.entry(key).or_insert_with_key(|key| {
            self.tables.path_lists.push(PathList { key: key.clone(), legs, prefixes: 0, reported });
            self.tables.path_lists.len() as u32 - 1
        })
    }

    fn legs(&self, route: &Route, network: IpNet) -> Result<Vec<Leg>> {
        let (destination, family): (Destination, Family) =
            (route.destination, net::family(network.addr()));
        let repair = |backup: &Backup| -> Option<Result<Gateway>> {
            let tunnel: Result<Option<Tunnel>, Missing> =
                self.tunnels.map_or(Ok(None), |tunnels| {
                    tunnels.on_backup(self.plan.root, backup, destination, family)
                });
            let tunnel: Option<Arc<Tunnel>> = tunnel.ok()?.map(Arc::new);
            Some(self.gateway(backup.hop, network).map(|gateway| gateway.through(tunnel)))
        };
        let legs = route.primaries.iter().take(MAX_LEGS).map(|primary| {
            let tunnel: Option<Tunnel> = self
                .tunnels
                .and_then(|tunnels| tunnels.on_primary(primary.hop.neighbor, destination, family));
            let backup: Option<Gateway> =
                primary.backup.as_ref().ok().and_then(repair).transpose()?;
            Ok(Leg {
                primary: self.gateway(primary.hop, network)?.through(tunnel.map(Arc::new)),
                backup,
            })
        });
        legs.collect()
    }

    fn gateway(&self, hop: Hop, network: IpNet) -> Result<Gateway> {
        let (link, family): (&Link, Family) =
            (self.topology.link(hop.link), net::family(network.addr()));
        let address: Option<IpAddr> = addresses(link, hop.neighbor)
            .into_iter()
            .find(|&address| net::family(address) == family);
        address.map(|address| Gateway::new(link.name.as_str().into(), address, family)).ok_or_else(|| {
            bad_input!(
                "{}: link `{}` has no {family} address for `{}`, a next hop of {network}; add one to `addresses`",
                self.place(hop.link),
                link.name,
                self.topology.name(hop.neighbor)
            )
        })
    }
}
