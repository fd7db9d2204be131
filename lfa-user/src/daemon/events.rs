//! The control loop: the tasks that keep a [`Router`] in step with the system.
//!
//! Most notifications only say that something changed, and the answer is a new survey. That is
//! right after an overflow too. Neighbours and routes are urgent, and are followed one by one.

use std::{
    cell::{Cell, RefCell},
    os::fd::AsRawFd,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::{Mutex, Notify, mpsc::UnboundedReceiver},
    task::{JoinSet, spawn_blocking, yield_now},
    time::{MissedTickBehavior, interval, sleep, sleep_until},
};
use tracing::warn;

use super::{
    chassis::Chores,
    detector::Watch,
    multicast::Multicast,
    router::{Router, Routing},
};
use crate::{
    dataplane::Logger,
    kernel::{
        interfaces,
        neighbors::{self, Neighbor},
        netlink::{Message, Netlink},
        nexthops::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP},
    },
};

/// How often the things that have no notification are looked at.
const TICK: Duration = Duration::from_millis(700);
const TICKS_PER_PROBE: u32 = 3;
/// The least time between two surveys, and between two dumps of the routes.
const SURVEY_PAUSE: Duration = Duration::from_millis(10);
const DUMP_PAUSE: Duration = Duration::from_millis(100);
/// The most notifications that are read before other tasks get a turn.
const BATCH: usize = 8192;

/// What the tasks share. The router is never borrowed across an await.
pub struct Shared<R> {
    pub router: RefCell<Router<R>>,
    pub chores: Arc<Chores>,
    /// One load of tables at a time.
    pub loading: Mutex<()>,
    pub has_started: Cell<bool>,
}

/// An rtnetlink socket for [`Shared::spawn`].
pub fn listen() -> Result<Netlink> {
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
    Netlink::listen(None, &groups).context("cannot listen to rtnetlink")
}

