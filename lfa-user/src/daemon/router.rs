//! One running router: its tables, and every part that follows from them and from the system.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
    time::Instant,
};

use anyhow::Result;
use lfa_common::verdict::Verdict;
use tokio::sync::mpsc::UnboundedSender;
use tracing::{info, warn};

use super::{
    Options,
    detector::{Detector, Watch},
    fib::Fib,
    foreign::Foreign,
    keeper::{Keeper, Wanted},
    links::{self, LinkState, Links},
    next_hops::NextHops,
    ports::Ports,
    state_dir::stable_hash,
    status::{AdjacencyStatus, DetectorStatus, PortStatus, Prefixes, Status},
    system::{Surveyor, System},
    tables::{Adjacency, Gateway, Tables},
};
use crate::{
    dataplane::{Dataplane, SharedBoard},
    error::{bad_input, suggest},
    kernel::{interfaces::Interface, mounts::PrivateMount, routes::Route},
};

/// Fields drop in order: XDP goes first, so the kernel's routes are there until the end.
pub struct Router {
    pub fib: Fib,
    pub keeper: Keeper,
    pub links: Links,
    pub next_hops: NextHops,
    ports: Ports,
    surveyor: Surveyor,
    system: System,
    pub tables: Arc<Tables>,
    options: Options,
    /// The keeper's generation in which the tables are in the kernel.
    loaded_at: u64,
    ready: bool,
    /// What the log has said and still holds.
    logged: BTreeSet<String>,
}

impl Router {
    /// A router without tables, attached to nothing.
    pub fn new(
        options: Options,
        mut dataplane: Dataplane,
        foreign: Foreign,
        keeper: Keeper,
        surveyor: Surveyor,
        failures: UnboundedSender<Watch>,
    ) -> Result<Self> {
        let board: SharedBoard = dataplane.program().board();
        board.hash_seed.set(stable_hash(options.input.root.as_bytes()));
        let sysfs: Option<PrivateMount> = options.poll.and_then(|_| {
            PrivateMount::new("sysfs")
                .inspect_err(|error| {
                    warn!("cannot mount sysfs, so only netlink reports failures: {error}")
                })
                .ok()
        });
        let period = options.poll.filter(|_| sysfs.is_some());
        let detector: Detector =
            Detector::start(board.clone(), dataplane.program().take_doorbell()?, period, failures)?;
        Ok(Self {
            fib: Fib::new(dataplane, foreign),
            keeper,
            links: Links::new(detector, sysfs, options.restore_after),
            next_hops: NextHops::new(board)?,
            ports: Ports::new(options.mode, options.bypass_firewall),
            surveyor,
            system: System::default(),
            tables: Arc::default(),
            options,
            loaded_at: u64::MAX,
            ready: false,
            logged: BTreeSet::new(),
        })
    }

    /// Checks that the interfaces for `tables` exist, and attaches to them. A link that the router
    /// already has may be away for now, unless this is the start.
    pub fn admit(&mut self, tables: &Tables) -> Result<()> {
        self.system = self.surveyor.survey()?;
        let interfaces = &self.system.interfaces;
        let mut needed: Vec<&Interface> = Vec::new();
        for link in &tables.links {
            if !self
                .tables
                .links
                .iter()
                .any(|known| known.name == link.name && known.addresses == link.addresses)
            {
                needed.push(links::locate(link, interfaces)?);
            }
        }
        for name in self.options.interfaces.iter().filter(|_| self.loaded_at == u64::MAX) {
            needed.push(interfaces.values().find(|interface| interface.name == *name).ok_or_else(
                || {
                    let names = interfaces.values().map(|interface| interface.name.as_str());
                    bad_input!(
                        "--interface {name}: there is no such interface; {}",
                        suggest(name, names)
                    )
                },
            )?);
        }
        needed.into_iter().try_for_each(|interface| {
            self.ports.attach(self.fib.dataplane.program(), &self.system, interface)
        })
    }

