//! A topology file: its plan, and the routes that `lfa` then owns.

use std::{
    collections::HashMap,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result};
use ipnet::IpNet;

use super::{given, planning};
use crate::{
    adjacency::locate,
    error::bad_input,
    kernel::{
        interfaces::{Interface, Interfaces, Vrf},
        system,
    },
    model::{
        Adjacency, Choice, Instance, Origin, Precedence, PrefixMap, Protocol, Route, Site, Target,
        Update,
    },
    net::{self, Family},
    plan::{Hop, Plan, given::Given, tunnels::Repair},
    topology::{Link, Loader, RouterId, Topology},
};

/// The name of the file's plan in the RIB.
pub const INSTANCE: &str = "file";

#[derive(Clone, Debug, Default)]
pub struct FileInput {
    pub file: PathBuf,
    pub root: String,
    pub loader: Loader,
    /// Files with backups that another program has chosen.
    pub plans: Vec<PathBuf>,
    pub allows_unsafe: bool,
}

pub struct Tables {
    pub instance: Arc<Instance>,
    pub routes: PrefixMap<Arc<Route>>,
    /// The one that the root's links are in.
    pub vrf: Option<Vrf>,
}

fn addresses(link: &Link, router: RouterId) -> Vec<IpAddr> {
    link.end(router).iter().flat_map(|end| &end.addresses).map(IpNet::addr).collect()
}

/// A neighbour's on a link. On an unnumbered one, those are the router's own.
fn gateways(topology: &Topology, own: &[Vec<IpAddr>], hop: Hop) -> Vec<IpAddr> {
    let on_link: Vec<IpAddr> = addresses(topology.link(hop.link), hop.neighbor);
    if on_link.is_empty() {
        own.get(hop.neighbor.index()).cloned().unwrap_or_default()
    } else {
        on_link
    }
}

fn site(link: &Link, root: RouterId, file: &Path) -> Site {
    let line: String = link.line.map(|line| format!(":{line}")).unwrap_or_default();
    Site {
        interface: link.end(root).and_then(|end| end.interface.clone()),
        addresses: addresses(link, root),
        place: format!("{}{line}", file.display()),
    }
}

/// Tells the planner the physical ports of the root's links, and returns their VRF. A link that
/// has no interface now is for the router to complain of.
fn place(topology: &mut Topology, root: RouterId, file: &Path) -> Result<Option<Vrf>> {
    let interfaces: Interfaces = system::interfaces()?;
    let mut first: Option<(&Interface, Option<Vrf>)> = None;
    for link in topology.links.iter_mut().filter(|link| link.end(root).is_some()) {
        let site: Site = site(link, root, file);
        let Ok(interface) = locate(&link.name, &site, &interfaces) else { continue };
        let (other, _) = first.get_or_insert_with(|| (interface, Vrf::of(interface, &interfaces)));
        if other.vrf != interface.vrf {
            return Err(bad_input!(
                "{}: {} and {} are in different VRFs; give each VRF a file and a router of its own",
                site.place,
                other.name,
                interface.name
            ));
        }
        let own = link.ends.iter_mut().filter(|end| end.router == root);
        own.for_each(|end| end.ports = interface.physical(&interfaces));
    }
    Ok(first.and_then(|(_, vrf)| vrf))
}

fn route(target: Target) -> Arc<Route> {
    Arc::new(Route { target, protocol: Protocol::Other, metric: 0, precedence: Precedence::Yields })
}

