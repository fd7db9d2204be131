//! Carries out the plan's attachments. Those that reset a port wait their turn.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};

use super::program::Program;
use crate::{
    kernel::{interfaces::Interface, nic::Feature, system::System},
    ports::{Action, Attachment, Mode, Trials, Work},
};

#[derive(Default)]
pub struct Hosts {
    /// The interfaces that are to run the program.
    pub wanted: BTreeSet<u32>,
    /// Those that are yet to be reset, in order.
    pub waiting: Vec<u32>,
    pub trials: Trials,
    /// The MTU that each interface had when it last refused the program, in either mode.
    refused_mtus: BTreeMap<u32, u32>,
}

impl Hosts {
    /// Forgets the refusals of interfaces that are gone, or that have another MTU now.
    pub fn review(&mut self, system: &System) {
        let mtu = |ifindex: &u32| system.interfaces.get(ifindex).map(|host| host.mtu);
        self.refused_mtus.retain(|ifindex, then| mtu(ifindex) == Some(*then));
        for refusals in [&mut self.trials.refusals, &mut self.trials.native_refusals] {
            refusals.retain(|ifindex, _| self.refused_mtus.contains_key(ifindex));
        }
    }

    /// Gives the interfaces that have refused the program another try.
    pub fn pardon(&mut self) {
        self.trials.refusals.clear();
    }

    /// Detaches from the interfaces that are not in the plan, and does all the work that resets
    /// nothing. Returns the reasons for what failed, which another try may mend.
    pub fn apply(
        &mut self,
        program: &mut Program,
        system: &System,
        plan: &[Attachment],
    ) -> BTreeSet<String> {
        let mut failures: BTreeSet<String> = BTreeSet::new();
        self.follow(plan);
        if let Err(error) = program.attachments.retain(|index| self.wanted.contains(&index), false)
        {
            failures.insert(format!(
                "all traffic from a former port, which keeps the program: {error:#}"
            ));
        }
        for attachment in plan {
            let Some(work) = attachment.work().filter(|work| !work.waits) else { continue };
            let host: &Interface = &system.interfaces[&attachment.ifindex];
            match self.carry_out(program, system, host, work) {
                Ok(()) => {}
                // The kernel's path serves a port that nobody named just as well.
                Err(error) if attachment.adopts.is_some() => self.note_refusal(host, &error),
                Err(error) => {
                    failures.insert(format!("all traffic from {}: {error:#}", host.name));
                }
            }
        }
        failures
    }

    /// Notes which interfaces a plan has, and which of them wait.
    pub fn follow(&mut self, plan: &[Attachment]) {
        let works = || plan.iter().filter_map(|it| Some((it.ifindex, it.work()?)));
        self.wanted = works().map(|(ifindex, _)| ifindex).collect();
        self.waiting = works().filter(|(_, work)| work.waits).map(|(ifindex, _)| ifindex).collect();
        self.trials.finished.retain(|ifindex| self.wanted.contains(ifindex));
    }

    /// Does the work of an interface that has waited its turn.
    pub fn reset(
        &mut self,
        program: &mut Program,
        system: &System,
        host: &Interface,
        plan: &[Attachment],
    ) {
        let work: Option<&Work> =
            plan.iter().find(|it| it.ifindex == host.index).and_then(Attachment::work);
        match work.map(|work| self.carry_out(program, system, host, work)) {
            Some(Err(error)) => self.note_refusal(host, &error),
            _ => {
                self.trials.finished.insert(host.index);
            }
        }
        self.waiting.retain(|&other| other != host.index);
    }

    fn note_refusal(&mut self, host: &Interface, error: &anyhow::Error) {
        self.trials.refusals.insert(host.index, format!("{error:#}"));
        self.refused_mtus.insert(host.index, host.mtu);
    }

    fn carry_out(
        &mut self,
        program: &mut Program,
        system: &System,
        host: &Interface,
        work: &Work,
    ) -> Result<()> {
        match work.action {
            Action::Keep => {}
            Action::Attach => self.attach(program, system, host, work)?,
            // Until the take-over, the earlier process's program forwards there.
            Action::Replace | Action::ChangeMode if !program.has_taken_over() => return Ok(()),
            Action::Replace => program.replace(host.index)?,
            Action::ChangeMode => {
                program.attachments.retain(|ifindex| ifindex != host.index, true)?;
                self.attach(program, system, host, work)?;
            }
        }
        if work.keeps_tags {
            program.attachments.keep_tags(host)?;
            self.trials.finished.insert(host.index);
            self.trials.unsurveyed.insert(host.index);
        }
        Ok(())
    }

    fn attach(
        &mut self,
        program: &mut Program,
        system: &System,
        host: &Interface,
        work: &Work,
    ) -> Result<()> {
        let Interface { index, name, mtu, .. } = host;
        let mut attach = |mode: Mode| {
            if mode == Mode::Generic && system.nics.get(index).is_some_and(|nic| nic.merges) {
                program.attachments.restore_on_detach(host, Feature::Merging)?;
            }
            (program.attach(*index, mode))
                .with_context(|| format!("cannot attach {mode} XDP to {name} (MTU {mtu})"))
        };
        match attach(work.mode) {
            Err(error) if work.may_fall_back => {
                attach(Mode::Generic)?;
                let why: String =
                    format!("its driver refused native mode at MTU {mtu}: {}", error.root_cause());
                self.trials.native_refusals.insert(*index, why);
                self.refused_mtus.insert(*index, *mtu);
            }
            outcome => outcome?,
        }
        if system.nics.contains_key(index) {
            self.trials.unsurveyed.insert(*index);
        }
        Ok(())
    }
}
