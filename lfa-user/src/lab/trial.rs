//! Cuts the link under traffic, and works out the loss and the paths.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use itertools::Itertools;
use serde::Serialize;
use tracing::debug;

use super::{
    interrupt,
    network::Network,
    probes::{Probes, Stream},
    scenario::Scenario,
    taps::{Sighting, Taps},
};

const PATH_PATIENCE: Duration = Duration::from_secs(5);
const TRACER_FLIGHT: Duration = Duration::from_millis(5);

#[derive(Clone, Serialize)]
pub struct Cut {
    pub sent: usize,
    pub lost: usize,
    pub duplicated: usize,
    /// The lost probes times the mean gap between probes.
    pub outage_us: u64,
    /// The most by which a probe was late during the cut. A sender that stalls loses nothing.
    pub lag_us: u64,
    /// Each run of lost probes: when it began, counted from the first, and how long it was.
    #[serde(skip)]
    pub losses_us: Vec<[u64; 2]>,
    #[serde(skip)]
    duration: Duration,
    #[serde(skip)]
    recovered: bool,
}

impl Cut {
    /// Its outage, for people.
    pub fn outage(&self) -> String {
        if self.lost == 0 { "none lost".to_owned() } else { format!("{} µs", self.outage_us) }
    }

    fn of(stream: &Stream) -> Self {
        let (sent, lost): (usize, usize) =
            (stream.arrivals.len(), stream.arrivals.iter().filter(|&&count| count == 0).count());
        let microseconds = |probes: usize| {
            (stream.duration.as_secs_f64() * 1e6 * probes as f64 / sent as f64).round() as u64
        };
        let starts = stream
            .arrivals
            .chunk_by(|a, b| (*a == 0) == (*b == 0))
            .scan(0, |next, run| Some((std::mem::replace(next, *next + run.len()), run)));
        let runs: Vec<(usize, usize)> =
            starts.filter(|(_, run)| run[0] == 0).map(|(start, run)| (start, run.len())).collect();
        Self {
            sent,
            lost,
            duplicated: stream
                .arrivals
                .iter()
                .map(|&count| usize::from(count.saturating_sub(1)))
                .sum(),
            outage_us: microseconds(lost),
            lag_us: stream.lag.as_micros() as u64,
            losses_us: runs
                .iter()
                .map(|&(start, count)| [microseconds(start - runs[0].0), microseconds(count)])
                .collect(),
            duration: stream.duration,
            recovered: stream.arrivals.last().is_some_and(|&count| count > 0),
        }
    }
}

#[derive(Serialize)]
pub struct Measurement {
    /// These three are totals over all cuts.
    pub sent: usize,
    pub lost: usize,
    pub duplicated: usize,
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
            outage_us: median(|cut| cut.outage_us),
            lag_us: median(|cut| cut.lag_us),
            lossless: total(|cut| (cut.lost == 0).into()),
            resolution_us: (1e6 / rate).round() as u64,
            recovered: cuts.iter().all(|cut| cut.recovered),
            rate: rate.round() as u64,
            before,
            after,
            cuts,
            restored: None,
        }
    }
}

pub struct Trial<'a> {
    pub network: &'a Network<'a>,
    pub scenario: &'a Scenario,
    probes: Probes,
    taps: Taps,
}

impl<'a> Trial<'a> {
    pub fn new(network: &'a Network<'a>, scenario: &'a Scenario, probes: Probes) -> Result<Self> {
        Ok(Self { network, scenario, probes, taps: Taps::open(network)? })
    }

    /// `settle` waits until the repairing router is ready for the next cut.
    pub fn measure(
        &mut self,
        count: u32,
        mut settle: impl FnMut() -> Result<()>,
    ) -> Result<Measurement> {
        let (mut cuts, mut before, mut after): (Vec<Cut>, Vec<String>, Vec<String>) =
            Default::default();
        let (network, scenario): (&Network<'_>, &Scenario) = (self.network, self.scenario);
        for _ in 0..count {
            settle()?;
            before = self.find_path()?;
            cuts.push(self.stream(|| network.set_failed(scenario, true), || true)?);
            after = self.path()?;
            network.set_failed(scenario, false)?;
        }
        Ok(Measurement::new(cuts, before, after))
    }

    pub fn stream(
        &mut self,
        fault: impl FnOnce() -> Result<()>,
        is_over: impl FnMut() -> bool,
    ) -> Result<Cut> {
        self.probes.stream(fault, is_over).map(|stream| Cut::of(&stream))
    }

    /// The routers that a probe crosses now.
    pub fn path(&mut self) -> Result<Vec<String>> {
        self.trace().map(|path| self.names(&path))
    }

    fn names(&self, path: &[Sighting]) -> Vec<String> {
        let routers =
            path.iter().flat_map(|sighting| [sighting.sender, sighting.receiver]).flatten().dedup();
        routers.map(|router| self.network.topology.name(router).to_owned()).collect()
    }

    fn trace(&mut self) -> Result<Vec<Sighting>> {
        let payload: Vec<u8> = self.probes.send_tracer()?;
        thread::sleep(TRACER_FLIGHT);
        Ok(self.taps.collect(&payload))
    }

    /// Tries flows until one reaches the sink by the planned next hop of the repairing router.
    pub fn find_path(&mut self) -> Result<Vec<String>> {
        let Scenario { repairing, primary, .. } = self.scenario;
        let planned: Sighting = Sighting {
            sender: Some(*repairing),
            receiver: Some(primary.hop.neighbor),
            port: self.network.port(primary.hop.link, *repairing).index,
        };
        let deadline: Instant = Instant::now() + PATH_PATIENCE;
        loop {
            interrupt::check()?;
            let path: Vec<Sighting> = self.trace()?;
            if path.contains(&planned) && path.last().is_some_and(|last| last.receiver.is_none()) {
                return Ok(self.names(&path));
            }
            debug!("a tracer went by {:?}", self.names(&path));
            if Instant::now() > deadline {
                bail!(
                    "probes do not take the planned path before the cut; they got as far as {:?}",
                    self.names(&path)
                );
            }
            self.probes.change_flow(self.network)?;
        }
    }
}