impl Tables {
    pub fn load(input: &FileInput, requested: Repair, multicast: bool) -> Result<Self> {
        let mut topology: Topology = input.loader.load(&input.file)?;
        let file = || input.file.display().to_string();
        let root: RouterId = topology.find_router(&input.root).with_context(file)?;
        let vrf: Option<Vrf> = place(&mut topology, root, &input.file)?;
        // Multicast needs no labels or SIDs, so their lack is no reason to refuse it.
        let (repair, warning): (Repair, Option<String>) = if multicast {
            requested.settled_or_plain(&topology, root).with_context(file)?
        } else {
            (requested.settled(&topology, root).with_context(file)?, None)
        };
        let (given, doubt): (Given, Option<String>) =
            given::read(&input.plans, input.allows_unsafe, &topology, root, repair)?;
        let neighbors = |topology: &Topology, plan: &Plan| {
            let is_named = |hop: &Hop| {
                topology.link(hop.link).end(root).is_some_and(|end| end.interface.is_some())
            };
            let own: Vec<Vec<IpAddr>> = if plan.adjacencies.iter().any(is_named) {
                topology.addresses()
            } else {
                Vec::new()
            };
            let neighbor = |&hop: &Hop| {
                let own: &[Vec<IpAddr>] = if is_named(&hop) { &own } else { &[] };
                (hop, topology.link(hop.link).name.as_str().into(), gateways(topology, own, hop))
            };
            plan.adjacencies.iter().map(neighbor).collect()
        };
        let mut instance: Instance = planning::instance(
            topology,
            root,
            repair,
            &given,
            multicast.then_some(requested.method),
            neighbors,
        )?;
        instance.warnings.extend(warning.into_iter().chain(doubt));
        add_sites(&mut instance, &input.file)?;
        let routes: PrefixMap<Arc<Route>> = routes(&mut instance)?;
        Ok(Self { instance: Arc::new(instance), routes, vrf })
    }

    pub fn updates(self) -> [Update; 2] {
        [
            Update::Instance(INSTANCE.to_owned(), Some(self.instance)),
            Update::Table(Origin::File, self.routes),
        ]
    }
}

fn add_sites(instance: &mut Instance, file: &Path) -> Result<()> {
    for declared in &instance.topology.links {
        let Some(link) = instance.links.get_mut(declared.name.as_str()) else { continue };
        let site: Site = site(declared, instance.root, file);
        if site.addresses.is_empty() && site.interface.is_none() {
            let (name, root): (&str, &str) = (&declared.name, &instance.report.root);
            return Err(bad_input!(
                "{}: link `{name}` has no address for `{root}`, and its interface is found by that; add `addresses`, or name it in `interfaces`",
                site.place
            ));
        }
        link.site = Some(site);
    }
    Ok(())
}

/// Checks that each next hop of one of the plan's routes has an address of a prefix's family.
fn check_gateways(instance: &Instance, at: usize, network: IpNet) -> Result<()> {
    let family: Family = net::family(network.addr());
    let choices: &[Choice] = &instance.routes[at].choices[family as usize];
    let mut all = choices.iter().flat_map(|choice| {
        choice.backup.iter().map(|backup| &backup.adjacency).chain([&choice.primary])
    });
    let Some(Adjacency { link, neighbor, .. }) =
        all.find(|adjacency| adjacency.next_hop(family).is_none()).map(Arc::as_ref)
    else {
        return Ok(());
    };
    let place: &str = instance.links[link].site.as_ref().map_or("", |site| &site.place);
    Err(bad_input!(
        "{place}: link `{link}` has no {family} address for `{neighbor}`, a next hop of {network}; add one to `addresses`"
    ))
}

/// Takes the exits' routes out of the topology, which has no more use for a million of them.
fn routes(instance: &mut Instance) -> Result<PrefixMap<Arc<Route>>> {
    let mut exits = std::mem::take(&mut instance.topology.routes);
    exits.retain(|exit| exit.via != instance.root);
    let networks =
        || (0..).zip(&instance.routes).filter_map(|(at, route)| Some((at, route.network?)));
    networks().try_for_each(|(at, network)| check_gateways(instance, at, network))?;
    let mut shared: HashMap<(RouterId, Family), Option<Arc<Route>>> = HashMap::new();
    for exit in &exits {
        let family: Family = net::family(exit.network.addr());
        if shared.contains_key(&(exit.via, family)) {
            continue;
        }
        let name: &str = instance.topology.name(exit.via);
        let at: Option<usize> = instance.routers[family as usize].get(name).copied();
        match at {
            Some(at) => check_gateways(instance, at, exit.network)?,
            None => instance.warnings.push(format!(
                "`{name}` is unreachable, so the {family} routes via it are not installed"
            )),
        }
        shared.insert((exit.via, family), at.map(|_| route(Target::Exit(name.into()))));
    }
    let planned: Arc<Route> = route(Target::Planned);
    let exits = exits.into_iter().filter_map(|exit| {
        Some((exit.network, shared[&(exit.via, net::family(exit.network.addr()))].clone()?))
    });
    Ok(instance.prefixes.keys().map(|&network| (network, planned.clone())).chain(exits).collect())
}
