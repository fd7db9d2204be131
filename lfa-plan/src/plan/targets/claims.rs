//! Every advertisement of a destination in every area, with those that border routers derive.

use super::{
    Exit, Resolver,
    choice::Choice,
    claim::{Claim, Lsa, Tier},
};
use crate::{
    net::{self, Family},
    plan::paths::Distance,
    topology::{AreaId, External, Igp, Metric, Origin, Prefix, RouterId, StubKind},
};

/// What a border router charges for a stub area's default route, unless it is told otherwise.
const STUB_DEFAULT_COST: Metric = Metric(1);

impl Resolver<'_> {
    fn claim(&self, area: AreaId, family: Family, exit: Exit, relayed: bool) -> Claim {
        let tier: Tier = match (self.topology.igp, relayed) {
            (Igp::Isis, _) if area == AreaId::BACKBONE => Tier::Far,
            (_, false) => Tier::Near,
            (Igp::Isis, true) => Tier::Leaked,
            (Igp::Ospf, true) => Tier::Far,
        };
        Claim { plane: self.planes.id(area, family), tier, relayed, exit, lsa: None }
    }

    fn advertised(&self, origins: &[Origin], family: Family) -> Vec<Claim> {
        let mut claims: Vec<Claim> = Vec::new();
        for origin in origins {
            let home: &[AreaId] = self.planes.home(self.topology.igp, origin.router);
            let exit: Exit = self.exit(origin);
            for &area in origin.area.as_ref().map_or(home, std::slice::from_ref) {
                claims.push(self.claim(area, family, exit, origin.inter_area));
            }
        }
        claims
    }

    /// Adds OSPF's summaries (RFC 2328 section 12.4.3), or IS-IS's leaks into level 2.
    fn summarised(&self, mut claims: Vec<Claim>, family: Family) -> Vec<Claim> {
        if self.topology.hierarchy.partial {
            return claims;
        }
        let rounds: &[bool] = if self.topology.igp == Igp::Ospf { &[true, false] } else { &[true] };
        for &into_backbone in rounds {
            let mut summaries: Vec<Claim> = Vec::new();
            for &border in
                self.planes.borders.iter().filter(|&&id| self.planes.is_in(id, AreaId::BACKBONE))
            {
                let Some(Choice { plane, tier, cost, .. }) = self.choose(border, &claims, None)
                else {
                    continue;
                };
                let exit: Exit = Exit { cost, ..Exit::new(border, Metric(0)) };
                let is_due = |&&area: &&AreaId| -> bool {
                    area != self.planes.all[plane].area
                        && into_backbone == (area == AreaId::BACKBONE)
                        && (tier == Tier::Near || !into_backbone)
                };
                if cost == Distance(0) || !self.planes.all[plane].graph.is_overloaded(border) {
                    let areas = self.planes.areas_of(border).iter().filter(is_due);
                    summaries.extend(areas.map(|&area| self.claim(area, family, exit, true)));
                }
            }
            claims.append(&mut summaries);
        }
        claims
    }

    /// A router in each of its areas, as an ASBR is.
    fn everywhere(&self, router: RouterId, family: Family) -> Vec<Claim> {
        let exit: Exit = Exit::new(router, Metric(0));
        self.planes
            .areas_of(router)
            .iter()
            .map(|&area| self.claim(area, family, exit, false))
            .collect()
    }

    /// The ways to a router's own address.
    pub(super) fn router_claims(&self, router: RouterId, family: Family) -> Vec<Claim> {
        if self.topology.hierarchy.partial {
            return self.everywhere(router, family);
        }
        self.summarised(self.advertised(&[Origin::new(router, Metric(0))], family), family)
    }

    pub(super) fn prefix_claims(&self, prefix: &Prefix) -> Vec<Claim> {
        let family: Family = net::family(prefix.network.addr());
        let mut claims: Vec<Claim> =
            self.summarised(self.advertised(&prefix.origins, family), family);
        if prefix.network.prefix_len() == 0 {
            claims.extend(self.default_claims(family));
        }
        for (number, external) in prefix.externals.iter().enumerate() {
            claims.extend(self.external_claims(external, 2 * number, family));
            // RFC 3101 section 3.2: a border router translates it to type 5.
            if external.nssa.is_some() && external.p_bit && !self.topology.hierarchy.partial {
                claims.extend(self.translated_claims(external, 2 * number + 1, family));
            }
        }
        claims
    }

    /// RFC 8518 section 3.2, and RFC 2328 section 12.4.3.1.
    fn default_claims(&self, family: Family) -> Vec<Claim> {
        let (topology, planes) = (self.topology, self.planes);
        let mut claims: Vec<Claim> = Vec::new();
        for router in topology.router_ids() {
            let on_backbone: bool = planes.is_in(router, AreaId::BACKBONE);
            for &area in planes.areas_of(router).iter().filter(|&&area| area != AreaId::BACKBONE) {
                let claim = |cost: Metric| self.claim(area, family, Exit::new(router, cost), true);
                let is_stub: bool = topology.hierarchy.stubs.get(&area) == Some(&StubKind::Stub);
                if topology.igp == Igp::Isis
                    && topology.router(router).attached.unwrap_or(on_backbone)
                    && !planes.all[planes.id(area, family)].graph.is_overloaded(router)
                {
                    claims.push(Claim { tier: Tier::Attached, relayed: false, ..claim(Metric(0)) });
                } else if is_stub && on_backbone && !topology.hierarchy.partial {
                    claims.push(claim(STUB_DEFAULT_COST));
                }
            }
        }
        claims
    }

    /// The ways to a forwarding address (RFC 5286 section 6.3.1), or else to the ASBR.
    fn external_claims(&self, external: &External, number: usize, family: Family) -> Vec<Claim> {
        let ways: Vec<Claim> = match external.forwarding_address {
            Some(address) => match self.index.forwarding.get(&address) {
                Some(&index) => self.advertised(&self.topology.prefixes[index].origins, family),
                None => Vec::new(),
            },
            None => {
                let summaries: &[Origin] = &self.topology.router(external.asbr).asbr_summaries;
                [self.everywhere(external.asbr, family), self.advertised(summaries, family)]
                    .concat()
            }
        };
        self.through(self.summarised(ways, family), external, number)
    }

    /// A translated LSA always has a forwarding address, which is the ASBR's own unless named.
    fn translated_claims(&self, external: &External, number: usize, family: Family) -> Vec<Claim> {
        let translated: External = External { nssa: None, p_bit: false, ..*external };
        if external.forwarding_address.is_some() {
            return self.external_claims(&translated, number, family);
        }
        let address: Origin =
            Origin { area: external.nssa, ..Origin::new(external.asbr, Metric(0)) };
        let ways: Vec<Claim> = self.summarised(self.advertised(&[address], family), family);
        let mut claims: Vec<Claim> = self.through(ways, &translated, number);
        claims.iter_mut().flat_map(|claim| &mut claim.lsa).for_each(|lsa| lsa.kind[2] = true);
        claims
    }

    fn through(&self, mut ways: Vec<Claim>, external: &External, number: usize) -> Vec<Claim> {
        for claim in &mut ways {
            let area: AreaId = self.planes.all[claim.plane].area;
            claim.lsa = Some(Lsa {
                number,
                type_2_cost: external.type_2.then_some(external.cost),
                kind: [
                    external.nssa.is_some(),
                    external.p_bit,
                    external.forwarding_address.is_some(),
                ],
                visible: match external.nssa {
                    Some(nssa) => nssa == area && claim.tier == Tier::Near,
                    None => !self.topology.hierarchy.stubs.contains_key(&area),
                },
            });
            claim.exit.cost = claim.exit.cost + external.cost.into();
            claim.exit.delivers = !claim.relayed && claim.exit.router == external.asbr;
        }
        ways
    }
}
