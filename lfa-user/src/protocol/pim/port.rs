//! One interface in one family: its PIM neighbours, its designated router and its receivers.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use ipnet::IpNet;

use super::{
    config::{Config, Policy},
    election::Election,
    message::Hello,
};
use crate::{
    net,
    protocol::{datagram::Fault, membership::Querier, tree::TreeId},
};

/// A port that has just come up may drop what is sent, so the first Hellos come a second apart.
const FIRST_HELLOS: u8 = 3;
const PRUNE_DELAY: Duration = Duration::from_secs(3);
/// How long a new designated router gets to learn of the receivers and to join their trees.
const HANDOVER: Duration = Duration::from_secs(15);
const MAX_NEIGHBORS: usize = 256;

/// The end of a holdtime. The highest one is for ever.
pub fn expiry(holdtime: u16, now: Instant) -> Instant {
    now + Duration::from_secs(if holdtime == u16::MAX { u32::MAX.into() } else { holdtime.into() })
}

/// What an interface has in one family.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    pub addresses: Vec<IpAddr>,
    /// Where its neighbours' addresses lie.
    pub subnets: Vec<IpNet>,
    /// It has hosts only, so PIM is neither sent nor heard.
    pub is_passive: bool,
}

struct Neighbor {
    hello: Hello,
    until: Instant,
    /// BFD has found it dead. It is kept for as long as its Hello holds, and so is its session.
    is_silent: bool,
}

pub struct Port {
    /// The source of its messages.
    pub address: IpAddr,
    pub(super) site: Site,
    pub(super) hello: Hello,
    period: Duration,
    next_hello: Instant,
    hellos: u8,
    neighbors: BTreeMap<IpAddr, Neighbor>,
    pub(super) querier: Querier,
    /// By RP.
    pub(super) elections: BTreeMap<IpAddr, Election>,
    was_designated: bool,
    /// The trees that it goes on forwarding until the new designated router does, and for how long.
    handover: Option<(Instant, BTreeSet<TreeId>)>,
}

impl Port {
    /// None if no address can be a source.
    pub(super) fn source(site: &Site) -> Option<IpAddr> {
        site.addresses
            .iter()
            .copied()
            .find(|&address| address.is_ipv4() || net::is_link_local(address))
    }

    /// It is ready after [`Port::configure`].
    pub(super) fn new(address: IpAddr, generation: u32, now: Instant) -> Self {
        Self {
            address,
            site: Site::default(),
            hello: Hello { generation: Some(generation), ..Hello::default() },
            period: Duration::ZERO,
            next_hello: now,
            hellos: 0,
            neighbors: BTreeMap::new(),
            querier: Querier::new(address, now),
            elections: BTreeMap::new(),
            was_designated: false,
            handover: None,
        }
    }

    /// The neighbours are told of what is new.
    pub(super) fn configure(&mut self, site: &Site, config: &Config, now: Instant) {
        let policy: &Policy = &config.policy;
        let hello: Hello = Hello {
            holdtime: policy.holdtime,
            prune_delay: None,
            priority: Some(if config.is_cut_off { 0 } else { policy.priority }),
            generation: self.hello.generation,
            addresses: site.addresses.iter().copied().filter(|&it| it != self.address).collect(),
            takes_attributes: true,
            is_bidirectional: policy.rendezvous.iter().any(|rp| rp.is_bidirectional),
        };
        if hello != self.hello {
            self.next_hello = now;
        }
        (self.hello, self.site, self.period) = (hello, site.clone(), policy.hello_period);
    }

    pub fn is_passive(&self) -> bool {
        self.site.is_passive
    }

    pub(super) fn owns(&self, address: IpAddr) -> bool {
        self.site.addresses.contains(&address)
    }

    /// In IPv6, messages come from link-local addresses.
    pub(super) fn is_on_link(&self, address: IpAddr) -> bool {
        address.is_ipv6() || self.site.subnets.iter().any(|subnet| subnet.contains(&address))
    }

    fn living(&self) -> impl Iterator<Item = (IpAddr, &Hello)> + Clone {
        let living = self.neighbors.iter().filter(|(_, neighbor)| !neighbor.is_silent);
        living.map(|(address, neighbor)| (*address, &neighbor.hello))
    }

    pub fn neighbors(&self) -> impl Iterator<Item = IpAddr> {
        self.living().map(|(address, _)| address)
    }

    /// Each router whose Hello holds, dead or alive: its addresses, first the one that it sends from.
    pub fn known(&self) -> impl Iterator<Item = Vec<IpAddr>> {
        let all = self.neighbors.iter();
        all.map(|(address, neighbor)| [&[*address], &neighbor.hello.addresses[..]].concat())
    }

    /// Those that would take a bidirectional tree for a sparse one.
    pub fn unidirectional(&self) -> impl Iterator<Item = IpAddr> {
        let others = self.living().filter(|(_, hello)| !hello.is_bidirectional);
        others.filter(|_| !self.elections.is_empty()).map(|(address, _)| address)
    }

    /// The designated forwarder for each RP that has one.
    pub fn forwarders(&self) -> impl Iterator<Item = (IpAddr, IpAddr)> {
        self.elections.iter().filter_map(|(rp, election)| Some((*rp, election.winner()?)))
    }

    pub(super) fn is_known(&self, address: IpAddr) -> bool {
        self.neighbors.contains_key(&address)
    }

