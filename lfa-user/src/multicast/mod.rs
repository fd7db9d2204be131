//! Multicast-only fast reroute: the PIM speaker on real ports, and its trees in XDP.
//!
//! XDP alone chooses between the copies of a stream, so nothing here has a part in a failover.

mod context;
mod fitting;
mod lag;
pub mod local;
mod neighbors;
mod outputs;
mod ports;
mod relay;
mod routed;
mod rpf;
pub mod status;
mod table;
mod wire;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::{
    board::{NextHop, PeerSlot},
    multicast::{Handed, MAX_TREES, marked_mac},
};

pub use self::context::Context;
use self::{
    fitting::Fitter,
    lag::Lags,
    routed::{BATCH, RoutedSockets},
    rpf::{Cache, View},
    table::{Entry, Table},
};
use crate::{
    fib::bpf::{MulticastMaps, Program, Ring},
    kernel::packet_socket::PacketSocket,
    model::Adjacency,
    net::{self, Family},
    protocol::{
        datagram::{Datagram, PIM},
        pim::{Config, Flow, Policy, Routed, Sites, Speaker},
        stream,
        tree::TreeId,
    },
    thread::Helper,
};

/// For each source, the least time between two looks at the unicast routes, which may change all
/// the time.
const RECHECK: Duration = Duration::from_micros(100);
/// How long another daemon's PIM message keeps `lfa` off its interface.
const FOREIGN_HOLDTIME: Duration = Duration::from_secs(105);
/// By then, neighbours have repeated their Joins and receivers have answered the first query.
const WARM_UP: Duration = Duration::from_millis(2200);
/// By then, designated forwarders are elected.
const ELECTION: Duration = Duration::from_millis(600);

#[derive(Clone, Debug, Default)]
pub struct MulticastOptions {
    /// Each with the name of its interface.
    pub joins: Vec<(TreeId, String)>,
    pub policy: Policy,
    /// The interfaces that have hosts only.
    pub passive: Vec<String>,
    /// The device of this machine's own senders and receivers.
    pub local: Option<String>,
    /// In Asserts and elections, whatever the route's protocol.
    pub preference: Option<u32>,
    pub silence: Duration,
    pub merges: bool,
}

impl MulticastOptions {
    /// Without those that a reload takes.
    pub fn fixed(self) -> Self {
        Self {
            joins: Vec::new(),
            policy: Policy::default(),
            passive: Vec::new(),
            preference: None,
            ..self
        }
    }
}

type Egress = (u32, [NextHop; 2]);

pub struct Multicast {
    pub options: MulticastOptions,
    speaker: Speaker,
    table: Table,
    cache: Cache,
    socket: PacketSocket,
    routed: RoutedSockets,
    reports: Ring,
    lags: Lags,
    fitter: Fitter,
    _relay: Helper<()>,
    /// What the speaker was last told of.
    configured: (Config, Sites),
    /// What XDP has for the groups without a tree.
    ranges: BTreeMap<IpNet, Flow>,
    /// BFD's word for each neighbour that has one, by port and address.
    peers: BTreeMap<(u32, IpAddr), PeerSlot>,
    /// What the ports could do and who the neighbours were, at the last writing of outputs.
    written: (Vec<Egress>, Vec<Adjacency>),
    in_kernel: Vec<(String, Family)>,
    /// Those whose ports pass all multicast for the socket.
    listening: BTreeSet<u32>,
    /// Where another daemon has sent PIM, and until when that counts.
    foreign: BTreeMap<(u32, Family), Instant>,
    /// Some adjacency has worked since the start.
    was_connected: bool,
    /// The unicast routes may have changed since they were last checked.
    is_outdated: bool,
    checked: Instant,
    /// No more messages were waiting.
    is_drained: bool,
    warm_at: Instant,
    warnings: BTreeSet<String>,
    /// The trees that XDP has no room for, and why.
    unwritten: BTreeMap<Entry, String>,
}

