//! Why one route has the backups that it has: every candidate, with its inequalities.

use itertools::Itertools;
use serde::Serialize;

use crate::{
    error::{Error, Result},
    plan::{
        Backup, Destination, Distance, Method, Planner, Primary, Protection, Route, Segment,
        Unprotected,
        draft::Draft,
        paths::{Cut, Forest, Node},
        repair::{Adjacency, Check, Goal, Rule, Site},
        report::{HopReport, PrimaryReport},
        targets::Target,
    },
    topology::{RouterId, Topology},
};

#[derive(Serialize)]
pub struct Explanation {
    pub root: String,
    pub destination: String,
    pub metric: Distance,
    pub area: String,
    /// Where traffic leaves the area, and at what further cost.
    pub exits: Vec<ExitCost>,
    pub primaries: Vec<Reasoning>,
}

#[derive(Serialize)]
pub struct ExitCost {
    pub router: String,
    pub cost: Distance,
}

#[derive(Serialize)]
pub struct Reasoning {
    #[serde(flatten)]
    pub primary: PrimaryReport,
    pub candidates: Vec<Candidate>,
    /// The extended P-space, where a remote LFA was looked for.
    pub pq_candidates: Vec<PqCandidate>,
    /// What proves each stretch of a tunnelled backup.
    pub stretches: Vec<Inequality>,
}

/// Another adjacency, as a plain LFA.
#[derive(Serialize)]
pub struct Candidate {
    #[serde(flatten)]
    pub hop: HopReport,
    pub accepted: bool,
    pub verdict: String,
    pub inequalities: Vec<Inequality>,
}

#[derive(Serialize)]
pub struct PqCandidate {
    pub node: String,
    pub neighbor: String,
    /// `node` or `link`, and on a LAN also `port and node` or `port`.
    pub protects: &'static str,
    pub accepted: bool,
    pub inequalities: Vec<Inequality>,
}

/// `left` must be less than the sum of `right`. None is unreachable.
#[derive(Serialize)]
pub struct Inequality {
    pub rule: String,
    pub formula: String,
    pub left: Option<u64>,
    pub right: Vec<Option<u64>>,
    pub holds: bool,
}

impl Planner<'_> {
    pub fn explain(
        &self,
        root: RouterId,
        destination: Destination,
        method: Method,
    ) -> Result<Explanation> {
        let topology: &Topology = self.topology;
        let forests: Vec<Forest<'_>> = self.planes.forests();
        let draft: Draft<'_> = Draft::new(self, &forests, root)?;
        let (root, name): (String, String) =
            (topology.name(root).to_owned(), destination.name(topology));
        let route: Option<Route> = draft.plan(std::iter::once(destination), method).routes.pop();
        let Some((route, (site, target))) = route.zip(draft.locate(destination)) else {
            return Err(Error::NoRoute { root, destination: name });
        };
        let explainer: Explainer<'_> =
            Explainer { site, goal: Goal { target: &target, metric: route.metric }, name: &name };
        let primaries = site.primaries(explainer.goal).zip(&route.primaries);
        Ok(Explanation {
            metric: route.metric,
            area: self.planes.all[target.plane].area.name(topology.igp),
            exits: (target.exits.iter())
                .map(|exit| ExitCost {
                    router: topology.name(exit.router).to_owned(),
                    cost: exit.cost,
                })
                .collect(),
            primaries: primaries
                .map(|(at, primary)| explainer.primary(&site.adjacencies[at], primary, method))
                .collect(),
            root,
            destination: name,
        })
    }
}

struct Explainer<'a> {
    site: &'a Site<'a>,
    goal: Goal<'a>,
    name: &'a str,
}

