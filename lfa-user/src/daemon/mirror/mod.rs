//! Routes from the kernel's table, which a routing daemon or the operator keeps.
//!
//! A [`Table`] copies that table, the [`follower`] plans on the daemon's database, [`protection`]
//! says where the two agree, and [`lists`] puts the outcome in XDP.

mod convergence;
mod delay;
mod follower;
mod igp_state;
mod input;
mod knowledge;
mod lists;
mod protection;
mod report;
mod returning;
mod wanted;

use std::{
    collections::{BTreeMap, VecDeque},
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use ipnet::IpNet;
use lfa_common::trie::Entry;
use tokio::task::JoinSet;
use tracing::info;

pub use self::input::{Endpoint, MirrorInput, StaticBackup};
use self::{
    delay::Delay,
    follower::Order,
    igp_state::IgpState,
    lists::{Inputs, Lists},
    protection::{Class, Protection},
};
use super::{
    Options, Reloaded, Source,
    chassis::Chassis,
    events::Shared,
    martians,
    multicast::RpfPlan,
    needs::{Leg, LinkName},
    release_memory,
    router::Routing,
    status::Status,
};
use crate::{
    kernel::{
        netlink::{Message, Netlink},
        table::{Changes, Event, Table, dump},
    },
    plan::report::{PlanReport, RouteReport},
};

/// How long a removed IPv6 route stays in XDP. The kernel removes those before it tells of the
/// link failure that caused it, and FRR changes one by removing and adding it.
const LINGER: Duration = Duration::from_millis(30);
/// How long the daemon gets to install a route, once nothing else is being waited for.
const GRACE: Duration = Duration::from_secs(2);
/// Room for the notifications of about a fifth of a full table.
const BACKLOG: usize = 128 << 20;

pub struct Mirror {
    input: MirrorInput,
    rib: Table,
    changes: Changes,
    lingering: VecDeque<(Instant, IpNet)>,
    /// What has happened since a dump began.
    replay: Option<Vec<Event>>,
    lists: Lists,
    protection: Protection,
    /// Lists may need other legs.
    is_outdated: bool,
    igp: Option<IgpState>,
    delay: Delay,
    /// Each link's failures so far, and since when it has had no carrier.
    failures: BTreeMap<LinkName, (u64, Option<Instant>)>,
    /// How many gateways have not answered since their link failed.
    awaited: usize,
    /// When gateways that no list has any more are let go.
    cleanup: Option<Instant>,
}

impl Mirror {
    pub fn start(chassis: &mut Chassis, input: &MirrorInput, rtnetlink: &Netlink) -> Result<Self> {
        rtnetlink.set_backlog(BACKLOG);
        let rib: Table = dump()?;
        wanted::check_backups(&input.backups, &rib, chassis)?;
        let mut mirror: Self = Self {
            changes: Changes {
                prefixes: rib.networks().chain(martians::all()).collect(),
                ..Changes::default()
            },
            rib,
            lingering: VecDeque::new(),
            replay: None,
            lists: Lists::new(),
            protection: Protection::default(),
            is_outdated: true,
            igp: input
                .daemon
                .clone()
                .map(|daemon| IgpState::start(daemon, input, &chassis.options))
                .transpose()?,
            delay: Delay::new(chassis.options.microloop_delay, input.hold_down),
            failures: BTreeMap::new(),
            awaited: 0,
            cleanup: None,
            input: input.clone(),
        };
        mirror.follow_links(chassis, true)?;
        release_memory();
        Ok(mirror)
    }
}

impl Routing for Mirror {
    type Dump = Table;

    fn spawn(shared: &Rc<Shared<Self>>, tasks: &mut JoinSet<Result<()>>) {
        let Some(mut inbox) =
            shared.router.borrow_mut().routing.igp.as_mut().and_then(IgpState::take_inbox)
        else {
            return;
        };
        let shared: Rc<Shared<Self>> = shared.clone();
        tasks.spawn_local(async move {
            while let Some(news) = inbox.recv().await {
                shared.with(|router| {
                    // A failure that the news tells of must be known first, while the old plan is.
                    if IgpState::is_fresh(&news, &router.routing.protection) {
                        router.refresh()?;
                    }
                    router.routing.take_news(&mut router.chassis, news, Instant::now());
                    router.settle().map(|()| router.log_news())
                });
            }
            bail!("the reader of the daemon's database has stopped")
        });
    }

    fn follow_links(&mut self, chassis: &mut Chassis, reshaped: bool) -> Result<()> {
        let now: Instant = Instant::now();
        let awaited: usize = chassis.next_hops.awaited().count();
        let mut is_any_back: bool = awaited < std::mem::replace(&mut self.awaited, awaited);
        let before: BTreeMap<LinkName, (u64, Option<Instant>)> = std::mem::take(&mut self.failures);
        for (name, link) in chassis.links.iter() {
            let (failures, since): (u64, Option<Instant>) =
                before.get(name).copied().unwrap_or((link.failures, None));
            self.failures.insert(
                name.clone(),
                (link.failures, (!link.hold_down.is_up()).then(|| since.unwrap_or(now))),
            );
            if link.failures != failures {
                self.link_failed(chassis, name, now);
            } else {
                is_any_back |= since.is_some() && link.hold_down.is_up();
            }
        }
        if is_any_back {
            self.changes.prefixes.extend(self.lists.held_prefixes(chassis));
        }
        let configured = wanted::locate_backups(
            &self.input.backups,
            &self.rib,
            chassis,
            &self.protection.configured,
        );
        if reshaped || configured != self.protection.configured {
            (self.protection.configured, self.is_outdated, self.lists.needs_changed) =
                (configured, true, true);
        }
        self.settle(chassis, now)
    }

    fn notice(&mut self, _: &mut Chassis, message: Message<'_>) -> Result<()> {
        let Some(event) = Event::parse(message) else { return Ok(()) };
        self.replay.iter_mut().for_each(|events| events.push(event.clone()));
        let lingers: bool = matches!(&event, Event::Removed(route) if route.network.addr().is_ipv6() && !route.local && !route.is_connected());
        self.rib.apply(event, &mut self.changes);
        if let Some(network) = self.changes.prefixes.pop_if(|_| lingers) {
            self.lingering.push_back((Instant::now() + LINGER, network));
        }
        Ok(())
    }

    fn lost_track(&mut self) {
        info!("the kernel's notifications overflowed, so its whole table is read again");
    }

    fn settle(&mut self, chassis: &mut Chassis, now: Instant) -> Result<()> {
        self.follow_timers(chassis, now);
        let Changes { mut prefixes, objects, in_doubt } = std::mem::take(&mut self.changes);
        if in_doubt {
            chassis.chores.dump.notify_one();
        }
        if objects {
            prefixes.extend(self.lists.held_prefixes(chassis));
        }
        let inputs: Inputs<'_> = Inputs {
            rib: &self.rib,
            protection: &self.protection,
            delaying: self.delay.holds(),
            now,
        };
        if !prefixes.is_empty() {
            self.lists.reconsider(chassis, inputs, prefixes);
        }
        if std::mem::take(&mut self.is_outdated) || objects {
            self.lists.rewrite(chassis, inputs);
        }
        if std::mem::take(&mut self.lists.needs_changed) {
            self.cleanup.get_or_insert(now + GRACE);
            let needs = wanted::needs(&self.lists, &self.protection, chassis, self.delay.holds());
            if needs != chassis.needs {
                chassis.provide(needs)?;
                chassis.chores.survey.notify_one();
            }
        }
        if self.cleanup.take_if(|due| now >= *due).is_some() {
            self.rib.collect_garbage();
            chassis.provide(wanted::needs(
                &self.lists,
                &self.protection,
                chassis,
                self.delay.holds(),
            ))?;
            chassis.release()?;
            release_memory();
        }
        Ok(())
    }

    fn deadline(&self) -> Option<Instant> {
        let expiries = self
            .expiries()
            .filter(|(link, _)| !self.protection.expired.contains(*link))
            .map(|(_, at)| at);
        let lingering: Option<Instant> = self.lingering.front().map(|(until, _)| *until);
        let timers = [
            self.delay.deadline(),
            self.lists.deadline(),
            lingering,
            self.cleanup,
            self.igp.as_ref().and_then(IgpState::deadline),
        ];
        timers.into_iter().flatten().chain(expiries).min()
    }

    fn begin_dump(&mut self) -> impl FnOnce() -> Result<Table> + Send + 'static + use<> {
        self.replay = Some(Vec::new());
        dump
    }

    fn finish_dump(&mut self, chassis: &mut Chassis, mut rib: Table) -> Result<()> {
        // The dump may have shown a failure's effects before the failure was told of.
        let reshaped: bool = chassis.refresh()?;
        self.follow_links(chassis, reshaped)?;
        let mut replayed: Changes = Changes::default();
        self.replay.take().into_iter().flatten().for_each(|event| rib.apply(event, &mut replayed));
        self.changes.prefixes.extend(self.rib.differences(&rib));
        (self.changes.objects, self.changes.in_doubt, self.rib) =
            (true, reshaped || replayed.in_doubt, rib);
        self.settle(chassis, Instant::now()).map(|()| release_memory())
    }

    fn is_loaded(&self) -> bool {
        self.igp.as_ref().is_none_or(IgpState::has_tried)
    }

    fn warnings(&self) -> Vec<String> {
        let plans = self
            .protection
            .instances
            .iter()
            .filter_map(|(name, known)| Some(format!("{name}: {}", known.warning.as_ref()?)));
        self.igp.iter().flat_map(IgpState::warnings).chain(plans).collect()
    }

    fn describe(&self, chassis: &Chassis, status: &mut Status) {
        self.lists.iter().for_each(|list| status.prefixes.add(list.prefixes, &list.legs, chassis));
        let held: usize = self
            .lists
            .iter()
            .filter(|list| list.held_until.is_some())
            .map(|list| list.prefixes)
            .sum();
        status.planning_us =
            self.protection.instances.values().map(|known| known.planning.as_micros() as u64).sum();
        status.igp =
            self.igp.as_ref().map(|igp| igp.status(&self.protection, held, self.delay.holds()));
    }

    fn report(&self, chassis: &Chassis) -> PlanReport {
        report::all(self, chassis)
    }

    fn report_one(&self, network: IpNet, entry: Entry) -> Option<RouteReport> {
        report::one(self, network, self.lists.get(entry)?)
    }

    fn legs(&self, _: IpNet, entry: Entry) -> Option<(&[Leg], Option<&str>)> {
        let list = self.lists.get(entry)?;
        let inherited = list
            .legs
            .first()
            .filter(|_| list.key.class == Class::Bgp)
            .and_then(|leg| self.protection.next_hop(&leg.primary));
        Some((&list.legs, inherited.map(|(choice, _)| choice.primary.neighbor.as_str())))
    }

    fn rpf_plans(&self) -> impl Iterator<Item = &RpfPlan> {
        self.protection.instances.values().flat_map(|known| &known.rpf)
    }

    fn root(&self) -> String {
        let planned: Option<String> =
            self.protection.instances.values().next().map(|known| known.report.root.clone());
        planned.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned())
    }

    async fn reload(shared: &Rc<Shared<Self>>, options: Options) -> Result<Reloaded> {
        let Source::Kernel(input) = options.source else {
            bail!("the source of routes has changed")
        };
        let router = &mut *shared.router.borrow_mut();
        let mirror: &mut Self = &mut router.routing;
        let is_new = |backup: &&StaticBackup| {
            !mirror
                .input
                .backups
                .iter()
                .any(|old| (&old.gateway, &old.via) == (&backup.gateway, &backup.via))
        };
        wanted::check_backups(input.backups.iter().filter(is_new), &mirror.rib, &router.chassis)?;
        mirror.igp.iter().for_each(|igp| igp.follower.send(Order::Policy(input.policy.clone())));
        mirror.input = input;
        mirror.follow_links(&mut router.chassis, true)?;
        shared.chores.dump.notify_one();
        Ok(Reloaded { prefixes: mirror.lists.iter().map(|list| list.prefixes).sum() })
    }
}
