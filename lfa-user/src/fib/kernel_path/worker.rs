//! The thread that writes the kernel path's repairs. The kernel's lock can keep it waiting.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    process,
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use rustix::io::Errno;

use super::{
    hooks::{self, Hooks},
    intent::Intent,
    numbers::Tables,
    record::Record,
    tables::{self, Writer},
};
use crate::{
    kernel::bpf::{self, Tcx},
    thread::Inbox,
};

const RETRY: Duration = Duration::from_millis(500);

pub struct Order {
    pub intent: Arc<Intent>,
    /// The kernel or someone else may have changed what was written.
    pub is_doubted: bool,
}

/// What the kernel has.
#[derive(Clone, Default)]
pub struct Installed {
    pub intent: Arc<Intent>,
    /// Why it lacks routes or rules.
    pub error: Option<String>,
    /// Why it lacks the chains.
    pub chain_error: Option<String>,
    pub hooks: BTreeMap<Tcx, Result<(), Errno>>,
    /// No hook is waiting for its turn.
    pub is_complete: bool,
}

pub struct Worker {
    state: PathBuf,
    tables: Tables,
    is_lasting: bool,
    writer: Writer,
    hooks: Hooks,
    /// None until this process has taken over.
    record: Option<Record>,
    installed: Installed,
}

impl Worker {
    pub fn new(state: PathBuf, tables: Tables, is_lasting: bool) -> Result<Self> {
        let (writer, hooks, installed) =
            (Writer::open(tables)?, Hooks::default(), Installed::default());
        Ok(Self { state, tables, is_lasting, writer, hooks, record: None, installed })
    }

    pub fn run(mut self, inbox: &Inbox<Order>, report: impl Fn(Installed)) {
        loop {
            let has_failed: bool = self.installed.error.is_some();
            let is_busy: bool = !self.hooks.pending.is_empty() && !has_failed;
            inbox.wait([], is_busy.then_some(Duration::ZERO).or(has_failed.then_some(RETRY)));
            let Some(mut orders) = inbox.take() else { return };
            let is_doubted: bool = has_failed || orders.iter().any(|order| order.is_doubted);
            let intent: Option<Arc<Intent>> = orders.pop().map(|order| order.intent);
            let is_round: bool = intent.is_some() || has_failed;
            if is_round {
                self.round(intent.unwrap_or_else(|| self.installed.intent.clone()), is_doubted);
            } else if let Some((programs, record)) =
                self.installed.intent.programs.as_ref().zip(self.record.as_ref())
            {
                self.hooks.step(
                    &self.installed.intent.hooks,
                    programs,
                    &record.programs,
                    self.is_lasting,
                );
            }
            self.installed.is_complete =
                self.hooks.pending.is_empty() || self.installed.error.is_some();
            if is_round || self.installed.is_complete {
                self.installed.hooks.clone_from(&self.hooks.outcomes);
                report(self.installed.clone());
            }
        }
    }

    fn round(&mut self, intent: Arc<Intent>, is_doubted: bool) {
        let old: Arc<Intent> = std::mem::replace(&mut self.installed.intent, intent.clone());
        let outcome: Result<()> = self
            .keep_record(&intent)
            .and_then(|()| self.writer.write(&intent.contents, is_doubted));
        self.installed.error = outcome.err().map(|error| format!("{error:#}"));
        if is_doubted || intent.contents.chains != old.contents.chains {
            let outcome: Result<()> = self.writer.write_chains(&intent.contents.chains);
            self.installed.chain_error = outcome.err().map(|error| format!("{error:#}"));
        }
        if is_doubted || intent.programs != old.programs {
            self.hooks.pending.extend(&intent.hooks);
        }
        self.hooks.pending.extend(intent.hooks.symmetric_difference(&old.hooks));
    }

    /// Before each change, so that a crash cannot leave anything that no record has.
    fn keep_record(&mut self, intent: &Intent) -> Result<()> {
        let mut programs: BTreeSet<u32> =
            intent.programs.iter().flat_map(|both| both.ids()).collect();
        let slots = Record::list(&intent.slots);
        if let Some(own) = &self.record {
            if own.programs.is_superset(&programs) && own.slots == slots {
                return Ok(());
            }
            programs.extend(&own.programs);
        } else if let Some(predecessor) = Record::read(&self.state) {
            if predecessor.tables != self.tables {
                tables::remove_all(predecessor.tables)?;
            }
            if intent.programs.is_some() {
                self.hooks.pending.extend(hooks::all()?);
            }
            programs.extend(predecessor.programs);
        }
        programs.retain(|&id| bpf::is_lfas(id));
        let record: Record =
            Record { controller: process::id(), tables: self.tables, programs, slots };
        record.write(&self.state).map(|()| self.record = Some(record))
    }
}
