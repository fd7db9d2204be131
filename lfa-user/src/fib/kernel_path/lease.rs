//! The lease of the routes and rules. The kernel lets no IPv4 route expire, so a second process
//! removes them when the controller has been silent for that long. It also keeps the table of XDP's
//! dispatcher open, which the kernel would empty with the controller's end.

use std::{
    env,
    io::{self, Read, Write},
    os::{fd::OwnedFd, unix::process::CommandExt},
    path::Path,
    process::{self, Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{record::Record, tables};
use crate::fib::bpf::TRUSTED_FOR;

/// How often a watcher whose controller has gone looks for a successor.
const PACE: Duration = Duration::from_millis(100);

pub struct Watcher {
    process: Child,
}

impl Watcher {
    pub fn start(state: &Path, lease: Duration, table: &OwnedFd) -> Result<Self> {
        // By this name, the binary is there even after an upgrade has replaced its file.
        let mut command: Command = Command::new("/proc/self/exe");
        command.arg0(env::args_os().next().unwrap_or_default()).process_group(0);
        command.args(["watch-lease", &format!("--lease={}ms", lease.as_millis())]);
        command.args([&format!("--controller={}", process::id()), "--state"]).arg(state);
        // It writes nothing, so its output can be the descriptor that it holds.
        command.stdin(Stdio::piped()).stdout(table.try_clone()?).stderr(Stdio::null());
        let process: Child =
            command.spawn().context("cannot start the process that watches the lease")?;
        process.stdin.iter().try_for_each(|pipe| rustix::io::ioctl_fionbio(pipe, true))?;
        Ok(Self { process })
    }

    /// Returns whether the process is still there.
    pub fn renew(&mut self) -> bool {
        // A full pipe has news enough.
        self.process.stdin.iter().for_each(|mut pipe| drop(pipe.write(&[0])));
        matches!(self.process.try_wait(), Ok(None))
    }

    /// For a router that is about to remove everything itself.
    pub fn dismiss(mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

/// The watcher's side. Each byte of its input renews the lease, which at zero ends with the input.
/// It leaves alone what another process than `controller` has taken over by then.
pub fn watch(state: &Path, lease: Duration, controller: Option<u32>) -> Result<()> {
    let mut input: io::Stdin = io::stdin();
    let patience: Option<Timespec> =
        Some(lease).filter(|lease| !lease.is_zero()).and_then(|lease| lease.try_into().ok());
    let (mut renewed, mut known): (Instant, Option<Record>) = (Instant::now(), None);
    loop {
        let is_silent: bool =
            poll(&mut [PollFd::new(&input, PollFlags::IN)], patience.as_ref()) == Ok(0);
        known = Record::read(state).or(known);
        if is_silent {
            // The controller writes it all again if it wakes.
            known.iter().for_each(|record| drop(tables::remove_all(record.tables)));
        } else if input.read(&mut [0; 1 << 16])? == 0 {
            break;
        } else {
            renewed = Instant::now();
        }
    }
    let Some(last) = known else { return Ok(()) };
    // Returns whether a successor has come.
    let wait = |patience: Duration| loop {
        match Record::read(state) {
            Some(record) if controller.is_some_and(|own| own != record.controller) => return true,
            Some(_) if renewed.elapsed() < patience => thread::sleep(PACE),
            _ => return false,
        }
    };
    if !wait(lease) {
        tables::remove_all(last.tables)?;
        // A successor may yet read the forwarder's BFD sessions.
        wait(if lease.is_zero() { lease } else { lease + TRUSTED_FOR });
    }
    Ok(())
}
