//! The thread that talks to the routing daemon, and plans whenever its database has changed.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::Ipv6Addr,
    os::fd::AsFd,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use tracing::warn;

use super::{
    pace::{Pace, SLOW_POLL},
    policy::{PhysicalPorts, Policy},
    prober::{self, Prober},
};
use crate::{
    igp::{
        self, Daemon, Flooded, Kind, Memory, Reading, View, frr::metrics::Journal, trigger::Trigger,
    },
    model::{BgpRoutes, Instance, Link, LinkName, Protocol, Role},
    plan::given::Given,
    plan::{
        Hop, Plan,
        tunnels::{Local, Repair},
    },
    source::planning,
    thread::{Helper, Inbox},
    topology::{Areas, End, Metric, Topology},
};

#[derive(Clone, Debug)]
pub struct IgpInput {
    pub daemon: Daemon,
    pub policy: Policy,
    /// How long backups outlive the last good read of the database.
    pub stale_after: Duration,
    /// How long the local tables lead when a link returns, and how long the kernel may then take.
    pub link_up: Option<(Duration, Duration)>,
}

pub enum Order {
    Read,
    Ports(PhysicalPorts),
    /// Plans by another policy from now on.
    Policy(Policy),
    /// These links are to have their metrics raised, and no others.
    Raise(BTreeSet<LinkName>),
    /// Until then a link is returning, so reads keep out of the daemon's way.
    Returning(Option<Instant>),
}

/// The outcome of one read.
#[derive(Default)]
pub struct News {
    /// Those that were read well. One that has not changed is the same `Arc`.
    pub instances: BTreeMap<String, Arc<Instance>>,
    pub bgp: Option<BgpRoutes>,
    /// The neighbours that the daemon helps through a graceful restart, by name.
    pub restarting: BTreeSet<String>,
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

/// When it ends, it puts raised metrics back.
pub fn start(
    input: &IgpInput,
    repair: Repair,
    multicast: bool,
    ports: PhysicalPorts,
    state: &Path,
    trigger: Trigger,
    report: impl Fn(News) + Send + 'static,
) -> Result<Helper<Order>> {
    let worker: Worker = Worker {
        daemon: input.daemon.clone(),
        memory: Memory::new((input.daemon.kind == Kind::Frr).then(Flooded::open).transpose()?),
        prober: Prober::default(),
        policy: input.policy.clone(),
        ports,
        repair,
        multicast,
        journal: Journal::new(state),
        known: BTreeMap::new(),
        raised: BTreeSet::new(),
        applied: BTreeSet::new(),
        true_metrics: HashMap::new(),
    };
    Helper::start("lfa-igp", move |inbox| worker.run(&trigger, &inbox, report))
}

/// An instance's latest database, the SIDs that were known not to work, and the plan that was made of
/// both.
struct Known {
    view: View,
    broken: BTreeSet<Ipv6Addr>,
    instance: Arc<Instance>,
}

struct Worker {
    daemon: Daemon,
    memory: Memory,
    prober: Prober,
    policy: Policy,
    repair: Repair,
    multicast: bool,
    ports: PhysicalPorts,
    journal: Journal,
    known: BTreeMap<String, Known>,
    raised: BTreeSet<LinkName>,
    /// The instances and links whose metric has been raised, and still shows so or may.
    applied: BTreeSet<(String, LinkName)>,
    /// The root's metric on each link of each instance, as it was before any raising.
    true_metrics: HashMap<(String, LinkName), Vec<(Areas, Metric)>>,
}

impl Worker {
    fn run(mut self, trigger: &Trigger, inbox: &Inbox<Order>, report: impl Fn(News)) {
        let (mut pace, mut returning_until): (Pace, Option<Instant>) =
            (Pace::new(Instant::now()), None);
        loop {
            inbox.wait([trigger.as_fd()], Some(pace.due.saturating_duration_since(Instant::now())));
            let Some(orders) = inbox.take() else {
                return self
                    .journal
                    .restore(|_| false)
                    .map_or_else(|error| warn!("{error:#}"), drop);
            };
            let is_cued: bool = trigger.take() || !orders.is_empty();
            for order in orders {
                match order {
                    Order::Read => {}
                    Order::Ports(ports) => self.ports = ports,
                    Order::Policy(policy) => self.policy = policy,
                    Order::Raise(links) => self.raised = links,
                    Order::Returning(until) => returning_until = until,
                }
            }
            if is_cued {
                let now: Instant = Instant::now();
                pace.cue(returning_until.is_some_and(|until| now < until), now);
            }
            if Instant::now() >= pace.due {
                let start: Instant = Instant::now();
                // A failure may only mean that the database changed between two commands.
                let outcome: News = Some(self.read())
                    .filter(|news| news.errors.is_empty() || start.elapsed() > SLOW_POLL)
                    .unwrap_or_else(|| self.read());
                let took: Duration =
                    if outcome.errors.is_empty() { start.elapsed() } else { Duration::ZERO };
                report(outcome);
                let limit: Option<Duration> = self.prober.is_in_doubt().then_some(prober::HASTE);
                pace.note_read(took, limit, Instant::now());
            }
        }
    }

