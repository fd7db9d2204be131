//! One running router. Each [`Event`] is passed to the part that it concerns, and [`Router::commit`]
//! then carries what has changed one way: sources → RIB → FIB.

mod drain;
mod kernel;
mod kernel_path;
mod multicast;
mod ports;
mod reload;
mod resets;
mod routes;
mod standing;
mod start;
mod status;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use self::{kernel::Notifications, reload::Installation, resets::Reset, start::Phase};
pub use self::{kernel::dump_routes, resets::Turn};
use super::{
    event::{Event, Events, Finding},
    options::Options,
    state_dir::Memories,
    status::{DetectorStatus, History},
};
use crate::{
    adjacency::{Adjacencies, Failure, Fault, LinkState},
    detect::{bfd::Bfd, carrier::Carrier},
    fib::{
        bpf::{self, Bpf, Sentinel, loops::HandedBack},
        kernel_path::KernelPath,
        linux::Linux,
    },
    kernel::{
        changes::Change,
        interfaces::Vrf,
        neighbors::Gateway,
        surveyor::{Order, Survey},
        system::System,
    },
    model::{LinkName, Update},
    multicast::Multicast,
    policy::Policy,
    rib::{self, Rib},
    source::{
        backups::Backups,
        bgp::Bgp,
        igp::{Igp, PhysicalPorts},
        kernel::KernelRoutes,
    },
    thread::Helper,
};

/// How often the things that have no notification are looked at.
pub const TICK: Duration = Duration::from_millis(700);
/// The costlier chores are done once in so many ticks.
const TICKS_PER_SLOW_TICK: u64 = 3;

pub struct Router {
    options: Options,
    events: Events,
    surveyor: Helper<Order>,
    system: Arc<System>,
    policy: Arc<Policy>,
    notifications: Notifications,
    sentinel: Sentinel,

    kernel_routes: KernelRoutes,
    igp: Option<Igp>,
    /// None with a topology file.
    bgp: Option<Bgp>,
    backups: Backups,
    /// What the sources have said since the last commit.
    updates: Vec<Update>,
    /// The findings that wait for a survey, each with the time that it came.
    findings: Vec<(Instant, Finding)>,

    adjacencies: Adjacencies,
    rib: Rib,
    multicast: Option<Multicast>,
    /// Those that BFD has been told of.
    pim_neighbors: Vec<(u32, Vec<IpAddr>)>,

    carrier: Carrier,
    /// None with a topology file, unless sessions were asked for.
    bfd: Option<Bfd>,
    bpf: Bpf,
    /// None unless `lfa` has routes of its own.
    linux: Option<Linux>,
    installation: Installation,
    kernel_path: KernelPath,
    /// The packet sockets of BFD and the IGP rest, since the tc programs listen on every link.
    are_taps_paused: bool,
    /// What could not be read at the latest try, since when, and why.
    blind_spots: BTreeMap<&'static str, (Instant, String)>,

    phase: Phase,
    /// The port that is being reset.
    reset: Option<Reset>,
    turn: Turn,
    ticks: u64,
    memories: Memories,
    detector: DetectorStatus,
    history: History,
    /// What the log has said and still holds.
    logged: BTreeSet<String>,
}

