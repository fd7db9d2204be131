//! Joins a route's next hops to their backups.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::paths::MAX_LEGS;

use crate::{
    igp::BgpRoutes,
    model::{Backup, Choice, Gateway, GroupId, Instance, Leg, LinkName, Member, NextHop, Protocol},
    net::{self, Family},
    plan::tunnels::{Action, Local},
};

/// Where the backups of a kernel route come from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// The IGP has the prefix. The kernel's route may be someone else's all the same.
    Planned {
        choices: Arc<[Choice]>,
        is_the_igps: bool,
    },
    Bgp,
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
}

/// What the sources have said, besides their routes.
#[derive(Default)]
pub struct Protection {
    pub groups: HashMap<GroupId, Vec<Member>>,
    pub instances: BTreeMap<String, Arc<Instance>>,
    pub bgp: BgpRoutes,
    pub configured: HashMap<Gateway, Gateway>,
    /// Links that have been down for longer than an alternate may serve (RFC 5286 section 4.1).
    pub expired: BTreeSet<LinkName>,
    pub leading: BTreeSet<LinkName>,
}

impl Protection {
    /// The plan that has a prefix, and the index of its route there.
    pub fn planned(&self, network: IpNet) -> Option<(&Instance, usize)> {
        self.instances
            .values()
            .find_map(|instance| Some((&**instance, *instance.prefixes.get(&network)?)))
    }

    /// The same for a router.
    pub fn router(&self, name: &str, family: Family) -> Option<(&Instance, usize)> {
        self.instances
            .values()
            .find_map(|instance| Some((&**instance, *instance.routers[family as usize].get(name)?)))
    }

    /// The same for the router that a next hop is, if it is on a shortest path to that router.
    /// BGP's routes by it inherit this choice (RFC 5286 section 3.8).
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

    pub fn local(&self, local: Local) -> Option<&Action<Leg>> {
        self.instances.values().find_map(|instance| instance.locals.get(&local))
    }

    pub fn choices(&self, network: IpNet) -> Option<Arc<[Choice]>> {
        let (instance, at): (&Instance, usize) = self.planned(network)?;
        Some(instance.routes[at].choices[net::family(network.addr()) as usize].clone())
    }

    pub fn class(&self, network: IpNet, protocol: Protocol) -> Class {
        if protocol == Protocol::Bgp {
            return Class::Bgp;
        }
        match (self.choices(network), &self.bgp) {
            (Some(choices), _) => {
                Class::Planned { choices, is_the_igps: protocol == Protocol::Igp }
            }
            (None, BgpRoutes::AllBut(statics))
                if protocol == Protocol::Bird && !statics.contains(&network) =>
            {
                Class::Bgp
            }
            (None, _) => Class::Other,
        }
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
                Action::Send(legs) => Some(legs.clone()),
                _ => None,
            },
            Recipe::Withdrawn => None,
        }
    }

    fn group_legs(&self, members: &[Member], family: Family, class: &Class) -> Vec<Leg> {
        let leading: Vec<Member>;
        let members: &[Member] = match class {
            Class::Planned { choices, is_the_igps: true }
                if !members.is_empty()
                    && choices.iter().any(|choice| self.leading.contains(&choice.primary.link)) =>
            {
                let gateways = choices.iter().filter_map(|choice| choice.primary.gateway(family));
                leading = gateways
                    .map(|gateway| Member { gateway, tunnel: None, weight: 1 })
                    .take(MAX_LEGS)
                    .collect();
                &leading
            }
            _ => members,
        };
        let legs = members.iter().map(|Member { gateway, tunnel, .. }| {
            let primary: NextHop =
                NextHop { gateway: gateway.clone(), family, tunnel: tunnel.clone() };
            let backup: Result<Backup, &'static str> = match (class, tunnel) {
                (Class::Bgp | Class::Other, Some(_)) => {
                    Err("it has a label, and which one a backup would need is not known")
                }
                _ => self
                    .alternate(class, &primary, members)
                    .or_else(|why| self.configured(&primary).ok_or(why)),
            };
            Leg { primary, backup }
        });
        let shares: Vec<usize> =
            shares(&members.iter().map(|member| usize::from(member.weight)).collect_vec());
        legs.zip(shares).flat_map(|(leg, share)| std::iter::repeat_n(leg, share)).collect()
    }

    fn alternate(
        &self,
        class: &Class,
        hop: &NextHop,
        all: &[Member],
    ) -> Result<Backup, &'static str> {
        let choice: &Choice = match class {
            Class::Planned { choices, .. } => {
                let find =
                    |gateway: &Gateway| choices.iter().find(|choice| choice.primary.owns(gateway));
                let agreed = find(&hop.gateway)
                    .filter(|_| all.iter().all(|member| find(&member.gateway).is_some()));
                agreed
                    .ok_or("the kernel's next hops are not those that the IGP's database gives")?
            }
            Class::Bgp => {
                self.neighbor(hop)
                    .ok_or(
                        "its gateway is no IGP neighbour on a shortest path, and has no [[backup]]",
                    )?
                    .2
            }
            Class::Other => {
                return Err("it is neither the IGP's nor BGP's, and its gateway has no [[backup]]");
            }
        };
        if self.expired.contains(&hop.gateway.link) {
            return Err(
                "its link has been down for longer than the hold-down, and the daemon has not converged",
            );
        }
        choice.backup(hop.family, net::family(hop.gateway.address))
    }

    fn configured(&self, hop: &NextHop) -> Option<Backup> {
        let gateway: Gateway = self.configured.get(&hop.gateway)?.clone();
        Some(Backup {
            next_hop: NextHop { gateway, family: hop.family, tunnel: None },
            protects_node: false,
        })
    }
}

/// How many legs each weight gets: exactly its share if that fits, else the nearest that does.
/// Empty if there are too many for one each.
fn shares(weights: &[usize]) -> Vec<usize> {
    let total: usize = weights.iter().sum();
    let exact = (1..=MAX_LEGS)
        .find(|legs| weights.iter().all(|weight| (weight * legs).is_multiple_of(total)));
    let mut shares: Vec<usize> =
        if weights.len() > MAX_LEGS { Vec::new() } else { vec![1; weights.len()] };
    for _ in weights.len()..exact.unwrap_or(MAX_LEGS) {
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