    fn read(&mut self) -> News {
        let mut news: News = News::default();
        news.errors.extend(self.adjust_metrics().err().map(|error| format!("{error:#}")));
        let Reading { views, bgp } = match self.daemon.read(&mut self.memory) {
            Ok(reading) => reading,
            Err(error) if self.ports.has_vrfs && igp::is_absence(&error) => return news,
            Err(error) => return News { errors: vec![format!("{error:#}")], ..news },
        };
        news.bgp = Some(bgp);
        self.try_repairs();
        for (name, view) in views {
            if view.is_ok() {
                // A daemon that lacks the command helps no neighbour.
                news.restarting.extend(self.daemon.restarting_neighbors(&name).unwrap_or_default());
            }
            let warnings = view.iter().flat_map(|view| &view.warnings);
            news.warnings.extend(warnings.map(|warning| format!("{name}: {warning}")));
            match view.and_then(|view| self.plan(&name, view)) {
                Ok(instance) => drop(news.instances.insert(name, instance)),
                Err(error) => news.errors.push(format!("{name}: {error:#}")),
            }
        }
        self.try_repairs();
        news.warnings.extend(self.prober.warnings());
        news
    }

    /// A probe would leave by the default VRF.
    fn try_repairs(&mut self) {
        let plans = self.known.values().filter(|_| self.daemon.vrf.is_none());
        self.prober
            .advance(plans.flat_map(|known| &known.instance.trials).collect(), Instant::now());
    }

    fn plan(&mut self, name: &str, mut view: View) -> Result<Arc<Instance>> {
        self.policy.apply(&mut view);
        self.ports.apply(&mut view);
        self.use_true_metrics(name, &mut view);
        match self.known.get(name).filter(|known| known.view == view) {
            Some(known) if known.broken == self.prober.broken() => {
                return Ok(known.instance.clone());
            }
            Some(_) => {}
            None => self.prober.forget_paths(),
        }
        let (mut topology, broken) = (view.topology.clone(), self.prober.broken());
        topology.sids.forget_sids(|sid| broken.contains(sid));
        let (repair, warning): (Repair, Option<String>) =
            self.repair.settled_or_plain(&view.topology, view.root)?;
        let neighbors = |topology: &Topology, _: &Plan| {
            let all = view.gateways.iter();
            all.map(|(&(link, neighbor), addresses)| {
                (
                    Hop { link, neighbor },
                    igp::interface_of(topology.link(link)).into(),
                    addresses.clone(),
                )
            })
            .collect()
        };
        let multicast = self.multicast.then_some(self.repair.method);
        let mut instance: Instance = planning::instance(
            topology,
            view.root,
            repair,
            &Given::default(),
            multicast,
            neighbors,
        )?;
        instance.warnings = instance
            .warnings
            .iter()
            .chain(&warning)
            .map(|warning| format!("{name}: {warning}"))
            .collect();
        instance.installer = Some(match self.daemon.kind {
            Kind::Frr => Protocol::Igp(view.topology.igp),
            Kind::Bird => Protocol::Bird,
        });
        instance.prefixes.retain(|network, _| !view.outranked.contains(network));
        for interface in &view.interfaces {
            instance
                .links
                .entry(interface.as_str().into())
                .or_insert(Link { role: Role::Link, site: None });
        }
        // The daemon has its SIDs in the kernel, with flavours that its database does not show.
        instance.locals.retain(|local, _| matches!(local, Local::Label(_)));
        let instance: Arc<Instance> = Arc::new(instance);
        self.known.insert(name.to_owned(), Known { view, broken, instance: instance.clone() });
        Ok(instance)
    }

    /// Also puts back what an earlier process left raised.
    fn adjust_metrics(&mut self) -> Result<()> {
        self.journal.restore(|link| self.raised.contains(link))?;
        for key in self.true_metrics.keys().filter(|(_, link)| self.raised.contains(link)) {
            if !self.applied.contains(key) {
                self.journal.raise(&self.daemon.path(), &key.0, &key.1)?;
                self.applied.insert(key.clone());
            }
        }
        Ok(())
    }

    /// The plan is for the network as it will be, with each raised metric back.
    fn use_true_metrics(&mut self, name: &str, view: &mut View) {
        let mut seen: HashMap<(String, LinkName), Vec<(Areas, Metric)>> = HashMap::new();
        for link in &mut view.topology.links {
            let key: (String, LinkName) = (name.to_owned(), igp::interface_of(link).into());
            let Some(End { metric, .. }) = link.ends.iter_mut().find(|end| end.router == view.root)
            else {
                continue;
            };
            seen.entry(key.clone()).or_default().push((link.areas, *metric));
            let before = self
                .true_metrics
                .get(&key)
                .filter(|_| self.applied.contains(&key))
                .into_iter()
                .flatten();
            let overlapping = before.filter(|(areas, _)| {
                areas.ids().iter().any(|area| link.areas.ids().contains(area))
            });
            *metric = overlapping.map(|(_, metric)| *metric).min().unwrap_or(*metric);
        }
        for (key, metrics) in seen
            .into_iter()
            .filter(|(key, _)| view.interfaces.contains(&*key.1) && !self.raised.contains(&key.1))
        {
            if !metrics.iter().any(|(_, metric)| igp::frr::metrics::is_raised(*metric)) {
                self.applied.remove(&key);
            }
            if !self.applied.contains(&key) {
                self.true_metrics.insert(key, metrics);
            }
        }
    }
}