impl Router {
    /// An error ends the router.
    pub fn handle(&mut self, event: Event) -> Result<()> {
        // Notifications are older than any other event, and a failure among them must be known first.
        // In a flood they cannot all be read first, and a batch for every event would stall the rest.
        if self.notifications.is_drained || matches!(event, Event::Wake | Event::Bgp(_)) {
            self.read_notifications(Instant::now());
        }
        let now: Instant = Instant::now();
        let is_surveyed: bool = matches!(event, Event::Surveyed(..));
        match event {
            Event::Wake | Event::Stop(_) => {}
            Event::Tick => self.tick(now),
            Event::Silence((key, is_silent)) => self.adjacencies.set_silent(key, is_silent),
            Event::Surveyed(survey, policy) => self.take_survey(survey, policy, now),
            Event::Changed(change, count) => {
                self.findings.push((now, Finding::Changes(count)));
                let is_harmless: bool = change == Change::Harmless;
                self.surveyor.send(if is_harmless { Order::Survey } else { Order::SurveyFirewall });
            }
            Event::CarrierLost(watches) => {
                self.carrier.links_of(&watches).iter().for_each(|link| self.lose_carrier(link, now))
            }
            Event::HandedBack(packets) => self.withdraw_repairs(packets),
            Event::IgpCue => self.igp.iter().for_each(Igp::read_soon),
            Event::Bgp(news) => {
                if let Some(bgp) = &mut self.bgp {
                    bgp.take(news, &mut self.updates, now);
                }
                self.log_news();
            }
            Event::Bfd => {
                self.bfd.iter_mut().for_each(|bfd| bfd.report(&mut self.adjacencies, now))
            }
            Event::Installed(progress) => self.take_progress(progress)?,
            Event::KernelPath(installed) => self.take_installed(installed),
            Event::Drain(interface, is_drained, reply) => {
                let outcome = self.drain(interface, is_drained);
                return self.commit(false, now).map(|()| drop(reply.send(outcome)));
            }
            Event::Quiesced(garbage) => self.bpf.reclaim(garbage),
            Event::Learnt(Finding::Igp(news))
                if !self.igp.as_ref().is_some_and(|igp| igp.has_new_plan(&news))
                    && self.findings.is_empty() =>
            {
                self.take_finding(Finding::Igp(news), now);
                self.log_news();
            }
            Event::Learnt(finding) => {
                self.findings.push((now, finding));
                self.surveyor.send(Order::Survey);
            }
            // A client that has left is no concern of the router's.
            Event::Status(reply) => {
                return self.commit(false, now).map(|()| drop(reply.send(self.status())));
            }
            Event::Instances(reply) => {
                drop(reply.send(Ok(self.rib.protection().instances.clone())))
            }
            Event::Routes(destination, reply) => {
                return self
                    .commit(false, now)
                    .map(|()| drop(reply.send(self.routes(destination))));
            }
        }
        self.commit(is_surveyed, now)
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The other VRFs that are to have a router.
    pub fn vrfs(&self) -> Vec<Vrf> {
        self.options.vrfs(&self.system.interfaces)
    }

    /// When [`Event::Wake`] is due.
    pub fn deadline(&self) -> Option<Instant> {
        let has_work: bool =
            !self.notifications.is_drained || !self.adjacencies.changes().links.is_empty();
        let all: [Option<Instant>; 10] = [
            has_work.then(Instant::now),
            self.phase.deadline(),
            self.kernel_routes.wants_dump().then_some(self.notifications.next_dump),
            self.kernel_routes.deadline(),
            self.igp.as_ref().and_then(Igp::deadline),
            self.bgp.as_ref().and_then(Bgp::deadline),
            self.adjacencies.deadline(),
            self.rib.deadline(),
            self.kernel_path.deadline(),
            self.multicast.as_ref().map(Multicast::deadline),
        ];
        all.into_iter().flatten().min()
    }

    fn lose_carrier(&mut self, link: &LinkName, now: Instant) {
        self.carrier.lower(link);
        self.adjacencies.carrier_lost(link, now);
        self.surveyor.send(Order::Survey);
    }

    /// A report may be older than the route or the failure, and then counts for nothing.
    fn withdraw_repairs(&mut self, packets: HandedBack) {
        let update = |(destination, taken)| {
            let (destination, list) = self.rib.lookup(destination)?;
            let leg = list.legs.iter().find(|leg| self.bpf.next_hops.leg(leg) == Some(taken))?;
            let is_failed: bool = !self.adjacencies.state(&leg.primary.gateway).is_trusted();
            is_failed.then_some(Update::Looping(destination, leg.repair()?))
        };
        let updates: Vec<Update> = packets.into_iter().filter_map(update).collect();
        self.updates.extend(updates);
    }

    fn take_survey(&mut self, Survey { began, system }: Survey, mut policy: Policy, now: Instant) {
        self.set_blind_spot("the system", system.as_ref().err(), now);
        let Ok(system) = system else { return };
        self.kernel_routes.interfaces_changed();
        self.kernel_path.doubt();
        self.adjacencies.set_interfaces(system.interfaces.clone(), began, now);
        self.updates
            .extend(self.backups.follow(&system, |address| self.kernel_routes.connected(address)));
        self.igp.iter_mut().for_each(|igp| igp.set_ports(PhysicalPorts::of(&system.interfaces)));
        self.bpf.ports.drops.review(&system, began);
        let (program, ports) = self.bpf.program_and_ports();
        if began >= program.attachments.changed_at {
            program.attachments.forget_lost(&system.interfaces);
            ports.hosts.trials.unsurveyed.clear();
        } else {
            self.surveyor.send(Order::Survey);
        }
        policy.effects.keep_translations(&self.policy.effects);
        (self.system, self.policy) = (system, policy.into());
        let is_busy: bool = self.installation.is_running();
        let is_due = |(came, finding): &mut (Instant, Finding)| {
            *came <= began && !(is_busy && matches!(finding, Finding::Input(..)))
        };
        for (_, finding) in
            self.findings.extract_if(.., is_due).collect::<Vec<(Instant, Finding)>>()
        {
            self.take_finding(finding, now);
        }
    }

    fn take_finding(&mut self, finding: Finding, now: Instant) {
        match finding {
            Finding::Dump(dump) => self.take_dump(dump, now),
            Finding::Igp(news) => {
                if let Some(bfd) = &mut self.bfd {
                    bfd.set_restarting(&news.restarting);
                }
                self.igp.as_mut().map_or((), |igp| igp.take(news, &mut self.updates, now))
            }
            Finding::Changes(count) => self.notifications.surveyed_changes = count,
            Finding::Input(input, reply) => self.reload(*input, reply),
        }
    }

    fn set_blind_spot(&mut self, what: &'static str, error: Option<&anyhow::Error>, now: Instant) {
        let since: Instant = self.blind_spots.remove(what).map_or(now, |(since, _)| since);
        self.blind_spots.extend(error.map(|error| (what, (since, format!("{error:#}")))));
    }

    /// The periodic chores.
    fn tick(&mut self, now: Instant) {
        self.ticks += 1;
        let is_slow_tick: bool = self.ticks.is_multiple_of(TICKS_PER_SLOW_TICK);
        self.renew_lease();
        if is_slow_tick {
            self.kernel_path.learn_own_destinations(&self.bpf);
        }
        // The kernel may take a second to announce that carrier is back.
        let is_waiting: bool = self.bpf.ports.drops.collect(&self.system, now)
            || self.bpf.ports.is_incomplete
            || self.bpf.ports.is_outdated(&self.system)
            || self.adjacencies.links().any(|(_, link)| link.own_state().is_down());
        if is_waiting {
            self.surveyor.send(Order::Survey);
        }
        self.bpf.write_covers(&self.rib);
        self.solicit(self.adjacencies.links().map(|(_, link)| link));
        self.kernel_routes.collect_garbage(&mut self.updates);
        self.kernel_routes.retry_ipv6(now);
        if is_slow_tick && self.bpf.shortfall().is_some() {
            let added: BTreeSet<LinkName> =
                self.bpf.next_hops.add(self.rib.needs(), &self.adjacencies);
            self.write_links(&added);
            self.bpf.heal(&self.rib);
            self.log_news();
        }
        if let Some(garbage) = self.bpf.take_garbage() {
            let events: Events = self.events.clone();
            spawn_blocking(move || {
                bpf::wait_for_packets();
                events.send(Event::Quiesced(garbage));
                super::resources::release_memory();
            });
        }
        self.with_multicast(|multicast, context| multicast.tick(context, now));
    }

    fn solicit<'a>(&self, links: impl Iterator<Item = &'a LinkState>) {
        let neighbors: Vec<Gateway> = links.flat_map(LinkState::askable).collect();
        if !neighbors.is_empty() {
            self.surveyor.send(Order::Solicit(neighbors));
        }
    }

