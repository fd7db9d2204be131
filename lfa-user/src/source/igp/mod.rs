//! A routing daemon's link-state protocols: their plans, how fresh each is, and which links are
//! coming back.

mod follower;
mod pace;
mod policy;
mod prober;
mod returning;

use std::{
    collections::{BTreeMap, BTreeSet},
    env,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use humantime::format_duration;

use self::{
    follower::Order,
    pace::Returns,
    returning::{Facts, Stage},
};
pub use self::{
    follower::{IgpInput, News},
    policy::{PhysicalPorts, Policy},
};
use crate::{
    adjacency::{Adjacencies, LinkState},
    igp::trigger::Trigger,
    kernel::packet_socket::PacketSocket,
    model::{Instance, LinkName, Role, Update},
    plan::tunnels::Repair,
    thread::Helper,
};

/// A process that puts raised metrics back when this one ends, however it ends.
struct Guardian(Child);

impl Guardian {
    fn start(state: &Path) -> Result<Self> {
        let mut command: Command = Command::new(env::current_exe()?);
        command
            .args(["restore-metrics", "--state"])
            .arg(state)
            .stdin(Stdio::piped())
            .process_group(0);
        command
            .spawn()
            .map(Self)
            .context("cannot start the process that restores metrics after a crash")
    }
}

impl Drop for Guardian {
    /// Waiting closes its input, which is its cue.
    fn drop(&mut self) {
        self.0.wait().ok();
    }
}

/// Whether some instance has an adjacency on a link.
fn is_in_database(instances: &BTreeMap<String, Arc<Instance>>, name: &LinkName) -> bool {
    let mut links = instances.values().filter_map(|instance| instance.links.get(name));
    links.any(|link| link.role == Role::Core)
}

pub struct Igp {
    follower: Helper<Order>,
    _guardian: Option<Guardian>,
    pub tap: Arc<PacketSocket>,
    pub name: &'static str,
    /// None until the first read has ended.
    errors: Option<Vec<String>>,
    warnings: Vec<String>,
    instances: BTreeMap<String, Arc<Instance>>,
    stale_after: Duration,
    /// The instances that could not be read, and when their plans are dropped.
    stale: BTreeMap<String, Instant>,
    link_up: Option<(Duration, Duration)>,
    stages: BTreeMap<LinkName, Stage>,
    returns: Returns,
    /// As the follower knows it.
    returning_until: Option<Instant>,
    ports: PhysicalPorts,
}

impl Igp {
    pub fn start(
        input: IgpInput,
        repair: Repair,
        multicast: bool,
        ports: PhysicalPorts,
        state: &Path,
        report: impl Fn(News) + Send + 'static,
    ) -> Result<Self> {
        let trigger: Trigger = Trigger::open()?;
        Ok(Self {
            tap: trigger.0.clone(),
            name: input.daemon.name(),
            _guardian: input.link_up.map(|_| Guardian::start(state)).transpose()?,
            follower: follower::start(
                &input,
                repair,
                multicast,
                ports.clone(),
                state,
                trigger,
                report,
            )?,
            ports,
            errors: None,
            warnings: Vec::new(),
            instances: BTreeMap::new(),
            stale_after: input.stale_after,
            stale: BTreeMap::new(),
            link_up: input.link_up,
            stages: BTreeMap::new(),
            returns: Returns::default(),
            returning_until: None,
        })
    }

    pub fn has_tried(&self) -> bool {
        self.errors.is_some()
    }

    pub fn read_soon(&self) {
        self.follower.send(Order::Read);
    }

    pub fn set_policy(&self, policy: Policy) {
        self.follower.send(Order::Policy(policy));
    }

    pub fn set_ports(&mut self, ports: PhysicalPorts) {
        if std::mem::replace(&mut self.ports, ports) != self.ports {
            self.follower.send(Order::Ports(self.ports.clone()));
        }
    }

    fn is_known(&self, name: &str, instance: &Arc<Instance>) -> bool {
        self.instances.get(name).is_some_and(|known| Arc::ptr_eq(known, instance))
    }

    pub fn has_new_plan(&self, news: &News) -> bool {
        news.instances.iter().any(|(name, instance)| !self.is_known(name, instance))
    }

    pub fn take(&mut self, news: News, updates: &mut Vec<Update>, now: Instant) {
        self.stale.retain(|name, _| !news.instances.contains_key(name));
        for name in self.instances.keys().filter(|name| !news.instances.contains_key(*name)) {
            self.stale.entry(name.clone()).or_insert(now + self.stale_after);
        }
        (self.errors, self.warnings) = (Some(news.errors), news.warnings);
        updates.extend(news.bgp.map(Update::Bgp));
        for (name, instance) in news.instances {
            if !self.is_known(&name, &instance) {
                self.instances.insert(name.clone(), instance.clone());
                updates.push(Update::Instance(name, Some(instance)));
            }
        }
    }

    /// Drops the plans that have been stale for too long, and orders the return of links.
    pub fn advance(&mut self, adjacencies: &Adjacencies, updates: &mut Vec<Update>, now: Instant) {
        for (name, _) in self.stale.extract_if(.., |_, until| now >= *until) {
            self.instances.remove(&name);
            updates.push(Update::Instance(name, None));
        }
        self.follow_returns(adjacencies, now);
        let Some((lead, settle)) = self.link_up else { return };
        let leads = |stage: Stage| stage.deadline().is_some();
        let (raised, leading): (BTreeSet<LinkName>, BTreeSet<LinkName>) =
            (self.raised(), self.links(leads));
        let stage = |(name, link): (&LinkName, &LinkState)| {
            let facts: Facts = Facts {
                has_carrier: !link.own_state().is_down(),
                in_database: is_in_database(&self.instances, name),
                is_live: link.own_state().is_trusted(),
            };
            (
                name.clone(),
                self.stages.get(name).copied().unwrap_or_default().next(facts, now, lead, settle),
            )
        };
        self.stages = adjacencies.links().map(stage).collect();
        if self.raised() != raised {
            self.follower.send(Order::Raise(self.raised()));
        }
        updates
            .extend(Some(self.links(leads)).filter(|links| *links != leading).map(Update::Leading));
    }

    fn follow_returns(&mut self, adjacencies: &Adjacencies, now: Instant) {
        let is_down = |(name, link): &(&LinkName, &LinkState)| {
            let is_silent = |&address| link.bfd_state(address).is_down();
            (link.own_state().is_down() || link.gateways.keys().any(is_silent))
                && self.instances.values().any(|instance| instance.links.contains_key(*name))
        };
        let down: BTreeSet<LinkName> =
            adjacencies.links().filter(is_down).map(|(name, _)| name.clone()).collect();
        let until: Option<Instant> =
            self.returns.follow(down, |name| is_in_database(&self.instances, name), now);
        if std::mem::replace(&mut self.returning_until, until) != until {
            self.follower.send(Order::Returning(until));
        }
    }

    fn links(&self, test: impl Fn(Stage) -> bool) -> BTreeSet<LinkName> {
        self.stages
            .iter()
            .filter(|(_, stage)| test(**stage))
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// The links whose metric is at its maximum in the daemon.
    pub fn raised(&self) -> BTreeSet<LinkName> {
        self.links(Stage::is_raised)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.stale
            .values()
            .copied()
            .chain(self.stages.values().filter_map(|stage| stage.deadline()))
            .min()
    }

    pub fn warnings(&self) -> Vec<String> {
        let patience = format_duration(self.stale_after);
        let unread = self
            .errors
            .iter()
            .flatten()
            .map(|error| format!("cannot read {}'s database: {error}", self.name));
        let stale = self.stale.keys().map(|name| {
            format!("the backups from {name} are stale, and are dropped after {patience} of that")
        });
        stale.chain(unread).chain(self.warnings.clone()).collect()
    }
}
