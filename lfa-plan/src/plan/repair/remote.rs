//! Remote LFA (RFC 7490), node-protecting where it can be (RFC 8102).
//!
//! A router Q is in a destination's Q-space if `D(Q, dest) − D(Q, f) < D(f, dest)`, where f is the
//! point to avoid. The left side is a distance with a head start that depends on Q alone. So
//! one search from all of P-space, cheapest tunnel first, finds a PQ node for every destination,
//! where the RFCs' method takes a tree for each.

use smallvec::SmallVec;

use super::{Adjacency, Outcome, Site, Wanted};
use crate::{
    plan::{
        Backup, Method, Protection, Provenance, Segment, Unprotected,
        paths::{Cut, Distance, Node, Queue, Tree},
        targets::Target,
    },
    topology::RouterId,
};

/// Above any distance, so that a distance less another stays positive.
const OFFSET: u64 = 1 << 41;
/// Routers are tried one by one until the search has done this many times a tree's work. From
/// then on they go in batches of doubling size, and the PQ node may not be the very nearest.
const EXACT_WORK: usize = 8;

/// A router in the extended P-space, and the cheapest way there.
#[derive(Clone, Copy)]
pub struct Tunnel<'a> {
    pub end: RouterId,
    pub first: &'a Adjacency<'a>,
    pub cost: Distance,
}

impl Tunnel<'_> {
    /// As far as the PQ node.
    fn backup(&self) -> Backup {
        Backup {
            hop: self.first.hop,
            method: Method::RemoteLfa,
            protects: Protection::default(),
            downstream: false,
            metric: self.cost,
            segments: [Segment::Node(self.end)][..].into(),
            is_switched: true,
            provenance: Provenance::Planned,
        }
    }
}

impl<'a> Site<'a> {
    /// What a repair must not pass.
    pub fn avoided(&self, primary: &Adjacency<'_>, protects: Protection) -> Vec<Cut> {
        [
            Some(Cut::node(self.root)),
            primary.lan.filter(|_| protects.link),
            protects.node.then(|| Cut::node(primary.far)),
        ]
        .into_iter()
        .flatten()
        .collect()
    }

    /// RFC 7490 section 5.2.1.2 and RFC 8102 section 2.2.6.1, the cheapest first.
    pub fn extended_p_space(
        &self,
        primary: &Adjacency<'_>,
        protects: Protection,
    ) -> Vec<Tunnel<'_>> {
        let mut best: Vec<Option<Tunnel<'_>>> = vec![None; self.topology().routers.len()];
        let cuts: Vec<Cut> = self.avoided(primary, protects);
        for first in self
            .adjacencies
            .iter()
            .filter(|way| way.bar.is_none() && !primary.takes_along(way.hop.link))
            .filter(|way| !primary.excluded.contains(&way.hop.link))
        {
            let passes: Vec<(Distance, &Tree)> = cuts
                .iter()
                .map(|cut| (first.tree.at(cut.entry), self.forest.through(cut.exit)))
                .collect();
            for end in self.topology().router_ids().filter(|&end| end != first.far) {
                let (distance, slot) = (first.tree.at(end), &mut best[end.index()]);
                if passes.iter().all(|&(to_cut, onward)| distance < to_cut + onward.at(end))
                    && slot.is_none_or(|known| first.metric + distance < known.cost)
                {
                    *slot = Some(Tunnel { end, first, cost: first.metric + distance });
                }
            }
        }
        let mut space: Vec<Tunnel<'_>> = best
            .into_iter()
            .flatten()
            .filter(|tunnel| self.can_end_tunnel(tunnel.end) && self.can_send(tunnel))
            .collect();
        space.sort_unstable_by_key(|tunnel| (tunnel.cost, tunnel.end));
        space
    }

    fn can_send(&self, tunnel: &Tunnel<'_>) -> bool {
        self.tunnels().is_none() || self.carried(tunnel.backup()).is_ok()
    }

    /// Traffic goes on only from the PQ nodes that `relays` accepts. Any may deliver it itself.
    pub fn remote_lfas(
        &self,
        primary: &Adjacency<'_>,
        wanted: &Wanted<'_>,
        relays: &dyn Fn(RouterId) -> bool,
    ) -> Vec<Outcome> {
        let mut found: Vec<Option<Backup>> = vec![None; wanted.len()];
        for protects in primary.tiers() {
            Search::new(self, primary, protects, wanted).run(&mut found, relays);
        }
        let outcome = |(found, target): (Option<Backup>, &&Target)| match found {
            Some(backup) if self.passes_doubt(&backup, target) => Err(Unprotected::Uncertain),
            found => found.ok_or(Unprotected::NoPqNode),
        };
        found.into_iter().zip(wanted).map(outcome).collect()
    }
}