impl Multicast {
    /// `stamp` tells this machine from others.
    pub fn start(
        program: &mut Program,
        options: MulticastOptions,
        restore_after: Duration,
        stamp: u64,
    ) -> Result<Self> {
        let now: Instant = Instant::now();
        let maps: MulticastMaps = program.take_multicast()?;
        Ok(Self {
            speaker: Speaker::new(fastrand::u64(..), now),
            _relay: relay::start(
                program.take_ring("RELAY")?,
                maps.outputs.clone(),
                marked_mac(stamp),
            )?,
            table: Table::new(maps, options.silence, options.merges, restore_after, stamp),
            options,
            is_drained: true,
            cache: Cache::default(),
            socket: wire::open()?,
            routed: RoutedSockets::open()?,
            reports: program.take_ring("REPORTS")?,
            lags: Lags::new(),
            fitter: Fitter::default(),
            ranges: BTreeMap::new(),
            peers: BTreeMap::new(),
            configured: Default::default(),
            written: Default::default(),
            in_kernel: Vec::new(),
            listening: BTreeSet::new(),
            foreign: BTreeMap::new(),
            was_connected: false,
            is_outdated: false,
            checked: now,
            warm_at: now + WARM_UP,
            warnings: BTreeSet::new(),
            unwritten: BTreeMap::new(),
        })
    }

