//! `lfa run`: start, serve the control socket, reload, stop.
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
mod slots;
mod state_dir;
pub mod status;
mod system;
mod thread;

use std::{path::Path, rc::Rc};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tokio::{
    net::{TcpListener, UnixListener, UnixStream},
    signal::unix::{Signal, SignalKind, signal},
    sync::mpsc,
    task::{JoinSet, LocalSet},
};
use tracing::{Level, info, warn};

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
    error::bad_input,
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
                serve(shared.clone(), reread, &state, signals, &mut tasks).await;
            is_relied_on |= shared.has_started.get();
            let Router { multicast, chassis, routing, .. } = &mut *shared.router.borrow_mut();
            multicast
                .iter_mut()
                .filter(|_| outcome.is_ok())
                .for_each(|multicast| multicast.leave(chassis, routing));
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

/// Returns the request to detach, if that is what ended it.
async fn serve<R: Routing>(
    shared: Rc<Shared<R>>,
    reread: Reread,
    state: &StateDir,
    [mut interrupt, mut terminate, mut hangup]: [Signal; 3],
    tasks: &mut JoinSet<Result<()>>,
) -> Result<Option<Call>> {
    let listener: UnixListener = UnixListener::from_std(state.listen()?)?;
    let (stop, mut detach): (mpsc::UnboundedSender<Call>, mpsc::UnboundedReceiver<Call>) =
        mpsc::unbounded_channel();
    let server: Rc<Server<R>> = Rc::new(Server { shared, reread, stop });
    loop {
        tokio::select! {
            _ = interrupt.recv() => return Ok(None),
            _ = terminate.recv() => return Ok(None),
            call = detach.recv() => return Ok(call),
            _ = hangup.recv() => {
                let server: Rc<Server<R>> = server.clone();
                // A failed reload is logged, and is no reason to stop.
                tasks.spawn_local(async move { server.reload().await.map(drop).or(Ok(())) });
            }
            Ok((stream, _)) = listener.accept() => drop(tasks.spawn_local(server.clone().answer(stream))),
            Some(ended) = tasks.join_next() => ended??,
        }
    }
}

struct Server<R> {
    shared: Rc<Shared<R>>,
    reread: Reread,
    stop: mpsc::UnboundedSender<Call>,
}

impl<R: Routing> Server<R> {
    async fn answer(self: Rc<Self>, stream: UnixStream) -> Result<()> {
        let Some(call) = Call::accept(stream).await else { return Ok(()) };
        match call.request {
            Request::Status => {
                let status = self.shared.router.borrow_mut().status();
                call.reply(status).await;
            }
            Request::Routes(wanted) => {
                let routes = self.shared.router.borrow().routes(wanted);
                call.reply(routes).await;
            }
            Request::Reload => call.reply(self.reload().await).await,
            // If the receiver is gone, so is the router.
            Request::Detach => drop(self.stop.send(call)),
        }
        Ok(())
    }

    async fn reload(&self) -> Result<Reloaded> {
        let _turn = self.shared.loading.lock().await;
        let outcome: Result<Reloaded> = self.replace_input().await.context("the old tables stay");
        match &outcome {
            Ok(_) => info!("reloaded"),
            Err(error) => warn!("reload failed: {error:#}"),
        }
        // Lets go of any port that was attached in vain.
        self.shared.chores.survey.notify_one();
        release_memory();
        outcome
    }

    async fn replace_input(&self) -> Result<Reloaded> {
        let options: Options = (self.reread)()?;
        if options.fixed() != self.shared.router.borrow().chassis.options.fixed() {
            return Err(bad_input!(
                "an option has changed that only a restart applies; a reload takes the topology, the policy, the backups, the static joins and the RPs"
            ));
        }
        let multicast = options.multicast.clone();
        let reloaded: Reloaded = R::reload(&self.shared, options).await?;
        self.shared.router.borrow_mut().chassis.options.multicast = multicast;
        Ok(reloaded)
    }
}

/// Gives back what loading needed. glibc would keep it, at several times the size of the tables.
fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}
