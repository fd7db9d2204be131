//! Route selection, as one router does it (RFC 2328 section 16, RFC 3101 section 2.5, RFC 5302).

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::{
    Exit, Resolver,
    claim::{Claim, Tier},
};
use crate::{
    plan::{paths::Distance, planes::PlaneId},
    topology::{AreaId, Igp, Metric, RouterId},
};

/// What counts before cost, the preferred first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Internal(Tier),
    /// A type 2 cost, and whether RFC 2328 section 16.4.1 puts the path second.
    External(Option<Metric>, bool),
}

#[derive(Debug)]
pub struct Choice {
    pub plane: PlaneId,
    pub tier: Tier,
    pub cost: Distance,
    pub is_external: bool,
    /// The router hands the traffic on itself, to no neighbour in the IGP.
    pub is_own: bool,
    /// The claims that compete on cost alone.
    rivals: Vec<usize>,
    /// Those of them that cost the least.
    pub winners: Vec<usize>,
}

impl Resolver<'_> {
    fn area(&self, claim: &Claim) -> AreaId {
        self.planes.all[claim.plane].area
    }

    fn cost(&self, router: RouterId, claim: &Claim) -> Distance {
        self.forests[claim.plane].from(router).at(claim.exit.router) + claim.exit.cost
    }

    fn rank(&self, claim: &Claim) -> Rank {
        let Some(lsa) = claim.lsa else { return Rank::Internal(claim.tier) };
        let off_backbone: bool = claim.tier == Tier::Near && self.area(claim) != AreaId::BACKBONE;
        Rank::External(
            lsa.type_2_cost,
            !off_backbone && !self.topology.hierarchy.rfc1583_compatibility,
        )
    }

    /// Whether a router takes a claim into account at all.
    fn heeds(&self, router: RouterId, claim: &Claim) -> bool {
        // RFC 2328 section 16.2: a border router reads the backbone's summaries only.
        let ignored: bool = self.topology.igp == Igp::Ospf
            && claim.relayed
            && self.area(claim) != AreaId::BACKBONE
            && self.planes.is_in(router, AreaId::BACKBONE);
        self.planes.is_in(router, self.area(claim))
            && !ignored
            && !(claim.relayed && claim.exit.router == router)
    }

    /// With `within`, it chooses as it would if it were in that area alone.
    pub(super) fn choose(
        &self,
        router: RouterId,
        claims: &[Claim],
        within: Option<PlaneId>,
    ) -> Option<Choice> {
        let counts = |claim: &Claim| -> bool {
            within.map_or_else(|| self.heeds(router, claim), |plane| plane == claim.plane)
                && self.cost(router, claim).is_reachable()
        };
        let counted: Vec<usize> = (0..claims.len()).filter(|&at| counts(&claims[at])).collect();
        let number = |at: usize| -> Option<usize> { claims[at].lsa.map(|lsa| lsa.number) };
        // An ASBR or forwarding address has one route, of the best tier.
        let mut rivals: Vec<usize> = Vec::new();
        for ways in counted.chunk_by(|&a, &b| number(a) == number(b)) {
            let best: Option<Tier> = ways.iter().map(|&at| claims[at].tier).min();
            let stays = |&&at: &&usize| {
                Some(claims[at].tier) == best && claims[at].lsa.is_none_or(|lsa| lsa.visible)
            };
            rivals.extend(ways.iter().filter(stays));
        }
        let is_own = |claim: &Claim| -> bool { claim.exit.router == router && !claim.relayed };
        let best: &Claim = rivals.iter().map(|&at| &claims[at]).min_by_key(|claim| {
            let delivers: bool = is_own(claim) && claim.exit.delivers;
            (
                self.rank(claim),
                !delivers,
                self.cost(router, claim),
                !is_own(claim),
                Reverse(claim.plane),
            )
        })?;
        let cost: Distance = self.cost(router, best);
        rivals.retain(|&at| {
            (claims[at].plane, self.rank(&claims[at])) == (best.plane, self.rank(best))
        });
        Some(Choice {
            plane: best.plane,
            tier: best.tier,
            cost,
            is_external: best.lsa.is_some(),
            is_own: is_own(best),
            winners: rivals
                .iter()
                .copied()
                .filter(|&at| self.cost(router, &claims[at]) <= cost)
                .collect(),
            rivals,
        })
    }

    /// RFC 8518 section 4.2.1: an alternate ASBR is of the same kind as a primary one.
    pub(super) fn exits(
        &self,
        root: RouterId,
        claims: &[Claim],
        choice: &Choice,
    ) -> SmallVec<[Exit; 1]> {
        let kind = |at: usize| -> Option<[bool; 3]> { claims[at].lsa.map(|lsa| lsa.kind) };
        let exit = |&at: &usize| Exit {
            allowed: choice.winners.iter().any(|&winner| kind(winner) == kind(at)),
            delivers: claims[at].exit.delivers && claims[at].exit.router != root,
            relays: claims[at].relayed,
            ..claims[at].exit
        };
        choice.rivals.iter().map(exit).collect()
    }
}
