//! `lfa check`: what would stand in a router's way on this machine. It changes nothing.

mod bgp;
mod links;
mod ports;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Result;
use rustix::thread::CapabilitySet;
use serde::Serialize;

use self::{links::Links, ports::Intent};
use super::{
    options::{Input, Options, Source},
    router::dump_routes,
    state_dir,
};
use crate::{
    adjacency::locate,
    fib::{
        bpf::{Features, Program},
        kernel_path::{Fit, MAX_PREFIXES, Numbers, Tables},
    },
    igp::{Daemon, Kind, Memory, OnlyBgp, is_absence},
    kernel::{
        interfaces::{Interface, Vrf},
        privileges,
        routes::TableId,
        rules::Rule,
        system::{self, Surveyor, System},
        table::Table,
    },
    model::{Configured, Update},
    multicast::local,
    net::{self, Family},
    policy::Policy,
    ports::{Coverage, Demands, Mode, roles},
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
    /// On the finding that tells which one a port gets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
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
            mode: None,
        });
    }

    fn subject(what: &str, vrf: Option<&String>) -> String {
        vrf.map_or(what.to_owned(), |vrf| format!("{what} in VRF {vrf}"))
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

    /// What would keep the kernel's path from being repaired.
    fn kernel_path(&mut self, fit: Fit<'_>, without_tc: Option<&str>) {
        let subject: &str =
            &Self::subject("kernel's path", fit.system.vrf.as_ref().map(|vrf| &vrf.name));
        let forwards = |family: &Family| {
            fit.system.forwarding().any(|port| fit.system.settings(port.index).forwards(*family))
        };
        let hindrances =
            Family::BOTH.into_iter().filter(forwards).filter_map(|family| fit.hindrance(family));
        let unmarked: Option<String> = without_tc.map(str::to_owned).or_else(|| fit.mark_clash());
        let faults: Vec<String> = (hindrances.map(|why| format!("it has no repair: {why}")))
            .chain(unmarked.map(|why| format!("it is repaired only by prefix: {why}")))
            .collect();
        if faults.is_empty() {
            self.add(
                Level::Ok,
                subject,
                "what the kernel forwards is repaired from the first packet",
            );
        }
        faults.iter().for_each(|fault| self.add(Level::Warning, subject, fault));
    }

    /// Returns the interfaces that its IGP runs on.
    fn daemon(&mut self, daemon: &Daemon, level: Level) -> BTreeSet<String> {
        let mut interfaces: BTreeSet<String> = BTreeSet::new();
        let remedy: &str = "check that the daemon runs, that its protocol is up, and --igp-socket";
        let has_vrfs = || system::interfaces().is_ok_and(|all| Vrf::all(&all).next().is_some());
        let subject: &str = &Self::subject(daemon.name(), daemon.vrf.as_ref());
        match daemon.read(&mut Memory::default()) {
            Err(error) if is_absence(&error) && has_vrfs() => {
                self.add(Level::Ok, subject, "it runs no IS-IS or OSPF in this VRF")
            }
            Err(error) if error.is::<OnlyBgp>() => self.add(level, subject, &error.to_string()),
            Err(error) => self.add(level, subject, &format!("{error:#}; {remedy}")),
            Ok(reading) => reading.views.iter().for_each(|(name, view)| match view {
                Ok(view) => {
                    interfaces.extend(view.interfaces.iter().cloned());
                    let count: usize = view.topology.routers.len();
                    self.add(
                        Level::Ok,
                        subject,
                        &format!("{name} has {count} routers in its database"),
                    );
                    view.warnings.iter().for_each(|warning| {
                        self.add(Level::Warning, subject, &format!("{name}: {warning}"))
                    });
                }
                Err(error) => self.add(level, subject, &format!("{name}: {error:#}; {remedy}")),
            }),
        }
        interfaces
    }

    fn bgp(&mut self, session: Option<Ends>, daemon: Option<Daemon>, state: &Path) {
        match session {
            Some(ends) => self.session(ends, daemon.as_ref(), state),
            None => daemon.iter().for_each(|daemon| self.offer_session(daemon)),
        }
    }

    /// For the router of one VRF.
    fn router(
        &mut self,
        Input { options, tables }: &Input,
        igp_interfaces: &BTreeSet<String>,
        without_tc: Option<&str>,
    ) -> Result<()> {
        let mut system: System = Surveyor::open(options.vrf.clone())?.survey()?;
        let devices = options.multicast.iter().flat_map(|multicast| &multicast.local);
        let named: Vec<&Interface> = (options.interfaces.iter().map(|name| system.interface(name)))
            .chain(devices.map(|name| local::port(&system.interfaces, name)))
            .collect::<Result<_>>()?;
        let mut needed: Vec<u32> = named.iter().map(|interface| interface.index).collect();
        let (mut links, mut is_large): (Links, bool) = Default::default();
        if let Some(tables) = tables {
            for (name, link) in &tables.instance.links {
                let Some(site) = &link.site else { continue };
                let ifindex: u32 = locate(name, site, &system.interfaces)?.index;
                links.roles.push((ifindex, link.role));
                needed.push(ifindex);
            }
            links.families = tables.routes.iter().map(|(it, _)| net::family(it.addr())).collect();
        }
        let table: Table = dump_routes(Vrf::table_of(options.vrf.as_ref()), None, true)?.table;
        let (policy, fragile_local) = (Arc::new(Policy::of(&system)), table.fragile_local());
        if let Source::Kernel { stated, .. } = &options.source {
            is_large = options.has_bgp_session() || table.prefixes() > MAX_PREFIXES;
            let routes: KernelRoutes = KernelRoutes::new(table, true);
            let connected = |address| routes.connected(address);
            if let Update::Backups(backups) =
                Backups::default().configure(stated.clone(), &system, connected)?
            {
                let has_session: bool = options.has_bgp_session();
                links = Links::beside_daemon(
                    &system,
                    &routes.table,
                    &backups,
                    igp_interfaces,
                    has_session,
                );
            }
        }
        let edges = named.iter().filter(|it| system.is_home(it)).map(|it| it.index);
        let demands: Demands = Demands {
            roles: roles(edges, links.roles),
            families: links.families,
            suspension: None,
            policy: policy.clone(),
            follows_kernel: tables.is_none(),
            multicast: options.multicast.is_some(),
            has_segments: tables.as_ref().is_some_and(|tables| !tables.instance.locals.is_empty()),
            lacks_kernel_repair: is_large && without_tc.is_some(),
        };
        let attachments = Program::foresee(&options.state, !options.lease.is_zero())?;
        self.ports(
            &mut system,
            &Intent { coverage: &options.coverage, demands, needed: &needed, attachments },
        );
        self.kernel_path(
            Fit {
                numbers: options.numbers(&system.rules),
                system: &system,
                effects: &policy.effects,
                fragile_local,
            },
            without_tc,
        );
        Ok(())
    }
}

