//! A plan with names in place of numbers: the JSON of `lfa plan` and `lfa routes`.

use std::{
    collections::{BTreeMap, HashSet},
    net::IpAddr,
};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{
    Backup, Destination, Distance, Hop, Method, Plan, Primary, Protection, Provenance, Segment,
    tunnels::{Header, Tunnels},
};
use crate::{
    net::Family,
    topology::{RouterId, Topology},
};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PlanReport {
    pub root: String,
    pub routes: Vec<RouteReport>,
    /// The `[[route]]` prefixes, which share the entry of their exit router.
    pub exits: Vec<ExitReport>,
    /// The other routers that the root has no route to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreachable: Vec<String>,
    /// The upstream hops toward the source that was asked about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub multicast: Option<MulticastReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteReport {
    pub destination: String,
    pub metric: Distance,
    pub primaries: Vec<PrimaryReport>,
    /// Why a running router's XDP program leaves it to the kernel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kernel: Option<String>,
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
    /// The neighbour's address, where a running router is asked for one route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gateway: Option<IpAddr>,
    pub backup: Option<BackupReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unprotected: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackupReport {
    #[serde(flatten)]
    pub hop: HopReport,
    pub method: Method,
    pub protects: Vec<String>,
    pub downstream: bool,
    pub metric: Distance,
    pub segments: Vec<SegmentReport>,
    /// Its labels or SIDs, for IPv4 if the destination is a router.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tunnel: Option<Header>,
    /// What it does not cover, where `protects` does not tell.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub caveats: Vec<String>,
}

const ONLY_PORT: &str =
    "it crosses the LAN, so it covers the loss of this router's own port and not of the LAN";
const UNSAFE: &str = "packets that take it loop or are lost";
pub const NO_LABEL: &str = "packets that arrive with the destination's label cannot take it";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum SegmentReport {
    Node { node: String },
    Adjacency { link: String, from: String, to: String },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExitReport {
    pub via: String,
    pub prefixes: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MulticastReport {
    pub source: String,
    pub primary: HopReport,
    pub secondary: Option<SecondaryReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unprotected: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SecondaryReport {
    #[serde(flatten)]
    pub hop: HopReport,
    pub protects: Vec<String>,
    pub vectors: Vec<VectorReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VectorReport {
    /// 0 is by the shortest path (RFC 5496), and 4 over one link (RFC 7891).
    #[serde(rename = "type")]
    pub kind: u8,
    pub router: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<String>,
}

impl Protection {
    pub fn names(self) -> Vec<String> {
        let all: [(bool, &str); 3] =
            [(self.link, "link"), (self.node, "node"), (self.srlg, "srlg")];
        all.iter().filter(|(holds, _)| *holds).map(|(_, name)| (*name).to_owned()).collect()
    }
}

impl SegmentReport {
    pub(super) fn new(topology: &Topology, segment: Segment) -> Self {
        let name = |router: RouterId| -> String { topology.name(router).to_owned() };
        match segment {
            Segment::Node(router) => Self::Node { node: name(router) },
            Segment::Adjacency { link, from, to } => Self::Adjacency {
                link: topology.link(link).name.clone(),
                from: name(from),
                to: name(to),
            },
        }
    }
}

impl Destination {
    pub fn name(self, topology: &Topology) -> String {
        match self {
            Self::Router(router) => topology.name(router).to_owned(),
            Self::RouterV6(router) => format!("{} (IPv6)", topology.name(router)),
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
    pub fn is_unsafe(&self) -> bool {
        self.caveats.iter().any(|caveat| caveat == UNSAFE)
    }

    /// What it protects, for a table.
    pub fn summary(&self) -> String {
        if self.is_unsafe() {
            return format!("nothing: {UNSAFE}");
        }
        let has = |caveat: &str| self.caveats.iter().any(|own| own == caveat);
        let words = has(ONLY_PORT).then_some("own port").into_iter();
        let words: String = words.chain(self.protects.iter().map(String::as_str)).join(", ");
        if has(NO_LABEL) { words + ", not for labelled packets" } else { words }
    }

    fn new(topology: &Topology, backup: &Backup) -> Self {
        Self {
            hop: HopReport::new(topology, backup.hop),
            method: backup.method,
            protects: backup.protects.names(),
            downstream: backup.downstream,
            metric: backup.metric,
            tunnel: None,
            caveats: (backup.protects.is_only_port().then_some(ONLY_PORT).into_iter())
                .chain((backup.provenance == Provenance::Unsafe).then_some(UNSAFE))
                .map(str::to_owned)
                .collect(),
            segments: backup
                .segments
                .iter()
                .map(|&segment| SegmentReport::new(topology, segment))
                .collect(),
        }
    }
}

impl PrimaryReport {
    pub fn new(topology: &Topology, primary: &Primary) -> Self {
        Self {
            hop: HopReport::new(topology, primary.hop),
            gateway: None,
            backup: primary.backup.as_ref().ok().map(|backup| BackupReport::new(topology, backup)),
            unprotected: primary.backup.as_ref().err().map(|why| why.reason().to_owned()),
        }
    }
}

impl PlanReport {
    /// With each backup's labels or SIDs.
    pub fn with_tunnels(topology: &Topology, plan: &Plan, tunnels: Option<&Tunnels<'_>>) -> Self {
        let mut report: Self = Self::new(topology, plan);
        let Some(tunnels) = tunnels else { return report };
        for (route, reported) in plan.routes.iter().zip(&mut report.routes) {
            let family: Family = route.destination.family(topology);
            for (primary, reported) in route.primaries.iter().zip(&mut reported.primaries) {
                if let (Ok(backup), Some(reported)) = (&primary.backup, &mut reported.backup) {
                    reported.tunnel = tunnels
                        .on_backup(plan.root, backup, route.destination, family)
                        .ok()
                        .flatten()
                        .map(|tunnel| tunnel.header);
                    let strands: bool =
                        tunnels.strands_labels(plan.root, backup, route.destination);
                    reported.caveats.extend(strands.then(|| NO_LABEL.to_owned()));
                }
            }
        }
        report
    }

    pub fn new(topology: &Topology, plan: &Plan) -> Self {
        let mut exits: BTreeMap<RouterId, usize> = BTreeMap::new();
        for route in &topology.routes {
            *exits.entry(route.via).or_default() += 1;
        }
        let routes = plan.routes.iter().map(|route| RouteReport {
            destination: route.destination.name(topology),
            metric: route.metric,
            kernel: None,
            primaries: route
                .primaries
                .iter()
                .map(|primary| PrimaryReport::new(topology, primary))
                .collect(),
        });
        let reached: HashSet<RouterId> = (plan.routes.iter())
            .filter_map(|route| match route.destination {
                Destination::Router(router) | Destination::RouterV6(router) => Some(router),
                Destination::Prefix(_) => None,
            })
            .collect();
        Self {
            root: topology.name(plan.root).to_owned(),
            unreachable: (topology.router_ids())
                .filter(|router| *router != plan.root && !reached.contains(router))
                .map(|router| topology.name(router).to_owned())
                .collect(),
            routes: routes.collect(),
            multicast: None,
            exits: (exits.into_iter())
                .map(|(via, prefixes)| ExitReport { via: topology.name(via).to_owned(), prefixes })
                .collect(),
        }
    }
}