    fn commit(&mut self, is_surveyed: bool, now: Instant) -> Result<()> {
        self.adjacencies.advance(now);
        self.igp.iter_mut().for_each(|igp| igp.advance(&self.adjacencies, &mut self.updates, now));
        self.bgp.iter_mut().for_each(|bgp| bgp.advance(&mut self.updates, now));
        self.kernel_routes.report(&self.system.interfaces, &mut self.updates, now);
        let news = self.adjacencies.take_changes();
        news.failures.iter().for_each(|failure| self.record(failure));
        let is_looping: bool =
            self.updates.iter().any(|update| matches!(update, Update::Looping(..)));
        let changes: rib::Changes =
            self.rib.step(std::mem::take(&mut self.updates), &news, &self.adjacencies, now);
        let has_other_routes: bool =
            !(changes.routes.is_empty() && changes.lists.is_empty() && news.links.is_empty())
                || changes.has_other_locals;

        changes.needs.iter().for_each(|needs| self.adjacencies.set_needs(needs.clone(), now));
        let is_reshaped: bool = is_surveyed || changes.needs.is_some();
        if is_reshaped {
            self.bpf.next_hops.add(self.rib.needs(), &self.adjacencies);
            self.sync_ports(now);
        }
        // What the new needs have changed reaches the RIB in the next commit, and the FIB in this.
        let changed: BTreeSet<LinkName> = &news.links | &self.adjacencies.changes().links;
        if is_reshaped {
            self.write_all_links()
        } else {
            self.write_links(&changed)
        }
        self.solicit(changed.iter().filter_map(|name| self.adjacencies.link(name)));
        self.linux
            .iter_mut()
            .for_each(|linux| linux.write(&self.rib, &changes, &self.adjacencies, &changed));
        self.bpf.write(&self.rib, changes);
        changed
            .iter()
            .filter(|name| self.adjacencies.link(name).is_none())
            .for_each(|name| self.carrier.lower(name));
        if is_reshaped {
            self.bpf.next_hops.retain(self.rib.needs(), &self.adjacencies);
        }
        if has_other_routes || is_reshaped || is_looping {
            self.kernel_path.touch(is_looping || !news.links.is_empty());
        }

        self.vouch(is_surveyed);
        self.settle_multicast(is_reshaped, has_other_routes, now);
        if !changed.is_empty() {
            self.memories.save(self.adjacencies.memory());
        }
        if is_reshaped || is_looping || !changed.is_empty() {
            self.log_news();
        }
        self.advance_installation();
        self.begin_dump(now);
        self.advance_start(now)?;
        self.advance_kernel_path(now);
        Ok(())
    }

