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
        for _ in 0..count {
            settle()?;
            before = self.find_path()?;
            cuts.push(match times[..] {
                [] => self.stream(|| network.set_failed(scenario, true), || true)?,
                _ => Cut::of(
                    self.probes.stream(&times, |step| change(step, step + 1), || true)?,
                    self.keeps_probes,
                ),
            });
            after = self.taps.trace(&mut self.probes)?;
            match times.len() {
                0 => network.set_failed(scenario, false)?,
                last => change(last, 0)?,
            }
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

    /// The routers that a probe crosses now.
    pub fn path(&mut self) -> Result<Vec<String>> {
        Ok(self.taps.trace(&mut self.probes)?.names(self.network.topology))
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
            let trace: Trace = self.taps.trace(&mut self.probes)?;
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
