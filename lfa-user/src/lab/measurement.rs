//! What a stream's probes say of a cut, and many cuts together. Pure.

use std::time::Duration;

use itertools::Itertools;
use serde::Serialize;

use super::probes::{Probe, Stream};

/// Of the probes that arrived.
#[derive(Clone, Copy, Serialize)]
pub struct Latency {
    pub median: f64,
    pub p99: f64,
    pub max: f64,
}

impl Latency {
    fn of(probes: &[Probe]) -> Option<Self> {
        let arrived = probes.iter().filter(|probe| probe.copies > 0);
        let all: Vec<u32> = arrived.map(|probe| probe.latency_ns).sorted_unstable().collect();
        let last: usize = all.len().checked_sub(1)?;
        let [median, p99, max]: [f64; 3] =
            [50, 99, 100].map(|share| f64::from(all[last * share / 100]) / 1e3);
        Some(Self { median, p99, max })
    }
}

#[derive(Clone, Serialize)]
pub struct Cut {
    pub sent: usize,
    pub lost: usize,
    pub duplicated: usize,
    /// Those that arrived after a later one.
    pub reordered: usize,
    pub latency_us: Option<Latency>,
    /// The lost probes times the mean gap between probes.
    pub outage_us: u64,
    /// The most by which a probe was late during the cut. A sender that stalls loses nothing.
    pub lag_us: u64,
    /// Each run of lost probes: when it began, counted from the first, and how long it was.
    #[serde(skip)]
    pub losses_us: Vec<[u64; 2]>,
    #[serde(skip)]
    duration: Duration,
    /// The last probe arrived.
    pub recovered: bool,
    /// Each, if they are to be written out.
    #[serde(skip)]
    pub probes: Vec<Probe>,
}

impl Cut {
    /// Its outage, for people.
    pub fn outage(&self) -> String {
        if self.lost == 0 { "none lost".to_owned() } else { format!("{} µs", self.outage_us) }
    }

    pub fn of(stream: Stream, keeps_probes: bool) -> Self {
        let probes: &[Probe] = &stream.probes;
        let (sent, lost): (usize, usize) =
            (probes.len(), probes.iter().filter(|it| it.copies == 0).count());
        let microseconds = |probes: usize| {
            (stream.duration.as_secs_f64() * 1e6 * probes as f64 / sent as f64).round() as u64
        };
        let starts = probes
            .chunk_by(|a, b| (a.copies == 0) == (b.copies == 0))
            .scan(0, |next, run| Some((std::mem::replace(next, *next + run.len()), run)));
        let runs: Vec<(usize, usize)> = starts
            .filter(|(_, run)| run[0].copies == 0)
            .map(|(start, run)| (start, run.len()))
            .collect();
        Self {
            sent,
            lost,
            duplicated: probes
                .iter()
                .map(|probe| usize::from(probe.copies.saturating_sub(1)))
                .sum(),
            reordered: probes.iter().filter(|probe| probe.is_reordered).count(),
            latency_us: Latency::of(probes),
            outage_us: microseconds(lost),
            lag_us: stream.lag.as_micros() as u64,
            losses_us: runs
                .iter()
                .map(|&(start, count)| [microseconds(start - runs[0].0), microseconds(count)])
                .collect(),
            duration: stream.duration,
            recovered: probes.last().is_some_and(|probe| probe.copies > 0),
            probes: if keeps_probes { stream.probes } else { Vec::new() },
        }
    }
}

#[derive(Serialize)]
pub struct Measurement {
    /// These four are totals over all cuts.
    pub sent: usize,
    pub lost: usize,
    pub duplicated: usize,
    pub reordered: usize,
    /// These two are medians.
    pub outage_us: u64,
    pub lag_us: u64,
    /// The cuts that lost no probe.
    pub lossless: usize,
    /// The mean gap between probes. A shorter outage can fall between two.
    pub resolution_us: u64,
    /// Probes arrived again after every cut.
    pub recovered: bool,
    /// Probes a second, as really sent.
    pub rate: u64,
    pub before: Vec<String>,
    pub after: Vec<String>,
    /// That path goes round and round, and is given once.
    pub looped: bool,
    pub cuts: Vec<Cut>,
    /// The same for the end of the fault, with routing daemons.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored: Option<Box<Measurement>>,
}

impl Measurement {
    pub fn new(cuts: Vec<Cut>, before: Vec<String>, after: Vec<String>) -> Self {
        let total = |part: fn(&Cut) -> usize| -> usize { cuts.iter().map(part).sum() };
        let duration: Duration = cuts.iter().map(|cut| cut.duration).sum();
        let rate: f64 = total(|cut| cut.sent) as f64 / duration.as_secs_f64();
        let median = |part: fn(&Cut) -> u64| -> u64 {
            cuts.iter().map(part).sorted().nth(cuts.len() / 2).unwrap_or(0)
        };
        Self {
            sent: total(|cut| cut.sent),
            lost: total(|cut| cut.lost),
            duplicated: total(|cut| cut.duplicated),
            reordered: total(|cut| cut.reordered),
            outage_us: median(|cut| cut.outage_us),
            lag_us: median(|cut| cut.lag_us),
            lossless: total(|cut| (cut.lost == 0).into()),
            resolution_us: (1e6 / rate).round() as u64,
            recovered: cuts.iter().all(|cut| cut.recovered),
            rate: rate.round() as u64,
            before,
            after,
            looped: false,
            cuts,
            restored: None,
        }
    }
}

/// One measurement, with what it is of.
pub struct Series<'a> {
    /// What repaired.
    pub run: String,
    pub failure: &'a str,
    pub from: &'a str,
    pub to: &'a str,
    pub measurement: &'a Measurement,
}
