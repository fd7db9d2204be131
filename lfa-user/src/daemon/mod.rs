//! `lfa run`: start, serve the control socket, reload, stop.
//!
//! Three threads share the work. The [`detector`] alone acts on a failure, with one write. The
//! [`keeper`] maintains the kernel's copy of the routes. The control loop in [`events`] does the
//! rest, and however busy it is, it cannot delay a failover.

pub mod control;
mod detector;
mod events;
mod fib;
mod foreign;
mod guards;
mod hold_down;
mod keeper;
mod links;
mod next_hops;
mod ports;
mod router;
mod slots;
mod state_dir;
pub mod status;
mod system;
mod tables;

use std::{
    path::{Path, PathBuf},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};
use tokio::{
    net::{UnixListener, UnixStream},
    signal::unix::{Signal, SignalKind, signal},
    sync::{Mutex, mpsc},
    task::{JoinSet, LocalSet, spawn_blocking},
};
use tracing::{Level, info, warn};

use self::{
    control::{Call, Request},
    events::Shared,
    foreign::Foreign,
    keeper::{IdRange, Keeper},
    router::Router,
    state_dir::StateDir,
    system::Surveyor,
    tables::Tables,
};
pub use self::{ports::ModeChoice, tables::Input};
use crate::{
    dataplane::Dataplane,
    kernel::{netlink::Netlink, privileges},
};

#[derive(Clone, Debug)]
pub struct Options {
    pub input: Input,
    /// Ports where traffic only arrives.
    pub interfaces: Vec<String>,
    pub restore_after: Duration,
    /// How often carrier is read while traffic flows.
    pub poll: Option<Duration>,
    pub mode: ModeChoice,
    pub bypass_firewall: bool,
    pub state: PathBuf,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    pub prefixes: usize,
}

