//! Fails each link, router or shared-risk group in turn, in one lab. One flow is timed through each
//! failure, and then every flow that it touches is held against the plans' forecast.

mod census;
mod forecast;

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, ensure};
use serde::Serialize;
use tracing::{info, warn};

use self::{
    census::{Census, Flow},
    forecast::{Forecast, Forecaster, Predictions, Timed},
};
use super::{
    Options, cores,
    fleet::Fleet,
    interrupt,
    measurement::{Cut, Measurement, Series},
    network::Network,
    probes::{Pace, Probes},
    taps::{Taps, Trace},
};
use crate::{
    plan::walk::Path,
    topology::{ElementKind, Failure, RouterId, Topology},
};

/// No stream waits for the kernel to report a loss of carrier, unless it has lost probes.
const PACE: Pace = Pace {
    lead: Duration::from_millis(4),
    tail: Duration::from_millis(4),
    linger: Duration::from_millis(2),
    patience: Pace::STEADY.patience,
};
/// How many flows a stream has, so that some take the one equal-cost leg that fails.
const SHARED_FLOWS: usize = 32;
const WARM_UP: Duration = Duration::from_secs(20);

/// The flows between all hosts that can meet a failure.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Flows {
    pub tried: usize,
    pub delivered: usize,
    /// Those that the plans deliver on every equal-cost branch.
    pub predicted: usize,
    /// Those whose hash decides.
    pub uncertain: usize,
}

/// A flow that did not do as predicted.
#[derive(Serialize)]
pub struct Surprise {
    pub from: String,
    pub to: String,
    pub delivered: bool,
    pub predicted_path: Vec<String>,
}

#[derive(Serialize)]
pub struct Row {
    /// What failed.
    pub failure: String,
    /// That link, or else the one on which the timed flow met the failure.
    pub link: String,
    pub from: String,
    pub to: String,
    #[serde(flatten)]
    pub measurement: Measurement,
    pub flows: Flows,
    pub surprises: Vec<Surprise>,
}

#[derive(Serialize)]
pub struct Sweep {
    pub sweep: &'static str,
    pub routers: usize,
    /// Every flow did as predicted.
    pub agrees: bool,
    pub failures: Vec<Row>,
}

impl Sweep {
    pub fn series(&self) -> Vec<Series<'_>> {
        let rows = self.failures.iter();
        rows.map(|Row { failure, from, to, measurement, .. }| Series {
            run: "lfa".to_owned(),
            failure,
            from,
            to,
            measurement,
        })
        .collect()
    }
}

struct Sweeper<'a> {
    network: &'a Network<'a>,
    options: &'a Options,
    fleet: Fleet,
    forecaster: Forecaster<'a>,
    census: Census,
    probes: Probes,
    taps: Taps,
}

pub fn run(network: &Network<'_>, options: &Options, kind: ElementKind) -> Result<Sweep> {
    let topology: &Topology = network.topology;
    let mut sweeper: Sweeper<'_> = Sweeper {
        network,
        options,
        forecaster: Forecaster::new(topology, network.addressing, options)?,
        fleet: Fleet::start(network, options)?,
        census: Census::new(network)?,
        // Only now, so that the routers start on every core.
        probes: Probes::new(network, Vec::new(), options, cores::reserve()?)?,
        taps: Taps::open([&network.switch], options.family)?,
    };
    sweeper.fleet.0.iter().try_for_each(|child| cores::confine(child.id()))?;
    let working: BTreeSet<Flow> = sweeper.forecaster.working();
    sweeper.warm_up(&working)?;
    info!("failing each {} in turn", kind.name());
    let mut failures: Vec<Row> = Vec::new();
    for failure in kind.failures(topology) {
        let Forecast { flows, timed } = sweeper.forecaster.forecast(&failure, &working);
        let Some(timed) = timed else {
            warn!("left out {}, which no flow comes near", failure.describe(topology));
            continue;
        };
        let mut row: Row = sweeper.fail(&failure, &timed, &flows)?;
        if kind == ElementKind::Link {
            row.link.clone_from(&row.failure);
        }
        failures.push(row);
    }
    let agrees: bool = failures.iter().all(|row| row.surprises.is_empty());
    Ok(Sweep { sweep: kind.name(), routers: topology.routers.len(), agrees, failures })
}

