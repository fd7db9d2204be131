//! Loop-free alternates (RFC 5286, RFC 8518).

use std::cmp::Ordering;

use super::{Adjacency, Outcome, Site};
use crate::{
    plan::{
        Backup, Method, Protection, Provenance, Unprotected,
        paths::{Cut, Distance},
        targets::Target,
    },
    topology::TieBreaker,
};

/// A destination, with the root's distance to it.
#[derive(Clone, Copy)]
pub struct Goal<'a> {
    pub target: &'a Target,
    pub metric: Distance,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// RFC 5286 inequality 1.
    LoopFree,
    /// Inequality 2.
    Downstream,
    /// Inequality 3.
    Node,
    /// Inequality 4.
    Lan,
    Srlg(u32),
}

/// One inequality with its numbers: `distance < to_cut + cut.length + onward`.
#[derive(Clone, Copy, Debug)]
pub struct Check {
    pub rule: Rule,
    pub cut: Cut,
    pub distance: Distance,
    pub to_cut: Distance,
    pub onward: Distance,
}

impl Check {
    /// No shortest path passes the cut.
    pub fn holds(&self) -> bool {
        self.distance < self.to_cut + self.cut.length + self.onward
    }
}

/// A candidate that passed.
#[derive(Clone, Copy)]
pub struct Alternate<'a> {
    adjacency: &'a Adjacency<'a>,
    pub protects: Protection,
    /// It leaves by the primary's port, so it helps only where the neighbour or a VLAN fails.
    is_sibling: bool,
    srlgs_avoided: usize,
    downstream: bool,
    is_primary: bool,
    pub metric: Distance,
}

impl Alternate<'_> {
    /// RFC 5286 section 3.6. The greater is the better.
    fn compare(&self, other: &Self, order: &[TieBreaker]) -> Ordering {
        let by = |breaker: &TieBreaker| match breaker {
            TieBreaker::LanDisjoint => self.protects.link.cmp(&other.protects.link),
            TieBreaker::Node => self.protects.node.cmp(&other.protects.node),
            TieBreaker::Srlg => self.srlgs_avoided.cmp(&other.srlgs_avoided),
            TieBreaker::Downstream => self.downstream.cmp(&other.downstream),
            TieBreaker::Primary => self.is_primary.cmp(&other.is_primary),
            TieBreaker::NonPrimary => other.is_primary.cmp(&self.is_primary),
            TieBreaker::Metric => other.metric.cmp(&self.metric),
        };
        other.is_sibling.cmp(&self.is_sibling).then_with(|| {
            order.iter().map(by).find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
        })
    }

    fn into_backup(self) -> Backup {
        let Self { adjacency, protects, downstream, metric, .. } = self;
        Backup {
            hop: adjacency.hop,
            method: Method::Lfa,
            protects,
            downstream,
            metric,
            segments: Default::default(),
            is_switched: true,
            provenance: Provenance::Planned,
        }
    }
}

