//! Builds a case's router and takes it through the steps, with `lfa` or without.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem, thread,
    time::{Duration, Instant},
};

use lfa_tests::{eventually, frames::mac_text};
use serde_json::Value;

use crate::{
    addresses::{FAMILIES, PORTS, Subnet},
    case::{Case, GRACE, Line, Port, Side, Step},
    controller::Controller,
    script::Script,
    site::{Site, lines},
    traffic::{Hosts, Round},
};

/// The most rounds that are sent during one start or one detach.
const ROUNDS_MEANWHILE: usize = 10;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Role<'a> {
    WithLfa,
    /// The kernel alone, with as many rounds at each step as the run with `lfa` had.
    Control(&'a Transcript),
    /// The same, but at the cut its routes move to this port, where that is their backup or another
    /// of their legs. It shows what the firewall and the policy rules let a repair deliver.
    Rerouted(&'a Transcript, usize),
}

/// What was seen during a step and after it.
#[derive(Default)]
pub struct Observation {
    pub step: usize,
    /// The port that is cut, while `lfa` may repair that.
    pub cut: Option<usize>,
    pub rounds: Vec<Round>,
    /// What each rule has counted since the last observation.
    pub counted: BTreeMap<String, [i64; 2]>,
    /// After a start: the neighbours with TCP segmentation offload, unless native mode is forced.
    pub offloading: Vec<String>,
    /// After `detach`.
    pub configuration: BTreeSet<String>,
    /// Why the kernel refused a change, as it does a route by a port that is down.
    pub refusal: Option<String>,
}

#[derive(Default)]
pub struct Transcript {
    pub observations: Vec<Observation>,
    /// How `lfa` itself failed, which ended the run: the step, a summary and its log.
    pub breakdown: Option<(usize, &'static str, String)>,
    pub script: Script,
    pub packets: u64,
    pub forwarded_fast: u64,
}

enum Halt {
    /// A command was refused, as happens when shrinking takes away what the command needs.
    Invalid(String),
    Breakdown(&'static str),
}

impl From<String> for Halt {
    fn from(message: String) -> Self {
        Self::Invalid(message)
    }
}

struct Run<'a> {
    case: &'a Case,
    role: Role<'a>,
    // Dropped before the namespace that it runs in.
    controller: Option<Controller>,
    site: Site,
    hosts: Hosts,
    cut: Option<usize>,
    /// In a rerouted run, the prefixes that have left the port that is cut.
    moved: BTreeSet<String>,
    /// After a repair the two runs track different connections, so only new ones can be compared.
    renews: bool,
    counters: BTreeMap<String, [i64; 2]>,
    current: Observation,
    observations: Vec<Observation>,
}

/// Fails with the message of a command that the kernel or its program refuses.
pub fn run(case: &Case, role: Role) -> Result<Transcript, String> {
    let mut site = Site::new(&case.ports);
    site.apply(&case.ports.iter().flat_map(neighbours).collect::<Vec<_>>())?;
    site.script.text("# The router's own set-up");
    site.apply(&case.setup)?;
    site.settle(Side::Router);
    let mut run = Run {
        case,
        role,
        controller: matches!(role, Role::WithLfa).then(Controller::new),
        hosts: Hosts::new(&site.outside),
        site,
        cut: None,
        moved: BTreeSet::new(),
        renews: false,
        counters: BTreeMap::new(),
        current: Observation::default(),
        observations: Vec::new(),
    };
    let mut breakdown = None;
    for (number, step) in case.steps.iter().enumerate() {
        if run.pattern().is_some_and(|pattern| pattern.len() == run.observations.len()) {
            break;
        }
        run.current.step = number;
        match run.take(step) {
            Ok(()) => {}
            Err(Halt::Invalid(message)) => return Err(message),
            Err(Halt::Breakdown(summary)) => {
                breakdown = run.controller.as_ref().map(|it| (number, summary, it.log()));
                break;
            }
        }
    }
    Ok(Transcript {
        observations: run.observations,
        breakdown,
        script: mem::take(&mut run.site.script),
        packets: run.hosts.packets,
        forwarded_fast: run.controller.as_ref().map_or(0, Controller::forwarded),
    })
}

/// The router knows its neighbours from the start, so that no packet waits for ARP.
fn neighbours(port: &Port) -> Vec<Line> {
    let (subnet, mac, name) =
        (Subnet::of_port(port.number), mac_text(port.number, true), PORTS[port.number]);
    let hosts = FAMILIES.iter().flat_map(|&family| [2, 3].map(|host| subnet.host(family, host)));
    let line = |host| {
        Line::parse(&format!("ip neighbour replace {host} lladdr {mac} dev {name} nud stale"))
    };
    hosts.map(line).collect()
}

impl<'a> Run<'a> {
    fn pattern(&self) -> Option<&'a [Observation]> {
        match self.role {
            Role::WithLfa => None,
            Role::Control(pattern) | Role::Rerouted(pattern, _) => Some(&pattern.observations),
        }
    }

    fn take(&mut self, step: &Step) -> Result<(), Halt> {
        self.site.script.text(format!("# Step: {}", step.name()));
        match (step, &mut self.controller) {
            (Step::Start { waits_until_ready }, controller) => {
                if let Some(controller) = controller {
                    controller.start(&mut self.site, self.case);
                }
                if *waits_until_ready {
                    self.wait_until_ready()?;
                }
            }
            (Step::Pause, Some(controller)) => controller.set_paused(&mut self.site, true),
            (Step::Resume, Some(controller)) => controller.set_paused(&mut self.site, false),
            (Step::Kill, Some(controller)) => controller.kill(&mut self.site),
            (Step::Pause | Step::Resume | Step::Kill, None) => {}
            (Step::Idle(time), _) => self.wait(*time),
            (Step::Change { lines, grace, .. }, _) => {
                // A repair outlives its route, since a daemon deletes the routes of a link that fails.
                let is_held = |line: &Line| {
                    let flushed = line.arguments.split_once("route flush exact ");
                    flushed.is_some_and(|(_, prefix)| self.moved.contains(prefix))
                };
                let stays = |line: &&Line| self.cut.is_none() || !is_held(line);
                let lines: Vec<Line> = lines.iter().filter(stays).cloned().collect();
                self.current.refusal = self.site.apply(&lines).err();
                let rerouting = self.rerouting();
                self.site.apply(&rerouting)?;
                self.wait(*grace);
            }
            (Step::Capture(port), _) => {
                self.port(*port)?;
                self.site
                    .script
                    .text(format!("# Now run: ip netns exec router tshark -p -i {}", PORTS[*port]));
                self.hosts.capture(&self.site.router, *port);
                // A capture is found by polling, which a busy machine delays.
                self.wait(GRACE * 3);
            }
            (Step::Cut { port, is_set_down }, _) => self.cut(self.port(*port)?, *is_set_down)?,
            (Step::Detach, _) => self.detach()?,
        }
        self.round();
        // The first packet of a masqueraded connection on a new port only ends that connection.
        if self.cut.is_some() {
            self.wait(GRACE);
            self.round();
        }
        if self.controller.as_mut().is_some_and(Controller::has_died) {
            return Err(Halt::Breakdown("lfa ended by itself"));
        }
        self.observe();
        Ok(())
    }

    fn port(&self, number: usize) -> Result<Port, String> {
        let found = self.case.ports.iter().find(|port| port.number == number);
        found.copied().ok_or(format!("there is no {}", PORTS[number]))
    }

    fn round(&mut self) {
        let round = self.hosts.round(&self.case.flows, self.renews, &mut self.site.script);
        self.current.rounds.push(round);
    }

    /// The kernel alone needs no time.
    fn wait(&mut self, time: Duration) {
        if self.controller.is_some() && !time.is_zero() {
            self.site.script.text(format!("sleep {}", time.as_secs_f32()));
            thread::sleep(time);
        }
    }

    fn observe(&mut self) {
        let before = mem::replace(&mut self.counters, self.site.counters());
        let next = Observation { step: self.current.step, ..Observation::default() };
        let mut observation = mem::replace(&mut self.current, next);
        for (rule, now) in &self.counters {
            let earlier = before.get(rule).unwrap_or(&[0, 0]);
            observation.counted.insert(rule.clone(), [now[0] - earlier[0], now[1] - earlier[1]]);
        }
        observation.cut = self.cut;
        self.observations.push(observation);
    }

    /// Waits until `lfa` is done with something, and observes the traffic during that wait.
    fn meanwhile(
        &mut self,
        too_late: &'static str,
        mut is_done: impl FnMut(&mut Controller) -> Result<bool, Halt>,
    ) -> Result<(), Halt> {
        if let Some(pattern) = self.pattern() {
            for _ in pattern.get(self.observations.len()).map_or(&[][..], |it| &it.rounds) {
                self.round();
            }
        }
        let start = Instant::now();
        while let Some(controller) = &mut self.controller
            && !is_done(controller)?
        {
            if start.elapsed() > PATIENCE {
                return Err(Halt::Breakdown(too_late));
            }
            thread::sleep((start.elapsed() / 4).clamp(GRACE / 5, GRACE * 2));
            if self.case.sends_meanwhile && self.current.rounds.len() < ROUNDS_MEANWHILE {
                self.round();
            }
        }
        if self.case.sends_meanwhile {
            self.observe();
        }
        Ok(())
    }

    fn wait_until_ready(&mut self) -> Result<(), Halt> {
        if self.case.sends_meanwhile || self.controller.is_some() {
            self.meanwhile("lfa does not get ready", |controller| match controller.has_died() {
                true => Err(Halt::Breakdown("lfa does not start")),
                false => Ok(controller.is_ready()),
            })?;
        }
        self.site
            .script
            .text(r#"until lfa status --json | grep -q '"ready": *true'; do sleep 0.1; done"#);
        if !self.case.options.iter().any(|option| option == "--xdp-mode native") {
            let segments = |veth: &String| {
                let features = self.site.read(Side::Outside, &format!("ethtool -k {veth}"), "");
                features.contains("tx-tcp-segmentation: on")
            };
            self.current.offloading =
                self.case.ports.iter().map(|port| port.far_veth()).filter(segments).collect();
        }
        Ok(())
    }

    fn detach(&mut self) -> Result<(), Halt> {
        let mut command = self.controller.as_mut().and_then(|it| it.detach(&mut self.site));
        if self.case.sends_meanwhile || self.controller.is_some() {
            self.meanwhile("lfa detach does not end", |controller| {
                match command.as_mut().map(|command| command.try_wait().unwrap()) {
                    Some(None) => return Ok(false),
                    Some(Some(status)) if !status.success() => {
                        return Err(Halt::Breakdown("lfa detach fails"));
                    }
                    _ => controller.detached(),
                }
                Ok(true)
            })?;
        }
        self.renews = self.cut.take().is_some();
        if self.renews {
            // Only a run that lost packets on the cut link has a neighbour entry there to go by.
            self.site.apply(&lines("sysctl net.ipv4.fib_multipath_use_neigh=0"))?;
        }
        self.current.configuration = self.site.configuration();
        Ok(())
    }

    fn cut(&mut self, port: Port, is_set_down: bool) -> Result<(), String> {
        self.cut = Some(port.number);
        // The cut may delete the routes that these commands are made from.
        let rerouting = self.rerouting();
        if is_set_down {
            self.site.apply(&lines(&format!("ip link set {} down", PORTS[port.number])))?;
        } else {
            self.site.apply(&lines(&format!("outside ip link set {} down", port.far_veth())))?;
            let show = format!("ip link show dev {}", port.last_with_carrier());
            eventually("the kernel sees the cut", || {
                self.site.read(Side::Router, &show, "").contains("NO-CARRIER")
            });
        }
        self.site.apply(&rerouting)
    }

    /// In a rerouted run, the commands that move the main table's routes off the port that is cut:
    /// to the run's own port if that is one of their legs, and otherwise to the backup.
    fn rerouting(&mut self) -> Vec<Line> {
        let (Role::Rerouted(_, other), Some(cut)) = (self.role, self.cut) else {
            return Vec::new();
        };
        let mut commands = Vec::new();
        for family in FAMILIES {
            let ip = family.choose("ip -4", "ip -6");
            let routes = self.site.read(Side::Router, &format!("{ip} -json route show"), "");
            for route in serde_json::from_str::<Vec<Value>>(&routes).unwrap() {
                let legs = route["nexthops"].as_array().cloned().unwrap_or(vec![route.clone()]);
                let uses = |port: usize| {
                    legs.iter().any(|leg| {
                        leg["dev"] == PORTS[port]
                            && (leg["gateway"].is_string() || leg["via"].is_object())
                    })
                };
                let backup = self.case.backups.iter().find(|(primary, _)| *primary == cut);
                let other = if uses(other) { Some(other) } else { backup.map(|(_, port)| *port) };
                if let Some(other) = other.filter(|_| uses(cut)) {
                    let (prefix, metric) =
                        (route["dst"].as_str().unwrap(), route["metric"].as_u64().unwrap_or(0));
                    let gateway = Subnet::of_port(other).host(family, 2);
                    self.moved.insert(prefix.to_owned());
                    commands.push(Line::parse(&format!(
                        "{ip} route replace {prefix} metric {metric} via {gateway} dev {}",
                        PORTS[other]
                    )));
                }
            }
        }
        commands
    }
}
