//! `lfa run`: start and stop.
//!
//! Routes come from a topology file, in [`own`], or from the kernel, in [`mirror`]. Either drives
//! the same [`chassis`]. The [`detector`] thread alone acts on a failure, with one write. The
//! control loop in [`events`] does the rest, and however busy it is, it cannot delay a failover.

mod bfd;
mod chassis;
pub mod check;
pub mod control;
mod detector;
mod events;
mod guards;
mod hold_down;
mod links;
mod locals;
mod martians;
mod metrics;
mod mirror;
pub mod multicast;
mod needs;
mod next_hops;
mod options;
mod oversize;
mod own;
mod ports;
mod router;
mod server;
mod slots;
mod state_dir;
pub mod status;
mod system;
mod thread;

use std::{path::Path, rc::Rc};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
    sync::mpsc,
    task::{JoinSet, LocalSet},
};
use tracing::{Level, info};

use self::{
    chassis::Chassis,
    control::{Call, Request},
    events::Shared,
    mirror::Mirror,
    own::{Own, Tables},
    router::{Router, Routing},
    state_dir::StateDir,
    system::Surveyor,
};
pub use self::{
    mirror::{Endpoint, MirrorInput, StaticBackup},
    options::{DetectorChoice, Options, Reread, Source},
    own::Input,
    ports::ModeChoice,
};
use crate::{
    dataplane::{Anchors, Dataplane, Features},
    igp::frr::metrics::Journal,
    kernel::{netlink::Netlink, privileges},
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    pub prefixes: usize,
}

/// Forwards until told to stop, and then removes what it put in the kernel. After an error that
/// stays for a successor, unless nothing has come to rely on it.
pub fn run(reread: Reread) -> Result<()> {
    let options: Options = reread()?;
    match &options.source {
        Source::File(input) => {
            let tables: Tables = Tables::load(input, &options)?;
            run_with(&options, reread, tables.routes.len(), |chassis, state, rtnetlink| {
                Own::start(chassis, tables, state.ids(), rtnetlink)
            })
        }
        Source::Kernel(input) => run_with(&options, reread, 0, |chassis, _, rtnetlink| {
            Mirror::start(chassis, input, rtnetlink)
        }),
    }
}

fn run_with<R: Routing>(
    options: &Options,
    reread: Reread,
    prefixes: usize,
    routing: impl FnOnce(&mut Chassis, &StateDir, &Netlink) -> Result<R>,
) -> Result<()> {
    privileges::require("run")?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome: Result<()> = LocalSet::new().block_on(&runtime, async {
        let signals: [Signal; 3] = [
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ];
        let state: StateDir = StateDir::lock(&options.state)?;
        let mut anchors: Anchors = Anchors::open(state.path(), !options.lease.is_zero())?;
        let scrapes: Option<TcpListener> = match options.metrics {
            Some(address) => Some(metrics::listen(address).await?),
            None => None,
        };
        anchors.prepare();
        let (mut tasks, mut is_relied_on): (JoinSet<Result<()>>, bool) =
            (JoinSet::new(), anchors.has_predecessor);
        let outcome: Result<Option<Call>> = async {
            let shared = start(options, prefixes, anchors, &mut tasks, |chassis, socket| {
                routing(chassis, &state, socket)
            })?;
            scrapes.map(|listener| tasks.spawn_local(metrics::serve(shared.clone(), listener)));
            let outcome: Result<Option<Call>> =
                server::serve(shared.clone(), reread, &state, signals, &mut tasks).await;
            is_relied_on |= shared.has_started.get();
            let Router { multicast, chassis, routing, .. } = &mut *shared.router.borrow_mut();
            multicast
                .iter_mut()
                .filter(|_| outcome.is_ok())
                .for_each(|multicast| multicast.leave(chassis, routing));
            if outcome.is_ok() {
                chassis.leave();
            }
            outcome
        }
        .await;
        // The tasks hold the router.
        tasks.shutdown().await;
        let cleared: Result<bool> =
            if outcome.is_ok() || !is_relied_on { clear(&state) } else { Ok(false) };
        drop(state);
        match outcome? {
            Some(detach) => detach.reply(cleared.map(drop)).await,
            None => cleared.map(drop)?,
        }
        info!("detached");
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

/// Stops the router with this state directory, or clears away what a crashed one left in this
/// network namespace. Returns whether there was anything.
pub fn detach(state: &Path) -> Result<bool> {
    if control::try_ask::<()>(state, Request::Detach)?.is_some() {
        return Ok(true);
    }
    privileges::require("detach")?;
    let had_any: bool = clear(&StateDir::lock(state)?)?;
    Ok(Journal::new(state).restore(|_| false)? || had_any)
}

/// XDP goes first, so that the kernel's routes are there until the end. Returns whether there was
/// anything.
fn clear(state: &StateDir) -> Result<bool> {
    let anchors: Anchors = Anchors::open(state.path(), false)?;
    let had_program: bool = anchors.has_predecessor;
    bfd::dismiss(&anchors);
    anchors.clear()?;
    Ok(own::remove_all(&mut Netlink::route()?, &state.ids())? > 0 || had_program)
}

/// Builds the router, and starts following the system.
fn start<R: Routing>(
    options: &Options,
    prefixes: usize,
    anchors: Anchors,
    tasks: &mut JoinSet<Result<()>>,
    routing: impl FnOnce(&mut Chassis, &Netlink) -> Result<R>,
) -> Result<Rc<Shared<R>>> {
    // Listen first and look afterwards, so that no change falls in between.
    let (rtnetlink, surveyor): (Netlink, Surveyor) = (events::listen()?, Surveyor::open()?);
    let others: Vec<Netlink> = surveyor.listen()?;
    let features: Features = Features {
        max_words: options.table_memory << 17,
        debug: tracing::enabled!(Level::TRACE),
        multicast: options.multicast.is_some(),
        rtp_merge: options.multicast.as_ref().is_some_and(|multicast| multicast.merges),
    };
    let mut dataplane: Dataplane = Dataplane::load(prefixes, features, anchors)?;
    if let Some(logger) = dataplane.program().take_logger()? {
        tasks.spawn_local(events::forward_xdp_log(logger));
    }
    tasks.spawn_local(oversize::answer(dataplane.program().take_ring("OVERSIZE")?));
    let (reports, failures) = mpsc::unbounded_channel();
    let mut chassis: Chassis = Chassis::new(options.clone(), dataplane, surveyor, reports)?;
    let routing: R = routing(&mut chassis, &rtnetlink)?;
    let shared: Rc<Shared<R>> = Shared::new(Router::new(chassis, routing)?);
    shared.spawn(tasks, rtnetlink, others, failures);
    Ok(shared)
}

/// Gives back what loading needed. glibc would keep it, at several times the size of the tables.
fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}
