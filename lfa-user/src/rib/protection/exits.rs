//! BGP's next hops, and how the router reaches each: on a link, by the IGP, or by another route.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
    time::Instant,
};

use ipnet::IpNet;
use itertools::Itertools;

use super::{Class, Protection};
use crate::{
    model::{
        ExitWay, Forwarding, Gateway, Instance, PlannedExit, PrefixMap, Protocol, Route, Target,
    },
    net::{self, Family},
    plan::{Destination, Distance},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Connected,
    /// By a route that is not the IGP's, as a peer's loopback is over parallel links.
    Static,
    Planned,
    /// By an IGP whose database is not known.
    Unplanned,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Exit {
    pub reach: Reach,
    pub gateways: Vec<Gateway>,
    /// A connected one has the plan for the neighbour that it is, if any.
    pub plan: Option<Arc<PlannedExit>>,
    /// No route leads to it any more. The rest is as it last was.
    pub is_lost: bool,
    /// Some path has it. One that is not is remembered, since its loss may show only later.
    pub is_listed: bool,
}

impl Exit {
    /// Whether the daemon's routes to it may have this gateway. Daemons prefer a peer's link-local
    /// address, which no path names.
    pub fn is_behind(&self, gateway: &Gateway) -> bool {
        let is_alias = |own: &Gateway| {
            own.link == gateway.link
                && net::is_link_local(gateway.address)
                && own.address.is_ipv6()
                && !net::is_link_local(own.address)
        };
        match self.reach {
            Reach::Planned => self.way(gateway).is_some(),
            Reach::Connected => self.gateways.iter().any(|own| own == gateway || is_alias(own)),
            Reach::Static | Reach::Unplanned => self.gateways.contains(gateway),
        }
    }

    pub fn way(&self, gateway: &Gateway) -> Option<&ExitWay> {
        self.plan.as_ref()?.ways.iter().find(|way| way.primary.adjacency.owns(gateway))
    }

    /// Whether a packet that is sent to its gateway is with the exit, and no router between.
    pub fn is_at_hand(&self) -> bool {
        matches!(self.reach, Reach::Connected | Reach::Static)
    }

    pub fn metric(&self) -> Distance {
        self.plan.as_ref().filter(|_| !self.is_at_hand()).map_or(Distance(0), |plan| plan.metric)
    }
}

/// An instance's name, the index of a route there, and a family.
type PlanKey = (String, usize, Family);

/// An exit, and where its plan is to come from.
type Found = (Exit, Option<PlanKey>);

#[derive(Clone, Default)]
pub struct Exits {
    /// None for one that was never reached.
    all: BTreeMap<IpAddr, Option<Exit>>,
    /// When those that are lost or not listed are forgotten.
    expiries: BTreeMap<IpAddr, Instant>,
    /// For as long as the instances stay the same.
    plans: HashMap<PlanKey, Arc<PlannedExit>>,
    /// For each family, the names of the routers that can forward what BGP routes.
    speakers: [HashSet<String>; 2],
}

impl Exits {
    pub fn get(&self, next_hop: IpAddr) -> Option<&Exit> {
        self.all.get(&next_hop)?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, &Exit)> {
        self.all.iter().filter_map(|(address, exit)| Some((*address, exit.as_ref()?)))
    }

    pub fn live(&self) -> impl Iterator<Item = (IpAddr, &Exit)> {
        self.iter().filter(|(_, exit)| exit.is_listed && !exit.is_lost)
    }

    pub fn lost(&self) -> impl Iterator<Item = &Exit> {
        self.expiries.keys().filter_map(|&address| self.get(address)).filter(|exit| exit.is_lost)
    }

    pub fn is_speaker(&self, router: &str, family: Family) -> bool {
        [router, "*"].iter().any(|name| self.speakers[family as usize].contains(*name))
    }

    /// Whether a route for this prefix could decide how some next hop is reached.
    pub fn depend_on(&self, network: IpNet) -> bool {
        self.all.range(network.network()..=network.broadcast()).next().is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.values().copied().min()
    }

    pub fn forget_plans(&mut self) {
        self.plans.clear();
    }

    /// Whether every route gets the same legs from both.
    pub fn is_like(&self, other: &Self) -> bool {
        self.all == other.all && self.speakers == other.speakers
    }

    /// The exits as they are now. One that goes in this step is remembered `until`.
    pub fn renewed(
        &self,
        protection: &Protection,
        kernel: &PrefixMap<Arc<Route>>,
        now: Instant,
        until: Instant,
    ) -> Self {
        let listed: BTreeSet<IpAddr> = listed(protection);
        let resolver: Resolver<'_> = Resolver { protection, kernel };
        let found: Vec<(IpAddr, Option<Found>)> = (listed.iter().merge(self.all.keys()).dedup())
            .map(|&address| (address, resolver.find(address, self.get(address))))
            .collect();
        let mut new: Self = Self {
            plans: self.plans.clone(),
            speakers: Family::BOTH.map(|family| speakers(protection, family)),
            ..Self::default()
        };
        new.plan(protection, found.iter().filter_map(|(_, found)| found.as_ref()?.1.as_ref()));
        for (address, found) in found {
            let is_listed: bool = listed.contains(&address);
            let reached: Option<Exit> = found.map(|(exit, key)| Exit {
                plan: key.and_then(|key| new.plans.get(&key).cloned()),
                is_listed,
                ..exit
            });
            let remembered =
                || Some(Exit { is_lost: true, is_listed, ..self.get(address)?.clone() });
            let mut exit: Option<Exit> = reached.or_else(remembered);
            if exit.as_ref().is_some_and(|exit| exit.is_lost || !is_listed) {
                match self.expiries.get(&address).copied().unwrap_or(until) {
                    expiry if now < expiry => _ = new.expiries.insert(address, expiry),
                    _ => exit = None,
                }
            }
            if is_listed || exit.is_some() {
                new.all.insert(address, exit);
            }
        }
        new
    }

    fn plan<'a>(&mut self, protection: &Protection, keys: impl Iterator<Item = &'a PlanKey>) {
        let missing = keys.filter(|key| !self.plans.contains_key(key)).unique();
        for (name, wanted) in
            missing.map(|(name, at, family)| (name, (*at, *family))).into_group_map()
        {
            let planned = protection.instances[name].exits(name, &wanted).into_iter();
            self.plans.extend(
                planned.map(|((at, family), exit)| ((name.clone(), at, family), Arc::new(exit))),
            );
        }
    }
}

