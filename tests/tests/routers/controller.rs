//! `lfa` on the generated router, driven by its commands and by signals.

use std::{
    fs::{self, File},
    process::{Child, Command, Stdio},
};

use lfa_tests::{
    lfa::{Files, binary, lfa, spawn_mortal},
    namespace::Namespace,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::{
    addresses::{FAMILIES, Subnet},
    case::Case,
    site::Site,
};

pub struct Controller {
    files: Files,
    process: Option<Child>,
    is_paused: bool,
    /// Cleans up after a run that ends before its last step.
    farewell: Option<Command>,
    /// What `status` last said that the fast path had forwarded, for each process in turn.
    forwarded: Vec<u64>,
}

fn config(case: &Case) -> String {
    let pair = |&(primary, backup): &(usize, usize)| {
        FAMILIES.map(|family| {
            let [gateway, via] =
                [primary, backup].map(|port| Subnet::of_port(port).host(family, 2));
            format!(r#"{{ gateway = "{gateway}", via = "{via}" }}"#)
        })
    };
    format!("backup = [{}]", case.backups.iter().flat_map(pair).collect::<Vec<_>>().join(", "))
}

impl Controller {
    pub fn new() -> Self {
        let files = Files::default();
        Self { files, process: None, is_paused: false, farewell: None, forwarded: Vec::new() }
    }

    fn command(&self, router: &Namespace, name: &str) -> Command {
        let log = File::options().create(true).append(true).open(self.files.path("log")).unwrap();
        let mut command = router.command(binary());
        command
            .args([name, "--state", &self.files.path("state")])
            .stdout(Stdio::null())
            .stderr(log);
        command
    }

    pub fn start(&mut self, site: &mut Site, case: &Case) {
        self.kill(site);
        let (config, options) = (config(case), case.options.join(" "));
        site.script.text(format!("echo '{config}' > lfa.toml"));
        site.script.text(format!("ip netns exec router lfa run --config lfa.toml {options} &"));
        let mut command = self.command(&site.router, "run");
        command.args(["--config", &self.files.write("lfa.toml", config)]);
        self.process = Some(spawn_mortal(command.args(options.split_whitespace()), Signal::KILL));
        self.farewell = Some(self.command(&site.router, "detach"));
        self.forwarded.push(0);
    }

    fn status(&mut self) -> Option<Value> {
        let state = self.files.path("state");
        if self.process.is_none()
            || self.is_paused
            || !fs::exists(format!("{state}/control.sock")).ok()?
        {
            return None;
        }
        let output = lfa(&["status", "--json", "--state", &state]).output().unwrap();
        let status: Value = serde_json::from_slice(&output.stdout).ok()?;
        let count = |verdict: &&str| status["packets"][verdict].as_u64();
        *self.forwarded.last_mut()? =
            ["primary", "backup", "connected"].iter().filter_map(count).sum();
        Some(status)
    }

    pub fn is_ready(&mut self) -> bool {
        self.status().is_some_and(|status| status["ready"] == true)
    }

    /// Whether the process has ended, though nobody told it to.
    pub fn has_died(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.try_wait().unwrap().is_some())
    }

    pub fn set_paused(&mut self, site: &mut Site, is_paused: bool) {
        self.status();
        if let Some(process) = &self.process {
            let (signal, name) =
                if is_paused { (Signal::STOP, "STOP") } else { (Signal::CONT, "CONT") };
            site.script.text(format!("kill -{name} $!"));
            kill_process(Pid::from_child(process), signal).unwrap();
            self.is_paused = is_paused;
        }
    }

    pub fn kill(&mut self, site: &mut Site) {
        self.status();
        if self.end_process() {
            site.script.text("kill -KILL $!");
        }
    }

    fn end_process(&mut self) -> bool {
        self.is_paused = false;
        self.process.take().is_some_and(|mut it| it.kill().and_then(|()| it.wait()).is_ok())
    }

    /// Starts `lfa detach`. Once that has ended, call `detached`.
    pub fn detach(&mut self, site: &mut Site) -> Option<Child> {
        if self.is_paused {
            self.set_paused(site, false);
        }
        self.status();
        site.script.text("router lfa detach");
        Some(self.farewell.take()?.spawn().unwrap())
    }

    pub fn detached(&mut self) {
        self.end_process();
    }

    pub fn forwarded(&self) -> u64 {
        self.forwarded.iter().sum()
    }

    pub fn log(&self) -> String {
        self.files.read("log")
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.end_process();
        if let Some(mut command) = self.farewell.take() {
            command.status().ok();
        }
    }
}
