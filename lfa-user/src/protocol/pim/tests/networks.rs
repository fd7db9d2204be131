//! Bidirectional trees on generated networks of speakers, in virtual time. Router 0 is the RP. Link
//! `n` is each of its routers' port `n + 1`, where router `r` is host `r + 1`.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use lfa_common::multicast::Role;
use proptest::prelude::*;

use super::bench::{RP, host};
use crate::{
    net::{self, Family},
    protocol::{
        pim::{
            Attribute, Config, Flow, Hop, Policy, Progress, Rendezvous, Rpf, Site, Speaker,
            Surroundings,
        },
        tree::TreeId,
    },
};

/// Each router's port to its hosts.
const HOSTS: u32 = 99;

#[derive(Clone, Debug)]
struct Graph {
    routers: usize,
    /// Each with its routers and its metric.
    links: Vec<(BTreeSet<usize>, u64)>,
}

fn address(link: usize, router: usize) -> IpAddr {
    host(link as u32 + 1, router as u8 + 1)
}

fn group() -> TreeId {
    "*,239.1.1.1".parse().unwrap()
}

impl Graph {
    /// For each router, its distance to the RP, and the link and the router that it goes by.
    fn routes(&self, without: Option<usize>) -> Vec<Option<(u64, usize, usize)>> {
        let mut routes = vec![None; self.routers];
        routes[0] = Some((0, 0, 0));
        for _ in 0..self.routers {
            for (link, (ends, metric)) in
                self.links.iter().enumerate().filter(|(it, _)| Some(*it) != without)
            {
                for (&from, &to) in itertools::iproduct!(ends, ends) {
                    let offer = routes[to].map(|(distance, ..)| (distance + metric, link, to));
                    routes[from] = routes[from].into_iter().chain(offer).min();
                }
            }
        }
        routes
    }

    /// The secondary has a vector for each hop, up to a router that does without the primary's link.
    fn rpf(&self, router: usize) -> Option<Rpf> {
        let routes = self.routes(None);
        let (metric, link, next) = routes[router].filter(|_| router != 0)?;
        let hop = |link: usize, to, attributes| Hop {
            ifindex: link as u32 + 1,
            addresses: vec![address(link, to)],
            attributes,
        };
        let path = |routes: &[Option<(u64, usize, usize)>], from: usize| -> Vec<(usize, usize)> {
            let step = |at: usize| routes[at].filter(|_| at != 0).map(|(_, link, to)| (link, to));
            std::iter::successors(step(from), |&(_, at)| step(at)).collect()
        };
        let repair = path(&self.routes(Some(link)), router);
        let end =
            repair.iter().position(|&(_, at)| path(&routes, at).iter().all(|step| step.0 != link));
        let secondary = end.ok_or("none").map(|end| {
            let vectors =
                repair[..=end].iter().map(|&(link, to)| Attribute::Explicit(address(link, to)));
            hop(repair[0].0, repair[0].1, vectors.filter(|_| end > 0).collect())
        });
        Some(Rpf {
            primary: hop(link, next, vec![]),
            metric,
            secondaries: [secondary, Err("none")],
            next_hop: None,
        })
    }
}

struct Place(usize, Option<Arc<Rpf>>);

impl Surroundings for Place {
    fn is_own(&self, address: IpAddr) -> bool {
        if address == RP { self.0 == 0 } else { usize::from(net::octets(address)[3]) == self.0 + 1 }
    }

    fn rpf(&self, address: IpAddr) -> Option<Arc<Rpf>> {
        self.1.clone().filter(|_| address == RP)
    }

    fn adjacent(&self, _: IpAddr) -> Option<Hop> {
        None
    }

    fn progress(&self, _: TreeId) -> Option<Progress> {
        None
    }
}

struct Network {
    graph: Graph,
    routers: Vec<(Speaker, Place)>,
    members: BTreeSet<usize>,
    random: fastrand::Rng,
    now: Instant,
}

impl Network {
    fn new(graph: Graph, members: BTreeSet<usize>, seed: u64) -> Self {
        let (now, mut random) = (Instant::now(), fastrand::Rng::with_seed(seed));
        let routers = (0..graph.routers)
            .map(|at| (Speaker::new(random.u64(..), now), Place(at, None)))
            .collect();
        let mut network = Self { graph, routers, members, random, now };
        network.converge();
        network
    }

