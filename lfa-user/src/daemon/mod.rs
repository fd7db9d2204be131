//! `lfa run`: start, the event loop, and stop.
//!
//! One loop owns the [`router`] and hands it one [`event`] at a time. It never waits for the
//! kernel, a daemon or a client, and a failover does not wait for it. Each VRF has such a loop.

pub mod check;
pub mod control;
mod event;
mod lifetime;
mod metrics;
mod options;
mod resources;
mod router;
mod server;
mod service;
pub mod state_dir;
pub mod status;
mod vrfs;

use std::{
    path::Path,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::{
    net::UnixListener,
    signal::unix::{Signal, SignalKind, signal},
};
use tracing::info;

pub use self::options::{DetectorChoice, Options, Reread, Source};
use self::{
    control::{Call, Request},
    lifetime::Life,
    options::Input,
    router::Router,
    state_dir::StateDir,
    vrfs::Vrfs,
};
use crate::{
    fib::kernel_path::{Controller, lease},
    igp::frr::metrics::Journal,
    kernel::privileges,
};

/// How often the VRFs are looked at, and the service manager is told that the loop turns.
const CHORES: Duration = Duration::from_millis(500);

/// Forwards until told to stop, and then removes what it put in the kernel. After an error that
/// stays for a successor, unless nothing has come to rely on it.
pub fn run(reread: Reread) -> Result<()> {
    let input: Input = Input::read(&reread)?;
    privileges::require("run")?;
    resources::allow_all_descriptors();
    resources::map_large_buffers();
    lifetime::block_on(async {
        let signals: [Signal; 3] = [
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ];
        let state: StateDir = StateDir::lock(&input.options.state)?;
        let (mut life, vrfs): (Life, Rc<Vrfs>) = (Life::new(), Rc::default());
        if let Some(address) = input.options.metrics {
            let listener = metrics::listen(address).await?;
            life.tasks.spawn_local(metrics::serve(life.events.clone(), vrfs.clone(), listener));
        }
        let listener: UnixListener = UnixListener::from_std(state.listen()?)?;
        life.tasks.spawn_local(server::serve(
            life.events.clone(),
            vrfs.clone(),
            reread,
            listener,
            signals,
        ));
        let outcome: Result<Option<Call>> =
            life.run(input, &state, vrfs.turn.clone(), supervisor(&vrfs)).await;
        life.tasks.shutdown().await;
        let cleared: Result<bool> = if outcome.is_ok() || !life.is_relied_on {
            vrfs.stop();
            lifetime::clear(&state)
        } else {
            Ok(false)
        };
        drop(state);
        match outcome? {
            Some(detach) => detach.reply(cleared.map(drop)).await,
            None => cleared.map(drop)?,
        }
        info!("detached");
        Ok(())
    })
}

/// What the default VRF's loop does for the whole process. The other routers start only once this
/// one is sure to, unless a predecessor's are waiting for them.
fn supervisor(vrfs: &Vrfs) -> impl FnMut(&Router, bool) {
    let (mut due, mut is_announced): (Option<Instant>, bool) = (None, false);
    let mut has_begun: bool = false;
    move |router: &Router, is_relied_on: bool| {
        let now: Instant = Instant::now();
        if due.is_none_or(|due| now >= due) || is_relied_on != has_begun {
            (due, has_begun) = (Some(now + CHORES), is_relied_on);
            service::announce_life();
            if is_relied_on {
                vrfs.follow(&router.vrfs(), router.options());
            }
        }
        if !is_announced && router.is_serving() && vrfs.are_serving() {
            service::announce_readiness();
            is_announced = true;
        }
    }
}

/// Stops the router with this state directory, or clears away what a crashed one left in this
/// network namespace. Returns whether there was anything.
pub fn detach(state: &Path) -> Result<bool> {
    if control::try_ask::<()>(state, Request::Detach)?.is_some() {
        return Ok(true);
    }
    privileges::require("detach")?;
    let had_any: bool = lifetime::clear(&StateDir::lock(state)?)?;
    Ok(Journal::new(state).restore(|_| false)? || had_any)
}

/// Ends the lease of a router's policy rules. Without a `controller`, those of its VRFs end too.
pub fn watch_lease(state: &Path, duration: Duration, controller: Option<Controller>) -> Result<()> {
    let vrfs = state_dir::of_vrfs(state).into_iter().filter(|_| controller.is_none());
    vrfs.chain([state.to_owned()]).try_for_each(|state| lease::watch(&state, duration, controller))
}