/// Waits for messages and visits some. Returns whether any were lost.
async fn receive(socket: &mut AsyncFd<Netlink>, visit: impl FnMut(Message<'_>)) -> Result<bool> {
    let mut guard = socket.ready_mut(Interest::READABLE | Interest::ERROR).await?;
    let outcome = guard.get_inner_mut().drain_some(BATCH, visit);
    if matches!(outcome, Ok(true)) {
        guard.clear_ready();
    }
    Ok(outcome.is_err())
}

/// Makes a socket or the logger pollable.
pub fn register<T: AsRawFd>(owner: T) -> Result<AsyncFd<T>> {
    // SAFETY: these types own one descriptor for their whole life.
    Ok(unsafe { AsyncFd::register_with_interest(owner, Interest::READABLE | Interest::ERROR) }
        .map_err(std::io::Error::from)?)
}

impl<R: Routing> Shared<R> {
    pub fn new(router: Router<R>) -> Rc<Self> {
        Rc::new(Self {
            chores: router.chassis.chores.clone(),
            router: RefCell::new(router),
            loading: Mutex::new(()),
            has_started: Cell::new(false),
        })
    }

    /// Starts the tasks. One that ends with an error ends the router.
    pub fn spawn(
        self: &Rc<Self>,
        tasks: &mut JoinSet<Result<()>>,
        rtnetlink: Netlink,
        others: Vec<Netlink>,
        failures: UnboundedReceiver<Watch>,
    ) {
        R::spawn(self, tasks);
        tasks.spawn_local(self.clone().follow_rtnetlink(rtnetlink));
        for socket in others {
            tasks.spawn_local(self.clone().follow_other(socket));
        }
        tasks.spawn_local(self.clone().follow_detector(failures));
        tasks.spawn_local(self.clone().survey());
        tasks.spawn_local(self.clone().dump_routes());
        tasks.spawn_local(self.clone().keep_time());
        tasks.spawn_local(self.clone().tick());
        tasks.spawn_local(self.clone().start());
        tasks.spawn_local(self.clone().follow_multicast());
    }

    /// Works on the router. An error there comes of the system changing under it, and is answered
    /// with another look at the system.
    pub fn with(&self, work: impl FnOnce(&mut Router<R>) -> Result<()>) {
        if let Err(error) = work(&mut self.router.borrow_mut()) {
            warn!("{error:#}; trying again");
            self.chores.survey.notify_one();
        }
        self.chores.timers.notify_one();
    }

    async fn follow_rtnetlink(self: Rc<Self>, socket: Netlink) -> Result<()> {
        let mut socket: AsyncFd<Netlink> = register(socket)?;
        loop {
            if receive(&mut socket, |message| self.with(|router| self.dispatch(router, message)))
                .await?
            {
                self.chores.survey.notify_one();
                self.chores.dump.notify_one();
                self.router.borrow_mut().routing.lost_track();
            }
            self.with(Router::settle);
            yield_now().await;
        }
    }

    fn dispatch(&self, router: &mut Router<R>, message: Message<'_>) -> Result<()> {
        match message.kind {
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                if let Some((key, neighbor)) = neighbors::parse(message.payload) {
                    let gone: bool = message.kind == libc::RTM_DELNEIGH;
                    let neighbor: Neighbor = if gone { Neighbor::default() } else { neighbor };
                    if router.chassis.next_hops.neighbor_changed(key, neighbor) {
                        self.chores.survey.notify_one();
                    }
                }
                return Ok(());
            }
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE | RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {}
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                self.chores.survey.notify_one();
                // The failure must be known before what it does to the routes is.
                let down: Option<u32> = interfaces::reported_down(message);
                if router
                    .chassis
                    .links
                    .iter()
                    .any(|(_, link)| down.is_some() && link.live_ifindex() == down)
                {
                    router.refresh()?;
                }
            }
            kind => {
                if kind < RTM_NEWNEXTHOP {
                    self.chores.survey.notify_one();
                }
            }
        }
        router.routing.notice(&mut router.chassis, message)
    }

    async fn follow_other(self: Rc<Self>, socket: Netlink) -> Result<()> {
        let mut socket: AsyncFd<Netlink> = register(socket)?;
        loop {
            receive(&mut socket, |_| {}).await?;
            self.chores.survey.notify_one();
        }
    }

    async fn follow_detector(self: Rc<Self>, mut failures: UnboundedReceiver<Watch>) -> Result<()> {
        loop {
            let watch: Watch = failures.recv().await.context("the detector has stopped")?;
            self.with(|router| router.link_failed(watch));
        }
    }

    async fn follow_multicast(self: Rc<Self>) -> Result<()> {
        let descriptors = self.router.borrow().multicast.as_ref().map(Multicast::descriptors);
        let Some([messages, strays]) = descriptors.transpose()? else { return Ok(()) };
        let (messages, strays) = (register(messages)?, register(strays)?);
        self.chores.survey.notify_one();
        let mut due: Instant = Instant::now();
        loop {
            tokio::select! {
                guard = messages.readable() => guard?.clear_ready(),
                guard = strays.readable() => guard?.clear_ready(),
                () = self.chores.multicast.notified() => {}
                () = sleep_until(due.into()) => {}
            }
            if let Router { multicast: Some(multicast), chassis, routing, .. } =
                &mut *self.router.borrow_mut()
            {
                due = multicast.settle(chassis, routing, Instant::now());
            }
        }
    }

    async fn survey(self: Rc<Self>) -> Result<()> {
        loop {
            self.chores.survey.notified().await;
            let outcome: Result<()> = self.router.borrow_mut().refresh();
            match outcome {
                Ok(()) => self.with(Router::settle),
                Err(error) => retry(&self.chores.survey, &error).await,
            }
            sleep(SURVEY_PAUSE).await;
        }
    }

    async fn dump_routes(self: Rc<Self>) -> Result<()> {
        loop {
            self.chores.dump.notified().await;
            let work = self.router.borrow_mut().routing.begin_dump();
            match spawn_blocking(work).await? {
                Ok(dump) => {
                    self.with(|router| router.routing.finish_dump(&mut router.chassis, dump))
                }
                Err(error) => retry(&self.chores.dump, &error).await,
            }
            sleep(DUMP_PAUSE).await;
        }
    }

    async fn keep_time(self: Rc<Self>) -> Result<()> {
        loop {
            let deadline: Option<Instant> = self.router.borrow().deadline();
            tokio::select! {
                () = self.chores.timers.notified() => {}
                () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {
                    self.with(|router| router.refresh().and_then(|()| router.settle()));
                    sleep(Duration::from_millis(1)).await;
                }
            }
        }
    }

    async fn start(self: Rc<Self>) -> Result<()> {
        while !self.router.borrow_mut().advance_start()? {
            sleep(Duration::from_millis(5)).await;
        }
        self.has_started.set(true);
        // Without a service manager there is nobody to tell.
        sd_notify::notify(&[NotifyState::Ready]).ok();
        Ok(())
    }

    async fn tick(self: Rc<Self>) -> Result<()> {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            for count in 1..=TICKS_PER_PROBE {
                ticks.tick().await;
                self.router.borrow_mut().tick(count == TICKS_PER_PROBE);
                sd_notify::notify(&[NotifyState::Watchdog]).ok();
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