    /// Tells every router of its links and its routes.
    fn converge(&mut self) {
        let rp = Rendezvous { groups: group().group.into(), address: RP, is_bidirectional: true };
        let policy = Policy {
            rendezvous: vec![rp],
            hello_period: Duration::from_secs(2),
            holdtime: 7,
            ..Policy::default()
        };
        for (at, (speaker, place)) in self.routers.iter_mut().enumerate() {
            let links = (1..).zip(&self.graph.links).filter(|(_, (ends, _))| ends.contains(&at));
            let site = |port: u32| Site {
                addresses: vec![host(port, at as u8 + 1)],
                subnets: vec![ipnet::IpNet::new(host(port, 0), 24).unwrap()],
                is_passive: port == HOSTS,
            };
            let sites = links
                .map(|(port, _)| port)
                .chain([HOSTS])
                .map(|port| ((port, Family::V4), site(port)));
            let statics = self.members.get(&at).map(|_| (group(), HOSTS)).into_iter().collect();
            place.1 = self.graph.rpf(at).map(Arc::new);
            speaker.configure(
                Config { policy: policy.clone(), statics, ..Config::default() },
                &sites.collect(),
                self.now,
            );
        }
    }

    /// Runs for so many seconds, and loses so many messages in a hundred. Returns how many were sent.
    fn run(&mut self, seconds: u64, loss: u8) -> usize {
        let (end, mut sent) = (self.now + Duration::from_secs(seconds), 0);
        while self.now < end {
            let mut is_quiet = true;
            for from in 0..self.routers.len() {
                let (speaker, place) = &mut self.routers[from];
                speaker.advance(place, self.now);
                for (port, bytes) in
                    std::mem::take(&mut speaker.outbox).into_iter().filter(|it| it.0 != HOSTS)
                {
                    (is_quiet, sent) = (false, sent + 1);
                    for &to in
                        self.graph.links[port as usize - 1].0.iter().filter(|&&to| to != from)
                    {
                        let (speaker, place) = &mut self.routers[to];
                        if self.random.u8(..100) >= loss {
                            speaker.receive(port, &bytes, place, self.now);
                        }
                    }
                }
            }
            let next = self.routers.iter().map(|(speaker, _)| speaker.deadline()).min().unwrap();
            self.now =
                if is_quiet { next.max(self.now) } else { self.now } + Duration::from_millis(1);
        }
        sent
    }

    fn assert_one_forwarder_on_each_link(&self) {
        let routes = self.graph.routes(None);
        for (link, (ends, _)) in self.graph.links.iter().enumerate() {
            let offer = |&at: &usize| {
                let (metric, by, _) = routes[at]?;
                (at == 0 || by != link).then_some((metric, std::cmp::Reverse(address(link, at))))
            };
            let best = ends.iter().filter_map(offer).min().map(|(_, address)| (RP, address.0));
            for &at in ends {
                let port = &self.routers[at].0.ports()[&(link as u32 + 1, Family::V4)];
                assert_eq!(port.forwarders().next(), best, "router {at} on link {link}");
            }
        }
    }

    fn flow(&self, router: usize) -> Flow {
        let (speaker, place) = &self.routers[router];
        speaker
            .flow(group())
            .cloned()
            .unwrap_or_else(|| speaker.ranges(place).pop_first().unwrap().1)
    }

    /// How many copies each router's hosts get of a packet in the midst of a stream, by XDP's rules.
    /// The routers whose primary link is cut are on their secondaries.
    fn copies(&self, source: usize, cut: Option<u32>) -> BTreeMap<usize, usize> {
        let flows: Vec<Flow> = (0..self.routers.len()).map(|at| self.flow(at)).collect();
        let (mut ascended, mut copies) = (BTreeSet::new(), BTreeMap::new());
        for _first_packet_and_next in 0..2 {
            copies.clear();
            let mut arrivals = vec![(source, HOSTS, false, 0)];
            while let Some((at, port, is_marked, hops)) = arrivals.pop() {
                assert!(hops < 30, "a packet from {source} loops, with {cut:?} cut");
                let (flow, ascent) = (&flows[at], flows[at].ascent.as_ref().unwrap());
                let sets_out = !is_marked && ascent.entries.contains(&port);
                let is_cut = ascent.exit.is_some() && ascent.exit == cut;
                let ports = match flow.way(port) {
                    _ if sets_out => {
                        ascended.insert(at);
                        flow.outgoing().into_iter().chain(ascent.exit).collect()
                    }
                    Some(way)
                        if ascended.contains(&at)
                            && (way.role != Role::Primary || !way.hop.attributes.is_empty()) =>
                    {
                        continue;
                    }
                    Some(way)
                        if way.role == if is_cut { Role::Secondary } else { Role::Primary } =>
                    {
                        &way.feeds | &flow.receivers
                    }
                    Some(way) => way.feeds.clone(),
                    None => continue,
                };
                for out in ports.into_iter().filter(|&out| out != port && Some(out) != cut) {
                    let is_marked =
                        !sets_out || !ascent.marked.is_empty() && Some(out) != ascent.exit;
                    match self.graph.links.get(out as usize - 1) {
                        None => *copies.entry(at).or_default() += 1,
                        Some((ends, _)) => arrivals.extend(
                            ends.iter()
                                .filter(|&&to| to != at)
                                .map(|&to| (to, out, is_marked, hops + 1)),
                        ),
                    }
                }
            }
        }
        copies
    }

