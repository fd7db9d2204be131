//! Repair on the kernel's path, for what XDP hands over and what the router sends itself.
//!
//! Two means work together, and neither touches the main table:
//!
//! - **By packet.** A tc program finds the failure, chooses the next hop and has the packet marked.
//!   A policy rule for that mark leads to a table with only a default route by that next hop. This
//!   works from the first packet and at any table size, but only for what arrives on a port.
//! - **By prefix.** Routes in two more tables repair a bounded number of prefixes for every lookup:
//!   the router's own, a tunnel's, the reverse-path filter's, and the one after DNAT.

mod absences;
mod chains;
mod hooks;
mod intent;
pub mod lease;
mod lookout;
mod numbers;
mod record;
mod routes;
mod steering;
mod tables;
mod worker;

use std::{
    net::IpAddr,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use itertools::Itertools;
use lfa_common::kernel_path::Steering;
use tracing::warn;

use self::{
    intent::Intent,
    lease::Watcher,
    numbers::Slot,
    record::Record,
    steering::Slots,
    worker::{Order, Worker},
};
pub use self::{
    intent::Planner,
    lookout::Controller,
    numbers::{Numbers, Tables},
    routes::{MAX_PREFIXES, Sources},
    steering::Fit,
    worker::Installed,
};
use crate::{
    fib::bpf::Bpf,
    kernel::{bpf::Tcx, routes::TableId},
    model::NextHop,
    net::Family,
    thread::Helper,
};

/// The least time between two rounds that no link's change calls for.
const PAUSE: Duration = Duration::from_millis(25);

/// Dropping it leaves everything in the kernel until the lease ends.
pub struct KernelPath {
    pub numbers: Numbers,
    /// The table that the router forwards by.
    table: TableId,
    state: PathBuf,
    lease: Duration,
    worker: Helper<Order>,
    watcher: Option<Watcher>,
    /// For the watcher to hold.
    dispatcher: OwnedFd,
    sent: Option<Arc<Intent>>,
    installed: Installed,
    /// When the next round is due, if one is.
    due: Option<Instant>,
    /// The earliest times for a round after a link's change, and for any other.
    rested: [Instant; 2],
    is_doubted: bool,
    pub has_tcx: bool,
    /// A predecessor's tc programs ask for the same marks as this process's, so they may go on until they
    /// are replaced.
    pub has_inherited_slots: bool,
    planner: Planner,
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
        table: TableId,
        state: &Path,
        lease: Duration,
        dispatcher: OwnedFd,
        mut planner: Planner,
        report: impl Fn(Installed) + Send + 'static,
    ) -> Result<Self> {
        let worker: Worker = Worker::new(state.to_owned(), numbers.tables, !lease.is_zero())?;
        let inherited: Slots =
            Record::read(state).map_or_else(Slots::new, |record| record.slots_for(numbers));
        let has_inherited_slots: bool = !inherited.is_empty();
        planner.inherit(inherited);
        let now: Instant = Instant::now();
        Ok(Self {
            has_inherited_slots,
            numbers,
            table,
            state: state.to_owned(),
            lease,
            worker: Helper::start("lfa-kernel-path", move |inbox| worker.run(&inbox, report))?,
            watcher: None,
            dispatcher,
            sent: None,
            installed: Installed::default(),
            due: Some(now),
            rested: [now; 2],
            is_doubted: true,
            has_tcx: Tcx::is_supported(),
            planner,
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
        let Some(Intent { carriers, .. }) = self.sent.as_deref() else { return };
        let renew = |watcher: &mut Watcher| watcher.renew(carriers);
        if !self.watcher.as_mut().is_some_and(renew) {
            self.watcher = Watcher::start(&self.state, self.lease, self.table, &self.dispatcher)
                .inspect_err(|error| warn!("{error:#}"))
                .ok();
            self.watcher.as_mut().map(renew);
        }
    }

    /// For a router that stops for good.
    pub fn leave(&mut self) {
        self.watcher.take().into_iter().for_each(Watcher::dismiss);
    }

    pub fn learn_own_destinations(&mut self, bpf: &Bpf) {
        let known: Vec<IpAddr> =
            if self.planner.fits { Vec::new() } else { bpf.program().own_destinations() };
        if std::mem::replace(&mut self.planner.own_destinations, known)
            != self.planner.own_destinations
        {
            self.touch(false);
        }
    }

    /// Does a round if one is due. Returns whether any [mark](KernelPath::mark) may have changed.
    pub fn advance(&mut self, sources: Sources<'_>, bpf: &Bpf, now: Instant) -> bool {
        if self.due.take_if(|due| now >= *due).is_none() {
            return false;
        }
        let began: Instant = Instant::now();
        let intent: Arc<Intent> =
            Arc::new(self.planner.intend(self.numbers, sources, bpf, &self.installed.intent, now));
        self.due = self.planner.absences.deadline(now);
        let old: Option<Arc<Intent>> = self.sent.replace(intent.clone());
        // Before the worker's record sends a predecessor's watcher away, and before a repair has routes.
        if old.as_ref().is_none_or(|old| old.carriers != intent.carriers) {
            self.renew_lease();
        }
        let is_doubted: bool = std::mem::take(&mut self.is_doubted);
        if is_doubted || old.as_ref() != Some(&intent) {
            self.worker.send(Order { intent: intent.clone(), is_doubted });
        }
        let (ended, cost): (Instant, Duration) = (Instant::now(), began.elapsed());
        self.rested = [ended + cost, ended + PAUSE.max(10 * cost)];
        old.is_none_or(|old| old.marks != intent.marks)
    }

    /// Returns whether any [mark](KernelPath::mark) may have changed.
    pub fn take(&mut self, installed: Installed) -> bool {
        let old: Installed = std::mem::replace(&mut self.installed, installed);
        let has_changed: bool = old.intent.marks != self.installed.intent.marks;
        // Slots that were given up are free now.
        if has_changed && self.planner.lacks_slots {
            self.touch(false);
        }
        has_changed
    }

    /// Whether the kernel has had its first round, whatever came of it.
    pub fn is_settled(&self) -> bool {
        self.installed.is_complete
    }

    /// The slot that steers packets to a next hop now. The first round has its slots before it attaches this
    /// process's tc programs, so those need not wait for its report.
    pub fn mark(&self, hop: &NextHop) -> Option<Slot> {
        let slot: &Slot = self.sent.as_ref()?.marks.get(hop)?;
        let is_first_round: bool = self.installed.intent.programs.is_none();
        (is_first_round || self.installed.intent.marks.get(hop) == Some(slot)).then_some(*slot)
    }

    /// Why a family's traffic stays on a primary that works, although that is drained or damped.
    pub fn tie(&self, family: Family) -> Option<&String> {
        self.planner.ties[family as usize].as_ref()
    }

    pub fn steering(&self) -> Steering {
        let is_open: bool = self.installed.error.is_none() && self.installed.chain_error.is_none();
        Steering(self.planner.flags | if is_open { self.numbers.tables.class().into() } else { 0 })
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
        let shortage = || "there are more next hops than marks; widen --mark-mask".to_owned();
        (self.planner.unmarked.clone().or_else(|| self.installed.chain_error.clone()))
            .or_else(|| self.planner.unmarked_bridges.clone())
            .or_else(|| self.planner.lacks_slots.then(shortage))
            .or_else(|| refusal().map(|error| format!("a port refuses the tc program: {error}")))
    }

    /// Whether the router's own traffic to every prefix is repaired.
    pub fn fits(&self) -> bool {
        self.planner.fits
    }

    /// Whether the packets that the kernel forwards would take this backup, or why not.
    pub fn repairs(&self, backup: &NextHop, sources: Sources<'_>) -> Result<(), String> {
        let Installed { intent, error, .. } = &self.installed;
        if let Some(why) =
            self.planner.hindrances[backup.family as usize].as_ref().or(error.as_ref())
        {
            return Err(why.clone());
        }
        let ifindex: u32 = sources.exit(backup).ok_or("it cannot route by that gateway")?.ifindex;
        if !intent.contents.rules.iter().any(|rule| rule.family == backup.family) {
            Err("its rules are not in place yet".to_owned())
        } else if !backup.is_plain()
            && sources.system.interfaces.get(&ifindex).is_some_and(|port| port.mac.is_none())
        {
            Err("a tunnel needs Ethernet".to_owned())
        } else if !backup.is_plain() && !self.has_program(Tcx { ifindex, is_egress: true }) {
            Err("a tunnel needs a tc program on its port, and so Linux 6.6".to_owned())
        } else if self.planner.fits {
            Ok(())
        } else if let Some(why) = self.unmarked() {
            Err(why)
        } else {
            self.mark(backup).map(drop).ok_or_else(|| "its mark is not in place yet".to_owned())
        }
    }

    /// Why some forwarded packets reach no repair at all.
    pub fn hindrances(&self) -> impl Iterator<Item = &String> {
        self.planner.hindrances.iter().chain([&self.installed.error]).flatten().dedup()
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        // An old kernel is no fault, and `status` tells of it.
        let unmarked = self.unmarked().filter(|_| self.has_tcx);
        (self.hindrances().map(|why| format!("the kernel's path has no repair: {why}"))).chain(
            unmarked.map(|why| format!("the kernel's path is repaired only by prefix: {why}")),
        )
    }
}
