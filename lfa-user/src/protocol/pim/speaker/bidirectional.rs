//! Bidirectional trees (RFC 5015): each link's designated forwarder, and the way toward the RP.
//!
//! A secondary carries only traffic from the RP's side. Its copies are marked, since they may cross a
//! link toward the designated forwarder, and XDP drops those of streams that it has itself sent
//! toward the RP. So nothing goes up twice, and nothing that went up comes down again.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Instant,
};

use ipnet::IpNet;
use lfa_common::multicast::Role;

use super::{Speaker, state::Tree};
use crate::{
    net::{self, Family},
    protocol::{
        datagram::Fault,
        pim::{
            election::Election,
            message::{Attribute, Ballot, INFINITE, Vote},
            port::Port,
            upstream::{Ascent, Demand, Flow, Hop, Rpf, Surroundings, Way},
        },
        tree::TreeId,
    },
};

/// Where this router stands toward one RP.
#[derive(Default, PartialEq, Eq)]
pub struct Standing {
    /// None for the router that has the RP's address to itself, or no route to it.
    upstream: Option<Hop>,
    /// The designated forwarder there.
    forwarder: Option<IpAddr>,
    /// The ports where it is that itself.
    won: BTreeSet<u32>,
}

impl Speaker {
    /// The way to an RP, and the metric. Where its address is on a link, that link is the tree's root.
    fn locate(&self, rp: IpAddr, around: &impl Surroundings) -> (Option<Hop>, u64) {
        let has_it =
            |subnet: &IpNet| subnet.contains(&rp) && subnet.prefix_len() < subnet.max_prefix_len();
        let link: Option<(&(u32, Family), &Port)> =
            self.ports.iter().find(|(_, port)| port.site.subnets.iter().any(has_it));
        match (link, around.rpf(rp).filter(|_| !self.config.is_cut_off)) {
            (Some((&(ifindex, _), _)), _) => (Some(Rpf::attached(ifindex).primary), 0),
            (None, Some(rpf)) => (Some(rpf.primary.clone()), rpf.metric.min(INFINITE - 1)),
            (None, None) => (None, if around.is_own(rp) { 0 } else { INFINITE }),
        }
    }

    /// Brings every election up to date.
    pub(super) fn elect(&mut self, around: &impl Surroundings, now: Instant) {
        let all = self.config.policy.rendezvous.iter().filter(|_| !self.config.is_uninformed);
        let rps: BTreeSet<IpAddr> =
            all.filter(|rp| rp.is_bidirectional).map(|rp| rp.address).collect();
        self.ports.values_mut().for_each(|port| port.elections.retain(|rp, _| rps.contains(rp)));
        let standings: BTreeMap<IpAddr, Standing> =
            rps.into_iter().map(|rp| (rp, self.elect_for(rp, around, now))).collect();
        if std::mem::replace(&mut self.standings, standings) != self.standings {
            self.reconsider();
        }
    }

    fn elect_for(&mut self, rp: IpAddr, around: &impl Surroundings, now: Instant) -> Standing {
        let (upstream, metric): (Option<Hop>, u64) = self.locate(rp, around);
        let (mut standing, mut votes): (Standing, Vec<(u32, Vote)>) = Default::default();
        for (&(ifindex, _), port) in
            self.ports.iter_mut().filter(|(key, _)| key.1 == net::family(rp))
        {
            let hop: Option<&Hop> = upstream.as_ref().filter(|hop| hop.ifindex == ifindex);
            let metric: u64 = if hop.is_some() { INFINITE } else { metric };
            let known: Option<Election> = port.elections.remove(&rp);
            if port.is_passive() || hop.is_some_and(|hop| hop.addresses.is_empty()) {
                standing.won.extend((metric != INFINITE).then_some(ifindex));
                continue;
            }
            let mut election: Election = known
                .unwrap_or_else(|| Election::new(port.address, metric, self.random.u64(..), now));
            election.set_metric(metric, now);
            if election.winner().is_some_and(|winner| port.find(&[winner]).is_none()) {
                election.lose_forwarder(now);
            }
            votes.extend(election.advance(now).map(|vote| (ifindex, vote)));
            standing.won.extend(election.has_won().then_some(ifindex));
            standing.forwarder = standing.forwarder.or(hop.and(election.winner()));
            port.elections.insert(rp, election);
        }
        votes.into_iter().for_each(|(port, vote)| self.vote(port, rp, vote));
        Standing { upstream, ..standing }
    }

    fn vote(&mut self, ifindex: u32, rp: IpAddr, vote: Vote) {
        let family: Family = net::family(rp);
        let metric: u64 = self.ports[&(ifindex, family)].elections[&rp].metric();
        self.send(ifindex, family, &Ballot { rp, metric, vote }.to_bytes());
    }

