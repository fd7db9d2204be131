//! One router from its start to its end, and what is left of it then.

use std::{fs, path::Path, time::Instant};

use anyhow::Result;
use tokio::{
    runtime::{self, Runtime},
    sync::mpsc::UnboundedReceiver,
    task::{JoinSet, LocalSet, yield_now},
    time::{Interval, MissedTickBehavior, interval, sleep_until},
};

use super::{
    control::Call,
    event::{Event, Events},
    options::Input,
    router::{Router, TICK, Turn},
    state_dir::{self, StateDir},
};
use crate::{
    detect::bfd,
    fib::{bpf::Attachments, kernel_path, linux},
    igp::frr::metrics::Journal,
    kernel::netlink::Netlink,
};

/// Runs a router's future on this thread.
pub fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime: Runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome: Result<T> = LocalSet::new().block_on(&runtime, future);
    runtime.shutdown_background();
    outcome
}

pub struct Life {
    pub events: Events,
    inbox: UnboundedReceiver<Event>,
    /// Those that serve the router. One that fails ends it.
    pub tasks: JoinSet<Result<()>>,
    /// Traffic may have come to rely on what is in the kernel.
    pub is_relied_on: bool,
}

impl Life {
    pub fn new() -> Self {
        let (sender, inbox) = tokio::sync::mpsc::unbounded_channel();
        Self { events: Events(sender), inbox, tasks: JoinSet::new(), is_relied_on: false }
    }

    /// Forwards until told to stop, and returns the request to detach if that is what ended it.
    /// `observe` is shown the router after each event, and told whether traffic relies on it.
    pub async fn run(
        &mut self,
        input: Input,
        state: &StateDir,
        turn: Turn,
        observe: impl FnMut(&Router, bool),
    ) -> Result<Option<Call>> {
        // What cannot be opened may be a newer build's.
        self.is_relied_on = true;
        let mut attachments: Attachments =
            Attachments::open(state.path(), !input.options.lease.is_zero())?;
        attachments.prepare();
        self.is_relied_on = attachments.has_predecessor;
        let mut router: Router =
            Router::start(input, state, attachments, turn, self.events.clone(), &mut self.tasks)?;
        let outcome: Result<Option<Call>> = self.event_loop(&mut router, observe).await;
        outcome.inspect(|_| router.leave())
    }

    async fn event_loop(
        &mut self,
        router: &mut Router,
        mut observe: impl FnMut(&Router, bool),
    ) -> Result<Option<Call>> {
        let mut ticks: Interval = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let deadline: Option<Instant> = router.deadline();
            let event: Event = tokio::select! {
                Some(event) = self.inbox.recv() => event,
                () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => Event::Wake,
                _ = ticks.tick() => Event::Tick,
                Some(ended) = self.tasks.join_next() => ended?.map(|()| Event::Wake)?,
            };
            match event {
                Event::Stop(detach) => return Ok(detach),
                // Any event commits too, and unread notifications are a deadline. A flood of them
                // must not lengthen the queue.
                Event::Wake if !self.inbox.is_empty() => continue,
                event => router.handle(event)?,
            }
            self.is_relied_on |= router.has_started();
            observe(router, self.is_relied_on);
            // The tasks that serve clients get a turn, however many events wait.
            yield_now().await;
        }
    }
}

/// Removes what a router and those of its VRFs have put in the kernel. XDP goes first, so that the
/// kernel's routes are there until the end. Returns whether there was anything.
pub fn clear(state: &StateDir) -> Result<bool> {
    let mut had_any: bool = false;
    for vrf in state_dir::of_vrfs(state.path()) {
        had_any |= clear_vrf(&vrf)?;
    }
    let attachments: Attachments = Attachments::open(state.path(), false)?;
    had_any |= attachments.has_predecessor;
    bfd::dismiss(&attachments);
    attachments.clear()?;
    state.forget();
    had_any |= kernel_path::remove_all(state.path())?;
    Ok(linux::remove_all(&mut Netlink::route()?, &state.ids())? > 0 || had_any)
}

/// The same for a VRF's router that has ended, and its directory goes too.
pub fn clear_vrf(state: &Path) -> Result<bool> {
    let had_any: bool = clear(&StateDir::lock(state)?)?;
    let had_metrics: bool = Journal::new(state).restore(|_| false)?;
    fs::remove_dir(state).ok();
    Ok(had_any || had_metrics)
}
