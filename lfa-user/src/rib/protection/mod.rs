//! Joins a route's next hops to their backups.

mod bgp;
mod cover;
mod exits;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::paths::MAX_LEGS;

pub use self::{
    bgp::Learnt,
    cover::{Cover, Search},
    exits::{Exits, Reach},
};
use crate::{
    model::{
        Backup, BgpPaths, BgpPeers, BgpRoutes, Choice, Configured, Gateway, GroupId, Instance, Leg,
        LinkName, Member, NextHop, Port, PrefixMap, Protocol, Route, Target,
    },
    net::{self, Family},
    plan::tunnels::{Action, Local},
};

const EXPIRED: &str =
    "its link has been down for longer than the hold-down, and the daemon has not converged";
const UNKNOWN_LABEL: &str = "it has a label, and which one a backup would need is not known";

/// Where the backups of a kernel route come from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// The IGP has the prefix. The kernel's route may be someone else's all the same.
    Planned {
        choices: Arc<[Choice]>,
        is_the_igps: bool,
    },
    Bgp(Learnt),
    Other,
}

/// All that a path list's legs follow from. Prefixes that agree in it share the list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Recipe {
    Group(GroupId, Family, Class),
    Planned(Family, Arc<[Choice]>),
    Exit(Family, Arc<str>),
    /// One of this router's own labels or SIDs.
    Local(Local),
    /// The prefixes have no route. Only a repair keeps them.
    Withdrawn,
}

impl Recipe {
    /// Whether the routes are `lfa`'s own, which it installs in the kernel too.
    pub fn is_own(&self) -> bool {
        matches!(self, Self::Planned(..) | Self::Exit(..))
    }

    pub fn learnt(&self) -> Option<&Learnt> {
        if let Self::Group(_, _, Class::Bgp(learnt)) = self { Some(learnt) } else { None }
    }
}

/// An instance's name, the instance, and the index of a route there.
pub type Planned<'a> = (&'a String, &'a Instance, usize);

/// What the sources have said, besides their routes.
#[derive(Default)]
pub struct Protection {
    pub groups: HashMap<GroupId, Vec<Member>>,
    pub instances: BTreeMap<String, Arc<Instance>>,
    pub bgp: BgpRoutes,
    /// None without a session that has told them all.
    pub paths: Option<PrefixMap<Arc<BgpPaths>>>,
    pub peers: BgpPeers,
    pub exits: Exits,
    pub configured: Configured,
    pub ports: HashMap<LinkName, Port>,
    /// The gateways that are chosen as backups only where there is no other.
    pub down: BTreeSet<Gateway>,
    /// Links that have been down for longer than an alternate may serve (RFC 5286 section 4.1).
    pub expired: BTreeSet<LinkName>,
    pub leading: BTreeSet<LinkName>,
}