/// Where no daemon tells of next hops and the operator vouches for every router, each neighbour
/// stands for the exits behind it (RFC 5286 section 3.8).
fn listed(protection: &Protection) -> BTreeSet<IpAddr> {
    let peers = &protection.peers;
    if !peers.next_hops.is_empty() || !peers.declared.contains("*") {
        return peers.next_hops.clone();
    }
    let adjacencies = protection.instances.values().flat_map(|instance| &instance.adjacencies);
    adjacencies.flat_map(|adjacency| adjacency.addresses.clone()).collect()
}

fn speakers(protection: &Protection, family: Family) -> HashSet<String> {
    let peers = &protection.peers;
    let declared = peers.declared.iter().filter_map(|name| name.parse::<IpAddr>().ok());
    let names = |address: IpAddr| {
        let owners = protection.instances.values().filter_map(move |plan| owner(plan, address));
        // OSPF knows a router by its id.
        owners.map(str::to_owned).chain([address.to_string()])
    };
    let addresses = peers.speakers[family as usize].iter().copied().chain(declared);
    addresses.flat_map(names).chain(peers.declared.iter().cloned()).collect()
}

/// The router that has an address.
fn owner(instance: &Instance, address: IpAddr) -> Option<&str> {
    let neighbor =
        instance.adjacencies.iter().find(|adjacency| adjacency.addresses.contains(&address));
    neighbor.map(|adjacency| adjacency.neighbor.as_str()).or_else(|| {
        let at: usize = *instance.prefixes.get(&address.into())?;
        let Destination::Prefix(index) = instance.routes[at].destination else { return None };
        Some(instance.topology.name(instance.topology.prefixes[index].owner()?))
    })
}

