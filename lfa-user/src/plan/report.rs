//! A plan with names in place of numbers: the JSON of `lfa plan` and `lfa routes`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Backup, Destination, Distance, Hop, Plan, Primary, Unprotected};
use crate::topology::{RouterId, Topology};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PlanReport {
    pub root: String,
    pub routes: Vec<RouteReport>,
    /// The `[[route]]` prefixes, which share the entry of their exit router.
    pub exits: Vec<ExitReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteReport {
    pub destination: String,
    pub metric: Distance,
    pub primaries: Vec<PrimaryReport>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HopReport {
    pub link: String,
    pub neighbor: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PrimaryReport {
    #[serde(flatten)]
    pub hop: HopReport,
    pub backup: Option<BackupReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unprotected: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupReport {
    #[serde(flatten)]
    pub hop: HopReport,
    pub method: String,
    pub protects: Vec<String>,
    pub downstream: bool,
    pub metric: Distance,
    pub segments: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExitReport {
    pub via: String,
    pub prefixes: usize,
}

impl Unprotected {
    pub fn reason(self) -> &'static str {
        match self {
            Self::NoOtherNeighbor => "the root has no other adjacency",
            Self::Loops => "no other neighbour has a path that avoids the root",
            Self::SharesFate => "every loop-free neighbour depends on the same LAN and router",
            Self::Ineligible => "the only loop-free neighbours are overloaded or costed out",
        }
    }
}

impl Destination {
    pub fn name(self, topology: &Topology) -> String {
        match self {
            Self::Router(router) => topology.name(router).to_owned(),
            Self::Prefix(index) => topology.prefixes[index].network.to_string(),
        }
    }
}

impl HopReport {
    pub fn new(topology: &Topology, hop: Hop) -> Self {
        Self {
            link: topology.link(hop.link).name.clone(),
            neighbor: topology.name(hop.neighbor).to_owned(),
        }
    }
}

impl BackupReport {
    fn new(topology: &Topology, backup: &Backup) -> Self {
        let protects: [(bool, &str); 2] =
            [(backup.protects.link, "link"), (backup.protects.node, "node")];
        Self {
            hop: HopReport::new(topology, backup.hop),
            method: "lfa".to_owned(),
            protects: protects
                .iter()
                .filter(|(holds, _)| *holds)
                .map(|(_, name)| (*name).to_owned())
                .collect(),
            downstream: backup.downstream,
            metric: backup.metric,
            segments: Vec::new(),
        }
    }
}

impl PrimaryReport {
    fn new(topology: &Topology, primary: &Primary) -> Self {
        Self {
            hop: HopReport::new(topology, primary.hop),
            backup: primary.backup.as_ref().ok().map(|backup| BackupReport::new(topology, backup)),
            unprotected: primary.backup.as_ref().err().map(|why| why.reason().to_owned()),
        }
    }
}

impl PlanReport {
    pub fn new(topology: &Topology, plan: &Plan) -> Self {
        let mut exits: BTreeMap<RouterId, usize> = BTreeMap::new();
        for route in &topology.routes {
            *exits.entry(route.via).or_default() += 1;
        }
        let routes = plan.routes.iter().map(|route| RouteReport {
            destination: route.destination.name(topology),
            metric: route.metric,
            primaries: route
                .primaries
                .iter()
                .map(|primary| PrimaryReport::new(topology, primary))
                .collect(),
        });
        Self {
            root: topology.name(plan.root).to_owned(),
            routes: routes.collect(),
            exits: (exits.into_iter())
                .map(|(via, prefixes)| ExitReport { via: topology.name(via).to_owned(), prefixes })
                .collect(),
        }
    }
}
