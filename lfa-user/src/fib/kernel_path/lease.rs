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
use serde_json::json;

use super::{
    lookout::{Carriers, Controller, Lookout},
    record::Record,
    tables,
};
use crate::{fib::bpf::TRUSTED_FOR, kernel::routes::TableId};

/// How often the watcher looks for a successor, and for news that outdates a repair.
const PACE: Duration = Duration::from_millis(40);

pub struct Watcher {
    process: Child,
}

impl Watcher {
    pub fn start(
        state: &Path,
        lease: Duration,
        table: TableId,
        dispatcher: &OwnedFd,
    ) -> Result<Self> {
        // By this name, the binary is there even after an upgrade has replaced its file.
        let mut command: Command = Command::new("/proc/self/exe");
        command.arg0(env::args_os().next().unwrap_or_default()).process_group(0);
        command.args(["watch-lease", &format!("--lease={}ms", lease.as_millis())]);
        command.arg(format!("--table={}", table.0));
        command.args([&format!("--controller={}", process::id()), "--state"]).arg(state);
        // It writes nothing, so its output can be the descriptor that it holds.
        command.stdin(Stdio::piped()).stdout(dispatcher.try_clone()?).stderr(Stdio::null());
        let process: Child =
            command.spawn().context("cannot start the process that watches the lease")?;
        process.stdin.iter().try_for_each(|pipe| rustix::io::ioctl_fionbio(pipe, true))?;
        Ok(Self { process })
    }

    /// Returns whether the process is still there.
    pub fn renew(&mut self, carriers: &Carriers) -> bool {
        // A full pipe has news enough.
        if let Some(pipe) = &mut self.process.stdin {
            pipe.write_all(format!("{}\n", json!(carriers)).as_bytes()).ok();
        }
        matches!(self.process.try_wait(), Ok(None))
    }

    /// For a router that is about to remove everything itself.
    pub fn dismiss(mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

/// The watcher's side. Each line of its input has [`Carriers`] and renews the lease, which at zero ends with the input.
/// It leaves alone what another process than `controller` has taken over by then.
pub fn watch(state: &Path, lease: Duration, controller: Option<Controller>) -> Result<()> {
    let mut input: io::Stdin = io::stdin();
    let mut lookout: Option<Lookout> = controller.map(Lookout::new);
    let (mut renewed, mut known): (Instant, Option<Record>) = (Instant::now(), None);
    let mut bytes: [u8; 1 << 16] = [0; _];
    loop {
        let is_listening: bool = lookout.as_ref().is_some_and(Lookout::is_listening);
        let patience: Duration = if is_listening { PACE } else { lease };
        let patience: Option<Timespec> = patience.try_into().ok().filter(|_| !patience.is_zero());
        let is_silent: bool =
            poll(&mut [PollFd::new(&input, PollFlags::IN)], patience.as_ref()) == Ok(0);
        known = Record::read(state).or(known);
        let mut carriers: Option<Carriers> = None;
        if !is_silent {
            let count: usize = input.read(&mut bytes)?;
            let Some(latest) = bytes[..count].split_inclusive(|&byte| byte == b'\n').next_back()
            else {
                break;
            };
            (renewed, carriers) = (Instant::now(), serde_json::from_slice(latest).ok());
        } else if let Some(record) = &known
            && !lease.is_zero()
            && renewed.elapsed() >= lease
        {
            // The controller writes it all again if it wakes.
            tables::remove_all(record.tables).ok();
            carriers = Some(Carriers::new());
        }
        if let Some((lookout, carriers)) = lookout.as_mut().zip(carriers) {
            lookout.renew(carriers);
        }
        if let Some((lookout, record)) = lookout.as_mut().zip(known.as_ref()) {
            lookout.end_outdated_repairs(record.tables).ok();
        }
    }
    let Some(last) = known else { return Ok(()) };
    let is_successor =
        |record: &Record| controller.is_some_and(|own| own.process != record.controller);
    // Returns whether a successor has come.
    let mut wait = |patience: Duration| loop {
        match Record::read(state) {
            Some(record) if is_successor(&record) => return true,
            Some(_) if renewed.elapsed() < patience => {}
            _ => return false,
        }
        if let Some(lookout) = &mut lookout {
            lookout.end_outdated_repairs(last.tables).ok();
        }
        thread::sleep(PACE);
    };
    if !wait(lease) {
        tables::remove_all(last.tables)?;
        // A successor may yet read the forwarder's BFD sessions.
        wait(if lease.is_zero() { lease } else { lease + TRUSTED_FOR });
    }
    Ok(())
}