impl Protection {
    /// The plans that a prefix's route may have come from, each with its name and the index of the
    /// route there. No protocol's plan holds for another's route, since routers follow only one.
    fn plans(&self, network: IpNet, protocol: Protocol) -> Vec<Planned<'_>> {
        let all = self.instances.iter().filter(|(_, instance)| {
            protocol == Protocol::Other || instance.installer.is_none_or(|own| own == protocol)
        });
        let found: Vec<Planned<'_>> = all
            .filter_map(|(name, instance)| {
                Some((name, &**instance, *instance.prefixes.get(&network)?))
            })
            .collect();
        if found.iter().map(|(_, instance, _)| instance.installer).all_equal() {
            found
        } else {
            Vec::new()
        }
    }

    /// The plan for a prefix, given its route in the kernel. Instances of one protocol differ in their
    /// neighbours.
    pub fn planned(&self, network: IpNet, route: Option<&Route>) -> Option<Planned<'_>> {
        let members: &[Member] = match route.map(|route| &route.target) {
            Some(Target::Group(id)) => self.groups.get(id).map_or(&[], Vec::as_slice),
            _ => &[],
        };
        let has_gateway = |(_, instance, _): &Planned<'_>| {
            let mut adjacencies = instance.adjacencies.iter();
            adjacencies
                .any(|adjacency| members.iter().any(|member| adjacency.owns(&member.gateway)))
        };
        let protocol: Protocol = route.map_or(Protocol::Other, |route| route.protocol);
        self.plans(network, protocol).into_iter().find_or_first(has_gateway)
    }

    /// The plan that has a router, and the index of its route there.
    pub fn router(&self, name: &str, family: Family) -> Option<(&Instance, usize)> {
        self.instances
            .values()
            .find_map(|instance| Some((&**instance, *instance.routers[family as usize].get(name)?)))
    }

    /// The same for the router that a next hop is, if it is on a shortest path to that router.
    pub fn neighbor(&self, hop: &NextHop) -> Option<(&Instance, usize, &Choice)> {
        self.instances.values().find_map(|instance| {
            let adjacency =
                instance.adjacencies.iter().find(|adjacency| adjacency.owns(&hop.gateway))?;
            let at: usize = *instance.routers[hop.family as usize].get(&adjacency.neighbor)?;
            let choices: &[Choice] = &instance.routes[at].choices[hop.family as usize];
            Some((
                &**instance,
                at,
                choices.iter().find(|choice| choice.primary.owns(&hop.gateway))?,
            ))
        })
    }

    pub fn is_neighbor(&self, gateway: &Gateway) -> bool {
        let mut all = self.instances.values().flat_map(|instance| &instance.adjacencies);
        all.any(|adjacency| adjacency.owns(gateway))
    }

    pub fn local(&self, local: Local) -> Option<&Action<Leg>> {
        self.instances.values().find_map(|instance| instance.locals.get(&local))
    }

    /// Those of every plan that the route may have come from, and how many such there are.
    pub fn choices(&self, network: IpNet, protocol: Protocol) -> (Arc<[Choice]>, usize) {
        let (plans, family) = (self.plans(network, protocol), net::family(network.addr()));
        let each =
            plans.iter().map(|(_, instance, at)| &instance.routes[*at].choices[family as usize]);
        let all: Arc<[Choice]> = match each.exactly_one() {
            Ok(only) => only.clone(),
            Err(several) => several.flat_map(|choices| choices.iter().cloned()).collect(),
        };
        (all, plans.len())
    }

    pub fn paths_of(&self, network: IpNet) -> Option<&Arc<BgpPaths>> {
        self.paths.as_ref()?.get(network)
    }

    pub fn class(&self, network: IpNet, protocol: Protocol) -> Class {
        let is_known = |instance: &Arc<Instance>| instance.prefixes.contains_key(&network);
        if protocol != Protocol::Bgp
            && self.instances.values().any(is_known)
            && let (choices, count @ 1..) = self.choices(network, protocol)
        {
            return Class::Planned {
                choices,
                is_the_igps: count == 1 && matches!(protocol, Protocol::Igp(_)),
            };
        }
        let paths: Option<&Arc<BgpPaths>> = self.paths_of(network);
        let is_bgp: bool = match (protocol, &self.bgp) {
            (Protocol::Bird, BgpRoutes::AllBut(statics)) => !statics.contains(&network),
            (Protocol::Bird, BgpRoutes::Marked) => paths.is_some(),
            _ => protocol == Protocol::Bgp,
        };
        if is_bgp {
            Class::Bgp(Learnt { paths: paths.cloned(), ..Learnt::default() })
        } else {
            Class::Other
        }
    }

    /// Whether a recipe's legs are other than the kernel's, since an exit is lost.
    pub fn diverts(&self, recipe: &Recipe) -> bool {
        let Recipe::Group(id, family, Class::Bgp(learnt)) = recipe else { return false };
        self.groups.get(id).is_some_and(|members| self.diverted(members, *family, learnt).is_some())
    }

    /// None if there is no route at all. Without legs, the kernel follows the route.
    pub fn legs(&self, recipe: &Recipe) -> Option<Vec<Leg>> {
        let of = |choices: &[Choice], family: Family| {
            choices.iter().filter_map(|choice| choice.leg(family)).take(MAX_LEGS).collect()
        };
        match recipe {
            Recipe::Group(id, family, class) => {
                Some(self.group_legs(self.groups.get(id)?, *family, class))
            }
            Recipe::Planned(family, choices) => Some(of(choices, *family)),
            Recipe::Exit(family, name) => self
                .router(name, *family)
                .map(|(instance, at)| of(&instance.routes[at].choices[*family as usize], *family)),
            Recipe::Local(local) => match self.local(*local)? {
                Action::Send(legs, _) => Some(legs.clone()),
                _ => None,
            },
            Recipe::Withdrawn => None,
        }
    }

    /// Whether a recipe's legs repeat in only roughly the proportions of the kernel's weights.
    pub fn has_rough_shares(&self, recipe: &Recipe) -> bool {
        let Recipe::Group(id, ..) = recipe else { return false };
        self.groups.get(id).is_some_and(|members| exact_legs(&weights(members)).is_none())
    }

    fn group_legs(&self, members: &[Member], family: Family, class: &Class) -> Vec<Leg> {
        let ahead: Option<Vec<Member>> = match class {
            Class::Planned { choices, is_the_igps: true }
                if !members.is_empty()
                    && choices.iter().any(|choice| self.leading.contains(&choice.primary.link)) =>
            {
                let gateways = choices.iter().filter_map(|choice| choice.primary.gateway(family));
                let member = |gateway: Gateway| Member { gateway, tunnel: None, weight: 1 };
                Some(gateways.map(member).take(MAX_LEGS).collect())
            }
            Class::Bgp(learnt) => self.diverted(members, family, learnt),
            _ => None,
        };
        let members: &[Member] = ahead.as_deref().unwrap_or(members);
        let legs = members.iter().map(|Member { gateway, tunnel, .. }| {
            let primary: NextHop =
                NextHop { gateway: gateway.clone(), family, tunnel: tunnel.clone() };
            let backup: Result<Backup, &'static str> = match class {
                Class::Planned { choices, .. } => (self.alternate(choices, &primary, members))
                    .or_else(|why| self.configured(&primary).ok_or(why)),
                Class::Bgp(learnt) => self.bgp_backup(&primary, members, learnt),
                Class::Other if tunnel.is_some() => Err(UNKNOWN_LABEL),
                Class::Other => (self
                    .configured(&primary)
                    .or_else(|| self.sibling(&primary, members)))
                .ok_or(
                    "it is not known to be one IGP's or BGP's, and its gateway has no [[backup]]",
                ),
            };
            Leg { primary, backup }
        });
        let shares: Vec<usize> = shares(&weights(members));
        legs.zip(shares).flat_map(|(leg, share)| std::iter::repeat_n(leg, share)).collect()
    }

    fn alternate(
        &self,
        choices: &[Choice],
        hop: &NextHop,
        all: &[Member],
    ) -> Result<Backup, &'static str> {
        let find = |gateway: &Gateway| choices.iter().find(|choice| choice.primary.owns(gateway));
        let choice: &Choice = find(&hop.gateway)
            .filter(|_| all.iter().all(|member| find(&member.gateway).is_some()))
            .ok_or("the kernel's next hops are not those that the IGP's database gives")?;
        if choices.iter().any(|other| other.primary.owns(&hop.gateway) && other != choice) {
            return Err(
                "several instances have it by this next hop, and the kernel does not tell whose it is",
            );
        } else if self.expired.contains(&hop.gateway.link) {
            return Err(EXPIRED);
        }
        choice.backup(hop.family, net::family(hop.gateway.address))
    }

    fn configured(&self, hop: &NextHop) -> Option<Backup> {
        let gateway: Gateway = self.configured.backup(&hop.gateway)?.clone();
        Some(Backup::direct(NextHop { gateway, family: hop.family, tunnel: None }, false))
    }

    /// The route's next leg on another port, so that a failed leg's traffic is spread in turn.
    fn sibling(&self, hop: &NextHop, all: &[Member]) -> Option<Backup> {
        let at: usize = all.iter().position(|member| member.gateway == hop.gateway)?;
        let others = all[at..].iter().chain(&all[..at]);
        let hops = others.map(|Member { gateway, tunnel, .. }| NextHop {
            gateway: gateway.clone(),
            family: hop.family,
            tunnel: tunnel.clone(),
        });
        Some(Backup::direct(self.first_backup(&hop.gateway, hops, |hop| hop)?, false))
    }

    /// Whether a gateway can stand in for another that no plan covers.
    fn may_back_up(&self, primary: &Gateway, backup: &Gateway) -> bool {
        !self.share_port(primary, backup) && !self.configured.is_excluded(&backup.link)
    }

    /// The first of those, and one that shares no risk with the primary if that is up.
    fn first_backup<T>(
        &self,
        primary: &Gateway,
        all: impl Iterator<Item = T>,
        hop: fn(&T) -> &NextHop,
    ) -> Option<T> {
        let usable = all.filter(|one| self.may_back_up(primary, &hop(one).gateway));
        let shares_risk =
            |one: &T| self.configured.share_risk(&primary.link, &hop(one).gateway.link);
        self.first_up(usable.sorted_by_key(shares_risk), hop)
    }

    /// The first that is not down, or else the first.
    fn first_up<T>(&self, mut all: impl Iterator<Item = T>, hop: fn(&T) -> &NextHop) -> Option<T> {
        let is_up = |one: &T| !self.down.contains(&hop(one).gateway);
        let first: T = all.next()?;
        if is_up(&first) { Some(first) } else { all.find(is_up).or(Some(first)) }
    }

    fn share_port(&self, a: &Gateway, b: &Gateway) -> bool {
        let ports = self.ports.get(&a.link).zip(self.ports.get(&b.link));
        a.link == b.link || ports.is_some_and(|(a, b)| a.shares_fate(b))
    }
}