impl Sweeper<'_> {
    fn name(&self, router: RouterId) -> String {
        self.network.topology.name(router).to_owned()
    }

    /// The first packets may find a host's address unresolved.
    fn warm_up(&mut self, working: &BTreeSet<Flow>) -> Result<()> {
        let mut missing: BTreeSet<Flow> = working.clone();
        interrupt::wait_until(WARM_UP, || {
            missing = &missing - &self.census.take(missing.iter().copied(), &missing)?;
            Ok(missing.is_empty())
        })?;
        let ends: Option<[String; 2]> = missing.first().map(|flow| flow.map(|end| self.name(end)));
        ensure!(
            ends.is_none(),
            "before any failure, nothing gets from {}",
            ends.unwrap_or_default().join(" to ")
        );
        Ok(())
    }

    fn fail(&mut self, failure: &Failure, timed: &Timed, forecast: &Predictions) -> Result<Row> {
        let (network, topology, none) = (self.network, self.network.topology, Failure::default());
        let flows: usize = if timed.is_shared { SHARED_FLOWS } else { 1 };
        self.probes.aim(network, timed.flow.map(RouterId::index), flows)?;
        let is_doomed: bool = forecast.get(&timed.flow) == Some(&Some(false));
        self.probes.pace =
            Pace { patience: if is_doomed { Duration::ZERO } else { PACE.patience }, ..PACE };
        let expected: BTreeSet<Flow> = forecast
            .iter()
            .filter(|(_, fate)| **fate == Some(true))
            .map(|(flow, _)| *flow)
            .collect();
        let (mut cuts, mut after, mut arrived): (Vec<Cut>, Trace, BTreeSet<Flow>) =
            Default::default();
        let before: Trace = self.taps.trace(&mut self.probes, timed.flow[1])?;
        for left in (0..self.options.cuts).rev() {
            interrupt::check()?;
            let fault = |_| network.change(&none, failure, Some(timed.cable));
            cuts.push(Cut::of(
                self.probes.stream(&[Duration::ZERO], fault, || true)?,
                self.options.keeps_probes,
            ));
            if left == 0 {
                after = self.taps.trace(&mut self.probes, timed.flow[1])?;
                arrived = self.census.take(forecast.keys().copied(), &expected)?;
            }
            self.mend(failure, timed)?;
        }
        // A router withdraws a repair that loops, so only the first packet after a cut shows that.
        if !after.is_loop && self.forecaster.path(failure, timed.flow).fate.looped {
            network.change(&none, failure, Some(timed.cable))?;
            let first: Trace = self.taps.trace(&mut self.probes, timed.flow[1])?;
            after = if first.is_loop { first } else { after };
            self.mend(failure, timed)?;
        }
        let [from, to]: [String; 2] = timed.flow.map(|end| self.name(end));
        let [before, names]: [Vec<String>; 2] =
            [&before, &after].map(|trace| match trace.names(topology) {
                names if names.is_empty() => vec![from.clone()],
                names => names,
            });
        Ok(Row {
            failure: failure.name(topology),
            link: topology.link(timed.cable.0).name.clone(),
            from,
            to,
            measurement: Measurement {
                looped: after.is_loop,
                ..Measurement::new(cuts, before, names)
            },
            flows: Flows {
                tried: forecast.len(),
                delivered: arrived.len(),
                predicted: expected.len(),
                uncertain: forecast.values().filter(|fate| fate.is_none()).count(),
            },
            surprises: self.surprises(failure, forecast, &arrived),
        })
    }

    /// Returns once the routers at the failure use their links again.
    fn mend(&mut self, failure: &Failure, timed: &Timed) -> Result<()> {
        let topology: &Topology = self.network.topology;
        self.network.change(failure, &Failure::default(), Some(timed.cable))?;
        let mut ends = failure.links(topology).flat_map(|link| &topology.link(link).ends);
        ends.try_for_each(|end| self.fleet.0[end.router.index()].wait_until_protected())
    }

    fn surprises(
        &self,
        failure: &Failure,
        forecast: &Predictions,
        arrived: &BTreeSet<Flow>,
    ) -> Vec<Surprise> {
        let wrong = forecast.iter().filter(|(flow, fate)| **fate == Some(!arrived.contains(*flow)));
        wrong
            .map(|(&flow, _)| {
                let path: Path = self.forecaster.path(failure, flow);
                let [from, to]: [String; 2] = flow.map(|end| self.name(end));
                Surprise {
                    from,
                    to,
                    delivered: arrived.contains(&flow),
                    predicted_path: path.names(self.network.topology),
                }
            })
            .collect()
    }
}
