//! Repair on the kernel's path, for what XDP hands over and what the router sends itself.
//!
//! Two means work together, and neither touches the main table:
//!
//! - **By packet.** A tc program finds the failure, chooses the next hop and has the packet marked.
//!   A policy rule for that mark leads to a table with only a default route by that next hop. This
//!   works from the first packet and at any table size, but only for what arrives on a port.
//! - **By prefix.** Routes in two more tables repair a bounded number of prefixes for every lookup:
//!   the router's own, a tunnel's, the reverse-path filter's, and the one after DNAT.

mod hooks;
pub mod lease;
mod numbers;
mod record;
mod routes;
mod steering;
mod tables;
mod worker;

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use itertools::Itertools;
use lfa_common::kernel_path::Steering;
use tracing::warn;

use self::{
    lease::Watcher,
    numbers::Slot,
    record::Record,
    steering::Slots,
    tables::Contents,
    worker::{Intent, Order, Worker},
};
pub use self::{
    numbers::{Numbers, Tables},
    routes::{MAX_PREFIXES, Sources},
    steering::Policy,
    worker::Installed,
};
use crate::{
    fib::bpf::Bpf,
    kernel::{bpf::Tcx, interfaces::Interface},
    model::{Leg, NextHop},
    net::{self, Family},
    thread::Helper,
};

/// The least time between two rounds that no link's change calls for.
const PAUSE: Duration = Duration::from_millis(25);

/// Dropping it leaves everything in the kernel until the lease ends.
pub struct KernelPath {
    pub numbers: Numbers,
    state: PathBuf,
    lease: Duration,
    worker: Helper<Order>,
    watcher: Option<Watcher>,
    slots: Slots,
    sent: Option<Arc<Intent>>,
    installed: Installed,
    /// Only where not all prefixes fit.
    own_destinations: Vec<IpAddr>,
    /// When the next round is due, if one is.
    due: Option<Instant>,
    /// The earliest times for a round after a link's change, and for any other.
    rested: [Instant; 2],
    is_doubted: bool,
    has_tcx: bool,
    findings: Findings,
}

/// What the latest round found of the machine.
#[derive(Default)]
struct Findings {
    /// Why a family's packets may not reach the repairs.
    hindrances: [Option<String>; 2],
    /// Why no packet is marked.
    unmarked: Option<String>,
    /// Every prefix is repaired by a route too.
    fits: bool,
    /// A [`Steering`] without its class.
    flags: u64,
}

/// Removes all that a router put on the kernel's path. Returns whether there was anything.
pub fn remove_all(state: &Path) -> Result<bool> {
    let Some(Record { tables, programs, .. }) = Record::read(state) else { return Ok(false) };
    for hook in hooks::all()? {
        hooks::clear(hook, |id| programs.contains(&id));
    }
    tables::remove_all(tables)?;
    Record::remove(state);
    Ok(true)
}

impl KernelPath {
    /// Nothing is written before the first [`KernelPath::advance`].
    pub fn start(
        numbers: Numbers,
        state: &Path,
        lease: Duration,
        report: impl Fn(Installed) + Send + 'static,
    ) -> Result<Self> {
        let worker: Worker = Worker::new(state.to_owned(), numbers.tables, !lease.is_zero())?;
        let now: Instant = Instant::now();
        Ok(Self {
            numbers,
            state: state.to_owned(),
            lease,
            worker: Helper::start("lfa-kernel-path", move |inbox| worker.run(&inbox, report))?,
            watcher: None,
            slots: Slots::new(),
            sent: None,
            installed: Installed::default(),
            own_destinations: Vec::new(),
            due: Some(now),
            rested: [now; 2],
            is_doubted: true,
            has_tcx: Tcx::is_supported(),
            findings: Findings::default(),
        })
    }

    /// Some route has changed, or with `is_urgent` some link.
    pub fn touch(&mut self, is_urgent: bool) {
        self.due = self.due.into_iter().chain([self.rested[usize::from(!is_urgent)]]).min();
    }

    /// The kernel or someone else may have changed what was written.
    pub fn doubt(&mut self) {
        self.is_doubted = true;
        self.touch(false);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due.filter(|_| self.sent.is_some())
    }

    pub fn renew_lease(&mut self) {
        if self.sent.is_some() && !self.watcher.as_mut().is_some_and(Watcher::renew) {
            self.watcher = Watcher::start(&self.state, self.lease)
                .inspect_err(|error| warn!("{error:#}"))
                .ok();
        }
    }

    /// For a router that stops for good.
    pub fn leave(&mut self) {
        self.watcher.take().into_iter().for_each(Watcher::dismiss);
    }