    /// After each Hello, for a neighbour that is new or has missed the election (section 3.5.6).
    pub(super) fn send_reminders(&mut self, ifindex: u32, family: Family) {
        let Some(port) = self.ports.get_mut(&(ifindex, family)) else { return };
        let votes: Vec<(IpAddr, Vote)> =
            port.elections.iter_mut().filter_map(|(rp, it)| Some((*rp, it.remind()?))).collect();
        for (rp, vote) in votes {
            self.vote(ifindex, rp, vote);
        }
    }

    pub(super) fn hear_ballot(
        &mut self,
        ifindex: u32,
        from: IpAddr,
        Ballot { rp, metric, vote }: Ballot,
        now: Instant,
    ) -> Result<(), Fault> {
        let port: Option<&mut Port> = self.ports.get_mut(&(ifindex, net::family(rp)));
        let election: &mut Election =
            port.and_then(|port| port.elections.get_mut(&rp)).ok_or(Fault::Unsupported)?;
        if let Some(answer) = election.hear((metric, Reverse(from)), vote, now) {
            self.vote(ifindex, rp, answer);
        }
        Ok(())
    }

    pub(super) fn is_forwarder(&self, rp: IpAddr, port: u32) -> bool {
        self.standings.get(&rp).is_some_and(|standing| standing.won.contains(&port))
    }

    /// What becomes of the packets of groups that have an RP and no tree. Those of a sparse group are
    /// only reported.
    pub fn ranges(&self, around: &impl Surroundings) -> BTreeMap<IpNet, Flow> {
        let flow = |rp: IpAddr| self.bidirectional_flow(rp, &Demand::default(), around);
        let all = self.config.policy.rendezvous.iter();
        all.map(|rp| {
            (rp.groups, if rp.is_bidirectional { flow(rp.address) } else { Flow::default() })
        })
        .collect()
    }

    /// Takes the ports out of a tree's flow whose hosts want only the sources that they have named.
    pub(super) fn set_selective_aside(&self, id: TreeId, tree: &mut Tree, flow: &mut Flow) {
        let listeners: BTreeSet<u32> = self.listeners(id, tree);
        let is_selective = |port: &u32| !listeners.contains(port) && !tree.is_joined_on(*port);
        tree.selective = flow.receivers.extract_if(.., is_selective).collect();
    }

    /// The flow of a source that hosts here name or exclude, if it differs from its group's. PIM
    /// cannot prune one source off a bidirectional tree, so this sends no Joins and only filters.
    pub(super) fn filtered_flow(
        &self,
        id: TreeId,
        tree: &Tree,
        around: &impl Surroundings,
        now: Instant,
    ) -> Option<Flow> {
        let shared: &Tree = self.trees.get(&TreeId::shared(id.group))?;
        let mut flow: Flow = tree.source.inherit(shared, &self.listeners(id, shared), now);
        for way in &mut flow.ways {
            way.is_borrowed = true;
        }
        flow.first = around.progress(TreeId::shared(id.group)).map(|it| it.active);
        (flow.receivers != shared.flow.receivers).then_some(flow)
    }

    pub(super) fn bidirectional_flow(
        &self,
        rp: IpAddr,
        demand: &Demand,
        around: &impl Surroundings,
    ) -> Flow {
        let (mut flow, none): (Flow, Standing) =
            (self.shared_flow(rp, demand, around), Standing::default());
        let Standing { upstream, forwarder, won } = self.standings.get(&rp).unwrap_or(&none);
        let port = |ifindex: u32| self.ports.get(&(ifindex, net::family(rp)));
        if let Some(hop) = upstream {
            flow.ways.retain(|way| way.role != Role::Primary || way.hop.ifindex == hop.ifindex);
            let is_new: bool = flow.way(hop.ifindex).is_none();
            let primary: &mut Way = flow.add(hop.clone(), Role::Primary, 0);
            (primary.joined, primary.is_borrowed) = (*forwarder, is_new);
            flow.obstacle = (!is_new && forwarder.is_none() && !hop.addresses.is_empty())
                .then_some("the link toward its RP has no designated forwarder");
        }
        // On a LAN, only the designated forwarder may send.
        let is_barred = |way: &mut Way| {
            let lan: Option<&Port> = port(way.hop.ifindex).filter(|port| port.is_lan());
            way.role == Role::Secondary
                && lan.is_some_and(|lan| {
                    lan.elections.get(&rp).and_then(Election::winner) != way.joined
                })
        };
        if flow.ways.extract_if(.., is_barred).count() > 0 {
            flow.reason = Some("the alternate is on a LAN, and is not its designated forwarder");
        }
        // A vector is what tells a secondary's Join from one that has missed an election.
        for way in flow.ways.iter_mut().filter(|way| way.role == Role::Secondary) {
            if way.hop.attributes.is_empty()
                && port(way.hop.ifindex).is_some_and(Port::takes_attributes)
            {
                way.hop.attributes.extend(way.joined.map(Attribute::Explicit));
            }
        }
        let exit: Option<u32> =
            upstream.as_ref().map(|hop| hop.ifindex).filter(|&it| port(it).is_some());
        flow.ascent = Some(Ascent { entries: won.clone(), exit, marked: demand.marked.clone() });
        flow
    }
}
