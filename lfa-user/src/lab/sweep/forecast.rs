//! What the plans say will become of the flows that a failure touches. Pure.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use fastrand::Rng;
use itertools::Itertools;

use super::census::Flow;
use crate::{
    lab::{Options, addressing::Addressing, faults::Cable},
    plan::{
        Destination, Planner,
        analysis::survey::Remains,
        walk::{Fates, Path, Repairers, Tables, Walker},
    },
    topology::{Failure, Topology},
};

/// The flow that is timed, from a router at the failure.
pub struct Timed {
    pub flow: Flow,
    /// Where it meets the failure.
    pub cable: Cable,
    /// Its router has other primaries for it too.
    pub is_shared: bool,
}

/// For each flow that can meet a failure, whether it arrives. None where its hash decides.
pub type Predictions = BTreeMap<Flow, Option<bool>>;

pub struct Forecast {
    pub flows: Predictions,
    /// None if no working router is next to the failure.
    pub timed: Option<Timed>,
}

pub struct Forecaster<'a> {
    tables: Tables<'a>,
    remains: Remains<'a>,
    /// Each router's host.
    hosts: Vec<Destination>,
    rng: Rng,
}

impl<'a> Forecaster<'a> {
    pub fn new(topology: &'a Topology, addressing: &Addressing, options: &Options) -> Result<Self> {
        let places = addressing.hosts.iter().filter_map(|stub| {
            topology.prefixes.iter().position(|prefix| prefix.network == stub.host.trunc())
        });
        let hosts: Vec<Destination> = places.map(Destination::Prefix).collect();
        let planner: Planner<'a> = Planner::carrying(topology, options.repair.encapsulation);
        let ends = planner.destinations().take_while(|to| !matches!(to, Destination::Prefix(_)));
        let tables: Tables<'a> =
            planner.tables(ends.chain(hosts.clone()).collect(), options.scheme(), &|| {})?;
        Ok(Self {
            tables,
            remains: Remains::new(topology),
            hosts,
            rng: Rng::with_seed(options.seed),
        })
    }

    fn flows(&self) -> impl Iterator<Item = Flow> + use<> {
        let routers = self.tables.topology.router_ids();
        routers.array_combinations().flat_map(|[a, b]| [[a, b], [b, a]])
    }

    fn fates(&self, walker: &mut Walker<'_>, [from, to]: Flow) -> Fates {
        walker.trip(from, self.hosts[to.index()]).fates
    }

    /// The flows that arrive while nothing has failed.
    pub fn working(&self) -> BTreeSet<Flow> {
        let none: Failure = Failure::default();
        let mut walker: Walker<'_> = Walker::new(&self.tables, &none, Repairers::None);
        self.flows().filter(|&flow| self.fates(&mut walker, flow).arrives()).collect()
    }

    pub fn path(&self, failure: &Failure, [from, to]: Flow) -> Path {
        Walker::new(&self.tables, failure, Repairers::All).path(from, self.hosts[to.index()], None)
    }

    pub fn forecast(&mut self, failure: &Failure, working: &BTreeSet<Flow>) -> Forecast {
        let topology: &Topology = self.tables.topology;
        // The other routers on a LAN keep their carrier, and the lab runs no BFD that would tell them.
        let is_unseen: bool =
            failure.links(topology).map(|id| (id, topology.link(id))).any(|(id, link)| {
                link.lan && !link.ends.iter().all(|end| failure.takes(topology, id, end.router))
            });
        let mut unaware: Walker<'_> = Walker::new(&self.tables, failure, Repairers::None);
        let between_working =
            working.iter().filter(|flow| !flow.iter().any(|&end| failure.has_router(end)));
        let touched = between_working.filter(|&&flow| !self.fates(&mut unaware, flow).arrives());
        let flows: Predictions = touched
            .map(|&flow| {
                let fates: Fates =
                    self.fates(&mut Walker::new(&self.tables, failure, Repairers::All), flow);
                (
                    flow,
                    (!fates.delivered || fates.arrives() && !is_unseen).then_some(fates.delivered),
                )
            })
            .collect();
        Forecast { timed: self.worst(failure, &flows), flows }
    }

    /// Of the flows that still have a path, one that is lost if there is any, or else one with a tunnel.
    fn worst(&mut self, failure: &Failure, flows: &Predictions) -> Option<Timed> {
        let topology: &Topology = self.tables.topology;
        let mut candidates: Vec<([bool; 5], u64, Timed)> = Vec::new();
        for from in failure.witnesses(topology) {
            let distances = self.remains.distances(from, self.hosts[0].family(topology), failure);
            for to in topology.router_ids().filter(|&to| to != from) {
                let (ways, fate) =
                    (self.tables.ways(from, self.hosts[to.index()]), flows.get(&[from, to]));
                for way in ways {
                    let is_hit: bool =
                        failure.parts(topology, way.primary.link, [from, way.primary.neighbor]);
                    let merit: [bool; 5] = [
                        is_hit && fate.is_some(),
                        distances[to.index()].is_reachable(),
                        fate != Some(&Some(true)) && is_hit,
                        ways.len() == 1,
                        way.backup.as_ref().is_some_and(|(_, segments)| !segments.is_empty()),
                    ];
                    let timed: Timed = Timed {
                        flow: [from, to],
                        cable: (way.primary.link, from),
                        is_shared: ways.len() > 1,
                    };
                    candidates.push((merit, self.rng.u64(..), timed));
                }
            }
        }
        candidates.into_iter().max_by_key(|(merit, lot, _)| (*merit, *lot)).map(|(.., timed)| timed)
    }
}