    pub fn learn_own_destinations(&mut self, bpf: &Bpf) {
        let known: Vec<IpAddr> =
            if self.findings.fits { Vec::new() } else { bpf.program().own_destinations() };
        if std::mem::replace(&mut self.own_destinations, known) != self.own_destinations {
            self.touch(false);
        }
    }

    /// Does a round if one is due. Returns whether any [mark](KernelPath::mark) may have changed.
    pub fn advance(&mut self, sources: Sources<'_>, bpf: &Bpf, now: Instant) -> bool {
        if self.due.take_if(|due| now >= *due).is_none() {
            return false;
        }
        let began: Instant = Instant::now();
        let intent: Arc<Intent> = Arc::new(self.intend(sources, bpf));
        let old: Option<Arc<Intent>> = self.sent.replace(intent.clone());
        let is_doubted: bool = std::mem::take(&mut self.is_doubted);
        if is_doubted || old.as_ref() != Some(&intent) {
            self.worker.send(Order { intent: intent.clone(), is_doubted });
        }
        if old.is_none() {
            self.renew_lease();
        }
        let (ended, cost): (Instant, Duration) = (Instant::now(), began.elapsed());
        self.rested = [ended + cost, ended + PAUSE.max(10 * cost)];
        old.is_none_or(|old| old.marks != intent.marks)
    }

    /// Returns whether any [mark](KernelPath::mark) may have changed.
    pub fn take(&mut self, installed: Installed) -> bool {
        std::mem::replace(&mut self.installed, installed).intent.marks
            != self.installed.intent.marks
    }

    /// Whether the kernel has had its first round, whatever came of it.
    pub fn is_settled(&self) -> bool {
        self.installed.is_complete
    }

    fn intend(&mut self, sources: Sources<'_>, bpf: &Bpf) -> Intent {
        let Sources { rib, system, adjacencies } = sources;
        let policy: Policy<'_> = Policy { numbers: self.numbers, system };
        let backups = || rib.lists().flat_map(|(_, list)| &list.legs).filter_map(Leg::backup_hop);
        let programs = bpf.program().tc.clone();
        let families: BTreeSet<Family> = backups().map(|hop| hop.family).collect();
        let unmarked: Option<String> =
            programs.as_ref().map_or_else(|why| Some((*why).to_owned()), |_| policy.mark_clash());
        let flags: [(bool, u64); 4] = [
            (unmarked.is_some(), Steering::LOOPS),
            (policy.checks_marked_sources(), Steering::SOURCES),
            (rib.lists().any(|(_, list)| list.hold.is_some()), Steering::HELD),
            (
                system.obstacles.meddling.has_ipsec || !backups().all(NextHop::is_plain),
                Steering::FORWARDED,
            ),
        ];
        self.findings = Findings {
            hindrances: Family::BOTH
                .map(|family| policy.hindrance(family).filter(|_| families.contains(&family))),
            unmarked,
            fits: routes::fits(rib),
            flags: flags.into_iter().filter(|(holds, _)| *holds).map(|(_, flag)| flag).sum(),
        };
        let marks: HashMap<NextHop, Slot> = self.assign_slots(sources);

        let tables: Tables = self.numbers.tables;
        let is_strict: bool = system.obstacles.meddling.checks_sources
            || system.forwarding().any(|port| system.settings(port.index).rp_filter == 1);
        let repairs =
            routes::table(rib, &self.own_destinations, |list| sources.repair(list, is_strict));
        let fallbacks = routes::table(rib, &self.own_destinations, |list| sources.fallback(list));
        let is_repairing: [bool; 2] = Family::BOTH
            .map(|family| repairs.keys().any(|network| net::family(network.addr()) == family));
        let by_prefix =
            [(tables.repairs(), repairs), (tables.fallbacks(), fallbacks)].into_iter().flat_map(
                |(id, table)| table.into_iter().map(move |(network, exits)| ((id, network), exits)),
            );
        let by_mark = self.slots.iter().map(|(&(family, exit), &slot)| {
            ((tables.of_slot(slot), net::default_route(family)), [exit].into())
        });
        let (excluded, covered): (Vec<&Interface>, Vec<&Interface>) =
            system.forwarding().partition(|port| bpf.ports.is_excluded(&port.name));
        let excluded: Vec<String> = excluded.into_iter().map(|port| port.name.clone()).collect();
        let sends = |hook: &Tcx| !adjacencies.links_on(hook.ifindex).is_empty();
        let hooks = covered.into_iter().flat_map(|port| Tcx::both(port.index));
        Intent {
            contents: Contents {
                routes: by_prefix.chain(by_mark).collect(),
                rules: families
                    .into_iter()
                    .flat_map(|family| {
                        policy.rules(family, &self.slots, &excluded, is_repairing[family as usize])
                    })
                    .collect(),
                chains: if self.slots.is_empty() { Vec::new() } else { policy.chains(&self.slots) },
            },
            marks,
            hooks: hooks
                .filter(|hook| programs.is_ok() && (!hook.is_egress || sends(hook)))
                .collect(),
            programs: programs.ok(),
        }
    }

