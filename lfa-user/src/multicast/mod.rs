//! Multicast-only fast reroute: the PIM speaker on real ports, and its trees in XDP.
//!
//! XDP alone chooses between the copies of a stream, so nothing here has a part in a failover.

mod context;
mod relay;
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
    board::NextHop,
    multicast::{MAX_PORTS, MAX_TREES},
};

pub use self::context::Context;
use self::{
    rpf::{Cache, View},
    table::Table,
};
use crate::{
    fib::bpf::{MulticastMaps, Program, Ring},
    kernel::packet_socket::PacketSocket,
    model::{Adjacency, Role},
    net::{self, Family},
    protocol::{
        datagram::{Datagram, PIM},
        pim::{Config, Speaker},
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

#[derive(Clone, Debug, Default)]
pub struct MulticastOptions {
    /// Each with the name of its interface.
    pub joins: Vec<(TreeId, String)>,
    pub rendezvous: Vec<(IpNet, IpAddr)>,
    pub silence: Duration,
    pub merges: bool,
    pub secondary: bool,
    pub priority: u32,
}

type PortAddresses = BTreeMap<(u32, Family), Vec<IpAddr>>;
type Egress = (u32, [NextHop; 2]);

pub struct Multicast {
    pub options: MulticastOptions,
    speaker: Speaker,
    table: Table,
    cache: Cache,
    socket: PacketSocket,
    strays: Ring,
    _relay: Helper<()>,
    /// What the speaker was last told of.
    configured: (Config, PortAddresses),
    /// What the ports could do and who the neighbours were, at the last writing of outputs.
    written: (Vec<Egress>, Vec<Adjacency>),
    in_kernel: Vec<(String, Family)>,
    /// Those whose ports pass all multicast for the socket.
    listening: BTreeSet<u32>,
    /// Where another daemon has sent PIM, and until when that counts.
    foreign: BTreeMap<(u32, Family), Instant>,
    /// The unicast routes may have changed since they were last checked.
    is_outdated: bool,
    checked: Instant,
    /// No more messages were waiting.
    is_drained: bool,
    warm_at: Instant,
    warnings: BTreeSet<String>,
    /// The trees that XDP has no room for, and why.
    unwritten: BTreeMap<TreeId, String>,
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
            _relay: relay::start(program.take_ring("RELAY")?, maps.outputs.clone())?,
            table: Table::new(maps, options.silence, options.merges, restore_after, stamp),
            options,
            is_drained: true,
            cache: Cache::default(),
            socket: wire::open()?,
            strays: program.take_ring("STRAYS")?,
            configured: Default::default(),
            written: Default::default(),
            in_kernel: Vec::new(),
            listening: BTreeSet::new(),
            foreign: BTreeMap::new(),
            is_outdated: false,
            checked: now,
            warm_at: now + WARM_UP,
            warnings: BTreeSet::new(),
            unwritten: BTreeMap::new(),
        })
    }

    /// When one is readable, [`Multicast::settle`] is due.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.socket.as_fd(), self.strays.as_fd()]
    }

    pub fn is_warm(&self) -> bool {
        Instant::now() >= self.warm_at
    }

    /// The ports that are up and that no other daemon has, each with its addresses.
    fn usable_ports(&mut self, context: Context<'_>, now: Instant) -> PortAddresses {
        self.in_kernel = wire::kernel_interfaces();
        self.foreign.retain(|_, until| now < *until);
        let mut ports: PortAddresses = BTreeMap::new();
        let attached = context.interfaces.values().filter(|interface| {
            context
                .bpf
                .ports
                .get(interface.index)
                .is_some_and(|port| port.role >= Role::Edge && port.mode.is_some())
        });
        for (count, interface) in attached.enumerate().filter(|(_, interface)| interface.carrier) {
            for (family, addresses) in interface
                .addresses
                .iter()
                .copied()
                .into_group_map_by(|&address| net::family(address))
            {
                let (key, name): ((u32, Family), &String) =
                    ((interface.index, family), &interface.name);
                if self.foreign.contains_key(&key)
                    || self.in_kernel.contains(&(name.clone(), family))
                {
                    self.warnings.insert(format!("another PIM daemon has {name} for {family}, so lfa routes no multicast there"));
                } else if count >= MAX_PORTS {
                    self.warnings.insert(format!(
                        "multicast runs on {MAX_PORTS} interfaces at most, and not on {name}"
                    ));
                } else {
                    ports.insert(key, addresses);
                }
            }
        }
        ports
    }

    /// Follows the interfaces and the options.
    fn follow_system(&mut self, context: Context<'_>, now: Instant) {
        self.warnings.clear();
        let ports: PortAddresses = self.usable_ports(context, now);
        let options: &MulticastOptions = &self.options;
        let find = |name: &String| {
            context
                .bpf
                .ports
                .iter()
                .find(|(_, port)| port.name == *name)
                .map(|(ifindex, _)| ifindex)
        };
        let config: Config = Config {
            rendezvous: options.rendezvous.clone(),
            statics: options
                .joins
                .iter()
                .filter_map(|(tree, name)| Some((*tree, find(name)?)))
                .collect(),
            edges: context
                .bpf
                .ports
                .iter()
                .filter(|(_, port)| ![Role::Found, Role::Core].contains(&port.role))
                .map(|(ifindex, _)| ifindex)
                .collect(),
            priority: options.priority,
            is_single: !options.secondary,
        };
        let absent =
            options.joins.iter().map(|(_, name)| name).unique().filter(|name| find(name).is_none());
        self.warnings.extend(absent.map(|name| {
            format!("a static join is for {name}, which is neither a link nor an --interface")
        }));
        let wanted: BTreeSet<u32> = ports.keys().map(|(ifindex, _)| *ifindex).collect();
        for &ifindex in self.listening.symmetric_difference(&wanted) {
            // The interface may have just gone.
            self.socket.hear_all_groups(ifindex, wanted.contains(&ifindex)).ok();
        }
        self.listening = wanted;
        let egress = context
            .bpf
            .ports
            .iter()
            .map(|(ifindex, port)| (ifindex, Family::BOTH.map(|family| port.egress(family))));
        let written: (Vec<Egress>, Vec<Adjacency>) =
            (egress.collect(), context.adjacencies.iter().cloned().collect());
        if (&config, &ports) != (&self.configured.0, &self.configured.1) {
            self.speaker.configure(config.clone(), &ports, now);
        }
        if written != self.written {
            self.table.rewrite_outputs(context);
            self.speaker.changed.extend(self.speaker.flows().map(|(id, _)| id).collect_vec());
        }
        (self.configured, self.written) = ((config, ports), written);
        self.is_outdated = true;
    }

    /// Reads what is waiting. Returns whether another daemon has appeared on some port.
    fn receive(&mut self, context: Context<'_>, now: Instant) -> bool {
        let view: View<'_> = View { context, table: &self.table, cache: &self.cache };
        let known: usize = self.foreign.len();
        while let Some((ifindex, source, group)) = self.strays.next_stray() {
            self.speaker.stray(ifindex, source, group, &view, now);
        }
        self.is_drained = self.socket.drain(|arrival, bytes| {
            if !arrival.is_outgoing {
                self.speaker.receive(arrival.ifindex, bytes, &view, now);
            } else if let Some(Datagram { protocol: PIM, source, destination, .. }) =
                Datagram::parse(bytes)
                && destination.is_multicast()
            {
                self.foreign.insert((arrival.ifindex, net::family(source)), now + FOREIGN_HOLDTIME);
            }
        });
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
        if has_other_ports {
            self.follow_system(context, now);
        }
        if self.receive(context, now) {
            self.follow_system(context, now);
        }
        let view: View<'_> = View { context, table: &self.table, cache: &self.cache };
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
        // Those that go make room for those that come.
        let changed = std::mem::take(&mut self.speaker.changed)
            .into_iter()
            .sorted_by_key(|&id| self.speaker.flow(id).is_some());
        for id in changed {
            match self.table.set(id, self.speaker.flow(id), context) {
                Ok(()) => drop(self.unwritten.remove(&id)),
                Err(error) => drop(self.unwritten.insert(id, format!("{error:#}"))),
            }
        }
        self.flush();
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

    fn flush(&mut self) {
        self.speaker
            .outbox
            .drain(..)
            .for_each(|(ifindex, packet)| wire::send(&self.socket, ifindex, &packet));
    }

    /// The periodic chores. Nothing announces that another daemon has come or gone.
    pub fn tick(&mut self, context: Context<'_>, now: Instant) {
        self.table.collect_garbage();
        self.speaker.changed.extend(self.unwritten.keys());
        if wire::kernel_interfaces() != self.in_kernel
            || self.foreign.values().any(|until| now >= *until)
        {
            self.follow_system(context, now);
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let first = self
            .unwritten
            .first_key_value()
            .map(|(id, why)| format!("some trees are not up to date in XDP, such as {id}: {why}"));
        self.warnings.iter().cloned().chain(first)
    }

    /// For a router that stops for good.
    pub fn leave(&mut self, context: Context<'_>) {
        self.speaker
            .leave(&View { context, table: &self.table, cache: &self.cache }, Instant::now());
        self.flush();
    }
}
