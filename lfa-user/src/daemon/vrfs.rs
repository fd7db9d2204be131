//! A router for each VRF, on a thread of its own. It shares no table with any other, so no packet
//! can cross from one to the next but by the kernel.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use tracing::{error_span, warn};

use super::{
    event::{Event, Events, Finding},
    lifetime::{self, Life},
    options::{Input, Options},
    router::{Router, Turn},
    service,
    state_dir::{self, StateDir},
    status::{Drained, Status},
};
use crate::{
    error::{bad_input, is_bad_input, suggest},
    kernel::interfaces::Vrf,
};

/// How long a VRF whose router has failed goes without one.
const RETRY: Duration = Duration::from_secs(10);

enum Stage {
    Running(Events, JoinHandle<Result<()>>),
    Failed(Instant, String),
}

#[derive(Default)]
pub struct Vrfs {
    pub turn: Turn,
    /// By name.
    routers: RefCell<BTreeMap<String, (Vrf, Stage)>>,
    /// Each router holds a clone until its ports are back, or it has ended.
    starting: Arc<()>,
}

fn spawn(options: Options, name: &str, turn: Turn, starting: Arc<()>) -> Stage {
    let (mut life, span) = (Life::new(), error_span!("vrf", name));
    let (events, name): (Events, String) = (life.events.clone(), name.to_owned());
    let live = async move {
        let (state, input) = (StateDir::lock(&options.state)?, Input::load(options)?);
        let mut starting: Option<Arc<()>> = Some(starting);
        let observe = move |router: &Router, _| drop(starting.take_if(|_| router.is_serving()));
        let outcome = life.run(input, &state, turn, observe).await;
        life.tasks.shutdown().await;
        let path = state.path().to_owned();
        drop(state);
        if outcome.is_ok() || !life.is_relied_on {
            service::deposit(&name, None);
            lifetime::clear_vrf(&path)?;
        }
        outcome.map(drop)
    };
    thread::Builder::new()
        .name("lfa-vrf".to_owned())
        .spawn(move || span.in_scope(|| lifetime::block_on(live)))
        .map_or_else(
            |error| Stage::Failed(Instant::now(), error.to_string()),
            |thread| Stage::Running(events, thread),
        )
}

fn join(thread: JoinHandle<Result<()>>) -> Result<()> {
    thread.join().unwrap_or_else(|_| Err(anyhow!("its thread has panicked")))
}

impl Vrfs {
    /// Starts and stops routers until there is one for each of these. `options` are the default VRF's.
    pub fn follow(&self, wanted: &[Vrf], options: &Options) {
        let mut routers = self.routers.borrow_mut();
        for (name, (vrf, stage)) in std::mem::take(&mut *routers) {
            let stage: Option<Stage> = match stage {
                Stage::Running(_, thread) if thread.is_finished() => {
                    join(thread).err().map(|error| {
                        warn!("VRF {name} is not protected: {error:#}");
                        Stage::Failed(Instant::now(), format!("{error:#}"))
                    })
                }
                Stage::Running(ref events, _) if !wanted.contains(&vrf) => {
                    events.send(Event::Stop(None));
                    Some(stage)
                }
                Stage::Failed(since, _) if since.elapsed() > RETRY => None,
                stage => Some(stage),
            };
            routers.extend(stage.map(|stage| (name, (vrf, stage))));
        }
        for vrf in wanted {
            let (turn, starting): (Turn, Arc<()>) = (self.turn.clone(), self.starting.clone());
            let start = || (vrf.clone(), spawn(options.in_vrf(vrf), &vrf.name, turn, starting));
            routers.entry(vrf.name.clone()).or_insert_with(start);
        }
        // A predecessor may have had others.
        let is_known = |path: &std::path::PathBuf| routers.keys().any(|name| path.ends_with(name));
        for path in state_dir::of_vrfs(&options.state).into_iter().filter(|path| !is_known(path)) {
            lifetime::clear_vrf(&path).ok();
        }
    }

    pub fn are_serving(&self) -> bool {
        Arc::strong_count(&self.starting) == 1
    }

    /// One at a time, since each may reset ports.
    pub fn stop(&self) {
        for (name, (_, stage)) in self.routers.take() {
            let Stage::Running(events, thread) = stage else { continue };
            events.send(Event::Stop(None));
            join(thread).unwrap_or_else(|error| warn!("VRF {name}: {error:#}"));
        }
    }

    /// Each router, or why there is none.
    fn all(&self) -> Vec<(Vrf, Result<Events>)> {
        let of = |(vrf, stage): &(Vrf, Stage)| match stage {
            Stage::Running(events, _) => (vrf.clone(), Ok(events.clone())),
            Stage::Failed(_, why) => (vrf.clone(), Err(anyhow!("{why}"))),
        };
        self.routers.borrow().values().map(of).collect()
    }

    pub fn find(&self, name: &str) -> Result<Events> {
        let all: Vec<(Vrf, Result<Events>)> = self.all();
        let hint: String = suggest(name, all.iter().map(|(vrf, _)| vrf.name.as_str()));
        let found = all.into_iter().find(|(vrf, _)| vrf.name == name);
        found.ok_or_else(|| bad_input!("no VRF {name} is protected; {hint}"))?.1
    }

    /// That of the default VRF's router, with the others' inside.
    pub async fn status(&self, default: &Events) -> Result<Status> {
        let mut status: Status = default.ask(Event::Status).await?;
        for (Vrf { name, .. }, events) in self.all() {
            let own: Status = match async { events?.ask(Event::Status).await }.await {
                Ok(own) => own,
                Err(error) => Status { warnings: vec![format!("{error:#}")], ..Status::default() },
            };
            status.ready &= own.ready;
            status.vrfs.insert(name, own);
        }
        Ok(status)
    }

    /// A port may have links in several VRFs.
    pub async fn drain(
        &self,
        default: &Events,
        interface: String,
        is_drained: bool,
    ) -> Result<Drained> {
        let order = |reply| Event::Drain(interface.clone(), is_drained, reply);
        let mut total: Result<Drained> = default.ask(order).await;
        for events in self.all().into_iter().filter_map(|(_, events)| events.ok()) {
            match (events.ask(order).await, &mut total) {
                (Ok(more), Ok(total)) => {
                    total.moved += more.moved;
                    total.remaining.extend(more.remaining);
                }
                (Err(error), _) if is_bad_input(&error) => {}
                (outcome, _) => total = outcome,
            }
        }
        total
    }

    /// Returns how many prefixes they have.
    pub async fn reload(&self, options: &Options) -> Result<usize> {
        let mut prefixes: usize = 0;
        for (vrf, events) in self.all() {
            let Ok(events) = events else { continue };
            let input: Box<Input> = Box::new(Input::load(options.in_vrf(&vrf))?);
            let outcome = events.ask(|reply| Event::Learnt(Finding::Input(input, reply))).await;
            prefixes += outcome.with_context(|| format!("VRF {}", vrf.name))?.prefixes;
        }
        Ok(prefixes)
    }
}
