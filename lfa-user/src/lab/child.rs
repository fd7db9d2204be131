//! A router's `lfa run`, as a process of its own.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    net::IpAddr,
    os::unix::process::{CommandExt, ExitStatusExt},
    path::{Path, PathBuf},
    process::{self, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use ipnet::IpNet;
use itertools::Itertools;
use rustix::{
    process::{Signal, set_parent_process_death_signal},
    thread::{UnshareFlags, unshare_unsafe},
};
use serde::de::DeserializeOwned;
use tracing::debug;

use super::{
    Options, interrupt,
    namespace::Namespace,
    network::{EDGE_PORT, Network},
    scenario::Role,
    scratch::Scratch,
    wiring::Port,
};
use crate::{
    daemon::{
        DetectorChoice,
        control::{self, Request},
        status::{Reloaded, Status},
    },
    igp::Daemon,
    plan::report::PlanReport,
    protocol::bfd::Timing,
    topology::{self, RouterId, Topology},
};

const PATIENCE: Duration = Duration::from_secs(120);

pub struct Child {
    process: process::Child,
    /// Its input, log and state.
    directory: Scratch,
    /// What started it, and can start its successor.
    command: Command,
}

/// Writes the topology, with exit routes in lists of their own, which read much faster. A router
/// without them has the lab's default route in the kernel.
fn write_input(topology: &Topology, with_routes: bool, directory: &Scratch) -> Result<PathBuf> {
    let mut text: String = topology::to_toml_without_routes(topology);
    for (via, routes) in topology
        .routes
        .iter()
        .filter(|_| with_routes)
        .map(|route| (route.via, route.network))
        .into_group_map()
    {
        let name: String = format!("via{}.txt", via.0);
        fs::write(directory.path().join(&name), routes.iter().join("\n"))?;
        text += &format!(
            "\n[[route]]\nvia = {}\nfile = \"{name}\"\n",
            toml::Value::from(topology.name(via))
        );
    }
    let path: PathBuf = directory.path().join("topology.toml");
    fs::write(&path, text)?;
    Ok(path)
}

/// Starts a process in a namespace. It gets `farewell` when the lab ends, however that is.
pub fn spawn(
    namespace: &Namespace,
    command: &mut Command,
    farewell: Signal,
) -> Result<process::Child> {
    // Out of the reach of Ctrl-C, which is the lab's to handle.
    command.process_group(0);
    spawn_in_group(namespace, command, farewell)
}

/// The same in the process group that the command has.
pub fn spawn_in_group(
    namespace: &Namespace,
    command: &mut Command,
    farewell: Signal,
) -> Result<process::Child> {
    // SAFETY: the closure makes one system call, which is safe between fork and exec.
    unsafe { command.pre_exec(move || Ok(set_parent_process_death_signal(Some(farewell))?)) };
    namespace.enter(|| Ok(command.spawn()?))
}

impl Child {
    /// On the lab's topology.
    pub fn start(
        network: &Network<'_>,
        router: RouterId,
        role: Role,
        options: &Options,
        more: &[String],
    ) -> Result<Self> {
        let directory: Scratch = Scratch::new()?;
        let file: PathBuf = write_input(network.topology, role != Role::Helper, &directory)
            .context("cannot write the lab's topology")?;
        let mut arguments: Vec<OsString> =
            vec![file.into(), format!("--root={}", network.topology.name(router)).into()];
        let hosts = network.addressing.hosts.iter().filter(|stub| stub.on == router);
        let edges =
            hosts.map(|_| Port { namespace: network.router(router), index: EDGE_PORT }.name());
        arguments.extend(
            edges
                .map(|edge| format!("--interface={edge}"))
                .chain(more.iter().cloned())
                .map(OsString::from),
        );
        arguments.extend(
            options.repair.encapsulation.map(|kind| format!("--encapsulation={kind}").into()),
        );
        if role != Role::Helper {
            arguments.push(format!("--repair={}", options.repair.method.name()).into());
            if let Some(plan) = options.given.to_json(network.topology, router) {
                let path: PathBuf = directory.path().join("plan.json");
                fs::write(&path, plan).context("cannot write the lab's plan")?;
                arguments.extend(["--allow-unsafe-plan".into(), "--plan".into(), path.into()]);
            }
        }
        // Several polling threads would starve the probes.
        let poll: Option<Duration> = options.poll.filter(|_| role == Role::Repairing);
        Self::run(network.router(router), directory, arguments, poll, options)
    }

    /// Beside a routing daemon.
    pub fn beside(
        network: &Network<'_>,
        router: RouterId,
        daemon: &Daemon,
        more: &[String],
        options: &Options,
    ) -> Result<Self> {
        let mut arguments: Vec<OsString> = vec![
            format!("--igp={}", daemon.name().to_lowercase()).into(),
            "--igp-socket".into(),
            daemon.path().into(),
        ];
        arguments.extend(more.iter().map(OsString::from));
        Self::run(network.router(router), Scratch::new()?, arguments, options.poll, options)
    }

    /// With a BGP session to the daemon at this address.
    pub fn listening(
        namespace: &Namespace,
        daemon: &Daemon,
        address: IpAddr,
        options: &Options,
    ) -> Result<Self> {
        let arguments: Vec<OsString> =
            vec![format!("--bgp={address}").into(), "--igp-socket".into(), daemon.path().into()];
        Self::run(namespace, Scratch::new()?, arguments, options.poll, options)
    }

    fn run(
        namespace: &Namespace,
        directory: Scratch,
        arguments: Vec<OsString>,
        poll: Option<Duration>,
        options: &Options,
    ) -> Result<Self> {
        let mut command: Command = Command::new(env::current_exe()?);
        if options.kills_controller {
            // With mounts of its own it pins nothing, so its program ends with the lab's interfaces.
            // SAFETY: the closure makes one system call, which is safe between fork and exec.
            unsafe { command.pre_exec(|| Ok(unshare_unsafe(UnshareFlags::NEWNS)?)) };
        }
        command
            .arg("run")
            .arg(format!("--restore-after={}ns", options.restore_after.as_nanos()))
            .args(
                options
                    .xdp_mode
                    .to_possible_value()
                    .map(|mode| format!("--xdp-mode={}", mode.get_name())),
            )
            .args((!options.kills_controller).then_some("--lease=0s"))
            .args((options.detector == DetectorChoice::Poll).then_some("--detector=poll"))
            .args(arguments)
            .arg(poll.map_or("--poll=off".to_owned(), |period| {
                format!("--poll={}ns", period.as_nanos())
            }))
            .arg("--state")
            .arg(directory.path())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(directory.path().join("log"))?);
        Ok(Self { process: spawn(namespace, &mut command, Signal::KILL)?, directory, command })
    }

    /// Its program goes on forwarding, if it has a lease.
    pub fn kill(&mut self) -> Result<()> {
        Ok(self.process.kill().and_then(|()| self.process.wait()).map(drop)?)
    }

    /// Starts a successor, if it was killed.
    pub fn revive(&mut self, namespace: &Namespace) -> Result<()> {
        if self.process.try_wait()?.is_some_and(|status| status.signal() == Some(libc::SIGKILL)) {
            self.process = namespace.enter(|| Ok(self.command.spawn()?))?;
        }
        Ok(())
    }

    /// Has it end, without waiting for that.
    pub fn doom(&mut self) {
        self.process.kill().ok();
    }

    /// Its state directory.
    pub fn state(&self) -> &Path {
        self.directory.path()
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }

    fn wait_for<T: DeserializeOwned>(
        &mut self,
        what: &str,
        request: Request,
        holds: impl Fn(T) -> bool,
    ) -> Result<()> {
        let came: bool = interrupt::wait_until(PATIENCE, || {
            ensure!(
                self.process.try_wait()?.is_none(),
                "the lab's `lfa run` ended:\n{}",
                self.log()
            );
            Ok(control::try_ask(self.directory.path(), request.clone())
                .ok()
                .flatten()
                .is_some_and(&holds))
        })?;
        ensure!(came, "the lab's `lfa run` did not {what}:\n{}", self.log());
        Ok(())
    }

    /// Waits until the tables are loaded and every neighbour is up and resolved.
    pub fn wait_until_protected(&mut self) -> Result<()> {
        self.wait_for("become ready", Request::Status, |status: Status| {
            status.ready
                && status.adjacencies.iter().all(|adjacency| adjacency.up && adjacency.resolved)
        })
    }

    /// Waits until so many prefixes are protected.
    pub fn wait_for_prefixes(&mut self, count: usize) -> Result<()> {
        self.wait_for("protect every prefix", Request::Status, |status: Status| {
            status.ready && status.prefixes.protected >= count
        })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Waits until the sessions on a link are up and at their full speed.
    pub fn wait_for_bfd(&mut self, link: &str, timing: Timing) -> Result<()> {
        let expected: u64 = (timing.interval * timing.multiplier.into()).as_micros() as u64;
        self.wait_for("bring BFD up", Request::Status, |status: Status| {
            let mut sessions = status
                .adjacencies
                .iter()
                .filter(|adjacency| adjacency.link == link)
                .flat_map(|adjacency| &adjacency.bfd)
                .peekable();
            sessions.peek().is_some()
                && sessions.all(|session| session.detection_us == Some(expected))
        })
    }

    pub fn wait_for_backup(&mut self, host: IpNet, is_expected: bool) -> Result<()> {
        self.wait_for(
            "protect the probes",
            Request::Routes(Some(host.trunc())),
            |report: PlanReport| {
                !is_expected
                    || report
                        .routes
                        .iter()
                        .flat_map(|route| &route.primaries)
                        .any(|primary| primary.backup.is_some())
            },
        )
    }

    pub fn status(&self) -> Result<Status> {
        control::ask(self.directory.path(), Request::Status)
    }

    pub fn reload(&self, topology: &Topology) -> Result<()> {
        write_input(topology, false, &self.directory)?;
        control::ask::<Reloaded>(self.directory.path(), Request::Reload).map(drop)
    }

    /// Detaches it, and returns its last status.
    pub fn stop(mut self) -> Result<Status> {
        let status: Status = self.status()?;
        control::ask::<()>(self.directory.path(), Request::Detach)?;
        self.process.wait()?;
        debug!("the log of `lfa run`:\n{}", self.log());
        Ok(status)
    }
}

impl Drop for Child {
    /// What it put in the kernel goes with its namespace.
    fn drop(&mut self) {
        self.kill().ok();
    }
}
