//! Where OSPF traffic may leave an area and enter it again, so that no inequality within the area
//! proves a backup loop-free (RFC 5286 sections 2 and 6.3).
//!
//! IS-IS has no such case: level 1 is preferred, and traffic that enters it stays there.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::{
    Resolver,
    choice::Choice,
    claim::{Claim, Tier},
};
use crate::{
    plan::{
        hazard::Hazard,
        planes::{PlaneId, Planes},
    },
    topology::{AreaId, Igp, Prefix, RouterId, Topology},
};

/// The conditions that hold whatever the destination.
pub struct Standing {
    lacks_virtual_mesh: bool,
    alternate_abrs: BTreeMap<AreaId, usize>,
    has_shared_asbr: bool,
    /// Border routers in each area, counting those to areas that the topology lacks.
    borders: BTreeMap<AreaId, usize>,
}

fn off_backbone(planes: &Planes, router: RouterId) -> impl Iterator<Item = AreaId> {
    planes.areas_of(router).iter().copied().filter(|&area| area != AreaId::BACKBONE)
}

/// Whether a border router other than `except` is in two of these areas.
fn joins_two(planes: &Planes, areas: &BTreeSet<AreaId>, except: Option<RouterId>) -> bool {
    let mut others = planes.borders.iter().filter(|&&border| Some(border) != except);
    areas.len() > 1
        && others.any(|&border| {
            off_backbone(planes, border).filter(|area| areas.contains(area)).count() > 1
        })
}

fn is_border(topology: &Topology, planes: &Planes, router: RouterId) -> bool {
    topology.router(router).border || planes.areas_of(router).len() > 1
}

impl Standing {
    pub fn new(topology: &Topology, planes: &Planes) -> Self {
        let borders = || topology.router_ids().filter(|&id| is_border(topology, planes, id));
        let count = |routers: Vec<RouterId>| -> BTreeMap<AreaId, usize> {
            routers
                .iter()
                .flat_map(|&id| planes.areas_of(id))
                .copied()
                .counts()
                .into_iter()
                .collect()
        };
        let links = &topology.hierarchy.virtual_links;
        let is_meshed = |area: AreaId| -> bool {
            let members: usize = borders().filter(|&border| planes.is_in(border, area)).count();
            let across = links.iter().filter(|link| link.transit == Some(area));
            let pairs: usize = across.map(|link| BTreeSet::from(link.ends)).unique().count();
            pairs == members * (members - 1) / 2
        };
        let asbrs =
            topology.prefixes.iter().flat_map(|prefix| &prefix.externals).map(|lsa| lsa.asbr);
        let is_alternate = |&id: &RouterId| !planes.is_in(id, AreaId::BACKBONE);
        Self {
            lacks_virtual_mesh: !links.iter().all(|link| link.transit.is_some_and(is_meshed)),
            alternate_abrs: count(planes.borders.iter().copied().filter(is_alternate).collect()),
            has_shared_asbr: (asbrs.unique())
                .any(|asbr| joins_two(planes, &off_backbone(planes, asbr).collect(), Some(asbr))),
            borders: count(borders().collect()),
        }
    }

    fn of_area(&self, area: AreaId) -> Option<Hazard> {
        (area == AreaId::BACKBONE && self.lacks_virtual_mesh).then_some(Hazard::VirtualLinks)
    }
}

impl Resolver<'_> {
    pub(super) fn hazard(
        &self,
        claims: &[Claim],
        choice: &Choice,
        prefix: Option<&Prefix>,
    ) -> Option<Hazard> {
        if self.topology.igp == Igp::Isis {
            return None;
        }
        let (standing, area): (&Standing, AreaId) =
            (&self.index.standing, self.planes.all[choice.plane].area);
        let external: bool = choice.is_external && area != AreaId::BACKBONE;
        if let Some(hazard) = standing.of_area(area) {
            Some(hazard)
        } else if choice.tier == Tier::Far
            && standing.alternate_abrs.get(&area).is_some_and(|&count| count > 1)
        {
            Some(Hazard::AlternateAbrs)
        } else if external && standing.has_shared_asbr {
            Some(Hazard::SharedAsbr)
        } else if external && self.spans_joined_areas(claims) {
            Some(Hazard::AsbrsInSeveralAreas)
        } else if choice.is_external
            && prefix.is_some_and(|prefix| self.depends_on_unseen(prefix, claims, choice))
        {
            Some(Hazard::UnseenAreas)
        } else {
            self.follow_borders(claims, choice.plane)
        }
    }

    fn spans_joined_areas(&self, claims: &[Claim]) -> bool {
        [false, true].into_iter().any(|type_2| {
            let of_type = |claim: &&Claim| {
                claim.tier == Tier::Near
                    && claim.lsa.is_some_and(|lsa| lsa.type_2_cost.is_some() == type_2)
            };
            let areas =
                claims.iter().filter(of_type).map(|claim| self.planes.all[claim.plane].area);
            joins_two(self.planes, &areas.filter(|&area| area != AreaId::BACKBONE).collect(), None)
        })
    }

    /// Coming back takes two border routers, and a way out both inside the area and beyond it.
    fn depends_on_unseen(&self, prefix: &Prefix, claims: &[Claim], choice: &Choice) -> bool {
        let (topology, area): (&Topology, AreaId) =
            (self.topology, self.planes.all[choice.plane].area);
        let here =
            || claims.iter().filter(|claim| claim.plane == choice.plane && claim.lsa.is_some());
        let inside = |number: usize| {
            here().any(|claim| {
                claim.tier == Tier::Near && claim.lsa.is_some_and(|lsa| lsa.number == number)
            })
        };
        let mut lsas = prefix.externals.iter().enumerate();
        topology.hierarchy.partial
            && (area != AreaId::BACKBONE || topology.hierarchy.rfc1583_compatibility)
            && self.index.standing.borders.get(&area).is_some_and(|&count| count > 1)
            && here().any(|claim| claim.tier == Tier::Near)
            && lsas.any(|(at, lsa)| !inside(2 * at) || is_border(topology, self.planes, lsa.asbr))
    }

    /// Works out each border router's choice, and so between which areas traffic can pass.
    fn follow_borders(&self, claims: &[Claim], home: PlaneId) -> Option<Hazard> {
        let home_area: AreaId = self.planes.all[home].area;
        let mut passes: BTreeSet<(AreaId, AreaId)> = BTreeSet::new();
        for &border in &self.planes.borders {
            let inside: bool = self.planes.is_in(border, home_area);
            let expected = || self.choose(border, claims, Some(home));
            let Some(choice) = self.choose(border, claims, None) else { continue };
            if choice.is_own {
                continue;
            }
            let is_relay = |&at: &usize| claims[at].exit.router == border;
            if inside
                && choice.plane == home
                && expected().is_none_or(|expected| {
                    expected.cost != choice.cost
                        || !expected.winners.iter().filter(|at| !is_relay(at)).eq(&choice.winners)
                })
            {
                return Some(Hazard::Disagreement);
            }
            let to: AreaId = self.planes.all[choice.plane].area;
            let sources = self.planes.areas_of(border).iter().filter(|&&from| from != to);
            passes.extend(sources.map(|&from| (from, to)));
        }
        let mut reached: Vec<AreaId> = vec![home_area];
        let mut next: usize = 0;
        while let Some(&from) = reached.get(next) {
            for &(_, to) in passes.range((from, AreaId(0))..=(from, AreaId(u32::MAX))) {
                if to == home_area {
                    return Some(Hazard::Reentry);
                }
                reached.extend((!reached.contains(&to)).then_some(to));
            }
            next += 1;
        }
        None
    }
}