/// Forwards until told to stop. However it ends, it leaves nothing behind.
pub fn run(options: &Options) -> Result<()> {
    let tables: Tables = Tables::load(&options.input)?;
    privileges::require("run")?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome: Result<()> = LocalSet::new().block_on(&runtime, async {
        let state: StateDir = StateDir::lock(&options.state)?;
        let mut tasks: JoinSet<Result<()>> = JoinSet::new();
        let outcome: Result<Option<Call>> = serve(options, tables, &state, &mut tasks).await;
        // The tasks hold the router, and dropping that undoes its work.
        tasks.shutdown().await;
        drop(state);
        if let Some(detach) = outcome? {
            detach.reply(Ok(())).await;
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
    let state: StateDir = StateDir::lock(state)?;
    Ok(keeper::remove_all(&mut Netlink::route()?, &state.ids())? > 0)
}

/// Returns the request to detach, if that is what ended it.
async fn serve(
    options: &Options,
    tables: Tables,
    state: &StateDir,
    tasks: &mut JoinSet<Result<()>>,
) -> Result<Option<Call>> {
    let [mut interrupt, mut terminate, mut hangup]: [Signal; 3] = [
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
        signal(SignalKind::hangup())?,
    ];
    let shared: Rc<Shared> = start(options, &tables, state.ids(), tasks)?;
    let listener: UnixListener = UnixListener::from_std(state.listen()?)?;
    let (stop, mut detach): (mpsc::UnboundedSender<Call>, mpsc::UnboundedReceiver<Call>) =
        mpsc::unbounded_channel();
    let server: Rc<Server> =
        Rc::new(Server { shared, input: options.input.clone(), loading: Mutex::new(()), stop });
    let first: Rc<Server> = server.clone();
    tasks.spawn_local(async move {
        let _turn = first.loading.lock().await;
        first.load(Arc::new(tables)).await
    });
    loop {
        tokio::select! {
            _ = interrupt.recv() => return Ok(None),
            _ = terminate.recv() => return Ok(None),
            call = detach.recv() => return Ok(call),
            _ = hangup.recv() => {
                let server: Rc<Server> = server.clone();
                // A failed reload is logged, and is no reason to stop.
                tasks.spawn_local(async move { server.reload().await.map(drop).or(Ok(())) });
            }
            Ok((stream, _)) = listener.accept() => drop(tasks.spawn_local(server.clone().answer(stream))),
            Some(ended) = tasks.join_next() => ended??,
        }
    }
}

/// Builds the router, attached but without tables, and starts following the system.
fn start(
    options: &Options,
    tables: &Tables,
    ids: IdRange,
    tasks: &mut JoinSet<Result<()>>,
) -> Result<Rc<Shared>> {
    // Listen first and look afterwards, so that no change falls in between.
    let writer: Netlink = Netlink::route()?;
    let rtnetlink: Netlink = events::listen(&writer)?;
    let surveyor: Surveyor = Surveyor::open()?;
    let others: Vec<Netlink> = surveyor.listen()?;
    let keeper: Keeper = Keeper::start(writer, ids.clone())?;
    let foreign: Foreign = Foreign::new(&events::dump_foreign(&ids)?);

    let mut dataplane: Dataplane =
        Dataplane::load(tables.routes.len(), tracing::enabled!(Level::TRACE))?;
    if let Some(logger) = dataplane.program().take_logger()? {
        tasks.spawn_local(events::forward_xdp_log(logger));
    }
    let (reports, failures) = mpsc::unbounded_channel();
    let mut router: Router =
        Router::new(options.clone(), dataplane, foreign, keeper, surveyor, reports)?;
    router.admit(tables)?;
    let shared: Rc<Shared> = Shared::new(router, ids);
    shared.spawn(tasks, rtnetlink, others, failures);
    Ok(shared)
}

struct Server {
    shared: Rc<Shared>,
    input: Input,
    /// One load at a time.
    loading: Mutex<()>,
    stop: mpsc::UnboundedSender<Call>,
}

impl Server {
    async fn answer(self: Rc<Self>, stream: UnixStream) -> Result<()> {
        let Some(call) = Call::accept(stream).await else { return Ok(()) };
        match call.request {
            Request::Status => {
                let status = self.shared.router.borrow_mut().status();
                call.reply(status).await;
            }
            Request::Routes => {
                let tables: Arc<Tables> = self.shared.router.borrow().tables.clone();
                call.reply(Ok(&tables.report)).await;
            }
            Request::Reload => call.reply(self.reload().await).await,
            // If the receiver is gone, so is the router.
            Request::Detach => drop(self.stop.send(call)),
        }
        Ok(())
    }

    /// Returns when XDP and the kernel both have the tables.
    async fn load(&self, tables: Arc<Tables>) -> Result<()> {
        let generation: u64 = self.shared.router.borrow_mut().adopt(tables)?;
        release_memory();
        let mut progress = self.shared.router.borrow().keeper.progress.clone();
        let error: Option<String> =
            progress.wait_for(|progress| progress.generation >= generation).await?.error.clone();
        release_memory();
        self.shared.router.borrow_mut().is_ready();
        error.map_or(Ok(()), |error| Err(anyhow!(error)))
    }

    async fn reload(&self) -> Result<Reloaded> {
        let _turn = self.loading.lock().await;
        let outcome: Result<Reloaded> = self.replace_tables().await.context("the old tables stay");
        match &outcome {
            Ok(_) => info!("reloaded {}", self.input.file.display()),
            Err(error) => warn!("reload failed: {error:#}"),
        }
        // Lets go of any port that was attached in vain.
        self.shared.ask_for_survey();
        release_memory();
        outcome
    }

    async fn replace_tables(&self) -> Result<Reloaded> {
        let input: Input = self.input.clone();
        let tables: Tables = spawn_blocking(move || Tables::load(&input)).await??;
        self.shared.router.borrow_mut().admit(&tables)?;
        let (old, prefixes): (Arc<Tables>, usize) =
            (self.shared.router.borrow().tables.clone(), tables.routes.len());
        if let Err(error) = self.load(Arc::new(tables)).await {
            self.load(old).await?;
            return Err(error);
        }
        Ok(Reloaded { prefixes })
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