    /// When one is readable, [`Multicast::settle`] is due.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.routed.descriptors().chain([self.socket.as_fd(), self.reports.as_fd()])
    }

    pub fn is_warm(&self) -> bool {
        Instant::now() >= self.warm_at
    }

    /// Reads what is waiting. Returns whether another daemon has appeared on some port.
    fn receive(&mut self, context: Context<'_>, now: Instant) -> bool {
        let view: View<'_> = View::new(context, &self.table, &self.cache, &self.options);
        let known: usize = self.foreign.len();
        // A packet that has come natively is known before the Register that holds it too.
        let (routed, is_drained): (Vec<Routed>, bool) = self.routed.receive();
        let mut reports: usize = 0;
        for (head, packet) in std::iter::from_fn(|| self.reports.next_handed()).take(BATCH) {
            self.speaker.observe(head.ifindex(), &packet, head.has(Handed::ACCEPTED), &view, now);
            reports += 1;
        }
        // Beside another PIM daemon, what is not to or from one of this router's RPs is that one's.
        let is_alone: bool = self.foreign.is_empty() && self.in_kernel.is_empty();
        let is_own = |message: &&Routed| {
            let mut rps = self.options.policy.rendezvous.iter();
            is_alone || rps.any(|rp| [message.source, message.destination].contains(&rp.address))
        };
        routed
            .iter()
            .filter(is_own)
            .for_each(|message| self.speaker.receive_routed(message, &view, now));
        self.is_drained = is_drained && reports < BATCH;
        // The kernel sends an IGMP or MLD report when a program on the router joins or leaves.
        let mut has_kernel_reported: bool = false;
        self.is_drained &= self.socket.drain(|arrival, bytes| {
            if !arrival.is_outgoing {
                self.speaker.receive(arrival.ifindex, bytes, &view, now);
            } else if let Some(Datagram { protocol: PIM, source, destination, .. }) =
                Datagram::parse(bytes)
                && destination.is_multicast()
            {
                self.foreign.insert((arrival.ifindex, net::family(source)), now + FOREIGN_HOLDTIME);
            } else {
                has_kernel_reported = true;
            }
        });
        if has_kernel_reported {
            self.follow_local_members(context);
        }
        self.foreign.len() > known
    }

    /// Acts on the messages that wait, on new ports or routes, and on whatever is due. XDP is ready
    /// for a stream before its Join goes out.
    pub fn settle(
        &mut self,
        context: Context<'_>,
        has_other_ports: bool,
        has_other_routes: bool,
        now: Instant,
    ) {
        self.is_outdated |= has_other_routes;
        if !context.is_informed
            && self.options.policy.rendezvous.iter().any(|rp| rp.is_bidirectional)
        {
            self.warm_at = self.warm_at.max(now + ELECTION);
        }
        self.was_connected = self.was_connected || context.is_connected();
        let told: &Config = &self.configured.0;
        if has_other_ports
            || told.is_uninformed == context.is_informed
            || told.is_cut_off != self.is_cut_off(context)
        {
            self.follow_system(context, now);
        }
        if self.receive(context, now) {
            self.follow_system(context, now);
        }
        self.follow_bfd(context, now);
        let view: View<'_> = View::new(context, &self.table, &self.cache, &self.options);
        if self.is_outdated && now >= self.checked + self.pause() {
            (self.is_outdated, self.checked) = (false, now);
            let is_outdated = |(address, known): (&IpAddr, &Option<_>)| {
                view.look_up(*address).as_ref() != Option::as_deref(known)
            };
            if self.cache.borrow().len() > 4 * MAX_TREES
                || self.cache.borrow().iter().any(is_outdated)
            {
                self.cache.take();
                self.speaker.reconsider();
            }
        }
        self.speaker.advance(&view, now);
        let ranges: BTreeMap<IpNet, Flow> = self.speaker.ranges(&view);
        let old: BTreeMap<IpNet, Flow> = std::mem::replace(&mut self.ranges, ranges);
        let all = old.keys().chain(self.ranges.keys());
        let ranges = all.filter(|groups| old.get(groups) != self.ranges.get(groups));
        let trees = std::mem::take(&mut self.speaker.changed).into_iter().map(Entry::Tree);
        self.write(trees.chain(ranges.copied().map(Entry::Range)).collect(), context);
        self.flush(context);
    }

    /// As [`Config::is_cut_off`].
    fn is_cut_off(&self, context: Context<'_>) -> bool {
        self.was_connected && !context.is_connected()
    }

    /// Brings these up to date in XDP.
    fn write(&mut self, entries: Vec<Entry>, context: Context<'_>) {
        let flow = |entry: Entry| match entry {
            Entry::Tree(id) => self.speaker.flow(id),
            Entry::Range(groups) => self.ranges.get(&groups),
        };
        // Entries that go make room for those that come. But a source's entry may keep its packets
        // from ports of the shared tree, so it is written before that tree and removed after it.
        let turn = |&entry: &Entry| match (entry, flow(entry)) {
            (Entry::Tree(TreeId { source: Some(_), .. }), Some(_)) => 1,
            (_, Some(_)) => 2,
            (Entry::Tree(id), None) if self.speaker.flow(TreeId::shared(id.group)).is_some() => 3,
            (_, None) => 0,
        };
        for entry in entries.into_iter().sorted_by_cached_key(turn) {
            let outcome: Result<()> = match flow(entry) {
                Some(flow) => {
                    self.table.set(entry, flow, neighbors::stand_in(flow, &self.peers), context)
                }
                None => self.table.remove(entry),
            };
            match outcome {
                Ok(()) => drop(self.unwritten.remove(&entry)),
                Err(error) => drop(self.unwritten.insert(entry, format!("{error:#}"))),
            }
        }
    }

    /// When [`Multicast::settle`] is due.
    pub fn deadline(&self) -> Instant {
        let recheck: Option<Instant> = self.is_outdated.then(|| self.checked + self.pause());
        recheck
            .into_iter()
            .chain((!self.is_drained).then(Instant::now))
            .fold(self.speaker.deadline(), Instant::min)
    }

    fn pause(&self) -> Duration {
        RECHECK * self.cache.borrow().len() as u32
    }

    fn flush(&mut self, context: Context<'_>) {
        for (port, packet) in self.speaker.forwarded.drain(..) {
            if let Some(family) = stream::addressed(&packet).map(TreeId::family)
                && context.is_open(port, family)
            {
                let send = |bytes: &[u8]| wire::send(&self.socket, port, bytes);
                self.fitter.fit(&packet, context.mtu(port, family), send);
            }
        }
        for (ifindex, packet) in self.speaker.outbox.drain(..) {
            wire::send(&self.socket, ifindex, &packet);
        }
        self.speaker.routed.drain(..).for_each(|message| self.routed.send(&message));
    }

    /// The periodic chores. Nothing announces that another daemon has come or gone.
    pub fn tick(&mut self, context: Context<'_>, now: Instant) {
        self.table.collect_garbage();
        self.follow_local_members(context);
        self.write(self.unwritten.keys().copied().collect(), context);
        let trees = self.speaker.flows().filter_map(|(id, _)| Some((id, self.table.slot(id)?)));
        self.lags.sample(trees);
        if wire::kernel_interfaces() != self.in_kernel
            || self.foreign.values().any(|until| now >= *until)
        {
            self.follow_system(context, now);
        }
    }

    pub fn warnings(&self, context: Context<'_>) -> impl Iterator<Item = String> {
        let first = self
            .unwritten
            .first_key_value()
            .map(|(id, why)| format!("some trees are not up to date in XDP, such as {id}: {why}"));
        self.warnings.iter().cloned().chain(first).chain(self.neighbor_warnings(context))
    }

    /// For a router that stops for good.
    pub fn leave(&mut self, context: Context<'_>) {
        let view: View<'_> = View::new(context, &self.table, &self.cache, &self.options);
        self.speaker.leave(&view, Instant::now());
        self.flush(context);
    }
}
