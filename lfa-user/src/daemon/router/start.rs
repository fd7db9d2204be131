//! From a new process to a router that has taken its ports over and is ready.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    os::fd::{AsFd, OwnedFd},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use lfa_common::{device::Reader, digest, trie::MAX_WORDS};
use tokio::task::JoinSet;
use tracing::{Level, info, warn};

use super::{
    Router,
    kernel::{self, Notifications},
    reload::Installation,
    resets::Turn,
};
use crate::{
    adjacency::Adjacencies,
    daemon::{
        event::{Event, Events, Finding},
        options::{DetectorChoice, Input, Options, Source},
        resources, service,
        state_dir::{Memories, StateDir, stable_hash},
        status::{DetectorStatus, History},
    },
    detect::{
        bfd::{self, Bfd},
        carrier::Carrier,
    },
    fib::{
        bpf::{
            Attachments, Bpf, Devices, Features, Logger, Ports, Program, Ring, Sentinel, loops,
            refused,
        },
        kernel_path::{KernelPath, Planner},
        linux::{IdRange, Linux},
    },
    kernel::{
        changes::Changes,
        interfaces::{Interface, Vrf},
        mounts::PrivateMount,
        netlink::Netlink,
        routes::{self, TableId},
        surveyor::{self, Order},
        table::Table,
    },
    model::{Gateway, LinkName},
    multicast::{Multicast, local},
    policy::Policy,
    rib::{Rib, Timers},
    source::{
        backups::Backups,
        bgp::Bgp,
        igp::{Igp, PhysicalPorts},
        kernel::KernelRoutes,
    },
    thread::register,
};

/// How long a neighbour that does not answer keeps a new process from taking over.
const RESOLUTION: Duration = Duration::from_secs(3);
/// How often a new process looks whether it can take over.
const PACE: Duration = Duration::from_millis(5);
/// Room for the notifications of about a fifth of a full table.
const BACKLOG: usize = 128 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Any predecessor's program still forwards.
    Preparing {
        since: Instant,
    },
    /// This process's program forwards, but the kernel lacks some of its routes or repairs.
    Installing,
    /// Some port is yet to be reset, or to come back from that.
    Attaching,
    /// Some neighbour has not answered yet.
    Resolving,
    Ready,
}

impl Phase {
    pub fn deadline(self) -> Option<Instant> {
        matches!(self, Self::Preparing { .. }).then(|| Instant::now() + PACE)
    }
}

