//! TI-LFA (RFC 9855): the path that the network will converge to, as a list of segments.

use super::{Adjacency, Outcome, Site, Wanted, failure::Failure, segments::Encoder};
use crate::plan::{
    Backup, Method, Protection, Provenance, Unprotected,
    paths::{Detour, Distance, Node, Queue},
    targets::Target,
};

/// The root's distances after a failure, over the first hops that a backup may take.
pub struct Convergence<'a> {
    site: &'a Site<'a>,
    first_hops: Vec<&'a Adjacency<'a>>,
    detour: Detour<'a>,
}

impl<'a> Convergence<'a> {
    /// An overloaded neighbour is a first hop too, but for its own prefixes only.
    pub fn new(site: &'a Site<'a>) -> Self {
        Self::over(site, |way| matches!(way.bar, None | Some(Unprotected::Overloaded)))
    }

    pub fn over(site: &'a Site<'a>, is_usable: impl Fn(&Adjacency<'_>) -> bool) -> Self {
        let first_hops: Vec<&Adjacency<'_>> =
            site.adjacencies.iter().filter(|way| is_usable(way)).collect();
        let (graph, root) = (site.graph(), Node::from(site.root));
        let is_plain: bool = first_hops.len() == site.adjacencies.len()
            && first_hops.iter().all(|way| way.lan.is_none());
        let mut distances: Vec<Distance>;
        if is_plain {
            distances = site.forest.from(root).0.clone();
            distances[root.index()] = Distance::UNREACHABLE;
        } else {
            distances = vec![Distance::UNREACHABLE; graph.len()];
            let mut queue: Queue = Queue::default();
            for way in &first_hops {
                distances[way.far.index()] = distances[way.far.index()].min(way.metric);
                if !graph.is_overloaded(way.far) {
                    queue.push(way.far.into(), way.metric);
                }
            }
            queue.spread(graph, &graph.out, &mut distances, |_, arc| arc.to != root);
        }
        Self { site, first_hops, detour: Detour::new(graph, distances) }
    }

    /// Returns the first hops that survive.
    fn fail(&mut self, failure: &Failure) -> Vec<&'a Adjacency<'a>> {
        let (alive, dead): (Vec<&Adjacency<'_>>, Vec<&Adjacency<'_>>) =
            self.first_hops.iter().partition(|way| failure.may_start(way));
        let hit =
            dead.iter().map(|way| way.far.into()).chain(failure.cuts.iter().map(|cut| cut.exit));
        let sources = alive.iter().map(|way| (way.far.into(), way.metric));
        self.detour.fail(hit, sources, |node, link| failure.is_open(node, link));
        alive
    }

    /// Which destinations are still reachable without the primary's link.
    pub fn survivors(&mut self, primary: &Adjacency<'_>, wanted: &Wanted<'_>) -> Vec<bool> {
        self.fail(&Failure::new(self.site, primary, Protection::LINK));
        let reaches = |target: &&Target| {
            target.exits.iter().any(|exit| self.detour.after(exit.router).is_reachable())
        };
        wanted.iter().map(reaches).collect()
    }

    pub fn repairs(&mut self, primary: &Adjacency<'_>, wanted: &Wanted<'_>) -> Vec<Outcome> {
        let site: &Site<'_> = self.site;
        let mut outcomes: Vec<Outcome> = vec![Err(Unprotected::Disconnected); wanted.len()];
        let with_srlgs: bool = site.policy().srlg_protection && !site.risks(primary).is_empty();
        let round_risks: Option<Protection> =
            with_srlgs.then_some(Protection { srlg: true, ..Protection::LINK });
        let tiers = (round_risks.into_iter().flat_map(|tier| [tier.and_node(), tier]))
            .chain(primary.tiers())
            .chain(primary.lan.map(|_| Protection::default().and_node()));
        for protects in tiers {
            let avoidable = |target: &Target| {
                !protects.node || target.exits.iter().any(|exit| exit.router != primary.far)
            };
            let open: Vec<usize> = (0..wanted.len())
                .filter(|&at| outcomes[at].is_err() && avoidable(wanted[at]))
                .collect();
            if open.is_empty() {
                continue;
            }
            let failure: Failure = Failure::new(site, primary, protects).within_policy(primary);
            let first_hops: Vec<&Adjacency<'_>> = self.fail(&failure);
            let mut encoder: Encoder<'_> = Encoder::new(site, &self.detour, &failure, first_hops);
            for at in open {
                let target: &Target = wanted[at];
                let found: Outcome = encoder.encode(target).and_then(|(path, metric)| {
                    let mut backup: Backup = Backup {
                        hop: path.first.hop,
                        method: if path.segments.is_empty() { Method::Lfa } else { Method::TiLfa },
                        protects,
                        downstream: target.distance(path.first.tree)
                            < primary.metric + target.distance(primary.tree),
                        metric,
                        segments: path.segments.clone(),
                        is_switched: true,
                        provenance: Provenance::Planned,
                    };
                    backup.protects.srlg |=
                        site.avoids_risks(primary, &backup, &path.reached, target);
                    if site.passes_doubt(&backup, target) {
                        return Err(Unprotected::Uncertain);
                    }
                    site.carried(backup)
                });
                outcomes[at] = found.map_err(|why| {
                    outcomes[at].as_ref().err().map_or(why, |known| why.max(*known))
                });
            }
        }
        if (site.adjacencies.iter().any(|way| way.bar.is_some()) || !primary.excluded.is_empty())
            && outcomes.iter().any(Result::is_err)
        {
            let survivors: Vec<bool> = Self::over(site, |_| true).survivors(primary, wanted);
            for (outcome, _) in outcomes.iter_mut().zip(survivors).filter(|(_, survives)| *survives)
            {
                if *outcome == Err(Unprotected::Disconnected) {
                    *outcome = Err(Unprotected::OnlyBarredLinks);
                }
            }
        }
        outcomes
    }
}
