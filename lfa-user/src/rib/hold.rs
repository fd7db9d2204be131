//! A repair in progress, and when it ends.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use itertools::Itertools;

use super::protection::{Class, Protection, Reach, Recipe};
use crate::{
    adjacency::Adjacencies,
    model::{Backup, Gateway, Leg, NextHop},
    net::Family,
};

/// What a repair rests on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Basis {
    /// The IGP's alternate for the IGP's own route. The hold-down bounds it.
    Plan,
    /// The IGP's new way for it, while the kernel's route is still the dead one.
    Converged,
    /// The IGP's alternate for a BGP route with these next hops.
    Alternate(Family, Arc<[IpAddr]>),
    /// The IGP's new way to them, which has taken the alternate's place.
    Exits(Family, Arc<[IpAddr]>),
    /// A gateway that does not depend on the IGP.
    Gateway,
    /// The same for a BGP route, whose peer has no routes yet when its link returns.
    Peer,
}

/// While it lasts, a list keeps its legs whatever its recipe gives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hold {
    /// A prefix whose route changes moves to a list with the new recipe and the same hold.
    pub serial: u64,
    pub began: Instant,
    pub until: Instant,
    pub basis: Basis,
    /// The session had paths for its prefixes, and so tells when they are withdrawn.
    pub has_paths: bool,
    /// Someone has removed their routes, so they are not waited for beyond the hold-down.
    pub is_retracted: bool,
}

impl Basis {
    /// For a list of which these legs are repaired.
    pub fn of<'a>(
        recipe: &Recipe,
        repaired: impl Iterator<Item = &'a Leg>,
        protection: &Protection,
    ) -> Self {
        match recipe {
            Recipe::Group(_, _, Class::Other) => Self::Gateway,
            Recipe::Group(_, family, Class::Bgp(learnt)) => {
                let inherited = repaired
                    .filter(|leg| leg.backup.as_ref().is_ok_and(|backup| backup.is_alternate));
                let exits =
                    inherited.flat_map(|leg| protection.exits_behind(&leg.primary.gateway, learnt));
                let next_hops: Arc<[IpAddr]> = exits.map(|(address, _)| address).unique().collect();
                if next_hops.is_empty() { Self::Peer } else { Self::Alternate(*family, next_hops) }
            }
            _ => Self::Plan,
        }
    }

    /// Whether the hold-down bounds it.
    pub fn is_brief(&self) -> bool {
        matches!(self, Self::Plan | Self::Alternate(..))
    }
}

pub enum Verdict {
    Keep,
    /// The hold goes on with other legs, whose primaries are the kernel's.
    Refresh(Vec<Leg>),
    /// It goes on in another form, with primaries that the kernel does not have.
    Divert(Hold, Vec<Leg>),
    Release,
}

/// What a hold is judged by.
pub struct Review<'a> {
    pub protection: &'a Protection,
    pub adjacencies: &'a Adjacencies,
    /// The local delay is running.
    pub is_delayed: bool,
    /// The longest that a repair lasts for a route that was removed, and for any other.
    pub limits: [Duration; 2],
    pub now: Instant,
}