struct Resolver<'a> {
    protection: &'a Protection,
    kernel: &'a PrefixMap<Arc<Route>>,
}

fn exit(reach: Reach, gateways: Vec<Gateway>) -> Exit {
    Exit { reach, gateways, plan: None, is_lost: false, is_listed: true }
}

impl Resolver<'_> {
    /// By the longest prefix that is neither BGP's nor the default. The database is ahead of the
    /// kernel, so what it has lost is lost.
    fn find(&self, address: IpAddr, before: Option<&Exit>) -> Option<Found> {
        let (protection, family): (&Protection, Family) = (self.protection, net::family(address));
        if net::is_link_local(address) {
            return self.on_only_link(address).map(|gateway| self.connected(gateway));
        }
        let follows_plans: bool = before.is_some_and(|exit| exit.reach == Reach::Planned)
            && !protection.instances.is_empty();
        for network in net::covering(address).filter(|network| network.prefix_len() > 0) {
            let route: Option<&Route> = self.kernel.get(network).map(Arc::as_ref);
            let may_be_igp: bool = route.is_none_or(|route| {
                matches!(route.protocol, Protocol::Igp(_) | Protocol::Bird)
                    && matches!(route.target, Target::Group(_))
            });
            if let Some((name, instance, at)) =
                protection.planned(network, route).filter(|_| may_be_igp)
            {
                let choices = instance.routes[at].choices[family as usize].iter();
                let gateways = choices.filter_map(|choice| choice.primary.gateway(family));
                return Some((
                    exit(Reach::Planned, gateways.collect()),
                    Some((name.clone(), at, family)),
                ));
            }
            let Some(route) = route.filter(|_| !(may_be_igp && follows_plans)) else { continue };
            match route.target {
                Target::Fixed(Forwarding::Interface(ifindex)) => {
                    let (link, _) =
                        protection.ports.iter().find(|(_, port)| port.ifindex == ifindex)?;
                    return Some(self.connected(Gateway { link: link.clone(), address }));
                }
                _ if matches!(protection.class(network, route.protocol), Class::Bgp(_)) => {}
                Target::Group(id) => {
                    let reach: Reach = if matches!(route.protocol, Protocol::Igp(_)) {
                        Reach::Unplanned
                    } else {
                        Reach::Static
                    };
                    let members = protection.groups.get(&id)?.iter();
                    return Some((
                        exit(reach, members.map(|member| member.gateway.clone()).collect()),
                        None,
                    ));
                }
                _ => return None,
            }
        }
        None
    }

    /// A link-local address says nothing of its link, unless routes use it on exactly one.
    fn on_only_link(&self, address: IpAddr) -> Option<Gateway> {
        let routed = self.protection.groups.values().flatten().map(|member| member.gateway.clone());
        let adjacencies = self.protection.instances.values().flat_map(|plan| &plan.adjacencies);
        let all = routed.chain(adjacencies.flat_map(|adjacency| adjacency.gateways()));
        all.filter(|gateway| gateway.address == address).all_equal_value().ok()
    }

    fn connected(&self, gateway: Gateway) -> Found {
        let family: Family = net::family(gateway.address);
        let plans = self.protection.instances.iter().filter_map(|(name, instance)| {
            let adjacency =
                instance.adjacencies.iter().find(|adjacency| adjacency.owns(&gateway))?;
            Some((
                instance,
                (
                    name.clone(),
                    *instance.routers[family as usize].get(&adjacency.neighbor)?,
                    family,
                ),
            ))
        });
        // Where two protocols have the neighbour, the network follows the one whose routes are in use.
        let in_use = |(instance, _): &(&Arc<Instance>, PlanKey)| {
            let routes = instance.prefixes.keys().filter_map(|&network| self.kernel.get(network));
            routes.filter(|route| Some(route.protocol) == instance.installer).count()
        };
        let key: Option<PlanKey> =
            plans.at_most_one().unwrap_or_else(|all| all.max_by_key(in_use)).map(|(_, key)| key);
        (exit(Reach::Connected, vec![gateway]), key)
    }
}