    fn record(&mut self, Failure { link, fault, is_failover }: &Failure) {
        self.igp.iter().for_each(Igp::read_soon);
        if *is_failover {
            self.history.add(link, &fault.to_string());
            // A neighbour's fault is logged as a standing warning.
            if matches!(fault, Fault::NoCarrier | Fault::NoInterface) {
                warn!("link {link} is down: {fault}; its traffic takes the backups");
            }
        }
    }

    fn renew_lease(&mut self) {
        self.kernel_path.renew_lease();
        let lease: Duration = self.options.lease;
        self.bpf.program().renew(if lease.is_zero() {
            Duration::from_secs(u32::MAX.into())
        } else {
            lease
        });
    }

    /// Logs each standing warning when it begins and when it ends.
    fn log_news(&mut self) {
        let left =
            self.bpf.ports.reasons.iter().map(|reason| format!("left to the kernel: {reason}"));
        let current: BTreeSet<String> = left.chain(self.warnings()).collect();
        current.difference(&self.logged).for_each(|news| warn!("{news}"));
        self.logged.difference(&current).for_each(|over| info!("no longer so: {over}"));
        self.logged = current;
    }

    /// For a router that stops for good. Its neighbours are told that this is no failure.
    pub fn leave(&mut self) {
        self.kernel_path.leave();
        self.with_multicast(Multicast::leave);
        self.bfd.take().into_iter().for_each(Bfd::leave);
    }
}