fn weights(members: &[Member]) -> Vec<usize> {
    members.iter().map(|member| member.weight.into()).collect()
}

/// The fewest legs that these weights share exactly, if that many fit.
fn exact_legs(weights: &[usize]) -> Option<usize> {
    let total: usize = weights.iter().sum();
    (1..=MAX_LEGS).find(|legs| weights.iter().all(|weight| (weight * legs).is_multiple_of(total)))
}

/// How many legs each weight gets: exactly its share if that fits, else the nearest that does.
/// Empty if there are too many for one each.
fn shares(weights: &[usize]) -> Vec<usize> {
    let mut shares: Vec<usize> =
        if weights.len() > MAX_LEGS { Vec::new() } else { vec![1; weights.len()] };
    for _ in weights.len()..exact_legs(weights).unwrap_or(MAX_LEGS) {
        // Webster's method: the next leg goes where it is most due.
        let due = |&at: &usize| (weights[at] << 16) / (2 * shares[at] + 1);
        if let Some(at) = (0..shares.len()).max_by_key(due) {
            shares[at] += 1;
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::shares;

    #[test]
    fn weights_become_legs_exactly_where_they_fit_and_none_gets_nothing() {
        assert_eq!(shares(&[7]), [1]);
        assert_eq!(shares(&[10, 10, 10]), [1, 1, 1]);
        assert_eq!(shares(&[30, 10]), [3, 1]);
        assert_eq!(shares(&[255, 1]), [15, 1]);
        assert_eq!(shares(&[100, 51, 50]), [8, 4, 4]);
        assert!(shares(&[1; 17]).is_empty());
    }
}
