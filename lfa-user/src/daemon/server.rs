//! Turns the control socket's requests and signals into events.

use std::{collections::BTreeMap, rc::Rc, sync::Arc};

use anyhow::{Context, Result};
use tokio::{
    net::{UnixListener, UnixStream},
    signal::unix::Signal,
    sync::Mutex,
    task::{JoinSet, spawn_blocking},
};
use tracing::{info, warn};

use super::{
    control::{Call, Request},
    event::{Event, Events, Finding},
    options::{Input, Options, Reread},
    status::Reloaded,
    vrfs::Vrfs,
};
use crate::{igp, model::Instance};

struct Server {
    events: Events,
    vrfs: Rc<Vrfs>,
    /// Locked for one reload at a time.
    reread: Mutex<Reread>,
}

pub async fn serve(
    events: Events,
    vrfs: Rc<Vrfs>,
    reread: Reread,
    listener: UnixListener,
    [mut interrupt, mut terminate, mut hangup]: [Signal; 3],
) -> Result<()> {
    let server: Rc<Server> = Rc::new(Server { events, vrfs, reread: Mutex::new(reread) });
    let mut clients: JoinSet<()> = JoinSet::new();
    loop {
        tokio::select! {
            _ = interrupt.recv() => server.events.send(Event::Stop(None)),
            _ = terminate.recv() => server.events.send(Event::Stop(None)),
            _ = hangup.recv() => {
                let server: Rc<Server> = server.clone();
                // A failed reload is logged, and is no reason to stop.
                clients.spawn_local(async move { drop(server.reload().await) });
            }
            Ok((stream, _)) = listener.accept() => drop(clients.spawn_local(server.clone().answer(stream))),
            Some(_) = clients.join_next() => {}
        }
    }
}

impl Server {
    async fn answer(self: Rc<Self>, stream: UnixStream) {
        let Some(call) = Call::accept(stream).await else { return };
        match call.request.clone() {
            Request::Status => call.reply(self.vrfs.status(&self.events).await).await,
            Request::Routes(destination) => {
                call.reply(self.events.ask(|reply| Event::Routes(destination, reply)).await).await
            }
            Request::VrfRoutes(name, destination) => {
                let question = |reply| Event::Routes(destination, reply);
                call.reply(async { self.vrfs.find(&name)?.ask(question).await }.await).await
            }
            Request::Export(vrf) => call.reply(self.export(vrf).await).await,
            Request::Reload => call.reply(self.reload().await).await,
            Request::Drain(name, is_drained) => {
                call.reply(self.vrfs.drain(&self.events, name, is_drained).await).await
            }
            Request::Detach => self.events.send(Event::Stop(Some(call))),
        }
    }

    async fn export(&self, vrf: Option<String>) -> Result<BTreeMap<String, String>> {
        let instances: BTreeMap<String, Arc<Instance>> = match vrf {
            Some(name) => self.vrfs.find(&name)?.ask(Event::Instances).await?,
            None => self.events.ask(Event::Instances).await?,
        };
        let write = |(name, instance): (String, Arc<Instance>)| {
            let text: String = igp::export(&name, &instance.topology, instance.root);
            (name, text)
        };
        Ok(spawn_blocking(move || instances.into_iter().map(write).collect()).await?)
    }

    async fn reload(&self) -> Result<Reloaded> {
        let turn = self.reread.lock().await;
        let reread: Reread = turn.clone();
        let replace = async {
            let input: Input = spawn_blocking(move || Input::read(&reread)).await??;
            let options: Options = input.options.clone();
            let order = |reply| Event::Learnt(Finding::Input(Box::new(input), reply));
            let Reloaded { prefixes } = self.events.ask(order).await?;
            anyhow::Ok(Reloaded { prefixes: prefixes + self.vrfs.reload(&options).await? })
        };
        let outcome: Result<Reloaded> = replace.await.context("the old tables stay");
        outcome
            .inspect(|_| info!("reloaded"))
            .inspect_err(|error| warn!("reload failed: {error:#}"))
    }
}
