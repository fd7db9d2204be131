//! What the edge router's `lfa run` costs, as `/proc` shows it from outside.

use std::{
    collections::HashMap,
    fs,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};

const PACE: Duration = Duration::from_millis(10);
/// More than keepalives and acknowledgements put on the loopback in that time.
const NOISE_BYTES: u64 = 2000;

#[derive(Clone, Copy)]
pub struct Process(pub u32);

/// The first number on the line that begins with `name`.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest: &str = text.lines().find_map(|line| line.trim_start().strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

impl Process {
    fn read(self, file: &str, name: &str) -> Result<u64> {
        let path: String = format!("/proc/{}/{file}", self.0);
        field(&fs::read_to_string(&path)?, name).with_context(|| format!("{path} has no {name}"))
    }

    /// The last time during `work` that its namespace's loopback carried a feed.
    pub fn end_of_feed(self, work: impl FnOnce() -> Result<()>) -> Result<Instant> {
        let (is_working, end) = mpsc::channel::<()>();
        let watcher = thread::spawn(move || -> Result<Instant> {
            let (mut bytes, mut latest): (u64, Instant) = (0, Instant::now());
            while end.recv_timeout(PACE) == Err(RecvTimeoutError::Timeout) {
                let before: u64 = std::mem::replace(&mut bytes, self.read("net/dev", "lo:")?);
                latest = if bytes > before + NOISE_BYTES { Instant::now() } else { latest };
            }
            Ok(latest)
        });
        let outcome: Result<()> = work();
        drop(is_working);
        outcome.and(watcher.join().expect("a panic ends the process"))
    }

    /// Its own memory and that of its BPF maps, now and at most.
    pub fn megabytes(self) -> Result<[u64; 2]> {
        let files = fs::read_dir(format!("/proc/{}/fdinfo", self.0))?.flatten();
        let maps: HashMap<u64, u64> = files
            .filter_map(|file| fs::read_to_string(file.path()).ok())
            .filter_map(|info| field(&info, "map_id:").zip(field(&info, "memlock:")))
            .collect();
        let bytes = |name: &str| self.read("status", name).map(|kibibytes| kibibytes * 1024);
        // The rest of what is resident is the program's text, and the maps once more.
        let now: u64 = bytes("RssAnon:")? + maps.values().sum::<u64>();
        let fallen_by: u64 = bytes("VmHWM:")?.saturating_sub(bytes("VmRSS:")?);
        Ok([now, now + fallen_by].map(|total| total / 1_000_000))
    }
}
