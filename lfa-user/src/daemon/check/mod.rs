//! `lfa check`: what would stand in a router's way on this machine. It changes nothing.

mod bgp;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::Result;
use lfa_common::board::Port;
use netlink_packet_route::link::InfoKind;
use rustix::thread::CapabilitySet;
use serde::Serialize;

use super::{
    options::{Input, Options, Source},
    router::dump_routes,
    state_dir,
};
use crate::{
    adjacency::locate,
    fib::{
        bpf::{Coverage, Features, Guards, Mode, Program},
        kernel_path::{Numbers, Policy, Tables},
    },
    igp::{Daemon, Kind, OnlyBgp},
    kernel::{
        captures::{self, Captures},
        interfaces::Interface,
        privileges,
        system::{Surveyor, System},
    },
    model::Role,
    net::{self, Family},
    source::{backups::Backups, bgp::Ends, kernel::KernelRoutes},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// `lfa run` works, more slowly or for less of the traffic.
    Warning,
    Error,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub level: Level,
    pub subject: String,
    pub finding: String,
    pub remedy: Option<String>,
}

#[derive(Default, Serialize)]
pub struct Findings {
    pub findings: Vec<Finding>,
}

impl Findings {
    /// What follows the last semicolon of a warning or an error is its remedy.
    fn add(&mut self, level: Level, subject: &str, text: &str) {
        let (finding, remedy): (&str, Option<&str>) = match text.rsplit_once("; ") {
            _ if level == Level::Ok => (text, None),
            Some((finding, remedy)) => (finding, Some(remedy)),
            None => (text, Some("nothing, unless this traffic needs XDP's speed")),
        };
        self.findings.push(Finding {
            level,
            subject: subject.to_owned(),
            finding: finding.to_owned(),
            remedy: remedy.map(str::to_owned),
        });
    }

    /// Returns whether the rest can be looked at.
    fn privileges(&mut self) -> bool {
        if let Err(error) = privileges::require("run") {
            self.add(Level::Error, "privileges", &error.to_string());
            return false;
        }
        self.add(Level::Ok, "privileges", "CAP_NET_ADMIN and CAP_SYS_ADMIN are held");
        for (capability, loss) in [
            (
                CapabilitySet::NET_RAW,
                "without CAP_NET_RAW, --igp, --bfd and --multicast cannot start",
            ),
            (CapabilitySet::SYS_NICE, "without CAP_SYS_NICE, other work can delay a failover"),
        ] {
            if !privileges::holds(capability) {
                self.add(
                    Level::Warning,
                    "privileges",
                    &format!("{loss}; grant it, or run as root"),
                );
            }
        }
        true
    }

