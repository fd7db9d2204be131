//! One interface in one family: its PIM neighbours, its designated router and its receivers.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use super::message::Hello;
use crate::{
    net,
    protocol::{datagram::Fault, membership::Querier},
};

const HELLO_PERIOD: Duration = Duration::from_secs(30);
const HOLDTIME: u16 = 105;
/// A port that has just come up may drop what is sent, so the first Hellos come a second apart.
const FIRST_HELLOS: u8 = 3;
const PRUNE_DELAY: Duration = Duration::from_secs(3);
const MAX_NEIGHBORS: usize = 256;

/// The end of a holdtime. The highest one is for ever.
pub fn expiry(holdtime: u16, now: Instant) -> Instant {
    now + Duration::from_secs(if holdtime == u16::MAX { u32::MAX.into() } else { holdtime.into() })
}

pub struct Port {
    /// The source of its messages.
    pub address: IpAddr,
    pub(super) hello: Hello,
    next_hello: Instant,
    hellos: u8,
    neighbors: BTreeMap<IpAddr, (Hello, Instant)>,
    pub(super) querier: Querier,
}

impl Port {
    /// `addresses` are all that it has in the family. None if none can be a source.
    pub(super) fn new(
        addresses: &[IpAddr],
        priority: u32,
        generation: u32,
        now: Instant,
    ) -> Option<Self> {
        let address: IpAddr =
            *addresses.iter().find(|&&address| address.is_ipv4() || net::is_link_local(address))?;
        let hello: Hello = Hello {
            holdtime: HOLDTIME,
            prune_delay: None,
            priority: Some(priority),
            generation: Some(generation),
            addresses: addresses.iter().copied().filter(|&other| other != address).collect(),
            takes_attributes: true,
        };
        Some(Self {
            address,
            hello,
            next_hello: now,
            hellos: 0,
            neighbors: BTreeMap::new(),
            querier: Querier::new(address, now),
        })
    }

    pub(super) fn owns(&self, address: IpAddr) -> bool {
        address == self.address || self.hello.addresses.contains(&address)
    }

    /// Takes over another's list of addresses, and tells the neighbours if it is new.
    pub(super) fn renumber(&mut self, other: Self, now: Instant) {
        if std::mem::replace(&mut self.hello.addresses, other.hello.addresses)
            != self.hello.addresses
        {
            self.next_hello = now;
        }
    }

    pub fn neighbors(&self) -> impl ExactSizeIterator<Item = IpAddr> {
        self.neighbors.keys().copied()
    }

    pub(super) fn is_neighbor(&self, address: IpAddr) -> bool {
        self.neighbors.contains_key(&address)
    }

    /// The neighbour that has one of these addresses.
    pub(super) fn find(&self, addresses: &[IpAddr]) -> Option<IpAddr> {
        let listed = || {
            self.neighbors.iter().find(|(_, (hello, _))| {
                hello.addresses.iter().any(|other| addresses.contains(other))
            })
        };
        addresses
            .iter()
            .copied()
            .find(|&address| self.is_neighbor(address))
            .or_else(|| listed().map(|(address, _)| *address))
    }

    /// Every router on a link must be able to read a Join (RFC 5384 section 3.2).
    pub(super) fn takes_attributes(&self) -> bool {
        self.neighbors.values().all(|(hello, _)| hello.takes_attributes)
    }

    pub(super) fn is_lan(&self) -> bool {
        self.neighbors.len() > 1
    }

    /// How long other routers get to override a Prune.
    pub(super) fn prune_delay(&self) -> Duration {
        let announced = self.neighbors.values().filter_map(|(hello, _)| hello.prune_delay);
        if self.is_lan() { announced.fold(PRUNE_DELAY, Duration::max) } else { Duration::ZERO }
    }

    /// RFC 7761 section 4.3.2.
    pub fn designated(&self) -> IpAddr {
        let others = self.neighbors.iter().map(|(address, (hello, _))| (hello.priority, *address));
        let all = others.chain([(self.hello.priority, self.address)]);
        let has_priorities: bool = all.clone().all(|(priority, _)| priority.is_some());
        all.max_by_key(|&(priority, address)| (priority.filter(|_| has_priorities), address))
            .map_or(self.address, |(_, address)| address)
    }

    /// Returns whether anything is new. A neighbour that has started gets a Hello at once.
    pub(super) fn hear(&mut self, from: IpAddr, hello: Hello, now: Instant) -> Result<bool, Fault> {
        if self.neighbors.len() >= MAX_NEIGHBORS && !self.is_neighbor(from) {
            return Err(Fault::OverLimit);
        }
        let until: Instant = expiry(hello.holdtime, now);
        let is_new: bool =
            self.neighbors.insert(from, (hello.clone(), until)).is_none_or(|(old, _)| old != hello);
        if is_new {
            self.next_hello = now;
        }
        Ok(is_new)
    }

    /// Returns the neighbours that are gone.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<IpAddr> {
        self.neighbors
            .extract_if(.., |_, (_, until)| now >= *until)
            .map(|(address, _)| address)
            .collect()
    }

    /// If a Hello is due, whether it is one of the first.
    pub(super) fn take_hello(&mut self, now: Instant) -> Option<bool> {
        (now >= self.next_hello).then(|| {
            self.hellos = self.hellos.saturating_add(1);
            self.next_hello = now
                + if self.hellos <= FIRST_HELLOS { Duration::from_secs(1) } else { HELLO_PERIOD };
            self.hellos <= FIRST_HELLOS + 1
        })
    }

    pub(super) fn deadline(&self) -> Instant {
        self.neighbors
            .values()
            .map(|(_, until)| *until)
            .fold(self.next_hello.min(self.querier.deadline()), Instant::min)
    }
}
