//! The parts of a router that are the same wherever its routes come from: the program, the ports,
//! the links and the gateways.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use lfa_common::{
    board::{LinkSlot, PeerSlot},
    verdict::Verdict,
};
use tokio::sync::{Notify, mpsc::UnboundedSender};
use tracing::{debug, warn};

use super::{
    DetectorChoice, Options, Source,
    bfd::{self, Bfd, Neighbor},
    detector::{Detector, Watch},
    links::{self, LinkState, Links},
    locals::Locals,
    needs::{Adjacency, Gateway, LocalLink, Needs, Seat},
    next_hops::NextHops,
    ports::{Ports, Role},
    state_dir::stable_hash,
    status::{AdjacencyStatus, DetectorStatus, PortStatus, Status},
    system::{Surveyor, System},
};
use crate::{
    dataplane::{Dataplane, Program, SharedBoard},
    kernel::{interfaces::Interface, mounts::PrivateMount},
};

/// Work that the control loop is asked to do soon.
#[derive(Default)]
pub struct Chores {
    pub survey: Notify,
    pub dump: Notify,
    /// A deadline has moved.
    pub timers: Notify,
    pub multicast: Notify,
}

pub struct Chassis {
    pub dataplane: Dataplane,
    pub links: Links,
    pub next_hops: NextHops,
    pub ports: Ports,
    surveyor: Surveyor,
    pub system: System,
    pub needs: Needs,
    pub options: Options,
    pub chores: Arc<Chores>,
    /// Tells this machine from others.
    pub stamp: u64,
    locals: Locals,
    /// None with a topology file, unless sessions were asked for.
    bfd: Option<Bfd>,
    detection: DetectorStatus,
}

impl Chassis {
    /// Attached to the edge ports alone.
    pub fn new(
        options: Options,
        mut dataplane: Dataplane,
        mut surveyor: Surveyor,
        failures: UnboundedSender<Watch>,
    ) -> Result<Self> {
        let (board, system): (SharedBoard, System) =
            (dataplane.program().board(), surveyor.survey()?);
        let macs: Vec<u8> =
            system.interfaces.values().flat_map(|interface| interface.mac).flatten().collect();
        let stamp: u64 = stable_hash(&macs);
        board.hash_seed.set(stamp);
        let sysfs: Option<PrivateMount> = options.poll.and_then(|_| {
            PrivateMount::new("sysfs")
                .inspect_err(|error| {
                    warn!("cannot mount sysfs, so only netlink reports failures: {error}")
                })
                .ok()
        });
        let has_hook: bool = options.detector == DetectorChoice::Auto
            && dataplane
                .program()
                .hook()
                .inspect_err(|error| debug!("no hook on carrier loss: {error:#}"))
                .is_ok();
        let period = options.poll.filter(|_| sysfs.is_some() && !has_hook);
        let detector: Detector = Detector::start(
            board.clone(),
            dataplane.program().take_ring("DOORBELL")?,
            period,
            failures,
        )?;
        let kind: &str = if has_hook {
            "fentry"
        } else if period.is_some() {
            "poll"
        } else {
            "netlink"
        };
        let chores: Arc<Chores> = Arc::default();
        let bfd: Option<Bfd> = (options.bfd.is_some()
            || matches!(options.source, Source::Kernel(_)))
        .then(|| {
            let chores: Arc<Chores> = chores.clone();
            let on_news = move || chores.survey.notify_one();
            Bfd::start(dataplane.program(), options.bfd, options.restore_after, on_news)
        })
        .transpose()?;
        let mut ports: Ports = Ports::new(&options);
        for name in &options.interfaces {
            ports.attach(dataplane.program(), &system, system.interface(name)?)?;
        }
        Ok(Self {
            dataplane,
            links: Links::new(detector, sysfs, options.restore_after),
            next_hops: NextHops::new(board)?,
            ports,
            surveyor,
            system,
            needs: Needs::default(),
            options,
            chores,
            stamp,
            locals: Locals::default(),
            bfd,
            detection: DetectorStatus {
                kind: kind.to_owned(),
                period_us: period.map(|period| period.as_micros() as u64),
            },
        })
    }

    /// Checks that new links have their interfaces, and attaches to them. A link that the router
    /// already has may be away for now.
    pub fn admit(&mut self, links: &[LocalLink]) -> Result<()> {
        self.system = self.surveyor.survey()?;
        let is_same = |a: &LocalLink, b: &LocalLink| match (&a.seat, &b.seat) {
            (Seat::Addressed { addresses: ours, .. }, Seat::Addressed { addresses, .. }) => {
                a.name == b.name && ours == addresses
            }
            _ => a.name == b.name,
        };
        let new =
            links.iter().filter(|link| !self.needs.links.iter().any(|known| is_same(known, link)));
        let needed: Vec<&Interface> =
            new.map(|link| links::locate(link, &self.system.interfaces)).collect::<Result<_>>()?;
        needed.into_iter().try_for_each(|interface| {
            self.ports.attach(self.dataplane.program(), &self.system, interface)
        })
    }

