//! What a running router is doing: the JSON of `lfa status`.

use std::{
    collections::{BTreeMap, VecDeque},
    time::SystemTime,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    detect::bfd::BfdStatus,
    multicast::status::{MulticastStatus, TreeStatus},
    plan::report::PlanReport,
    ports::Mode,
    source::bgp::BgpStatus,
};

/// A router that is older than its client leaves some fields out.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub root: String,
    /// The tables are loaded and the neighbours were resolved.
    pub ready: bool,
    pub prefixes: Prefixes,
    /// Those of the protected prefixes whose backups avoid the next router too.
    pub node_protected: usize,
    /// The open prefixes, by why they are.
    pub open_reasons: BTreeMap<String, usize>,
    /// How long the latest plan took.
    pub planning_us: u64,
    /// The latest first.
    pub failovers: History,
    /// The slots in use of each.
    pub tables: BTreeMap<String, u64>,
    /// None without a routing daemon.
    pub igp: Option<IgpStatus>,
    /// None without `--bgp`.
    pub bgp: Option<BgpStatus>,
    /// This router's own labels and SIDs that XDP handles.
    pub local_sids: usize,
    /// None without `--multicast`.
    pub multicast: Option<MulticastStatus>,
    pub detector: DetectorStatus,
    pub adjacencies: Vec<AdjacencyStatus>,
    pub ports: Vec<PortStatus>,
    /// The interfaces that forward, and were left out.
    pub uncovered: Vec<String>,
    /// What the kernel forwards takes the backups too.
    pub kernel_repairs: bool,
    pub kernel_repair: KernelRepairStatus,
    /// The ports whose traffic the kernel forwards because a capture is open.
    pub captures: Vec<String>,
    /// What XDP leaves to the kernel because of how the machine is set up, and why.
    pub kernel_path: Vec<String>,
    pub warnings: Vec<String>,
    /// Packets by verdict.
    pub packets: BTreeMap<String, u64>,
    /// The other VRFs' routers, by name. Of all the above, only `ready` counts them in.
    pub vrfs: BTreeMap<String, Status>,
}

/// How the kernel's path is repaired.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct KernelRepairStatus {
    /// The interfaces whose packets take the backups from the first one.
    pub ports: Vec<String>,
    /// Why some do not.
    pub reason: Option<String>,
    /// Why some are not repaired there at all.
    pub hindrance: Option<String>,
    /// The router's own traffic is repaired to every protected prefix, and not only to some.
    pub covers_own_traffic: bool,
    pub mark_mask: u32,
    pub rule_priority: u32,
    /// The first of them.
    pub route_tables: u32,
}

/// The JSON of `lfa drain`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Drained {
    pub interface: String,
    pub drained: bool,
    /// The prefixes that leave it, or come back.
    pub moved: usize,
    /// Those that stay on it.
    pub remaining: Vec<Remaining>,
}

/// Prefixes that have no backup, all for one reason.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Remaining {
    pub reason: String,
    pub prefixes: usize,
    /// The first few.
    pub examples: Vec<IpNet>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failover {
    /// When the control loop learnt of it, in RFC 3339.
    pub time: String,
    pub link: String,
    pub cause: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History(pub VecDeque<Failover>);

impl History {
    const KEPT: usize = 32;

    pub fn add(&mut self, link: &str, cause: &str) {
        let time: String = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        self.0.push_front(Failover { time, link: link.to_owned(), cause: cause.to_owned() });
        self.0.truncate(Self::KEPT);
    }
}

/// The JSON of `lfa routes`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Routes {
    #[serde(flatten)]
    pub unicast: PlanReport,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trees: Vec<TreeStatus>,
}

/// Prefixes by what a failure would do to them now.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Prefixes {
    pub total: usize,
    /// A cut of any one primary would be repaired.
    pub protected: usize,
    /// A backup is carrying traffic.
    pub repaired: usize,
    pub open: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    pub prefixes: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct IgpStatus {
    pub daemon: String,
    /// The database could not be read at the latest try, so backups may be out of date or gone.
    pub stale: bool,
    pub instances: Vec<InstanceStatus>,
    /// Prefixes that keep a repair, whatever the kernel has for them now.
    pub held: usize,
    /// The failed link whose local delay is running.
    pub delaying: Option<String>,
    /// Links whose metric `lfa` has raised in the daemon.
    pub raised: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct InstanceStatus {
    pub name: String,
    pub routers: usize,
    pub prefixes: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DetectorStatus {
    /// `packet`, `poll` or `netlink`.
    pub kind: String,
    pub period_us: Option<u64>,
    /// The kernel's function by which packets read carrier.
    pub reader: Option<String>,
    /// Why they do not, unless that was asked for.
    pub reason: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AdjacencyStatus {
    pub link: String,
    pub neighbor: String,
    pub interface: Option<String>,
    /// It carries traffic.
    pub up: bool,
    /// Why it is down.
    pub reason: Option<String>,
    /// How long a link that has come back must still wait.
    pub restores_in_ms: Option<u64>,
    pub resolved: bool,
    #[serde(default)]
    pub drained: bool,
    pub failures: u64,
    pub bfd: Vec<BfdStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortStatus {
    pub interface: String,
    /// None where the program is not attached.
    pub mode: Option<Mode>,
    /// The frames that it or its parent has lost after a redirect. None where they are not counted.
    #[serde(default)]
    pub redirect_errors: Option<u64>,
}