impl Review<'_> {
    pub fn limit(&self, hold: &Hold) -> Instant {
        hold.began + self.limits[usize::from(!hold.is_retracted)]
    }

    fn is_down(&self, hop: &NextHop) -> bool {
        self.adjacencies.state(&hop.gateway).is_down()
    }

    fn works(&self, legs: &[Leg]) -> bool {
        !legs.iter().any(|leg| self.is_down(&leg.primary))
    }

    /// For prefixes that are held on `legs`, and whose route is now `recipe`.
    pub fn verdict(&self, hold: &Hold, legs: &[Leg], recipe: &Recipe) -> Verdict {
        let route: Option<Vec<Leg>> = self.protection.legs(recipe);
        let keeps = |holds: bool| {
            if holds && self.now < hold.until { Verdict::Keep } else { Verdict::Release }
        };
        match (&hold.basis, route) {
            (_, None) if recipe.is_own() => Verdict::Release,
            (basis, Some(route)) if self.works(&route) => {
                if self.awaits_neighbors(basis, legs, &route) {
                    keeps(true)
                } else if self.now < hold.until && self.is_stopgap(basis, legs, recipe, &route) {
                    Verdict::Refresh(route)
                } else {
                    Verdict::Release
                }
            }
            (Basis::Plan, _) if self.now < hold.until => Verdict::Keep,
            (Basis::Alternate(..), _) if self.is_delayed && self.now < hold.until => Verdict::Keep,
            _ if self.now >= self.limit(hold) => Verdict::Release,
            (Basis::Plan | Basis::Converged, route) => {
                let until: Instant = self.limit(hold);
                route.and_then(|_| self.converged(recipe)).map_or(Verdict::Release, |legs| {
                    Verdict::Divert(Hold { basis: Basis::Converged, until, ..hold.clone() }, legs)
                })
            }
            (Basis::Alternate(family, next_hops) | Basis::Exits(family, next_hops), _) => {
                match self.protection.follow(next_hops, *family).filter(|legs| self.works(legs)) {
                    Some(legs) => {
                        let basis: Basis = Basis::Exits(*family, next_hops.clone());
                        Verdict::Divert(
                            Hold { basis, until: self.limit(hold), ..hold.clone() },
                            legs,
                        )
                    }
                    None => {
                        keeps(hold.basis.is_brief() || self.is_of_use(legs) && !self.works(legs))
                    }
                }
            }
            (_, Some(route)) if self.delivers(&route) => Verdict::Refresh(route),
            // The route has lost its backup. If a session has withdrawn it, that is no reason.
            (_, Some(route))
                if route.iter().map(|leg| &leg.primary).eq(legs.iter().map(|leg| &leg.primary)) =>
            {
                keeps(hold.has_paths && self.protection.paths.is_some() && self.is_of_use(legs))
            }
            (Basis::Peer, None) if self.works(legs) => Verdict::Divert(
                Hold { basis: Basis::Gateway, ..hold.clone() },
                legs.iter().map(swapped).collect(),
            ),
            _ => keeps(self.is_of_use(legs)),
        }
    }

    /// The legs that the database now gives a route, if they all work.
    fn converged(&self, recipe: &Recipe) -> Option<Vec<Leg>> {
        let Recipe::Group(_, family, Class::Planned { choices, .. }) = recipe else { return None };
        let legs: Vec<Leg> = self.protection.legs(&Recipe::Planned(*family, choices.clone()))?;
        (!legs.is_empty() && self.works(&legs)).then_some(legs)
    }

    fn is_of_use(&self, legs: &[Leg]) -> bool {
        legs.iter().flat_map(Leg::next_hops).any(|hop| !self.is_down(hop))
    }

    fn delivers(&self, legs: &[Leg]) -> bool {
        legs.iter().all(|leg| leg.next_hops().any(|hop| !self.is_down(hop)))
    }

    /// Whether the daemon has only moved the route to the alternate, as its own fast reroute does. The
    /// route that it converges to is then yet to come, and must still wait.
    fn is_stopgap(&self, basis: &Basis, legs: &[Leg], recipe: &Recipe, route: &[Leg]) -> bool {
        let is_planned = |gateway: &Gateway| match (basis, recipe) {
            (Basis::Plan, Recipe::Group(_, _, Class::Planned { choices, .. })) => {
                choices.iter().any(|choice| choice.primary.owns(gateway))
            }
            (Basis::Alternate(_, next_hops), _) => {
                let mut exits =
                    next_hops.iter().map(|&next_hop| self.protection.exits.get(next_hop));
                exits.any(|exit| exit.is_none_or(|exit| exit.is_lost || exit.is_behind(gateway)))
            }
            _ => true,
        };
        let was_known = |gateway: &Gateway| {
            legs.iter().flat_map(Leg::next_hops).any(|hop| hop.gateway == *gateway)
        };
        let mut gateways = route.iter().map(|leg| &leg.primary.gateway);
        self.is_delayed && gateways.any(|gateway| was_known(gateway) && !is_planned(gateway))
    }

    /// Whether a new route could loop until the neighbours have converged too (RFC 8333). Its next
    /// hops cannot if they were primaries or backups before, or if they lead to another exit.
    fn awaits_neighbors(&self, basis: &Basis, legs: &[Leg], route: &[Leg]) -> bool {
        let was_loop_free =
            |leg: &Leg| legs.iter().flat_map(Leg::next_hops).any(|known| *known == leg.primary);
        let may_lead_to = |next_hop: &IpAddr, gateway: &Gateway| {
            let exit = self.protection.exits.get(*next_hop);
            exit.filter(|exit| exit.reach == Reach::Planned && !exit.is_lost).is_some_and(|exit| {
                // The kernel may be ahead of the plan.
                let is_outdated: bool =
                    exit.gateways.iter().any(|old| self.adjacencies.state(old).is_down());
                exit.is_behind(gateway) || is_outdated && self.protection.is_neighbor(gateway)
            })
        };
        let has_same_exit: bool = match basis {
            Basis::Plan => true,
            Basis::Alternate(_, next_hops) => route.iter().all(|leg| {
                next_hops.iter().any(|next_hop| may_lead_to(next_hop, &leg.primary.gateway))
            }),
            _ => false,
        };
        self.is_delayed && has_same_exit && !route.iter().all(was_loop_free)
    }
}

fn swapped(leg: &Leg) -> Leg {
    leg.backup_hop().map_or(leg.clone(), |backup| Leg {
        primary: backup.clone(),
        backup: Ok(Backup::direct(leg.primary.clone(), false)),
    })
}