    fn assert_each_member_gets_each_packet_once(&self) {
        let routes = self.graph.routes(None);
        for source in (0..self.routers.len()).filter(|&at| routes[at].is_some()) {
            let others = self.members.iter().filter(|&&at| at != source && routes[at].is_some());
            assert_eq!(
                self.copies(source, None),
                others.map(|&at| (at, 1)).collect(),
                "from {source}"
            );
            for cut in 1..=self.graph.links.len() as u32 {
                let copies = self.copies(source, Some(cut));
                assert!(
                    copies.iter().all(|(&at, &count)| count == 1 && at != source),
                    "from {source} without port {cut}: {copies:?}"
                );
            }
        }
    }
}

/// A tree, and some more links and LANs.
fn graphs() -> impl Strategy<Value = Graph> {
    (3..9_usize).prop_flat_map(|routers| {
        let parents = prop::collection::vec((any::<usize>(), 1..4_u64), routers - 1);
        let ends = prop_oneof![4 => prop::collection::btree_set(0..routers, 2), 1 => prop::collection::btree_set(0..routers, 3)];
        (parents, prop::collection::vec((ends, 1..9_u64), 0..5)).prop_map(move |(parents, more)| {
            let tree = (1..).zip(parents).map(|(at, (parent, metric))| ([parent % at, at].into(), metric));
            Graph { routers, links: tree.chain(more).collect() }
        })
    })
}

/// Router 6 is the designated forwarder of the LAN, which router 2's secondary would cross to reach it.
#[test]
fn a_secondary_s_vectors_do_not_keep_a_designated_forwarder_from_serving_its_lan() {
    let links: [(&[usize], u64); 10] = [
        (&[0, 1], 3),
        (&[0, 2], 2),
        (&[3], 8),
        (&[3, 4], 1),
        (&[2, 5], 3),
        (&[5, 6], 1),
        (&[0, 1], 4),
        (&[1, 4, 6], 4),
        (&[5, 6], 4),
        (&[2, 6], 1),
    ];
    let links = links.map(|(ends, metric)| (ends.iter().copied().collect(), metric)).into();
    let mut network =
        Network::new(Graph { routers: 7, links }, [2, 3, 5].into(), 1_398_547_441_950_569_475);
    network.run(13, 0);
    network.assert_one_forwarder_on_each_link();
    network.assert_each_member_gets_each_packet_once();
}

#[test]
fn a_link_gets_a_forwarder_again_after_all_the_offers_of_its_old_one_were_lost() {
    let links = vec![([0, 1].into(), 1), ([1, 2].into(), 1), ([0, 2].into(), 5)];
    let mut network = Network::new(Graph { routers: 3, links }, [1].into(), 1);
    network.run(6, 0);
    // Router 1 now reaches the RP by router 2. It tells of that while every message is lost.
    network.graph.links[0].1 = 9;
    network.converge();
    network.run(1, 100);
    network.run(6, 0);
    network.assert_one_forwarder_on_each_link();
    network.assert_each_member_gets_each_packet_once();
}

proptest! {
    #[test]
    fn each_link_gets_its_best_forwarder_and_no_packet_loops_or_repeats(
        graph in graphs(),
        members in prop::collection::btree_set(0..8_usize, 1..6),
        changes in prop::collection::vec((any::<usize>(), 1..9_u64, any::<bool>()), 0..3),
        loss in prop_oneof![Just(0), 0..50_u8],
        seed: u64,
    ) {
        let members = members.into_iter().map(|at| at % graph.routers).collect();
        let mut network = Network::new(graph, members, seed);
        for (link, metric, is_unplugged) in changes {
            network.run(seed % 3, loss);
            let count = network.graph.links.len();
            let (ends, old) = &mut network.graph.links[link % count];
            *old = metric;
            if is_unplugged {
                ends.pop_first();
            }
            network.converge();
        }
        network.run(1, loss);
        network.run(12, 0);
        network.assert_one_forwarder_on_each_link();
        // By then the Joins and Prunes that were lost have been repeated or have expired.
        network.run(if loss > 0 { 220 } else { 0 }, 0);
        network.assert_each_member_gets_each_packet_once();
        let ends: usize = network.graph.links.iter().map(|(ends, _)| ends.len()).sum();
        prop_assert!(network.run(10, 0) <= 14 * ends, "some election does not end");
    }

    #[test]
    fn a_lone_member_gets_the_rp_s_stream_whenever_its_secondary_crosses_no_lan(graph in graphs(), seed: u64) {
        let member = graph.routers - 1;
        let mut network = Network::new(graph, [member].into(), seed);
        network.run(6, 0);
        let has_lan = network.graph.links.iter().any(|(ends, _)| ends.len() > 2);
        let rpf = network.graph.rpf(member).unwrap();
        let copies = network.copies(0, Some(rpf.primary.ifindex));
        prop_assert!(has_lan || copies.len() == usize::from(rpf.secondaries[0].is_ok()));
    }
}
