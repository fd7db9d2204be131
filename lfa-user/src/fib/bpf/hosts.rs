//! Puts the program on the interfaces that are to run it. Those that this resets wait their turn.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use itertools::Itertools;

use super::{
    attachments::{Attachments, Mode},
    coverage::ModeChoice,
    placement::Placement,
    program::Program,
};
use crate::kernel::{
    interfaces::{Interface, Interfaces},
    nic::Change,
};

/// What is left to do on one host.
pub struct Work {
    pub mode: Mode,
    /// Why it is generic though nobody asked for that.
    pub fallback: Option<String>,
    attaches: bool,
    replaces: bool,
    pub keeps_tags: bool,
    pub resets: bool,
}

impl Work {
    /// The error says why the host cannot have the program.
    pub fn of(
        host: &Interface,
        placement: &Placement<'_>,
        attachments: &Attachments,
    ) -> Result<Self> {
        let present: Option<Mode> = attachments.mode(host.index);
        let bond = host.controller.and_then(|index| placement.system.interfaces.get(&index));
        for Interface { name, xdp_program, .. } in [host].into_iter().chain(bond) {
            if let Some(id) = xdp_program.filter(|&id| present.is_none() && !attachments.is_own(id))
            {
                bail!(
                    "{name} already has an XDP program (id {id}); stop whatever loaded it, or remove it with `ip link set dev {name} xdp off`"
                );
            }
        }
        let (mode, fallback) =
            present.map_or_else(|| placement.mode(host), |mode| Ok((mode, None)))?;
        let (replacement, keeps_tags) =
            (attachments.replacement(host.index), placement.strips_tags(host));
        let changes: [Option<Change>; 3] = [
            present.is_none().then_some(Change::Attach),
            replacement.flatten(),
            keeps_tags.then_some(Change::Stripping),
        ];
        let resets: bool =
            changes.into_iter().flatten().any(|change| placement.resets(host, mode, change));
        Ok(Self {
            mode,
            fallback,
            attaches: present.is_none(),
            replaces: replacement.is_some(),
            keeps_tags,
            resets,
        })
    }
}

#[derive(Default)]
pub struct Hosts {
    /// The interfaces that are to run the program.
    pub wanted: BTreeSet<u32>,
    /// Those that are yet to be reset, in order.
    pub waiting: Vec<u32>,
    /// Those that the latest survey may show as they were without the program.
    pub unsurveyed: BTreeSet<u32>,
    /// Those that have had their turn, each with its MTU then and any refusal. Another try would
    /// reset it again, and stripping that is on again is the operator's choice.
    tried: BTreeMap<u32, (u32, Option<String>)>,
    /// Why a port is in generic mode though nobody asked for that.
    pub fallbacks: BTreeMap<u32, String>,
}

impl Hosts {
    /// Does all that resets nothing. Returns the reasons for what was refused for good, and those
    /// for what another try may mend.
    pub fn sync(
        &mut self,
        program: &mut Program,
        placement: &Placement<'_>,
        hosts: Vec<&Interface>,
    ) -> [BTreeSet<String>; 2] {
        let [mut refusals, mut failures]: [BTreeSet<String>; 2] = Default::default();
        self.wanted = hosts.iter().map(|host| host.index).collect();
        if let Err(error) = program.attachments.retain(|index| self.wanted.contains(&index), false)
        {
            failures.insert(format!(
                "all traffic from a former port, which keeps the program: {error:#}"
            ));
        }
        self.fallbacks.retain(|ifindex, _| self.wanted.contains(ifindex));
        self.tried.retain(|ifindex, (mtu, refusal)| {
            self.wanted.contains(ifindex)
                && (refusal.is_none() || placement.system.interfaces[ifindex].mtu == *mtu)
        });
        self.waiting.clear();
        // The kernel refuses a port whose upper interface has a program. A refusal resets nothing,
        // so the ports that may refuse come before the others.
        let all: &Interfaces = &placement.system.interfaces;
        let rank = |host: &&Interface| {
            (!host.physical(all).contains(&host.index), !placement.is_uncertain(host))
        };
        let hosts = hosts.into_iter().unique_by(|host| host.index);
        for host in hosts.sorted_by_key(rank) {
            let reason = |why: &str| format!("all traffic from {}: {why}", host.name);
            match self.tried.get(&host.index) {
                Some((_, Some(why))) => drop(refusals.insert(reason(why))),
                Some(_) if program.attachments.mode(host.index).is_some() => {}
                _ => failures.extend(
                    self.offer(program, placement, host)
                        .err()
                        .map(|why| reason(&format!("{why:#}"))),
                ),
            }
        }
        [refusals, failures]
    }

    /// Does a host's work now, or has it wait.
    fn offer(
        &mut self,
        program: &mut Program,
        placement: &Placement<'_>,
        host: &Interface,
    ) -> Result<()> {
        let work: Work = Work::of(host, placement, &program.attachments)?;
        // Earlier releases have the program on the bond itself, which keeps it off the members.
        let is_held: bool =
            host.controller.and_then(|bond| program.attachments.mode(bond)).is_some();
        let is_above_waiting: bool = work.attaches
            && host
                .physical(&placement.system.interfaces)
                .iter()
                .any(|it| self.waiting.contains(it));
        if work.resets || is_held || is_above_waiting {
            self.waiting.push(host.index);
            return Ok(());
        }
        self.carry_out(program, placement, host, work)
    }

    /// Does the work of one that waits.
    pub fn reset(&mut self, program: &mut Program, placement: &Placement<'_>, host: &Interface) {
        let outcome: Result<()> = Work::of(host, placement, &program.attachments)
            .and_then(|work| self.carry_out(program, placement, host, work));
        self.tried.insert(host.index, (host.mtu, outcome.err().map(|why| format!("{why:#}"))));
        self.waiting.retain(|&other| other != host.index);
    }

    fn carry_out(
        &mut self,
        program: &mut Program,
        placement: &Placement<'_>,
        host: &Interface,
        work: Work,
    ) -> Result<()> {
        let Interface { index, name, mtu, .. } = host;
        if work.attaches {
            let mut attach = |mode: Mode| {
                (program.attach(*index, mode))
                    .with_context(|| format!("cannot attach {mode} XDP to {name} (MTU {mtu})"))
            };
            let may_fall_back: bool =
                work.mode == Mode::Native && placement.coverage.mode == ModeChoice::Auto;
            let fallback: Option<String> = match attach(work.mode) {
                Err(error) if may_fall_back => attach(Mode::Generic).map(|()| {
                    Some(format!(
                        "its driver refused native mode at MTU {mtu}: {}",
                        error.root_cause()
                    ))
                })?,
                outcome => outcome.map(|()| work.fallback)?,
            };
            let warning =
                |why| (*index, format!("{name} uses generic XDP, which is slower: {why}"));
            self.fallbacks.extend(fallback.map(warning));
            self.unsurveyed.extend(placement.system.nics.contains_key(index).then_some(*index));
        } else if work.replaces && program.has_taken_over() {
            program.replace(*index)?;
        }
        if work.keeps_tags && (!work.replaces || program.has_taken_over()) {
            program.attachments.keep_tags(host)?;
            self.tried.insert(*index, (*mtu, None));
            self.unsurveyed.insert(*index);
        }
        Ok(())
    }

    /// Another try for those that have refused.
    pub fn pardon(&mut self) {
        self.tried.retain(|_, (_, refusal)| refusal.is_none());
    }
}
