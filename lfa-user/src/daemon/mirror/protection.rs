//! Which backup, if any, goes with each gateway of a kernel route. Pure.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
};

use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::paths::MAX_LEGS;

use super::knowledge::{Choice, Knowledge};
use crate::{
    daemon::needs::{Gateway, Leg, LinkName},
    igp::BgpRoutes,
    net::{self, Family},
    plan::report::PrimaryReport,
};

const RTPROT_BIRD: u8 = 12;
const RTPROT_BGP: u8 = 186;
const RTPROT_ISIS: u8 = 187;
const RTPROT_OSPF: u8 = 188;

/// What is known of a prefix beyond the kernel's route.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// The IGP has it. With `true`, the kernel's route is the daemon's.
    Planned(Arc<[Choice]>, bool),
    Bgp,
    Other,
}

/// A gateway that the operator named, on the interface that it was found on or given with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Configured {
    pub primary: (LinkName, IpAddr),
    pub backup: (LinkName, IpAddr),
}

/// A leg, and why it has no backup.
pub type Reasoned = (Leg, &'static str);

#[derive(Default)]
pub struct Protection {
    pub instances: BTreeMap<String, Arc<Knowledge>>,
    pub bgp: BgpRoutes,
    pub configured: Vec<Configured>,
    /// Links that have been down for longer than an alternate may serve (RFC 5286 section 4.1).
    pub expired: BTreeSet<LinkName>,
    /// Returning links, which the plan's routes take before the kernel's do.
    pub leading: BTreeSet<LinkName>,
}

impl Protection {
    pub fn class(&self, network: IpNet, protocol: u8) -> Class {
        let is_birds_bgp =
            || matches!(&self.bgp, BgpRoutes::AllBut(statics) if !statics.contains(&network));
        match self.instances.values().find_map(|known| known.prefixes.get(&network)) {
            _ if protocol == RTPROT_BGP => Class::Bgp,
            Some((choices, _)) => {
                Class::Planned(choices.clone(), [RTPROT_ISIS, RTPROT_OSPF].contains(&protocol))
            }
            None if protocol == RTPROT_BIRD && is_birds_bgp() => Class::Bgp,
            None => Class::Other,
        }
    }

    /// The plan for the way to the neighbour that a gateway is.
    pub fn next_hop(&self, gateway: &Gateway) -> Option<(&Choice, &PrimaryReport)> {
        let mut all = self.instances.values().flat_map(|known| &known.next_hops);
        all.find(|(choice, family, _)| {
            choice.primary.owns(gateway)
                && family.is_none_or(|family| family == net::family(gateway.address))
        })
        .map(|(choice, _, report)| (choice, report))
    }

    /// The legs for a route by these gateways, each with its weight.
    pub fn legs(&self, class: &Class, gateways: &[(Gateway, u16)]) -> Vec<Reasoned> {
        let planned: Vec<(Gateway, u16)>;
        let gateways: &[(Gateway, u16)] = match (class, gateways.first()) {
            (Class::Planned(choices, true), Some((first, _)))
                if choices.iter().any(|choice| self.leading.contains(&choice.primary.link)) =>
            {
                let own = choices.iter().filter_map(|choice| {
                    Some((choice.primary.gateway(first.family, first.family)?, 1))
                });
                planned = own.take(MAX_LEGS).collect();
                &planned
            }
            _ => gateways,
        };
        let reasoned = gateways.iter().map(|(gateway, _)| {
            let backup: Result<Gateway, &'static str> = match (class, &gateway.tunnel) {
                (Class::Bgp | Class::Other, Some(_)) => {
                    Err("it has a label, and which one a backup would need is not known")
                }
                _ => self
                    .planned(class, gateway, gateways)
                    .or_else(|why| self.configured(gateway).ok_or(why)),
            };
            (
                Leg { primary: gateway.clone(), backup: backup.clone().ok() },
                backup.err().unwrap_or_default(),
            )
        });
        let shares: Vec<usize> =
            shares(&gateways.iter().map(|(_, weight)| usize::from(*weight)).collect_vec());
        reasoned.zip(shares).flat_map(|(leg, share)| std::iter::repeat_n(leg, share)).collect()
    }

    fn planned(
        &self,
        class: &Class,
        gateway: &Gateway,
        all: &[(Gateway, u16)],
    ) -> Result<Gateway, &'static str> {
        let choice: &Choice = match class {
            Class::Planned(choices, _) => {
                let find =
                    |gateway: &Gateway| choices.iter().find(|choice| choice.primary.owns(gateway));
                let agreed =
                    find(gateway).filter(|_| all.iter().all(|(other, _)| find(other).is_some()));
                agreed
                    .ok_or("the kernel's next hops are not those that the IGP's database gives")?
            }
            Class::Bgp => {
                self.next_hop(gateway)
                    .ok_or(
                        "its gateway is no IGP neighbour on a shortest path, and has no [[backup]]",
                    )?
                    .0
            }
            Class::Other => {
                return Err("it is neither the IGP's nor BGP's, and its gateway has no [[backup]]");
            }
        };
        if self.expired.contains(&gateway.link) {
            return Err(
                "its link has been down for longer than the hold-down, and the daemon has not converged",
            );
        }
        let of: Family = net::family(gateway.address);
        choice
            .backup
            .clone()?
            .gateway(of, gateway.family)
            .map(|backup| backup.through(choice.tunnels[gateway.family as usize].clone()))
            .ok_or("the alternate has no address of this family")
    }

    fn configured(&self, gateway: &Gateway) -> Option<Gateway> {
        let found = self
            .configured
            .iter()
            .find(|pair| pair.primary.0 == gateway.link && pair.primary.1 == gateway.address)?;
        Some(Gateway::new(found.backup.0.clone(), found.backup.1, gateway.family))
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