    /// Returns why there would be no tc programs.
    fn kernel(&mut self) -> Option<&'static str> {
        let release: String = rustix::system::uname().release().to_string_lossy().into_owned();
        let probed = Program::probe(Features { multicast: true, ..Features::default() });
        let without_tc: Option<&str> = probed.as_ref().ok().and_then(|(_, why)| *why);
        match probed.map(|(reader, _)| reader) {
            Err(error) => self.add(Level::Error, "kernel", &format!("Linux {release} refuses the XDP program: {:.200}; use Linux 6.1 or later", error.root_cause().to_string())),
            Ok(Ok(reader)) => self.add(Level::Ok, "kernel", &format!("Linux {release} loads the XDP program, and packets read carrier by {}", reader.name().unwrap_or_default())),
            Ok(Err(why)) => self.add(
                Level::Warning,
                "kernel",
                &format!("Linux {release} loads the XDP program, but ports are polled since packets cannot read carrier: {why:#}; use a kernel with BTF and without lockdown=confidentiality, or allow for the CPU that --poll takes"),
            ),
        }
        without_tc
    }

    /// Returns whether XDP would forward from it.
    fn port(&mut self, system: &System, interface: &Interface, guards: &mut Guards<'_>) -> bool {
        let (name, (port, _)): (&str, (&Interface, _)) =
            (&interface.name, interface.port(&system.interfaces));
        let runs: Option<bool> = system
            .drivers
            .as_ref()
            .map(|drivers| drivers.get(&port.index).is_some_and(|driver| driver.runs));
        let is_native: bool = runs.unwrap_or(port.kind != Some(InfoKind::Veth));
        match runs {
            Some(true) => self.add(Level::Ok, name, &format!("its driver has native XDP, and its MTU is {}", interface.mtu)),
            Some(false) => self.add(Level::Warning, name, "its driver has no native XDP, so as a link or an --interface it gets the slower generic mode; choose a port whose driver has it, or leave it to the kernel's path"),
            None => self.add(Level::Warning, name, "this kernel does not tell whether its driver has native XDP; see `lfa status` once lfa runs"),
        }
        if let Some(id) = port.xdp_program {
            self.add(Level::Warning, name, &format!("it has an XDP program (id {id}); unless that is this router's own, stop whatever loaded it"));
        }
        if !interface.carrier {
            self.add(Level::Warning, name, "it has no carrier; set it up, and check its cable");
        }
        let has = |family: &Family| {
            interface
                .addresses
                .iter()
                .any(|&address| net::family(address) == *family && !net::is_link_local(address))
        };
        guards.families = Family::BOTH.into_iter().filter(has).collect();
        guards.any_native = is_native;
        let clearance = guards.clear(
            interface,
            system.settings(interface.index),
            Some(if is_native { Mode::Native } else { Mode::Generic }),
            Role::Link,
        );
        clearance.ingress & (Port::FORWARD_V4 | Port::FORWARD_V6) != 0
    }

    /// What would keep the kernel's path from being repaired.
    fn kernel_path(&mut self, policy: Policy<'_>, without_tc: Option<&str>) {
        const SUBJECT: &str = "kernel's path";
        let forwards = |family: &Family| {
            policy
                .system
                .forwarding()
                .any(|port| policy.system.settings(port.index).forwards(*family))
        };
        let hindrances =
            Family::BOTH.into_iter().filter(forwards).filter_map(|family| policy.hindrance(family));
        let unmarked: Option<String> =
            without_tc.map(str::to_owned).or_else(|| policy.mark_clash());
        let faults: Vec<String> = (hindrances.map(|why| format!("it has no repair: {why}")))
            .chain(unmarked.map(|why| format!("it is repaired only by prefix: {why}")))
            .collect();
        if faults.is_empty() {
            self.add(
                Level::Ok,
                SUBJECT,
                "what the kernel forwards is repaired from the first packet",
            );
        }
        faults.iter().for_each(|fault| self.add(Level::Warning, SUBJECT, fault));
    }

    /// Without names, every Ethernet port with an address.
    fn ports(&mut self, system: &System, names: &[String], coverage: &Coverage) -> Result<()> {
        names.iter().try_for_each(|name| system.interface(name).map(drop))?;
        let mut guards: Guards<'_> = Guards {
            system,
            families: BTreeSet::new(),
            bypass_firewall: coverage.bypass_firewall,
            follows_kernel: false,
            multicast: false,
            any_native: false,
            reasons: BTreeSet::new(),
        };
        let is_wanted = |interface: &&Interface| {
            if names.is_empty() {
                interface.mac.is_some()
                    && !interface.addresses.is_empty()
                    && !coverage.excludes(&interface.name)
            } else {
                names.contains(&interface.name)
            }
        };
        let captured: Captures = captures::find();
        for interface in system.interfaces.values().filter(is_wanted) {
            let is_fast: bool = self.port(system, interface, &mut guards) && !coverage.kernel_path;
            if is_fast && captured.is_open_on(interface.index) {
                let text: &str = "a capture is open on it, and misses what XDP forwards; give --kernel-path if it must see every packet";
                self.add(Level::Warning, &interface.name, text);
            }
        }
        coverage
            .bypass_warnings(system)
            .iter()
            .for_each(|text| self.add(Level::Warning, "forwarding", text));
        if guards.reasons.is_empty() {
            self.add(
                Level::Ok,
                "forwarding",
                "no firewall rule, offload or setting keeps traffic from XDP",
            );
        }
        guards.reasons.iter().for_each(|reason| {
            self.add(Level::Warning, "forwarding", &format!("left to the kernel: {reason}"))
        });
        Ok(())
    }

    fn daemon(&mut self, daemon: &Daemon, level: Level) {
        let remedy: &str = "check that the daemon runs, that its protocol is up, and --igp-socket";
        match daemon.read() {
            Err(error) if error.is::<OnlyBgp>() => {
                self.add(level, daemon.name(), &error.to_string())
            }
            Err(error) => self.add(level, daemon.name(), &format!("{error:#}; {remedy}")),
            Ok(reading) => reading.views.iter().for_each(|(name, view)| match view {
                Ok(view) => self.add(
                    Level::Ok,
                    daemon.name(),
                    &format!("{name} has {} routers in its database", view.topology.routers.len()),
                ),
                Err(error) => {
                    self.add(level, daemon.name(), &format!("{name}: {error:#}; {remedy}"))
                }
            }),
        }
    }
}