impl Router {
    /// `tasks` gets those that serve the router. One that fails should end it.
    pub fn start(
        input: Input,
        state: &StateDir,
        attachments: Attachments,
        turn: Turn,
        events: Events,
        tasks: &mut JoinSet<Result<()>>,
    ) -> Result<Self> {
        let (options, now): (Options, Instant) = (input.options.clone(), Instant::now());
        // Listen first and look afterwards, so that no change falls in between.
        let notifications: Notifications = Notifications::open()?;
        let changes: Changes = Changes::listen()?;
        let (surveyor, system) = surveyor::start(
            options.vrf.clone(),
            events.of(Event::surveyed),
            events.of(Event::Silence),
        )?;
        let table: TableId = Vrf::table_of(options.vrf.as_ref());
        let memories: Memories = state.memories(attachments.has_predecessor);
        let planner: Planner = Planner::new(options.nat_wait, attachments.has_predecessor);
        let mut adjacencies: Adjacencies =
            Adjacencies::new(options.restore_after, memories.saved.clone(), now);
        adjacencies.set_neighbors(kernel::dump_neighbors()?, now);
        adjacencies.set_interfaces(system.interfaces.clone(), now, now);

        let (mut linux, mut igp, mut bgp): (Option<Linux>, Option<Igp>, Option<Bgp>) =
            Default::default();
        // The daemon takes longer to send its paths than all the rest of a start.
        if let Source::Kernel { bgp: bgp_input, .. } = &options.source {
            notifications.socket.set_backlog(BACKLOG);
            if table != TableId::MAIN {
                routes::mute_main(&notifications.socket).context("cannot filter rtnetlink")?;
            }
            bgp = Some(Bgp::start(bgp_input.clone(), events.of(Event::Bgp))?);
        }
        let own: Option<IdRange> = input.tables.as_ref().map(|_| state.ids());
        let kernel_table: Table = kernel::dump_routes(table, own.as_ref(), true)?.table;
        // When BGP's paths come or a transit fails, a second trie is built beside the first.
        let prefixes: usize =
            input.tables.as_ref().map_or(2 * kernel_table.prefixes(), |tables| tables.routes.len());

        let features: Features = Features {
            max_words: ((options.table_memory << 17) + digest::TABLE.len() as u32).min(MAX_WORDS),
            reads_carrier: options.detector == DetectorChoice::Auto,
            debug: tracing::enabled!(Level::TRACE),
            multicast: options.multicast.is_some(),
            rtp_merge: options.multicast.as_ref().is_some_and(|multicast| multicast.merges),
        };
        let ports: Ports = Ports::new(options.coverage.clone());
        let mut bpf: Bpf = Bpf::load(prefixes, features, attachments, ports)?;
        let (program, ports) = bpf.program_and_ports();
        // It tells this machine from others.
        let stamp: u64 = stable_hash(
            &system
                .interfaces
                .values()
                .flat_map(|interface| interface.mac)
                .flatten()
                .collect::<Vec<u8>>(),
        );
        program.board().hash_seed.set(stamp);
        program.board().nat_wait.set(options.nat_wait.as_nanos() as u64);
        let report = events.of(|(change, count)| Event::Changed(change, count));
        let sentinel: Sentinel = Sentinel::start(
            program.board(),
            changes,
            notifications.socket.as_fd().try_clone_to_owned()?,
            options.coverage.bypass_firewall,
            move |change, count| report((change, count)),
        )?;
        let (carrier, detector): (Carrier, DetectorStatus) =
            start_detector(program, &options, &events)?;
        let on_news = events.of(|()| Event::Bfd);
        let bgp_input = bgp.as_ref().map(|bgp| bgp.input.clone());
        let vrf: Option<String> = options.vrf.as_ref().map(|vrf| vrf.name.clone());
        let daemon = move || bgp_input.as_ref()?.any_daemon(vrf.clone());
        let bfd: Option<Bfd> = (options.bfd.is_some() || input.tables.is_none())
            .then(|| Bfd::start(program, options.bfd, daemon, move || on_news(())))
            .transpose()?;
        let multicast: Option<Multicast> = options
            .multicast
            .clone()
            .map(|settings| Multicast::start(program, settings, options.restore_after, stamp))
            .transpose()?;
        let local = options.multicast.iter().flat_map(|multicast| &multicast.local);
        let named = (options.interfaces.iter().map(|name| system.interface(name)))
            .chain(local.map(|name| local::port(&system.interfaces, name)));
        ports.vet(program, &system, &named.collect::<Result<Vec<&Interface>>>()?)?;
        let dispatcher: OwnedFd = program.dispatcher.as_fd().try_clone_to_owned()?;
        tasks.spawn_local(refused::answer(program.take_ring("REFUSED")?));
        let report = events.of(Event::HandedBack);
        tasks.spawn_local(loops::listen(program.take_ring("HANDED_BACK")?, report));
        tasks.spawn_local(listen_for_cues(program.take_ring("IGP_CUE")?, events.clone()));
        program.take_logger()?.map(|logger| tasks.spawn_local(forward_log(logger)));
        for source in
            multicast.iter().flat_map(Multicast::descriptors).chain([notifications.socket.as_fd()])
        {
            tasks.spawn_local(wake_on(source.try_clone_to_owned()?, events.clone()));
        }

        let mut timers: Timers = Timers {
            microloop_delay: options.microloop_delay,
            hold_down: None,
            repair_limit: options.microloop_delay,
        };
        match options.source.clone() {
            Source::File(_) => {
                let writer: Netlink = Netlink::route()?;
                routes::mute_own(&notifications.socket, writer.port()?)
                    .context("cannot filter rtnetlink")?;
                linux =
                    Some(Linux::start(writer, table, state.ids(), events.of(Event::Installed))?);
            }
            Source::Kernel { igp: igp_input, hold_down, repair_limit, .. } => {
                let report = events.of(|news| Event::Learnt(Finding::Igp(news)));
                let start = |input| {
                    let ports: PhysicalPorts = PhysicalPorts::of(&system.interfaces);
                    Igp::start(
                        input,
                        options.repair,
                        features.multicast,
                        ports,
                        &options.state,
                        report,
                    )
                };
                igp = igp_input.map(|input| start(*input)).transpose()?;
                (timers.hold_down, timers.repair_limit) = (Some(hold_down), repair_limit);
            }
        }
        let mut router: Self = Self {
            kernel_routes: KernelRoutes::new(kernel_table, linux.is_none()),
            kernel_path: KernelPath::start(
                options.numbers(&system.rules),
                table,
                state.path(),
                options.lease,
                dispatcher,
                planner,
                events.of(Event::KernelPath),
            )?,
            rib: Rib::new(timers),
            options,
            events,
            surveyor,
            policy: Policy::of(&system).into(),
            system,
            notifications,
            sentinel,
            igp,
            bgp,
            backups: Backups::default(),
            updates: Vec::new(),
            findings: Vec::new(),
            adjacencies,
            multicast,
            pim_neighbors: Vec::new(),
            carrier,
            bfd,
            bpf,
            linux,
            installation: Installation::default(),
            blind_spots: BTreeMap::new(),
            phase: Phase::Preparing { since: now },
            reset: None,
            turn,
            are_taps_paused: false,
            ticks: 0,
            memories,
            detector,
            history: History::default(),
            logged: BTreeSet::new(),
        };
        router.adopt(input)?;
        router.renew_lease();
        router.commit(true, Instant::now())?;
        resources::release_memory();
        Ok(router)
    }

