//! What a running router is doing: the JSON of `lfa status`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::dataplane::Mode;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub root: String,
    /// The tables are loaded and the neighbours were resolved.
    pub ready: bool,
    pub prefixes: Prefixes,
    pub detector: DetectorStatus,
    pub adjacencies: Vec<AdjacencyStatus>,
    pub ports: Vec<PortStatus>,
    /// What XDP leaves to the kernel because of how the machine is set up, and why.
    pub kernel_path: Vec<String>,
    pub warnings: Vec<String>,
    /// Packets by verdict.
    pub packets: BTreeMap<String, u64>,
}

/// Prefixes by what a failure would do to them now.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Prefixes {
    pub total: usize,
    /// Each primary is alive and has a live backup.
    pub protected: usize,
    /// A backup is carrying traffic.
    pub repaired: usize,
    pub open: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DetectorStatus {
    /// `poll` or `netlink`.
    pub kind: String,
    pub period_us: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AdjacencyStatus {
    pub link: String,
    pub neighbor: String,
    pub interface: Option<String>,
    /// It carries traffic.
    pub up: bool,
    /// How long a link that has come back must still wait.
    pub restores_in_ms: Option<u64>,
    pub resolved: bool,
    pub failures: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortStatus {
    pub interface: String,
    /// None where the program is not attached.
    pub mode: Option<Mode>,
}
