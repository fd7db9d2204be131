//! Answers the control socket and signals.

use std::rc::Rc;

use anyhow::{Context, Result};
use tokio::{
    net::{UnixListener, UnixStream},
    signal::unix::Signal,
    sync::mpsc,
    task::JoinSet,
};
use tracing::{info, warn};

use super::{
    Options, Reloaded, Reread,
    control::{Call, Request},
    events::Shared,
    release_memory,
    router::Routing,
    state_dir::StateDir,
};
use crate::error::bad_input;

/// Returns the request to detach, if that is what ended it.
pub async fn serve<R: Routing>(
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
