//! Everything that can happen to a running router. Threads and tasks only send these.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use ipnet::IpNet;
use tokio::sync::{mpsc::UnboundedSender, oneshot};

use super::{
    control::Call,
    options::Input,
    status::{Drained, Reloaded, Routes, Status},
};
use crate::{
    detect::carrier::Watch,
    fib::{
        bpf::{Garbage, loops::HandedBack},
        kernel_path::Installed,
        linux::Progress,
    },
    kernel::{changes::Change, neighbors::NeighborKey, surveyor::Survey, table::Dump},
    model::Instance,
    policy::Policy,
    source::{bgp::BgpNews, igp::News},
};

pub type Reply<T> = oneshot::Sender<Result<T>>;

pub enum Event {
    /// Something is readable, or a deadline has come.
    Wake,
    Tick,
    /// A gateway has stopped answering, with `true`, or answers again.
    Silence((NeighborKey, bool)),
    /// With the model of the system that it found.
    Surveyed(Survey, Policy),
    /// The kernel has announced a change other than of routes. The number counts all the changes so far
    /// that keep packets from XDP until they are surveyed.
    Changed(Change, u64),
    /// The detector has already moved the traffic.
    CarrierLost(Vec<Watch>),
    /// XDP has kept these packets from looping.
    HandedBack(HandedBack),
    /// A link-state update has gone by.
    IgpCue,
    Bgp(BgpNews),
    /// A session has another state.
    Bfd,
    /// A round of writing `lfa`'s routes into the kernel has ended.
    Installed(Progress),
    /// The same for the repairs on the kernel's path.
    KernelPath(Installed),
    /// No packet can be using this any more.
    Quiesced(Garbage),
    /// It waits for a survey that began after it. Its data may show what a failure has done, and
    /// the failure itself must be known first, while the old routes still are.
    Learnt(Finding),
    Status(Reply<Status>),
    /// All, or the one that holds this.
    Routes(Option<IpNet>, Reply<Routes>),
    Instances(Reply<BTreeMap<String, Arc<Instance>>>),
    /// An interface's name, and whether its traffic is to leave it or to come back.
    Drain(String, bool, Reply<Drained>),
    /// With the request to detach, if that is the cause.
    Stop(Option<Call>),
}

pub enum Finding {
    Dump(Result<Dump>),
    Igp(News),
    /// So many changes have been announced that close XDP until they are surveyed.
    Changes(u64),
    Input(Box<Input>, Reply<Reloaded>),
}

impl Event {
    /// It is called on the survey's thread, since a large firewall takes a while to model.
    pub fn surveyed(survey: Survey) -> Self {
        let policy: Policy = survey.system.as_deref().map(Policy::of).unwrap_or_default();
        Self::Surveyed(survey, policy)
    }
}

#[derive(Clone)]
pub struct Events(pub UnboundedSender<Event>);

impl Events {
    pub fn send(&self, event: Event) {
        // The router goes first at shutdown.
        self.0.send(event).ok();
    }

    /// What a thread reports through.
    pub fn of<T>(&self, wrap: fn(T) -> Event) -> impl Fn(T) + Send + Sync + use<T> {
        let events: Self = self.clone();
        move |news| events.send(wrap(news))
    }

    pub async fn ask<T>(&self, question: impl FnOnce(Reply<T>) -> Event) -> Result<T> {
        let (reply, answer): (Reply<T>, oneshot::Receiver<Result<T>>) = oneshot::channel();
        self.send(question(reply));
        answer.await.context("the router is stopping")?
    }
}
