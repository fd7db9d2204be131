//! Routes from a topology file. `lfa` owns them, so it keeps them in the kernel too.

mod delay;
mod fib;
mod foreign;
mod keeper;
mod tables;

use std::{
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use ipnet::IpNet;
use lfa_common::trie::Entry;
use tokio::task::{JoinSet, spawn_blocking};
use tracing::info;

use self::{
    fib::Fib,
    foreign::Foreign,
    keeper::{Keeper, Live, Wanted},
    tables::{PathKey, PathList},
};
pub use self::{
    keeper::{IdRange, remove_all},
    tables::{Input, Tables},
};
use super::{
    Options, Reloaded, Source, chassis::Chassis, events::Shared, multicast::RpfPlan, needs::Leg,
    release_memory, router::Routing, status::Status,
};
use crate::{
    kernel::{
        netlink::{Message, Netlink},
        nexthops,
        routes::{self, Route},
    },
    plan::report::{PlanReport, RouteReport},
};

pub struct Own {
    fib: Fib,
    keeper: Keeper,
    ids: IdRange,
    /// What is in force.
    tables: Arc<Tables>,
    /// What is to follow after the local delay, and when.
    pending: Option<(Instant, Arc<Tables>)>,
    /// The keeper's generation in which the tables are in the kernel.
    loaded_at: u64,
    /// The live links as the keeper knows them.
    live: Live,
    /// Others' routes that the table does not have yet.
    added: Vec<Route>,
    /// Those announced since the latest dump began, which it may have missed.
    arrivals: Vec<Route>,
}

fn dump_foreign(ids: &IdRange) -> Result<Vec<Route>> {
    let foreign = |payload: &[u8]| {
        if ids.owner_of(payload).is_some() { None } else { routes::parse(payload) }
    };
    routes::dump(&mut Netlink::route()?, foreign).context("cannot list the kernel's routes")
}

impl Own {
    /// XDP has the tables at once, and the kernel a little later.
    pub fn start(
        chassis: &mut Chassis,
        tables: Tables,
        ids: IdRange,
        rtnetlink: &Netlink,
    ) -> Result<Self> {
        chassis.admit(&tables.links)?;
        let writer: Netlink = Netlink::route()?;
        routes::mute_own(rtnetlink, writer.port()?).context("cannot filter rtnetlink")?;
        let keeper: Keeper = Keeper::start(writer, ids.clone())?;
        let fib: Fib = Fib::new(&mut chassis.dataplane, Foreign::new(&dump_foreign(&ids)?));
        let (added, arrivals, live) = Default::default();
        let mut own: Self = Self {
            fib,
            keeper,
            ids,
            tables: Arc::default(),
            pending: None,
            loaded_at: u64::MAX,
            live,
            added,
            arrivals,
        };
        own.adopt(chassis, Arc::new(tables))?;
        Ok(own)
    }

    /// Moves to new tables: first what they need, then the routes, then away with the rest.
    fn adopt(&mut self, chassis: &mut Chassis, tables: Arc<Tables>) -> Result<()> {
        chassis.provide(tables.needs())?;
        self.tables = tables.clone();
        self.loaded_at = self.instruct_keeper(chassis);
        self.fib.set_tables(&mut chassis.dataplane, tables, &chassis.next_hops);
        release_memory();
        chassis.release()
    }

    /// None if XDP has another leaf for the prefix.
    fn list(&self, network: IpNet, entry: Entry) -> Option<&PathList> {
        let index: Option<u32> =
            self.tables.path_list_of(network).filter(|&index| self.fib.entry_of(index) == entry);
        index.map(|index| &self.tables.path_lists[index as usize])
    }

    fn instruct_keeper(&mut self, chassis: &Chassis) -> u64 {
        let mut displaced = self.fib.foreign().displacing();
        displaced.retain(|&network| self.tables.path_list_of(network).is_some());
        self.live = live_links(chassis);
        self.keeper.want(Wanted { tables: self.tables.clone(), live: self.live.clone(), displaced })
    }

    /// Returns when the kernel has the tables too.
    async fn installed(shared: &Shared<Self>) -> Result<()> {
        let (generation, mut progress) = {
            let own: &Self = &shared.router.borrow().routing;
            (own.loaded_at, own.keeper.progress.clone())
        };
        let error: Option<String> =
            progress.wait_for(|progress| progress.generation >= generation).await?.error.clone();
        release_memory();
        shared.with(|router| router.refresh().and_then(|()| router.settle()));
        error.map_or(Ok(()), |error| Err(anyhow!(error)))
    }

    fn replace(&mut self, chassis: &mut Chassis, tables: Arc<Tables>) -> Result<()> {
        chassis.admit(&tables.links)?;
        let wait: Duration = chassis.options.microloop_delay;
        // An interim table has the old topology, so a repeated reload is judged as the first was.
        let Some((link, interim)) =
            delay::interim(&self.tables, &tables).filter(|_| !wait.is_zero())
        else {
            self.pending = None;
            return self.adopt(chassis, tables);
        };
        info!("only link {link} is gone, so its protected routes wait for the neighbours");
        self.pending = Some((self.deadline().unwrap_or_else(|| Instant::now() + wait), tables));
        self.adopt(chassis, Arc::new(interim))
    }
}

fn live_links(chassis: &Chassis) -> Live {
    let links =
        chassis.links.iter().filter_map(|(name, link)| Some((name.clone(), link.live_ifindex()?)));
    let awaited =
        chassis.next_hops.awaited().map(|gateway| (gateway.link.clone(), gateway.address));
    Live {
        links: links.collect(),
        silent: chassis.links.silent.iter().cloned().chain(awaited).collect(),
    }
}

impl Routing for Own {
    type Dump = Vec<Route>;

    fn spawn(shared: &Rc<Shared<Self>>, tasks: &mut JoinSet<Result<()>>) {
        let shared: Rc<Shared<Self>> = shared.clone();
        tasks.spawn_local(async move {
            let _turn = shared.loading.lock().await;
            Self::installed(&shared).await
        });
    }

    fn follow_links(&mut self, chassis: &mut Chassis, reshaped: bool) -> Result<()> {
        if reshaped || self.live != live_links(chassis) {
            self.instruct_keeper(chassis);
        }
        Ok(())
    }

    fn notice(&mut self, chassis: &mut Chassis, message: Message<'_>) -> Result<()> {
        match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE
                if self.ids.owner_of(message.payload).is_some() =>
            {
                self.keeper.check(true)
            }
            // To add is safe at once. What a removal or replacement leaves, only a dump tells.
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                if let Some(route) = routes::parse(message.payload) {
                    self.added.extend((message.kind == libc::RTM_NEWROUTE).then_some(route));
                    chassis.chores.dump.notify_one();
                }
            }
            nexthops::RTM_DELNEXTHOP => match nexthops::parse(message.payload) {
                Some(nexthop) if self.ids.owns(&nexthop) => self.keeper.check(false),
                _ => chassis.chores.dump.notify_one(),
            },
            _ => {}
        }
        Ok(())
    }

    fn lost_track(&mut self) {
        self.keeper.check(true);
    }

    fn settle(&mut self, chassis: &mut Chassis, now: Instant) -> Result<()> {
        if !self.added.is_empty() {
            self.fib.add_foreign(&mut chassis.dataplane, &self.added);
            self.arrivals.append(&mut self.added);
            self.instruct_keeper(chassis);
        }
        match self.pending.take_if(|(due, _)| now >= *due) {
            Some((_, tables)) => self.adopt(chassis, tables),
            None => Ok(()),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.pending.as_ref().map(|(due, _)| *due)
    }

    fn begin_dump(&mut self) -> impl FnOnce() -> Result<Vec<Route>> + Send + 'static + use<> {
        self.arrivals.clear();
        let ids: IdRange = self.ids.clone();
        move || dump_foreign(&ids)
    }

    fn finish_dump(&mut self, chassis: &mut Chassis, mut routes: Vec<Route>) -> Result<()> {
        routes.append(&mut self.arrivals);
        let foreign: Foreign = Foreign::new(&routes);
        if foreign != *self.fib.foreign() {
            self.fib.set_foreign(&mut chassis.dataplane, foreign);
            self.instruct_keeper(chassis);
        }
        chassis.chores.survey.notify_one();
        Ok(())
    }

    fn is_loaded(&self) -> bool {
        let progress = self.keeper.progress.borrow();
        progress.generation >= self.loaded_at
            && (progress.error.is_none() || progress.generation > self.loaded_at)
    }

    fn has_tables(&self) -> bool {
        true
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings: Vec<String> = self.tables.warnings.clone();
        let mut outranked = self
            .fib
            .foreign()
            .outranking()
            .filter(|&network| self.tables.path_list_of(network).is_some());
        if let Some(first) = outranked.next() {
            let count: usize = 1 + outranked.count();
            warnings.push(format!("other routes in the kernel outrank {count} of lfa's, such as {first}; the kernel forwards those, unprotected"));
        }
        warnings
    }

    fn describe(&self, chassis: &Chassis, status: &mut Status) {
        status.planning_us = self.tables.planning.as_micros() as u64;
        status.warnings.extend(self.keeper.progress.borrow().error.clone());
        for list in &self.tables.path_lists {
            status.prefixes.add(list.prefixes, &list.legs, chassis);
        }
    }

    fn report(&self, _: &Chassis) -> PlanReport {
        self.tables.report.clone()
    }

    fn report_one(&self, network: IpNet, entry: Entry) -> Option<RouteReport> {
        let (list, destination): (&PathList, String) =
            (self.list(network, entry)?, network.to_string());
        let routes: &[RouteReport] = &self.tables.report.routes;
        let found: &RouteReport = routes
            .iter()
            .find(|route| route.destination == destination)
            .or(routes.get(list.reported))?;
        let mut route: RouteReport = RouteReport { destination, ..found.clone() };
        route
            .primaries
            .iter_mut()
            .zip(&list.legs)
            .for_each(|(primary, leg)| primary.gateway = Some(leg.primary.address));
        Some(route)
    }

    fn legs(&self, network: IpNet, entry: Entry) -> Option<(&[Leg], Option<&str>)> {
        let list: &PathList = self.list(network, entry)?;
        Some((&list.legs, if let PathKey::Exit(name, _) = &list.key { Some(name) } else { None }))
    }

    fn rpf_plans(&self) -> impl Iterator<Item = &RpfPlan> {
        self.tables.rpf.as_deref().into_iter()
    }

    fn root(&self) -> String {
        self.tables.report.root.clone()
    }

    async fn reload(shared: &Rc<Shared<Self>>, options: Options) -> Result<Reloaded> {
        let Source::File(input) = options.source.clone() else {
            bail!("the source of routes has changed")
        };
        let tables: Arc<Tables> =
            Arc::new(spawn_blocking(move || Tables::load(&input, &options)).await??);
        let (prefixes, old, pending) = {
            let router = &mut *shared.router.borrow_mut();
            let before = (
                tables.routes.len(),
                router.routing.tables.clone(),
                router.routing.pending.clone(),
            );
            router.routing.replace(&mut router.chassis, tables)?;
            before
        };
        let Err(error) = Self::installed(shared).await else { return Ok(Reloaded { prefixes }) };
        shared.with(|router| {
            router.routing.pending = pending;
            router.routing.adopt(&mut router.chassis, old)
        });
        Self::installed(shared).await.and(Err(error))
    }
}