/// For the router of these options. Whatever `lfa run` would refuse in its input is an error.
pub fn configured(options: Options) -> Result<Findings> {
    let mut inputs: Vec<Input> = vec![Input::load(options)?];
    let options: Options = inputs[0].options.clone();
    for vrf in options.vrfs(&system::interfaces()?) {
        inputs.push(Input::load(options.in_vrf(&vrf))?);
    }
    let mut findings: Findings = Findings::default();
    findings.add(Level::Ok, "config", "its options and files can be read");
    let kernel: Option<Option<&str>> = findings.privileges().then(|| findings.kernel());
    for input in &inputs {
        let igp_interfaces: BTreeSet<String> = match &input.options.source {
            Source::Kernel { igp: Some(igp), .. } => findings.daemon(&igp.daemon, Level::Error),
            _ => BTreeSet::new(),
        };
        if let Some(without_tc) = kernel {
            findings.router(input, &igp_interfaces, without_tc)?;
        }
    }
    if let Source::Kernel { bgp, .. } = &options.source {
        findings.bgp(bgp.session, bgp.daemon(), &options.state);
    }
    Ok(findings)
}

/// With a kind of daemon or a session, for `lfa run` with the same options. Without either, for each
/// daemon that is there, and as if each port were a link.
pub fn run(
    names: &[String],
    igp: Option<Kind>,
    socket: Option<PathBuf>,
    session: Option<Ends>,
    state: &Path,
) -> Result<Findings> {
    let mut findings: Findings = Findings::default();
    let named: Option<Daemon> = igp.map(|kind| Daemon::new(kind, socket.clone()));
    let has_source: bool = igp.is_some() || session.is_some();
    let kernel: Option<Option<&str>> = findings.privileges().then(|| findings.kernel());
    for vrf in [None].into_iter().chain(Vrf::all(&system::interfaces()?).map(Some)) {
        let vrf_name: Option<String> = vrf.as_ref().map(|vrf| vrf.name.clone());
        let igp_interfaces: BTreeSet<String> = named.clone().map_or_else(BTreeSet::new, |daemon| {
            findings.daemon(&Daemon { vrf: vrf_name.clone(), ..daemon }, Level::Error)
        });
        let Some(without_tc) = kernel else { continue };
        let (id, mut system) =
            (Vrf::table_of(vrf.as_ref()), Surveyor::open(vrf.clone())?.survey()?);
        let edges: Vec<&Interface> =
            names.iter().map(|name| system.interface(name)).collect::<Result<_>>()?;
        let edges = edges.into_iter().filter(|interface| system.is_home(interface));
        let table: Table = dump_routes(id, None, true)?.table;
        let policy: Arc<Policy> = Arc::new(Policy::of(&system));
        let has_session: bool = session.is_some() && vrf.is_none();
        let links: Links = if has_source {
            Links::beside_daemon(
                &system,
                &table,
                &Configured::default(),
                &igp_interfaces,
                has_session,
            )
        } else if names.is_empty() {
            Links::assume(system.interfaces.values().filter(|it| system.is_home(it) && is_port(it)))
        } else {
            Links::assume(edges.clone())
        };
        let demands: Demands = Demands {
            roles: roles(edges.map(|interface| interface.index), links.roles),
            families: links.families,
            policy: policy.clone(),
            follows_kernel: has_source,
            lacks_kernel_repair: without_tc.is_some()
                && (has_session || table.prefixes() > MAX_PREFIXES),
            ..Demands::default()
        };
        let coverage: &Coverage = &Coverage { adopts: names.is_empty(), ..Coverage::default() };
        let state: PathBuf =
            vrf_name.map_or(state.to_owned(), |name| state_dir::of_vrf(state, &name));
        let attachments = Program::foresee(&state, true)?;
        findings.ports(&mut system, &Intent { coverage, demands, needed: &[], attachments });
        if id == TableId::MAIN {
            findings.kernel_path(
                Fit {
                    numbers: usual_numbers(&system),
                    system: &system,
                    effects: &policy.effects,
                    fragile_local: table.fragile_local(),
                },
                without_tc,
            );
        }
    }
    if !has_source {
        for daemon in Daemon::usual() {
            findings.daemon(&daemon, Level::Warning);
        }
    }
    findings.bgp(session, named.or_else(|| Daemon::find(socket)), state);
    Ok(findings)
}

/// Whether it is an Ethernet interface that has an address, and routes by itself.
fn is_port(interface: &Interface) -> bool {
    interface.mac.is_some()
        && !interface.addresses.is_empty()
        && !interface.is_member()
        && interface.stacking.table.is_none()
}

/// With the tables of a router that runs already, which is not to clash with itself.
fn usual_numbers(system: &System) -> Numbers {
    let is_of_main = |rule: &&Rule| rule.ingress.as_ref().is_none_or(|port| port == "lo");
    let own = system.rules.iter().filter(|rule| rule.is_lfas).filter(is_of_main);
    let first: Option<u32> = own.map(|rule| rule.table).min();
    let tables: Tables = Tables(first.unwrap_or(state_dir::ids(Path::new("")).first()));
    Numbers { mask: Numbers::DEFAULT_MASK, priority: Numbers::DEFAULT_PRIORITY, tables }
}
