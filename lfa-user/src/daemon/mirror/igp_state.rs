//! The control loop's side of the routing daemon: how fresh each plan is, what has changed since a
//! failure, and which links are coming back.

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
use tokio::sync::mpsc::{self, UnboundedReceiver};

use super::{
    MirrorInput,
    follower::{self, News, Order},
    knowledge::Knowledge,
    protection::Protection,
    returning::{Facts, Stage},
};
use crate::{
    daemon::{
        Options,
        chassis::Chassis,
        needs::LinkName,
        status::{IgpStatus, InstanceStatus},
        thread::Helper,
    },
    igp::{self, Daemon, View},
    topology::change::{self, Change},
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

pub struct IgpState {
    pub follower: Helper<Order>,
    _guardian: Option<Guardian>,
    name: &'static str,
    inbox: Option<UnboundedReceiver<News>>,
    /// None until the first read has ended.
    errors: Option<Vec<String>>,
    stale_after: Duration,
    /// The instances that could not be read, and when their plans are dropped.
    stale: BTreeMap<String, Instant>,
    /// The latest failed link, and the plans from before it failed.
    failure: Option<(LinkName, BTreeMap<String, Arc<Knowledge>>)>,
    /// How long the local tables lead, and how long the kernel may then take.
    link_up: Option<(Duration, Duration)>,
    stages: BTreeMap<LinkName, Stage>,
}

impl IgpState {
    pub fn start(daemon: Daemon, input: &MirrorInput, options: &Options) -> Result<Self> {
        let (news, inbox) = mpsc::unbounded_channel();
        Ok(Self {
            name: daemon.name(),
            _guardian: input.link_up_delay.map(|_| Guardian::start(&options.state)).transpose()?,
            follower: follower::start(daemon, input.policy.clone(), options, news)?,
            inbox: Some(inbox),
            errors: None,
            stale_after: input.stale_after,
            stale: BTreeMap::new(),
            failure: None,
            link_up: input.link_up_delay.map(|lead| (lead, input.hold_down)),
            stages: BTreeMap::new(),
        })
    }

    pub fn take_inbox(&mut self) -> Option<UnboundedReceiver<News>> {
        self.inbox.take()
    }

    pub fn has_tried(&self) -> bool {
        self.errors.is_some()
    }

    /// Whether it has a plan that is not yet in use.
    pub fn is_fresh(news: &News, protection: &Protection) -> bool {
        news.instances.iter().any(|(name, new)| {
            protection.instances.get(name).is_none_or(|old| !Arc::ptr_eq(old, new))
        })
    }

    /// Returns the plans that came or went.
    pub fn take(
        &mut self,
        news: News,
        protection: &mut Protection,
        now: Instant,
    ) -> Vec<Arc<Knowledge>> {
        self.stale.retain(|name, _| !news.instances.contains_key(name));
        for name in protection.instances.keys().filter(|name| !news.instances.contains_key(*name)) {
            self.stale.entry(name.clone()).or_insert(now + self.stale_after);
        }
        self.errors = Some(news.errors);
        news.bgp.into_iter().for_each(|bgp| protection.bgp = bgp);
        let mut touched: Vec<Arc<Knowledge>> = Vec::new();
        for (name, new) in news.instances {
            match protection.instances.insert(name, new.clone()) {
                Some(old) if Arc::ptr_eq(&old, &new) => {}
                old => touched.extend(old.into_iter().chain([new])),
            }
        }
        touched
    }

    /// Returns the plans that went.
    pub fn drop_stale(&mut self, protection: &mut Protection, now: Instant) -> Vec<Arc<Knowledge>> {
        self.stale
            .extract_if(.., |_, until| now >= *until)
            .filter_map(|(name, _)| protection.instances.remove(&name))
            .collect()
    }

    pub fn link_failed(&mut self, link: &LinkName, protection: &Protection) {
        self.failure = Some((link.clone(), protection.instances.clone()));
        self.follower.send(Order::Read);
    }

    /// Without a database, the failure is all that there is to know.
    pub fn change_since_failure(igp: Option<&Self>, protection: &Protection) -> Change {
        let Some((link, before)) = igp.and_then(|igp| igp.failure.as_ref()) else {
            return Change::OnlyTheLink;
        };
        let changes = before.iter().map(|(name, old)| match protection.instances.get(name) {
            Some(new) => {
                change::since(&old.view.topology, old.view.root, &new.view.topology, |other| {
                    igp::interface_of(other) == &**link
                })
            }
            None => Change::Other,
        });
        changes.max().unwrap_or(Change::OnlyTheLink)
    }

    /// Returns whether the links that lead have changed.
    pub fn follow_returning_links(
        &mut self,
        chassis: &Chassis,
        protection: &mut Protection,
        now: Instant,
    ) -> bool {
        let Some((lead, settle)) = self.link_up else { return false };
        let raised_before: BTreeSet<LinkName> = self.raised();
        let stage = |(name, link): (&LinkName, &crate::daemon::links::LinkState)| {
            let has = |view: &View| {
                view.gateways
                    .keys()
                    .any(|&(id, _)| igp::interface_of(view.topology.link(id)) == &**name)
            };
            let in_database: bool = protection.instances.values().any(|known| has(&known.view));
            let facts: Facts = Facts {
                has_carrier: link.hold_down.is_up(),
                in_database,
                is_live: link.live_ifindex().is_some(),
            };
            (
                name.clone(),
                self.stages.get(name).copied().unwrap_or_default().next(facts, now, lead, settle),
            )
        };
        self.stages = chassis.links.iter().map(stage).collect();
        if self.raised() != raised_before {
            self.follower.send(Order::Raise(self.raised()));
        }
        let leading = self
            .stages
            .iter()
            .filter(|(_, stage)| stage.deadline().is_some())
            .map(|(name, _)| name.clone());
        std::mem::replace(&mut protection.leading, leading.collect()) != protection.leading
    }

    fn raised(&self) -> BTreeSet<LinkName> {
        self.stages
            .iter()
            .filter(|(_, stage)| stage.is_raised())
            .map(|(name, _)| name.clone())
            .collect()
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
        stale.chain(unread).collect()
    }

    pub fn status(&self, protection: &Protection, held: usize, delaying: bool) -> IgpStatus {
        let instance = |(name, known): (&String, &Arc<Knowledge>)| InstanceStatus {
            name: name.clone(),
            routers: known.view.topology.routers.len(),
            prefixes: known.prefixes.len(),
        };
        IgpStatus {
            daemon: self.name.to_lowercase(),
            stale: !self.warnings().is_empty(),
            instances: protection.instances.iter().map(instance).collect(),
            held,
            delaying: self.failure.as_ref().filter(|_| delaying).map(|(link, _)| link.to_string()),
            raised: self.raised().iter().map(ToString::to_string).collect(),
        }
    }
}