    /// Moves to new tables: first what they need, then the routes, then away with the rest.
    /// Returns the keeper's generation in which the kernel has them too.
    pub fn adopt(&mut self, tables: Arc<Tables>) -> Result<u64> {
        tables.gateways().for_each(|gateway| self.next_hops.add(gateway));
        self.tables = tables.clone();
        self.refresh()?;
        (self.loaded_at, self.ready) = (self.instruct_keeper(), false);
        self.fib.set_tables(tables.clone(), &self.next_hops);
        self.fib.dataplane.quiesce();
        self.next_hops.retain(&tables.gateways().collect::<HashSet<&Gateway>>());
        self.links.retain(&tables.links);
        self.refresh()?;
        Ok(self.loaded_at)
    }

    /// Looks at the system again. Returns whether routes may have vanished with no notification.
    pub fn refresh(&mut self) -> Result<bool> {
        let old: System = std::mem::replace(&mut self.system, self.surveyor.survey()?);
        let live_before: Vec<Option<u32>> = self.live_links();
        self.links.observe(&self.tables.links, &self.system.interfaces, Instant::now());
        let edges = self
            .system
            .interfaces
            .values()
            .filter(|interface| self.options.interfaces.contains(&interface.name));
        let wanted: BTreeMap<u32, bool> = (edges.map(|interface| (interface.index, false)))
            .chain(self.links.iter().filter_map(|(_, link)| Some((link.ifindex()?, true))))
            .collect();
        self.ports.sync(
            self.fib.dataplane.program(),
            &self.system,
            &wanted,
            &self.tables.families(),
        )?;
        self.next_hops.sync(&self.links, &self.ports)?;
        let shape = |interface: &Interface| {
            (
                interface.index,
                interface.admin_up,
                interface.carrier_losses,
                interface.addresses.clone(),
            )
        };
        let reshaped: bool =
            !old.interfaces.values().map(shape).eq(self.system.interfaces.values().map(shape));
        if reshaped || live_before != self.live_links() {
            self.instruct_keeper();
        }
        self.log_news();
        Ok(reshaped)
    }

    fn live_links(&self) -> Vec<Option<u32>> {
        self.links.iter().map(|(_, link)| link.live_ifindex()).collect()
    }

    fn instruct_keeper(&mut self) -> u64 {
        let mut displaced = self.fib.foreign().displacing();
        displaced.retain(|&network| self.tables.path_list_of(network).is_some());
        self.keeper.want(Wanted {
            tables: self.tables.clone(),
            live: self
                .links
                .iter()
                .filter_map(|(name, link)| Some((name.clone(), link.live_ifindex()?)))
                .collect(),
            displaced,
        })
    }

    pub fn link_failed(&mut self, watch: Watch) {
        self.links.failed(watch, Instant::now());
        self.instruct_keeper();
    }

    pub fn add_foreign(&mut self, routes: &[Route]) {
        self.fib.add_foreign(routes);
        self.instruct_keeper();
    }

    pub fn set_foreign(&mut self, foreign: Foreign) {
        if foreign != *self.fib.foreign() {
            self.fib.set_foreign(foreign);
            self.instruct_keeper();
        }
    }

    /// The periodic chores. Returns whether a refresh is due for a reason that has no notification.
    pub fn tick(&mut self, probe_neighbors: bool) -> bool {
        self.next_hops.solicit(probe_neighbors);
        if self.fib.dataplane.has_garbage() {
            self.fib.dataplane.quiesce();
        }
        self.system.is_outdated()
            || self.ports.is_outdated()
            || self.links.iter().any(|(_, link)| !link.hold_down.is_up())
    }

    /// Stays true, once it is, until the next tables.
    pub fn is_ready(&mut self) -> bool {
        let progress = self.keeper.progress.borrow();
        if !self.ready
            && progress.generation >= self.loaded_at
            && progress.error.is_none()
            && self.next_hops.unresolved().next().is_none()
        {
            self.ready = true;
            info!("ready: {} prefixes in XDP and in the kernel", self.tables.routes.len());
        }
        self.ready
    }

    fn standing_warnings(&self) -> Vec<String> {
        let mut warnings: Vec<String> = self.tables.warnings.clone();
        warnings.extend(self.ports.warnings());
        warnings.extend(self.links.iter().filter_map(|(_, link)| link.missing.clone()));
        let mut outranked = self
            .fib
            .foreign()
            .outranking()
            .filter(|&network| self.tables.path_list_of(network).is_some());
        if let Some(first) = outranked.next() {
            let count: usize = 1 + outranked.count();
            warnings.push(format!("other routes in the kernel outrank {count} of lfa's, such as {first}; the kernel forwards those, unprotected"));
        }
        if self.fib.dataplane.overflowed() {
            warnings
                .push("the XDP table ran out of memory; the kernel forwards the excess".to_owned());
        }
        warnings
    }

