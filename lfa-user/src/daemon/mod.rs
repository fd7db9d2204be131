//! `lfa run`: start, the event loop, and stop.
//!
//! One loop owns the [`router`] and hands it one [`event`] at a time. It never waits for the
//! kernel, a daemon or a client, and a failover does not wait for it.

pub mod check;
pub mod control;
mod event;
mod metrics;
mod options;
mod resources;
mod router;
mod server;
mod state_dir;
pub mod status;

use std::{path::Path, time::Instant};

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::{
    net::{TcpListener, UnixListener},
    signal::unix::{Signal, SignalKind, signal},
    sync::mpsc::{self, UnboundedReceiver},
    task::{JoinSet, LocalSet, yield_now},
    time::{Interval, MissedTickBehavior, interval, sleep_until},
};
use tracing::info;

pub use self::options::{DetectorChoice, Options, Reread, Source};
use self::{
    control::{Call, Request},
    event::{Event, Events},
    options::Input,
    router::{Router, TICK},
    state_dir::StateDir,
};
use crate::{
    detect::bfd,
    fib::{bpf::Attachments, kernel_path, linux},
    igp::frr::metrics::Journal,
    kernel::{netlink::Netlink, privileges},
};

/// Forwards until told to stop, and then removes what it put in the kernel. After an error that
/// stays for a successor, unless nothing has come to rely on it.
pub fn run(reread: Reread) -> Result<()> {
    let input: Input = Input::read(&reread)?;
    privileges::require("run")?;
    resources::allow_all_descriptors();
    resources::map_large_buffers();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome: Result<()> = LocalSet::new().block_on(&runtime, async {
        let signals: [Signal; 3] = [
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ];
        let state: StateDir = StateDir::lock(&input.options.state)?;
        let mut attachments: Attachments =
            Attachments::open(state.path(), !input.options.lease.is_zero())?;
        let scrapes: Option<TcpListener> = match input.options.metrics {
            Some(address) => Some(metrics::listen(address).await?),
            None => None,
        };
        attachments.prepare();
        let (mut tasks, mut is_relied_on): (JoinSet<Result<()>>, bool) =
            (JoinSet::new(), attachments.has_predecessor);
        let outcome: Result<Option<Call>> = async {
            let (sender, inbox) = mpsc::unbounded_channel();
            let events: Events = Events(sender);
            let mut router: Router =
                Router::start(input, &state, attachments, events.clone(), &mut tasks)?;
            scrapes.map(|listener| tasks.spawn_local(metrics::serve(events.clone(), listener)));
            tasks.spawn_local(server::serve(
                events,
                reread,
                UnixListener::from_std(state.listen()?)?,
                signals,
            ));
            let outcome: Result<Option<Call>> = event_loop(&mut router, inbox, &mut tasks).await;
            is_relied_on |= router.has_started();
            outcome.inspect(|_| router.leave())
        }
        .await;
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

/// Returns the request to detach, if that is what ended it.
async fn event_loop(
    router: &mut Router,
    mut inbox: UnboundedReceiver<Event>,
    tasks: &mut JoinSet<Result<()>>,
) -> Result<Option<Call>> {
    let mut ticks: Interval = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let deadline: Option<Instant> = router.deadline();
        let event: Event = tokio::select! {
            Some(event) = inbox.recv() => event,
            () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => Event::Wake,
            _ = ticks.tick() => {
                sd_notify::notify(&[NotifyState::Watchdog]).ok();
                Event::Tick
            }
            Some(ended) = tasks.join_next() => ended?.map(|()| Event::Wake)?,
        };
        match event {
            Event::Stop(detach) => return Ok(detach),
            // Any event commits too, and unread notifications are a deadline. A flood of them
            // must not lengthen the queue.
            Event::Wake if !inbox.is_empty() => continue,
            event => router.handle(event)?,
        }
        // The tasks that serve clients get a turn, however many events wait.
        yield_now().await;
    }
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
    let attachments: Attachments = Attachments::open(state.path(), false)?;
    let had_program: bool = attachments.has_predecessor;
    bfd::dismiss(&attachments);
    attachments.clear()?;
    state.forget();
    let had_repairs: bool = kernel_path::remove_all(state.path())?;
    Ok(linux::remove_all(&mut Netlink::route()?, &state.ids())? > 0 || had_program || had_repairs)
}