/// For the router of these options. Whatever `lfa run` would refuse in its input is an error.
pub fn configured(options: Options) -> Result<Findings> {
    let Input { options, tables } = Input::load(options)?;
    let mut findings: Findings = Findings::default();
    findings.add(Level::Ok, "config", "its options and files can be read");
    if findings.privileges() {
        let without_tc: Option<&str> = findings.kernel();
        let system: System = Surveyor::open()?.survey()?;
        options.interfaces.iter().try_for_each(|name| system.interface(name).map(drop))?;
        for (name, link) in tables.iter().flat_map(|tables| &tables.instance.links) {
            link.site
                .iter()
                .try_for_each(|site| locate(name, site, &system.interfaces).map(drop))?;
        }
        if let Source::Kernel { backups, .. } = &options.source {
            let routes: KernelRoutes = KernelRoutes::new(dump_routes(None, true)?.table, true);
            Backups::default().configure(backups.clone(), &system.interfaces, |address| {
                routes.connected(address)
            })?;
        }
        findings.ports(&system, &[], &options.coverage)?;
        let numbers: Numbers = options.numbers(state_dir::ids(&options.state).first());
        findings.kernel_path(Policy { numbers, system: &system }, without_tc);
    }
    if let Source::Kernel { igp, bgp, .. } = &options.source {
        igp.iter().for_each(|igp| findings.daemon(&igp.daemon, Level::Error));
        match (bgp.session, bgp.daemon()) {
            (Some(ends), daemon) => findings.session(ends, daemon.as_ref(), &options.state),
            (None, daemon) => daemon.iter().for_each(|daemon| findings.offer_session(daemon)),
        }
    }
    Ok(findings)
}

/// Without a kind or a session, each daemon that is there.
pub fn run(
    interfaces: &[String],
    igp: Option<Kind>,
    socket: Option<PathBuf>,
    session: Option<Ends>,
    state: &Path,
) -> Result<Findings> {
    let mut findings: Findings = Findings::default();
    if findings.privileges() {
        let without_tc: Option<&str> = findings.kernel();
        let system: System = Surveyor::open()?.survey()?;
        findings.ports(&system, interfaces, &Coverage::default())?;
        // A router that runs already is not to clash with itself.
        let running = system.rules.iter().filter(|rule| rule.is_lfas).map(|rule| rule.table).min();
        let tables: Tables = Tables(running.unwrap_or(state_dir::ids(Path::new("")).first()));
        let numbers: Numbers =
            Numbers { mask: Numbers::DEFAULT_MASK, priority: Numbers::DEFAULT_PRIORITY, tables };
        findings.kernel_path(Policy { numbers, system: &system }, without_tc);
    }
    let named: Option<Daemon> = igp.map(|kind| Daemon { kind, socket: socket.clone() });
    match (&named, session) {
        (Some(daemon), _) => findings.daemon(daemon, Level::Error),
        (None, None) => Daemon::usual().for_each(|daemon| findings.daemon(&daemon, Level::Warning)),
        (None, Some(_)) => {}
    }
    match (session, named.or_else(|| Daemon::find(socket))) {
        (Some(ends), daemon) => findings.session(ends, daemon.as_ref(), state),
        (None, daemon) => daemon.iter().for_each(|daemon| findings.offer_session(daemon)),
    }
    Ok(findings)
}