    /// Whether anything may have come to rely on this process's tables.
    pub fn has_started(&self) -> bool {
        self.phase > Phase::Installing
    }

    /// Whether it has taken over, and its ports are back.
    pub fn is_serving(&self) -> bool {
        self.phase > Phase::Attaching
    }

    pub(super) fn is_ready(&self) -> bool {
        self.phase == Phase::Ready && !self.installation.is_running()
    }

    pub(super) fn advance_start(&mut self, now: Instant) -> Result<()> {
        let is_resolved = |router: &Self| {
            // A peer that BGP has brought may be dead, which is no fault of this router's input.
            let is_awaited = |link: &LinkName, address: IpAddr| {
                let (gateway, protection) =
                    (Gateway { link: link.clone(), address }, router.rib.protection());
                !router.adjacencies.state(&gateway).is_down()
                    || protection.is_neighbor(&gateway)
                    || protection.configured.named().any(|named| *named == gateway)
            };
            let mut links = router.adjacencies.links();
            links.all(|(name, link)| !link.unresolved().any(|address| is_awaited(name, address)))
        };
        // The gateways of BGP's backups are asked for only once its paths have come.
        if let (Phase::Preparing { since }, Some(false)) =
            (&mut self.phase, self.bgp.as_ref().map(Bgp::has_tried))
        {
            *since = Instant::now();
        }
        if let Phase::Preparing { since } = self.phase
            && self.igp.as_ref().is_none_or(Igp::has_tried)
            && self.bgp.as_ref().is_none_or(Bgp::has_tried)
            && self.multicast.as_ref().is_none_or(Multicast::is_warm)
            && self.carrier.has_caught_up(&self.bpf.program().board())
            && (since.elapsed() > RESOLUTION || is_resolved(self))
        {
            self.take_over().context("cannot put the new XDP program in place")?;
            self.phase = Phase::Installing;
            self.log_news();
        }
        if self.phase == Phase::Installing
            && !self.installation.is_running()
            && self.kernel_path.is_settled()
        {
            self.bpf.program_and_ports().0.end_predecessors_leases();
            self.phase = Phase::Attaching;
        }
        // A reset waits until nothing can fail the start, and the kernel's path has its repairs.
        if self.phase >= Phase::Attaching {
            self.advance_resets(now);
        }
        if self.phase == Phase::Attaching && self.are_ports_settled() {
            self.phase = Phase::Resolving;
        }
        if self.phase == Phase::Resolving
            && !self.bgp.as_ref().is_some_and(Bgp::is_loading)
            && self.sentinel.has_caught_up()
            && is_resolved(self)
        {
            info!("ready");
            self.phase = Phase::Ready;
        }
        Ok(())
    }

