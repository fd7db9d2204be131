//! One running router: a [`Chassis`], and a source of routes on it.

use std::{
    collections::BTreeSet,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use lfa_common::trie::Entry;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::{
    Options, Reloaded,
    chassis::Chassis,
    detector::Watch,
    events::Shared,
    multicast::{Multicast, RpfPlan, status::TreeStatus},
    needs::Leg,
    status::{Routes, Status},
};
use crate::{
    error::bad_input,
    kernel::netlink::Message,
    plan::{
        Distance,
        report::{PlanReport, RouteReport},
    },
};

/// A source of routes. The control loop tells it what happens.
pub trait Routing: Sized + 'static {
    /// What it wants of the kernel's whole table.
    type Dump: Send + 'static;

    /// Starts its own tasks.
    fn spawn(shared: &Rc<Shared<Self>>, tasks: &mut JoinSet<Result<()>>);
    /// Links may have failed or returned. With `reshaped`, interfaces or addresses changed.
    fn follow_links(&mut self, chassis: &mut Chassis, reshaped: bool) -> Result<()>;
    /// A notification of a route, a nexthop object or a link.
    fn notice(&mut self, chassis: &mut Chassis, message: Message<'_>) -> Result<()>;
    /// Some notifications were lost. A dump follows.
    fn lost_track(&mut self);
    /// Acts on the notifications so far, and on whatever is due.
    fn settle(&mut self, chassis: &mut Chassis, now: Instant) -> Result<()>;
    /// When `settle` is next due.
    fn deadline(&self) -> Option<Instant>;
    /// Returns the work, which is done on another thread.
    fn begin_dump(&mut self) -> impl FnOnce() -> Result<Self::Dump> + Send + 'static + use<Self>;
    fn finish_dump(&mut self, chassis: &mut Chassis, dump: Self::Dump) -> Result<()>;
    fn is_loaded(&self) -> bool;
    /// XDP has its routes and backups, though the kernel may not have them yet.
    fn has_tables(&self) -> bool {
        self.is_loaded()
    }
    fn warnings(&self) -> Vec<String>;
    /// Fills in its part of the status.
    fn describe(&self, chassis: &Chassis, status: &mut Status);
    fn report(&self, chassis: &Chassis) -> PlanReport;
    /// A prefix that XDP forwards by this leaf.
    fn report_one(&self, network: IpNet, entry: Entry) -> Option<RouteReport>;
    /// Its legs, and the router whose way it goes if it is not the IGP's own.
    fn legs(&self, network: IpNet, entry: Entry) -> Option<(&[Leg], Option<&str>)>;
    fn rpf_plans(&self) -> impl Iterator<Item = &RpfPlan>;
    fn root(&self) -> String;
    async fn reload(shared: &Rc<Shared<Self>>, options: Options) -> Result<Reloaded>;
}

/// How long a neighbour that does not answer keeps a new process from taking over.
const RESOLUTION: Duration = Duration::from_secs(3);

pub struct Router<R> {
    pub multicast: Option<Multicast>,
    pub chassis: Chassis,
    pub routing: R,
    ready: bool,
    born: Instant,
    /// Its own program runs on every port.
    has_taken_over: bool,
    /// What the log has said and still holds.
    logged: BTreeSet<String>,
}

impl<R: Routing> Router<R> {
    pub fn new(mut chassis: Chassis, routing: R) -> Result<Self> {
        let multicast: Option<Multicast> = chassis
            .options
            .multicast
            .clone()
            .map(|options| Multicast::start(&mut chassis, &options))
            .transpose()?;
        Ok(Self {
            multicast,
            chassis,
            routing,
            ready: false,
            born: Instant::now(),
            has_taken_over: false,
            logged: BTreeSet::new(),
        })
    }

    /// Looks at the system again.
    pub fn refresh(&mut self) -> Result<()> {
        let reshaped: bool = self.chassis.refresh()?;
        if reshaped {
            self.chassis.chores.dump.notify_one();
        }
        self.routing.follow_links(&mut self.chassis, reshaped)?;
        self.multicast
            .iter_mut()
            .for_each(|multicast| multicast.follow_system(&self.chassis, Instant::now()));
        self.log_news();
        Ok(())
    }

    pub fn link_failed(&mut self, watch: Watch) -> Result<()> {
        self.chassis.links.failed(watch, Instant::now());
        self.refresh()
    }

    pub fn settle(&mut self) -> Result<()> {
        self.routing.settle(&mut self.chassis, Instant::now())?;
        self.multicast.iter_mut().for_each(|multicast| multicast.routes_changed(&self.chassis));
        self.is_ready();
        Ok(())
    }

    /// Takes the ports over from any predecessor, once XDP would forward as well as that does.
    /// Returns whether that is done and the tables are loaded.
    pub fn advance_start(&mut self) -> Result<bool> {
        if !self.has_taken_over
            && self.routing.has_tables()
            && self.multicast.as_ref().is_none_or(Multicast::is_warm)
            && (self.born.elapsed() > RESOLUTION
                || (self.chassis.has_resolved_neighbors() && self.chassis.has_raised_links()))
        {
            self.chassis.take_over().context("cannot put the new XDP program in place")?;
            self.has_taken_over = true;
        }
        self.is_ready();
        Ok(self.has_taken_over && self.routing.is_loaded())
    }

    /// The periodic chores.
    pub fn tick(&mut self, probe_neighbors: bool) {
        self.chassis.tick(probe_neighbors);
        self.multicast
            .iter_mut()
            .for_each(|multicast| multicast.tick(&mut self.chassis, Instant::now()));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.chassis.links.deadline().into_iter().chain(self.routing.deadline()).min()
    }

    /// Stays true, once it is, until the next tables.
    pub fn is_ready(&mut self) -> bool {
        let was: bool = self.ready;
        self.ready = self.routing.is_loaded()
            && self.has_taken_over
            && (was || self.chassis.has_resolved_neighbors());
        if self.ready && !was {
            info!("ready");
        }
        self.ready
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        self.routing
            .warnings()
            .into_iter()
            .chain(self.multicast.iter().flat_map(Multicast::warnings))
    }

    pub fn log_news(&mut self) {
        let left =
            self.chassis.ports.reasons.iter().map(|reason| format!("left to the kernel: {reason}"));
        let current: BTreeSet<String> =
            left.chain(self.chassis.standing_warnings()).chain(self.warnings()).collect();
        current.difference(&self.logged).for_each(|news| warn!("{news}"));
        self.logged.difference(&current).for_each(|over| info!("no longer so: {over}"));
        self.logged = current;
    }

    pub fn status(&mut self) -> Result<Status> {
        let mut status: Status =
            Status { root: self.routing.root(), ready: self.is_ready(), ..self.chassis.status()? };
        status.warnings.splice(..0, self.warnings());
        status.multicast = self.multicast.as_ref().map(|multicast| multicast.status(&self.chassis));
        self.routing.describe(&self.chassis, &mut status);
        Ok(status)
    }

    /// All routes and trees, or those by which XDP forwards to `wanted`.
    pub fn routes(&self, wanted: Option<IpNet>) -> Result<Routes> {
        let all = self.multicast.iter().flat_map(|multicast| multicast.status(&self.chassis).trees);
        let trees: Vec<TreeStatus> =
            all.filter(|tree| wanted.is_none_or(|wanted| wanted.contains(&tree.group))).collect();
        let mut unicast: PlanReport = self.unicast_routes(wanted)?;
        unicast.routes.retain(|_| wanted.is_none() || trees.is_empty());
        Ok(Routes { unicast, trees })
    }

    fn unicast_routes(&self, wanted: Option<IpNet>) -> Result<PlanReport> {
        let Some(wanted) = wanted else { return Ok(self.routing.report(&self.chassis)) };
        let (network, entry) = self
            .chassis
            .dataplane
            .longest_match(wanted)
            .ok_or_else(|| bad_input!("there is no route to {wanted}"))?;
        let why: &str = match entry {
            Entry::LOCAL => "it is this machine's own, or is never forwarded",
            _ if entry.kernel_interface().is_some() => {
                "the kernel's route leads straight out of an interface"
            }
            _ => "the kernel's route is not plain forwarding to a gateway",
        };
        let route: RouteReport =
            self.routing.report_one(network, entry).unwrap_or_else(|| RouteReport {
                destination: network.to_string(),
                metric: Distance(0),
                primaries: Vec::new(),
                kernel: Some(why.to_owned()),
            });
        Ok(PlanReport { root: self.routing.root(), routes: vec![route], ..PlanReport::default() })
    }
}
