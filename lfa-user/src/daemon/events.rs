//! The control loop: the tasks that keep a [`Router`] in step with the system.
//!
//! Most notifications only say that something changed, and the answer is a new survey. That is
//! right after an overflow too. Neighbours and new routes are urgent, and are followed one by one.

use std::{
    cell::RefCell,
    os::fd::AsRawFd,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::{Notify, mpsc::UnboundedReceiver},
    task::{JoinSet, spawn_blocking},
    time::{MissedTickBehavior, interval, sleep, sleep_until},
};
use tracing::warn;

use super::{detector::Watch, foreign::Foreign, keeper::IdRange, router::Router};
use crate::{
    dataplane::Logger,
    kernel::{
        neighbors::{self, Neighbor},
        netlink::{Message, Netlink},
        nexthops,
        routes::{self, Route},
    },
};

/// How often the things that have no notification are looked at.
const TICK: Duration = Duration::from_millis(700);
const TICKS_PER_PROBE: u32 = 3;
/// The least time between two surveys, and between two dumps of the routes.
const SURVEY_PAUSE: Duration = Duration::from_millis(10);
const DUMP_PAUSE: Duration = Duration::from_millis(100);

/// What the tasks share. The router is never borrowed across an await.
pub struct Shared {
    pub router: RefCell<Router>,
    ids: IdRange,
    survey_due: Notify,
    dump_due: Notify,
    /// Routes announced since the latest dump began, which it may have missed.
    arrivals: RefCell<Vec<Route>>,
}

/// An rtnetlink socket for [`Shared::spawn`]. `writer` is the keeper's socket.
pub fn listen(writer: &Netlink) -> Result<Netlink> {
    use libc::{
        RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE,
        RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_NETCONF, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE,
        RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_NEXTHOP, RTNLGRP_TC,
    };
    let groups: [u32; 12] = [
        RTNLGRP_LINK,
        RTNLGRP_NEIGH,
        RTNLGRP_TC,
        RTNLGRP_NEXTHOP,
        RTNLGRP_IPV4_IFADDR,
        RTNLGRP_IPV4_NETCONF,
        RTNLGRP_IPV4_ROUTE,
        RTNLGRP_IPV4_RULE,
        RTNLGRP_IPV6_IFADDR,
        RTNLGRP_IPV6_NETCONF,
        RTNLGRP_IPV6_ROUTE,
        RTNLGRP_IPV6_RULE,
    ];
    let socket: Netlink = Netlink::listen(None, &groups).context("cannot listen to rtnetlink")?;
    routes::mute_own(&socket, writer.port()?).context("cannot filter rtnetlink")?;
    Ok(socket)
}

pub fn dump_foreign(ids: &IdRange) -> Result<Vec<Route>> {
    let foreign = |payload: &[u8]| {
        if ids.owner_of(payload).is_some() { None } else { routes::parse(payload) }
    };
    routes::dump(&mut Netlink::route()?, foreign).context("cannot list the kernel's routes")
}