    /// The neighbour that has one of these addresses.
    pub(super) fn find(&self, addresses: &[IpAddr]) -> Option<IpAddr> {
        let is_listed =
            |(_, hello): &(IpAddr, &Hello)| hello.addresses.iter().any(|it| addresses.contains(it));
        let direct: Option<IpAddr> = self.neighbors().find(|address| addresses.contains(address));
        direct.or_else(|| self.living().find(is_listed).map(|(address, _)| address))
    }

    /// Every router on a link must be able to read a Join (RFC 5384 section 3.2).
    pub(super) fn takes_attributes(&self) -> bool {
        self.living().all(|(_, hello)| hello.takes_attributes)
    }

    pub(super) fn is_lan(&self) -> bool {
        self.neighbors.len() > 1
    }

    /// How long other routers get to override a Prune.
    pub(super) fn prune_delay(&self) -> Duration {
        let announced = self.living().filter_map(|(_, hello)| hello.prune_delay);
        if self.is_lan() { announced.fold(PRUNE_DELAY, Duration::max) } else { Duration::ZERO }
    }

    /// The designated router, if one other were not there (RFC 7761 section 4.3.2).
    fn elected(&self, absent: Option<IpAddr>) -> IpAddr {
        let others = self.living().filter(|(address, _)| Some(*address) != absent);
        let all = others.chain([(self.address, &self.hello)]);
        let has_priorities: bool = all.clone().all(|(_, hello)| hello.priority.is_some());
        all.max_by_key(|&(address, hello)| (hello.priority.filter(|_| has_priorities), address))
            .map_or(self.address, |(address, _)| address)
    }

    pub fn designated(&self) -> IpAddr {
        self.elected(None)
    }

    pub(super) fn is_designated(&self) -> bool {
        self.designated() == self.address
    }

    /// The designated router, if this one would be the next.
    pub fn stands_by_for(&self) -> Option<IpAddr> {
        Some(self.designated())
            .filter(|&other| other != self.address && self.elected(Some(other)) == self.address)
    }

    pub(super) fn hands_over(&self, tree: TreeId) -> bool {
        self.handover.as_ref().is_some_and(|(_, trees)| trees.contains(&tree))
    }

    /// The new designated router forwards this tree. Returns whether this one still did.
    pub(super) fn end_handover(&mut self, tree: TreeId) -> bool {
        self.handover.as_mut().is_some_and(|(_, trees)| trees.remove(&tree))
    }

    /// Begins a handover, or ends it. Returns the trees that it no longer forwards.
    pub(super) fn follow_designation(&mut self, policy: &Policy, now: Instant) -> BTreeSet<TreeId> {
        let is_designated: bool = self.is_designated();
        if std::mem::replace(&mut self.was_designated, is_designated) && !is_designated {
            let trees = self.querier.trees().flat_map(|asked| policy.serving(asked));
            self.handover = Some((now + HANDOVER, trees.collect()));
        }
        let ended: Option<(Instant, BTreeSet<TreeId>)> =
            self.handover.take_if(|(until, _)| is_designated || now >= *until);
        ended.map(|(_, trees)| trees).unwrap_or_default()
    }

    /// Returns whether anything is new. A neighbour that has started gets a Hello at once.
    pub(super) fn hear(&mut self, from: IpAddr, hello: Hello, now: Instant) -> Result<bool, Fault> {
        if self.neighbors.len() >= MAX_NEIGHBORS && !self.is_known(from) {
            return Err(Fault::OverLimit);
        }
        let old: Option<&Neighbor> = self.neighbors.get(&from);
        let is_new: bool = old.is_none_or(|old| old.hello != hello);
        let (until, is_silent): (Instant, bool) =
            (expiry(hello.holdtime, now), old.is_some_and(|old| old.is_silent));
        self.neighbors.insert(from, Neighbor { hello, until, is_silent });
        if is_new {
            self.next_hello = now;
        }
        Ok(is_new)
    }

    /// Returns whether that is news.
    pub(super) fn set_silent(&mut self, address: IpAddr, is_silent: bool, now: Instant) -> bool {
        let is_news: bool = (self.neighbors.get_mut(&address))
            .is_some_and(|it| std::mem::replace(&mut it.is_silent, is_silent) != is_silent);
        if is_news && is_silent {
            self.conclude_if_alone(now);
        } else if is_news {
            self.next_hello = now;
        }
        is_news
    }

    fn conclude_if_alone(&mut self, now: Instant) {
        if self.living().next().is_none() {
            self.elections.values_mut().for_each(|election| election.conclude(now));
        }
    }

    /// Returns the neighbours that are gone.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<IpAddr> {
        let gone = self.neighbors.extract_if(.., |_, neighbor| now >= neighbor.until);
        let gone: Vec<IpAddr> = gone.map(|(address, _)| address).collect();
        if !gone.is_empty() {
            self.conclude_if_alone(now);
        }
        gone
    }

    /// If a Hello is due, whether it is one of the first.
    pub(super) fn take_hello(&mut self, now: Instant) -> Option<bool> {
        (now >= self.next_hello).then(|| {
            self.hellos = self.hellos.saturating_add(1);
            let most: Duration =
                if self.hellos <= FIRST_HELLOS { Duration::from_secs(1) } else { Duration::MAX };
            self.next_hello = now + self.period.min(most);
            self.hellos <= FIRST_HELLOS + 1
        })
    }

    pub(super) fn deadline(&self) -> Instant {
        (self.neighbors.values().map(|neighbor| neighbor.until))
            .chain(self.elections.values().filter_map(Election::deadline))
            .chain(self.handover.as_ref().map(|(until, _)| *until))
            .fold(self.next_hello.min(self.querier.deadline()), Instant::min)
    }
}
