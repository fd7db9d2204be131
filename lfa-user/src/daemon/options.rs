//! What `lfa run` was asked to do.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;

use super::{mirror::MirrorInput, multicast::MulticastOptions, own::Input, ports::ModeChoice};
use crate::{plan::tunnels::Repair, protocol::bfd::Timing};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum DetectorChoice {
    /// A hook in the kernel where that is allowed, else polling
    #[default]
    Auto,
    Poll,
}

/// Where the routes come from.
#[derive(Clone, Debug)]
pub enum Source {
    File(Input),
    /// The kernel's table, which someone else keeps.
    Kernel(MirrorInput),
}

#[derive(Clone, Debug)]
pub struct Options {
    pub source: Source,
    pub repair: Repair,
    /// Ports where traffic only arrives.
    pub interfaces: Vec<String>,
    pub restore_after: Duration,
    /// How long protected traffic stays on its repair while the neighbours converge.
    pub microloop_delay: Duration,
    /// How often carrier is read while traffic flows.
    pub poll: Option<Duration>,
    pub detector: DetectorChoice,
    /// For sessions of its own.
    pub bfd: Option<Timing>,
    pub multicast: Option<MulticastOptions>,
    pub mode: ModeChoice,
    pub bypass_firewall: bool,
    /// How long XDP goes on without a controller. With zero, it ends with the process.
    pub lease: Duration,
    /// The most memory for the table of routes, in MiB.
    pub table_memory: u32,
    pub metrics: Option<SocketAddr>,
    pub state: PathBuf,
}

/// Reads the options again, for a reload.
pub type Reread = Arc<dyn Fn() -> Result<Options> + Send + Sync>;

impl Options {
    /// All that a reload cannot change, in a form to compare.
    pub fn fixed(&self) -> String {
        let source: Source = match self.source.clone() {
            Source::File(_) => Source::File(Input::default()),
            Source::Kernel(input) => Source::Kernel(MirrorInput {
                backups: Vec::new(),
                policy: Default::default(),
                ..input
            }),
        };
        let multicast = self.multicast.clone().map(|options| MulticastOptions {
            joins: Vec::new(),
            rendezvous: Vec::new(),
            ..options
        });
        format!("{:?}", Self { source, multicast, ..self.clone() })
    }
}