    /// Replaces a predecessor's program, and leaves the ports that only that had.
    fn take_over(&mut self) -> Result<()> {
        self.renew_lease();
        self.adjacencies.forget_inherited();
        self.bpf.write_covers(&self.rib);
        let (program, ports) = self.bpf.program_and_ports();
        program.attachments.retain(|ifindex| ports.hosts.wanted.contains(&ifindex), true)?;
        let vrf: &str = self.options.vrf.as_ref().map_or("", |vrf| &vrf.name);
        service::deposit(vrf, Some(program.dispatcher.as_fd()));
        let calm: Vec<u32> = ports.calm_replacements(program);
        match &mut self.bfd {
            Some(bfd) => bfd.take_over(|| program.take_over(&calm))?,
            None => {
                bfd::dismiss(&program.attachments);
                program.take_over(&calm)?
            }
        }
        if !self.kernel_path.has_inherited_slots {
            program.end_predecessors_leases();
        }
        self.surveyor.send(Order::Survey);
        Ok(())
    }
}

fn start_detector(
    program: &mut Program,
    options: &Options,
    events: &Events,
) -> Result<(Carrier, DetectorStatus)> {
    let devices: Devices = program.take_devices()?;
    let reader: Reader = devices.reader();
    let sysfs: Option<PrivateMount> =
        options.poll.filter(|_| reader == Reader::None).and_then(|_| {
            PrivateMount::new("sysfs")
                .inspect_err(|error| {
                    warn!("cannot mount sysfs, so only netlink reports failures: {error}")
                })
                .ok()
        });
    let period: Option<Duration> = options.poll.filter(|_| sysfs.is_some());
    let kind: &str = match period {
        _ if reader != Reader::None => "packet",
        Some(_) => "poll",
        None => "netlink",
    };
    program.refusal.iter().for_each(|why| warn!("packets cannot read carrier: {why}"));
    let status: DetectorStatus = DetectorStatus {
        kind: kind.to_owned(),
        period_us: period.map(|period| period.as_micros() as u64),
        reader: reader.name().map(str::to_owned),
        reason: program.refusal.clone(),
    };
    let (doorbell, report) = (program.take_ring("DOORBELL")?, events.of(Event::CarrierLost));
    Ok((Carrier::start(program.board(), doorbell, devices, sysfs, period, report)?, status))
}

async fn wake_on(source: OwnedFd, events: Events) -> Result<()> {
    let source = register(source)?;
    loop {
        source
            .ready(tokio::io::Interest::READABLE | tokio::io::Interest::ERROR)
            .await?
            .clear_ready();
        events.send(Event::Wake);
    }
}

async fn listen_for_cues(ring: Ring, events: Events) -> Result<()> {
    let mut ring = register(ring)?;
    loop {
        let mut guard = ring.readable_mut().await?;
        guard.clear_ready();
        if guard.get_inner_mut().answer() {
            events.send(Event::IgpCue);
            // A flood of updates is no flood of events.
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

async fn forward_log(logger: Logger) -> Result<()> {
    let mut logger = register(logger)?;
    loop {
        let mut guard = logger.readable_mut().await?;
        guard.clear_ready();
        guard.get_inner_mut().flush();
    }
}