struct Search<'s> {
    site: &'s Site<'s>,
    primary: &'s Adjacency<'s>,
    protects: Protection,
    wanted: &'s Wanted<'s>,
    /// The last point to avoid on the primary path. Whatever passes an earlier one passes it too.
    point: Node,
    beyond: &'s Tree,
    /// The most that the distance to the point may count for. It is what makes a path downstream.
    allowance: Distance,
}

impl<'s> Search<'s> {
    fn new(
        site: &'s Site<'s>,
        primary: &'s Adjacency<'s>,
        protects: Protection,
        wanted: &'s Wanted<'s>,
    ) -> Self {
        let point: Node =
            site.avoided(primary, protects).last().map_or(site.root.into(), |cut| cut.entry);
        let (beyond, allowance): (&Tree, Distance) = match site.policy().downstream_only {
            true if point == site.root.into() => (site.forest.from(point), Distance(0)),
            true => (site.forest.through(point), primary.metric),
            false => (site.forest.through(point), Distance::UNREACHABLE),
        };
        Self { site, primary, protects, wanted, point, beyond, allowance }
    }

    fn run(&self, found: &mut [Option<Backup>], relays: &dyn Fn(RouterId) -> bool) {
        let site: &Site<'_> = self.site;
        let mut waiting: Vec<SmallVec<[usize; 1]>> = vec![SmallVec::new(); site.graph().len()];
        let mut open: usize = 0;
        for (index, target) in
            self.wanted.iter().enumerate().filter(|&(index, _)| found[index].is_none())
        {
            let exits = || target.exits.iter().map(|exit| Node::from(exit.router));
            open += usize::from(exits().any(|exit| exit != self.point));
            exits().for_each(|exit| waiting[exit.index()].push(index));
        }
        if open == 0 {
            return;
        }
        let space: Vec<Tunnel<'_>> = site.extended_p_space(self.primary, self.protects);
        let to_point: &Tree = site.forest.toward(self.point);
        let start = |tunnel: &Tunnel<'_>| {
            Distance(OFFSET.saturating_sub(to_point.at(tunnel.end).min(self.allowance).0))
        };
        let mut slack: Vec<Distance> =
            self.beyond.0.iter().map(|&far| far + Distance(OFFSET)).collect();
        let mut owner: Vec<usize> = vec![0; slack.len()];
        let (mut queue, mut lowered): (Queue, Vec<Node>) = Default::default();
        let (mut next, mut batch, mut work): (usize, usize, usize) = (0, 1, 0);
        while open > 0 && next < space.len() {
            for (at, tunnel) in space.iter().enumerate().skip(next).take(batch) {
                let end: Node = tunnel.end.into();
                for &index in waiting[end.index()].iter().filter(|_| !site.policy().downstream_only)
                {
                    if let (None, Some(cost)) =
                        (&found[index], self.wanted[index].delivered_by(tunnel.end))
                    {
                        found[index] = Some(self.backup(tunnel, cost, self.wanted[index]));
                        open -= 1;
                    }
                }
                if start(tunnel) < slack[end.index()]
                    && !site.graph().is_overloaded(end)
                    && relays(tunnel.end)
                {
                    (slack[end.index()], owner[end.index()]) = (start(tunnel), at);
                    queue.push(end, start(tunnel));
                    lowered.push(end);
                }
            }
            queue.spread(site.graph(), &site.graph().out, &mut slack, |from, arc| {
                owner[arc.to.index()] = owner[from.index()];
                lowered.push(arc.to);
                true
            });
            (next, work) = (next + batch, work + lowered.len());
            batch *= if work > EXACT_WORK * slack.len() { 2 } else { 1 };
            for &index in lowered.drain(..).flat_map(|node| &waiting[node.index()]) {
                let target: &Target = self.wanted[index];
                let ways = target
                    .exits
                    .iter()
                    .map(|exit| (slack[exit.router.index()] + exit.cost, exit.router));
                if let (None, Some((total, exit))) = (&found[index], ways.min())
                    && total < target.distance(self.beyond) + Distance(OFFSET)
                {
                    let tunnel: &Tunnel<'_> = &space[owner[exit.index()]];
                    found[index] = Some(self.backup(tunnel, total.beyond(start(tunnel)), target));
                    open -= 1;
                }
            }
        }
    }

    /// `rest` is the cost from the PQ node on.
    fn backup(&self, tunnel: &Tunnel<'_>, rest: Distance, target: &Target) -> Backup {
        let metric: Distance = self.primary.metric + target.distance(self.primary.tree);
        let mut backup: Backup = Backup {
            protects: self.protects,
            downstream: target.distance(tunnel.first.tree) < metric,
            metric: tunnel.cost + rest,
            ..tunnel.backup()
        };
        backup.protects.srlg = self.site.avoids_risks(
            self.primary,
            &backup,
            &[tunnel.first.metric, tunnel.cost],
            target,
        );
        backup
    }
}