impl Explainer<'_> {
    fn primary(&self, way: &Adjacency<'_>, primary: &Primary, method: Method) -> Reasoning {
        let others = self.site.adjacencies.iter().filter(|other| other.hop != way.hop);
        let searched: bool = method == Method::RemoteLfa
            && match &primary.backup {
                Ok(backup) => backup.method == Method::RemoteLfa,
                Err(why) => !matches!(why, Unprotected::Hazard(_)),
            };
        let passes = way.tiers().filter(|_| searched);
        Reasoning {
            primary: PrimaryReport::new(self.site.topology(), primary),
            candidates: others.map(|other| self.candidate(other, way)).collect(),
            pq_candidates: passes.flat_map(|tier| self.pq_candidates(way, tier)).collect(),
            stretches: (primary.backup.iter().filter(|backup| !backup.segments.is_empty()))
                .flat_map(|backup| self.stretches(way, backup))
                .collect(),
        }
    }

    fn node_name(&self, node: Node) -> &str {
        let (topology, graph) = (self.site.topology(), self.site.graph());
        match graph.router(node) {
            Some(router) => topology.name(router),
            None => &topology.link(graph.out.of(node)[0].link).name,
        }
    }

    fn inequality(&self, from: RouterId, to: &str, check: &Check) -> Inequality {
        let (from, entry, exit): (&str, &str, &str) = (
            self.site.topology().name(from),
            self.node_name(check.cut.entry),
            self.node_name(check.cut.exit),
        );
        let (right, terms): (String, Vec<Distance>) = match check.rule {
            Rule::Downstream => (format!("D({exit},{to})"), vec![check.onward]),
            _ if check.cut.entry == check.cut.exit => {
                (format!("D({from},{entry}) + D({exit},{to})"), vec![check.to_cut, check.onward])
            }
            _ => (
                format!("D({from},{entry}) + {entry}→{exit} + D({exit},{to})"),
                vec![check.to_cut, check.cut.length, check.onward],
            ),
        };
        let number =
            |distance: Distance| -> Option<u64> { distance.is_reachable().then_some(distance.0) };
        Inequality {
            rule: match check.rule {
                Rule::LoopFree => "loop-free".to_owned(),
                Rule::Downstream => "downstream".to_owned(),
                Rule::Node => "avoids the node".to_owned(),
                Rule::Lan => "avoids the LAN".to_owned(),
                Rule::Srlg(srlg) => format!("avoids SRLG {srlg}"),
            },
            formula: format!("D({from},{to}) < {right}"),
            left: number(check.distance),
            right: terms.into_iter().map(number).collect(),
            holds: check.holds(),
        }
    }

    fn candidate(&self, candidate: &Adjacency<'_>, primary: &Adjacency<'_>) -> Candidate {
        let mut inequalities: Vec<Inequality> = Vec::new();
        let observe =
            |check: Check| inequalities.push(self.inequality(candidate.far, self.name, &check));
        let outcome = self.site.judge(candidate, primary, self.goal, observe);
        let originates: &str = match self.goal.target.delivered_by(candidate.far) {
            Some(_) => "it delivers the traffic itself; ",
            None => "",
        };
        Candidate {
            hop: HopReport::new(self.site.topology(), candidate.hop),
            accepted: outcome.is_ok() && self.goal.target.hazard.is_none(),
            verdict: match (outcome, self.goal.target.hazard) {
                (Ok(_), Some(hazard)) => hazard.reason().to_owned(),
                (Ok(found), None) => {
                    format!(
                        "{originates}protects {}, at metric {}",
                        found
                            .protects
                            .is_only_port()
                            .then(|| "own port".to_owned())
                            .into_iter()
                            .chain(found.protects.names())
                            .join(", "),
                        found.metric
                    )
                }
                (Err(why), _) => objection(why).to_owned(),
            },
            inequalities,
        }
    }

    /// That no path from a router to a target passes what a repair must avoid.
    fn avoidance(
        &self,
        primary: &Adjacency<'_>,
        cuts: &[Cut],
        from: RouterId,
        target: &Target,
        to: &str,
    ) -> Vec<Inequality> {
        let forest: &Forest<'_> = self.site.forest;
        let ways = target.exits.iter().map(|exit| forest.toward(exit.router).at(from) + exit.cost);
        let distance: Distance = ways.fold(Distance::UNREACHABLE, Ord::min);
        let check = |&cut: &Cut| Check {
            rule: match cut {
                _ if cut == Cut::node(self.site.root) => Rule::LoopFree,
                _ if Some(cut) == primary.lan => Rule::Lan,
                _ => Rule::Node,
            },
            cut,
            distance,
            to_cut: forest.toward(cut.entry).at(from),
            onward: target.distance(forest.through(cut.exit)),
        };
        cuts.iter().map(|cut| self.inequality(from, to, &check(cut))).collect()
    }

    /// The last stretch needs no proof if it starts at an originator.
    fn last_stretch(
        &self,
        primary: &Adjacency<'_>,
        cuts: &[Cut],
        from: RouterId,
    ) -> Vec<Inequality> {
        match self.goal.target.delivered_by(from) {
            Some(_) => Vec::new(),
            None => self.avoidance(primary, cuts, from, self.goal.target, self.name),
        }
    }

    fn pq_candidates(&self, primary: &Adjacency<'_>, tier: Protection) -> Vec<PqCandidate> {
        let topology: &Topology = self.site.topology();
        if tier.node && self.goal.target.exits.iter().all(|exit| exit.router == primary.far) {
            return Vec::new();
        }
        let cuts: Vec<Cut> = self.site.avoided(primary, tier);
        let space = self.site.extended_p_space(primary, tier).into_iter().map(|tunnel| {
            let inequalities: Vec<Inequality> = self.last_stretch(primary, &cuts, tunnel.end);
            PqCandidate {
                node: topology.name(tunnel.end).to_owned(),
                neighbor: topology.name(tunnel.first.far).to_owned(),
                protects: [["port", "port and node"], ["link", "node"]][usize::from(tier.link)]
                    [usize::from(tier.node)],
                accepted: inequalities.iter().all(|inequality| inequality.holds),
                inequalities,
            }
        });
        space.collect()
    }

    fn stretches(&self, primary: &Adjacency<'_>, backup: &Backup) -> Vec<Inequality> {
        let cuts: Vec<Cut> = self.site.avoided(primary, backup.protects);
        let (mut at, mut all): (RouterId, Vec<Inequality>) = (backup.hop.neighbor, Vec::new());
        for &segment in backup.segments.iter() {
            if let Segment::Node(end) = segment {
                let target: Target = Target::router(self.site.plane, end);
                all.extend(self.avoidance(
                    primary,
                    &cuts,
                    at,
                    &target,
                    self.site.topology().name(end),
                ));
            }
            at = segment.end();
        }
        all.extend(self.last_stretch(primary, &cuts, at));
        all
    }
}

/// What is wrong with one candidate.
fn objection(why: Unprotected) -> &'static str {
    match why {
        Unprotected::Loops => "it may send the traffic back, or has no path",
        Unprotected::SharesFate => "it depends on the same LAN and router",
        Unprotected::OtherKindOfAsbr => "it uses another kind of external route",
        Unprotected::NotDownstream => "it is not downstream",
        Unprotected::Overloaded => "it is overloaded",
        Unprotected::CostedOut => "its link is costed out",
        Unprotected::Excluded => "its link is excluded",
        Unprotected::LacksFamily => "it does not take this family on the link",
        Unprotected::Uncertain => "its path may pass an uncertain router or link",
        other => other.reason(),
    }
}
