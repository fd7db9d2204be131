//! Raises an interface's metric in FRR's running configuration, and puts it back.
//!
//! How to undo a change is written to a journal before the change is made, so that another
//! process can do it after a crash.

use std::{
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Vty, running_config};
use crate::topology::Metric;

const JOURNAL: &str = "raised-metrics.json";

/// Each daemon's command, and the highest values that keep a link in use. The first that is
/// accepted counts: narrow IS-IS metrics end at 63.
const COMMANDS: [(&str, &str, &[u32]); 3] = [
    ("isisd", "isis metric", &[0xff_fffe, 63]),
    ("ospfd", "ip ospf cost", &[0xffff]),
    ("ospf6d", "ipv6 ospf6 cost", &[0xffff]),
];

pub fn is_raised(metric: Metric) -> bool {
    COMMANDS.iter().any(|(.., values)| values.contains(&metric.0))
}

#[derive(Serialize, Deserialize)]
struct Undo {
    directory: PathBuf,
    daemon: String,
    interface: String,
    lines: Vec<String>,
}

pub struct Journal(PathBuf);

impl Journal {
    pub fn new(state: &Path) -> Self {
        Self(state.join(JOURNAL))
    }

    fn load(&self) -> Result<Vec<Undo>> {
        match fs::read(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            bytes => Ok(serde_json::from_slice(&bytes?)
                .with_context(|| format!("cannot read {}", self.0.display()))?),
        }
    }

    fn store(&self, entries: &[Undo]) -> Result<()> {
        if entries.is_empty() {
            fs::remove_file(&self.0).ok();
            return Ok(());
        }
        let aside: PathBuf = self.0.with_extension("new");
        fs::write(&aside, serde_json::to_vec(entries)?)
            .and_then(|()| fs::rename(&aside, &self.0))
            .with_context(|| format!("cannot write {}", self.0.display()))
    }

    pub fn raise(&self, directory: &Path, instance: &str, interface: &str) -> Result<()> {
        let daemon: &str = if instance.starts_with("isisd") { "isisd" } else { instance };
        let (_, command, values) = COMMANDS
            .into_iter()
            .find(|(name, ..)| daemon.starts_with(name))
            .context("an unknown daemon")?;
        let (mut vty, header): (Vty, String) =
            (Vty::connect(directory, daemon)?, format!("interface {interface}"));
        let mut entries: Vec<Undo> = self.load()?;
        if !entries.iter().any(|entry| entry.daemon == daemon && entry.interface == interface) {
            let configuration: String = running_config(&mut vty)?;
            let block = configuration
                .lines()
                .skip_while(|line| *line != header)
                .skip(1)
                .take_while(|line| line.starts_with(' '));
            let own =
                block.map(str::trim).filter(|line| line.starts_with(command)).map(str::to_owned);
            let lines: Vec<String> =
                [header.clone(), format!("no {command}")].into_iter().chain(own).collect();
            entries.push(Undo {
                directory: directory.to_owned(),
                daemon: daemon.to_owned(),
                interface: interface.to_owned(),
                lines,
            });
            self.store(&entries)?;
        }
        let attempt = |value: &u32| {
            Vty::connect(directory, daemon)?
                .configure(&[header.clone(), format!("{command} {value}")])
        };
        values[1..]
            .iter()
            .fold(attempt(&values[0]), |outcome, value| outcome.or_else(|_| attempt(value)))
    }

    /// Undoes the changes to the interfaces that are not to `stay`. What fails stays in the
    /// journal. Returns whether there were any.
    pub fn restore(&self, stay: impl Fn(&str) -> bool) -> Result<bool> {
        let mut entries: Vec<Undo> = self.load()?;
        let (before, mut outcome): (usize, Result<()>) = (entries.len(), Ok(()));
        entries.retain(|entry| {
            let undo = || Vty::connect(&entry.directory, &entry.daemon)?.configure(&entry.lines);
            let context =
                || format!("cannot restore the metric of {} in {}", entry.interface, entry.daemon);
            stay(&entry.interface)
                || undo().with_context(context).map_err(|error| outcome = Err(error)).is_err()
        });
        if entries.len() < before {
            self.store(&entries)?;
        }
        outcome.map(|()| entries.len() < before)
    }
}