    /// Adds what is needed now. What was needed before stays until [`Chassis::release`].
    pub fn provide(&mut self, needs: Needs) -> Result<()> {
        needs.gateways.iter().for_each(|gateway| self.next_hops.add(gateway));
        self.needs = needs;
        self.apply()?;
        self.locals.set(&self.needs.locals, &mut self.dataplane, &self.next_hops)
    }

    /// Frees whatever the tables no longer have, once no packet can be using it.
    pub fn release(&mut self) -> Result<()> {
        self.dataplane.quiesce();
        self.next_hops.retain(&self.needs.gateways);
        self.links.retain(&self.needs.links);
        self.apply()
    }

    /// Looks at the system again. Returns whether routes may have vanished with no notification.
    pub fn refresh(&mut self) -> Result<bool> {
        let old: System = std::mem::replace(&mut self.system, self.surveyor.survey()?);
        self.dataplane.program().anchors.forget_lost(&self.system.interfaces);
        self.apply()?;
        let shape = |interface: &Interface| {
            (
                interface.index,
                interface.name.clone(),
                interface.admin_up,
                interface.carrier_losses,
                interface.addresses.clone(),
            )
        };
        Ok(!old.interfaces.values().map(shape).eq(self.system.interfaces.values().map(shape)))
    }

    pub fn renew_lease(&mut self) {
        let lease: Duration = self.options.lease;
        self.dataplane.program().renew(if lease.is_zero() {
            Duration::from_secs(u32::MAX.into())
        } else {
            lease
        });
    }

    /// Whether XDP knows of every link that is live.
    pub fn has_raised_links(&mut self) -> bool {
        let board: SharedBoard = self.dataplane.program().board();
        self.links
            .iter()
            .all(|(_, link)| link.live_ifindex().is_none() || board.liveness(link.slot).get() != 0)
    }

    /// Replaces a predecessor's program, and leaves the ports that only that had.
    pub fn take_over(&mut self) -> Result<()> {
        self.renew_lease();
        let attached: &BTreeSet<u32> = &self.ports.attached;
        self.dataplane.program().anchors.retain(|ifindex| attached.contains(&ifindex), true)?;
        let program: &mut Program = self.dataplane.program();
        match &mut self.bfd {
            Some(bfd) => bfd.take_over(|| program.take_over()),
            None => {
                bfd::dismiss(&program.anchors);
                program.take_over()
            }
        }
    }

    /// Tells the neighbours that the end of the BFD sessions is no failure.
    pub fn leave(&mut self) {
        self.bfd.take().into_iter().for_each(Bfd::leave);
    }

    fn apply(&mut self) -> Result<()> {
        self.renew_lease();
        self.links.observe(&self.needs.links, &self.system.interfaces, Instant::now());
        let edges = self
            .system
            .interfaces
            .values()
            .filter(|interface| self.options.interfaces.contains(&interface.name));
        let mut wanted: BTreeMap<u32, Role> =
            edges.map(|interface| (interface.index, Role::Edge)).collect();
        for link in &self.needs.links {
            let Some(ifindex) = self.links.get(&link.name).and_then(LinkState::ifindex) else {
                continue;
            };
            let role: Role = match link.seat {
                Seat::Addressed { .. } | Seat::Adjacent => Role::Core,
                Seat::Egress if !wanted.contains_key(&ifindex) => Role::Egress,
                Seat::Named | Seat::Egress => Role::Link,
            };
            wanted.insert(ifindex, role);
        }
        if let Some(bfd) = &mut self.bfd {
            let neighbors = self.needs.adjacencies.iter().filter_map(|adjacency| {
                let Adjacency { link, neighbor: name, addresses } = adjacency.clone();
                Some(Neighbor { ifindex: self.links.get(&link)?.ifindex()?, link, name, addresses })
            });
            bfd.sync(&neighbors.collect::<Vec<Neighbor>>(), self.dataplane.program())?;
            self.links.set_silent(bfd.silent());
        }
        self.ports.sync(self.dataplane.program(), &self.system, &wanted, &self.needs.families)?;
        self.chores.timers.notify_one();
        self.next_hops.sync(&self.links, &self.ports, self.bfd.as_ref())
    }

    /// The periodic chores. Some changes have no notification.
    pub fn tick(&mut self, probe_neighbors: bool) {
        self.renew_lease();
        self.next_hops.solicit(probe_neighbors);
        if self.dataplane.has_garbage() {
            self.dataplane.quiesce();
        }
        if self.system.is_outdated(self.ports.iter().map(|(ifindex, _)| ifindex))
            || self.ports.is_outdated()
            || self.links.iter().any(|(_, link)| !link.hold_down.is_up())
        {
            self.chores.survey.notify_one();
        }
    }