impl<'a> Site<'a> {
    /// The root's distance, if it has a path.
    pub fn goal<'t>(&self, target: &'t Target) -> Option<Goal<'t>> {
        let costs = self.adjacencies.iter().map(|way| way.metric + target.distance(way.tree));
        costs.min().filter(|metric| metric.is_reachable()).map(|metric| Goal { target, metric })
    }

    /// Indices into the adjacencies. Two virtual links may start with the same hop.
    pub fn primaries(&self, goal: Goal<'_>) -> impl Iterator<Item = usize> {
        let mut previous = None;
        (0..self.adjacencies.len()).filter(move |&index| {
            let way: &Adjacency<'_> = &self.adjacencies[index];
            way.metric + goal.target.distance(way.tree) == goal.metric
                && previous.replace(way.hop) != Some(way.hop)
        })
    }

    pub fn lfa(&self, primary: &Adjacency<'_>, goal: Goal<'_>) -> Outcome {
        if !self.policy().per_next_hop {
            return self.best(primary, goal).map(Alternate::into_backup);
        }
        // Section 3.8: the alternate for the neighbour itself serves for all that lies behind it.
        let neighbor: Target = Target::router(self.plane, primary.far);
        let shared: Alternate<'_> = self
            .best(primary, Goal { target: &neighbor, metric: primary.metric })
            .map_err(|_| Unprotected::NoSharedAlternate)?;
        self.judge(shared.adjacency, primary, goal, |_| {}).map(Alternate::into_backup)
    }

    /// Every loop-free alternate that covers more than the own port, the best first.
    pub fn lfas(&self, primary: &Adjacency<'_>, goal: Goal<'_>) -> impl Iterator<Item = Backup> {
        let others = self.adjacencies.iter().filter(|candidate| candidate.hop != primary.hop);
        let mut all: Vec<Alternate<'_>> = others
            .filter_map(|candidate| self.judge(candidate, primary, goal, |_| {}).ok())
            .filter(|found| found.protects != Protection::PORT)
            .collect();
        all.sort_by(|a, b| b.compare(a, &self.policy().tie_breakers));
        all.into_iter().map(Alternate::into_backup).collect::<Vec<Backup>>().into_iter()
    }

    /// Where none goes round all of a LAN, those that leave by another port come first.
    fn best(&self, primary: &Adjacency<'_>, goal: Goal<'_>) -> Result<Alternate<'_>, Unprotected> {
        let [mut best, mut off_port]: [Option<Alternate<'_>>; 2] = [None, None];
        let (mut reason, mut avoids_link): (Unprotected, bool) =
            (Unprotected::NoOtherNeighbor, false);
        for candidate in self.adjacencies.iter().filter(|candidate| candidate.hop != primary.hop) {
            match self.judge(candidate, primary, goal, |_| {}) {
                Ok(new) => {
                    let is_better = |old: &Option<Alternate<'_>>| {
                        old.as_ref()
                            .is_none_or(|old| new.compare(old, &self.policy().tie_breakers).is_gt())
                    };
                    avoids_link |= new.protects.link;
                    if new.protects.is_only_port() && is_better(&off_port) {
                        off_port = Some(new);
                    }
                    if new.protects != Protection::PORT && is_better(&best) {
                        best = Some(new);
                    }
                }
                Err(why) => reason = reason.max(why),
            }
        }
        off_port.filter(|_| !avoids_link).or(best).ok_or(reason)
    }

    /// Tests one candidate, and shows `observe` each inequality on the way.
    #[inline]
    pub fn judge<'c>(
        &self,
        candidate: &'c Adjacency<'c>,
        primary: &Adjacency<'_>,
        Goal { target, metric }: Goal<'_>,
        mut observe: impl FnMut(Check),
    ) -> Result<Alternate<'c>, Unprotected> {
        let distance: Distance = target.distance(candidate.tree);
        // RFC 8518 section 3: an originator delivers the packet, whatever cost it advertises.
        let own: Option<Distance> = target.delivered_by(candidate.far);
        let mut check = |rule: Rule, cut: Cut, to_cut: Distance, onward: Distance| -> bool {
            if own.is_some() && rule != Rule::Downstream {
                return true;
            }
            let check: Check = Check { rule, cut, distance, to_cut, onward };
            observe(check);
            check.holds()
        };
        let root: Cut = Cut::node(self.root);
        let through_root: Distance = if self.graph().is_overloaded(self.root) {
            target.distance(self.forest.through(self.root))
        } else {
            metric
        };
        if !check(Rule::LoopFree, root, candidate.tree.at(self.root), through_root) {
            return Err(Unprotected::Loops);
        }
        let downstream: bool = check(Rule::Downstream, root, Distance(0), metric);
        let beyond: Distance = metric.beyond(primary.metric);
        let node: bool = candidate.far != primary.far
            && check(Rule::Node, Cut::node(primary.far), candidate.tree.at(primary.far), beyond);
        let is_sibling: bool = primary.siblings.contains(&candidate.hop.link);
        let port: bool = !primary.takes_along(candidate.hop.link);
        let link: bool = port
            && primary
                .lan
                .is_none_or(|lan| check(Rule::Lan, lan, candidate.tree.at(lan.entry), beyond));
        if !port && !node && !is_sibling {
            return Err(Unprotected::SharesFate);
        }
        let risks = self.risks(primary);
        let srlgs_avoided: usize = (risks.iter())
            .filter(|risk| !self.topology().link(candidate.hop.link).srlgs.contains(&risk.srlg))
            .filter(|risk| {
                risk.cuts.iter().all(|&cut| {
                    let onward: Distance = target.distance(self.forest.through(cut.exit));
                    check(Rule::Srlg(risk.srlg), cut, candidate.tree.at(cut.entry), onward)
                })
            })
            .count();
        let cost: Distance = own.unwrap_or(distance);
        if target
            .exits
            .iter()
            .any(|exit| !exit.allowed && candidate.tree.at(exit.router) + exit.cost == cost)
        {
            return Err(Unprotected::OtherKindOfAsbr);
        }
        if self.policy().downstream_only && !downstream {
            return Err(Unprotected::NotDownstream);
        }
        candidate.bar.map_or(Ok(()), Err)?;
        if primary.excluded.contains(&candidate.hop.link) {
            return Err(Unprotected::Excluded);
        } else if self.is_in_doubt(candidate.far, target) {
            return Err(Unprotected::Uncertain);
        }
        Ok(Alternate {
            adjacency: candidate,
            protects: Protection {
                link,
                node,
                srlg: srlgs_avoided > 0 && srlgs_avoided == risks.len(),
                port,
            },
            is_sibling,
            srlgs_avoided,
            downstream,
            is_primary: candidate.metric + distance == metric,
            metric: candidate.metric + cost,
        })
    }
}