    /// Backups come first. A primary needs a slot where packets are steered to it: beside other legs,
    /// and in a list that is held.
    fn assign_slots(&mut self, sources: Sources<'_>) -> HashMap<NextHop, Slot> {
        let lists = || sources.rib.lists().map(|(_, list)| list).filter(|list| list.prefixes > 0);
        let backups = lists().flat_map(|list| &list.legs).filter_map(Leg::backup_hop);
        let steered = lists().filter(|list| list.hold.is_some() || list.legs.len() > 1);
        let primaries = steered
            .flat_map(|list| &list.legs)
            .filter(|leg| leg.backup.is_ok() || leg.primary.tunnel.is_none());
        let wanted: Vec<_> = (backups.chain(primaries.map(|leg| &leg.primary)).unique())
            .filter(|_| self.findings.unmarked.is_none())
            .filter_map(|hop| Some((hop, (hop.family, sources.exit(hop)?))))
            .collect();
        // Packets may still carry the mark of a slot that has just been given up.
        let old: Slots = std::mem::take(&mut self.slots);
        let used: BTreeSet<&Slot> =
            old.values().chain(self.installed.intent.marks.values()).collect();
        let mut free = self.numbers.slots().filter(|slot| !used.contains(slot));
        let assign = |(hop, key): (&NextHop, _)| {
            let slot: Slot =
                self.slots.get(&key).or(old.get(&key)).copied().or_else(|| free.next())?;
            self.slots.insert(key, slot);
            Some((hop.clone(), slot))
        };
        wanted.into_iter().filter_map(assign).collect()
    }

    /// The slot that steers packets to a next hop now.
    pub fn mark(&self, hop: &NextHop) -> Option<Slot> {
        let slot: Option<&Slot> = self.installed.intent.marks.get(hop);
        slot.copied().filter(|_| self.sent.as_ref().is_some_and(|sent| sent.marks.get(hop) == slot))
    }

    pub fn steering(&self) -> Steering {
        let is_open: bool = self.installed.error.is_none() && self.installed.chain_error.is_none();
        Steering(self.findings.flags | if is_open { self.numbers.tables.class().into() } else { 0 })
    }

    pub fn has_program(&self, hook: Tcx) -> bool {
        self.installed.hooks.get(&hook).is_some_and(Result::is_ok)
    }

    /// The interfaces whose packets are steered from the first one.
    pub fn ports(&self) -> impl Iterator<Item = u32> {
        let attached =
            self.installed.hooks.keys().filter(|&&hook| !hook.is_egress && self.has_program(hook));
        attached.map(|hook| hook.ifindex)
    }

    /// Why some port's packets are not steered from the first one.
    pub fn unmarked(&self) -> Option<String> {
        let refusal = || self.installed.hooks.values().find_map(|outcome| outcome.err());
        (self.findings.unmarked.clone().or_else(|| self.installed.chain_error.clone()))
            .or_else(|| refusal().map(|error| format!("a port refuses the tc program: {error}")))
    }

    /// Whether the router's own traffic to every prefix is repaired.
    pub fn fits(&self) -> bool {
        self.findings.fits
    }

    /// Whether the packets that the kernel forwards would take this backup, or why not.
    pub fn repairs(&self, backup: &NextHop, sources: Sources<'_>) -> Result<(), String> {
        let Installed { intent, error, .. } = &self.installed;
        if let Some(why) =
            self.findings.hindrances[backup.family as usize].as_ref().or(error.as_ref())
        {
            return Err(why.clone());
        }
        let ifindex: u32 = sources.exit(backup).ok_or("it cannot route by that gateway")?.ifindex;
        if !intent.contents.rules.iter().any(|rule| rule.family == backup.family) {
            Err("its rules are not in place yet".to_owned())
        } else if !backup.is_plain() && !self.has_program(Tcx { ifindex, is_egress: true }) {
            Err("a tunnel needs a tc program on its port, and so Linux 6.6".to_owned())
        } else if self.findings.fits {
            Ok(())
        } else if let Some(why) = self.unmarked() {
            Err(why)
        } else {
            self.mark(backup)
                .map(drop)
                .ok_or_else(|| "its backup has no mark; widen --mark-mask".to_owned())
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let hindrances = self.findings.hindrances.iter().chain([&self.installed.error]).flatten();
        // An old kernel is no fault, and `status` tells of it.
        let unmarked = self.unmarked().filter(|_| self.has_tcx);
        (hindrances.dedup().map(|why| format!("the kernel's path has no repair: {why}"))).chain(
            unmarked.map(|why| format!("the kernel's path is repaired only by prefix: {why}")),
        )
    }
}
