//! Makes a scenario's failures under traffic, and finds the paths before and after.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tracing::debug;

use super::{
    interrupt,
    measurement::{Cut, Measurement},
    network::Network,
    probes::Probes,
    scenario::Scenario,
    taps::{Sighting, Taps, Trace},
};
use crate::topology::Failure;

const PATH_PATIENCE: Duration = Duration::from_secs(5);

pub struct Trial<'a> {
    pub network: &'a Network<'a>,
    pub scenario: &'a Scenario,
    probes: Probes,
    taps: Taps,
    keeps_probes: bool,
}

impl<'a> Trial<'a> {
    pub fn new(
        network: &'a Network<'a>,
        scenario: &'a Scenario,
        probes: Probes,
        keeps_probes: bool,
    ) -> Result<Self> {
        let places = network.routers.iter().chain([network.sink(), &network.switch]);
        Ok(Self {
            network,
            scenario,
            probes,
            taps: Taps::open(places, network.addressing.family)?,
            keeps_probes,
        })
    }

    /// `settle` waits until the repairing router is ready for the next cut.
    pub fn measure(
        &mut self,
        count: u32,
        mut settle: impl FnMut() -> Result<()>,
    ) -> Result<Measurement> {
        let (mut cuts, mut before, mut after): (Vec<Cut>, Vec<String>, Trace) = Default::default();
        let (network, scenario): (&Network<'_>, &Scenario) = (self.network, self.scenario);
        let (times, mut states): (Vec<Duration>, Vec<Failure>) =
            scenario.steps.iter().cloned().unzip();
        states.insert(0, Failure::default());
        let change = |from: usize, to: usize| {
            network.change(&states[from], &states[to], Some((scenario.cut, scenario.repairing)))
        };
        let set_failed = |failed: bool| match times.len() {
            0 => network.set_failed(scenario, failed),
            last if failed => change(0, last),
            last => change(last, 0),
        };
        for _ in 0..count {
            settle()?;
            before = self.find_path()?;
            cuts.push(match times[..] {
                [] => self.stream(|| set_failed(true), || true)?,
                _ => Cut::of(
                    self.probes.stream(&times, |step| change(step, step + 1), || true)?,
                    self.keeps_probes,
                ),
            });
            after = self.trace()?;
            set_failed(false)?;
        }
        // A router withdraws a repair that loops, so only the first packet after a cut shows that.
        if !after.is_loop && cuts.last().is_some_and(|cut| !cut.recovered) {
            settle()?;
            self.find_path()?;
            set_failed(true)?;
            after = Some(self.trace()?).filter(|first| first.is_loop).unwrap_or(after);
            set_failed(false)?;
        }
        Ok(Measurement {
            looped: after.is_loop,
            ..Measurement::new(cuts, before, after.names(network.topology))
        })
    }

    pub fn stream(
        &mut self,
        mut fault: impl FnMut() -> Result<()>,
        is_over: impl FnMut() -> bool,
    ) -> Result<Cut> {
        Ok(Cut::of(self.probes.stream(&[Duration::ZERO], |_| fault(), is_over)?, self.keeps_probes))
    }

    fn trace(&mut self) -> Result<Trace> {
        self.taps.trace(&mut self.probes, self.scenario.to)
    }

    /// The routers that a probe crosses now.
    pub fn path(&mut self) -> Result<Vec<String>> {
        Ok(self.trace()?.names(self.network.topology))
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
            let trace: Trace = self.trace()?;
            let (path, names): (&[Sighting], Vec<String>) =
                (&trace.sightings, trace.names(self.network.topology));
            if path.contains(&planned) && path.last().is_some_and(|last| last.receiver.is_none()) {
                return Ok(names);
            }
            debug!("a tracer went by {names:?}");
            if Instant::now() > deadline {
                bail!(
                    "probes do not take the planned path before the cut; they got as far as {names:?}"
                );
            }
            self.probes.change_flow(self.network)?;
        }
    }
}
