//! What a mirror is told to follow.

use std::{net::IpAddr, time::Duration};

use crate::{igp::Daemon, topology::PolicyOptions};

/// A gateway as the operator names it. A link-local one needs its interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub address: IpAddr,
    pub interface: Option<String>,
}

#[derive(Clone, Debug)]
pub struct StaticBackup {
    pub gateway: Endpoint,
    pub via: Endpoint,
    /// The file and line that declare it.
    pub place: String,
}

#[derive(Clone, Debug)]
pub struct MirrorInput {
    pub daemon: Option<Daemon>,
    pub backups: Vec<StaticBackup>,
    pub policy: PolicyOptions,
    /// The longest that a repair outlives its link.
    pub hold_down: Duration,
    /// How long backups outlive the last good read of the database.
    pub stale_after: Duration,
    pub link_up_delay: Option<Duration>,
}
