//! What `lfa run` was asked to do.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;

use super::state_dir;
use crate::{
    fib::kernel_path::{Numbers, Tables as RouteTables},
    kernel::{
        interfaces::{Interfaces, Vrf},
        rules::{self, Rule},
    },
    multicast::MulticastOptions,
    net::Family,
    plan::tunnels::Repair,
    ports::Coverage,
    protocol::bfd::Timing,
    source::{
        backups::Stated,
        bgp::BgpInput,
        file::{FileInput, Tables},
        igp::IgpInput,
    },
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum DetectorChoice {
    /// Each packet reads its port's carrier where the kernel allows that, else polling
    #[default]
    Auto,
    /// A thread reads it, as --poll says
    Poll,
}

/// Where the routes come from.
#[derive(Clone, Debug)]
pub enum Source {
    File(FileInput),
    /// The kernel's table, which someone else keeps.
    Kernel {
        igp: Option<Box<IgpInput>>,
        stated: Stated,
        bgp: BgpInput,
        /// The longest that an alternate outlives its link, and that any other repair does.
        hold_down: Duration,
        repair_limit: Duration,
    },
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
    pub coverage: Coverage,
    pub mark_mask: u32,
    pub rule_priority: u32,
    /// How long a TCP connection with source NAT waits for its failed next hop.
    pub nat_wait: Duration,
    /// The first of the routing tables, unless the state directory is to decide.
    pub route_tables: Option<u32>,
    /// How long XDP goes on without a controller. With zero, it ends with the process.
    pub lease: Duration,
    /// The most memory for the table of routes, in MiB.
    pub table_memory: u32,
    pub metrics: Option<SocketAddr>,
    pub state: PathBuf,
    /// The one whose routes are protected. None for the default one.
    pub vrf: Option<Vrf>,
}

/// Reads the options again, for a reload.
pub type Reread = Arc<dyn Fn() -> Result<Options> + Send + Sync>;

/// The options, and the tables of the topology file that they may name.
pub struct Input {
    pub options: Options,
    pub tables: Option<Tables>,
}

impl Input {
    pub fn read(reread: &Reread) -> Result<Self> {
        Self::load(reread()?)
    }

    pub fn load(options: Options) -> Result<Self> {
        let tables: Option<Tables> = match &options.source {
            Source::File(input) => {
                Some(Tables::load(input, options.repair, options.multicast.is_some())?)
            }
            Source::Kernel { .. } => None,
        };
        let vrf: Option<Vrf> =
            tables.as_ref().map_or(options.vrf.clone(), |tables| tables.vrf.clone());
        Ok(Self { options: Options { vrf, ..options }, tables })
    }
}

impl Options {
    /// Those that it is told of by name.
    pub fn named_interfaces(&self) -> impl Iterator<Item = &String> {
        let links = match &self.source {
            Source::Kernel { stated, .. } if self.vrf.is_none() => Some(stated.links.keys()),
            _ => None,
        };
        self.interfaces.iter().chain(links.into_iter().flatten())
    }

    pub fn has_bgp_session(&self) -> bool {
        matches!(&self.source, Source::Kernel { bgp, .. } if bgp.session.is_some())
    }

    fn tables(&self) -> RouteTables {
        RouteTables(self.route_tables.unwrap_or_else(|| state_dir::ids(&self.state).first()))
    }

    /// A VRF's rules come just before the one that leads to its table, or earlier.
    pub fn numbers(&self, rules: &[Rule]) -> Numbers {
        let homes =
            Family::BOTH.map(|family| rules::home_priority(rules, family, self.vrf.as_ref()));
        let before = homes.into_iter().flatten().filter(|_| self.vrf.is_some());
        let priority: u32 =
            before.map(|home| home.saturating_sub(1)).fold(self.rule_priority, u32::min);
        Numbers { mask: self.mark_mask, priority, tables: self.tables() }
    }

    /// Those for the router of one VRF. BGP's session and multicast stay with the default one.
    pub fn in_vrf(&self, vrf: &Vrf) -> Self {
        let mut source: Source = self.source.clone();
        if let Source::Kernel { igp, bgp, .. } = &mut source {
            igp.iter_mut().for_each(|igp| igp.daemon.vrf = Some(vrf.name.clone()));
            (bgp.session, bgp.kind) = (None, None);
        }
        Self {
            source,
            multicast: None,
            metrics: None,
            route_tables: Some(self.tables().of_vrf(vrf.index).0),
            state: state_dir::of_vrf(&self.state, &vrf.name),
            vrf: Some(vrf.clone()),
            ..self.clone()
        }
    }

    /// The VRFs that get a router of their own. A topology file describes only one.
    pub fn vrfs(&self, interfaces: &Interfaces) -> Vec<Vrf> {
        let has_others: bool = self.vrf.is_none() && matches!(self.source, Source::Kernel { .. });
        Vrf::all(interfaces)
            .filter(|vrf| has_others && !self.coverage.excludes(&vrf.name))
            .collect()
    }

    /// All that a reload cannot change, in a form to compare.
    pub fn fixed(&self) -> String {
        let source: Source = match self.source.clone() {
            Source::File(_) => Source::File(FileInput::default()),
            Source::Kernel { igp, bgp, hold_down, repair_limit, .. } => {
                let igp: Option<Box<IgpInput>> =
                    igp.map(|igp| Box::new(IgpInput { policy: Default::default(), ..*igp }));
                Source::Kernel { igp, stated: Stated::default(), bgp, hold_down, repair_limit }
            }
        };
        let multicast: Option<MulticastOptions> =
            self.multicast.clone().map(MulticastOptions::fixed);
        format!("{:?}", Self { source, multicast, ..self.clone() })
    }
}
