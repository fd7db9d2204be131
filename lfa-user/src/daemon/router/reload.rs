//! Taking on new input, at the start and at a reload. If the kernel refuses a file's routes, the
//! old tables come back.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use tracing::warn;

use super::Router;
use crate::{
    adjacency::locate,
    daemon::{
        event::Reply,
        options::{Input, Source},
        resources,
        status::Reloaded,
    },
    error::bad_input,
    fib::linux::Progress,
    kernel::{interfaces::Interface, surveyor::Order},
    model::{Instance, Origin, Site},
    source::file::{INSTANCE, Tables},
};

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// The RIB has not seen the input yet.
    Adopted,
    /// Until the kernel has the routes of this generation.
    Writing(u64),
}

#[derive(Default)]
pub struct Installation {
    stage: Stage,
    /// None at the start, when nobody waits and a refusal ends the router.
    reply: Option<Reply<Reloaded>>,
    previous: Option<Tables>,
    /// Why the previous tables are on their way back.
    refusal: Option<String>,
    /// Why the kernel lacks some of `lfa`'s routes.
    pub error: Option<String>,
}

impl Installation {
    pub fn is_running(&self) -> bool {
        !matches!(self.stage, Stage::Idle)
    }
}

impl Router {
    pub(super) fn reload(&mut self, input: Input, reply: Reply<Reloaded>) {
        let outcome: Result<()> = if input.options.fixed() == self.options.fixed() {
            self.adopt(input)
        } else {
            Err(bad_input!(
                "an option has changed that only a restart applies; a reload takes the topology, the policy, the backups and PIM's options"
            ))
        };
        match outcome {
            Ok(()) => self.installation.reply = Some(reply),
            Err(error) => drop(reply.send(Err(error))),
        }
    }

    /// After an error, nothing has changed.
    pub(super) fn adopt(&mut self, Input { options, tables }: Input) -> Result<()> {
        if let Some(tables) = tables {
            let known: Option<Arc<Instance>> =
                self.rib.protection().instances.get(INSTANCE).cloned();
            self.admit(&tables.instance, known.as_deref())?;
            self.installation.previous = known.map(|instance| Tables {
                instance,
                routes: self.rib.table(Origin::File).clone(),
                vrf: tables.vrf.clone(),
            });
            self.updates.extend(tables.updates());
        }
        if let Source::Kernel { igp, stated, .. } = &options.source {
            self.updates.push(self.backups.configure(stated.clone(), &self.system, |address| {
                self.kernel_routes.connected(address)
            })?);
            self.igp.iter().zip(igp).for_each(|(igp, input)| igp.set_policy(input.policy.clone()));
            // A reload is also the operator's way to have the kernel's table read again.
            if self.has_started() {
                self.kernel_routes.doubt();
            }
        }
        self.multicast
            .iter_mut()
            .zip(options.multicast.clone())
            .for_each(|(multicast, options)| multicast.options = options);
        self.bpf.ports.drops.pardon();
        self.bpf.ports.hosts.pardon();
        (self.options, self.installation.stage) = (options, Stage::Adopted);
        Ok(())
    }

    /// Checks that new links have their interfaces, and can have the program. A link that the router
    /// already has may be away for now.
    fn admit(&self, new: &Instance, known: Option<&Instance>) -> Result<()> {
        let sites = new.links.iter().filter_map(|(name, link)| Some((name, link.site.as_ref()?)));
        let fresh = sites.filter(|(name, site)| {
            let old: Option<&Site> = known.and_then(|known| known.links.get(*name)?.site.as_ref());
            old.is_none_or(|old| {
                (&old.interface, &old.addresses) != (&site.interface, &site.addresses)
            })
        });
        let needed: Vec<&Interface> = fresh
            .map(|(name, site)| locate(name, site, &self.system.interfaces))
            .collect::<Result<_>>()?;
        self.bpf.ports.vet(self.bpf.program(), &self.system, &needed)
    }

    /// For when XDP has the RIB's routes.
    pub(super) fn advance_installation(&mut self) {
        match (&self.installation.stage, &mut self.linux) {
            (Stage::Adopted, Some(linux)) => {
                self.installation.stage = Stage::Writing(linux.check(false))
            }
            (Stage::Adopted, None) => {
                let prefixes: usize = self.rib.lists().map(|(_, list)| list.prefixes).sum();
                self.finish_installation(Ok(Reloaded { prefixes }));
            }
            _ => {}
        }
    }

    pub(super) fn take_progress(&mut self, Progress { generation, error }: Progress) -> Result<()> {
        error
            .iter()
            .filter(|_| self.installation.error.is_none())
            .for_each(|error| warn!("{error}"));
        self.installation.error.clone_from(&error);
        if !matches!(self.installation.stage, Stage::Writing(awaited) if generation >= awaited) {
            return Ok(());
        }
        match (self.installation.previous.take(), self.installation.refusal.take().or(error)) {
            (_, None) => self
                .finish_installation(Ok(Reloaded { prefixes: self.rib.table(Origin::File).len() })),
            (Some(previous), refusal) => {
                self.updates.extend(previous.updates());
                (self.installation.stage, self.installation.refusal) = (Stage::Adopted, refusal);
            }
            (None, Some(error)) if self.installation.reply.is_none() => return Err(anyhow!(error)),
            (None, Some(error)) => self.finish_installation(Err(anyhow!(error))),
        }
        Ok(())
    }

    fn finish_installation(&mut self, outcome: Result<Reloaded>) {
        self.installation.stage = Stage::Idle;
        resources::release_memory();
        self.installation.reply.take().map(|reply| reply.send(outcome));
        // Another reload may be waiting its turn.
        self.surveyor.send(Order::Survey);
    }
}
