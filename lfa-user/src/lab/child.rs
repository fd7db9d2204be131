//! The repairing router's `lfa run`, as a process of its own.

use std::{
    env,
    fs::{self, File},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{self, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use rustix::process::{Signal, set_parent_process_death_signal};
use tempfile::TempDir;

use super::{
    interrupt,
    network::{Network, SOURCE_PORT},
    scenario::Scenario,
    wiring::Port,
};
use crate::{
    daemon::{
        control::{self, Request},
        status::Status,
    },
    topology::{self, Topology},
};

const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(10);

pub struct Child {
    process: process::Child,
    /// Its input, log and state.
    directory: TempDir,
}

/// Writes the topology, with exit routes in lists of their own, which read much faster.
fn write_input(topology: &Topology, directory: &TempDir) -> Result<PathBuf> {
    let mut text: String = topology::to_toml_without_routes(topology);
    for (via, routes) in
        topology.routes.iter().map(|route| (route.via, route.network)).into_group_map()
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

impl Child {
    pub fn start(
        network: &Network<'_>,
        scenario: &Scenario,
        poll: Option<Duration>,
    ) -> Result<Self> {
        let directory: TempDir =
            TempDir::with_prefix("lfa-lab-").context("cannot create a temporary directory")?;
        let namespace = network.router(scenario.repairing);
        let mut command: Command = Command::new(env::current_exe()?);
        command
            .arg("run")
            .arg(
                write_input(network.topology, &directory)
                    .context("cannot write the lab's topology")?,
            )
            .arg(format!("--root={}", network.topology.name(scenario.repairing)))
            .arg("--restore-after=0s")
            .arg(poll.map_or("--poll=off".to_owned(), |period| {
                format!("--poll={}ns", period.as_nanos())
            }))
            .arg("--state")
            .arg(directory.path())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(directory.path().join("log"))?)
            // Out of the reach of Ctrl-C, which is the lab's to handle.
            .process_group(0);
        if scenario.from == scenario.repairing {
            command.args(["--interface", &Port { namespace, index: SOURCE_PORT }.name()]);
        }
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        Ok(Self { process: namespace.enter(|| Ok(command.spawn()?))?, directory })
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }

    /// Waits until the tables are loaded and every neighbour is up and resolved.
    pub fn wait_until_protected(&mut self) -> Result<()> {
        let deadline: Instant = Instant::now() + PATIENCE;
        loop {
            interrupt::check()?;
            if self.process.try_wait()?.is_some() {
                bail!("the lab's `lfa run` ended:\n{}", self.log());
            }
            let status: Option<Status> =
                control::try_ask(self.directory.path(), Request::Status).ok().flatten();
            if status.is_some_and(|status| {
                status.ready
                    && status.adjacencies.iter().all(|adjacency| adjacency.up && adjacency.resolved)
            }) {
                return Ok(());
            }
            ensure!(
                Instant::now() < deadline,
                "the lab's `lfa run` did not become ready:\n{}",
                self.log()
            );
            thread::sleep(PAUSE);
        }
    }

    /// Detaches it, and returns its last status.
    pub fn stop(mut self) -> Result<Status> {
        let status: Status = control::ask(self.directory.path(), Request::Status)?;
        control::ask::<()>(self.directory.path(), Request::Detach)?;
        self.process.wait()?;
        Ok(status)
    }
}

impl Drop for Child {
    /// What it put in the kernel goes with its namespace.
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}
