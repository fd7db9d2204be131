//! A topology file: its plan, and the routes that `lfa` then owns.

use std::{
    collections::HashMap,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result};
use ipnet::IpNet;

use super::planning;
use crate::{
    error::bad_input,
    model::{
        Adjacency, Choice, Instance, Origin, Precedence, PrefixMap, Protocol, Route, Site, Target,
        Update,
    },
    net::{self, Family},
    plan::{Hop, Plan, tunnels::Repair},
    topology::{Link, Loader, RouterId, Topology},
};

/// The name of the file's plan in the RIB.
pub const INSTANCE: &str = "file";

#[derive(Clone, Debug, Default)]
pub struct FileInput {
    pub file: PathBuf,
    pub root: String,
    pub loader: Loader,
}

pub struct Tables {
    pub instance: Arc<Instance>,
    pub routes: PrefixMap<Arc<Route>>,
}

fn addresses(link: &Link, router: RouterId) -> Vec<IpAddr> {
    link.end(router).iter().flat_map(|end| &end.addresses).map(IpNet::addr).collect()
}

fn route(target: Target) -> Arc<Route> {
    Arc::new(Route { target, protocol: Protocol::Other, metric: 0, precedence: Precedence::Yields })
}

impl Tables {
    pub fn load(input: &FileInput, requested: Repair, multicast: bool) -> Result<Self> {
        let topology: Topology = input.loader.load(&input.file)?;
        let file = || input.file.display().to_string();
        let root: RouterId = topology.find_router(&input.root).with_context(file)?;
        // Multicast needs no labels or SIDs, so their lack is no reason to refuse it.
        let (repair, warning): (Repair, Option<String>) = if multicast {
            requested.settled_or_plain(&topology, root).with_context(file)?
        } else {
            (requested.settled(&topology, root).with_context(file)?, None)
        };
        let neighbors = |topology: &Topology, plan: &Plan| {
            let neighbor = |&hop: &Hop| {
                let link: &Link = topology.link(hop.link);
                (hop, link.name.as_str().into(), addresses(link, hop.neighbor))
            };
            plan.adjacencies.iter().map(neighbor).collect()
        };
        let mut instance: Instance = planning::instance(
            topology,
            root,
            repair,
            multicast.then_some(requested.method),
            neighbors,
        )?;
        instance.warnings.extend(warning);
        add_sites(&mut instance, &input.file)?;
        let routes: PrefixMap<Arc<Route>> = routes(&mut instance)?;
        Ok(Self { instance: Arc::new(instance), routes })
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
        let line: String = declared.line.map(|line| format!(":{line}")).unwrap_or_default();
        let (addresses, place): (Vec<IpAddr>, String) =
            (addresses(declared, instance.root), format!("{}{line}", file.display()));
        if addresses.is_empty() {
            let (name, root): (&str, &str) = (&declared.name, &instance.report.root);
            return Err(bad_input!(
                "{place}: link `{name}` has no address for `{root}`, and its interface is found by that; add `addresses`"
            ));
        }
        link.site = Some(Site { addresses, place });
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
        all.find(|adjacency| adjacency.gateway(family).is_none()).map(Arc::as_ref)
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