/// Waits for messages and visits them. Returns whether some were lost.
async fn receive(socket: &mut AsyncFd<Netlink>, visit: impl FnMut(Message<'_>)) -> Result<bool> {
    let mut guard = socket.ready_mut(Interest::READABLE | Interest::ERROR).await?;
    guard.clear_ready();
    Ok(guard.get_inner_mut().drain(visit).is_err())
}

/// Makes [`Netlink`] and [`Logger`] pollable.
fn register<T: AsRawFd>(owner: T) -> Result<AsyncFd<T>> {
    // SAFETY: both types own one descriptor for their whole life.
    Ok(unsafe { AsyncFd::register_with_interest(owner, Interest::READABLE | Interest::ERROR) }
        .map_err(std::io::Error::from)?)
}

impl Shared {
    pub fn new(router: Router, ids: IdRange) -> Rc<Self> {
        Rc::new(Self {
            router: RefCell::new(router),
            ids,
            survey_due: Notify::new(),
            dump_due: Notify::new(),
            arrivals: RefCell::default(),
        })
    }

    /// Starts the tasks. One that ends has failed.
    pub fn spawn(
        self: &Rc<Self>,
        tasks: &mut JoinSet<Result<()>>,
        rtnetlink: Netlink,
        others: Vec<Netlink>,
        failures: UnboundedReceiver<Watch>,
    ) {
        tasks.spawn_local(self.clone().follow_rtnetlink(rtnetlink));
        for socket in others {
            tasks.spawn_local(self.clone().follow_other(socket));
        }
        tasks.spawn_local(self.clone().follow_detector(failures));
        tasks.spawn_local(self.clone().survey());
        tasks.spawn_local(self.clone().dump_routes());
        tasks.spawn_local(self.clone().tick());
    }

    /// Has the system surveyed soon.
    pub fn ask_for_survey(&self) {
        self.survey_due.notify_one();
    }

    async fn follow_rtnetlink(self: Rc<Self>, socket: Netlink) -> Result<()> {
        let mut socket: AsyncFd<Netlink> = register(socket)?;
        loop {
            let mut added: Vec<Route> = Vec::new();
            let lost: bool =
                receive(&mut socket, |message| self.dispatch(message, &mut added)).await?;
            let mut router = self.router.borrow_mut();
            if !added.is_empty() {
                router.add_foreign(&added);
                self.arrivals.borrow_mut().append(&mut added);
            }
            if lost {
                self.ask_for_survey();
                self.dump_due.notify_one();
                router.keeper.check(true);
            }
            router.is_ready();
        }
    }

    fn dispatch(&self, message: Message<'_>, added: &mut Vec<Route>) {
        let mut router = self.router.borrow_mut();
        match message.kind {
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                if let Some((key, neighbor)) = neighbors::parse(message.payload) {
                    let gone: bool = message.kind == libc::RTM_DELNEIGH;
                    router
                        .next_hops
                        .neighbor_changed(key, if gone { Neighbor::default() } else { neighbor });
                }
            }
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE
                if self.ids.owner_of(message.payload).is_some() =>
            {
                router.keeper.check(true)
            }
            // To add is safe at once. What a removal or replacement leaves, only a dump tells.
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                if let Some(route) = routes::parse(message.payload) {
                    added.extend((message.kind == libc::RTM_NEWROUTE).then_some(route));
                    self.dump_due.notify_one();
                }
            }
            nexthops::RTM_DELNEXTHOP => match nexthops::parse(message.payload) {
                Some(nexthop) if self.ids.owns(&nexthop) => router.keeper.check(false),
                _ => self.dump_due.notify_one(),
            },
            kind if kind < nexthops::RTM_NEWNEXTHOP => self.ask_for_survey(),
            _ => {}
        }
    }

    async fn follow_other(self: Rc<Self>, socket: Netlink) -> Result<()> {
        let mut socket: AsyncFd<Netlink> = register(socket)?;
        loop {
            receive(&mut socket, |_| {}).await?;
            self.ask_for_survey();
        }
    }

    async fn follow_detector(self: Rc<Self>, mut failures: UnboundedReceiver<Watch>) -> Result<()> {
        loop {
            let watch: Watch = failures.recv().await.context("the detector has stopped")?;
            self.router.borrow_mut().link_failed(watch);
            self.ask_for_survey();
        }
    }

    async fn survey(self: Rc<Self>) -> Result<()> {
        loop {
            let deadline: Option<Instant> = self.router.borrow().links.deadline();
            tokio::select! {
                () = self.survey_due.notified() => {}
                () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {}
            }
            let outcome: Result<bool> = self.router.borrow_mut().refresh();
            match outcome {
                Ok(true) => self.dump_due.notify_one(),
                Ok(false) => {}
                Err(error) => retry(&self.survey_due, &error).await,
            }
            sleep(SURVEY_PAUSE).await;
        }
    }

    async fn dump_routes(self: Rc<Self>) -> Result<()> {
        loop {
            self.dump_due.notified().await;
            self.arrivals.borrow_mut().clear();
            let ids: IdRange = self.ids.clone();
            match spawn_blocking(move || dump_foreign(&ids)).await? {
                Ok(mut routes) => {
                    routes.append(&mut self.arrivals.borrow_mut());
                    self.router.borrow_mut().set_foreign(Foreign::new(&routes));
                }
                Err(error) => retry(&self.dump_due, &error).await,
            }
            sleep(DUMP_PAUSE).await;
        }
    }

    async fn tick(self: Rc<Self>) -> Result<()> {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            for count in 1..=TICKS_PER_PROBE {
                ticks.tick().await;
                if self.router.borrow_mut().tick(count == TICKS_PER_PROBE) {
                    self.ask_for_survey();
                }
            }
        }
    }
}

async fn retry(due: &Notify, error: &anyhow::Error) {
    warn!("{error:#}; trying again");
    sleep(TICK).await;
    due.notify_one();
}

pub async fn forward_xdp_log(logger: Logger) -> Result<()> {
    let mut logger: AsyncFd<Logger> = register(logger)?;
    loop {
        let mut guard = logger.readable_mut().await?;
        guard.clear_ready();
        guard.get_inner_mut().flush();
    }
}