    fn is_unresolved(&self, adjacency: &Adjacency) -> bool {
        self.next_hops.unresolved().any(|(link, address)| {
            *link == *adjacency.link && adjacency.addresses.contains(&address)
        })
    }

    /// Whether XDP sends to it now.
    pub fn carries(&self, gateway: &Gateway) -> bool {
        self.links.is_live(&gateway.link)
            && !self.links.is_silent(&gateway.link, gateway.address)
            && !self.next_hops.is_awaited(gateway)
    }

    pub fn is_up(&self, adjacency: &Adjacency) -> bool {
        self.links.is_live(&adjacency.link)
            && !adjacency
                .addresses
                .iter()
                .any(|&address| self.links.is_silent(&adjacency.link, address))
    }

    /// The words that say whether a neighbour on an interface is alive.
    pub fn liveness(&self, ifindex: u32, addresses: &[IpAddr]) -> (LinkSlot, PeerSlot) {
        let Some((name, link)) =
            self.links.iter().find(|(_, link)| link.ifindex() == Some(ifindex))
        else {
            return Default::default();
        };
        let peer: Option<PeerSlot> =
            self.bfd.as_ref().zip(addresses.first()).map(|(bfd, &address)| bfd.peer(name, address));
        (link.slot, peer.unwrap_or_default())
    }

    pub fn has_resolved_neighbors(&self) -> bool {
        !self.needs.adjacencies.iter().any(|adjacency| self.is_unresolved(adjacency))
    }

    /// Those that the log tells of too.
    pub fn standing_warnings(&self) -> Vec<String> {
        let missing = self.links.iter().filter_map(|(_, link)| link.missing.clone());
        let full = [
            (self.dataplane.overflowed(), "the XDP table ran out of memory"),
            (self.next_hops.slots.left() == 0, "the table of next hops is full"),
            (self.links.slots.left() == 0, "the table of links is full"),
        ];
        let full = full
            .into_iter()
            .filter(|(is_full, _)| *is_full)
            .map(|(_, what)| format!("{what}; the kernel forwards the excess"));
        self.ports.warnings().chain(missing).chain(full).collect()
    }

    /// Its part of the status.
    pub fn status(&mut self) -> Result<Status> {
        let packets: BTreeMap<String, u64> = self.dataplane.program().counters()?;
        let mut warnings: Vec<String> = self.standing_warnings();
        warnings.extend(self.next_hops.unresolved().map(|(link, address)| {
            format!("{address} on link {link} has not answered ARP or neighbour discovery")
        }));
        if packets[Verdict::ChecksumOffloaded.name()] * 1000
            > packets[Verdict::Primary.name()] + packets[Verdict::Backup.name()]
        {
            warnings.push("a veth peer sends unfinished checksums, which only the kernel can forward; run `ethtool -K PEER tx off`".to_owned());
        }
        let tables = [
            ("arena_words", self.dataplane.words_used()),
            ("next_hops", self.next_hops.slots.used()),
            ("links", self.links.slots.used()),
        ];
        Ok(Status {
            tables: tables.into_iter().map(|(name, used)| (name.to_owned(), used as u64)).collect(),
            failovers: self.links.history.clone(),
            detector: self.detection.clone(),
            local_sids: self.needs.locals.0.len(),
            adjacencies: self
                .needs
                .adjacencies
                .iter()
                .map(|adjacency| self.adjacency_status(adjacency))
                .collect(),
            ports: (self
                .ports
                .iter()
                .map(|(_, port)| port)
                .filter(|port| port.role != Role::Egress))
            .map(|port| PortStatus { interface: port.name.clone(), mode: port.mode })
            .collect(),
            kernel_path: self.ports.reasons.iter().cloned().collect(),
            warnings,
            packets,
            ..Status::default()
        })
    }

    fn adjacency_status(&self, adjacency: &Adjacency) -> AdjacencyStatus {
        let link: Option<&LinkState> = self.links.get(&adjacency.link);
        let waiting = link
            .and_then(|link| link.hold_down.deadline())
            .map(|until| until.saturating_duration_since(Instant::now()));
        AdjacencyStatus {
            link: adjacency.link.to_string(),
            neighbor: adjacency.neighbor.clone(),
            interface: link.and_then(|link| Some(self.ports.get(link.ifindex()?)?.name.clone())),
            up: self.is_up(adjacency),
            bfd: self
                .bfd
                .as_ref()
                .map(|bfd| bfd.status(&adjacency.link, &adjacency.addresses))
                .unwrap_or_default(),
            restores_in_ms: waiting.map(|waiting| waiting.as_millis() as u64),
            resolved: !self.is_unresolved(adjacency)
                && link.is_some_and(|link| link.hold_down.is_up()),
            failures: link.map_or(0, |link| link.failures),
        }
    }
}