    fn log_news(&mut self) {
        let left = self.ports.reasons.iter().map(|reason| format!("left to the kernel: {reason}"));
        let current: BTreeSet<String> = left.chain(self.standing_warnings()).collect();
        current.difference(&self.logged).for_each(|news| warn!("{news}"));
        self.logged.difference(&current).for_each(|over| info!("no longer so: {over}"));
        self.logged = current;
    }

    pub fn status(&mut self) -> Result<Status> {
        let packets: BTreeMap<String, u64> = self.fib.dataplane.program().counters()?;
        let mut warnings: Vec<String> = self.standing_warnings();
        warnings.extend(self.keeper.progress.borrow().error.clone());
        warnings.extend(self.next_hops.unresolved().map(|(link, address)| {
            format!("{address} on link {link} has not answered ARP or neighbour discovery")
        }));
        if packets[Verdict::ChecksumOffloaded.name()] * 1000
            > packets[Verdict::Primary.name()] + packets[Verdict::Backup.name()]
        {
            warnings.push("a veth peer sends unfinished checksums, which only the kernel can forward; run `ethtool -K PEER tx off`".to_owned());
        }
        let period = self.options.poll.filter(|_| self.links.polls());
        Ok(Status {
            root: self.options.input.root.clone(),
            ready: self.is_ready(),
            prefixes: self.prefixes(),
            detector: DetectorStatus {
                kind: if period.is_some() { "poll" } else { "netlink" }.to_owned(),
                period_us: period.map(|period| period.as_micros() as u64),
            },
            adjacencies: self
                .tables
                .adjacencies
                .iter()
                .map(|adjacency| self.adjacency_status(adjacency))
                .collect(),
            ports: self
                .ports
                .iter()
                .map(|port| PortStatus { interface: port.name.clone(), mode: port.mode })
                .collect(),
            kernel_path: self.ports.reasons.iter().cloned().collect(),
            warnings,
            packets,
        })
    }

    fn adjacency_status(&self, adjacency: &Adjacency) -> AdjacencyStatus {
        let link: Option<&LinkState> = self.links.get(&adjacency.link);
        let waiting = link
            .and_then(|link| link.hold_down.deadline())
            .map(|until| until.saturating_duration_since(Instant::now()));
        let unresolved: bool = self.next_hops.unresolved().any(|(name, address)| {
            name == &*adjacency.link && adjacency.addresses.contains(&address)
        });
        AdjacencyStatus {
            link: adjacency.link.to_string(),
            neighbor: adjacency.neighbor.clone(),
            interface: link.and_then(|link| Some(self.ports.get(link.ifindex()?)?.name.clone())),
            up: link.is_some_and(|link| link.live_ifindex().is_some()),
            restores_in_ms: waiting.map(|waiting| waiting.as_millis() as u64),
            resolved: !unresolved && link.is_some_and(|link| link.hold_down.is_up()),
            failures: link.map_or(0, |link| link.failures),
        }
    }

    fn prefixes(&self) -> Prefixes {
        let is_live = |gateway: &Gateway| {
            self.links.get(&gateway.link).is_some_and(|link| link.live_ifindex().is_some())
        };
        let mut prefixes: Prefixes =
            Prefixes { total: self.tables.routes.len(), ..Prefixes::default() };
        for list in &self.tables.path_lists {
            // A backup on the primary's own link fails with it.
            let mut backups = list.legs.iter().map(|leg| {
                leg.backup
                    .as_ref()
                    .is_some_and(|backup| is_live(backup) && backup.link != leg.primary.link)
            });
            if list
                .legs
                .iter()
                .any(|leg| !is_live(&leg.primary) && leg.backup.as_ref().is_some_and(is_live))
            {
                prefixes.repaired += list.prefixes;
            } else if backups.all(|usable| usable) {
                prefixes.protected += list.prefixes;
            } else {
                prefixes.open += list.prefixes;
            }
        }
        prefixes
    }
}
